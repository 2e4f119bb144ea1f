"""The fast solver: its settings, its memory, and sharing the drops among threads."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import torch

from torchsim._support import _checks as check
from torchsim.kernels._constants import jit_enabled
from torchsim.model._design import Design
from torchsim.problem._problem import Problem
from torchsim.solvers._protocol import Outcome, Run, join_outcomes
from torchsim.solvers.driver._sizes import passage_bytes, state_bytes
from torchsim.solvers.driver._variables import Variables
from torchsim.solvers.fast import _strategies as strategies
from torchsim.solvers.fast._route import choose_route
from torchsim.solvers.fast._run import plan_settings
from torchsim.solvers.fast._second_attempt import with_second_attempt
from torchsim.solvers.fast._settings import FastSettings
from torchsim.solvers.plans._plan import plan

_LEAST_ATOMS_PER_THREAD = 1500  # in all layers and drops; under it Python's share dominates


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
        if not (jit_enabled() and choose_route(problem).is_papers_system):
            what = (
                "'auto' or 'torch' beyond the paper's system: with another propagation, objective "
                "or atom, a band, probe levels, a shared precoder, points and a last layer that "
                "moves, or NUMBA_DISABLE_JIT"
            )
            raise check.expected("backend", what, self.backend)

    def working_bytes(self, problem: Problem) -> int:
        stack = problem.stack
        route = choose_route(problem, self.backend)
        variables = Variables([stack], route.precoding.blocks)
        trials = max(len(stage.trials) for stage in plan(plan_settings(problem, self.effort)))
        state = state_bytes(variables, trials)
        if route.fused:  # it keeps two complex64 matrices for each gap
            return state + 16 * (stack.geometry.layers + 1) * variables.length**2
        one_pass = problem.downlink.bytes_per_drop
        passes = passage_bytes(stack, one_pass, trials, route.compiled)
        # `optimize` counts one pass itself, and the drops of a group take turns.
        return state + (passes - one_pass) // problem.drops_per_group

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

    def _solve_part(self, problem: Problem, start: Design, run: Run) -> Outcome:
        with torch.no_grad():  # each thread has a mode of its own
            settings = FastSettings(self.effort, self.tolerance, self.backend)
            outcome = strategies.solve(settings, problem, start, run)
            return with_second_attempt(settings, problem, start, run, outcome)

    def _needs_autograd(self, problem: Problem) -> bool:
        """The fused kernel needs none, whose bookkeeping shows in the time of a single drop."""
        if type(self) is not FastSolver or problem.drops > 1:
            return True
        return not choose_route(problem, self.backend).fused
