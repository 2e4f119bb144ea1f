"""The CPU kernels against the torch route, and the torch route against autograd."""

import pytest
import torch
from solver_parts import ROUTES, begun, plain_link, slots, view
from torch.utils._python_dispatch import TorchDispatchMode

import torchsim as ts
from torchsim.problem._constraints import Terms
from torchsim.problem._duality import sinr_for
from torchsim.problem._plain_designs import random_start
from torchsim.solvers.driver._variables import StepSizes
from torchsim.solvers.fast._merit import Reading
from torchsim.solvers.fast._precoding import Power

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


class Tilted(ts.Atom):
    def response(self, phases, frequency_ratio):
        return (0.7 + 0.2 * phases.sin()) * torch.exp(1j * (phases + 3 * (frequency_ratio - 1)))

    def reflection(self, phases, frequency_ratio):
        return 0.1 * torch.exp(2j * phases)


class PerWatt(ts.Objective):
    def score(self, link):
        return link.rates.sum(1) / (link.power_w + 1) - link.precoder[:, :, 0].abs().sum((1, 2))


BAND, PROBES = ts.Band(28e9, 3e9, 2), ts.sample_channels(2, users=2, seed=1)
GENERAL = {
    "function": {"objective": lambda rates: (1 + rates).log().sum(1), "min_rate": 2.0},
    "atom over a band": {"atom": Tilted(), "band": BAND, "min_rate": 1.0},
    "dipoles": {"atom": Tilted(), "band": BAND, "propagation": "dipoles"},
    "energy": {"objective": ts.EnergyEfficiency(), "band": BAND},
    "score": {"objective": PerWatt()},
    "capacity": {"objective": "capacity", "band": BAND},
    "secrecy": {"objective": "secrecy", "probes": PROBES.scaled(0.1)},
    "probe levels": {
        "probes": POINTS,
        "min_probe_dbm": [-50, None, None],
        "max_probe_dbm": [None, -190, None],
    },
    "least power over a band": {"objective": "min-power", "min_rate": 1.0, "band": BAND},
}


def prepared(name, route, device="cpu"):
    defaults = {"geometry": SMALL, "channel": ts.sample_channels(2, users=3), "power_dbm": 35}
    problem = ts.Problem(**defaults | (CASES | GENERAL)[name])
    loose = problem.replace(geometry=problem.geometry.replace(max_step=None), bits=None)
    start = random_start(loose, slice(0, 2), seed=0).to(device)
    engine, state = begun(problem.replace(channel=problem.channel.to(device)), route, start)
    state.penalty_weights[:] = torch.tensor([0.7 * bool(problem.bits), 0.7])
    view(engine, state.x, "attenuation")[:] = 0.8 * (
        engine.goal.route.precoding.power is not Power.WHOLE_BUDGET
    )
    engine.fix_shape(state)
    for _ in range(300 * (problem.passive and route != "torch")):  # until carried vectors settle
        engine.gradient(state, True)
    return engine, state


def on_both(name, route, call):
    results = []
    for each in ("torch", route):
        engine, state = prepared(name, each)
        before = state.x.clone()
        results.append((state, call(engine, state, any(engine.goal.problem.limits.moving))))
    return before, *results


def assert_near(got, want, share):
    torch.testing.assert_close(got, want, rtol=0, atol=share * want.abs().max().item())


@pytest.mark.parametrize(
    ("name", "route"),
    [(name, route) for name in CASES for route in ROUTES[1:]]
    + [(name, "kernels") for name in GENERAL],
)
def test_the_kernels_give_the_same_value_and_gradient(name, route):
    _, (want, want_slope), (got, slope) = on_both(
        name, route, lambda e, s, free: e.gradient(s, free)
    )
    assert_near(got.value, want.value, 1e-4)
    assert_near(got.readings, want.readings, 2e-4)
    assert_near(slope, want_slope, 3e-4)


@pytest.mark.parametrize("route", ROUTES[1:])
@pytest.mark.parametrize("method", ["adam", "lbfgs"])
@pytest.mark.parametrize("name", ["sfim", "rsim", "dsim", "passive", "diagonal", "lateral rows"])
def test_the_kernels_take_the_same_steps(name, method, route):
    def call(engine, state, free):
        pace = torch.tensor([0.02] * 4 + [0.01 * free] * 3 + [0])
        if method == "adam":
            engine.adam(state, pace.repeat(5, 1), free)
        else:
            engine.lbfgs(state, 10 * pace, 5, free)

    before, (want, _), (got, _) = on_both(name, route, call)
    assert_near(got.x - before, want.x - before, 5e-3)
    assert_near(got.value, want.value, 1e-3)


@pytest.mark.parametrize("route", ROUTES)
def test_the_level_search_ends_where_no_single_move_gains(route):
    engine, state = prepared("bits", route)
    state.penalty_weights.zero_()
    phases = view(engine, state.x, "phases")
    phases.copy_(ts.quantize(phases, 2))
    engine.gradient(state)
    before = state.value.clone()
    engine.search(
        state, engine.goal.layers, torch.zeros(25, 3, 12), torch.zeros(2, dtype=torch.float64)
    )
    assert (state.value > 1.5 * before).all()
    turns = torch.cat([torch.eye(36), -torch.eye(36)]).view(-1, 3, 12) * torch.pi / 2
    for drop in range(2):
        x = state.x[drop : drop + 1].double()
        amplitudes, phases, morph = view(engine, x, "amplitudes", "phases", "morph")
        g = ts.cascaded_channel(
            SMALL, engine.goal.problem.scaled_channel[drop], phases + turns, morph
        )
        sinr = sinr_for(g, amplitudes[0] / amplitudes.norm(), False)
        assert (state.terms[drop, 0] * sinr.log1p()).sum(1).max() <= state.value[drop] * (1 + 1e-5)


@pytest.mark.parametrize("route", ROUTES)
def test_slack_lets_the_level_search_take_losing_moves(route):
    engine, state = prepared("bits", route)
    scale = torch.tensor([0.0, 10.0], dtype=torch.float64)
    engine.search(state, engine.goal.layers, torch.zeros(25, 3, 12), scale)
    best = state.measures.log1p().sum(1)
    engine.search(state, engine.goal.layers, torch.ones(1, 3, 12), scale)
    kept = state.measures.log1p().sum(1) / best
    assert kept[0] > 0.999 and kept[1] < 0.99


@pytest.mark.parametrize("name", ["sfim", "diagonal", "qos", "many users", *GENERAL])
def test_the_gradient_matches_finite_differences_of_the_designs_own_score(name):
    engine, state = prepared(name, "torch")
    state, problem = state.in_precision(torch.float64), engine.goal.problem
    state.penalty_weights.zero_()
    slope = engine.gradient(state, True)

    def value_at(x):
        link = plain_link(engine, x)
        reading = Reading(problem.constraints.measures(link), problem.criterion.score(link))
        return engine.goal.climb(reading, Terms.of(state.terms)).value

    assert_near(state.value, value_at(state.x), 1e-9)
    for block, slot in slots(engine).items():
        rows = slot.rows
        steps = engine.goal.variables.row_steps(StepSizes(1, 1, 1))[rows]
        direction = torch.zeros_like(slope)
        direction[:, rows] = 1e-6 * slope[:, rows].sign() * torch.tensor(steps > 0)[:, None]
        change = (value_at(state.x + direction) - value_at(state.x - direction)) / 2
        predicted = (slope * direction).sum((1, 2))
        torch.testing.assert_close(change, predicted, rtol=1e-4, atol=1e-13, msg=block)
        assert predicted.any() or block in ("attenuation", "amplitudes")


@pytest.mark.parametrize("name", ["passive", "bits", "lateral rows"])
def test_the_gradient_of_norms_and_penalties_matches_finite_differences(name):
    engine, state = prepared(name, "fused")

    def at(x):
        state.x.copy_(x)
        for _ in range(300 if name == "passive" else 1):  # until the carried vectors settle
            slope = engine.gradient(state, True)
        return state.value.clone(), slope

    x = state.x.clone()
    slope = at(x)[1]
    step = 2e-3 * slope / slope.norm(dim=(1, 2), keepdim=True)
    assert_near((at(x + step)[0] - at(x - step)[0]) / 2, (slope * step).sum((1, 2)).double(), 1e-2)


def test_carried_vectors_find_the_spectral_norms():
    engine, state = prepared("passive", "fused")
    assert_near(
        state.measures, engine.goal.constraints.measures(plain_link(engine, state.x.double())), 0.02
    )


class HostTraffic(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(isinstance(a, torch.Tensor) and a.is_cpu and a.ndim for a in args)
        return function(*args, **(kwargs or {}))


def test_torch_steps_stay_on_the_device():
    """A meta tensor has no values, so reading one back would raise."""
    (engine, state), pace = prepared("passive", "torch", "meta"), torch.ones(8, device="meta")
    engine.gradient(state, True)
    counts = []
    for steps in (1, 1, 3):  # the first run warms up; what each run sends before its steps cancels
        with HostTraffic() as traffic:
            engine.adam(state, pace.expand(steps, -1), True)
            engine.lbfgs(state, pace, steps, True)
        counts.append(traffic.count)
    assert counts[1] == counts[2] and state.value.is_meta
