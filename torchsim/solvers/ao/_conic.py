"""A surrogate as a cvxpy problem: real variables, one DPP parameter, compiled once."""

import functools
import threading
from collections.abc import Callable
from typing import Any, Literal

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from torchsim._support._cvxpy_lock import COMPILING
from torchsim.solvers.ao._surrogate import Scaled

# The unknowns: W flattened by rows, its diagonal, or one layer's responses.
Unknowns = Literal["precoder", "diagonal", "responses"]

_QOS_MARGIN = 1e-7  # above the solver's tolerance, so that the true constraint holds
_TANGENT_POINTS = 1.05 ** np.arange(-100, 150)
_CLARABEL_OPTIONS: dict[str, Any] = {"max_threads": 1, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7}
_CHANGED_INTERNALS = (ImportError, AttributeError, LookupError, TypeError, ValueError)

_Route = Callable[[np.ndarray, dict[str, Any]], np.ndarray | None]


def _real_rows(rows: np.ndarray) -> np.ndarray:
    """Rows that give Re(rows · d) from d's real parts followed by its imaginary parts."""
    return np.concatenate([rows.real, -rows.imag], -1)


def affine_rows(form: Scaled) -> tuple[np.ndarray, np.ndarray]:
    """The real matrix and offset that give, from d: the logarithms' arguments [K], the left
    sides of QoS [K], and the leaks [K, 2 (K − 1)]."""
    leak = np.concatenate([form.leak, -1j * form.leak], 1).reshape(-1, form.own.shape[1])
    leak_start = np.concatenate([form.leak_start.real, form.leak_start.imag], 1).ravel()
    matrix = _real_rows(np.concatenate([form.growth, form.own, leak]))
    return matrix, np.concatenate([np.ones(len(form.qos_offset)), form.qos_offset, leak_start])


def _pattern(unknowns: Unknowns, users: int, size: int) -> np.ndarray:
    """Where `affine_rows` can be non-zero: a stream depends on its own column of W alone."""
    feeds = (np.arange(size) % users == np.arange(users)[:, None]) | (unknowns == "responses")
    leaks = [np.tile(np.delete(feeds, user, 0), (2, 1)) for user in range(users)]
    return np.tile(np.concatenate([np.ones_like(feeds), feeds, *leaks]), 2)


class Program:
    """Maximises a `Scaled` surrogate over ‖W‖ <= 1, over |φ| <= 1, or over `levels` one-hot."""

    def __init__(
        self, unknowns: Unknowns, users: int, size: int, solver: str, levels: np.ndarray | None
    ) -> None:
        self._solver, self._pattern = solver, _pattern(unknowns, users, size)
        rows, columns = self._pattern.nonzero()
        # Setting a cvxpy parameter is slow, so all the data travel in one.
        ends = np.cumsum([len(rows), len(self._pattern), *[users] * 3, 2 * size, 2 * size])
        self._data = cp.Parameter(int(ends[-1]))
        entries, offset, log_weight, cost, qos_slope, start, penalty = (
            self._data[first:last] for first, last in zip([0, *ends[:-1]], ends, strict=True)
        )
        self._step = cp.Variable(2 * size)
        logs = cp.Variable(users)
        interference = cp.Variable(users)
        row_sums = sparse.eye(len(self._pattern), format="csc")[:, rows]
        affine = row_sums @ cp.multiply(entries, self._step[columns]) + offset
        margin = _QOS_MARGIN * (levels is None)
        constraints = [affine[users : 2 * users] >= cp.multiply(qos_slope, interference) + margin]
        if users > 1:
            leaks = cp.reshape(affine[2 * users :], (users, -1), order="C")
            cone = cp.hstack([2 * leaks, interference[:, None] - 1])
            constraints.append(cp.SOC(interference + 1, cone, axis=1))
        else:
            constraints.append(interference == 0)
        x, ones = cp.reshape(start + self._step, (2, size), order="C"), cp.Constant(np.ones(size))
        if levels is None:
            constraints.append(cp.ExpCone(logs, cp.Constant(np.ones(users)), affine[:users]))
            in_discs = unknowns == "responses"
            constraints.append(cp.SOC(ones, x) if in_discs else cp.SOC(ones[0], start + self._step))
        else:
            # Few integer solvers take a logarithm; these tangents are within 3e-4 of it.
            points = _TANGENT_POINTS[:, None]
            chosen = cp.Variable((len(levels), size), boolean=True)
            constraints += [
                np.ones_like(points) @ logs[None, :]
                <= (1 / points) @ affine[:users][None, :] + (np.log(points) - 1).repeat(users, 1),
                cp.sum(chosen, axis=0) == 1,
                x == np.stack([levels.real, levels.imag]) @ chosen,
            ]
        objective = log_weight @ logs - cost @ interference + penalty @ self._step
        self._problem = cp.Problem(cp.Maximize(objective), constraints)
        self._data.value = np.ones(self._data.size)
        with COMPILING:
            data = self._problem.get_problem_data(solver, enforce_dpp=True)[0]
        self._integer = levels is not None
        self._direct = None if self._integer else _direct_route(data, self._step)

    def maximise(
        self,
        form: Scaled,
        start: np.ndarray,
        penalty: float = 0.0,
        options: dict[str, Any] | None = None,
    ) -> np.ndarray | None:
        """The best x for the objective plus penalty · Re(startᴴ x), or `None` on a failure."""
        matrix, offset = affine_rows(form)
        parts = _real_rows(start.conj())
        vectors = [offset, form.log_weight, form.cost, form.qos_slope, parts, penalty * parts]
        values = np.concatenate([matrix[self._pattern], *vectors])
        if not np.isfinite(values).all():
            return None
        step = self._solve(values, options or {}) if self._integer else self._solve_conic(values)
        return None if step is None else start + step[: len(start)] + 1j * step[len(start) :]

    def _solve_conic(self, values: np.ndarray) -> np.ndarray | None:
        # Stopping further from the cones' edges gets past nearly every stall.
        for fraction in (0.99, 0.8):
            options = _CLARABEL_OPTIONS | {"max_step_fraction": fraction}
            if (step := self._solve(values, options)) is not None:
                return step
        return None

    def _solve(self, values: np.ndarray, options: dict[str, Any]) -> np.ndarray | None:
        if self._direct is not None:
            try:
                return self._direct(values, options)
            except _CHANGED_INTERNALS:
                self._direct = None
        return self._solve_through_cvxpy(values, options)

    def _solve_through_cvxpy(
        self, values: np.ndarray, options: dict[str, Any]
    ) -> np.ndarray | None:
        """By cvxpy's public interface only."""
        self._data.value = values
        # A search that reached a limit has a usable answer; an inaccurate conic solve has not.
        usable = [cp.OPTIMAL] + [cp.OPTIMAL_INACCURATE, cp.USER_LIMIT] * self._integer
        try:
            with COMPILING:
                data, chain, inverse = self._problem.get_problem_data(self._solver, solver_opts={})
            raw = chain.solve_via_data(self._problem, data, solver_opts=dict(options))
            solution = chain.invert(raw, inverse)  # unlike `solve`, this does not warn at a limit
        except cp.SolverError:
            return None
        return solution.primal_vars[self._step.id] if solution.status in usable else None


def _direct_route(data: dict[str, Any], unknown: cp.Variable) -> _Route | None:
    """A call of Clarabel on cvxpy's compiled map, as cvxpy's `solve` takes longer than solving.

    It uses private parts of cvxpy, and is `None` if they are missing.
    """
    try:
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        compiled = data[cp.settings.PARAM_PROB]
        indices, pointers, (rows, columns) = compiled.reduced_A.problem_data_index
        to_entries, to_cost = compiled.reduced_A.reduced_mat, compiled.q
        first, cones = compiled.var_id_to_col[unknown.id], dims_to_solver_cones(compiled.cone_dims)
        no_hessian, last = sparse.csc_array((columns - 1,) * 2), pointers[-2]
    except _CHANGED_INTERNALS:
        return None

    def solve(values: np.ndarray, options: dict[str, Any]) -> np.ndarray | None:
        values = np.append(values, 1.0)
        entries, cost = to_entries @ values, (to_cost @ values)[:-1]
        matrix = sparse.csc_array(
            (-entries[:last], indices[:last], pointers[:-1]), (rows, columns - 1)
        )
        offset = np.bincount(indices[last:], entries[last:], rows)
        settings = clarabel.DefaultSettings()
        for name, value in (options | {"verbose": False}).items():
            setattr(settings, name, value)
        found = clarabel.DefaultSolver(no_hessian, cost, matrix, offset, cones, settings).solve()
        return np.array(found.x)[first:][: unknown.size] if str(found.status) == "Solved" else None

    return solve


@functools.lru_cache(maxsize=16)
def _compiled(
    thread: int, unknowns: Unknowns, users: int, size: int, solver: str, levels: tuple[complex, ...]
) -> Program:
    return Program(unknowns, users, size, solver, np.array(levels) if levels else None)


def program(
    unknowns: Unknowns,
    users: int,
    size: int,
    solver: str = cp.CLARABEL,
    levels: tuple[complex, ...] = (),
) -> Program:
    """The compiled problem of this size; each thread has its own, as it holds the data."""
    return _compiled(threading.get_ident(), unknowns, users, size, solver, levels)
