"""The stages of a run. All numbers were tuned on drawn problems that no benchmark reports."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from torchsim.problem._problem import Problem
from torchsim.solvers.driver._stages import Cut, Stage
from torchsim.solvers.driver._trials import KEPT, Trial, trial_shapes

FINAL_ITERATIONS = 300  # the default limit of the last stage, which otherwise runs to convergence
_HEIGHT_STEP = {"dsim": 0.05, "hsim": 0.07, "sfim": 0.12}  # wavelengths
_AMPLITUDE_STEP = 0.03
# Large steps on the amplitudes choose the users early, which suits a low SNR; small ones let the
# stack first cancel the interference. Races take turns with these factors.
_EARLY_CHOICE, _LATE_CHOICE = 2.5, 0.4
_FIRST_ROW_PENALTY = 20.0

_SHAPE_RACE, _LATER_RACE, _TEST_RACE, _FLATTER_RUN = 8, 9, 2, 5  # iterations
_LATER_TRIALS, _LATERAL_TRIALS, _RIGID_TRIALS, _ROUNDING_TRIALS = 4, 5, 8, 3
_CUTS, _LATER_CUTS = (0.35, 0.55, 0.75), (0.4, 0.6)  # under 60 steps say little about a trial
_MARGIN = 0.15
_FRESH_MARGIN, _START_MARGIN = 0.14, 0.08
_DEPTH = 0.6

_ROUNDING, _SEARCH, _POLISH = 6, 8, 5  # iterations
_ROUNDING_STEP, _FIRST_LEVEL_PENALTY = 0.225, 0.3
_HOT, _COLD = 0.5, 0.03  # temperatures of the search with 2 bits
_HOTTEST = 0.6  # above this, a stack of 1-bit atoms loses its pattern for good


# A small discrete stack has few settings and many optima among them, and a sweep is cheap.
_MOST_SMALL_ATOMS, _RESTART_ATOMS, _MOST_RESTARTS = 64, 768, 48  # restarts: the second over atoms
_RESTART_RACES, _RESTART_ITERATIONS, _SLOW_SWEEPS = 2, 4, 3
# Factors on the effort where there are many more optima: where the stack must also cancel the
# interference, where each layer ends at one of its two limits, and where the weakest user counts.
_DIAGONAL_EFFORT, _SHIFTING_EFFORT, _FAIR_EFFORT = 6.0, 2.5, 2.5

# A resonant model: a step costs a factorisation, and in a large stack the transparent flat start
# ends higher than any other. So a large stack gets one long run, and only a small one a race.
_RESONANT_STEPS = 0.01, 0.5, 0.06
_ATOMS_FOR_ONE_TRIAL, _MOST_RESONANT_TRIALS = 216, 6
_RESONANT_TEMPERATURES = (0.2, 0.05)  # of the search with up to 2 bits
_STIFF = (1000, 1000)


def _random_phases(count: int) -> list[Trial]:
    return [Trial(phases="random", powers="random" if i % 2 else "equal") for i in range(count)]


def _choosing(stage: Stage, factor: float) -> Stage:
    return replace(stage, step_sizes=(factor * stage.step_sizes[0], *stage.step_sizes[1:]))


class Plan:
    """A held shape is planned for as a rigid one, and held phases need no rounding.

    `has_search_kernel` tells whether a hundred sweeps over the atoms are affordable. `races`
    is 3 where steps are quick, 2 where they are not, and 1 after a design for a similar problem.
    """

    def __init__(
        self,
        problem: Problem,
        effort: float,
        tolerance: float,
        hold: tuple[str, ...] = (),
        warm: bool = False,
        has_search_kernel: bool = False,
        races: int = 3,
    ) -> None:
        self._problem, self._tolerance, self._warm = problem, tolerance, warm
        self._race_count = min(races + (effort > 1), 3)
        self._phases_held, self._hot_search = "phases" in hold, has_search_kernel
        self._limits = (
            replace(problem.limits, architecture="rsim") if "morph" in hold else problem.limits
        )
        if problem.precoding == "diagonal" and not self._phases_held:
            effort *= _DIAGONAL_EFFORT
        elif races == 3 and not (self._phases_held or problem.shared):
            # A shared design has slower steps, and a shared DSIM shape gains nothing from this.
            shifting = "shifting" in self._limits.kinds
            fair = problem.criterion.structure.is_minimum
            effort *= _SHIFTING_EFFORT if shifting else _FAIR_EFFORT if fair else 1
        self._moves, self._scale = any(self._limits.moving), math.sqrt(effort)
        self._rounded = problem.stack.controls.count is not None and not self._phases_held
        self._coarseness = (
            problem.stack.controls.spacing / (math.pi / 2) * self._rounded
        )  # 1 for 2 bits

    def _scaled(self, count: float) -> int:
        """Both the number of trials and their length grow with the root of the effort."""
        return max(1, round(count * self._scale))

    def stages(self) -> list[Stage]:
        """In order. The last runs until each drop has converged."""
        resonant = self._problem.stack.hardware.model.resonant
        stages = self._one_long_run() if resonant else self._races()
        if self._rounded:
            stages += self._resonant_rounding() if resonant else self._rounding()
            stages += self._restarted_searches()
        stages += self._polish(0.3, 3) if resonant else self._polish(0.2, _POLISH)
        if not self._phases_held:
            return stages
        # The trials keep the held phases, and still differ in their shapes and the users' powers.
        return [
            replace(
                stage,
                step_sizes=(stage.step_sizes[0], 0.0, stage.step_sizes[2]),
                trials=tuple(replace(trial, phases="kept") for trial in stage.trials),
            )
            for stage in stages
        ]

    def _polish(self, step: float, iterations: int) -> list[Stage]:
        problem, limits, rounded, stages = self._problem, self._limits, self._rounded, []
        sizes = step, 0.0 if rounded else 1.0, step * self._moves
        polish = Stage("lbfgs", iterations, sizes, row_penalty=(3000, 3000), rounded=rounded)
        # Where the shape in hand is only nearly valid or nearly scored, it is fixed before the end.
        inexact = self._moves and (problem.passive or not limits.closed_form)
        if inexact:
            if rounded or not limits.closed_form:
                stages.append(replace(polish, trials=(KEPT,)))
            polish = replace(polish, step_sizes=(*sizes[:2], 0.0))
        constrained = problem.min_rate is not None or len(problem._probe_limits.sign) > 0
        # At a high SNR, the valleys of a stack that cancels the interference itself are long.
        cancels = problem.precoding == "diagonal" and not self._phases_held
        last = replace(
            polish,
            iterations=2 * FINAL_ITERATIONS if cancels else FINAL_ITERATIONS,
            essential=inexact or rounded or constrained,
            tolerance=self._tolerance,
        )
        return [*stages, last]

    @cached_property
    def _step_sizes(self) -> tuple[float, float, float]:
        problem, architecture, height = self._problem, self._limits.architecture, 0.0
        if self._moves:
            height = 0.015 if problem.passive else _HEIGHT_STEP[architecture]
            height = min(height, problem.geometry.morph_range / 2)
        phase = 0.3 if architecture == "sfim" and not problem.passive and height else 0.6
        if problem.precoding == "diagonal":
            return _AMPLITUDE_STEP / 2, phase / 2, height / 2
        return _AMPLITUDE_STEP, phase, height

    def _race(self, trials: list[Trial], iterations: int, cuts: tuple[float, ...]) -> Stage:
        """Successive halving: half of the trials go at each cut, and all but one at the last."""
        halving = (
            Cut(at, math.ceil(len(trials) / 2**n), _MARGIN / n) for n, at in enumerate(cuts[:-1], 1)
        )
        return Stage(
            "adam",
            self._scaled(iterations),
            self._step_sizes,
            row_penalty=(_FIRST_ROW_PENALTY, 1000),
            trials=tuple(trials),
            cuts=(*halving, Cut(cuts[-1], 1)),
            rematch=True,
        )

    def _shape_race(self, first: Trial) -> Stage:
        shapes = [
            Trial(shape, "zero") for shape in trial_shapes(self._limits, self._problem.passive)
        ]
        iterations = _SHAPE_RACE
        if not self._limits.closed_form:  # such shapes move slowly; random phases end higher
            shapes, iterations = [replace(t, phases="random") for t in shapes[:3]], _SHAPE_RACE + 2
        drawn = _random_phases(self._scaled(1 if shapes else _RIGID_TRIALS))
        return self._race([first, *shapes[: self._scaled(len(shapes))], *drawn], iterations, _CUTS)

    def _later_race(self) -> Stage:
        """Variations of the best point so far."""
        if not self._moves:
            trials = [Trial(), *_random_phases(self._scaled(_RIGID_TRIALS))]
            return self._race(trials, _LATER_RACE, _CUTS)
        # Lateral rows keep most atoms off their limits, so there the phases are what to vary.
        depth, count = (_DEPTH, _LATER_TRIALS) if self._limits.closed_form else (1, _LATERAL_TRIALS)
        drawn = _random_phases(self._scaled(count))
        drawn[1::2] = [replace(trial, depth=depth) for trial in drawn[1::2]]
        trials = [Trial(depth=depth), drawn[0], Trial(phases="zero", depth=depth), *drawn[1:]]
        return self._race(trials[: len(drawn)], _LATER_RACE, _LATER_CUTS)

    def _races(self) -> list[Stage]:
        problem, later, limits = self._problem, self._later_race(), self._limits
        if self._phases_held and not self._moves:  # a precoder alone has few optima
            return [self._shape_race(KEPT)]
        if self._race_count == 1:
            return [self._race([KEPT, *later.trials[:-1]], _LATER_RACE, _LATER_CUTS)]
        # Rigid stacks, discrete phases and fair objectives have many near rivals, and lateral rows
        # slow a fresh start.
        fair = problem.criterion.structure.is_minimum
        testable = self._moves and limits.closed_form and not (self._rounded or fair)
        if not (self._warm and testable and self._scale <= 1):
            factors = [_EARLY_CHOICE] if self._coarseness > 1.5 else [_EARLY_CHOICE, _LATE_CHOICE]
            races = self._shape_race(KEPT), *(_choosing(later, factor) for factor in factors)
            return list(races[: self._race_count])
        # A start that is hard to improve, and far ahead of a fresh one, needs no wide search.
        fresh = Trial(np.zeros(limits.upper.shape), "zero")
        margin = _FRESH_MARGIN * (2 if problem.passive else 1)  # a passive shape moves slowly
        test = self._race([KEPT, fresh], _TEST_RACE, (1,))
        test = replace(test, cuts=(Cut(1, 2, margin, _START_MARGIN),))
        flatter = self._race([Trial(phases="zero", depth=_DEPTH)], _FLATTER_RUN, (1,))
        wide = _choosing(self._shape_race(fresh), _EARLY_CHOICE), _choosing(later, _LATE_CHOICE)
        return [test, flatter, *(replace(stage, optional=True) for stage in wide)]

    def _rounding(self) -> list[Stage]:
        coarseness, height = self._coarseness, self._step_sizes[2]
        count = self._scaled(_ROUNDING_TRIALS)
        rounding = Stage(
            "adam",
            self._scaled(_ROUNDING),
            (0.012, _ROUNDING_STEP * min(coarseness, 1.0), 0.6 * height),
            level_penalty=(_FIRST_LEVEL_PENALTY, 10.0),
            row_penalty=_STIFF,
            trials=(KEPT, *[replace(KEPT, phases="turned")] * (count - 1)),
            cuts=(Cut(0.6, math.ceil(count / 2)),) if coarseness < 1.5 else (),
            essential=True,
        )
        if not self._hot_search:
            return [rounding]
        hot, cold = min(_HOT * coarseness**2, _HOTTEST), _COLD * coarseness**2
        # The coarser the levels, the more of the work is left to the search.
        iterations = self._scaled(_SEARCH * max(coarseness, 0.5))
        search = Stage("search", iterations, (0.3, 0.0, 0.0), temperature=(hot, cold), rounded=True)
        stages = [rounding, replace(search, cuts=(Cut(0.5, math.ceil(count / 2)), Cut(1, 1)))]
        if height:
            stages.append(
                Stage("adam", 4, (0.012, 0.0, 0.4 * height), row_penalty=_STIFF, rounded=True)
            )
            stages.append(replace(search, iterations=2, temperature=(cold, cold)))
        return stages

    def _restarted_searches(self) -> list[Stage]:
        """Annealing from many random states, beside the best ones so far."""
        atoms = self._limits.upper.size
        if atoms > _MOST_SMALL_ATOMS * min(2 * self._coarseness, 1):  # fine levels round well
            return []
        count = self._scaled(min(_RESTART_ATOMS / atoms, _MOST_RESTARTS))
        heat = min(max(self._coarseness, 0.5), 1) ** 2
        trials = *[KEPT, Trial(powers="random")] * math.ceil(count / 8), *_random_phases(count)
        heats = np.linspace(1, 0, len(trials)) ** 2
        race = Stage(
            "search",
            _RESTART_ITERATIONS,
            (0.3, 0.0, 0.0),
            temperature=(_HOTTEST * heat, _COLD * heat),
            sweeps=Stage.sweeps if self._hot_search else _SLOW_SWEEPS,
            rounded=True,
            trials=tuple(replace(t, heat=h) for t, h in zip(trials, heats, strict=True)),
            cuts=(Cut(0.75, math.ceil(count / 2)), Cut(1, 1)),
            rematch=True,
        )
        return [replace(race) for _ in range(self._scaled(_RESTART_RACES))]

    @cached_property
    def _resonant_steps(self) -> tuple[float, float, float]:
        amplitude, phase, height = _RESONANT_STEPS
        return amplitude, phase, min(height, self._problem.geometry.morph_range / 2) * self._moves

    def _one_long_run(self) -> list[Stage]:
        count = (_ATOMS_FOR_ONE_TRIAL / self._limits.upper.size) ** 2
        if self._phases_held and not self._moves:  # these steps need no factorisation
            count = _MOST_RESONANT_TRIALS
        count = self._scaled(min(count, _MOST_RESONANT_TRIALS))
        drawn = _random_phases(count)
        shaped = [Trial(shape, "zero") for shape in trial_shapes(self._limits, False)[:3]]
        mixed = chain.from_iterable(zip(drawn, shaped, strict=False))
        trials = (KEPT, *mixed, *drawn[len(shaped) :])[:count]
        # A short first stage gives a good design early. Full steps would throw away a given start.
        (amplitude, phase, height), share = self._resonant_steps, 0.25 if self._warm else 1.0
        sizes = amplitude, share * phase, share * height
        first = Stage(
            "adam", self._scaled(2), sizes, cooling=0.4, row_penalty=(1, 10), trials=(KEPT,)
        )
        main = Stage(
            "adam",
            self._scaled(2 if self._coarseness >= 1 and self._hot_search else 8),
            (amplitude, (1.2 if height else 1.6) * phase, height),
            cooling=0.3,
            row_penalty=(10, 1000),
            trials=trials,
            cuts=(Cut(0.25, math.ceil(count / 2)), Cut(0.6, 1)) if count > 1 else (),
            rematch=True,
        )
        return [first, main]

    def _resonant_rounding(self) -> list[Stage]:
        """Searches over the states take turns with steps on the heights, while the search cools."""
        (amplitude, phase, height), coarseness = self._resonant_steps, min(self._coarseness, 1)
        length, weights = (3, (0.3, 3)) if self._hot_search else (8, (0.3, 10))
        sizes = amplitude, 0.75 * coarseness * phase, 0.6 * height
        first = Stage(
            "adam", self._scaled(length), sizes, level_penalty=weights, row_penalty=_STIFF
        )
        stages = [replace(first, trials=(KEPT,), essential=True)]
        if not self._hot_search:
            return stages
        search = Stage("search", self._scaled(1 if height else 5), (0.3, 0, 0), rounded=True)
        bend = Stage(
            "adam", self._scaled(2), (amplitude, 0, height), row_penalty=_STIFF, rounded=True
        )
        temperatures = coarseness**1.5 * np.geomspace(*_RESONANT_TEMPERATURES, 5 if height else 2)
        for ends in pairwise(temperatures):
            stages += [replace(search, temperature=ends), *([replace(bend)] if height else [])]
        return stages
