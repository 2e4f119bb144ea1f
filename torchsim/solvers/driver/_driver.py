"""The one driver: it takes a goal through stages, races and searches over states."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.problem._groups import group_max
from torchsim.solvers.driver._convergence import Convergence
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._exactness import ShapeExactness
from torchsim.solvers.driver._incumbent import Incumbent, Offer
from torchsim.solvers.driver._iteration import iterate
from torchsim.solvers.driver._race import Race
from torchsim.solvers.driver._stages import Allowance, Stage, within
from torchsim.solvers.driver._state import State

_PASSIVE_CHECK_EVERY = 5  # exact norms cost about as much as an iteration
_SCHEDULED_SHARE = 0.75  # of the progress bar, for the stages of a set length
_STAGE_STREAM = 2  # keeps the stages' random numbers apart from those of the starts


class Found(NamedTuple):
    """For each drop: its best valid point, and how the run went."""

    best: Offer
    history: Tensor  # [B, T + 1, ...]
    iterations: Tensor
    converged: Tensor
    interrupted: bool
    stages: tuple[tuple[str, int], ...]  # the name and the first iteration of each


class Driver:
    """Runs stages on the goal of an engine. Use each driver once.

    Args:
        engine: It takes the steps.
        seed: Of the trials and the searches.
        stop: Once it is set, the run ends after the iteration in hand.
        advance: Moves the progress bar; it gets a total of 1 for each drop.
    """

    def __init__(
        self, engine: Engine, seed: int, stop: threading.Event, advance: Callable[[float], None]
    ) -> None:
        self._engine = engine
        self._goal = engine.goal
        self._variables = engine.goal.variables
        self._seed = seed
        self._stop = stop
        self._advance = advance

        start = engine.equipped(self._goal.state)
        engine.fix_shape(start)
        engine.gradient(start)
        self._drops = start.size
        self._race = Race(self._goal, start)
        self._incumbent = Incumbent(self._goal.start, self._variables.group)
        self._converged = torch.zeros_like(start.drop, dtype=torch.bool)
        self._resting = self._converged.clone()  # converged, or out of iterations
        self._stages: list[tuple[str, int]] = []
        self._reported = 0.0
        self._interrupted = False
        self._exactness = ShapeExactness(engine)

    def solve(self, stages: list[Stage], limit: int) -> Found:
        """Each drop takes at most `limit` iterations."""
        self._limit = limit
        allowances = within(stages, limit)
        self._scheduled = sum(each.iterations for each in allowances if not each.stage.converges)
        for number, allowance in enumerate(allowances):
            random = np.random.default_rng([self._seed, _STAGE_STREAM, number])
            self._enter(allowance.stage, random)
            if allowance.stage.converges:
                began = self._incumbent.closed_iterations
                self._run_until_converged(allowance, random)
                if allowance.stage.revisits_best and self._return_to_best(began):
                    self._run_until_converged(allowance, random)
            else:
                self._run_for_set_length(allowance, random)
            if self._interrupted:
                break
        return self._found()

    def _enter(self, stage: Stage, random: np.random.Generator) -> None:
        if not self._stages or self._stages[-1][0] != stage.name:
            self._stages.append((stage.name, self._incumbent.closed_iterations))
        if stage.trials or stage.converges:
            self._begin_race(stage, random)
        state = self._race.rows
        if not state.size:
            return
        if not stage.shaping:
            self._exactness.restore(state)
        if stage.rounded:
            for stack in self._variables.stacks:
                stack.round(state.x)
        # Costs and temperatures scale with the readings, which new trials do not have yet.
        has_costs = stage.pulls_to_states or stage.rounded or self._variables.has_lateral_rows
        if stage.trials and has_costs:
            self._engine.gradient(state, stage.shaping)
        if stage.shaping:
            self._exactness.shapes_move()
        state.forget_steps()

    def _begin_race(self, stage: Stage, random: np.random.Generator) -> None:
        if self._race.has_begun:
            self._race.end()
            self._exactness.back_to_champions()
        self._converged = self._goal.finished(self._incumbent.best, stage)
        self._resting = self._converged | (self._incumbent.iterations >= self._limit)
        self._race.begin(stage, self._resting, random)

    def _return_to_best(self, stage_began: int) -> bool:
        """Take up the drops that have converged elsewhere than at their best point, if any.

        That point is then the start, or one that a race passed on its way. It is no optimum yet.
        """
        incumbent = self._incumbent
        best_is_older = incumbent.idle > incumbent.closed_iterations - stage_began
        is_feasible = group_max(incumbent.best.shortfall, self._variables.group) == 0
        may_go_on = self._converged & (incumbent.iterations < self._limit)
        doubted = best_is_older & is_feasible & may_go_on
        if self._interrupted or not has_values(doubted) or not doubted.any():
            return False
        rows = self._race.moved_champions(doubted, incumbent.best.x)
        self._engine.fix_shape(rows)
        self._engine.gradient(rows)
        self._race.go_on_where_better(rows)
        drop = self._race.rows.drop
        self._converged[drop] = False
        self._resting.fill_(True)
        self._resting[drop] = False
        return len(drop) > 0

    def _run_for_set_length(self, allowance: Allowance, random: np.random.Generator) -> None:
        """It counts its iterations even if every drop sits out, so that stages keep their place."""
        stage = allowance.stage
        for iteration in range(allowance.iterations):
            self._iterate(allowance, iteration, random)
            if self._race.rows.size:
                self._goal.update(self._race.rows, stage, settling=stage.method == "lbfgs")
            self._report()
            if self._interrupted:
                return

    def _run_until_converged(self, allowance: Allowance, random: np.random.Generator) -> None:
        convergence = Convergence(self._goal, allowance.stage, self._incumbent)
        for iteration in range(allowance.iterations):
            if self._interrupted or not self._race.rows.size:
                return
            self._iterate(allowance, iteration, random)
            convergence.record(self._race.rows)
            self._goal.update(self._race.rows, allowance.stage, settling=True)
            self._retire(convergence, iteration)
            self._report()

    def _iterate(self, allowance: Allowance, iteration: int, random: np.random.Generator) -> None:
        """Take the steps of one iteration, and keep the best points."""
        has_rows = self._race.rows.size > 0
        if has_rows:
            iterate(self._engine, self._race.rows, allowance.stage, iteration, random)
        self._interrupted = self._stop.is_set()
        if has_rows:
            is_last = self._interrupted or iteration == allowance.iterations - 1
            self._review(allowance.stage, iteration, is_last)
        self._incumbent.close_iteration(~self._resting)

    def _review(self, stage: Stage, iteration: int, is_last: bool) -> None:
        """After an iteration: drop the trials that have lost, and offer the leaders as the best."""
        race = self._race
        cut = stage.cut_after(iteration)
        offering = is_last or self._worth_offering(iteration)
        leaders = race.rows
        if race.trials > 1 and (offering or cut):
            ranking = race.ranking()
            leaders = race.leaders(ranking)
            if cut:
                race.cut(cut, ranking)
        if offering:
            self._offer(leaders, stage)

    def _worth_offering(self, iteration: int) -> bool:
        if self._race.trials > 1 and self._race.has_ended_once:
            return False  # until they settle, later trials are behind the best point
        if self._variables.is_passive and not self._exactness.holds:
            return (iteration + 1) % _PASSIVE_CHECK_EVERY == 0
        return True

    def _offer(self, state: State, stage: Stage) -> None:
        """Points in hand may be between states or past a limit, so valid copies are offered."""
        between_states = bool(self._variables.discrete) and not stage.rounded
        stale = between_states or not self._exactness.holds
        if stale:
            state = state.scratch()
            for stack in self._variables.stacks:
                stack.round(state.x)
            self._exactness.mend_copy(state)
        for offer in self._goal.offers(state, stage, self._engine.gradient, stale):
            self._incumbent.consider(offer)

    def _retire(self, convergence: Convergence, iteration: int) -> None:
        """Take the drops that have converged, or are out of iterations, from the batch."""
        state = self._race.rows
        if state.x.is_meta:
            return
        converged = convergence.reached(state, iteration, self._race.trusted[state.drop])
        leaving = converged | (self._incumbent.iterations[state.drop] >= self._limit)
        if leaving.any():
            self._converged[state.drop] = converged
            self._resting[state.drop] = leaving
            self._race.retire(leaving)
            convergence.forget(leaving)

    def _report(self) -> None:
        """A drop counts as mostly done after the schedule, and as done once it has converged."""
        share = min(self._incumbent.closed_iterations / max(self._scheduled, 1), 1)
        running = self._drops if share < 1 else min(self._race.rows.size, self._drops)
        done = max(self._drops - running * (1 - _SCHEDULED_SHARE * share), self._reported)
        self._advance(done - self._reported)
        self._reported = done

    def _found(self) -> Found:
        self._advance(self._drops - self._reported)
        return Found(
            best=self._incumbent.best,
            history=self._incumbent.history(),
            iterations=self._incumbent.iterations,
            converged=self._converged,
            interrupted=self._interrupted,
            stages=tuple(self._stages),
        )
