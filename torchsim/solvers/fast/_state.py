"""The fast solver's variables, and the seam between it and its two engines."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import BLOCK, LANES, MEMORY
from torchsim.model._design import Design
from torchsim.model._rates import root_watts
from torchsim.model.channels._channel import flat_paths
from torchsim.model.diffraction._gaps import unit_rows
from torchsim.problem._problem import Problem
from torchsim.solvers._stepper import AdamRule

_BEAM_NORM = 1.0  # sets how fast the beams turn, as they share a step size with the amplitudes
_LEAST_AMPLITUDE = 0.1  # a user at exactly zero would have no gradient


class State(NamedTuple):
    """Everything that differs between drops; engines change it in place.

    `x` is laid out as `Variables` says, in rows of P numbers that fill whole vector registers. Its
    first row holds the users' amplitudes, the `attenuation`, and then the `beams` if there are any.
    """

    x: Tensor  # [B, R, P]
    drop: Tensor  # [B]: which of the problem's drops each row is
    paths: Tensor  # [B, K, I, 2, P]: `flat_paths`, real and imaginary parts
    along_y: Tensor  # [B, K, I]
    terms: Tensor  # [B, 3, K] float64: see `utility`
    pulls: Tensor  # [B, 2] float64: towards the phase levels, and into the lateral rows
    divisors: Tensor  # [B, L] float64: exact passive divisors, for gaps that do not change
    images: Tensor  # [B, L, BLOCK, 2, P]: Ω times the singular vectors carried in passive mode
    velocity: Tensor  # [B, R, P]: Adam's first moment
    spread: Tensor  # [B, R]: Adam's second moment, shared within a row; or [B, R, P]
    pairs: Tensor  # [B, MEMORY, 2, R, P]: L-BFGS steps and changes of gradient
    curvatures: Tensor  # [B, MEMORY + 1] float64: 1/(s·y) or 0 if unused; then the initial scale
    sinr: Tensor  # [B, K] float64, at x
    value: Tensor  # [B] float64, at x


class Engine(Protocol):
    """Every method leaves `sinr` and `value` current. Unless `shaping`, the shape is fixed."""

    adam_rule: AdamRule

    def gradient(self, state: State, shaping: bool) -> Tensor:
        """The gradient of the value, shaped like `x`."""

    def adam(self, state: State, rates: Tensor, shaping: bool) -> None:
        """Projected Adam steps with the learning rates [steps, R]."""

    def lbfgs(self, state: State, scales: Tensor, steps: int, shaping: bool) -> None:
        """Projected L-BFGS steps of at most `scales` [R], with one evaluation each."""

    def search(self, state: State, slack: Tensor, scale: Tensor) -> None:
        """Per-atom sweeps; a move may lose up to slack [sweeps, L, N] times scale [B]."""


def has_beams(problem: Problem) -> bool:
    """Whether the precoder's directions are variables. Else they follow from each drop's G."""
    return "precoder" in problem.shared and problem.precoding == "full"


def first_row_size(problem: Problem) -> int:
    """The numbers in the first row that steps change."""
    return problem.users * (1 + 2 * problem.geometry.antennas * has_beams(problem))


def row_length(problem: Problem) -> int:
    geometry = problem.geometry
    longest = max(geometry.atoms_per_layer, geometry.antennas, first_row_size(problem) + 2)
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


def shares(problem: Problem, x: Tensor) -> Tensor:
    """The amplitudes [B, K] in float64, scaled to norm 1."""
    return unit_rows(x[:, 0, : problem.users].double())


def attenuation(problem: Problem, x: Tensor) -> Tensor:
    """A view [B] of ln(budget / power). Steps leave it as it is."""
    return x[:, 0, problem.users]


def beams(problem: Problem, x: Tensor) -> Tensor:
    """A complex view [B, M, K] of the precoder's directions."""
    users, antennas = problem.users, problem.geometry.antennas
    first = users + 2 - users % 2  # a complex view needs an even offset
    pairs = x[:, 0, first : first + 2 * antennas * users].unflatten(1, (antennas, users, 2))
    return torch.view_as_complex(pairs)


def initial_state(problem: Problem, start: Design, per_variable: bool = False) -> State:
    geometry, drops, length = problem.geometry, problem.drops, row_length(problem)
    layers, rows = geometry.layers, 2 * geometry.layers + 1
    wide = start.phases.new_zeros
    x = wide(drops, rows, length).float()
    amplitudes, phases, heights = split(problem, x)
    columns = torch.linalg.vector_norm(start.precoder, dim=1)
    amplitudes.copy_((unit_rows(columns) * problem.users**0.5).clamp(min=_LEAST_AMPLITUDE))
    if problem._objective._saves_power:
        spent = torch.linalg.vector_norm(columns, dim=1) / root_watts(problem.power_dbm)
        attenuation(problem, x).copy_((-2 * spent.log()).nan_to_num(0, 0, 0).clamp(min=0))
    if has_beams(problem):
        directions = unit_rows(start.precoder.mT)
        beams(problem, x).copy_(_BEAM_NORM * unit_rows(directions + (columns == 0)[..., None]).mT)
    phases.copy_(start.phases.remainder(2 * np.pi))
    heights.copy_(start.morph)
    paths, along_y = flat_paths(geometry, problem.scaled_channel)
    # Any vectors in general position will do; they are the same in every run.
    images = np.random.default_rng(0).normal(size=(layers, BLOCK, 2, geometry.atoms_per_layer))
    return State(
        x=x,
        drop=torch.arange(drops, device=x.device),
        paths=planar(paths, length),
        along_y=along_y.float().contiguous(),
        terms=wide(drops, 3, problem.users),
        pulls=wide(drops, 2),
        divisors=wide(drops, layers) + 1,
        images=padded(x.new_tensor(images), length).repeat(drops, 1, 1, 1, 1),
        velocity=torch.zeros_like(x),
        spread=torch.zeros_like(x if per_variable else x[..., 0]),
        pairs=x.new_zeros(drops, MEMORY, 2, rows, length),
        curvatures=wide(drops, MEMORY + 1),
        sinr=wide(drops, problem.users),
        value=wide(drops),
    )
