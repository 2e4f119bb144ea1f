"""Awkward but ordinary problems, under every solver and start."""

import numpy as np
import plain
import pytest
import torch

import torchsim as ts

GEOMETRY = ts.Geometry(layers=2, atoms=(3, 2), antennas=3, gaps=0.8)
CHANNEL = ts.sample_channels(2, users=3)
SOLVERS = ["fast", "ao", "ao-local"]


def scaled(*factors):
    return CHANNEL.scaled(torch.tensor(factors, dtype=torch.float64))


def with_users(*users):
    parts = (CHANNEL.gain, CHANNEL.azimuth, CHANNEL.zenith)
    return ts.Channel.from_paths(*(part[:, list(users)] for part in parts))


AWKWARD = {
    "twins": {"channel": with_users(0, 0, 1), "min_rate": "zf"},
    "more users than antennas": {"channel": ts.sample_channels(2, users=5), "min_rate": "zf"},
    "silent user": {"channel": scaled(1, 0, 1), "min_rate": "zf"},
    "silent user with a demand": {"channel": scaled(1, 0, 1), "min_rate": 0.1},
    "all silent": {"channel": scaled(0, 0, 0)},
    "weak user": {"channel": scaled(1, 0.01, 1), "min_rate": 1e-4, "bits": 2},
    "-30 dBm": {"power_dbm": -30, "min_rate": "zf"},
    "60 dBm": {"power_dbm": 60, "min_rate": "zf"},
    "impossible in one drop": {"min_rate": [[0.01] * 3, [40.0] * 3]},
    "one layer": {"geometry": GEOMETRY.replace(layers=1), "architecture": "hsim"},
    "one atom": {"geometry": GEOMETRY.replace(atoms=(1, 1)), "passive": True},
    "one antenna": {"geometry": GEOMETRY.replace(antennas=1), "architecture": "dsim"},
    "one user": {"channel": with_users(0), "precoding": "diagonal"},
    "no range": {"geometry": GEOMETRY.replace(morph_range=0)},
    "range wider than the gap": {"geometry": GEOMETRY.replace(morph_range=3)},
}
HOPELESS = {"silent user with a demand": [False, False], "impossible in one drop": [True, False]}


def problem_of(**options):
    return ts.Problem(**{"geometry": GEOMETRY, "channel": CHANNEL, "power_dbm": 35} | options)


def network_for(problem):
    options = {"passive": problem.passive, "precoding": problem.precoding, "steps": 4}
    return ts.WarmStart(problem.geometry, problem.architecture, **options)


def solve(problem, solver, init="zf"):
    init = network_for(problem) if init == "network" else init
    return ts.optimize(
        problem, solver=solver, init=init, max_iterations=None if solver == "fast" else 2
    )


@pytest.mark.parametrize("init", ["zf", "random", "network"])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", AWKWARD)
def test_results_are_truthful_and_better_than_the_start(name, solver, init):
    problem = problem_of(**AWKWARD[name])
    init = network_for(problem) if init == "network" else init
    start, result = ts.optimize(problem, init=init, max_iterations=0), solve(problem, solver, init)
    plain.check_result(result)
    assert result.feasible.tolist() == HOPELESS.get(name, [True, True])
    # `optimize` itself ensures "no worse than the start", so ask for more.
    if name != "all silent" and isinstance(init, str):
        assert (result.sum_rate > 1.01 * start.sum_rate)[start.feasible].all()


@pytest.mark.parametrize("name", AWKWARD)
def test_gradients_are_finite(name):
    problem = problem_of(**AWKWARD[name])
    network = network_for(problem)
    design = network(problem)
    g = ts.cascaded_channel(
        problem.geometry, problem.channel, design.phases, design.morph, passive=problem.passive
    )
    ts.rates(g, design.precoder).sum().backward()
    assert network.phases.grad is not None
    assert all(p.grad is None or p.grad.isfinite().all() for p in network.parameters())


@pytest.mark.parametrize("name", [name for name in AWKWARD if "geometry" not in AWKWARD[name]])
@pytest.mark.parametrize("init", ["learned", "auto"])
def test_the_shipped_starts_cope(name, init):
    problem = problem_of(**AWKWARD[name] | {"geometry": ts.Geometry(), "precoding": "full"})
    result = ts.optimize(problem, init=init)
    plain.check_result(result)
    assert result.feasible.tolist() == HOPELESS.get(name, [True, True])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_hopeless_drop_does_not_disturb_the_other(solver):
    both = solve(problem_of(**AWKWARD["impossible in one drop"]), solver)
    alone = solve(problem_of(channel=CHANNEL[0], min_rate=0.01), solver)
    torch.testing.assert_close(both.rates[:1], alone.rates)


@pytest.mark.parametrize("init", ["zf", "network"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_tiny_complex64_channels_give_the_same_rates(solver, init):
    h = CHANNEL.response(GEOMETRY)
    usual = problem_of(channel=ts.Channel.from_matrix(h))
    tiny = usual.replace(
        channel=ts.Channel.from_matrix((h * 1e-12).to(torch.complex64)), noise_dbm=-104 - 240
    )
    want = solve(usual, solver, init)
    torch.testing.assert_close(ts.evaluate(tiny, want.design).rates, want.rates, atol=1e-5, rtol=0)
    torch.testing.assert_close(solve(tiny, solver, init).sum_rate, want.sum_rate, atol=0, rtol=0.01)


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_morphing_range_equals_rsim(solver):
    rigid = solve(problem_of(architecture="rsim"), solver)
    torch.testing.assert_close(solve(problem_of(**AWKWARD["no range"]), solver).rates, rigid.rates)


def read_only(array):
    array.setflags(write=False)
    return array


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "dress",
    [
        lambda h: h.astype(np.int8),
        lambda h: h.tolist(),
        lambda h: read_only(h.astype(">f8")),
        lambda h: np.asfortranarray(h[:, ::-1])[:, ::-1],
        lambda h: torch.tensor(h.T.copy()).T,
        lambda h: torch.tensor(h, dtype=torch.complex128, requires_grad=True).conj(),
    ],
)
def test_any_kind_of_array_gives_the_same_result(solver, dress):
    h = np.random.default_rng(0).integers(-5, 6, (3, 6))
    want, got = (
        solve(problem_of(channel=ts.Channel.from_matrix(given), noise_dbm=30), solver)
        for given in (h.astype(complex), dress(h))
    )
    torch.testing.assert_close(got.rates, want.rates)
    assert not got.rates.requires_grad


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("init", ["zf", "network"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_any_autograd_mode_gives_the_same_result(solver, init, mode):
    options = {"geometry": GEOMETRY.replace(max_step=0.2), "min_rate": "zf"}
    with mode():
        got = solve(problem_of(channel=ts.sample_channels(2, users=3), **options), solver, init)
    torch.testing.assert_close(got.rates, solve(problem_of(**options), solver, init).rates)
