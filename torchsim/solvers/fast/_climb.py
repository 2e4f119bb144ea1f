"""One run of the fast solver through its stages, for one group of drops."""

import numpy as np
import torch
from torch import Tensor

from torchsim.model._design import Design
from torchsim.model._gaps import build_gaps, passive_divisor, strongest_input, unit_rows
from torchsim.model._phases import quantize
from torchsim.model._projection import ColumnProjection, projector
from torchsim.model._rates import sinr_of
from torchsim.problem._duality import shares_meeting
from torchsim.problem._groups import group_max
from torchsim.problem._problem import Problem
from torchsim.problem._result import Status
from torchsim.problem._score import score
from torchsim.solvers._protocol import Outcome, Run
from torchsim.solvers._stepper import MOMENTUM, SQUARE_DECAY
from torchsim.solvers.fast._fairness import adapt_power, just_enough_power, rebalance
from torchsim.solvers.fast._finish import finished_design
from torchsim.solvers.fast._plan import STEPS, SWEEPS, Stage, ramp
from torchsim.solvers.fast._qos import Demands, set_demands, still_pressing, update_multipliers
from torchsim.solvers.fast._record import Record
from torchsim.solvers.fast._state import Engine, State, initial_state, split
from torchsim.solvers.fast._terms import activity, standing

_PATIENCE = 3  # iterations over which the gain must stay under the tolerance
_PASSIVE_CHECK_EVERY = 5  # exact norms cost about as much as an iteration


def _trial_copy(state: State) -> State:
    """A copy of all that an evaluation with a fixed shape changes."""
    return state._replace(x=state.x.clone(), sinr=state.sinr.clone(), value=state.value.clone())


class Climb:
    def __init__(self, problem: Problem, start: Design, run: Run, engine: Engine) -> None:
        self._problem, self._run, self._engine = problem, run, engine
        self._state = initial_state(problem, start)
        self._demands = set_demands(problem, self._state)
        self._record = Record(problem, self._state.x, score(problem, start))
        self._start = start
        self._iterations = torch.zeros_like(self._state.drop)
        self._converged = torch.zeros_like(self._state.drop, dtype=torch.bool)
        self._stages: list[tuple[str, int]] = []
        self._random = np.random.default_rng([run.seed, 2])
        self._moves = any(problem.limits.moving)
        self._best_scout: tuple[Tensor, Tensor] | None = None
        self._reported = 0.0
        self._set_divisors(self._state)
        self._beginning = self._state.x.clone(), self._state.terms.clone()

    def solve(self, stages: list[tuple[Stage, int]], tolerance: float) -> Outcome:
        """Run each stage for its count of iterations."""
        scheduled = sum(count for stage, count in stages if not stage.final)
        for stage, count in stages:
            self._enter(stage)
            values: list[Tensor] = []
            for index in range(count):
                self._iterate(stage, index)
                stopping = self._run.stop.is_set()
                if stopping or index == count - 1 or self._worth_offering(stage, index):
                    self._offer(stage)
                self._record.close_iteration()
                self._iterations[self._state.drop] += 1
                if stage.final:
                    values.append(self._standing(penalised=False))
                if stage.scout and index == count - 1:
                    self._keep_best_scout()
                self._update_terms(stage.method == "lbfgs")
                if stage.final:
                    values = self._retire(values, index, tolerance)
                self._report(scheduled)
                if stopping or not len(self._state.drop):
                    return self._outcome(stopping)
        return self._outcome(False)

    def _update_terms(self, settling: bool) -> None:
        state, problem = self._state, self._problem
        if problem._objective._is_minimum:
            rebalance(problem, state, self._demands.first_scales, settling)
        if problem._objective._saves_power:
            adapt_power(problem, state)
        elif problem.min_rate is not None:
            update_multipliers(state, self._demands, settling)

    def _standing(self, penalised: bool) -> Tensor:
        """[B]: the objective without multipliers, by which rows compare."""
        demands = self._demands
        stiffness = demands.first_stiffness * penalised
        terms = torch.stack([demands.first_scales, demands.goal, stiffness], 1)
        return standing(self._problem, self._state, terms)

    def _enter(self, stage: Stage) -> None:
        state, problem = self._state, self._problem
        if not self._stages or self._stages[-1][0] != stage.name:
            self._stages.append((stage.name, len(self._record.history) - 1))
        amplitudes, phases, heights = split(problem, state.x)
        if stage.scout:
            state.x[:], state.terms[:] = self._beginning
            if self._best_scout is not None:  # later scouts choose their users afresh
                amplitudes.fill_(1.0)
            if stage.shape is not None:
                shape = heights.new_tensor(stage.shape)[None]
                heights.copy_(ColumnProjection(problem.limits, shape)(shape))
            if stage.scramble:
                phases.copy_(
                    phases.new_tensor(self._random.uniform(0, 2 * np.pi, phases.shape[1:]))
                )
        elif self._best_scout is not None:
            state.x.copy_(self._best_scout[1])
            self._best_scout = None
        if stage.rounded:
            phases.copy_(quantize(phases, problem.bits))
        if self._moves and not stage.pace[2]:
            if not problem.limits.closed_form:
                heights.copy_(projector(problem.limits, heights)(heights))
            self._set_divisors(state)
        for memory in (state.velocity, state.spread, state.curvatures):
            memory.zero_()

    def _set_divisors(self, state: State) -> None:
        problem = self._problem
        if problem.passive:
            heights = problem.limits.heights(split(problem, state.x)[2].double())
            for layer, gap in enumerate(build_gaps(problem.geometry, heights, False)):
                state.divisors[:, layer] = passive_divisor(gap, strongest_input(gap)).flatten()

    def _atom_worth(self) -> Tensor:
        """[B]: about what one atom adds to the value; penalties and temperatures scale with it."""
        gain = activity(self._problem, self._state).clamp(min=0.1)
        return gain / self._problem.geometry.atoms_per_layer

    def _iterate(self, stage: Stage, index: int) -> None:
        state, problem, shaping = self._state, self._problem, stage.pace[2] > 0
        layers, atoms = problem.limits.upper.shape
        if problem.bits is not None or not problem.limits.closed_form:
            worth, progress = self._atom_worth(), (index + 1) / stage.iterations
            state.pulls[:, 0] = worth * float(ramp(stage.level_pull, progress))
            state.pulls[:, 1] = worth * float(ramp(stage.row_pull, progress))
        pace = np.repeat(stage.pace, [1, layers, layers])
        if stage.method == "adam":
            step = index * STEPS + np.arange(1, STEPS + 1)
            unbiased = np.sqrt(1 - SQUARE_DECAY**step) / (1 - MOMENTUM**step)
            rates = np.outer(
                ramp(stage.cooling, step / (stage.iterations * STEPS)) * unbiased, pace
            )
            self._engine.adam(state, torch.from_numpy(rates).float(), shaping)
        elif stage.method == "search":
            sweep = index * SWEEPS + np.arange(SWEEPS)[:, None, None]
            # Exponential slack makes each move a Metropolis step.
            slack = self._random.exponential(size=(SWEEPS, layers, atoms))
            slack *= ramp(stage.cooling, sweep / (stage.iterations * SWEEPS))
            self._engine.search(state, torch.from_numpy(slack).float(), self._atom_worth())
        else:
            if stage.rounded and not (shaping and problem.passive):
                greedy = torch.zeros(1, layers, atoms, dtype=torch.float32, device="cpu")
                self._engine.search(state, greedy, self._atom_worth())
            self._engine.lbfgs(state, torch.from_numpy(pace).float(), STEPS, shaping)

    def _worth_offering(self, stage: Stage, index: int) -> bool:
        costly = self._problem.passive and stage.pace[2] > 0
        return not costly or index % _PASSIVE_CHECK_EVERY == _PASSIVE_CHECK_EVERY - 1

    def _offer(self, stage: Stage) -> None:
        """Offer the point in hand to the record, through a valid copy if it is not valid."""
        state, problem = self._state, self._problem
        loose_shape = stage.pace[2] > 0 and (problem.passive or not problem.limits.closed_form)
        if loose_shape or (problem.bits is not None and not stage.rounded):
            state = _trial_copy(state)
            _, phases, heights = split(problem, state.x)
            phases.copy_(quantize(phases, problem.bits))
            if loose_shape:
                heights.copy_(problem.limits.shrunk(heights))
                self._set_divisors(state)
            self._engine.gradient(state, False)
        self._record.offer(state)
        if problem._objective._saves_power:
            state = _trial_copy(state)
            just_enough_power(problem, state)
            self._engine.gradient(state, False)
            self._record.offer(state)
        elif problem.min_rate is not None and not stage.final and "precoder" not in problem.shared:
            self._offer_topped_up(_trial_copy(state))

    def _offer_topped_up(self, state: State) -> None:
        """The penalty lets users fall short on the way; a little more power often mends that."""
        amplitudes = split(self._problem, state.x)[0]
        share, least = unit_rows(amplitudes.double()), sinr_of(self._demands.thresholds)
        amplitudes.copy_(shares_meeting(lambda _: state.sinr, share, least, rounds=1))
        self._engine.gradient(state, False)
        self._record.offer(state)

    def _keep_best_scout(self) -> None:
        state = self._state
        value = self._standing(penalised=True).nan_to_num(-torch.inf)
        if self._best_scout is None:
            self._best_scout = value, state.x.clone()
            return
        best, x = self._best_scout
        self._best_scout = (
            value.maximum(best),
            torch.where((value > best)[:, None, None], state.x, x),
        )

    def _retire(self, values: list[Tensor], index: int, tolerance: float) -> list[Tensor]:
        """Drop the converged from the batch; `values` are the recent objectives of those in it."""
        state = self._state
        # A drop that has needed long is in a narrow valley, where progress comes in bursts.
        patience = max(_PATIENCE, index // 4)
        values = values[-patience - 1 :]
        if len(values) <= patience or state.x.is_meta:
            return values
        recent = torch.stack(values)
        size = values[-1]
        if self._problem._objective._exponent is None:  # a custom objective may be near zero
            size = activity(self._problem, state)
        changing = recent.amax(0) - recent.amin(0) > tolerance * size
        going = group_max(changing | still_pressing(state, self._demands), self._problem._group)
        if going.all():
            return values
        self._converged[state.drop[~going]] = True
        self._state = State._make(part[going] for part in state)
        self._demands = Demands._make(part[going] for part in self._demands)
        return [value[going] for value in values]

    def _report(self, scheduled: int) -> None:
        """A drop counts as three quarters done after the schedule, and as done once converged."""
        share = 0.75 * min((len(self._record.history) - 1) / max(scheduled, 1), 1)
        done = self._problem.drops - len(self._state.drop) * (1 - share)
        self._run.advance(done - self._reported)
        self._reported = done

    def _outcome(self, interrupted: bool) -> Outcome:
        drops = self._problem.drops
        self._run.advance(drops - self._reported)
        unfinished = Status.INTERRUPTED if interrupted else Status.ITERATION_LIMIT
        converged = [False] * drops if self._converged.is_meta else self._converged.tolist()
        return Outcome(
            design=finished_design(self._problem, self._record.x, self._start, self._run.hold),
            status=tuple(Status.CONVERGED if done else unfinished for done in converged),
            iterations=self._iterations,
            history=torch.stack(self._record.history, 1),
            failures=torch.zeros_like(self._iterations),
            stages=tuple(self._stages),
        )
