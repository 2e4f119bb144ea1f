"""The arguments that steer `maximize`, and what a run leaves as it was."""

import signal

import numpy as np
import pytest
import torch

import torchsim as ts
from torchsim.problem import _memory

GEOMETRY = ts.Geometry(layers=2, atoms=(3, 3), antennas=2, gaps=0.8)
STACK = ts.Stack(GEOMETRY, ts.sample_channels(3, users=2, seed=5, broadside=True), "sfim")
POWERS = torch.tensor([[15.0, 10], [12, 18], [19, 19]], dtype=torch.float64)


def sum_rate(g, p):
    return ts.uplink_rates(g[0], p).sum(1)


def uplink(drops=slice(None), value=sum_rate, **options):
    options = {"max_iterations": 2, "free": {"p": POWERS[drops]}, **options}
    return ts.maximize(value, [STACK[drops]], constraints=lambda g, p: 20 - p, **options)


@pytest.fixture(scope="module")
def found():
    return uplink(max_iterations=None)


def test_a_drop_depends_on_neither_the_batch_nor_the_chunks(monkeypatch):
    options = {"init": "random", "restarts": 2, "max_iterations": 3}
    together = uplink(**options)
    assert (together.value > 2 * together.history[:, 0]).all()
    np.testing.assert_allclose(uplink(slice(0, 1), **options).value, together.value[:1], rtol=1e-3)
    monkeypatch.setattr(_memory, "CHUNK_BYTES", 1)
    rows = set()

    def value(g, p):
        rows.add(len(p))
        return sum_rate(g, p)

    apart = uplink(value=value, **options)
    assert 1 in rows
    for name in ("value", "history", "iterations"):
        np.testing.assert_allclose(getattr(apart, name), getattr(together, name), rtol=1e-3)
    np.testing.assert_allclose(sum_rate(apart.channels, apart.free["p"]), apart.value)


def test_more_stacks_make_no_more_chunks_unless_the_memory_is_short(monkeypatch):
    def most_rows(stacks, **options):
        rows = []

        def value(g):
            rows.append(len(g[0]))
            return ts.capacity(g[0])

        ts.maximize(value, [STACK[[0] * 12]] * stacks, max_iterations=0, **options)
        return max(rows)

    monkeypatch.setattr(_memory, "CHUNK_BYTES", 3 * 2**20)
    assert most_rows(10, max_memory_gb=0.015) < most_rows(10) == most_rows(1) < 7 * 12


def test_no_iterations_return_the_start():
    start = uplink(max_iterations=0, restarts=3)
    assert not start.phases[0].any() and not start.morph[0].any() and not start.iterations.any()
    torch.testing.assert_close(start.free["p"], POWERS)
    g = ts.cascaded_channel(GEOMETRY, STACK.channel, torch.zeros(2, 9))
    torch.testing.assert_close(start.history, sum_rate([g], POWERS)[:, None])
    assert set(start.status) == {"iteration limit"}


def test_the_limit_and_the_effort_set_the_work(found):
    assert set(found.status) == {"converged"} and (found.free["p"] <= 20).all()
    assert uplink().iterations.tolist() == [2] * 3
    assert uplink(slice(1), max_iterations=None, effort=4).iterations > found.iterations[0]


def test_init_takes_every_form(found):
    phases, morph = found.phases[0], found.morph[0]
    design = ts.Design(phases, morph, torch.eye(2).expand(3, -1, -1))
    result = ts.evaluate(ts.Problem(GEOMETRY, STACK.channel), design)
    for init in (found, [design], design, [result], [(phases.numpy(), morph.tolist())]):
        start = uplink(init=init, max_iterations=0)
        torch.testing.assert_close(start.channels[0], found.channels[0], rtol=1e-6, atol=0)
        torch.testing.assert_close(start.free["p"], found.free["p"] if init is found else POWERS)
    for init in ("flat", [None]):
        assert not uplink(init=init, max_iterations=0).phases[0].any()
    one_for_all = uplink(init=[(phases[0], morph[0] + 5)], max_iterations=0)
    torch.testing.assert_close(one_for_all.phases[0][2], phases[0])
    assert 0 < one_for_all.morph[0].max() <= GEOMETRY.morph_range


def test_a_start_is_rounded_and_keeps_its_rows_of_a_table(found):
    def start(stack, init):
        return ts.maximize(lambda g: ts.capacity(g[0]), [stack], init=init, max_iterations=0)

    assert start(STACK.replace(bits=1), found).phases[0].sin().abs().max() < 1e-9
    table = STACK.replace(atom=ts.AtomTable([1, 0.5, 1j, -1]))  # two rows have one phase
    drawn = start(table, "random")
    assert start(table, drawn).states[0].equal(drawn.states[0])


def test_a_given_start_is_polished_and_never_lost(found):
    again = uplink(init=found, max_iterations=None, effort=0.1)
    assert (again.value >= found.value - 1e-9).all() and set(again.status) == {"converged"}
    # So near an optimum, Adam's steps are far too long to gain anything.
    mended = ts.maximize(
        lambda g, wanted: -(g[0] - wanted).abs().square().sum((1, 2)),
        [STACK],
        data={"wanted": found.channels[0]},
        init=[(found.phases[0] + 1e-3 * torch.arange(9).cos(), found.morph[0])],
        max_iterations=1,
    )
    assert (mended.value > 0.3 * mended.history[:, 0]).all()


def test_restarts_keep_the_best_run_and_the_seed_repeats_it():
    once = uplink(init="random", max_iterations=1)
    several = uplink(init="random", max_iterations=1, restarts=4)
    assert (several.value >= once.value).all() and (several.value > once.value).any()
    assert several.history[:, 0].equal(once.history[:, 0])
    torch.testing.assert_close(several.history[:, -1], several.value)
    first, same, other = (uplink(init="random", seed=s, max_iterations=1) for s in (1, 1, 2))
    assert first.phases[0].equal(same.phases[0]) and not first.value.equal(other.value)


def test_ctrl_c_returns_the_best_so_far():
    calls = []

    def value(g, p):
        calls.append(None)
        if len(calls) == 40:
            signal.raise_signal(signal.SIGINT)
        return sum_rate(g, p)

    stopped = ts.maximize(value, [STACK], data={"p": POWERS}, restarts=5)
    assert set(stopped.status) == {"interrupted"} and "Interrupted" in str(stopped)
    assert len(calls) < 70 and (stopped.value > stopped.history[:, 0]).all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_bar_shows_only_if_wanted(capsys):
    uplink(max_iterations=1)
    assert capsys.readouterr() == ("", "")
    uplink(max_iterations=1, progress=True)
    assert "%|" in capsys.readouterr().err


def test_a_request_that_cannot_fit_is_refused_before_the_function_is_called():
    with pytest.raises(MemoryError, match="GB"):
        uplink(value=lambda g, p: 1 / 0, max_memory_gb=1e-6)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_callers_state_and_inputs_stay_as_they_were(mode):
    weight = torch.ones(1, requires_grad=True)  # as of a network inside the function
    with mode():
        powers = POWERS.clone().requires_grad_(mode is torch.enable_grad)
        channel = ts.sample_channels(3, users=2)
        data = {"bonus": torch.zeros(3, dtype=torch.float64)}
        phases = torch.ones(3, 2, 9, dtype=torch.float64)
        torch_state = torch.get_rng_state()
        numpy_state = np.random.get_state()[1].copy()  # noqa: NPY002
        before = torch.is_grad_enabled()
        found = ts.maximize(
            lambda g, p, bonus: weight * sum_rate(g, p) + bonus.add_(1),
            [ts.Stack(GEOMETRY, channel)],
            data,
            {"p": powers},
            init=[(phases, 0 * phases)],
            max_iterations=2,
        )
        assert torch.is_grad_enabled() == before
    assert (found.value > found.history[:, 0]).all() and not found.value.requires_grad
    assert powers.equal(POWERS) and (phases == 1).all() and not data["bonus"].any()
    assert powers.grad is None and weight.grad is None
    assert torch.get_rng_state().equal(torch_state)
    assert (np.random.get_state()[1] == numpy_state).all()  # noqa: NPY002


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"value": 3}, "value: expected a function"),
        ({"constraints": [len]}, "constraints: expected a function"),
        ({"stacks": []}, "stacks: expected at least one"),
        ({"stacks": [GEOMETRY]}, r"stacks\[0\]: expected a Stack"),
        ({"stacks": [STACK, STACK[:2]]}, r"same number of drops in each, got \[3, 2\]"),
        ({"free": POWERS}, "free: expected a dict"),
        ({"free": {"p": POWERS[:2]}}, r"free\['p'\]: expected shape \[B=3"),
        ({"free": {"p": POWERS / 0}}, r"free\['p'\]: expected finite"),
        ({"data": {"x": 1.0}}, r"data\['x'\]: expected shape \[B=3"),
        ({"data": {"p": POWERS}}, "expected different names"),
        ({"init": "zf"}, "init: expected one of 'flat', 'random'"),
        ({"init": [None, None]}, "init: expected a start for each of the 1"),
        ({"init": [3]}, r"init\[0\]: expected a result"),
        ({"init": [(POWERS, POWERS)]}, r"init\[0\].phases: expected shape"),
        ({"effort": 0}, "effort"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"restarts": 0}, "restarts"),
        ({"device": "nowhere"}, "device"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"value": sum_rate, "stacks": [STACK], "free": {"p": POWERS}, **changes}
    with pytest.raises((TypeError, ValueError), match=message):
        ts.maximize(**arguments)
