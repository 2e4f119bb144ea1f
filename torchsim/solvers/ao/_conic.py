"""A surrogate as a cvxpy problem: real variables, one DPP parameter, compiled once.

A complex vector becomes its real parts followed by its imaginary parts.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from torchsim._support._cvxpy_lock import COMPILING
from torchsim.solvers.ao._surrogate import Scaled

# The unknowns: W flattened by rows, its diagonal, or one layer's responses.
Unknowns = Literal["precoder", "diagonal", "responses"]

_QOS_MARGIN = 1e-7  # above the solver's tolerance, so that the true constraint holds
_TANGENT_POINTS = 1.05 ** np.arange(-100, 150)  # the tangents there are within 3e-4 of the log
_CLARABEL_OPTIONS: dict[str, Any] = {"max_threads": 1, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7}
# How far a step goes to a cone's edge. A second try that stops sooner gets past nearly every stall.
_STEP_FRACTIONS = (0.99, 0.8)
_CHANGED_INTERNALS = (ImportError, AttributeError, LookupError, TypeError, ValueError)

# From the parameter's values and the solver's options to the step, or `None` on a failure.
_Route = Callable[[np.ndarray, dict[str, Any]], np.ndarray | None]


class AffineParts(NamedTuple):
    """The parts of a `Scaled` surrogate that are affine in the step d, in their order as rows."""

    arguments: Any  # [K]: 1 + Re(growth d), of the logarithms
    qos_sides: Any  # [K]: Re(own d) + qos_offset
    leaks: Any  # [K · 2(K − 1)]: leak_start + leak d, user by user

    @classmethod
    def of(cls, rows: Any, users: int) -> "AffineParts":
        """Slices of `rows`, which may be numbers or a solver's expressions."""
        return cls(rows[:users], rows[users : 2 * users], rows[2 * users :])


class _Data(NamedTuple):
    """The pieces of the one parameter, in their order. Setting a cvxpy parameter is slow."""

    entries: Any  # of the matrix of `affine_rows`, where its pattern is set
    offset: Any  # of `affine_rows`
    log_weight: Any
    cost: Any
    qos_slope: Any
    start: Any
    pull: Any  # a further term of the objective, linear in the step


def _real_rows(rows: np.ndarray) -> np.ndarray:
    """Rows that give Re(rows · d) from d's real parts followed by its imaginary parts."""
    return np.concatenate([rows.real, -rows.imag], -1)


def affine_rows(form: Scaled) -> tuple[np.ndarray, np.ndarray]:
    """The real matrix and offset that give the `AffineParts` from d."""
    users, size = form.own.shape
    leak = np.concatenate([form.leak, -1j * form.leak], 1).reshape(-1, size)  # Im z = Re(−jz)
    leak_start = np.concatenate([form.leak_start.real, form.leak_start.imag], 1).ravel()
    matrix = _real_rows(np.concatenate([form.growth, form.own, leak]))
    offset = np.concatenate([np.ones(users), form.qos_offset, leak_start])
    return matrix, offset


def _pattern(unknowns: Unknowns, users: int, size: int) -> np.ndarray:
    """Where the matrix of `affine_rows` can be non-zero."""
    everything = np.ones((users, size), bool)
    if unknowns == "responses":
        feeds_stream = everything
    else:  # a stream depends on its own column of W alone
        feeds_stream = np.arange(size) % users == np.arange(users)[:, None]
    leaks = []
    for user in range(users):
        other_streams = np.delete(feeds_stream, user, 0)
        leaks += [other_streams, other_streams]  # their real and their imaginary parts
    of_complex = np.concatenate([everything, feeds_stream, *leaks])
    return np.hstack([of_complex, of_complex])


def _parameter(pattern: np.ndarray, users: int, size: int) -> tuple[cp.Parameter, _Data]:
    """The parameter, and its slices."""
    lengths = _Data(
        entries=np.count_nonzero(pattern),
        offset=len(pattern),
        log_weight=users,
        cost=users,
        qos_slope=users,
        start=2 * size,
        pull=2 * size,
    )
    parameter = cp.Parameter(int(sum(lengths)))
    parameter.value = np.ones(parameter.size)
    ends = zip(np.cumsum(lengths), lengths, strict=True)
    return parameter, _Data._make(parameter[end - length : end] for end, length in ends)


def _affine_expression(pattern: np.ndarray, data: _Data, step: cp.Variable) -> cp.Expression:
    """matrix @ step + offset, from the entries in the pattern alone."""
    rows, columns = pattern.nonzero()
    row_sums = sparse.eye(len(pattern), format="csc")[:, rows]
    return row_sums @ cp.multiply(data.entries, step[columns]) + data.offset


def _bound_leaks(leaks: cp.Expression, interference: cp.Variable) -> cp.Constraint:
    """‖leaks[k]‖² <= v[k], as the cone ‖(2·leaks[k], v[k] − 1)‖ <= v[k] + 1."""
    users = interference.size
    if users == 1:
        return interference == 0
    by_user = cp.reshape(leaks, (users, -1), order="C")
    return cp.SOC(interference + 1, cp.hstack([2 * by_user, interference[:, None] - 1]), axis=1)


def _under_logarithm(logs: cp.Variable, arguments: cp.Expression) -> cp.Constraint:
    """logs <= ln(arguments)."""
    return cp.ExpCone(logs, cp.Constant(np.ones(logs.size)), arguments)


def _under_tangents(logs: cp.Variable, arguments: cp.Expression) -> cp.Constraint:
    """logs <= arguments/p + ln p − 1 at many points p, as few integer solvers take a logarithm."""
    points = _TANGENT_POINTS[:, None]
    intercepts = (np.log(points) - 1).repeat(logs.size, 1)
    return np.ones_like(points) @ logs[None, :] <= (1 / points) @ arguments[None, :] + intercepts


def _allowed_set(
    unknowns: Unknowns, x: cp.Expression, levels: np.ndarray | None
) -> list[cp.Constraint]:
    size = x.size // 2
    ones = cp.Constant(np.ones(size))
    if unknowns != "responses":
        return [cp.SOC(ones[0], x)]  # ‖W‖ <= 1
    by_atom = cp.reshape(x, (2, size), order="C")
    if levels is None:
        return [cp.SOC(ones, by_atom)]  # |φ_n| <= 1
    chosen = cp.Variable((len(levels), size), boolean=True)  # Bᵀ of (67)
    return [cp.sum(chosen, axis=0) == 1, by_atom == np.stack([levels.real, levels.imag]) @ chosen]


class Program:
    """Maximises a `Scaled` surrogate over ‖W‖ <= 1, over |φ| <= 1, or over `levels` one-hot."""

    def __init__(
        self, unknowns: Unknowns, users: int, size: int, solver: str, levels: np.ndarray | None
    ) -> None:
        self._solver = solver
        self._integer = levels is not None
        self._pattern = _pattern(unknowns, users, size)
        self._parameter, data = _parameter(self._pattern, users, size)
        self._step = cp.Variable(2 * size)
        logs = cp.Variable(users)
        interference = cp.Variable(users)  # v

        affine = AffineParts.of(_affine_expression(self._pattern, data, self._step), users)
        if self._integer:
            qos_margin = 0.0
            log_bound = _under_tangents(logs, affine.arguments)
        else:
            qos_margin = _QOS_MARGIN
            log_bound = _under_logarithm(logs, affine.arguments)
        constraints = [
            affine.qos_sides >= cp.multiply(data.qos_slope, interference) + qos_margin,
            _bound_leaks(affine.leaks, interference),
            log_bound,
            *_allowed_set(unknowns, data.start + self._step, levels),
        ]
        objective = data.log_weight @ logs - data.cost @ interference + data.pull @ self._step
        self._problem = cp.Problem(cp.Maximize(objective), constraints)

        with COMPILING:
            problem_data, _, _ = self._problem.get_problem_data(solver, enforce_dpp=True)
        self._direct = None if self._integer else _direct_route(problem_data, self._step)

    def maximise(
        self,
        form: Scaled,
        start: np.ndarray,
        penalty: float = 0.0,
        options: dict[str, Any] | None = None,
    ) -> np.ndarray | None:
        """The best x for the objective plus penalty · Re(startᴴ x), or `None` on a failure.

        `options` are for an integer solver.
        """
        matrix, offset = affine_rows(form)
        real_start = np.concatenate([start.real, start.imag])
        data = _Data(
            entries=matrix[self._pattern],
            offset=offset,
            log_weight=form.log_weight,
            cost=form.cost,
            qos_slope=form.qos_slope,
            start=real_start,
            pull=penalty * real_start,
        )
        values = np.concatenate(data)
        if not np.isfinite(values).all():
            return None
        step = self._solve(values, options or {}) if self._integer else self._solve_conic(values)
        if step is None:
            return None
        size = len(start)
        return start + step[:size] + 1j * step[size:]

    def _solve_conic(self, values: np.ndarray) -> np.ndarray | None:
        for fraction in _STEP_FRACTIONS:
            step = self._solve(values, _CLARABEL_OPTIONS | {"max_step_fraction": fraction})
            if step is not None:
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
        self._parameter.value = values
        try:
            with COMPILING:
                data, chain, inverse = self._problem.get_problem_data(self._solver, solver_opts={})
            raw = chain.solve_via_data(self._problem, data, solver_opts=dict(options))
            solution = chain.invert(raw, inverse)  # unlike `solve`, this does not warn at a limit
        except cp.SolverError:
            return None
        # A search that reached a limit has a usable answer; an inaccurate conic solve has not.
        at_limit = solution.status in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
        if solution.status == cp.OPTIMAL or (at_limit and self._integer):
            return solution.primal_vars[self._step.id]
        return None


def _direct_route(data: dict[str, Any], unknown: cp.Variable) -> _Route | None:
    """A call of Clarabel on cvxpy's compiled map, as cvxpy's `solve` takes longer than solving.

    Clarabel minimises cᵀz such that b − Az lies in the cones. cvxpy keeps linear maps from
    (parameter values, 1) to (c, a constant) and to the entries of the sparse matrix [−A, b], which
    is stored column by column. These are private parts of cvxpy; without them this gives `None`.
    """
    try:
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        compiled = data[cp.settings.PARAM_PROB]
        to_cost = compiled.q
        to_entries = compiled.reduced_A.reduced_mat
        row_of_entry, column_starts, (rows, columns) = compiled.reduced_A.problem_data_index
        variables = columns - 1
        start_of_b = column_starts[variables]
        start_of_unknown = compiled.var_id_to_col[unknown.id]
        cones = dims_to_solver_cones(compiled.cone_dims)
        no_hessian = sparse.csc_array((variables, variables))
    except _CHANGED_INTERNALS:
        return None

    def solve(values: np.ndarray, options: dict[str, Any]) -> np.ndarray | None:
        values = np.append(values, 1.0)
        c = (to_cost @ values)[:-1]
        entries = to_entries @ values
        a = sparse.csc_array(
            (-entries[:start_of_b], row_of_entry[:start_of_b], column_starts[:-1]),
            (rows, variables),
        )
        b = np.bincount(row_of_entry[start_of_b:], entries[start_of_b:], rows)
        settings = clarabel.DefaultSettings()
        for name, value in (options | {"verbose": False}).items():
            setattr(settings, name, value)
        solution = clarabel.DefaultSolver(no_hessian, c, a, b, cones, settings).solve()
        if str(solution.status) != "Solved":
            return None
        return np.array(solution.x)[start_of_unknown : start_of_unknown + unknown.size]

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
