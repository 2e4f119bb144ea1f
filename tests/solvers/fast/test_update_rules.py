"""Rules of the fast solver that good final rates do not prove."""

import math

import pytest
import torch

import torchsim as ts
from torchsim.kernels._constants import MEMORY
from torchsim.problem._score import score
from torchsim.solvers._stepper import Evaluation, lbfgs
from torchsim.solvers.fast._qos import set_demands, update_multipliers
from torchsim.solvers.fast._record import Record
from torchsim.solvers.fast._state import initial_state


def begun(**options):
    problem = ts.Problem(ts.Geometry(2, (3, 2), 2), ts.sample_channels(2, 2), **options)
    start = ts.optimize(problem, init="zf", max_iterations=0).design
    return problem, start, initial_state(problem, start)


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


def test_the_record_keeps_each_drops_best_point():
    problem, start, state = begun()
    record = Record(problem, state.x, score(problem, start))
    for mark, sinr in ((1, [7.0, 7.0]), (2, [3.0, 15.0])):
        state.x[:, 1] = mark
        state.sinr.copy_(torch.tensor(sinr)[:, None])
        record.offer(state)
    record.close_iteration()
    assert record.x[:, 1, 0].tolist() == [1, 2]
    assert record.history[-1].tolist() == pytest.approx([6, 8])


def test_a_multiplier_sums_the_shortfalls_and_is_never_negative():
    problem, _, state = begun(min_rate=1.0)
    demands = set_demands(problem, state)
    state.sinr.copy_(torch.tensor([0.25, 9.0]))
    for _ in range(3):
        update_multipliers(state, demands, stiffen=False)
    excess = state.terms[:, 1] - demands.goal
    torch.testing.assert_close(excess[:, 0], 3 * (demands.goal[:, 0] - math.asinh(0.5)))
    assert not excess[:, 1].any()
