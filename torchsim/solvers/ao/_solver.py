"""The solvers `"ao"` and `"ao-local"`. The code that does their work is imported on first use."""

from dataclasses import dataclass
from typing import NoReturn

from torchsim.model._design import Design
from torchsim.problem._problem import Problem
from torchsim.solvers._protocol import Outcome, Run
from torchsim.solvers.ao._settings import ConicSettings, LocalSettings, Settings

_BYTES_PER_COEFFICIENT = 400  # an estimate, for all copies of one entry of `Surrogate.maps`


def _refuse(what: str, reason: str) -> NoReturn:
    raise ValueError(f"solver: expected 'fast' with {what}, got the paper's algorithm; {reason}")


class _AlternatingOptimization(Settings):
    def check(self, problem: Problem) -> None:
        """Refuse what the paper's subproblems do not describe."""
        if not problem.stack.has_papers_model:
            reason = "its steps need a channel that is linear in each layer's phase shifts"
            _refuse(f"propagation={problem.stack.model.name!r}", reason)
        objective = problem.criterion
        if not objective.structure.is_sum_rate:
            _refuse(f"objective={objective.name!r}", "its subproblems maximise the sum rate")
        if problem.atom is not None:
            _refuse("an atom", "its steps assume phase shifts without loss")
        if problem.stack.subcarriers > 1:
            _refuse("a band", "its subproblems have one frequency")
        if problem.constraints.limits:
            _refuse(problem.constraints.limits[0].name, "it knows minimum rates only")
        if problem.shared:
            _refuse(f"shared={problem.shared}", "it solves each drop on its own")
        if problem.channel.positions is not None and problem.limits.moving[-1]:
            _refuse("points and a last layer that moves", "it assumes plane waves")

    def working_bytes(self, problem: Problem) -> int:
        """Three stacks (current, trial and slope), and the coefficients of one subproblem."""
        geometry = problem.geometry
        unknowns = max(geometry.atoms_per_layer, geometry.antennas * problem.users)
        stack = problem.downlink.bytes_per_drop
        coefficients = problem.users**2 * unknowns
        return 3 * stack + _BYTES_PER_COEFFICIENT * coefficients

    def solve(self, problem: Problem, start: Design, run: Run) -> Outcome:
        """Run the algorithm on each drop, from `start`."""
        from torchsim.solvers.ao._parallel import solve_drops  # imports cvxpy and Numba

        return solve_drops(self, problem, start, run)


@dataclass(frozen=True, kw_only=True)
class AOSolver(ConicSettings, _AlternatingOptimization):
    r"""Alternating optimisation: Algorithm 2 of Magbool et al., `solver="ao"`.

    One iteration updates the shape, then the precoder, then the phases of each layer in turn.
    The shape takes projected gradient steps (Algorithm 1) on the augmented rate, equation (24):

    $$R_\text{aug} = \sum_k w_k R_k - \frac{1}{2\omega}\sum_k \max(0, R_k^\text{th} - R_k)^2,$$

    where the weights $w_k$ are divided by the largest of them. While a minimum rate
    $R_k^\text{th}$ is not met, $\omega \leftarrow \kappa\omega$ (46) and another step follows.
    The precoder solves the convex problem (55), and a layer's phases solve problem (68). Both
    maximise a concave lower bound of the sum rate (successive convex approximation).

    Source: Magbool, Kumar, Di Renzo and Flanagan, "Exploiting Structural Flexibility in
    SIM-Enabled Communications: From Adaptive Inter-Layer Spacing to Fully Morphable Layers".

    Args:
        tolerance: $\bar\varepsilon$ of Algorithm 2, in bit/s/Hz. The run stops when an iteration
            gains no more than this. Below a sum rate of 1 it is relative.
        penalty: The first $\omega$ of each morphing step, in bit/s/Hz.
        penalty_shrink: $\kappa$, between 0 and 1.
        penalty_rounds: The most values of $\omega$, each with one gradient step, in one
            morphing step.
        repair_rounds: The most rounds of the search for a start that meets the minimum rates.
        integer_solver: For discrete phases: `"SCIP"`, or the cvxpy name of another installed
            mixed-integer conic solver, such as `"MOSEK"`.
        integer_gap: The relative optimality gap at which one layer's problem counts as solved.
        integer_nodes: SCIP's node limit for one layer; unlike a time limit it is reproducible.
        integer_seconds: The time limit for one layer.

    Example:
        >>> AOSolver(integer_seconds=5).name
        'ao'
    """

    @property
    def name(self) -> str:
        """The name recorded in results."""
        return "ao"


@dataclass(frozen=True, kw_only=True)
class LocalAOSolver(LocalSettings, _AlternatingOptimization):
    """`AOSolver` with a faster phase step, `solver="ao-local"`.

    It maximises the same lower bound under the same minimum rates, problem (68) of Magbool et
    al., by coordinate ascent: one atom at a time.

    Args:
        tolerance: As in `AOSolver`.
        penalty: As in `AOSolver`.
        penalty_shrink: As in `AOSolver`.
        penalty_rounds: As in `AOSolver`.
        repair_rounds: As in `AOSolver`.
        sweeps: The most passes over a layer's atoms in one phase step.
    """

    @property
    def name(self) -> str:
        """The name recorded in results."""
        return "ao-local"
