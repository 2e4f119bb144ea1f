"""The fast solver's settings: they choose an engine and share the drops among threads."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

from torchsim._support import _checks as check
from torchsim.kernels._constants import MEMORY
from torchsim.model._design import Design
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS
from torchsim.model.diffraction._model import Diffraction
from torchsim.model.dipoles._model import Dipoles
from torchsim.problem._memory import chunk_bytes
from torchsim.problem._problem import Problem
from torchsim.solvers._protocol import Outcome, Run, join_outcomes
from torchsim.solvers.fast._climb import Climb
from torchsim.solvers.fast._dipole_engine import DipoleEngine
from torchsim.solvers.fast._dipole_plan import TOLERANCE_FACTOR, dipole_plan
from torchsim.solvers.fast._held import as_planned, without_phase_steps
from torchsim.solvers.fast._plan import plan
from torchsim.solvers.fast._stages import Stage, within
from torchsim.solvers.fast._state import Engine, row_length
from torchsim.solvers.fast._torch_engine import TorchEngine

_LEAST_ATOMS_PER_THREAD = 1500  # in all layers and drops; under it Python's share dominates
_DIPOLE_ATOM_WEIGHT = 8  # a dipole's step takes at least this much longer


def _beyond_kernel(problem: Problem) -> str:
    """What the CPU kernel cannot do in this problem, or nothing."""
    if type(problem._model) is not Diffraction:
        return f"propagation={problem._model.name!r}"
    if problem._objective._exponent is None:
        return f"objective={problem._objective.name!r}"
    if problem.channel.positions is not None and problem.limits.moving[-1]:
        return "points and a last layer that moves"
    return "a shared precoder" if "precoder" in problem.shared else ""


@dataclass(frozen=True)
class FastSolver:
    """The default solver: Adam from several trial starts, then L-BFGS from the best.

    The precoder is solved for in closed form at every step. One iteration is 20 gradient steps, or
    20 sweeps of the search over discrete phases, for each trial start that is still running.

    Args:
        effort: Scales the work before the last stage. The number of trial starts and their length
            both grow with its square root. Above 1, even a good start gets the wide search.
        tolerance: A drop has converged when its objective has changed by less than this share
            over three iterations, and over the latest quarter, of the last stage. With dipoles,
            and after a start so good that the wide search is left out, the share is ten times this.
        backend: `"numba"` (the CPU kernel), `"torch"`, or `"auto"`: the kernel on a CPU for the
            problems that it covers, except for large flat layers, for which torch uses the FFT.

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
        """Refuse `backend="numba"` for a problem that the kernel does not cover."""
        if self.backend == "numba" and (reason := _beyond_kernel(problem)):
            raise check.expected("backend", f"'auto' or 'torch' with {reason}", self.backend)

    def _uses_kernel(self, problem: Problem) -> bool:
        on_cpu = problem.device.type == "cpu"
        if self.backend == "numba" and not on_cpu:
            raise check.expected("backend", f"'auto' or 'torch' on {problem.device}", self.backend)
        if self.backend != "auto":
            return self.backend == "numba"
        large = problem.geometry.atoms_per_layer >= FFT_MIN_ATOMS
        suited = not large or "flexible" in problem.limits.kinds
        return on_cpu and suited and not _beyond_kernel(problem)

    def _stages(
        self, problem: Problem, hold: tuple[str, ...], warm: bool, hot_search: bool
    ) -> list[Stage]:
        planned = as_planned(problem, hold)
        if type(problem._model) is Dipoles:
            stages = dipole_plan(planned, warm, self.effort, hot_search, "phases" in hold)
        else:
            stages = plan(planned, warm, self.effort, hot_search)
        return without_phase_steps(stages) if "phases" in hold else stages

    def working_bytes(self, problem: Problem) -> int:
        layers, length = problem.geometry.layers, row_length(problem)
        trials = max(len(stage.trials) for stage in self._stages(problem, (), False, False))
        paths = 2 * problem.channel.values[0].numel() if problem.channel.matrix is None else 0
        row = (2 * layers + 1) * (4 * MEMORY + 16) + 2 * (paths + problem.users)
        state = 4 * length * row * (trials + 1)
        if self._uses_kernel(problem):
            return state + (16 * layers + 16) * length**2
        # Torch takes the trials through the stack together, as far as one chunk holds them.
        others = min((trials - 1) * problem._bytes_per_drop, chunk_bytes(problem.device))
        return state + others // problem._group

    def solve(self, problem: Problem, start: Design, run: Run) -> Outcome:
        groups = problem.drops // problem._group
        atoms = start.phases.numel() * _DIPOLE_ATOM_WEIGHT ** (type(problem._model) is Dipoles)
        threads = min(run.workers, groups, atoms // _LEAST_ATOMS_PER_THREAD)
        if threads <= 1 or problem.device.type != "cpu":
            return self._solve_part(problem, start, run)
        # Parts never wait for each other, so a thread that loses its core holds up no other.
        edges = [problem._group * (groups * part // threads) for part in range(threads + 1)]
        with ThreadPoolExecutor(threads) as pool:
            tasks = [
                pool.submit(self._solve_part, problem[first:last], start[first:last], run)
                for first, last in pairwise(edges)
            ]
            return join_outcomes([task.result() for task in tasks])

    def _solve_part(self, problem: Problem, start: Design, run: Run) -> Outcome:
        kernel: Engine | None = None
        if self._uses_kernel(problem):
            from torchsim.solvers.fast._numba_engine import NumbaEngine  # imports Numba

            kernel = NumbaEngine(problem)
        engine = kernel if kernel and not problem.shared else TorchEngine(problem, run.hold, kernel)
        # Only the kernel is quick enough for a hundred sweeps over the atoms.
        hot_search = kernel is not None and "phases" not in problem.shared
        tolerance = self.tolerance
        if type(problem._model) is Dipoles:
            engine = DipoleEngine(problem, run.hold, compiled=self.backend != "torch")
            hot_search, tolerance = engine.has_search_kernel, TOLERANCE_FACTOR * tolerance
        stages = self._stages(problem, run.hold, run.warm, hot_search)
        limit = run.max_iterations or sum(stage.iterations for stage in stages)
        return Climb(problem, start, run, engine).solve(within(stages, limit), tolerance)
