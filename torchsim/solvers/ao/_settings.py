"""The constants of the algorithm, checked. `AOSolver` and `LocalAOSolver` describe them."""

from dataclasses import dataclass

from torchsim._support import _checks as check

DEFAULT_ITERATIONS = 50
_LARGEST_COUNT = 2**62  # SCIP and Numba hold a count in 64 bits


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What both variants share. The paper gives no values; the penalty's three were tuned."""

    tolerance: float = 1e-4
    penalty: float = 0.1
    penalty_shrink: float = 0.3
    penalty_rounds: int = 30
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


@dataclass(frozen=True, kw_only=True)
class ConicSettings(Settings):
    """Each layer's phases come from a conic or mixed-integer solver."""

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
            integer_nodes=check.integer("integer_nodes", self.integer_nodes, 1, _LARGEST_COUNT),
            integer_seconds=check.number("integer_seconds", self.integer_seconds, above=0),
        )


@dataclass(frozen=True, kw_only=True)
class LocalSettings(Settings):
    """Each layer's phases come from coordinate ascent."""

    sweeps: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(sweeps=check.integer("sweeps", self.sweeps, 1, _LARGEST_COUNT))
