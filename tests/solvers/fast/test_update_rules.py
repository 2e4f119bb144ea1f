"""Rules of the fast solver that good final rates do not prove."""

import math

import pytest
import torch
from solver_parts import begun

import torchsim as ts
from torchsim.kernels._constants import MEMORY
from torchsim.solvers.driver._incumbent import Incumbent, Offer
from torchsim.solvers.driver._multipliers import update_multipliers
from torchsim.solvers.driver._stepper import Evaluation, lbfgs


class Parabola:
    def evaluate(self, x):
        return Evaluation(-x.square().sum((1, 2)).double(), -2 * x, x[:, 0].clone())

    def project(self, x):
        return x

    def free_part(self, x, gradient):
        return gradient


def test_lbfgs_refuses_a_step_that_loses():
    x = torch.tensor([0.1, 3.0]).view(2, 1, 1)  # the first step has length 1
    memory = torch.zeros(2, MEMORY, 2, 1, 1), torch.zeros(2, MEMORY + 1, dtype=torch.float64)
    found = lbfgs(Parabola(), x, *memory, torch.ones(1), steps=1)
    assert x.flatten().tolist() == pytest.approx([0.1, 2])
    assert found.value.tolist() == pytest.approx([-0.01, -4])


def test_the_incumbent_keeps_each_drops_best_point_and_its_own_history():
    def offer(mark, merit):
        merit = torch.tensor(merit)
        return Offer(torch.arange(2), torch.full((2, 1, 1), mark), 0 * merit, merit, -merit)

    incumbent = Incumbent(offer(0, [1.0, 1.0]), group=1)
    for mark, merit, active in ((1, [7.0, 1.0], [True, False]), (2, [3.0, 15.0], [True, True])):
        incumbent.consider(offer(mark, merit))
        incumbent.close_iteration(torch.tensor(active))
    assert incumbent.best.x.flatten().tolist() == [1, 2]
    assert incumbent.iterations.tolist() == [2, 1]
    assert incumbent.history().tolist() == [[-1, -7, -7], [-1, -15, -15]]


def test_a_multiplier_sums_the_shortfalls_and_is_never_negative():
    engine, state = begun(
        ts.Problem(ts.Geometry(2, (3, 2), 2), ts.sample_channels(2, 2), min_rate=1.0)
    )
    state.readings.copy_(torch.tensor([0.25, 9.0]))
    for _ in range(3):
        update_multipliers(state, engine.goal.levels(state), stiffen=False)
    goal = state.first_terms[:, 1]
    excess = state.terms[:, 1] - goal
    torch.testing.assert_close(excess[:, 0], 3 * (goal[:, 0] - math.asinh(0.5)))
    assert not excess[:, 1].any()
