"""What `maximize` finds: valid designs, true values, and optima that are known."""

import itertools

import numpy as np
import own
import plain
import plain_links
import pytest
import torch

import torchsim as ts
from torchsim.maximizing._function import checked_function
from torchsim.maximizing._goal import FunctionGoal
from torchsim.maximizing._start import first_point
from torchsim.problem._constraints import Terms
from torchsim.solvers.driver._engine import Engine

GEOMETRY = ts.Geometry(layers=2, atoms=(3, 3), antennas=2, gaps=0.8)
PATHS = ts.sample_channels(2, users=2, seed=5, broadside=True)
POINTS = ts.Channel.from_points([[[0, 4, -1], [1, 5, 2]], [[2, 3, 0], [0, 6, 1]]], gain=1e-5)
RIGID = ts.Stack(GEOMETRY, PATHS, "rsim")
BAND = ts.Band(28e9, 2e9, 2)

HARDWARE = {
    "rsim": {},
    "dsim": {"architecture": "dsim"},
    "hsim": {"architecture": "hsim", "geometry": GEOMETRY.replace(layers=3, gaps=0.8)},
    "sfim": {"architecture": "sfim"},
    "bits": {"architecture": "sfim", "bits": 2},
    "table": {"atom": ts.AtomTable(own.uneven_s21(5))},
    "atom and band": {"architecture": "sfim", "atom": own.Lossy(), "band": BAND},
    "passive": {"architecture": "sfim", "passive": True},
    "max_step": {"architecture": "sfim", "geometry": GEOMETRY.replace(max_step=0.05)},
    "matrix": {"architecture": "sfim", "channel": ts.Channel.from_matrix(PATHS.response(GEOMETRY))},
    "many receivers": {"channel": ts.sample_channels(2, users=32), "bits": 3},
    "points": {"architecture": "sfim", "channel": POINTS},
    "float32": {"channel": PATHS.to(torch.float32)},
    "dipoles": {"architecture": "sfim", "propagation": "dipoles"},
    "dipoles, bits and band": {"propagation": "dipoles", "bits": 1, "band": BAND},
}


def total_capacity(g):
    return sum(ts.capacity(each) for each in g)


def check_capacities(found):
    for drop, value in enumerate(found.value):
        cascades = plain_links.cascades(found, drop)
        bands = [g if g.ndim == 3 else g[None] for g in cascades]
        expected = sum(np.mean([plain_links.capacity(g) for g in band]) for band in bands)
        assert value.item() == pytest.approx(expected, rel=1e-7)
    torch.testing.assert_close(found.history[:, -1], found.value)
    assert (found.value > 1.15 * found.history[:, 0]).all()


@pytest.mark.parametrize("name", HARDWARE)
def test_any_hardware_gets_a_valid_design_and_its_true_value(name):
    stack = RIGID.replace(**HARDWARE[name])
    found = ts.maximize(total_capacity, [stack], max_iterations=4)
    check_capacities(found)
    assert found.morph[0].any() == (stack.architecture != "rsim")
    assert (found.states[0] is not None) == stack.is_discrete
    if name == "table":
        delays = -np.angle(own.uneven_s21(5))[found.states[0]]
        np.testing.assert_allclose(np.exp(1j * found.phases[0].numpy()), np.exp(1j * delays))


def test_stacks_may_differ_in_everything_and_each_is_designed():
    larger = ts.Geometry(layers=1, atoms=(4, 3), antennas=3, gaps=1.0, max_step=0.1)
    stacks = [
        RIGID.replace(bits=2, band=BAND),
        ts.Stack(larger, ts.sample_channels(2, 4, broadside=True), "sfim", passive=True),
        ts.Stack(GEOMETRY, POINTS, "dsim", propagation="dipoles"),
    ]
    found = ts.maximize(total_capacity, stacks, max_iterations=6)
    check_capacities(found)
    start = ts.maximize(total_capacity, stacks, max_iterations=0)
    for after, before in zip(found.channels, start.channels, strict=True):
        assert (ts.capacity(after) > 1.2 * ts.capacity(before)).all()


def test_one_layer_reaches_the_coherent_sum():
    geometry = ts.Geometry(layers=1, atoms=(4, 4), antennas=1, gaps=1.0)
    channel = ts.sample_channels(3, users=1)
    found = ts.maximize(lambda g: g[0].abs().flatten(), ts.Stack(geometry, channel, "rsim"))
    (feed,) = plain.gap_matrices(geometry, np.zeros((1, 16)))
    best = [abs(plain.user_channels(geometry, channel, d, [0] * 16)) @ abs(feed) for d in range(3)]
    np.testing.assert_allclose(found.value, np.ravel(best), rtol=1e-4)
    assert set(found.status) == {"converged"}


def test_two_tiny_stacks_of_one_bit_reach_the_exhaustive_optimum():
    geometry = ts.Geometry(layers=2, atoms=(3, 1), antennas=1, gaps=1.0)
    ends = [ts.sample_channels(3, users=3, seed=seed, broadside=True) for seed in (1, 2)]
    stacks = [ts.Stack(geometry, end, "rsim", bits=1) for end in ends]
    found = ts.maximize(lambda g: (g[1].mT @ g[0]).abs().flatten(), stacks)
    settings = np.reshape(list(itertools.product([0, np.pi], repeat=6)), (-1, 2, 3))
    for drop, value in enumerate(found.value):
        sender, receiver = (
            np.hstack([plain.cascade(geometry, end, drop, s, 0 * s) for s in settings])
            for end in ends
        )
        assert value.item() == pytest.approx(np.abs(receiver.T @ sender).max(), rel=0.01, abs=0)


def test_the_power_gain_is_that_of_the_design_and_has_its_note():
    geometry = ts.Geometry(layers=4, atoms=(4, 4), antennas=2, gaps=0.6)
    stacks = [RIGID, ts.Stack(geometry, PATHS, "sfim")]
    found = ts.maximize(total_capacity, stacks, max_iterations=3)
    for index, stack in enumerate(stacks):
        field = plain.transfer(stack.geometry, found.phases[index][0], found.morph[index][0])
        assert found.power_gain[index][0].item() == pytest.approx(np.linalg.norm(field) ** 2 / 2)
    (note,) = found.notes
    assert note.startswith("Stack 1: Power gain is above 1 in 2 of 2") and note in str(found)
    assert f"{found.power_gain[1][0]:.4g}" in str(found)


@pytest.mark.parametrize("options", [{"band": BAND}, {"propagation": "dipoles"}])
def test_the_gradient_of_the_goal_matches_finite_differences(options):
    def value(g, w, power):
        return ts.rates(g[0], w).sum(1) * ts.capacity(g[1], power)

    def constraints(g, w, power):
        return torch.stack([1e-3 - w.abs().square().sum((1, 2)), power - 40, power], 1)

    stacks = [RIGID.replace(architecture="sfim"), ts.Stack(GEOMETRY, POINTS, "sfim", **options)]
    free = {"w": [[[0.3, 0.1j], [0.2, -0.4]]] * 2, "power": [20, 25]}
    function = checked_function(value, constraints, stacks, None, free, None)
    goal = FunctionGoal(function, first_point(function, "random", seed=0), compiled=False)
    engine = Engine(goal, compiled=False)
    state = goal.state
    Terms.of(state.terms).target.add_(0.1)
    random = torch.Generator().manual_seed(0)
    slots = [*goal.variables.own.values()]
    for stack in goal.variables.stacks:
        slots += [stack.angle_slot, stack.height_slot]
    with torch.no_grad():
        gradient = engine.gradient(state, shaping=True)
        for slot in slots:
            step = torch.zeros_like(state.x)
            slot.of(step).normal_(std=1e-6, generator=random)
            ends = [state.scratch()._replace(x=state.x + sign * step) for sign in (1, -1)]
            for end in ends:
                engine.gradient(end, shaping=True)
            change = (ends[0].value - ends[1].value) / 2
            torch.testing.assert_close((gradient * step).sum((1, 2)), change, rtol=1e-4, atol=0)


def test_many_receivers_have_the_slopes_that_they_have_in_halves():
    """So many are reached from the antennas' side, and half as many from their own."""
    stack = RIGID.replace(channel=ts.sample_channels(2, users=32))
    random = torch.Generator().manual_seed(0)
    responses = torch.randn(2, 1, 2, 9, dtype=torch.cdouble, generator=random)
    by_g = torch.randn(2, 32, 2, dtype=torch.cdouble, generator=random)
    flat = torch.zeros(2, 2, 9, dtype=torch.float64)
    h = stack.channel.response(GEOMETRY)

    def slope(rows):
        channel = ts.Channel.from_matrix(1e6 * h[:, rows])
        _, pullback = stack.hardware.linearize(stack.limits, channel, flat, False)(responses, flat)
        return pullback(by_g[:, rows])[0]

    torch.testing.assert_close(slope(slice(32)), slope(slice(16)) + slope(slice(16, 32)))
