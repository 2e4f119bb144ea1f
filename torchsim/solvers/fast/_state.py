"""The fast solver's variables, and the seam between it and its two engines."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsim.model._channel import flat_paths
from torchsim.model._gaps import unit_rows
from torchsim.problem._design import Design
from torchsim.problem._problem import Problem

LANES = 8  # float32 numbers in a vector register
BLOCK = 4  # columns that cross a gap together, and singular vectors carried per gap
NORM_SQUARINGS = 7
DEPENDENT = 1e-8  # squared share of a vector's length under which it adds no direction
TINY = 1e-30

MOMENTUM, SQUARE_DECAY = 0.85, 0.99  # Adam
MEMORY = 10  # this and the rest: L-BFGS
PROBE = 1e-2  # wavelengths; the step whose projection tells which shape limits bind
CURVATURE_FLOOR = 1e-8  # least squared cosine between a step and its change of gradient
BACKOFF, FORGET_BELOW, GIVE_UP_BELOW = 0.4, 0.02, 1e-4

_LEAST_AMPLITUDE = 0.1  # a user at exactly zero would have no gradient


class State(NamedTuple):
    """Everything that differs between drops; engines change it in place.

    `x` has R = 2L + 1 rows: the users' amplitudes, then each layer's phases, then each layer's
    heights. Rows are padded with zeros to a length P of whole vector registers.
    """

    x: Tensor  # [B, R, P]
    paths: Tensor  # [B, K, I, 2, P]: `flat_paths`, real and imaginary parts
    along_y: Tensor  # [B, K, I]
    terms: Tensor  # [B, 3, K] float64: see `utility`
    pulls: Tensor  # [B, 2] float64: towards the phase levels, and into the lateral rows
    divisors: Tensor  # [B, L] float64: exact passive divisors, for gaps that do not change
    images: Tensor  # [B, L, BLOCK, 2, P]: Ω times the singular vectors carried in passive mode
    velocity: Tensor  # [B, R, P]: Adam's first moment
    spread: Tensor  # [B, R]: Adam's second moment, shared within a row
    pairs: Tensor  # [B, MEMORY, 2, R, P]: L-BFGS steps and changes of gradient
    curvatures: Tensor  # [B, MEMORY + 1] float64: 1/(s·y) or 0 if unused; then the initial scale
    sinr: Tensor  # [B, K] float64, at x
    value: Tensor  # [B] float64, at x


class Engine(Protocol):
    """Every method leaves `sinr` and `value` current. Unless `shaping`, the shape is fixed."""

    def gradient(self, state: State, shaping: bool) -> Tensor:
        """The gradient of the value, shaped like `x`."""

    def adam(self, state: State, rates: Tensor, shaping: bool) -> None:
        """Projected Adam steps with the learning rates [steps, R]."""

    def lbfgs(self, state: State, scales: Tensor, steps: int, shaping: bool) -> None:
        """Projected L-BFGS steps of at most `scales` [R], with one evaluation each."""

    def search(self, state: State, slack: Tensor, scale: Tensor) -> None:
        """Per-atom sweeps; a move may lose up to slack [sweeps, L, N] times scale [B]."""


def row_length(problem: Problem) -> int:
    longest = max(problem.geometry.atoms_per_layer, problem.geometry.antennas, problem.users)
    return -(-longest // LANES) * LANES


def padded(values: Tensor, length: int, fill: float = 0.0) -> Tensor:
    """In float32, with the last axis filled up to `length`."""
    extra = (0, length - values.shape[-1])
    return torch.nn.functional.pad(values.float(), extra, value=fill).contiguous()


def planar(values: Tensor, length: int) -> Tensor:
    """Complex [..., N] as `padded` [..., 2, length]."""
    return padded(torch.view_as_real(values.resolve_conj()).mT, length)


def split(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Views of the amplitudes [B, K], the phases and the heights [B, L, N]."""
    layers, atoms = problem.geometry.layers, problem.geometry.atoms_per_layer
    return x[:, 0, : problem.users], x[:, 1 : 1 + layers, :atoms], x[:, 1 + layers :, :atoms]


def initial_state(problem: Problem, start: Design) -> State:
    geometry, drops, length = problem.geometry, problem.drops, row_length(problem)
    layers, rows = geometry.layers, 2 * geometry.layers + 1
    wide = start.phases.new_zeros
    x = wide(drops, rows, length).float()
    amplitudes, phases, heights = split(problem, x)
    shares = unit_rows(torch.linalg.vector_norm(start.precoder, dim=1))
    amplitudes.copy_((shares * problem.users**0.5).clamp(min=_LEAST_AMPLITUDE))
    phases.copy_(start.phases.remainder(2 * np.pi))
    heights.copy_(start.morph)
    paths, along_y = flat_paths(geometry, problem.scaled_channel)
    # Any vectors in general position will do; they are the same in every run.
    images = np.random.default_rng(0).normal(size=(layers, BLOCK, 2, geometry.atoms_per_layer))
    return State(
        x=x,
        paths=planar(paths, length),
        along_y=along_y.float().contiguous(),
        terms=wide(drops, 3, problem.users),
        pulls=wide(drops, 2),
        divisors=wide(drops, layers) + 1,
        images=padded(x.new_tensor(images), length).repeat(drops, 1, 1, 1, 1),
        velocity=torch.zeros_like(x),
        spread=x.new_zeros(drops, rows),
        pairs=x.new_zeros(drops, MEMORY, 2, rows, length),
        curvatures=wide(drops, MEMORY + 1),
        sinr=wide(drops, problem.users),
        value=wide(drops),
    )
