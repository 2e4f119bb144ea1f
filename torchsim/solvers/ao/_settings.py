"""The settings of `"ao"` and `"ao-local"`. The solvers themselves are imported on first use."""

from dataclasses import dataclass

from torchsim import _checks as check
from torchsim.model._chain import Diffraction
from torchsim.model._design import Design
from torchsim.problem._problem import Problem
from torchsim.solvers._protocol import Outcome, Run

DEFAULT_ITERATIONS = 50


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What both variants share; `AOSolver` describes the fields."""

    tolerance: float = 1e-4
    penalty: float = 1.0
    penalty_shrink: float = 1e-3
    penalty_rounds: int = 4
    repair_rounds: int = 100

    def __post_init__(self) -> None:
        vars(self).update(
            tolerance=check.number("tolerance", self.tolerance, at_least=0),
            penalty=check.number("penalty", self.penalty, above=0),
            penalty_shrink=check.number("penalty_shrink", self.penalty_shrink, above=0),
            penalty_rounds=check.integer("penalty_rounds", self.penalty_rounds),
            repair_rounds=check.integer("repair_rounds", self.repair_rounds, 0),
        )
        if self.penalty_shrink >= 1:
            raise check.expected("penalty_shrink", "a number < 1", self.penalty_shrink)

    def check(self, problem: Problem) -> None:
        """Refuse what the paper's subproblems do not describe."""
        moving_points = problem.channel.positions is not None and problem.limits.moving[-1]
        for unsupported, what, reason in (
            (
                not isinstance(problem._model, Diffraction),
                f"propagation={problem._model.name!r}",
                "its steps need a channel that is linear in each layer's phase shifts",
            ),
            (
                problem._objective.name != "sum-rate",
                f"objective={problem._objective.name!r}",
                "its subproblems maximise the sum rate",
            ),
            (bool(problem.shared), f"shared={problem.shared}", "it solves each drop on its own"),
            (moving_points, "points and a last layer that moves", "it assumes plane waves"),
        ):
            if unsupported:
                raise ValueError(
                    f"solver: expected 'fast' with {what}, got the paper's algorithm; {reason}"
                )

    def working_bytes(self, problem: Problem) -> int:
        """Three stacks (current, trial and slope), and the coefficients of one subproblem."""
        geometry = problem.geometry
        unknowns = max(geometry.atoms_per_layer, geometry.antennas * problem.users)
        stack = problem._bytes_per_drop
        return 3 * stack + 400 * problem.users**2 * unknowns

    def solve(self, problem: Problem, start: Design, run: Run) -> Outcome:
        from torchsim.solvers.ao._parallel import solve_drops  # imports cvxpy and Numba

        return solve_drops(self, problem, start, run)


@dataclass(frozen=True, kw_only=True)
class AOSolver(Settings):
    """Algorithm 2 of Magbool et al.: morphing, precoder, then each layer's phases, in turn.

    Args:
        tolerance: stop once an iteration gains no more than this, in bit/s/Hz; below a sum rate
            of 1 it is relative.
        penalty, penalty_shrink: the first ω and the factor κ of the morphing step.
        penalty_rounds: the most gradient steps in one morphing step.
        repair_rounds: the most rounds of the search for a start that meets QoS.
        integer_solver: for discrete phases: `"SCIP"`, or the cvxpy name of another installed
            mixed-integer conic solver, such as `"MOSEK"`.
        integer_gap: the relative optimality gap at which one layer's problem counts as solved.
        integer_nodes: SCIP's node limit for one layer; unlike a time limit it is reproducible.
        integer_seconds: the time limit for one layer.

    Example:
        >>> AOSolver(integer_seconds=5).name
        'ao'
    """

    integer_solver: str = "SCIP"
    integer_gap: float = 1e-3
    integer_nodes: int = 500
    integer_seconds: float = 20.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check.instance("integer_solver", self.integer_solver, str)
        vars(self).update(
            integer_solver=self.integer_solver.upper(),
            integer_gap=check.number("integer_gap", self.integer_gap, at_least=0),
            integer_nodes=check.integer("integer_nodes", self.integer_nodes, 1, 2**62),
            integer_seconds=check.number("integer_seconds", self.integer_seconds, above=0),
        )

    @property
    def name(self) -> str:
        return "ao"


@dataclass(frozen=True, kw_only=True)
class LocalAOSolver(Settings):
    """`AOSolver` with each layer's surrogate maximised atom by atom, which suits sweeps.

    It takes the settings of `AOSolver` other than the `integer_` ones.

    Args:
        sweeps: the most passes over a layer's atoms in one phase step.
    """

    sweeps: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(sweeps=check.integer("sweeps", self.sweeps, 1, 2**62))

    @property
    def name(self) -> str:
        return "ao-local"
