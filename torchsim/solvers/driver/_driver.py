"""The one driver: it takes a goal through stages, races and searches over states."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.kernels._constants import MEMORY
from torchsim.model.shapes._projection import projector
from torchsim.problem._groups import group_max
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._incumbent import Incumbent, Offer
from torchsim.solvers.driver._multipliers import still_pressing
from torchsim.solvers.driver._stages import STEPS, Cut, Stage, ramp, within
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._trials import begin_trials

_PATIENCE = 3  # iterations over which the gain must stay under the tolerance
_LONG_PATIENCE = 15  # the same for the best point, while the one in hand still changes
_TRUSTED_TOLERANCE = 10  # else the last 0.2% would take half the time of such a short run
_PASSIVE_CHECK_EVERY = 5  # exact norms cost about as much as an iteration
_SCHEDULED_SHARE = 0.75  # of the progress bar


class Found(NamedTuple):
    """For each drop: its best valid point, and how the run went."""

    best: Offer
    history: Tensor  # [B, T + 1, ...]
    iterations: Tensor
    converged: Tensor
    interrupted: bool
    stages: tuple[tuple[str, int], ...]


class Driver:
    """Runs the stages. A race begins from each drop's best point and may replace it.

    `advance` gets a total of 1 for each drop.
    """

    def __init__(
        self, engine: Engine, seed: int, stop: threading.Event, advance: Callable[[float], None]
    ) -> None:
        self._engine, self._seed, self._stop, self._advance = engine, seed, stop, advance
        self._goal = goal = engine.goal
        self._setup, self._variables, self._drops = goal.setup, goal.variables, goal.state.size
        self._state = state = engine.equipped(goal.state)
        self._trials = 1  # the most that a drop has in the batch
        self._best = state  # one row for each drop, from before the race in hand
        self._best_standing = torch.full_like(state.value, -torch.inf)
        self._incumbent = Incumbent(goal.start, self._variables.group)
        self._trusted = torch.zeros_like(state.drop, dtype=torch.bool)
        self._converged, self._resting = self._trusted.clone(), self._trusted.clone()
        self._stages: list[tuple[str, int]] = []
        self._reported, self._raced = 0.0, False
        # While such a shape moves, it is only nearly valid or nearly scored.
        self._inexact_steps = goal.setup.passive or not goal.setup.limits.closed_form
        self._shape_is_exact = self._best_is_exact = True
        engine.fix_shape(state)
        engine.gradient(state)
        self._start_standing = goal.standing(state, penalised=True)

    def solve(self, stages: list[Stage], limit: int) -> Found:
        """Each drop takes at most `limit` iterations."""
        counted = within(stages, limit)
        scheduled = sum(count for stage, count in counted if stage.tolerance is None)
        for number, (stage, count) in enumerate(counted):
            random = np.random.default_rng([self._seed, 2, number])
            self._enter(stage, limit, random)
            recent: list[Tensor] = []
            for index in range(count):
                if stage.tolerance is not None and not self._state.size:
                    break
                if self._state.size:
                    self._iterate(stage, index, random)
                stopping = self._stop.is_set()
                if self._state.size:
                    self._review(stage, index, stopping or index == count - 1)
                self._incumbent.close_iteration(~self._resting)
                if stage.tolerance is not None:
                    recent.append(self._goal.standing(self._state, penalised=False))
                    self._goal.update(self._state, stage, settling=True)
                    recent = self._retire(stage, recent, index, limit)
                self._report(scheduled)
                if stopping:
                    return self._found(interrupted=True)
        return self._found(interrupted=False)

    def _enter(self, stage: Stage, limit: int, random: np.random.Generator) -> None:
        goal, incumbent = self._goal, self._incumbent
        if not self._stages or self._stages[-1][0] != stage.name:
            self._stages.append((stage.name, incumbent.closed_iterations))
        if stage.trials or stage.tolerance is not None:
            if self._state is not self._best:
                self._end_race()
                self._shape_is_exact = self._best_is_exact
            self._converged = goal.finished(incumbent.best, stage)
            self._resting = self._converged | (incumbent.iterations >= limit)
            self._best = self._best.in_precision(torch.float64 if stage.precise else torch.float32)
            skipping = self._resting | (self._trusted & stage.optional)
            self._state, self._trials = self._best.where(~skipping), 1
            if not stage.rematch:
                self._best_standing.fill_(-torch.inf)
        if not self._state.size:
            return
        if stage.trials:
            self._state, self._trials = self._state.repeated(len(stage.trials)), len(stage.trials)
            begin_trials(self._variables, self._state.x, stage.trials, random)
            if any(trial.powers != "kept" for trial in stage.trials):
                self._state.terms.copy_(self._state.first_terms)
        state = self._state
        if not stage.shaping:
            self._make_shape_exact()
        if stage.rounded:
            angles = self._variables.view(state.x, "phases")
            angles.copy_(self._setup.stack.controls.rounded(angles))
        scaled_by_value = (
            stage.level_penalty[0] or stage.rounded or not self._setup.limits.closed_form
        )
        if stage.trials and scaled_by_value:
            self._engine.gradient(state, stage.shaping)
        if stage.shaping and self._inexact_steps:
            self._shape_is_exact = self._best_is_exact = False
        for memory in (state.velocity, state.spread, state.curvatures, state.damping):
            memory.zero_()

    def _make_shape_exact(self) -> None:
        if self._shape_is_exact:
            return
        limits, heights = self._setup.limits, self._variables.view(self._state.x, "morph")
        if not limits.closed_form:
            heights.copy_(projector(limits, heights)(heights))
        self._engine.fix_shape(self._state)
        self._shape_is_exact = True

    def _iterate(self, stage: Stage, index: int, random: np.random.Generator) -> None:
        state, goal, engine, shaping = self._state, self._goal, self._engine, stage.shaping
        setup, progress = self._setup, min((index + 1) / stage.iterations, 1)
        if setup.stack.controls.count is not None or not setup.limits.closed_form:
            weights = [
                float(ramp(ends, progress)) for ends in (stage.level_penalty, stage.row_penalty)
            ]
            state.penalty_weights.copy_(
                goal.atom_worth(state)[:, None] * state.value.new_tensor(weights)
            )
        goal.begin_iteration(state, stage, progress, engine)
        sizes = torch.from_numpy(self._variables.row_steps(stage.step_sizes))
        if stage.method == "adam":
            step, rule = index * STEPS + np.arange(1, STEPS + 1), engine.adam_rule
            unbiased = np.sqrt(1 - rule.square_decay**step) / (1 - rule.momentum**step)
            factors = stage.step_factor(step / (stage.iterations * STEPS)) * unbiased
            engine.adam(state, torch.from_numpy(factors)[:, None] * sizes, shaping)
        elif stage.method == "search":
            sweep = index * stage.sweeps + np.arange(stage.sweeps)[:, None, None]
            # Exponential slack makes each move a Metropolis step.
            slack = random.exponential(size=(stage.sweeps, *setup.limits.upper.shape))
            slack *= ramp(stage.temperature, sweep / (stage.iterations * stage.sweeps))
            scale = goal.temperature(state, engine) if slack.any() else state.value
            if stage.trials:
                scale = scale * scale.new_tensor([each.heat for each in stage.trials])[state.trial]
            engine.search(state, torch.from_numpy(slack), scale)
            state.curvatures.zero_()
            if sizes.any():
                engine.lbfgs(state, sizes, MEMORY, shaping)
        elif stage.method == "lbfgs":
            if stage.rounded and not (shaping and setup.passive):
                engine.search(state, torch.from_numpy(0 * setup.limits.upper[None]), state.value)
            engine.lbfgs(state, sizes, STEPS, shaping)

    def _review(self, stage: Stage, index: int, last: bool) -> None:
        """After an iteration: drop the trials that have lost, and offer the first as the best."""
        cut = stage.cut_after(index)
        offering = last or self._worth_offering(index)
        leading = self._state
        if self._trials > 1 and (offering or cut):
            place, behind = self._ranking()
            leading = self._state.where(place == 0, self._drops)
            if cut:
                self._apply(cut, place, behind)
        if offering:
            self._offer(leading, stage)
        if stage.tolerance is None:
            self._goal.update(self._state, stage, settling=stage.method == "lbfgs")

    def _worth_offering(self, index: int) -> bool:
        if self._trials > 1 and self._raced:
            return False  # until they settle, later trials are behind the best point
        costly = self._setup.passive and not self._shape_is_exact
        return not costly or index % _PASSIVE_CHECK_EVERY == _PASSIVE_CHECK_EVERY - 1

    def _offer(self, state: State, stage: Stage) -> None:
        """Points in hand may be between states or past a limit, so valid copies are offered."""
        controls = self._setup.stack.controls
        stale = not self._shape_is_exact or (controls.count is not None and not stage.rounded)
        if stale:
            state = state.scratch()
            angles, heights = (self._variables.view(state.x, name) for name in ("phases", "morph"))
            angles.copy_(controls.rounded(angles))
            if not self._shape_is_exact:
                heights.copy_(self._setup.limits.shrunk(heights))
                self._engine.fix_shape(state)
        for offer in self._goal.offers(state, stage, self._engine.gradient, stale):
            self._incumbent.consider(offer)

    def _ranking(self) -> tuple[Tensor, Tensor]:
        standing = self._goal.standing(self._state, penalised=True)
        return self._state.ranking(standing, self._trials, self._drops)

    def _apply(self, cut: Cut, place: Tensor, behind: Tensor) -> None:
        state, goal = self._state, self._goal
        size = goal.size(state)
        staying = (place == 0) | ((behind <= cut.margin * size) & (place < cut.keep))
        if cut.trust_margin is not None and has_values(size):
            gain = goal.standing(state, penalised=True) - self._start_standing[state.drop]
            improved = ~(gain <= cut.trust_margin * size)
            self._trusted.fill_(True)[state.drop[staying & ((state.trial > 0) | improved)]] = False
        self._state = state.where(staying, cut.keep * self._drops)

    def _end_race(self) -> None:
        """The winner of each drop replaces its best point if it is better."""
        if not self._state.size:
            return
        self._raced = True
        if self._trials > 1:
            self._state = self._state.where(self._ranking()[0] == 0, self._drops)
        drop, standing = self._state.drop, self._goal.standing(self._state, penalised=True)
        better = ~(self._best_standing[drop] >= standing.nan_to_num())
        self._best.overwrite(self._state, better)
        self._best_standing[drop] = torch.where(better, standing, self._best_standing[drop])

    def _retire(self, stage: Stage, recent: list[Tensor], index: int, limit: int) -> list[Tensor]:
        """Drop the converged from the batch; `recent` are the latest standings of those in it."""
        state, goal, incumbent = self._state, self._goal, self._incumbent
        if state.x.is_meta or stage.tolerance is None:
            return recent
        # A drop that has needed long is in a narrow valley, where progress comes in bursts.
        patience = max(_PATIENCE, index // 4)
        recent, done = recent[-patience - 1 :], goal.finished(incumbent.best, stage)
        done = done[state.drop]
        if len(recent) > patience:
            lowest, highest = torch.stack(recent).aminmax(dim=0)
            slack = torch.where(self._trusted[state.drop], _TRUSTED_TOLERANCE, 1) * goal.size(state)
            changing = (highest - lowest > stage.tolerance * slack) | still_pressing(
                state, goal.levels(state)
            )
            if index >= _LONG_PATIENCE:  # a search over states can go in circles
                stalled = (incumbent.idle > _LONG_PATIENCE) & (incumbent.best.shortfall == 0)
                changing &= ~(stalled[state.drop] & stage.rounded)
            done |= ~group_max(changing, self._variables.group)
        leaving = done | (incumbent.iterations[state.drop] >= limit)
        if not leaving.any():
            return recent
        self._converged[state.drop], self._resting[state.drop] = done, leaving
        self._best.overwrite(state, leaving)
        self._state = state.where(~leaving)
        return [standing[~leaving] for standing in recent]

    def _report(self, scheduled: int) -> None:
        """A drop counts as mostly done after the schedule, and as done once it has converged."""
        share = min(self._incumbent.closed_iterations / max(scheduled, 1), 1)
        left = self._drops if share < 1 else min(self._state.size, self._drops)
        done = max(self._drops - left * (1 - _SCHEDULED_SHARE * share), self._reported)
        self._advance(done - self._reported)
        self._reported = done

    def _found(self, interrupted: bool) -> Found:
        self._advance(self._drops - self._reported)
        incumbent = self._incumbent
        parts = incumbent.best, incumbent.history(), incumbent.iterations, self._converged
        return Found(*parts, interrupted, tuple(self._stages))
