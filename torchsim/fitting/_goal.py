"""The goal of `fit`, for the one driver: a small error at a given efficiency."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim.fitting._error import Cost, compare
from torchsim.fitting._gauss_newton import levenberg_marquardt
from torchsim.fitting._problem import EXACT, FitProblem
from torchsim.fitting._schedule import FitStage
from torchsim.kernels._constants import TWO_PI
from torchsim.model.shapes._projection import valid_shape
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._goal import Goal
from torchsim.solvers.driver._incumbent import Offer
from torchsim.solvers.driver._stages import Stage, ramp
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._variables import Variables

_MARGIN = 3e-4  # in ln‖G‖; the steps may come near their goal from below
_STIFFNESS = 2.0
_NEWTON_STEPS = 2  # in one iteration
_DIFFERENCE_STEP = 1e-7  # radians; about the root of float64's rounding
_PROBE_STEP = 0.1


class FitGoal(Goal):
    """From `angles` and `morph` [B, L, N], which need not be valid.

    Its one measure is ln‖G‖, and its other reading the NMSE. The steps see a channel whose largest
    value is 1.
    """

    setup: FitProblem

    def __init__(self, problem: FitProblem, angles: Tensor, morph: Tensor, compiled: bool) -> None:
        self.setup, self.variables = problem, Variables(problem, {}, compiled=compiled)
        self.channels = (problem.channel.scaled(1 / problem.channel_size[:, None]),)
        self._reward, self._constrained = 0.0, True
        least = (problem.least_efficiency * problem.geometry.antennas).log() / 2
        least = (least - problem.channel_size.log()).clamp(min=-1e6)[:, None]
        terms = torch.stack([torch.ones_like(least), least + _MARGIN, _STIFFNESS + 0 * least], 1)
        x = self.variables.point(angles, valid_shape(problem.limits, morph))
        self.state = State.at(x, terms, least, readings=2)
        self.start = self._offer(self.state.drop, x)

    def _cost(self, state: State, terms: Tensor, rows: slice = slice(None)) -> Cost:
        _, target, stiffness = terms[rows, :, 0].unbind(1)
        root = (0.5 * self._constrained * stiffness).sqrt()
        return Cost(self.setup.unit_target[state.drop[rows]], target, root)

    def judge(self, state: State, g: Tensor, x: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        cost = self._cost(state, state.terms)
        found = compare(g[:, 0], cost.unit_target)
        value, slope = cost.slope(found, self._reward)
        return -value, torch.stack([found.log_norm, found.nmse], 1), -slope.unsqueeze(1)

    def values(self, state: State, g: Tensor, rows: slice) -> Tensor:
        return -self._cost(state, state.terms, rows).value(g.squeeze(-3)).log()

    def levels(self, state: State) -> Tensor:
        return state.measures

    def standing(self, state: State, penalised: bool) -> Tensor:
        log_norm, nmse = state.readings.unbind(1)
        return -nmse - penalised * self._cost(state, state.first_terms).deficit(log_norm).square()

    def temperature(self, state: State, engine: Engine) -> Tensor:
        """The median loss of a move."""
        (value_at, values_after), controls = engine.judges(state), self.setup.stack.controls
        angles = self.variables.view(state.x, "phases")
        trials = controls.level_angles(
            (controls.levels(angles) + 1) % (controls.count or 1), angles
        )
        losses = value_at(angles)[:, None, None] - values_after(angles, trials[None])[0]
        return losses.flatten(1).abs().median(1).values

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        if self._constrained:
            super().update(state, stage, settling)

    def finished(self, best: Offer, stage: Stage) -> Tensor:
        """A stage that rewards power can improve even an exact fit."""
        assert isinstance(stage, FitStage)
        return (best.figure[:, 0] <= EXACT) & (best.shortfall == 0) & (not stage.reward[0])

    def offers(
        self, state: State, stage: Stage, evaluate: Callable[[State], Any], stale: bool
    ) -> Iterator[Offer]:
        yield self._offer(state.drop, state.x)

    def _offer(self, drop: Tensor, x: Tensor) -> Offer:
        """Fits rank by shortfall, then by error, and if they are exact by efficiency."""
        problem, view = self.setup, self.variables.view
        angles = problem.stack.controls.rounded(view(x, "phases").double().remainder(TWO_PI))
        morph = view(x, "morph").double()
        if any(problem.limits.moving):
            morph = valid_shape(problem.limits, morph)
        found = compare(problem.response(angles, morph, drop), problem.unit_target[drop])
        efficiency = found.norm.square() / problem.geometry.antennas
        least = problem.least_efficiency[drop]
        shortfall = torch.where(efficiency < least, 1 - efficiency / least, 0)
        merit = torch.where(found.nmse <= EXACT, efficiency, -found.nmse)
        figure = torch.stack([found.nmse, efficiency], 1)
        return Offer(drop, self.variables.point(angles, morph), shortfall, merit, figure)

    def begin_iteration(self, state: State, stage: Stage, progress: float, engine: Engine) -> None:
        assert isinstance(stage, FitStage)
        self._reward, self._constrained = float(ramp(stage.reward, progress)), stage.constrained
        if stage.fixes_atoms:
            left = int(self.setup.limits.upper.size * (1 - progress) ** 2)
            self._round_strongest(state, engine, left)
        else:
            self.free = None
        if stage.method == "gauss-newton":
            for _ in range(_NEWTON_STEPS):
                self._gauss_newton(state, engine)
            engine.gradient(state)

    def _changes(self, state: State, engine: Engine, step: float) -> tuple[Tensor, Tensor]:
        """G [B, K, M], and its change [B, L·N, K, M] if one angle at a time takes this step."""
        cascades, angles = engine.cascades(state, False), self.variables.view(state.x, "phases")
        g = cascades.values(angles)[:, 0]
        parts = [
            moved[0, ..., 0, :, :]
            for _, moved in cascades.single_moves(angles, angles[None] + step)
        ]
        moved = parts[0] if len(parts) == 1 else torch.cat(parts, 2)
        return g, moved.flatten(0, 1).movedim(1, 0).sub_(g[:, None])

    def _gauss_newton(self, state: State, engine: Engine) -> None:
        """One step of the angles, in place. The Jacobian is good to seven digits."""
        cascades, angles = engine.cascades(state, False), self.variables.view(state.x, "phases")
        cost = self._cost(state, state.terms)
        g, changes = self._changes(state, engine, _DIFFERENCE_STEP)
        jacobian = cost.jacobian(g, changes.mul_(1 / _DIFFERENCE_STEP))
        if self.free is not None:
            jacobian *= self.free.flatten(1)[..., None]

        def residuals_at(flat: Tensor) -> Tensor:
            return cost.residuals(cascades.values(flat.view(angles.shape))[:, 0])

        moved = levenberg_marquardt(residuals_at, angles.flatten(1), jacobian, state.damping)
        angles.copy_(moved.view(angles.shape))

    def _round_strongest(self, state: State, engine: Engine, left: int) -> None:
        """Fix in their states the free atoms that change G most, so that `left` stay free."""
        angles = self.variables.view(state.x, "phases")
        effect = squared(self._changes(state, engine, _PROBE_STEP)[1]).sum((2, 3))
        if self.free is not None:
            effect = effect.where(self.free.flatten(1), torch.inf)
        self.free = (effect.argsort(dim=1, stable=True).argsort(1) < left).view(angles.shape)
        angles.copy_(angles.where(self.free, self.setup.stack.controls.rounded(angles)))
        state.curvatures.zero_()
        state.damping.zero_()
