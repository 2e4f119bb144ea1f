"""The CPU kernel against the torch engine, and the torch engine against autograd."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsim as ts
from torchsim._starts import random_start
from torchsim.problem._utility import utility
from torchsim.solvers.fast._numba_engine import NumbaEngine
from torchsim.solvers.fast._qos import set_demands
from torchsim.solvers.fast._state import State, initial_state, split
from torchsim.solvers.fast._torch_engine import TorchEngine

SMALL = ts.Geometry(layers=3, atoms=(4, 3), antennas=5, gaps=[0.8, 0.5, 0.7])
CASES = {
    "sfim": {},
    "rsim": {"architecture": "rsim"},
    "dsim": {"architecture": "dsim"},
    "hsim": {"architecture": "hsim", "geometry": ts.Geometry(layers=4, atoms=(3, 3))},
    "passive": {"passive": True},
    "passive dsim": {"passive": True, "architecture": "dsim"},
    "diagonal": {"precoding": "diagonal", "weights": [1, 2, 0.5]},
    "qos": {"min_rate": [0.5, 3, 0]},
    "bits": {"bits": 2},
    "lateral rows": {"geometry": SMALL.replace(max_step=0.05, atom_spacing=0.2)},
    "wide gaps": {"geometry": SMALL.replace(gaps=[1, 300.3, 2000.7]), "power_dbm": 130},
    "many users": {"channel": ts.sample_channels(2, users=9)},
    "one atom": {"geometry": ts.Geometry(layers=2, atoms=(1, 1), antennas=1)},
    "matrix": {"channel": ts.Channel.from_matrix(ts.sample_channels(2, 3).response(SMALL))},
}


def prepared(name, device="cpu"):
    defaults = {"geometry": SMALL, "channel": ts.sample_channels(2, users=3), "power_dbm": 35}
    problem = ts.Problem(**defaults | CASES[name])
    loose = problem.replace(geometry=problem.geometry.replace(max_step=None), bits=None)
    state = initial_state(problem, random_start(loose, slice(0, 2), seed=0))
    set_demands(problem, state)
    state.pulls[:] = torch.tensor([0.7 * bool(problem.bits), 0.7])
    problem = problem.replace(channel=problem.channel.to(device))
    return problem, State._make(part.to(device) for part in state)


def on_both(name, call):
    results = []
    for engine in (TorchEngine, NumbaEngine):
        problem, state = prepared(name)
        before = state.x.clone()
        results.append((state, call(engine(problem), state, any(problem.limits.moving))))
    return before, *results


def assert_near(got, want, share):
    torch.testing.assert_close(got, want, rtol=0, atol=share * want.abs().max().item())


@pytest.mark.parametrize("name", CASES)
def test_the_kernel_gives_the_same_value_and_gradient(name):
    _, (want, want_slope), (got, slope) = on_both(name, lambda e, s, free: e.gradient(s, free))
    assert_near(got.value, want.value, 1e-4)
    assert_near(got.sinr, want.sinr, 1e-4)
    assert_near(slope, want_slope, 3e-4)


@pytest.mark.parametrize("method", ["adam", "lbfgs"])
@pytest.mark.parametrize("name", ["sfim", "rsim", "dsim", "passive", "diagonal", "lateral rows"])
def test_the_kernel_takes_the_same_steps(name, method):
    def call(engine, state, free):
        pace = torch.tensor([0.02] * 4 + [0.01 * free] * 3)
        if method == "adam":
            engine.adam(state, pace.repeat(5, 1), free)
        else:
            engine.lbfgs(state, 10 * pace, 5, free)

    before, (want, _), (got, _) = on_both(name, call)
    assert_near(got.x - before, want.x - before, 5e-3)
    assert_near(got.value, want.value, 1e-3)


def test_the_kernel_makes_the_same_discrete_moves():
    slack = torch.from_numpy(np.random.default_rng(0).exponential(size=(3, 3, 12))).float()
    scale = torch.tensor([0.0, 0.02], dtype=torch.float64)
    before, (want, _), (got, _) = on_both("bits", lambda e, s, _: e.search(s, slack, scale))
    assert ((want.x - before).abs() > 1).sum() > 10
    assert_near(got.x, want.x, 1e-5)


@pytest.mark.parametrize("name", ["sfim", "diagonal", "qos", "many users"])
def test_the_torch_gradient_matches_autograd(name):
    problem, state = prepared(name)
    got = TorchEngine(problem).gradient(state._replace(pulls=0 * state.pulls), True)
    x = state.x.double().requires_grad_()
    amplitudes, phases, morph = split(problem, x)
    g = ts.cascaded_channel(problem.geometry, problem.scaled_channel, phases, morph)
    share = amplitudes / amplitudes.norm(dim=1, keepdim=True)
    value = utility(g, share, state.terms, problem.precoding == "diagonal").value
    assert_near(got.double(), torch.autograd.grad(value.sum(), x)[0], 1e-4)


@pytest.mark.parametrize("name", ["passive", "bits", "lateral rows"])
def test_the_gradient_of_norms_and_penalties_matches_finite_differences(name):
    problem, state = prepared(name)
    engine = NumbaEngine(problem)

    def at(x):
        state.x.copy_(x)
        for _ in range(300 if problem.passive else 1):  # until the carried vectors settle
            slope = engine.gradient(state, True)
        return state.value.clone(), slope

    x = state.x.clone()
    slope = at(x)[1]
    step = 2e-3 * slope / slope.norm(dim=(1, 2), keepdim=True)
    assert_near((at(x + step)[0] - at(x - step)[0]) / 2, (slope * step).sum((1, 2)).double(), 1e-2)


def test_carried_vectors_find_the_spectral_norms():
    problem, state = prepared("passive")
    engine = NumbaEngine(problem)
    for _ in range(100):
        engine.gradient(state, True)
    _, phases, morph = split(problem, state.x.double())
    g = ts.cascaded_channel(problem.geometry, problem.scaled_channel, phases, morph, passive=True)
    share = torch.nn.functional.normalize(split(problem, state.x.double())[0])
    assert_near(state.sinr, utility(g, share, state.terms, False).sinr, 0.02)


class HostTraffic(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(isinstance(a, torch.Tensor) and a.is_cpu and a.ndim for a in args)
        return function(*args, **(kwargs or {}))


def test_torch_steps_stay_on_the_device():
    """A meta tensor has no values, so reading one back would raise."""
    problem, state = prepared("passive", "meta")
    engine, pace = TorchEngine(problem), torch.ones(7, device="meta")
    engine.gradient(state, True)
    with HostTraffic() as traffic:
        engine.adam(state, pace[None], True)
        engine.lbfgs(state, pace, 1, True)
    assert traffic.count == 0 and state.value.is_meta
