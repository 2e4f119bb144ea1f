"""The one-hot mixed-integer problem (68) of one layer's discrete phases."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import pyscipopt as scip

from torchsim._support import _checks as check
from torchsim._support._cvxpy_lock import COMPILING
from torchsim.problem._problem import Problem
from torchsim.solvers.ao._atom_search import phase_alphabet, search_atoms
from torchsim.solvers.ao._conic import affine_rows, program
from torchsim.solvers.ao._settings import ConicSettings, LocalSettings
from torchsim.solvers.ao._surrogate import Scaled, Surrogate

_MAX_BINARIES = 50_000
_LEAST_ARGUMENT = 1e-6


def _takes_integer_cones(solver: str) -> bool:
    trial = cp.Problem(cp.Minimize(cp.norm(cp.Variable(2, boolean=True))))
    try:
        with COMPILING:
            trial.get_problem_data(solver)
    except cp.SolverError:
        return False
    return True


def check_integer_problem(settings: ConicSettings, problem: Problem, bits: int) -> None:
    """Refuse, before any work, what every phase step would fail on."""
    if settings.integer_solver != "SCIP":
        installed = filter(_takes_integer_cones, cp.installed_solvers())
        check.choice("integer_solver", settings.integer_solver, installed)
    binaries = problem.geometry.atoms_per_layer * 2**bits
    if binaries > _MAX_BINARIES:
        raise ValueError(
            f"bits: solver 'ao' expects at most {_MAX_BINARIES} binary variables a layer "
            f"(atoms times levels), got {binaries}; use 'ao-local' or continuous phases"
        )


def best_levels(
    surrogate: Surrogate, bits: int, settings: ConicSettings, stopped: Callable[[], bool]
) -> np.ndarray | None:
    """The best responses [N] found within the limits, or `None` if the solver failed."""
    if settings.integer_solver != "SCIP":
        return through_cvxpy(surrogate, bits, settings)
    # An incumbent lets SCIP prune from the first node, and leaves the optimum as it is.
    incumbent = search_atoms(surrogate, bits, LocalSettings.sweeps)
    form = surrogate.scaled(len(incumbent) ** 0.5)
    layer = _ScipLayer(form, surrogate.start, phase_alphabet(bits))
    layer.suggest(incumbent)
    gap = settings.integer_gap * max(surrogate.value(incumbent), 0) / form.unit
    return layer.solve(gap, settings, stopped)


def through_cvxpy(surrogate: Surrogate, bits: int, settings: ConicSettings) -> np.ndarray | None:
    """The same problem for a solver that cvxpy knows, with tangents for the logarithms."""
    gap, seconds = settings.integer_gap, settings.integer_seconds
    limits: dict[str, dict[str, Any]] = {
        "SCIP": {"scip_params": {"limits/gap": gap, "limits/time": seconds}},
        "MOSEK": {
            "mosek_params": {"MSK_DPAR_MIO_TOL_REL_GAP": gap, "MSK_DPAR_MIO_MAX_TIME": seconds}
        },
        "GUROBI": {"MIPGap": gap, "TimeLimit": seconds},
        "CPLEX": {"cplex_params": {"mip.tolerances.mipgap": gap, "timelimit": seconds}},
    }
    users, _, atoms = surrogate.maps.shape
    name, levels = settings.integer_solver, tuple(phase_alphabet(bits))
    return program("responses", users, atoms, name, levels).maximise(
        surrogate.scaled(atoms**0.5), surrogate.start, options=limits.get(name)
    )


class _StopWatcher(scip.Eventhdlr):
    """Python handles Ctrl-C only while it runs, which during a solve is in this callback."""

    def __init__(self, stopped: Callable[[], bool]) -> None:
        self.stopped = stopped

    def eventinit(self) -> None:
        self.model.catchEvent(scip.SCIP_EVENTTYPE.NODEFOCUSED, self)

    def eventexec(self, event: Any) -> None:
        if self.stopped():
            self.model.interruptSolve()


class _ScipLayer:
    """A `Scaled` surrogate in SCIP's own interface, which takes logarithms with integers."""

    def __init__(self, form: Scaled, start: np.ndarray, levels: np.ndarray) -> None:
        self._levels, users, atoms = levels, len(form.qos_offset), len(start)
        matrix, offset = affine_rows(form)
        steps = levels - start[:, None]
        # What each affine row gains if atom n takes level u: [rows, N, U].
        self._table = matrix[:, :atoms, None] * steps.real + matrix[:, atoms:, None] * steps.imag
        self._offset = offset
        model = self._model = scip.Model()
        model.hideOutput()
        self._chosen = [[model.addVar(vtype="B") for _ in levels] for _ in start]
        for choices in self._chosen:
            model.addCons(scip.quicksum(choices) == 1)
        lowest, highest = offset + self._table.min(2).sum(1), offset + self._table.max(2).sum(1)
        lowest[:users] = np.maximum(lowest[:users], _LEAST_ARGUMENT)
        self._affine = [model.addVar(lb=a, ub=b) for a, b in zip(lowest, highest, strict=True)]
        binaries = [binary for choices in self._chosen for binary in choices]
        for variable, row, constant in zip(self._affine, self._table, offset, strict=True):
            terms = zip(row.ravel().tolist(), binaries, strict=True)
            model.addCons(scip.quicksum(a * b for a, b in terms) + constant == variable)
        self._logs = [model.addVar(lb=None, obj=weight) for weight in form.log_weight]
        self._interference = [model.addVar(obj=-cost) for cost in form.cost]
        width = 2 * (users - 1)
        for k in range(users):
            leaks = self._affine[2 * users + k * width :][:width]
            model.addCons(self._logs[k] <= scip.log(self._affine[k]))
            model.addCons(scip.quicksum(leak * leak for leak in leaks) <= self._interference[k])
            model.addCons(self._affine[users + k] >= form.qos_slope[k] * self._interference[k])
        model.setMaximize()

    def suggest(self, responses: np.ndarray) -> None:
        users, atoms = len(self._logs), np.arange(len(responses))
        picks = np.abs(responses[:, None] - self._levels).argmin(1)
        affine = self._offset + self._table[:, atoms, picks].sum(1)
        interference = np.square(affine[2 * users :]).reshape(users, 2 * (users - 1)).sum(1)
        logs = np.log(np.maximum(affine[:users], _LEAST_ARGUMENT))
        solution = self._model.createSol()
        for variable, value in zip(
            [*self._affine, *self._logs, *self._interference],
            [*affine, *logs, *interference],
            strict=True,
        ):
            solution[variable] = value
        for choices, pick in zip(self._chosen, picks, strict=True):
            solution[choices[pick]] = 1
        self._model.addSol(solution)

    def solve(
        self, gap: float, settings: ConicSettings, stopped: Callable[[], bool]
    ) -> np.ndarray | None:
        model = self._model
        model.setSeparating(scip.SCIP_PARAMSETTING.FAST)
        model.setHeuristics(scip.SCIP_PARAMSETTING.FAST)
        model.setParams(
            {
                "limits/absgap": gap,
                "limits/totalnodes": settings.integer_nodes,
                "limits/time": min(settings.integer_seconds, 1e20),
                "misc/catchctrlc": False,
                "nlp/disable": True,
            }
        )
        model.includeEventhdlr(_StopWatcher(stopped), "stop", "ends the solve on Ctrl-C")
        try:
            model.optimize()
            best = model.getBestSol() if model.getNSols() else None
            if best is None:
                return None
            return self._levels[np.argmax([[best[b] for b in row] for row in self._chosen], 1)]
        except Exception:  # PySCIPOpt reports numerical trouble as a plain Exception
            return None
        finally:
            model.free()  # the event handler and the model refer to each other
