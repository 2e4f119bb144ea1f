"""The CPU kernel against the torch engine, and the torch engine against autograd."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsim as ts
from torchsim._starts import random_start
from torchsim.problem._utility import utility
from torchsim.solvers.fast._numba_engine import NumbaEngine
from torchsim.solvers.fast._qos import set_demands
from torchsim.solvers.fast._state import State, attenuation, initial_state, split
from torchsim.solvers.fast._torch_engine import TorchEngine

SMALL = ts.Geometry(layers=3, atoms=(4, 3), antennas=5, gaps=[0.8, 0.5, 0.7])
POINTS = ts.Channel.from_points([[[0, 5, 1], [2, 3, 0], [-1, 9, 2]]] * 2, gain=1e-6)
CASES = {
    "sfim": {},
    "rsim": {"architecture": "rsim"},
    "dsim": {"architecture": "dsim"},
    "hsim": {"architecture": "hsim", "geometry": ts.Geometry(layers=4, atoms=(3, 3))},
    "passive": {"passive": True},
    "passive dsim": {"passive": True, "architecture": "dsim"},
    "diagonal": {"precoding": "diagonal", "weights": [1, 2, 0.5]},
    "qos": {"min_rate": [0.5, 3, 0]},
    "max-min": {"objective": "max-min", "weights": [1, 0, 2], "min_rate": [0, 0.5, 0]},
    "min-power": {"objective": "min-power", "min_rate": [0.5, 1, 2]},
    "diagonal min-power": {"objective": "min-power", "min_rate": 1, "precoding": "diagonal"},
    "points": {"architecture": "rsim", "channel": POINTS},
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
    attenuation(problem, state.x)[:] = 0.8 * (problem.objective == "min-power")
    kernel = NumbaEngine(problem)
    for _ in range(300 * problem.passive):  # until the kernel's carried vectors settle
        kernel.gradient(state, True)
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


@pytest.mark.parametrize("engine", [TorchEngine, NumbaEngine])
def test_the_level_search_ends_where_no_single_move_gains(engine):
    problem, state = prepared("bits")
    state.pulls.zero_()
    phases = split(problem, state.x)[1]
    phases.copy_(ts.quantize(phases, 2))
    searcher = engine(problem)
    searcher.gradient(state, False)
    before = state.value.clone()
    searcher.search(state, torch.zeros(25, 3, 12), torch.zeros(2, dtype=torch.float64))
    assert (state.value > 1.5 * before).all()
    turns = torch.cat([torch.eye(36), -torch.eye(36)]).view(-1, 3, 12) * torch.pi / 2
    for drop in range(2):
        amplitudes, phases, morph = split(problem, state.x[drop : drop + 1].double())
        g = ts.cascaded_channel(SMALL, problem.scaled_channel[drop], phases + turns, morph)
        moved = utility(g, amplitudes / amplitudes.norm(), state.terms[drop], False).value
        assert moved.max() <= state.value[drop] * (1 + 1e-5)


def test_slack_lets_the_level_search_take_losing_moves():
    for engine in (TorchEngine, NumbaEngine):
        problem, state = prepared("bits")
        searcher, scale = engine(problem), torch.tensor([0.0, 10.0], dtype=torch.float64)
        searcher.search(state, torch.zeros(25, 3, 12), scale)
        best = state.sinr.log1p().sum(1)
        searcher.search(state, torch.ones(1, 3, 12), scale)
        kept = state.sinr.log1p().sum(1) / best
        assert kept[0] > 0.999 and kept[1] < 0.99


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
    counts = []
    for steps in (1, 3):  # what is sent once, before the steps, cancels
        with HostTraffic() as traffic:
            engine.adam(state, pace.expand(steps, -1), True)
            engine.lbfgs(state, pace, steps, True)
        counts.append(traffic.count)
    assert counts[0] == counts[1] and state.value.is_meta
