"""One drop and one iterate, on the CPU and in units where the noise and the budget are 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim.model._rates import rate_of, signal_and_rest
from torchsim.model.channels._channel import flat_paths
from torchsim.model.channels._receivers import FlatPaths
from torchsim.model.diffraction._adjoint import ShapedStack
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.problem._link_constraints import qos_shortfall
from torchsim.problem._problem import Problem
from torchsim.solvers.ao._gaps import DropGaps


@dataclass(frozen=True)
class Reception:
    """What the users get: `received` is G·W [K, K], and the other tensors are [K]."""

    received: Tensor
    signal: Tensor
    rest: Tensor  # interference plus noise
    rates: Tensor
    objective: float  # the weighted sum rate
    shortfall: float  # of the minimum rates

    @property
    def sum_rate(self) -> float:
        return self.rates.sum().item()

    @property
    def meets_qos(self) -> bool:
        return self.shortfall == 0

    @property
    def misses_qos(self) -> bool:
        """Rates that are NaN neither meet nor miss it."""
        return self.shortfall > 0

    def is_no_worse_than(self, old: "Reception") -> bool:
        """The test after every step: QoS holds and the true objective has not fallen."""
        return self.meets_qos and self.objective >= old.objective


@dataclass(frozen=True)
class Point:
    """An iterate: `phases` and `morph` [1, L, N], `precoder` [M, K], and what follows from them."""

    phases: Tensor
    morph: Tensor
    precoder: Tensor
    stack: ShapedStack
    rows: list[Tensor]  # `seen_from_layers`: G [1, K, M], then g̃ [1, K, N] of (57) for each layer
    reception: Reception

    @property
    def cascade(self) -> Tensor:
        """G [K, M]."""
        return self.rows[0].squeeze(0)


@dataclass(frozen=True)
class Drop:
    """The data of one drop; `thresholds` and `weights` are [K], and the largest weight is 1."""

    gaps: DropGaps
    paths: FlatPaths
    thresholds: Tensor
    weights: Tensor
    bits: int | None
    diagonal: bool
    passive: bool
    hold: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem, index: int, hold: tuple[str, ...] = ()) -> "Drop":
        weights = problem.user_weights[index].cpu()
        # Copies, because a pickled view would carry the whole batch to a worker.
        return cls(
            gaps=DropGaps(problem.limits),
            paths=flat_paths(problem.geometry, problem.scaled_channel[index].to("cpu").detach()),
            thresholds=problem.thresholds[index].cpu().clone(),
            weights=weights / weights.max(),
            bits=problem.bits,
            diagonal=problem.precoding == "diagonal",
            passive=problem.passive,
            hold=hold,
        )

    @property
    def limits(self) -> ShapeLimits:
        return self.gaps.limits

    def reception(self, received: Tensor) -> Reception:
        signal, rest = signal_and_rest(received)
        rates = rate_of(signal / rest)
        objective = (self.weights @ rates).item()
        shortfall = qos_shortfall(rates, self.thresholds).item()
        return Reception(received, signal, rest, rates, objective, shortfall)

    def point(self, phases: Tensor, morph: Tensor, precoder: Tensor) -> Point:
        stack = ShapedStack(self.gaps, self.paths, self.limits.heights(morph), self.passive)
        rows = stack.rows(phasor(phases))
        cascade = rows[0].squeeze(0)
        return Point(phases, morph, precoder, stack, rows, self.reception(cascade @ precoder))

    def with_precoder(self, point: Point, precoder: Tensor) -> Point:
        """`point` with another precoder, cut back to the budget."""
        precoder = precoder / torch.linalg.matrix_norm(precoder).clamp(min=1)
        reception = self.reception(point.cascade @ precoder)
        return Point(point.phases, point.morph, precoder, point.stack, point.rows, reception)
