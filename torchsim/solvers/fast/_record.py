"""The best valid point of each drop so far."""

import math

import torch
from torch import Tensor

from torchsim.model._rates import rate_of
from torchsim.problem._problem import Problem
from torchsim.problem._score import Score, is_better, qos_shortfall
from torchsim.solvers.fast._state import State, attenuation

_ROUNDING_ROOM = 1 + 2e-5  # so that QoS met in float32 still holds in float64
_DECIBELS = 10 / math.log(10)


class Record:
    """It begins with the point `x` and the `start`'s score. `x` is then the best of each drop."""

    def __init__(self, problem: Problem, x: Tensor, start: Score) -> None:
        self._problem, self.x = problem, x.clone()
        self._shortfall, self._merit = start.shortfall.clone(), start.merit.clone()
        self._figure = start.figure.clone()
        self.history = [start.figure.clone()]

    def offer(self, state: State) -> None:
        """Keep the rows of `state` that are better. No drop may have two rows."""
        problem, drops, rates = self._problem, state.drop, rate_of(state.sinr)
        shortfall = qos_shortfall(rates, problem.thresholds[drops] * _ROUNDING_ROOM)
        power_dbm = problem.power_dbm - _DECIBELS * attenuation(problem, state.x).double()
        judged = rates, problem.user_weights[drops], power_dbm
        merit = problem._objective._merit(*judged)
        better = is_better(
            shortfall, merit, self._shortfall[drops], self._merit[drops], problem._group
        )
        self.x[drops] = torch.where(better[:, None, None], state.x, self.x[drops])
        for kept, new in (
            (self._shortfall, shortfall),
            (self._merit, merit),
            (self._figure, problem._objective._figure(*judged)),
        ):
            kept[drops] = torch.where(better, new, kept[drops])

    def close_iteration(self) -> None:
        self.history.append(self._figure.clone())
