"""`init=` as a user's function or module."""

import math

import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchsim as ts

SMALL = ts.Geometry(layers=2, atoms=(3, 2), antennas=3, gaps=0.7)
PROBLEM = ts.Problem(SMALL, ts.sample_channels(4, 2), power_dbm=40)


def wild(seed=0):
    """Phases and heights that mind no limit."""
    return tuple(np.random.default_rng(seed).normal(size=(2, 4, 2, 6)) * 3)


def start(problem, init, **options):
    return ts.optimize(problem, init=init, max_iterations=0, **options)


@given(
    st.integers(0, 1000),
    st.sampled_from(["rsim", "dsim", "hsim", "sfim"]),
    st.sampled_from([None, 1, 3]),
    st.sampled_from(["full", "diagonal"]),
    st.sampled_from(["phases", "pair", "design"]),
)
def test_whatever_is_returned_becomes_a_valid_design(seed, architecture, bits, precoding, form):
    phases, morph = wild(seed)
    forms = {
        "phases": phases[0],
        "pair": (torch.from_numpy(phases).float(), morph[:1]),
        "design": ts.Design(phases, morph, np.full((3, 2), 9.0)),
    }
    problem = PROBLEM.replace(architecture=architecture, bits=bits, precoding=precoding)
    result = start(problem, lambda _: forms[form])
    plain.check_result(result)
    assert result.feasible.all() and (result.sum_rate > 0).all() and result.init == "own"


@pytest.mark.parametrize(
    "options",
    [
        {"propagation": "dipoles", "channel": ts.sample_channels(4, 2, broadside=True)},
        {"atom": ts.AtomTable([0.9, 0.8j, -0.7])},
        {"band": ts.Band(28e9, 1e9, 3)},
        {"shared": ("morph", "precoder"), "group_size": 2},
        {"objective": "max-min"},
        {"probes": ts.sample_channels(1, 1, seed=5), "objective": "secrecy"},
    ],
)
def test_it_starts_every_kind_of_problem(options):
    problem = PROBLEM.replace(**options)
    first = start(problem, lambda _: wild())
    assert first.feasible.all() and (first.sum_rate > 0).all()


def test_the_added_precoder_is_as_good_as_wmmse_and_a_returned_one_is_kept():
    result = start(PROBLEM, lambda _: wild())
    g = ts.cascaded_channel(SMALL, PROBLEM.channel, result.phases, result.morph)
    best = ts.rates(g, ts.wmmse(g, 40)).sum(1)
    assert result.sum_rate.mean() > 0.99 * best.mean()
    poor = ts.Design(result.phases, result.morph, torch.ones(3, 2))
    assert torch.equal(start(PROBLEM, lambda _: poor).precoder.real, torch.ones(4, 3, 2).double())


def test_the_added_diagonal_powers_are_near_the_best_on_a_grid():
    result = start(PROBLEM.replace(precoding="diagonal"), lambda _: wild())
    g = ts.cascaded_channel(SMALL, PROBLEM.channel, result.phases, result.morph).numpy()
    splits = [np.eye(3, 2) * np.sqrt([first, 10 - first]) for first in np.linspace(0, 10, 41)]
    best = [max(plain.rates(drop, w, -104).sum() for w in splits) for drop in g]
    assert result.sum_rate.mean() > 0.97 * np.mean(best)


def test_the_added_precoder_gives_a_weak_user_its_minimum_rate():
    problem = PROBLEM.replace(channel=PROBLEM.channel.scaled(torch.tensor([3.0, 0.3])))
    assert (start(problem, lambda _: wild()).rates[:, 1] < 0.002).any()
    assert start(problem.replace(min_rate=0.002), lambda _: wild()).feasible.all()


def test_the_solver_goes_on_from_it_and_keeps_what_is_held():
    first = start(PROBLEM, lambda _: wild())
    solved = ts.optimize(PROBLEM, init=lambda _: wild(), hold="morph", max_iterations=20)
    torch.testing.assert_close(solved.history[:, 0], first.sum_rate)
    assert torch.equal(solved.morph, first.morph) and (solved.sum_rate > first.sum_rate).all()


def test_it_is_said_when_a_held_shape_had_to_be_changed():
    assert start(PROBLEM, lambda _: wild()).remarks == ()
    held = start(PROBLEM.replace(architecture="rsim"), lambda _: wild(), hold="morph")
    assert "flattened. To hold a shape as it is, give a Design" in held.remarks[0]


def test_each_drop_gets_its_own_start_when_the_drops_are_solved_in_parts(monkeypatch):
    whole = start(PROBLEM, lambda _: wild())
    monkeypatch.setattr("torchsim._solving._plan_chunks", lambda *_: [slice(0, 1), slice(1, 4)])
    torch.testing.assert_close(start(PROBLEM, lambda _: wild()).rates, whole.rates)


def test_a_module_runs_without_dropout_and_keeps_its_mode():
    class Dropping(nn.Dropout):
        def forward(self, problem):
            return super().forward(torch.ones(2, 6))

    module = Dropping()
    assert (start(PROBLEM, module).phases == 1).all() and module.training


def test_a_function_may_use_autograd():
    def one_step(problem):
        phases = torch.ones(2, 6, requires_grad=True)
        return phases - torch.autograd.grad(phases.square().sum(), phases)[0] / 4

    result = start(PROBLEM, one_step)
    assert (result.phases == 0.5).all() and not result.phases.requires_grad


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, r"init: expected it to return a Design, \(phases, morph\) or phases, got NoneType"),
        (torch.zeros(4, 12), r"init's phases: expected shape \[B, L=2, N=6\]"),
        (torch.zeros(3, 2, 6), "init's phases: expected 1 drop or the problem's 4, got 3"),
        ((torch.zeros(2, 6), torch.full((2, 6), math.nan)), "init's morph: expected finite"),
        (torch.zeros(2, 6) * 1j, "init's phases: expected real numbers"),
        (ts.Design(*torch.zeros(2, 2, 6), torch.ones(2, 2)), r"init\.precoder: expected shape"),
    ],
)
def test_a_wrong_return_value_is_named(returned, message):
    with pytest.raises((ValueError, TypeError), match=message):
        start(PROBLEM, lambda _: returned)


def test_a_class_is_not_mistaken_for_a_function():
    with pytest.raises(TypeError, match="got the class Identity; call it"):
        start(PROBLEM, nn.Identity)
