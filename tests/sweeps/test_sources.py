"""A sweep's drops from the user's sampler or a `Channel`, and its device."""

import os
from functools import partial

import numpy as np
import pytest
import torch

import torchsim
from torchsim import Sweep, sweep

STACK = {"layers": 2, "atoms": (2, 2), "antennas": 2}
TINY = STACK | {"max_iterations": 0}
GEOMETRY = torchsim.Geometry(**STACK)


@pytest.fixture(autouse=True)
def no_saved_figures(monkeypatch):
    monkeypatch.setattr("torchsim.sweeps._sweep_folder.FIGURES", ())


def run(out, vary, drops=12, **settings):
    return sweep(Sweep("a", vary, TINY | settings), out=out, drops=drops, workers=1)


def rates(report):
    return [row["sum_rate"] for row in report.rows["a"]]


def direct(channel):
    problem = torchsim.Problem(GEOMETRY, channel)
    return torchsim.optimize(problem, init="zf", max_iterations=0).sum_rate.tolist()


def faded(drops, seed, first_drop, fade, users=2):
    return torchsim.sample_channels(drops, users, seed, first_drop=first_drop).scaled(fade)


def test_a_sampler_gives_the_drops_at_each_value_of_its_own_setting(tmp_path):
    report = run(tmp_path, {"fade": [1, 0.5]}, scenario=faded, seed=4)
    wanted = [rate for fade in (1, 0.5) for rate in direct(faded(12, 4, 0, fade))]
    assert rates(report) == pytest.approx(wanted) and report.notes == ()
    assert run(tmp_path, {"fade": [1, 0.5]}, scenario=faded, seed=4).solved == 0


def test_our_rician_sampler_works_by_name_and_as_a_function(tmp_path):
    by_name = run(tmp_path / "name", {"k_db": [0, 10]}, scenario="rayleigh")
    given = run(tmp_path / "function", {"k_db": [0, 10]}, scenario=torchsim.sample_rayleigh)
    wanted = direct(torchsim.sample_rayleigh(GEOMETRY, 12, k_db=10))
    assert rates(by_name) == rates(given) and rates(given)[12:] == pytest.approx(wanted)


def test_a_sampler_gets_what_it_names_and_what_nothing_else_uses():
    def named(drops, seed, first_drop, geometry, users, power_dbm, carrier_hz=0, frequency_hz=0):
        got.append((geometry.morph_range, users, power_dbm, carrier_hz, frequency_hz))
        return faded(drops, seed, first_drop, 1)

    def any_other(drops, seed, first_drop, **settings):
        got.append(settings)
        return faded(drops, seed, first_drop, 1)

    got = []
    fixed = TINY | {
        "power_dbm": 7,
        "carrier_hz": 5e9,
        "architecture": "rsim",
        "mine": (1.0, "none"),
    }
    for point in Sweep("a", {"scenario": [named, any_other]}, fixed).points():
        point.job.problem_on(0, 1)
    assert got == [(0.5, 4, 7, 5e9, 5e9), {"mine": (1.0, "none")}] * 2


def test_a_changed_sampler_is_never_served_old_results(tmp_path, monkeypatch):
    def from_outside(drops, seed, first_drop):
        return faded(drops, seed, first_drop, float(os.environ["FADE"]))

    for fade in (1, 0.5):
        monkeypatch.setenv("FADE", str(fade))
        wanted = direct(faded(2, 0, 0, fade))
        for name, sampler in {"bound": partial(faded, fade=fade), "outside": from_outside}.items():
            report = run(tmp_path / name, {"bits": [None]}, drops=2, scenario=sampler)
            assert rates(report) == pytest.approx(wanted) and len(report.kept) == (fade != 1)


def test_probes_are_drawn_by_the_users_sampler():
    spec = Sweep("a", {"fade": [0.5]}, TINY | {"scenario": faded, "probes": 3})
    problem = spec.points()[0].job.problem_on(0, 2)
    assert problem.probes.gain.equal(faded(2, 2**31, 0, 0.5, users=3).gain)


def test_a_sampler_that_ignores_first_drop_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="the drops repeat"):
        run(tmp_path, {"bits": [1]}, 2, scenario=lambda drops, **_: faded(drops, 0, 0, 1))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenario": faded, "fad": 1}, "did you mean 'fade'"),
        ({"scenario": faded}, "a value for its setting fade"),
        ({"scenario": faded, "fade": 1, "broadside": True}, "not a setting of the sampler"),
        ({"scenario": lambda drops: None}, r"scenario: expected a function of \(drops, seed"),
        ({"scenario": lambda **_: np.ones((1, 2, 4))}, "to return a Channel of 1 drop"),
        ({"scenario": lambda **_: faded(3, 0, 0, 1)}, "to return a Channel of 1 drop"),
        ({"channel": faded(3, 0, 0, 1)}, "at most the 3 of channel"),
        ({"channel": faded(12, 0, 0, 1), "users": 3}, "users: not a setting of a Channel"),
        ({"channel": torch.ones(12, 2, 4, dtype=torch.cfloat)}, "a Channel or the path"),
        ({"device": "gpu"}, "device: expected a device"),
        ({"device": "cuda:99"}, "device: expected an available device"),
    ],
)
def test_a_mistake_is_named_before_any_work(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", {"bits": [1]}, **settings)
    assert not (tmp_path / "out").exists()


def test_a_channel_is_known_by_its_content_and_equals_its_saved_file(tmp_path):
    channels = [faded(12, 0, 0, fade) for fade in (1, 0.5)]
    channels[1].save(tmp_path / "drops.npz")
    report = run(tmp_path, {"channel": [*channels, tmp_path / "drops.npz"]})
    assert rates(report) == pytest.approx(direct(channels[0]) + 2 * direct(channels[1]))
    assert [row["channel"] for row in report.summary["a"][:2]] == ["Channel #1", "Channel #2"]
    channels[0].gain[11] *= 2
    changed = run(tmp_path, {"channel": [*channels, tmp_path / "drops.npz"]})
    assert changed.solved == 2 and rates(changed)[:12] == pytest.approx(direct(channels[0]))


def test_the_device_reaches_the_solver_and_the_baselines(tmp_path, monkeypatch):
    def recorded(function, *arguments, **options):
        devices.append(options["device"])
        return function(*arguments, **options)

    devices = []
    for function in (torchsim.optimize, torchsim.baseline):
        name = f"torchsim.sweeps._solve_task.{function.__name__}"
        monkeypatch.setattr(name, partial(recorded, function))
    run(tmp_path, {"baseline": [None, "bare"]}, drops=1, device=torch.device("cpu", 0))
    assert devices == ["cpu:0", "cpu:0"]
