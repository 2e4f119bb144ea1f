"""The fast solver's settings: they choose an engine and share the drops among threads."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.kernels._constants import MEMORY, jit_enabled
from torchsim.model._design import Design
from torchsim.model.diffraction._model import kernel_covers, kernel_is_faster
from torchsim.problem._buildable import fitted
from torchsim.problem._hold import HOLDABLE
from torchsim.problem._memory import chunk_bytes
from torchsim.problem._problem import Problem, with_subcarriers, without_link_limits
from torchsim.problem._result import Status
from torchsim.problem._score import score
from torchsim.solvers._protocol import Outcome, Run, join_outcomes
from torchsim.solvers._ranking import keep_better
from torchsim.solvers.driver._driver import Driver
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._stepper import PLAIN_RULE, RESONANT_RULE
from torchsim.solvers.driver._variables import Variables
from torchsim.solvers.fast._finish import finished_design
from torchsim.solvers.fast._link_goal import LinkGoal
from torchsim.solvers.fast._plan import Plan
from torchsim.solvers.fast._precoding import Precoding

_LEAST_ATOMS_PER_THREAD = 1500  # in all layers and drops; under it Python's share dominates
_LOOSE_TOLERANCE = 15  # where steps are slow, the last 0.2% would take half the time
_MOST_DESIGN_SUBCARRIERS, _DESIGN_SUBCARRIERS = 63, 16


def _is_papers_system(problem: Problem) -> bool:
    """Whether steps are quick. The fused kernel also needs drops that share no variable."""
    own_precoder = Precoding(problem).by_duality and "precoder" not in problem.shared
    plain = own_precoder and problem.criterion.structure.exponent is not None
    return (
        plain
        and problem.stack.hardware.is_papers
        and kernel_covers(problem.limits, problem.channel)
    )


def _plain_relative(problem: Problem) -> Problem:
    """The problem without its probes, whose design is a good start; or else the problem itself."""
    structure, objective = problem.criterion.structure, problem.objective
    if structure.near_sum_rate or structure.above_sum_rate:
        objective = "sum-rate"
    elif structure.exponent is None or not len(problem._probe_limits.sign):
        return problem
    return without_link_limits(problem, objective=objective)


@dataclass(frozen=True)
class FastSolver:
    """The default solver: Adam from several trial starts, then L-BFGS from the best.

    Where the objective allows it, the precoder is solved for in closed form at every step. From 64
    subcarriers on, the stack is designed on 16, and the precoders are then solved on all. One
    iteration is 20 gradient steps, or 20 sweeps of the search over states, for each trial start
    that is still running.

    Args:
        effort: Scales the work before the last stage. The number of trial starts and their length
            both grow with its square root. Above 1, even a good start gets the wide search.
        tolerance: A drop has converged when its objective has changed by less than this share
            over three iterations, and over the latest quarter, of the last stage. It is 10 to 15
            times this beyond the paper's system, where steps are slower, and after a start so good
            that the wide search is left out.
        backend: `"auto"` uses CPU kernels wherever they are faster, and `"torch"` never. `"numba"`
            insists on the kernel that takes whole iterations, which serves the paper's system.

    Example:
        >>> FastSolver(effort=3).name
        'fast'
    """

    name: ClassVar[str] = "fast"

    effort: float = 1.0
    tolerance: float = 2e-4
    backend: str = "auto"

    def __post_init__(self) -> None:
        vars(self).update(
            effort=check.number("effort", self.effort, above=0),
            tolerance=check.number("tolerance", self.tolerance, at_least=0),
            backend=check.choice("backend", self.backend, ("auto", "numba", "torch")),
        )

    def check(self, problem: Problem) -> None:
        """Refuse `backend="numba"` for a problem that the kernels do not cover."""
        if self.backend != "numba":
            return
        if problem.device.type != "cpu":
            raise check.expected("backend", f"'auto' or 'torch' on {problem.device}", self.backend)
        if not (jit_enabled() and _is_papers_system(problem)):
            what = (
                "'auto' or 'torch' beyond the paper's system: with another propagation, objective "
                "or atom, a band, probe levels, a shared precoder, points and a last layer that "
                "moves, or NUMBA_DISABLE_JIT"
            )
            raise check.expected("backend", what, self.backend)

    def _compiled(self, problem: Problem) -> bool:
        return self.backend != "torch" and problem.device.type == "cpu" and jit_enabled()

    def _fuses(self, problem: Problem) -> bool:
        wanted = self.backend == "numba" or kernel_is_faster(problem.limits, problem.channel)
        possible = self._compiled(problem) and not problem.shared
        return possible and wanted and _is_papers_system(problem)

    def _engine(self, goal: LinkGoal) -> Engine:
        problem, variables = goal.setup, goal.variables
        if self._fuses(problem):
            from torchsim.solvers.fast._fused_engine import FusedEngine  # imports Numba

            return FusedEngine(goal)
        model = problem.stack.hardware.model

        def step_scale(x: Tensor) -> Tensor:
            scale = torch.ones_like(x)
            angles, of_angles = (
                variables.view(part.view(-1, *goal.state.x.shape[1:]), "phases")
                for part in (x, scale)
            )
            of_angles[:] = model._step_scale(problem.geometry, angles)
            return scale

        rule = RESONANT_RULE._replace(step_scale=step_scale) if model.resonant else PLAIN_RULE
        return Engine(goal, self._compiled(problem), rule)

    def working_bytes(self, problem: Problem) -> int:
        variables = Variables(problem, Precoding(problem).blocks)
        layers, length = problem.geometry.layers, variables.length
        trials = max(len(stage.trials) for stage in Plan(problem, self.effort, 0.0).stages())
        paths = 2 * problem.channel.values[0].numel() if problem.channel.matrix is None else 0
        row = len(variables.row_sizes) * (4 * MEMORY + 16) + 2 * (paths + problem.users)
        state = 4 * length * row * (trials + 1)
        if self._fuses(problem):
            return state + (16 * layers + 16) * length**2
        # The trials go through the stack together, as far as one chunk holds them.
        each = problem.downlink.bytes_per_drop
        if not self._compiled(problem):
            each = max(each, problem.stack.hardware.model._dense_bytes(problem.geometry))
        together = min(trials * each, chunk_bytes(problem.device) + each)
        return (
            state
            + (problem.stack.subcarriers * together - problem.downlink.bytes_per_drop)
            // problem.drops_per_group
        )

    def solve(self, problem: Problem, start: Design, run: Run) -> Outcome:
        groups = problem.drops // problem.drops_per_group
        work = start.phases.numel() * problem.stack.hardware.model.step_cost
        threads = min(run.workers, groups, int(work // _LEAST_ATOMS_PER_THREAD))
        if threads <= 1 or problem.device.type != "cpu":
            return self._solve_part(problem, start, run)
        # Parts never wait for each other, so a thread that loses its core holds up no other.
        edges = [
            problem.drops_per_group * (groups * part // threads) for part in range(threads + 1)
        ]
        with ThreadPoolExecutor(threads) as pool:
            tasks = [
                pool.submit(self._solve_part, problem[first:last], start[first:last], run)
                for first, last in pairwise(edges)
            ]
            return join_outcomes([task.result() for task in tasks])

    @torch.no_grad()
    def _solve_part(self, problem: Problem, start: Design, run: Run) -> Outcome:
        """Some problems begin with the design for a simpler one."""
        half = dataclasses.replace(run, advance=lambda drops: run.advance(drops / 2))
        held, simpler = set(run.hold) == set(HOLDABLE), _plain_relative(problem)
        quick = simpler is not problem and not held and self._fuses(simpler)
        then = run.hold
        if problem.stack.subcarriers > _MOST_DESIGN_SUBCARRIERS and not held:
            simpler, then = with_subcarriers(problem, _DESIGN_SUBCARRIERS), HOLDABLE
        elif not (quick or problem.criterion.structure.above_sum_rate):
            return self._drive(problem, start, run)
        first = self._solve_part(simpler, fitted(simpler, start, start=True), half)
        second = fitted(problem, first.design, start=True)
        found = self._drive(
            problem, second, dataclasses.replace(half, warm=True, hold=then), refining=True
        )
        # The solver's float32 must not cost what the simpler design already has.
        fallback = dataclasses.replace(found, design=second, history=found.history[:, :1])
        runs = ((each, score(problem, each.design)) for each in (fallback, found))
        return keep_better(problem, *runs)[0]

    def _drive(self, problem: Problem, start: Design, run: Run, refining: bool = False) -> Outcome:
        goal = LinkGoal(problem, start, run.hold, self._compiled(problem))
        engine = self._engine(goal)
        searches = problem.stack.controls.count is not None and engine.has_search_kernel(goal.state)
        quick_steps = _is_papers_system(problem) or set(run.hold) == set(HOLDABLE)
        races = 1 if refining else 3 if quick_steps else 2
        tolerance = self.tolerance * (1 if quick_steps else _LOOSE_TOLERANCE)
        stages = Plan(problem, self.effort, tolerance, run.hold, run.warm, searches, races).stages()
        limit = run.max_iterations or sum(stage.iterations for stage in stages)
        found = Driver(engine, run.seed, run.stop, run.advance).solve(stages, limit)
        unfinished = Status.INTERRUPTED if found.interrupted else Status.ITERATION_LIMIT
        converged = [False] * problem.drops if start.phases.is_meta else found.converged.tolist()
        return Outcome(
            design=finished_design(goal, found.best.x, start),
            status=tuple(Status.CONVERGED if done else unfinished for done in converged),
            iterations=found.iterations,
            history=found.history,
            failures=torch.zeros_like(found.iterations),
            stages=found.stages,
        )
