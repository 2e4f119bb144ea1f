"""The goal of `fit`, for the one driver: a small error at a given efficiency."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim.fitting._efficiency import MinimumEfficiency
from torchsim.fitting._error import Cost, compare
from torchsim.fitting._gauss_newton import levenberg_marquardt
from torchsim.fitting._problem import EXACT, FitProblem
from torchsim.fitting._schedule import FitStage
from torchsim.kernels._constants import TWO_PI
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._constraints import Constraints, Terms
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._goal import Goal, Judgement
from torchsim.solvers.driver._incumbent import Offer
from torchsim.solvers.driver._passage import joined
from torchsim.solvers.driver._stages import Stage, ramp
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._variables import Variables

_NEWTON_STEPS = 2  # in one iteration
_DIFFERENCE_STEP = 1e-7  # radians; about the root of float64's rounding
_PROBE_STEP = 0.1  # radians; it tells how much an atom matters


class FitGoal(Goal):
    """From `angles` and `morph` [B, L, N], which need not be valid.

    Its readings are ln‖G‖ and the NMSE. An offer's figure is the NMSE and the efficiency. The steps
    see a channel whose largest value is 1.
    """

    def __init__(self, problem: FitProblem, angles: Tensor, morph: Tensor, compiled: bool) -> None:
        self.problem = problem
        self.variables = Variables([problem.stack], {}, compiled=compiled)
        (self.layers,) = self.variables.stacks
        self.channels = [(problem.channel.scaled(1 / problem.channel_size[:, None]),)]
        self.constraints = Constraints([MinimumEfficiency(problem)])
        # Each stage sets these three.
        self._reward = 0.0
        self._constrained = True
        self._free_atoms: Tensor | None = None  # [B, L, N]; `None` for all

        x = self._point(angles, valid_shape(problem.limits, morph))
        demand = self.constraints.demand()
        self.state = State.at(x, demand, scale=torch.ones_like(demand.least), extras=1)
        self.start = self._offer(self.state.drop, x)

    def _point(self, angles: Tensor, morph: Tensor) -> Tensor:
        x = self.variables.zeros(len(angles), like=angles)
        self.layers.put(x, angles, morph)
        return x

    def _cost(self, state: State, packed_terms: Tensor, rows: slice = slice(None)) -> Cost:
        """Gauss-Newton needs a sum of squares, so `Cost` has the constraint's cost as one."""
        terms = Terms.of(packed_terms[rows])
        weight = (0.5 * terms.stiffness.flatten()).sqrt()
        if not self._constrained:
            weight = torch.zeros_like(weight)
        return Cost(self.problem.unit_target[state.drop[rows]], terms.target.flatten(), weight)

    def judge(self, state: State, g: Sequence[Tensor], x: Tensor, gradient: Tensor) -> Judgement:
        cost = self._cost(state, state.terms)
        found = compare(_only(g), cost.unit_target)
        value, by_g = cost.slope(found, self._reward)
        readings = torch.stack([found.log_norm, found.nmse], 1)
        return Judgement(-value, readings, [-by_g.unsqueeze(1)])

    def values(self, state: State, g: Sequence[Tensor], rows: slice) -> Tensor:
        return -self._cost(state, state.terms, rows).value(_only(g)).log()

    def standing(self, state: State, penalised: bool) -> Tensor:
        log_norm, nmse = state.readings.unbind(1)
        if not penalised:
            return -nmse
        return -nmse - self._cost(state, state.first_terms).deficit(log_norm).square()

    def temperature(self, state: State, engine: Engine) -> Tensor:
        return engine.median_move_loss(state)

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        if self._constrained:
            super().update(state, stage, settling)

    def freeze(self, gradient: Tensor) -> None:
        if self._free_atoms is not None:
            self.layers.angles(gradient).mul_(self._free_atoms)

    def finished(self, best: Offer, stage: Stage) -> Tensor:
        """A stage that rewards power can improve even an exact fit."""
        assert isinstance(stage, FitStage)
        if any(stage.reward):
            return super().finished(best, stage)
        nmse, _ = best.figure.unbind(1)
        return (nmse <= EXACT) & (best.shortfall == 0)

    def offers(
        self, state: State, stage: Stage, evaluate: Callable[[State], Any], stale: bool
    ) -> Iterator[Offer]:
        yield self._offer(state.drop, state.x)

    def _offer(self, drop: Tensor, x: Tensor) -> Offer:
        """In float64. Fits rank by shortfall, then by error, and if exact by efficiency."""
        problem = self.problem
        angles = self.layers.controls.rounded(self.layers.angles(x).double().remainder(TWO_PI))
        morph = self.layers.heights(x).double()
        if self.layers.moves:
            morph = valid_shape(problem.limits, morph)
        found = compare(problem.response(angles, morph, drop), problem.unit_target[drop])
        efficiency = found.norm.square() / problem.geometry.antennas
        log_norm = found.log_norm - problem.channel_size[drop].log()  # as the steps see it
        shortfall = self.constraints.shortfalls(log_norm[:, None], drop, with_room=False).sum(1)
        merit = torch.where(found.nmse <= EXACT, efficiency, -found.nmse)
        figure = torch.stack([found.nmse, efficiency], 1)
        return Offer(drop, self._point(angles, morph), shortfall, merit, figure)

    def begin_iteration(self, state: State, stage: Stage, progress: float, engine: Engine) -> None:
        assert isinstance(stage, FitStage)
        self._reward = float(ramp(stage.reward, progress))
        self._constrained = stage.constrained
        if stage.fixes_atoms:
            left = int(self.problem.limits.upper.size * (1 - progress) ** 2)
            self._round_strongest(state, engine, left)
        else:
            self._free_atoms = None
        if stage.method == "gauss-newton":
            for _ in range(_NEWTON_STEPS):
                self._gauss_newton(state, engine)
            engine.gradient(state)

    def _changes(self, state: State, engine: Engine, step: float) -> tuple[Tensor, Tensor]:
        """G [B, K, M], and its change [B, L·N, K, M] if one angle at a time takes this step."""
        cascade = engine.cascade(state, self.layers)
        angles = self.layers.angles(state.x)
        g = cascade.values(angles).squeeze(1)
        parts = [moved for _, moved in cascade.single_moves(angles, angles[None] + step)]
        moved = joined(parts, axis=3).squeeze(-3).flatten(0, 2)  # [L·N, B, K, M]
        return g, moved.movedim(1, 0).sub_(g[:, None])

    def _gauss_newton(self, state: State, engine: Engine) -> None:
        """One step of the angles, in place. The Jacobian is good to seven digits."""
        cascade = engine.cascade(state, self.layers)
        angles = self.layers.angles(state.x)
        cost = self._cost(state, state.terms)
        g, changes = self._changes(state, engine, _DIFFERENCE_STEP)
        jacobian = cost.jacobian(g, changes.mul_(1 / _DIFFERENCE_STEP))
        if self._free_atoms is not None:
            jacobian *= self._free_atoms.flatten(1)[..., None]

        def residuals_at(flat: Tensor) -> Tensor:
            return cost.residuals(cascade.values(flat.view(angles.shape)).squeeze(1))

        moved = levenberg_marquardt(residuals_at, angles.flatten(1), jacobian, state.damping)
        angles.copy_(moved.view(angles.shape))

    def _round_strongest(self, state: State, engine: Engine, left: int) -> None:
        """Fix in their states the free atoms that change G most, so that `left` stay free."""
        angles = self.layers.angles(state.x)
        _, changes = self._changes(state, engine, _PROBE_STEP)
        effect = squared(changes).sum((2, 3))
        if self._free_atoms is not None:  # those that are fixed stay so
            effect = effect.where(self._free_atoms.flatten(1), torch.inf)
        rank = effect.argsort(dim=1, stable=True).argsort(1)  # 0 for the weakest
        self._free_atoms = (rank < left).view(angles.shape)
        angles.copy_(angles.where(self._free_atoms, self.layers.controls.rounded(angles)))
        state.forget_steps()


def _only(g: Sequence[Tensor]) -> Tensor:
    """[..., K, M]: the G of the one stack, on its one subcarrier."""
    (cascade,) = g
    return cascade.squeeze(-3)
