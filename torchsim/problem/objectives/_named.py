"""The objectives that have names."""

from typing import Any

from torchsim._support import _checks as check
from torchsim.problem.objectives._capacity import Capacity
from torchsim.problem.objectives._energy import EnergyEfficiency
from torchsim.problem.objectives._objective import Objective, RateFunction
from torchsim.problem.objectives._rates import MaxMin, MinPower, SumRate
from torchsim.problem.objectives._secrecy import Secrecy

_NAMED = SumRate(), MaxMin(), MinPower(), Secrecy(), Capacity(), EnergyEfficiency()
OBJECTIVES: dict[str, Objective] = {objective.name: objective for objective in _NAMED}


def resolve_objective(objective: Any) -> Objective:
    """What a user's `objective` argument stands for."""
    if isinstance(objective, Objective):
        return objective
    if callable(objective) and not isinstance(objective, type):
        return RateFunction(objective)
    if not isinstance(objective, str):
        kinds = "a name, a function of the rates or an Objective instance"
        raise check.expected("objective", kinds, objective)
    return OBJECTIVES[check.choice("objective", objective, OBJECTIVES)]
