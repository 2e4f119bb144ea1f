import random
import signal
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import plain
import pytest
import torch

import torchsim as ts
from torchsim.problem import _memory

SMALL = ts.Geometry(layers=2, atoms=(4, 3), antennas=3, gaps=0.8)
PROBLEM = ts.Problem(SMALL, ts.sample_channels(4, users=3), power_dbm=30, min_rate="zf")


def assert_same(one, other):
    torch.testing.assert_close(one.design.parts, other.design.parts, rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(one.history, other.history)
    assert one.status == other.status


def test_the_seed_decides_and_the_callers_state_is_left_as_found():
    def states():
        return torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate()  # noqa: NPY002

    torch.set_num_threads(2)
    try:
        before = states()
        first, second, third = (
            ts.optimize(PROBLEM.replace(bits=2), init="random", restarts=2, seed=seed)
            for seed in (3, 3, 4)
        )
        ts.optimize(ts.Problem(ts.Geometry(), PROBLEM.channel), max_iterations=0)
        assert torch.get_num_threads() == 2 and states() == before
    finally:
        torch.set_num_threads(1)
    assert_same(first, second)
    assert not torch.equal(first.phases, third.phases)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_chunks_and_threads_do_not_change_the_result(monkeypatch):
    problem = ts.Problem(ts.Geometry(), ts.sample_channels(14), "hsim", bits=2, min_rate="zf")
    whole = ts.optimize(problem, init="random", workers=1)
    assert_same(ts.optimize(problem, init="random", workers=2), whole)
    monkeypatch.setattr(_memory, "CHUNK_BYTES", 3 * 2**20)
    assert_same(ts.optimize(problem, init="random", workers=1), whole)


def test_restarts_never_lose_and_sometimes_win():
    problem = PROBLEM.replace(bits=1)
    once, often = (ts.optimize(problem, restarts=count) for count in (1, 5))
    plain.check_result(often)
    assert (often.sum_rate >= once.sum_rate).all() and (often.sum_rate > once.sum_rate).any()
    assert (often.history.diff() >= 0).all()
    assert torch.equal(often.history[:, 0], once.history[:, 0])


def test_no_iterations_return_the_start_and_a_given_start_is_never_lost():
    start = ts.optimize(PROBLEM, init="zf", max_iterations=0)
    assert not start.phases.any() and not start.morph.any() and start.history.shape == (4, 1)
    assert start.feasible.all() and not start.iterations.any()
    good = ts.optimize(PROBLEM)
    again = ts.optimize(PROBLEM, init=good.design, max_iterations=1)
    torch.testing.assert_close(again.history[:, 0], good.sum_rate)
    assert (again.sum_rate >= again.history[:, 0]).all()


@dataclass(frozen=True)
class Interrupting:
    """The fast solver, with Ctrl-C pressed as its fourth iteration begins."""

    name = "interrupting"

    def working_bytes(self, problem):
        return _memory.CHUNK_BYTES // 3

    def solve(self, problem, start, run):
        calls = []

        def advance(drops):
            calls.append(drops)
            if len(calls) == 3:
                signal.raise_signal(signal.SIGINT)

        return ts.FastSolver().solve(problem, start, type(run)(**vars(run) | {"advance": advance}))


@pytest.mark.parametrize("options", [{}, {"bits": 2, "passive": True}])
def test_ctrl_c_returns_the_best_so_far(options):
    result = ts.optimize(
        PROBLEM.replace(min_rate=None, **options), solver=Interrupting(), init="zf", restarts=2
    )
    plain.check_result(result)
    assert set(result.status) == {"interrupted"} and "Interrupted" in str(result)
    assert result.iterations.tolist() == [4, 4, 0, 0]
    assert (result.sum_rate[:2] > result.history[:2, 0]).all()


def test_the_bar_shows_only_when_asked_for_or_on_a_terminal(capsys):
    ts.optimize(PROBLEM, max_iterations=2)
    assert capsys.readouterr().err == ""
    ts.optimize(PROBLEM, max_iterations=2, progress=True)
    assert "%|" in capsys.readouterr().err


def test_the_summary_says_when_the_stack_amplifies_or_the_last_layer_is_pinned():
    geometry, channel = ts.Geometry(), ts.sample_channels(1)
    assert "Power gain is above 1" in str(ts.optimize(ts.Problem(geometry, channel)))
    matrix = ts.Channel.from_matrix(channel.response(geometry))
    text = str(ts.optimize(ts.Problem(geometry, matrix, passive=True)))
    assert "above 1" not in text and "last layer stays flat" in text


def test_a_request_that_cannot_fit_is_refused_with_an_estimate():
    huge = ts.Problem(ts.Geometry(atoms=(500, 500)), ts.sample_channels(1), min_rate="zf")
    with pytest.raises(MemoryError, match=r"need about .* GB and the limit is .* 'rsim' or 'dsim'"):
        ts.optimize(huge)
    with pytest.raises(MemoryError, match="split the drops"):
        ts.optimize(PROBLEM.replace(channel=ts.sample_channels(3000, 3)), max_memory_gb=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "fats"}, "solver: expected one of .* did you mean 'fast'"),
        ({"init": "zero-forcing"}, "init: expected one of"),
        ({"init": 3}, "init: expected a name, a Design"),
        ({"init": "absent.safetensors"}, "expected a checkpoint file"),
        ({"restarts": 0}, "restarts: expected an integer >= 1"),
        ({"max_iterations": -1}, "max_iterations: expected an integer >= 0"),
        ({"device": "abacus"}, "device: expected an available device"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        ts.optimize(PROBLEM, **options)


@pytest.mark.parametrize("limit", [0, 1])
def test_a_run_stays_on_the_meta_device(limit):
    result = ts.optimize(PROBLEM.replace(bits=2), device="meta", max_iterations=limit)
    assert all(part.is_meta for part in (*result.design.parts, result.rates, result.history))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("options", [{}, {"bits": 2, "passive": True}])
def test_cuda_agrees_with_the_cpu(options):
    problem = ts.Problem(ts.Geometry(), ts.sample_channels(8), **options)
    result = ts.optimize(problem, device="cuda")
    assert result.rates.is_cuda and result.feasible.all()
    torch.testing.assert_close(ts.evaluate(problem, result.design).rates, result.rates.cpu())
    assert result.sum_rate.mean().item() > 0.9 * ts.optimize(problem).sum_rate.mean()
    sim = ts.SIM(problem.geometry).double()
    want = sim(problem.channel)
    torch.testing.assert_close(sim.cuda()(problem.channel).cpu(), want, atol=0, rtol=1e-8)


def test_importing_is_light():
    heavy = "{'cvxpy', 'lightning', 'numba', 'matplotlib'}"
    code = f"import sys, torchsim; sys.exit(sorted({heavy} & set(sys.modules)) or None)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("solver", ["fast", "ao-local"])
def test_history_is_not_lifted_by_a_start_that_breaks_qos(solver):
    greedy = ts.optimize(PROBLEM.replace(min_rate=None))
    problem = PROBLEM.replace(min_rate=0.5)
    result = ts.optimize(problem, solver=solver, init=greedy.design)
    fell = result.feasible & (result.sum_rate < result.history[:, 0] - 0.1)
    assert fell.any()
    assert (result.history[fell, 1:] != result.sum_rate[fell, None]).any(1).all()
