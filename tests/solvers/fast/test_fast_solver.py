import itertools

import numpy as np
import plain
import pytest
import torch

import torchsim as ts
from benchmarks.common import paper_drops
from benchmarks.quality.peers import peer_case

SMALL = ts.Geometry(layers=3, atoms=(4, 3), antennas=3, gaps=0.7)
CHANNEL = ts.sample_channels(3, users=3, seed=5)
ARCHITECTURES = ["rsim", "dsim", "hsim", "sfim"]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bits": 1, "min_rate": "zf"},
        {"passive": True, "bits": 3, "min_rate": 0.1},
        {"precoding": "diagonal", "min_rate": [0.2, 0, 0.1]},
        {"geometry": SMALL.replace(max_step=0.1, atom_spacing=0.25), "power_dbm": 40},
        {"channel": ts.Channel.from_matrix(CHANNEL.response(SMALL))},
    ],
)
def test_results_are_true_and_valid(architecture, options):
    defaults = {"geometry": SMALL, "channel": CHANNEL, "power_dbm": 30}
    result = ts.optimize(ts.Problem(architecture=architecture, **defaults | options), init="zf")
    plain.check_result(result)
    assert set(result.status) == {"converged"} and result.feasible.all()
    assert (result.sum_rate > result.history[:, 0] + 0.3).all()
    if options.get("min_rate") in (None, "zf"):
        assert (result.history.diff() >= 0).all()


def test_one_layer_and_one_user_reach_the_closed_form_optimum():
    geometry, channel = ts.Geometry(layers=1, antennas=1, thickness=2), ts.sample_channels(1, 1)
    flat = np.zeros((1, 36))
    terms = plain.user_channels(geometry, channel, 0, flat[0])[0]
    best = np.abs(terms * plain.gap_matrices(geometry, flat)[0][:, 0]).sum()
    result = ts.optimize(ts.Problem(geometry, channel, "rsim"))
    assert result.sum_rate.item() == pytest.approx(np.log2(1 + best**2 * 10**12.9), rel=1e-5)


def test_discrete_phases_reach_the_brute_force_optimum():
    geometry = ts.Geometry(layers=2, atoms=(2, 2), antennas=2, gaps=0.8)
    problem = ts.Problem(geometry, ts.sample_channels(1, users=2), "rsim", bits=1, power_dbm=40)
    phases = np.pi * np.array(list(itertools.product([0, 1], repeat=8))).reshape(-1, 2, 4)
    g = ts.cascaded_channel(geometry, problem.channel, phases)
    best = ts.rates(g, ts.wmmse(g, 40)).sum(1).max()
    assert ts.optimize(problem, restarts=4).sum_rate >= best * (1 - 1e-4)


def test_weights_move_the_rate_to_the_user_who_counts():
    problem = ts.Problem(SMALL, CHANNEL, power_dbm=35)
    even, weighted = (ts.optimize(problem.replace(weights=w)) for w in (None, [1, 1, 20]))
    assert (weighted.rates[:, 2] > even.rates[:, 2]).all()
    assert (weighted.weighted_sum_rate > even.rates @ torch.tensor([1, 1, 20.0]).double()).all()


@pytest.mark.parametrize("options", [{}, {"bits": 2, "passive": True, "min_rate": 0.2}])
def test_the_torch_backend_lands_near_the_kernel(options):
    problem = ts.Problem(SMALL, CHANNEL, power_dbm=35, **options)
    kernel, eager = (
        ts.optimize(problem, solver=ts.FastSolver(effort=0.3, backend=name), max_iterations=20)
        for name in ("numba", "torch")
    )
    plain.check_result(eager)
    assert eager.sum_rate.mean() > 0.9 * kernel.sum_rate.mean()


def test_large_flat_layers_go_by_fft():
    geometry = ts.Geometry(layers=2, atoms=(20, 20))
    problem = ts.Problem(geometry, ts.sample_channels(1), "dsim")
    result = ts.optimize(problem, init="zf", max_iterations=2)
    dense = ts.cascaded_channel(
        geometry, problem.channel, result.phases, result.morph.clone().requires_grad_()
    )
    torch.testing.assert_close(ts.rates(dense, result.precoder), result.rates)
    assert result.sum_rate > result.history[0, 0] + 3


@pytest.mark.parametrize("limit", [1, 2, 5, 17])
@pytest.mark.parametrize("options", [{}, {"bits": 2, "passive": True, "min_rate": "zf"}])
def test_a_short_run_keeps_to_its_limit(limit, options):
    result = ts.optimize(ts.Problem(SMALL, CHANNEL, **options), max_iterations=limit)
    plain.check_result(result)
    assert result.history.shape[1] == result.iterations.max() + 1 <= limit + 1


def test_bending_every_layer_is_no_worse_than_bending_two_across_wide_gaps():
    problem = ts.Problem(ts.Geometry(gaps=6), ts.sample_channels(16, seed=5))
    sfim, hsim = (ts.optimize(problem.replace(architecture=a)).sum_rate for a in ("sfim", "hsim"))
    assert sfim.mean() > 0.99 * hsim.mean()


def test_slight_minimum_rates_do_not_hold_the_history_back():
    free = ts.Problem(ts.Geometry(), ts.sample_channels(8, seed=5))
    gains = []
    for problem in (free, free.replace(min_rate="zf")):
        history = ts.optimize(problem, init="learned").history.mean(0)
        gains.append(history[3] - history[0])
    assert gains[1] > 0.8 * gains[0] > 0


@pytest.mark.parametrize("precoding", ["full", "diagonal"])
@pytest.mark.parametrize("architecture", ["rsim", "sfim"])
def test_default_stopping_at_high_snr_is_near_a_run_ten_times_as_long(architecture, precoding):
    problem = ts.Problem(
        ts.Geometry(), ts.sample_channels(3), architecture, power_dbm=60, precoding=precoding
    )
    usual = ts.optimize(problem, init="zf")
    limit = 10 * int(usual.iterations.max())
    long = ts.optimize(problem, init="zf", solver=ts.FastSolver(tolerance=0), max_iterations=limit)
    assert (usual.sum_rate >= 0.98 * long.sum_rate).all()


@pytest.mark.parametrize(
    ("options", "floors"),
    [
        ({}, (6.6, 7.3, 9.4, 14.2)),
        ({"bits": 2}, (5.0, 5.7, 7.9, 12.4)),
        ({"passive": True}, (6.6, 7.1, 7.9, 8.2)),
    ],
)
def test_the_rate_floors_hold_on_fresh_drops(options, floors):
    for architecture, floor in zip(ARCHITECTURES, floors, strict=True):
        problem = ts.Problem(ts.Geometry(), ts.sample_channels(12, seed=7), architecture, **options)
        assert ts.optimize(problem, init="zf").sum_rate.mean() >= floor


def test_qos_holds_on_the_outside_drops(cases):
    problem = ts.Problem(ts.Geometry(), paper_drops(cases), min_rate=1.0)
    assert ts.optimize(problem, init="zf").feasible.sum() >= 31
    assert ts.optimize(problem.replace(min_rate="zf", bits=2), init="zf").feasible.all()


@pytest.mark.parametrize(
    ("name", "ratio"),
    [("an_mumiso_L2_N100", 1.4), ("an_mumiso_L7_N100", 1.7), ("simpy_mu_L2_N25", 1.0)],
)
def test_the_peers_rates_are_reproduced_and_beaten(cases, name, ratio):
    ours, theirs = [], []
    for problem, design, reported in peer_case(cases / f"{name}.npz"):
        scored = ts.evaluate(problem, design).rates[0]
        np.testing.assert_allclose(scored, reported["user_rates"], atol=1e-4)
        ours.append(ts.optimize(problem, init="zf").sum_rate.item())
        theirs.append(reported["sum_rate"])
    assert np.mean(ours) >= ratio * np.mean(theirs) and (np.array(ours) >= theirs).all()
