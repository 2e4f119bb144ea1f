"""Both variants through `optimize`, judged by the plain model."""

import functools
import os
import signal
import subprocess
import sys
import threading
import types

import cvxpy as cp
import numpy as np
import plain
import pytest
import torch

from torchsim import AOSolver, Channel, Geometry, LocalAOSolver, Problem, optimize, sample_channels
from torchsim.solvers._protocol import Run
from torchsim.solvers.ao import _conic
from torchsim.solvers.ao._conic import Program
from torchsim.solvers.ao._morphing import MorphingStep

SMALL = Geometry(layers=3, atoms=(3, 3), antennas=3, gaps=1.0)
CHANNEL = sample_channels(2, 3)
MATRIX = CHANNEL.response(SMALL)
both = pytest.mark.parametrize("solver", ["ao", "ao-local"])


def solved(solver, geometry=SMALL, channel=CHANNEL, iterations=4, init="zf", workers=1, **options):
    problem = Problem(geometry, channel, **options)
    solver = AOSolver(integer_nodes=5) if solver == "ao" else solver
    result = optimize(problem, solver=solver, init=init, max_iterations=iterations, workers=workers)
    plain.check_result(result)
    return result


@both
@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("architecture", ["rsim", "dsim", "hsim", "sfim"])
def test_the_rate_climbs_under_the_papers_qos(solver, architecture, bits):
    options = {"architecture": architecture, "bits": bits, "min_rate": "zf"}
    result = solved(solver, channel=CHANNEL[0], iterations=3, **options)
    assert result.feasible.all() and not result.failures.any()
    assert (result.history.diff() >= -1e-12).all()
    assert (result.sum_rate > 2 * result.history[:, 0]).all()
    assert result.morph.any() == (architecture != "rsim")


AWKWARD = {
    "same channel": {"channel": Channel.from_matrix(MATRIX[:, [0, 0, 1]]), "min_rate": "zf"},
    "more users than antennas": {"channel": sample_channels(2, 5), "min_rate": "zf"},
    "a zero channel": {"channel": CHANNEL.scaled(torch.tensor([1, 0, 1])), "min_rate": "zf"},
    "a weak user": {
        "channel": CHANNEL[0].scaled(torch.tensor([1, 0.01, 1])),
        "min_rate": [0.01, 2e-5, 0.01],
        "bits": 2,
    },
    "-30 dBm": {"power_dbm": -30, "min_rate": "zf"},
    "60 dBm": {"power_dbm": 60, "min_rate": "zf"},
    "one of each": {"geometry": Geometry(1, (1, 1), 1), "channel": sample_channels(2, 1)},
    "one user, 1 bit": {"channel": sample_channels(1, 1), "bits": 1},
    "range wider than the gap": {"geometry": SMALL.replace(morph_range=3)},
    "step limit": {"geometry": SMALL.replace(max_step=0.05)},
    "close atoms": {"geometry": SMALL.replace(atom_spacing=0.2, gaps=0.5)},
    "diagonal": {"precoding": "diagonal", "min_rate": 0.01},
    "passive": {"passive": True, "min_rate": "zf"},
    "random start": {"init": "random", "min_rate": "zf"},
    "a zero weight": {"weights": [1, 0, 2], "min_rate": "zf"},
}


@both
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems_end_feasible_and_without_failures(solver, name):
    result = solved(solver, **AWKWARD[name])
    assert result.feasible.all() and not result.failures.any()
    assert (result.sum_rate > result.history[:, 0]).all()


@both
def test_silence_converges_at_once(solver):
    result = solved(solver, channel=CHANNEL.scaled(0.0))
    assert result.status == ("converged",) * 2 and not result.sum_rate.any()


def test_no_range_is_the_rigid_stack():
    rigid = solved("ao-local", architecture="rsim")
    assert torch.equal(solved("ao-local", SMALL.replace(morph_range=0)).rates, rigid.rates)


def test_the_scale_of_channel_and_weights_does_not_matter():
    single = CHANNEL.to(torch.complex64)
    usual = solved("ao-local", channel=single, iterations=2)
    tiny = Problem(SMALL, single.scaled(1e-12), noise_dbm=-344, weights=[1e-6] * 3)
    with torch.inference_mode():
        result = optimize(tiny, solver="ao-local", init="zf", max_iterations=2, workers=1)
    torch.testing.assert_close(result.rates, usual.rates, rtol=1e-2, atol=1e-3)


@both
def test_weights_choose_who_is_served(solver):
    for user in (0, 2):
        result = solved(solver, weights=0.01 + np.eye(3)[user])
        assert (result.rates.argmax(1) == user).all()


@both
def test_a_start_that_misses_qos_is_repaired_or_flagged(solver):
    options = {"min_rate": [[0.3] * 3, [30.0] * 3]}
    assert not solved(solver, iterations=0, **options).feasible.any()
    assert solved(solver, **options).status == ("iteration limit", "QoS not met")
    unreachable = CHANNEL.scaled(torch.tensor([1, 0, 1]))
    assert not solved(solver, channel=unreachable, min_rate=0.01).feasible.any()


def test_repairing_a_good_design_keeps_its_rate():
    good = solved("ao-local", iterations=30)
    assert (good.rates.amin(1) < 1e-4).all()
    repaired = solved("ao-local", iterations=1, init=good.design, min_rate=1e-4)
    assert repaired.feasible.all() and (repaired.sum_rate > 0.95 * good.sum_rate).all()


def test_it_stops_on_the_tolerance():
    result = solved(LocalAOSolver(tolerance=0.02), channel=CHANNEL[0], iterations=None)
    gains = result.history[0].diff() / result.history[0, :-1].clamp(max=1)
    assert result.status == ("converged",) and result.iterations == len(gains)
    assert gains[-1] <= 0.02 < gains[:-1].min()


def test_a_rejected_morphing_step_is_tried_shorter_and_is_never_convergence(monkeypatch):
    shares = []
    monkeypatch.setattr(MorphingStep, "__call__", lambda _, drop, at, share: shares.append(share))
    result = solved(LocalAOSolver(tolerance=0.02), channel=CHANNEL[0], iterations=None)
    assert result.status == ("stalled",) and shares[-4:] == [1, 1 / 8, 1 / 64, 1 / 512]


def test_a_second_call_gains_nothing_after_the_first_has_stopped():
    options = {"channel": sample_channels(4, 3, 1), "bits": 2, "min_rate": "zf", "iterations": 200}
    first = solved("ao-local", **options)
    assert "iteration limit" not in first.status
    second = solved("ao-local", init=first.design, **options)
    assert (second.sum_rate - first.sum_rate).max() < 1e-3


@both
def test_a_common_factor_in_the_weights_changes_nothing(solver):
    usual, scaled = (
        solved(solver, weights=factor * np.array([1, 2, 0.5]), min_rate="zf", iterations=6)
        for factor in (1, 1000)
    )
    assert torch.equal(usual.rates, scaled.rates)


@both
@pytest.mark.parametrize("hold", [("morph",), ("phases",), ("morph", "phases")])
def test_held_steps_are_skipped(solver, hold):
    problem = Problem(SMALL, CHANNEL[0], min_rate=1e-3)
    start = optimize(problem, init="random", max_iterations=0).design
    method = AOSolver() if solver == "ao" else LocalAOSolver()
    outcome = method.solve(problem, start, Run(max_iterations=2, hold=hold))
    for name, part in vars(outcome.design).items():
        assert torch.equal(part, getattr(start, name)) == (name in hold)
    assert outcome.history[0, -1] > outcome.history[0, 0]


@pytest.mark.parametrize("missing", ["function", "attribute"])
def test_the_public_interface_of_cvxpy_gives_the_same_rates(monkeypatch, missing):
    options = {"channel": CHANNEL[0], "iterations": 2, "architecture": "rsim", "min_rate": "zf"}
    usual, calls, public = solved("ao", **options), [], Program._solve_through_cvxpy
    monkeypatch.setattr(Program, "_solve_through_cvxpy", lambda *a: calls.append(1) or public(*a))
    monkeypatch.setattr(_conic, "_compiled", functools.cache(_conic._compiled.__wrapped__))
    if missing == "function":
        name = "cvxpy.reductions.solvers.conic_solvers.clarabel_conif"
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    else:
        direct = _conic._direct_route
        changed = {cp.settings.PARAM_PROB: object()}
        monkeypatch.setattr(_conic, "_direct_route", lambda _, x: direct(changed, x))
    found = solved("ao", **options)
    assert calls and not found.failures.any()
    torch.testing.assert_close(found.rates, usual.rates, rtol=1e-3, atol=1e-6)


def test_failed_subproblems_keep_the_point_and_are_counted(monkeypatch):
    monkeypatch.setattr(Program, "maximise", lambda *_: None)
    problem = Problem(SMALL, CHANNEL, "rsim")
    start = optimize(problem, init="zf", max_iterations=0).design
    outcome = AOSolver().solve(problem, start, Run())
    assert outcome.status == ("stalled",) * 2 and outcome.failures.tolist() == [4, 4]
    torch.testing.assert_close(outcome.design.parts, start.parts)


def test_numbers_depend_on_neither_workers_nor_batch():
    one, two = (solved("ao-local", workers=count, min_rate=0.01) for count in (1, 2))
    torch.testing.assert_close(one.design.parts, two.design.parts, rtol=0, atol=0)
    alone = solved("ao-local", channel=CHANNEL[1], min_rate=0.01)
    torch.testing.assert_close(alone.rates[0], one.rates[1])


def test_stopping_returns_the_best_so_far():
    problem, stop = Problem(SMALL, CHANNEL), threading.Event()
    start = optimize(problem, init="zf", max_iterations=0).design
    outcome = AOSolver().solve(problem, start, Run(stop=stop, advance=lambda _: stop.set()))
    assert outcome.status == ("interrupted",) * 2 and outcome.iterations.tolist() == [1, 0]
    assert outcome.history[0, 1] > outcome.history[0, 0]


CTRL_C = """
import os, signal, threading, torchsim as t
signal.signal(signal.SIGINT, signal.default_int_handler)
problem = t.Problem(t.Geometry(layers=2), t.sample_channels(4), power_dbm=60)
options = dict(solver=t.LocalAOSolver(tolerance=0), init="zf", workers=2)
t.optimize(problem, max_iterations=1, **options)
threading.Timer(1, os.killpg, (0, signal.SIGINT)).start()
result = t.optimize(problem, max_iterations=10**6, **options)
print(set(map(str, result.status)), bool(result.iterations.any()))
"""


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs process groups")
def test_workers_survive_ctrl_c_and_hand_back_their_designs():
    command, root = [sys.executable, "-c", CTRL_C], os.pathsep.join(sys.path)
    done = subprocess.run(
        command,
        start_new_session=True,  # so that the signal reaches this child and its workers only
        env=os.environ | {"PYTHONPATH": root},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.stdout.strip() == "{'interrupted'} True", done.stderr


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="penalty_shrink: expected a number < 1, got 2"):
        LocalAOSolver(penalty_shrink=2)
    with pytest.raises(ValueError, match=r"integer_solver: expected one of .*'SCIP'.*got 'NONE'"):
        solved(AOSolver(integer_solver="none"), bits=2)
    with pytest.raises(ValueError, match=r"bits: .* use 'ao-local'"):
        solved("ao", bits=16)
