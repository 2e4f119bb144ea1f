"""One run of a fit through its stages, for a batch of targets."""

import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.fitting._efficiency import Multipliers
from torchsim.fitting._error import compare
from torchsim.fitting._gauss_newton import FIRST_DAMPING
from torchsim.fitting._problem import FitProblem, FitScore
from torchsim.fitting._schedule import STEPS, Stage, ramp
from torchsim.fitting._steps import FitLandscape
from torchsim.kernels._constants import MEMORY, TWO_PI
from torchsim.model.atoms._phases import quantize
from torchsim.model.shapes._projection import ColumnProjection
from torchsim.solvers._stepper import AdamRule, adam, lbfgs

# Per variable, as the atoms near the ports matter far more than those at the rim.
_ADAM = AdamRule(momentum=0.75, square_decay=0.9, per_variable=True)
_PATIENCE = 3  # iterations over which the change must stay under a stage's tolerance
_LONG_PATIENCE = 15  # the same for the best design, while the one in hand still changes
_USUAL_LENGTH = 20  # of a stage that runs until it converges; for the progress bar only
_NEWTON_STEPS, _SEARCHES = 2, 3  # in one iteration
_LATERAL_PENALTY = {"adam": 100.0, "lbfgs": 1000.0}  # over the atoms of a layer


class Found(NamedTuple):
    """The best valid design of each item."""

    phases: Tensor  # [B, L, N]
    morph: Tensor  # [B, L, N]
    nmse: Tensor  # [B]; this and the next two are a `FitScore`
    efficiency: Tensor
    shortfall: Tensor
    iterations: Tensor  # [B]
    converged: Tensor  # [B]
    history: Tensor  # [B, T + 1, 2]: the NMSE and the efficiency after each iteration

    @property
    def score(self) -> FitScore:
        return FitScore(self.nmse, self.efficiency, self.shortfall)


class _Memory(NamedTuple):
    """What the steppers keep from one iteration of a stage to the next."""

    velocity: Tensor
    spread: Tensor
    pairs: Tensor
    curvatures: Tensor
    damping: Tensor

    @classmethod
    def empty(cls, x: Tensor, method: str) -> "_Memory":
        items, wide = len(x), x.double()
        return cls(
            torch.zeros_like(x),
            torch.zeros_like(x),
            x.new_zeros(items, MEMORY * (method == "lbfgs"), 2, *x.shape[1:]),
            wide.new_zeros(items, MEMORY + 1),
            wide.new_full((items,), FIRST_DAMPING),
        )


class Descent:
    """From the start `phases` and `morph` [B, L, N], which need not be valid.

    Args:
        limit: the iterations that each item may use.
        random: for the searches over levels.
    """

    def __init__(
        self,
        problem: FitProblem,
        phases: Tensor,
        morph: Tensor,
        limit: int,
        random: np.random.Generator,
    ) -> None:
        self._problem, self._limit, self._random = problem, limit, random
        self._projection = ColumnProjection(problem.limits, morph)
        self._multipliers = Multipliers(problem)
        self._phases, self._morph = phases.clone(), self._valid_shape(morph)
        start = self._valid_phases(phases), self._morph.clone()
        score = problem.score(problem.response(*start))
        history = torch.stack(score[:2], 1)[:, None]
        counts = torch.zeros_like(score.nmse, dtype=torch.long)
        self._best = Found(*start, *score, counts, score.exact, history)

    def run(
        self, stages: list[Stage], stop: threading.Event, advance: Callable[[float], None]
    ) -> Found:
        """`advance` gets a total of 1 for each item."""
        for stage in stages:
            best = self._best
            waiting = ~self._exact(stage) & (best.iterations < self._limit)
            best.converged.copy_(best.score.exact)
            share = len(waiting) / len(stages)
            reported = 0.0
            if waiting.any() and not stop.is_set():
                for done in self._iterations(stage, waiting.nonzero().flatten()):
                    advance(share * (done - reported))
                    reported = done
                    if stop.is_set():
                        break
            advance(share * (1 - reported))
        return self._best

    def _exact(self, stage: Stage) -> Tensor:
        """[B]: who skips the stage. One that rewards power can improve even an exact fit."""
        return self._best.score.exact & (not stage.reward[0])

    def _valid_shape(self, morph: Tensor) -> Tensor:
        return self._problem.limits.shrunk(self._projection(morph)).contiguous()

    def _valid_phases(self, phases: Tensor) -> Tensor:
        return quantize(phases.remainder(TWO_PI), self._problem.bits)

    def _iterations(self, stage: Stage, items: Tensor) -> Iterator[float]:
        """Run a stage for `items`; after each iteration, yield an estimate of the share done."""
        x, problem = self._point(stage, items), self._problem[items]
        memory, landscape, free = _Memory.empty(x, stage.method), None, None
        shaping, settling = stage.height_step > 0, stage.iterations is None
        recent_db: list[Tensor] = []
        for index in range(stage.iterations or self._limit):
            cost = self._multipliers.cost(items, stage.constrained)
            landscape = landscape or FitLandscape(problem, cost, x, shaping)
            landscape.cost, landscape.free = cost, free
            found = compare(self._iterate(stage, index, landscape, x, memory), cost.unit_target)
            free, recent_db = landscape.free, [*recent_db[-_PATIENCE:], 10 * found.nmse.log10()]
            self._phases[items], self._morph[items] = (p.double() for p in landscape.split(x))
            self._offer(problem, items, shaping)

            finished = self._exact(stage)[items]
            if stage.constrained:
                short = self._multipliers.update(items, found.norm.log(), settling)
                if settling and index >= _PATIENCE:
                    lowest, highest = torch.stack(recent_db).aminmax(dim=0)
                    finished |= (highest - lowest < stage.tolerance_db) & ~short
                if settling and index >= _LONG_PATIENCE:
                    finished |= self._stalled(items, stage.tolerance_db)
            self._best.converged[items] = finished
            going = ~finished & (self._best.iterations[items] < self._limit)
            yield (index + 1) / (stage.iterations or index + _USUAL_LENGTH)
            if not going.any():
                return
            if not going.all():
                items, x, problem, landscape = items[going], x[going], problem[going], None
                memory = _Memory._make(part[going] for part in memory)
                recent_db = [errors[going] for errors in recent_db]
                free = None if free is None else free[going]

    def _point(self, stage: Stage, items: Tensor) -> Tensor:
        """The stage's first point, laid out as `Variables` says. What it holds is made valid."""
        if not stage.height_step:
            self._morph[items] = self._valid_shape(self._morph[items])
        if not stage.phase_step:  # they are on their levels, which float32 does not hold exactly
            self._phases[items] = self._valid_phases(self._phases[items])
        no_precoder = torch.zeros_like(self._phases[items, :1])
        x = torch.cat([no_precoder, self._phases[items], self._morph[items]], 1)
        return x if stage.precise else x.float()

    def _stalled(self, items: Tensor, tolerance_db: float) -> Tensor:
        """Whether a feasible best design has not improved; discrete phases can go in circles."""
        best = self._best
        nmse, efficiency = best.history[items, best.iterations[items] - _LONG_PATIENCE].unbind(1)
        was_feasible = efficiency >= self._problem.least_efficiency[items]
        return was_feasible & (10 * (nmse / best.nmse[items]).log10() < tolerance_db)

    def _iterate(
        self, stage: Stage, index: int, landscape: FitLandscape, x: Tensor, memory: _Memory
    ) -> Tensor:
        """One iteration in place; returns G."""
        layers, atoms = self._problem.limits.upper.shape
        progress = (index + 1) / (stage.iterations or 1)
        landscape.reward = ramp(stage.reward, progress)
        landscape.pulls[:, 1] = _LATERAL_PENALTY.get(stage.method, 0.0) / atoms
        sizes = np.repeat([0.0, stage.phase_step, stage.height_step], [1, layers, layers])
        if stage.rounding:
            landscape.round_strongest(x, int(layers * atoms * (1 - progress) ** 2))
            memory.curvatures.zero_()
            memory.damping.fill_(FIRST_DAMPING)
        if stage.method == "adam":
            step = index * STEPS + np.arange(1, STEPS + 1)
            unbiased = np.sqrt(1 - _ADAM.square_decay**step) / (1 - _ADAM.momentum**step)
            rates = x.new_tensor(np.outer(ramp(stage.cooling, progress) * unbiased, sizes))
            rows = x.new_full(x.shape[1:2], atoms)
            return adam(landscape, x, memory.velocity, memory.spread, rates, rows, _ADAM).extra
        if stage.method == "lbfgs":
            scales = x.new_tensor(sizes)
            return lbfgs(landscape, x, memory.pairs, memory.curvatures, scales, STEPS).extra
        if stage.method == "search":
            for _ in range(_SEARCHES):
                slack = ramp(stage.cooling, progress) * self._random.exponential(
                    size=(layers, atoms)
                )
                landscape.search(x, x.new_tensor(slack))
        else:
            for _ in range(_NEWTON_STEPS):
                landscape.gauss_newton(x, memory.damping)
        return landscape.response(landscape.split(x)[0])

    def _offer(self, problem: FitProblem, items: Tensor, shaping: bool) -> None:
        """Close an iteration: score a valid copy of `items`, which `problem` holds."""
        best, phases, morph = (
            self._best,
            self._valid_phases(self._phases[items]),
            self._morph[items],
        )
        morph = self._valid_shape(morph) if shaping else morph
        score = problem.score(problem.response(phases, morph))
        wins = score.beats(FitScore._make(part[items] for part in best.score))
        for kept, new in zip(best, (phases, morph, *score), strict=False):
            kept[items[wins]] = new[wins]
        best.iterations[items] += 1
        history = best.history
        if best.iterations.max() == history.shape[1]:
            history = torch.cat([history, history[:, -1:]], 1)
        later = torch.arange(history.shape[1], device=items.device) >= best.iterations[:, None]
        figures = torch.stack([best.nmse, best.efficiency], 1)[:, None]
        self._best = best._replace(history=figures.where(later[..., None], history))
