"""Algorithm 1 of Magbool et al.: projected gradient ascent on the augmented rate."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim.model._rates import LN2
from torchsim.model.shapes._projection import projector
from torchsim.solvers.ao._drop import Drop, Point
from torchsim.solvers.ao._settings import Settings

# A step size is the distance, in wavelengths, that the atom with the largest gradient moves.
_INITIAL_STEP = 1.0
_SHORTEST_STEP = 1e-7  # as a share of the initial one
_CONTRACTION_FACTOR = 0.5
_SUFFICIENT_INCREASE = 1e-6  # ε of (36), relative to the objective


def rate_gradient(drop: Drop, point: Point, factors: Tensor) -> Tensor:
    """Σ_k factors[k] ∇R_k by each atom's height, [1, L, N]: equations (26) to (34).

    With r = G·W, the rate is R_k = log₂ total_k − log₂ rest_k, where total_k = 1 + Σ_i |r_ki|² and
    rest_k leaves out i = k. Further, d|r_ki|² = 2 Re(conj(r_ki)·dr_ki) and dr = dG·W.
    """
    now = point.reception
    total = now.signal + now.rest
    # 1/total − 1/rest, written so that it does not cancel at low SNR.
    by_interference = -now.signal / (total * now.rest)
    by_power = by_interference[:, None].repeat(1, len(total))
    by_power.diagonal().copy_(1 / total)
    by_received = (2 / LN2) * factors[:, None] * by_power * now.received.conj()
    by_cascade = (by_received @ point.precoder.T)[None]
    responses = phasor(point.phases)
    _, by_height = point.stack.gradient(responses, point.rows, by_cascade, drop.limits.moving)
    return by_height


def _violations(drop: Drop, point: Point) -> Tensor:
    """R_th − R + μ [K], with the slack μ = max(0, R − R_th) of (45)."""
    return (drop.thresholds - point.reception.rates).clamp(min=0)


def augmented_rate(drop: Drop, point: Point, omega: float) -> float:
    """Equation (24): Σ_k w_k R_k − ‖violations‖² / 2ω."""
    return point.reception.objective - _violations(drop, point).square().sum().item() / (2 * omega)


def augmented_gradient(drop: Drop, point: Point, omega: float) -> Tensor:
    """Equation (25): Σ_k (w_k + violations_k / ω) ∇R_k, as [1, L, N]."""
    return rate_gradient(drop, point, drop.weights + _violations(drop, point) / omega)


class MorphingStep:
    """The morphing update of one drop. It keeps no state from one iteration to the next."""

    def __init__(self, settings: Settings, like: Point, drop: Drop, stopped: Callable[[], bool]):
        self.settings = settings
        self.stopped = stopped
        self.project = projector(drop.limits, like.morph)
        whole_range = 2 * drop.limits.geometry.morph_range
        self.initial_step = min(_INITIAL_STEP, whole_range)

    def __call__(self, drop: Drop, start: Point, step_share: float = 1.0) -> Point | None:
        """A point that meets QoS and is no worse, or `None` if the result was rejected.

        The first step size tried is `step_share` of the usual one.
        """
        if "morph" in drop.hold or not any(drop.limits.moving):
            return start
        point = self.penalty_method(drop, start, step_share * self.initial_step)
        if point.reception.is_no_worse_than(start.reception):
            return point
        return None

    def penalty_method(self, drop: Drop, point: Point, step: float) -> Point:
        """Gradient steps with a falling ω, equation (46), until one ends where QoS holds."""
        omega = self.settings.penalty
        for _ in range(self.settings.penalty_rounds):
            point, step = self.line_search(drop, point, omega, step)
            if point.reception.meets_qos or self.stopped():
                break
            omega *= self.settings.penalty_shrink
        return point

    def line_search(
        self, drop: Drop, point: Point, omega: float, step: float
    ) -> tuple[Point, float]:
        """Equations (35), (43) and (44), backtracking from `step` until (36) holds.

        Returns the new point and its step size, or the arguments if no step size passes.
        """
        gradient = augmented_gradient(drop, point, omega)
        if drop.limits.architecture == "dsim":
            gradient = gradient.mean(-1, keepdim=True)
        largest = gradient.abs().max().item()
        value = augmented_rate(drop, point, omega)
        size = step
        while largest > 0 and size >= _SHORTEST_STEP * self.initial_step and not self.stopped():
            morph = self.project(point.morph + gradient * (size / largest))
            if torch.equal(morph, point.morph):
                break
            trial = drop.point(point.phases, morph, point.precoder)
            # (36): R_aug(new) ≥ R_aug(old) + ε ‖y_new − y_old‖²
            epsilon = _SUFFICIENT_INCREASE * point.reception.objective
            squared_distance = (morph - point.morph).square().sum().item()
            if augmented_rate(drop, trial, omega) >= value + epsilon * squared_distance:
                return trial, size
            size *= _CONTRACTION_FACTOR
        return point, step
