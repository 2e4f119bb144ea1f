"""Parts of a design that are held, or shared by a group of drops."""

import numpy as np
import pytest
import torch
from solver_parts import begun, view

import torchsim as ts
from torchsim.problem import _memory
from torchsim.problem._plain_designs import random_start
from torchsim.solvers.driver._engine import Engine

GEOMETRY = ts.Geometry(layers=2, atoms=(4, 3), antennas=3, gaps=0.8)
CHANNEL = ts.sample_channels(6, users=2, seed=3)
ALL = ("morph", "phases", "precoder")
QUICK = {"solver": ts.FastSolver(effort=0.2, tolerance=3e-3), "max_iterations": 20}


def problem_of(**options):
    return ts.Problem(**{"geometry": GEOMETRY, "channel": CHANNEL, "power_dbm": 35} | options)


@pytest.fixture(scope="module")
def bent():
    return ts.optimize(problem_of(bits=2)[0], init="zf").design.to(dtype=torch.float32)


@pytest.mark.parametrize("hold", [("morph",), ("phases",), ("morph", "phases")])
@pytest.mark.parametrize("options", [{}, {"bits": 2, "min_rate": 0.1}, {"passive": True}])
def test_held_parts_stay_exactly_and_the_rest_improves(bent, hold, options):
    start = ts.Design(bent.phases - 2 * torch.pi, bent.morph, bent.precoder)
    result = ts.optimize(problem_of(**options)[1:3], init=start, hold=hold, restarts=2)
    for name in ("morph", "phases"):
        same = getattr(result, name) == getattr(start, name).double()
        assert same.all() == (name in hold)
    assert result.feasible.all() and (result.sum_rate > result.history[:, 0] + 0.05).all()
    assert result.hold == hold and f"{' and '.join(hold)} held" in str(result)


def test_with_both_held_the_precoder_is_as_good_as_wmmse(bent):
    result = ts.optimize(problem_of(), init=bent, hold=("phases", "morph"))
    g = ts.cascaded_channel(GEOMETRY, CHANNEL, bent.phases, bent.morph)
    assert (result.sum_rate > ts.rates(g, ts.wmmse(g, 35)).sum(1) - 1e-3).all()


def test_a_rigid_stack_flattens_a_bent_start_with_a_note_unless_it_is_held(bent):
    rigid = problem_of(architecture="rsim")[0]
    flattened, held = (ts.optimize(rigid, init=bent, hold=hold) for hold in ((), "morph"))
    assert not flattened.morph.any() and "flattened. hold=('morph',)" in flattened.notes[0]
    assert held.morph.equal(bent.morph.double()) and held.feasible.all()
    assert held.problem is rigid and "flattened" not in str(held)


def test_a_solver_that_ignores_hold_cannot_change_the_held_part(bent):
    class Careless(ts.FastSolver):
        def solve(self, problem, start, run):
            return super().solve(problem, start, ts.Run(max_iterations=3))

    result = ts.optimize(problem_of()[1], solver=Careless(), init=bent, hold="morph")
    assert result.morph.equal(bent.morph.double())


def test_a_start_that_cannot_be_held_is_refused(bent):
    wild = ts.Design(bent.phases + 0.3, bent.morph + 1, bent.precoder)
    each = random_start(problem_of(), slice(0, 6), 0)
    for problem, init, hold, message in [
        (problem_of(), bent, "shape", "hold: expected one of 'morph', 'phases'"),
        (problem_of(), bent, "precoder", "hold: expected one of"),
        (problem_of(), wild, "morph", "init: expected a held shape within the geometry's limits"),
        (problem_of(bits=2), wild, "phases", "init: expected held phases on the levels"),
        (problem_of(shared="morph"), each, "morph", "init: expected the same morph in each drop"),
    ]:
        with pytest.raises(ValueError, match=message):
            ts.optimize(problem, init=init, hold=hold)


@pytest.mark.parametrize(
    ("shared", "options"),
    [
        (("morph",), {"bits": 2}),
        (("phases",), {"architecture": "dsim", "objective": "max-min"}),
        (("morph", "phases"), {"bits": 1, "min_rate": 0.3}),
        (("precoder",), {"precoding": "diagonal", "architecture": "hsim"}),
        (ALL, {"bits": 2}),
    ],
)
def test_shared_parts_have_one_value_in_each_group(shared, options):
    problem = problem_of(shared=shared, group_size=3, **options)
    result = ts.optimize(problem, init="zf", **QUICK)
    for name in ALL:
        part = getattr(result, name)
        assert (part[1:3] == part[0]).all() == (part[4:] == part[3]).all() == (name in shared)
        assert (part[0] != part[3]).any()
    assert result.feasible.all() and ts.evaluate(problem, result.design).feasible.all()
    # The fair rival designs for one drop of the group, and then solves only what is not shared.
    first = ts.optimize(problem.replace(shared=())[0], init="zf", **QUICK).design
    hold = [name for name in shared if name != "precoder"]
    if "precoder" in shared:
        rival = ts.evaluate(problem[:3], first)
    else:
        rival = ts.optimize(problem[:3], init=first, hold=hold, **QUICK)
    assert result.history[:3, -1].mean() > 0.97 * rival.history[:, -1].mean()
    if "phases" in shared:
        assert result.history[:3, -1].mean() > 1.03 * rival.history[:, -1].mean()


def test_a_design_that_differs_within_a_group_is_invalid():
    design = random_start(problem_of(), slice(0, 6), 0)
    for name in ALL:
        status = ts.evaluate(problem_of(shared=name, group_size=3), design).status
        assert status == ("evaluated", "invalid design", "invalid design") * 2


def test_a_group_does_not_depend_on_the_others():
    problem = problem_of(shared="morph", group_size=3)
    both, alone = (ts.optimize(p, init="zf", max_iterations=3) for p in (problem, problem[3:]))
    torch.testing.assert_close(both.rates[3:], alone.rates, rtol=0, atol=0.02)


@pytest.mark.parametrize("objective", ["sum-rate", "min-power"])
def test_the_gradient_of_a_group_matches_autograd_also_in_parts(objective, monkeypatch):
    saving = objective == "min-power"
    problem = problem_of(shared=ALL, objective=objective, min_rate=1.0 if saving else None)
    engine, state = begun(problem)
    view(engine, state.x, "attenuation")[:] = 0.5 * saving
    x = state.x[:1].double().requires_grad_()
    amplitudes, attenuation, beams = view(engine, x, "amplitudes", "attenuation", "beams")
    g = ts.cascaded_channel(GEOMETRY, problem.scaled_channel, *view(engine, x, "phases", "morph"))
    columns = torch.view_as_complex(beams[:, 0]).mT
    precoder = columns / columns.norm(dim=1) * amplitudes / amplitudes.norm()
    precoder = precoder * (-0.5 * attenuation).exp() if saving else precoder
    nats = state.terms[:, 0] * ts.sinr(g, precoder, 30).log1p()
    value = nats.pow(-1.5).sum() ** (-1 / 1.5) if saving else nats.sum(1).mean()
    want = torch.autograd.grad(value, x)
    whole = problem.downlink.bytes_per_drop
    for chunk in (100 * whole, 2 * whole, 1):  # at once, in parts that are kept, and one by one
        monkeypatch.setattr(_memory, "CHUNK_BYTES", chunk)
        got = Engine(engine.goal, False).gradient(state, True).double()
        scale = want[0].abs().max().item()
        torch.testing.assert_close(got, want[0].expand_as(got), rtol=0, atol=1e-3 * scale)


def test_one_power_meets_the_minimum_rates_in_every_drop_of_a_group():
    channel = CHANNEL[0].perturbed(6, gain_error_db=-20)
    problem = problem_of(channel=channel, shared=ALL, objective="min-power", min_rate=1.0)
    result = ts.optimize(problem, init="zf", **QUICK)
    assert result.feasible.all() and (result.precoder == result.precoder[0]).all()
    assert result.power_dbm[0] < 30
    assert result.rates.min() == pytest.approx(1, abs=1e-6)
    assert result.rates.amin(0).max() < 1.05  # no user gets much more than its worst drop needs


def test_a_design_for_many_errors_beats_a_blind_one_on_fresh_errors():
    errors = {"gain_error_db": -10, "angle_error": 0.1}
    blind = ts.optimize(problem_of(power_dbm=45)[0], init="zf")
    problem = problem_of(channel=CHANNEL[0].perturbed(24, **errors), shared=ALL, power_dbm=45)
    robust = ts.optimize(problem, init="zf", **QUICK)
    fresh = problem.replace(channel=CHANNEL[0].perturbed(300, **errors, seed=1))
    rates = [ts.evaluate(fresh, each.design[0]).sum_rate.mean() for each in (blind, robust)]
    assert rates[1] > 1.05 * rates[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": ("shape",)}, "shared: expected one of 'morph', 'phases', 'precoder'"),
        ({"shared": 3}, "shared: expected a tuple of names"),
        ({"shared": "morph", "group_size": 4}, "group_size: expected a divisor of the 6 drops"),
        ({"shared": "morph"}, "solver: expected 'fast' with shared="),
    ],
)
def test_bad_groups_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ts.optimize(problem_of(**options), solver="ao")


def test_perturbed_channels_have_the_stated_errors():
    copies = CHANNEL[:2].perturbed(2000, gain_error_db=-10, angle_error=0.035, seed=1)
    exact = CHANNEL[[0] * 2000 + [1] * 2000]
    error = copies.gain / exact.gain - 1
    assert error.abs().square().mean() == pytest.approx(0.1, rel=0.02)
    assert error.mean().abs() < 0.005 and error.square().mean().abs() < 0.002
    turns = torch.stack([copies.azimuth - exact.azimuth, copies.zenith - exact.zenith]).flatten(1)
    np.testing.assert_allclose(turns.cov(), 0.035**2 * np.eye(2), atol=3e-5)
    assert CHANNEL.perturbed(1, -10).gain.equal(CHANNEL.perturbed(1, -10).gain)
    assert not CHANNEL.perturbed(1, -10).gain.equal(CHANNEL.perturbed(1, -10, seed=1).gain)
    assert CHANNEL.perturbed(1).gain.equal(CHANNEL.gain)
    matrix = ts.Channel.from_matrix(torch.ones(2, 500))
    assert matrix.perturbed(9, -20).matrix.std() == pytest.approx(0.1, rel=0.05)
    with pytest.raises(ValueError, match="angle_error: expected 0 for a channel that has no"):
        matrix.perturbed(2, angle_error=0.1)


@pytest.mark.parametrize("architecture", ["rsim", "dsim", "hsim", "sfim"])
def test_a_design_goes_into_a_module_and_back(architecture, bent):
    geometry = GEOMETRY.replace(layers=3)
    problem = problem_of(geometry=geometry, architecture=architecture)[0]
    design, sim = random_start(problem, slice(0, 1), 0), ts.SIM(geometry, architecture).double()
    sim.load_design(design)
    rates = ts.rates(sim(problem.channel), design.precoder)
    torch.testing.assert_close(rates, ts.evaluate(problem, design).rates)
    torch.testing.assert_close(sim.design(design.precoder).parts, design.parts)
    with pytest.raises(ValueError, match=r"design: expected one drop of shape \[1, 3, 12\]"):
        sim.load_design(bent)
    if architecture != "sfim":
        with pytest.raises(ValueError, match=f"a shape that '{architecture}' can take"):
            sim.load_design(random_start(problem.replace(architecture="sfim"), slice(0, 1), 0))
