"""The solvers' names."""

from torchsim._support import _checks as check
from torchsim.solvers._protocol import Solver
from torchsim.solvers.ao._solver import AOSolver, LocalAOSolver
from torchsim.solvers.fast._solver import FastSolver

SOLVERS = {"fast": FastSolver, "ao": AOSolver, "ao-local": LocalAOSolver}


def resolve_solver(solver: str | Solver) -> Solver:
    if isinstance(solver, Solver) and not isinstance(solver, type):
        return solver
    return SOLVERS[check.choice("solver", solver, SOLVERS)]()
