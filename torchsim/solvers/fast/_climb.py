"""One run of the fast solver through its stages, for one group of drops."""

import numpy as np
import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.kernels._constants import MEMORY
from torchsim.model._design import Design
from torchsim.model.atoms._phases import quantize
from torchsim.model.shapes._projection import projector
from torchsim.problem._groups import group_max
from torchsim.problem._problem import Problem
from torchsim.problem._result import Status
from torchsim.problem._score import score
from torchsim.solvers._protocol import Outcome, Run
from torchsim.solvers.fast._fairness import adapt_power, rebalance
from torchsim.solvers.fast._finish import finished_design
from torchsim.solvers.fast._qos import Demands, set_demands, still_pressing, update_multipliers
from torchsim.solvers.fast._race import Rows, ranking
from torchsim.solvers.fast._record import Record
from torchsim.solvers.fast._stages import STEPS, SWEEPS, Cut, Stage, ramp
from torchsim.solvers.fast._state import Engine, State, initial_state, split
from torchsim.solvers.fast._terms import activity, standing
from torchsim.solvers.fast._trials import begin_trials
from torchsim.solvers.fast._valid_points import set_divisors, valid_points

_PATIENCE = 3  # iterations over which the gain must stay under the tolerance
_TRUSTED_TOLERANCE = 10  # else the last 0.2% would take half the time of such a short run
_PASSIVE_CHECK_EVERY = 5  # exact norms cost about as much as an iteration


class Climb:
    """Runs the stages. A race begins from each drop's best point and may replace it."""

    def __init__(self, problem: Problem, start: Design, run: Run, engine: Engine) -> None:
        self._problem, self._start, self._run, self._engine = problem, start, run, engine
        state = initial_state(problem, start, engine.adam_rule.per_variable)
        set_divisors(problem, state)
        self._rows = Rows(state, set_demands(problem, state), torch.zeros_like(state.drop)).copied()
        self._trials = 1  # the most that a drop has in the batch
        self._best = self._rows  # one row for each drop, from before the race in hand
        self._best_standing = torch.full_like(state.value, -torch.inf)
        self._trusted = torch.zeros_like(state.drop, dtype=torch.bool)
        self._record = Record(problem, state.x, score(problem, start))
        self._iterations = torch.zeros_like(state.drop)
        self._converged = torch.zeros_like(self._trusted)
        self._stages: list[tuple[str, int]] = []
        self._reported, self._raced = 0.0, False
        # While such a shape moves, it is only nearly valid or nearly scored.
        self._inexact_steps = problem.passive or not problem.limits.closed_form
        self._shape_is_exact = self._best_is_exact = True
        engine.gradient(self._state, False)
        self._start_standing = self._standing(penalised=True)
        if problem._objective._saves_power:  # a start spends the budget, so any stack improves
            self._start_standing.fill_(torch.inf)

    @property
    def _state(self) -> State:
        return self._rows.state

    @property
    def _demands(self) -> Demands:
        return self._rows.demands

    def solve(self, stages: list[tuple[Stage, int]], tolerance: float) -> Outcome:
        """Run each stage for its count of iterations."""
        scheduled = sum(count for stage, count in stages if not stage.final)
        for number, (stage, count) in enumerate(stages):
            random = np.random.default_rng([self._run.seed, 2, number])
            self._enter(stage, random)
            values: list[Tensor] = []
            for index in range(count):
                stopping = self._run.stop.is_set()
                if self._rows.size:
                    self._iterate(stage, index, random)
                    stopping = self._run.stop.is_set()
                    self._review(stage, index, stopping or index == count - 1)
                self._record.close_iteration()
                self._iterations += ~self._converged
                if stage.final:
                    values.append(self._standing(penalised=False))
                    self._update_terms(settling=True)
                    values = self._retire(values, index, tolerance)
                self._report(scheduled)
                if stopping or (stage.final and not self._rows.size):
                    return self._outcome(stopping)
        return self._outcome(False)

    def _review(self, stage: Stage, index: int, last: bool) -> None:
        """After an iteration: drop the trials that have lost, and offer the first to the record."""
        cut = stage.cut_after(index)
        offering = last or self._worth_offering(index)
        leading = self._rows
        if self._trials > 1 and (offering or cut):
            place, behind = self._ranking()
            leading = self._rows.where(place == 0, self._problem.drops)
            if cut:
                self._apply(cut, place, behind)
        if offering:
            for state in valid_points(
                self._problem, self._engine, leading, stage, self._shape_is_exact
            ):
                self._record.offer(state)
        if not stage.final:
            self._update_terms(stage.method == "lbfgs")

    def _ranking(self) -> tuple[Tensor, Tensor]:
        standing = self._standing(penalised=True)
        return ranking(self._rows, standing, self._trials, self._problem.drops)

    def _apply(self, cut: Cut, place: Tensor, behind: Tensor) -> None:
        size, drop = self._size(self._standing(penalised=False)), self._state.drop
        staying = (place == 0) | ((behind <= cut.margin * size) & (place < cut.keep))
        if cut.trust_margin is not None and has_values(size):
            gain = self._standing(penalised=True) - self._start_standing[drop]
            doubted = staying & ((self._rows.trial > 0) | ~(gain <= cut.trust_margin * size))
            self._trusted.fill_(True)[drop[doubted]] = False
        self._rows = self._rows.where(staying, cut.keep * self._problem.drops)

    def _size(self, standing: Tensor) -> Tensor:
        """[B]: what a change of the objective is measured against."""
        if self._problem._objective._exponent is None:  # a custom objective may be near zero
            return activity(self._problem, self._state)
        return standing

    def _end_race(self) -> None:
        """The winner of each drop replaces its best point if it is better."""
        if not self._rows.size:
            return
        self._raced = True
        if self._trials > 1:
            self._rows = self._rows.where(self._ranking()[0] == 0, self._problem.drops)
        drop, standing = self._state.drop, self._standing(penalised=True)
        better = ~(self._best_standing[drop] >= standing.nan_to_num())
        self._best.overwrite(self._rows, better)
        self._best_standing[drop] = torch.where(better, standing, self._best_standing[drop])

    def _update_terms(self, settling: bool) -> None:
        state, problem = self._state, self._problem
        if problem._objective._is_minimum:
            rebalance(problem, state, self._demands.first_scales, settling)
        if problem._objective._saves_power:
            adapt_power(problem, state)
        elif problem.min_rate is not None:
            update_multipliers(state, self._demands, settling)

    def _first_terms(self, penalised: bool) -> Tensor:
        demands = self._demands
        stiffness = demands.first_stiffness * penalised
        return torch.stack([demands.first_scales, demands.goal, stiffness], 1)

    def _standing(self, penalised: bool) -> Tensor:
        """[B]: the objective without multipliers, by which rows compare."""
        return standing(self._problem, self._state, self._first_terms(penalised))

    def _enter(self, stage: Stage, random: np.random.Generator) -> None:
        problem = self._problem
        if not self._stages or self._stages[-1][0] != stage.name:
            self._stages.append((stage.name, len(self._record.history) - 1))
        if stage.trials or stage.final:
            if self._rows is not self._best:
                self._end_race()
                self._shape_is_exact = self._best_is_exact
            self._rows, self._trials = self._best.where(~(self._trusted & stage.optional)), 1
            if stage.level_pull[0] or stage.method != "adam":
                # Earlier points were held to looser limits, and so are no fair rivals.
                self._best_standing.fill_(-torch.inf)
        if not self._rows.size:
            return
        if stage.trials:
            self._rows, self._trials = self._rows.repeated(len(stage.trials)), len(stage.trials)
            begin_trials(problem, self._state.x, stage.trials, random)
            if any(trial.powers != "kept" for trial in stage.trials):
                self._state.terms.copy_(self._first_terms(penalised=True))
            if stage.level_pull[0] or not problem.limits.closed_form:  # pulls scale with the rates
                self._engine.gradient(self._state, stage.shaping)
        if not stage.shaping:
            self._make_shape_exact()
        if stage.rounded:
            phases = split(problem, self._state.x)[1]
            phases.copy_(quantize(phases, problem.bits))
        if stage.shaping and self._inexact_steps:
            self._shape_is_exact = self._best_is_exact = False
        for memory in (self._state.velocity, self._state.spread, self._state.curvatures):
            memory.zero_()

    def _make_shape_exact(self) -> None:
        if self._shape_is_exact:
            return
        limits, heights = self._problem.limits, split(self._problem, self._state.x)[2]
        if not limits.closed_form:
            heights.copy_(projector(limits, heights)(heights))
        set_divisors(self._problem, self._state)
        self._shape_is_exact = True

    def _atom_worth(self) -> Tensor:
        """[B]: about what one atom adds to the value; penalties and temperatures scale with it."""
        gain = activity(self._problem, self._state).clamp(min=0.1)
        return gain / self._problem.geometry.atoms_per_layer

    def _iterate(self, stage: Stage, index: int, random: np.random.Generator) -> None:
        state, problem, shaping = self._state, self._problem, stage.shaping
        layers, atoms = problem.limits.upper.shape
        if problem.bits is not None or not problem.limits.closed_form:
            progress = (index + 1) / stage.iterations
            pulls = [float(ramp(ends, progress)) for ends in (stage.level_pull, stage.row_pull)]
            state.pulls.copy_(self._atom_worth()[:, None] * state.pulls.new_tensor(pulls))
        sizes = torch.tensor(np.repeat(stage.step_sizes, [1, layers, layers]), device="cpu").float()
        if stage.method == "adam":
            step = index * STEPS + np.arange(1, STEPS + 1)
            rule = self._engine.adam_rule
            unbiased = np.sqrt(1 - rule.square_decay**step) / (1 - rule.momentum**step)
            factors = stage.step_factor(step / (stage.iterations * STEPS)) * unbiased
            self._engine.adam(state, torch.from_numpy(factors).float()[:, None] * sizes, shaping)
            return
        if stage.method == "search":
            sweep = index * SWEEPS + np.arange(SWEEPS)[:, None, None]
            # Exponential slack makes each move a Metropolis step.
            slack = random.exponential(size=(SWEEPS, layers, atoms))
            slack *= ramp(stage.temperature, sweep / (stage.iterations * SWEEPS))
            self._engine.search(state, torch.from_numpy(slack).float(), self._atom_worth())
            state.curvatures.zero_()
        elif stage.rounded and not (shaping and problem.passive):
            greedy = torch.zeros(1, layers, atoms, dtype=torch.float32, device="cpu")
            self._engine.search(state, greedy, self._atom_worth())
        self._engine.lbfgs(state, sizes, STEPS if stage.method == "lbfgs" else MEMORY, shaping)

    def _worth_offering(self, index: int) -> bool:
        if self._trials > 1 and self._raced:
            return False  # until they settle, later trials are behind the best point
        costly = self._problem.passive and not self._shape_is_exact
        return not costly or index % _PASSIVE_CHECK_EVERY == _PASSIVE_CHECK_EVERY - 1

    def _retire(self, values: list[Tensor], index: int, tolerance: float) -> list[Tensor]:
        """Drop the converged from the batch; `values` are the recent objectives of those in it."""
        state = self._state
        # A drop that has needed long is in a narrow valley, where progress comes in bursts.
        patience = max(_PATIENCE, index // 4)
        values = values[-patience - 1 :]
        if len(values) <= patience or state.x.is_meta:
            return values
        recent = torch.stack(values)
        allowed = tolerance * torch.where(self._trusted[state.drop], _TRUSTED_TOLERANCE, 1)
        changing = recent.amax(0) - recent.amin(0) > allowed * self._size(values[-1])
        going = group_max(changing | still_pressing(state, self._demands), self._problem._group)
        if going.all():
            return values
        self._converged[state.drop[~going]] = True
        self._rows = self._rows.where(going)
        return [value[going] for value in values]

    def _report(self, scheduled: int) -> None:
        """A drop counts as three quarters done after the schedule, and as done once converged."""
        share = 0.75 * min((len(self._record.history) - 1) / max(scheduled, 1), 1)
        left = self._problem.drops if share < 0.75 else min(self._rows.size, self._problem.drops)
        done = max(self._problem.drops - left * (1 - share), self._reported)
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
