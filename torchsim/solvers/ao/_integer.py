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
from torchsim.solvers.ao._conic import AffineParts, affine_rows, program
from torchsim.solvers.ao._settings import ConicSettings, LocalSettings
from torchsim.solvers.ao._surrogate import Scaled, Surrogate

_MAX_BINARIES = 50_000
_LEAST_ARGUMENT = 1e-6  # of a logarithm, which must be positive
_LONGEST_SECONDS = 1e20  # SCIP takes no larger time limit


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
    form = surrogate.scaled(radius=len(incumbent) ** 0.5)
    layer = _ScipLayer(form, surrogate.start, phase_alphabet(bits))
    layer.suggest(incumbent)
    # SCIP's objective has another zero and unit, so the relative gap is given as an absolute one.
    gap = settings.integer_gap * max(surrogate.value(incumbent), 0) / form.unit
    return layer.solve(gap, settings, stopped)


def through_cvxpy(surrogate: Surrogate, bits: int, settings: ConicSettings) -> np.ndarray | None:
    """The same problem for a solver that cvxpy knows, with tangents for the logarithms."""
    gap = settings.integer_gap
    seconds = settings.integer_seconds
    limits: dict[str, dict[str, Any]] = {
        "SCIP": {"scip_params": {"limits/gap": gap, "limits/time": seconds}},
        "MOSEK": {
            "mosek_params": {"MSK_DPAR_MIO_TOL_REL_GAP": gap, "MSK_DPAR_MIO_MAX_TIME": seconds}
        },
        "GUROBI": {"MIPGap": gap, "TimeLimit": seconds},
        "CPLEX": {"cplex_params": {"mip.tolerances.mipgap": gap, "timelimit": seconds}},
    }
    users, _, atoms = surrogate.maps.shape
    solver = settings.integer_solver
    layer = program("responses", users, atoms, solver, tuple(phase_alphabet(bits)))
    form = surrogate.scaled(radius=atoms**0.5)
    return layer.maximise(form, surrogate.start, options=limits.get(solver))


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
        self._levels = levels
        self._users = len(form.qos_offset)
        matrix, self._offset = affine_rows(form)
        by_real, by_imaginary = np.split(matrix[..., None], 2, axis=1)
        steps = levels - start[:, None]
        # What each affine row gains if atom n takes level u: [rows, N, U].
        self._gains = by_real * steps.real + by_imaginary * steps.imag

        self._model = scip.Model()
        self._model.hideOutput()
        self._chosen = self._add_choices(len(start))
        self._affine = self._add_affine_rows()
        self._logs = [self._model.addVar(lb=None, obj=weight) for weight in form.log_weight]
        self._interference = [self._model.addVar(obj=-cost) for cost in form.cost]
        self._add_user_constraints(form.qos_slope)
        self._model.setMaximize()

    def _add_choices(self, atoms: int) -> list[list[Any]]:
        """B [N][U] of (67): each atom takes one level."""
        chosen = [[self._model.addVar(vtype="B") for _ in self._levels] for _ in range(atoms)]
        for choices in chosen:
            self._model.addCons(scip.quicksum(choices) == 1)
        return chosen

    def _add_affine_rows(self) -> list[Any]:
        """A variable for each row of the `AffineParts`, within the range that B can give it."""
        lowest = self._offset + self._gains.min(2).sum(1)
        highest = self._offset + self._gains.max(2).sum(1)
        lowest_arguments = AffineParts.of(lowest, self._users).arguments
        lowest_arguments[:] = np.maximum(lowest_arguments, _LEAST_ARGUMENT)
        ranges = zip(lowest, highest, strict=True)
        affine = [self._model.addVar(lb=low, ub=high) for low, high in ranges]

        binaries = [binary for choices in self._chosen for binary in choices]
        for variable, gains, constant in zip(affine, self._gains, self._offset, strict=True):
            terms = zip(gains.ravel().tolist(), binaries, strict=True)
            gained = scip.quicksum(gain * binary for gain, binary in terms)
            self._model.addCons(gained + constant == variable)
        return affine

    def _add_user_constraints(self, qos_slope: np.ndarray) -> None:
        model = self._model
        affine = AffineParts.of(self._affine, self._users)
        leaks_per_user = 2 * (self._users - 1)
        for k in range(self._users):
            leaks = affine.leaks[k * leaks_per_user : (k + 1) * leaks_per_user]
            model.addCons(self._logs[k] <= scip.log(affine.arguments[k]))
            model.addCons(scip.quicksum(leak * leak for leak in leaks) <= self._interference[k])
            model.addCons(affine.qos_sides[k] >= qos_slope[k] * self._interference[k])

    def suggest(self, responses: np.ndarray) -> None:
        """Give SCIP a first solution, with the values that follow for all its variables."""
        picks = np.abs(responses[:, None] - self._levels).argmin(1)
        rows = self._offset + self._gains[:, np.arange(len(picks)), picks].sum(1)
        affine = AffineParts.of(rows, self._users)
        logs = np.log(np.maximum(affine.arguments, _LEAST_ARGUMENT))
        interference = np.square(affine.leaks).reshape(self._users, 2 * (self._users - 1)).sum(1)

        solution = self._model.createSol()
        variables = [*self._affine, *self._logs, *self._interference]
        for variable, value in zip(variables, [*rows, *logs, *interference], strict=True):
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
                "limits/time": min(settings.integer_seconds, _LONGEST_SECONDS),
                "misc/catchctrlc": False,  # `_StopWatcher` does that
                "nlp/disable": True,
            }
        )
        model.includeEventhdlr(_StopWatcher(stopped), "stop", "ends the solve on Ctrl-C")
        try:
            model.optimize()
            best = model.getBestSol() if model.getNSols() else None
            if best is None:
                return None
            one_hot = [[best[binary] for binary in choices] for choices in self._chosen]
            return self._levels[np.argmax(one_hot, 1)]
        except Exception:  # PySCIPOpt reports numerical trouble as a plain Exception
            return None
        finally:
            model.free()  # the event handler and the model refer to each other
