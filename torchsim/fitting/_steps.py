"""The fit's cost as a function of the stack, in the forms that the steppers take."""

import torch
from torch import Tensor

from torchsim.fitting._error import Cost
from torchsim.fitting._gauss_newton import levenberg_marquardt
from torchsim.fitting._problem import FitProblem
from torchsim.model._rates import squared
from torchsim.model.atoms._phases import phase_step, quantize
from torchsim.solvers._cascades import Cascades
from torchsim.solvers._level_search import search_levels
from torchsim.solvers._stepper import Evaluation
from torchsim.solvers._variables import Variables

_DIFFERENCE_STEP = 1e-7  # radians; about the root of float64's rounding
_PROBE_STEP = 0.1


class FitLandscape:
    """A `Landscape` in the precision of `x`. Unless `shaping`, the shape stays that of `x`.

    Attributes:
        cost: what is reduced, for a channel whose largest value is 1.
        reward: see `Cost.slope`.
        pulls: [B, 2], see `Variables.penalise`.
        free: [B, L, N], the phases that may change; `None` for all.
    """

    def __init__(self, problem: FitProblem, cost: Cost, x: Tensor, shaping: bool) -> None:
        self.cost, self.reward, self.pulls = cost, 0.0, cost.goal.new_zeros(len(x), 2)
        self.free: Tensor | None = None
        self._shaping, self._bits = shaping, problem.bits
        self._variables = Variables(problem.limits, None, x)
        self._fixed = None if shaping else self._variables.stack_rows(x)[1].clone()
        channel = problem.channel.scaled(1 / problem.channel_size[:, None]).to(x.dtype)
        self._cascades = Cascades(problem.model, problem.limits, channel, self._fixed)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._variables.stack_rows(x)

    def evaluate(self, x: Tensor) -> Evaluation:
        g, pullback = self._cascades(*self.split(x))
        value, slope = self.cost.slope(g, self.reward)
        gradient = torch.zeros_like(x)
        by_phase, by_height = self.split(gradient)
        by_phase[:], by_height[:] = pullback(-slope.to(g.dtype))
        if self._shaping:
            value = value + self._variables.penalise(x, gradient, self.pulls, True)
        if self.free is not None:
            by_phase *= self.free
        return Evaluation(-value, gradient, g)

    def project(self, x: Tensor) -> Tensor:
        return self._variables.project(x) if self._shaping else x

    def free_part(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self._variables.free_part(x, gradient) if self._shaping else gradient

    def response(self, phases: Tensor) -> Tensor:
        """G for the fixed shape."""
        assert self._fixed is not None
        return self._cascades(phases, self._fixed)[0]

    def _single_moves(self, phases: Tensor, trials: Tensor) -> Tensor:
        """[T, L, N, B, K, M]."""
        parts = [moved for _, moved in self._cascades.single_moves(phases, trials)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 3)

    def phase_slopes(self, phases: Tensor, g: Tensor) -> Tensor:
        """[B, L·N, K, M]: the derivative of G by each phase, good to seven digits."""
        moved = self._single_moves(phases, phases[None] + _DIFFERENCE_STEP)[0]
        return moved.flatten(0, 1).movedim(1, 0).sub_(g[:, None]).mul_(1 / _DIFFERENCE_STEP)

    def gauss_newton(self, x: Tensor, damping: Tensor) -> None:
        """One step of the phases, in place."""
        phases = self.split(x)[0]
        g = self.response(phases)
        jacobian = self.cost.jacobian(g, self.phase_slopes(phases, g))
        if self.free is not None:
            jacobian *= self.free.flatten(1)[..., None]

        def residuals_at(flat: Tensor) -> Tensor:
            return self.cost.residuals(self.response(flat.view(phases.shape)))

        moved = levenberg_marquardt(residuals_at, phases.flatten(1), jacobian, damping)
        phases.copy_(moved.view(phases.shape))

    def round_strongest(self, x: Tensor, left: int) -> None:
        """Fix at their levels the free phases that change G most, so that `left` stay free."""
        phases = self.split(x)[0]
        moved = self._single_moves(phases, phases[None] + _PROBE_STEP)[0] - self.response(phases)
        strength = squared(moved).sum((-2, -1)).movedim(2, 0)
        if self.free is not None:
            strength = strength.where(self.free, torch.inf)
        rank = strength.flatten(1).argsort(dim=1, stable=True).argsort(1)
        self.free = (rank < left).view(phases.shape)
        phases.copy_(phases.where(self.free, quantize(phases, self._bits)))

    def search(self, x: Tensor, slack: Tensor) -> None:
        """Moves of the phases to neighbouring levels, in place.

        An atom's move may lose `slack` [L, N] times the median loss of all moves.
        """
        assert self._bits is not None

        def value_at(phases: Tensor) -> Tensor:
            return -self.cost.value(self.response(phases)).log()

        def values_after(phases: Tensor, trials: Tensor) -> Tensor:
            return -self.cost.value(self._single_moves(phases, trials)).log().movedim(3, 1)

        phases = self.split(x)[0]
        if slack.any():
            after = values_after(phases, phases[None] + phase_step(self._bits))[0]
            losses = (value_at(phases)[:, None, None] - after).flatten(1).abs()
            slack = slack * losses.median(1).values[:, None, None]
        phases.copy_(search_levels(phases, self._bits, value_at, values_after, slack))
