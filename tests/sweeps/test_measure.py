"""Sweeps of a function of the user's."""

import csv
import importlib
import os
import random
import runpy
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchsim
from torchsim import Sweep, sweep
from torchsim.sweeps._sweep_folder import save_task


@pytest.fixture(autouse=True)
def no_saved_figures(monkeypatch):
    """They take most of the time of these sweeps, and have tests of their own."""
    monkeypatch.setattr("torchsim.sweeps._sweep_folder.FIGURES", ())


def line(drops, seed, first_drop, slope, offset=0.0):
    index = torch.arange(first_drop, first_drop + drops)
    return {"height": slope * index + offset + seed, "is_even": index % 2 == 0}


def run(out, measure, vary=None, drops=12, **settings):
    spec = Sweep("a", vary or {"slope": [1, 2]}, measure=measure)
    return sweep(spec, out=out, drops=drops, **{"workers": 1} | settings)


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_tables_hold_what_the_function_returns(tmp_path):
    report = run(tmp_path, line, offset=0.5, seed=3)
    heights = 2 * np.arange(12) + 3.5
    assert report.rows["a"][12:] == [
        {"slope": 2, "drop": drop, "height": heights[drop], "is_even": drop % 2 == 0}
        for drop in range(12)
    ]
    low, high = stats.ttest_1samp(heights, 0).confidence_interval()
    row = read(tmp_path / "a" / "summary.csv")[1]
    assert list(row) == ["slope", "drops", "height", "ci95", "is_even", "is_even_ci95"]
    assert float(row["height"]) == heights.mean() and float(row["is_even"]) == 0.5
    assert float(row["ci95"]) == pytest.approx((high - low) / 2)
    assert report.notes == () and "bit/s/Hz" not in repr(report)


def test_the_settings_reach_the_function_as_they_were_given(tmp_path):
    given = {"bits": "none", "atoms": (2, 3), "band": {"a": 1.0}, "solver": 2.0, "gain": 1j}
    given |= {"geometry": torchsim.Geometry(), "table": torch.ones(500), "baseline_samples": None}

    def measure(drops, seed, first_drop, slope, **settings):
        same = [repr(settings[name]) == repr(given[name]) for name in given]
        return {"same": [all(same) and len(settings) == len(given)] * drops}

    assert [row["same"] for row in run(tmp_path, measure, **given).summary["a"]] == [1, 1]


def test_large_values_that_look_alike_are_told_apart(tmp_path):
    def last(drops, seed, first_drop, table):
        return {"last": [table[-1]] * drops}

    tables = [np.append(np.zeros(99), end) for end in (1, 2)]
    summary = run(tmp_path, last, {"table": tables}).summary["a"]
    assert [(row["table"][-2:], row["last"]) for row in summary] == [("#1", 1), ("#2", 2)]
    tables[1][-1] = 5
    assert run(tmp_path, last, {"table": tables}).summary["a"][1]["last"] == 5


def test_more_drops_reuse_the_stored_ones_and_other_settings_are_refused(tmp_path):
    run(tmp_path, line, drops=20, offset=1)
    more = run(tmp_path, line, drops=25, offset=1)
    assert (more.solved, more.reused, more.kept) == (2, 4, ())
    with pytest.raises(FileExistsError, match=r"other settings \(offset\)"):
        run(tmp_path, line, offset=2)


def test_a_change_that_only_late_drops_show_is_found(tmp_path):
    def capped(cap):
        return lambda drops, seed, first_drop, slope: {"x": [min(first_drop, cap)] * drops}

    run(tmp_path, capped(3))
    report = run(tmp_path, capped(4))
    assert report.reused == 0 and report.rows["a"][-1]["x"] == 4
    assert read(report.kept[0] / "results.csv")[-1]["x"] == "3.0"


def test_a_change_in_a_file_that_the_function_reads_is_found_but_a_time_is_no_change(tmp_path):
    path = tmp_path / "weight.txt"

    def measure(drops, seed, first_drop, slope):
        return {"x": [float(path.read_text())] * drops, "at": [time.process_time()] * drops}

    path.write_text("1")
    run(tmp_path, measure, drops=30)
    assert run(tmp_path, measure, drops=30).solved == 0
    path.write_text("2")
    fewer = run(tmp_path, measure, drops=10)
    assert fewer.reused == 0 and read(fewer.kept[0] / "results.csv")[0]["x"] == "1.0"
    assert {row["x"] for row in run(tmp_path, measure, drops=30).rows["a"]} == {2}
    path.unlink()
    with pytest.raises(RuntimeError, match="failed on drops that it had measured"):
        run(tmp_path, measure)
    path.write_text("2")
    assert run(tmp_path, measure, drops=30).solved == 0


def from_outside(drops, seed, first_drop, slope):
    """At slope 1, only the later drops show the variable."""
    return {"x": [float(os.environ["X"]) * (first_drop > 0 or slope == 2)] * drops}


def test_a_change_that_shows_at_one_point_renews_all_points(tmp_path, monkeypatch):
    for x in (1, 2):
        monkeypatch.setenv("X", str(x))
        assert {row["x"] for row in run(tmp_path, from_outside).rows["a"]} == {0, x}


def test_runs_that_share_a_folder_but_not_their_environment_keep_their_own_numbers(
    tmp_path, monkeypatch
):
    def values(name, x):
        monkeypatch.setenv("X", str(x))
        spec = Sweep(name, {"slope": [2]}, measure=from_outside)
        return {row["x"] for row in sweep(spec, out=tmp_path, drops=20, workers=1).rows[name]}

    def save_and_let_another_run(folder, task, arrays):
        save_task(folder, task, arrays)
        if not others:
            others.append(None)
            assert values("b", 2) == {2}
            monkeypatch.setenv("X", "1")

    others = []
    monkeypatch.setattr("torchsim.sweeps._sweep_folder.save_task", save_and_let_another_run)
    assert values("a", 1) == {1}
    assert values("b", 2) == {2}  # the first stored task was that of b, and the second that of a


def test_using_a_problem_does_not_make_it_another_one(tmp_path):
    problem = torchsim.Problem(torchsim.Geometry(layers=1), torchsim.sample_channels(1))

    def measure(drops, seed, first_drop, slope):
        return {"x": problem.flat_cascade.abs().sum().expand(drops)}

    assert [run(tmp_path, measure).solved for _ in range(2)] == [4, 0]


def noise(drops, seed, first_drop, slope):
    plain = [random.random() for _ in range(drops)]
    return {"torch": torch.rand(drops), "numpy": np.random.rand(drops), "plain": plain}  # noqa: NPY002


def test_global_generators_repeat_differ_between_blocks_and_are_left_as_found(tmp_path):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002

    before = states()
    rows = run(tmp_path / "one", noise, drops=20).rows["a"]
    assert states() == before
    noise(1, 0, 0, 0)
    assert rows == run(tmp_path / "two", noise, drops=20).rows["a"]
    assert all(len({row[name] for row in rows}) == 20 for name in ("torch", "numpy", "plain"))


def test_workers_run_the_function_unless_their_copy_of_it_differs(tmp_path, monkeypatch):
    (tmp_path / "my_study.py").write_text("SCALE = 1\ndef scale(): return SCALE")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("my_study")
    module.SCALE = 3  # a worker imports the module anew

    def measure(drops, seed, first_drop, scale):
        return {"x": [scale()] * drops, "process": [os.getpid()] * drops, "drawn": draw(size=drops)}

    draw = stats.norm.rvs  # it holds NumPy's global generator

    with pytest.warns(UserWarning, match="solved here, one at a time"):
        report = run(tmp_path, measure, {"scale": [module.scale, lambda: 4]}, workers=2)
    changed, same = report.summary["a"]
    assert (changed["x"], same["x"]) == (3, 4) and changed["process"] != same["process"]
    assert changed["drawn"] == same["drawn"]


def test_ctrl_c_inside_optimize_stops_the_sweep(tmp_path):
    def objective(rates):
        if rates.requires_grad and not sent and armed:
            sent.append(True)
            signal.raise_signal(signal.SIGINT)
        return rates.sum(1)

    def measure(drops, seed, first_drop, slope):
        geometry = torchsim.Geometry(layers=1, atoms=(2, 2))
        problem = torchsim.Problem(geometry, torchsim.sample_channels(drops), objective=objective)
        armed.append(True)
        return {"rate": torchsim.optimize(problem, init="zf", max_iterations=2).sum_rate}

    sent, armed = [], []
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, measure, drops=1)
    assert not list((tmp_path / "_tasks").iterdir())


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (np.zeros(2), "expected it to return {"),
        ({}, "expected it to return {"),
        ({"x": 1.0}, "each of the 2 drops, got float64 []"),
        ({"x": torch.zeros(2, 3)}, "got float64 [2, 3]"),
        ({"x": [1j, 1j]}, "got complex128"),
        ({"x": [[1], [1, 2]]}, "one real number"),
        ({"slope": [1, 2]}, "no setting or other column"),
        ({"drop": [1, 2]}, "no setting or other column"),
        ({3: [1, 2]}, "one line of text"),
    ],
)
def test_a_wrong_answer_fails_its_task_and_is_named(tmp_path, returned, message):
    report = run(tmp_path, lambda **_: returned, drops=2)
    assert len(report.failures) == 2 and message in report.failures[0]
    with pytest.raises(ValueError, match="all of 'a' failed"):
        report.figure("a")


@pytest.mark.parametrize(
    ("measure", "vary", "message"),
    [
        (line, {"slop": [1]}, "did you mean 'slope'"),
        (line, {"offset": [1]}, "a value for its setting slope"),
        (line, {"first_drop": [1]}, "does not use itself"),
        (line, {"slope": [1, 1.0]}, "each value once"),
        (lambda drops, slope: {}, {"slope": [1]}, r"got one of \(drops, slope\)"),
        ("ber", {"slope": [1]}, "measure: expected a function"),
    ],
)
def test_a_mistake_is_named_before_any_work(tmp_path, measure, vary, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", measure, vary)
    assert not (tmp_path / "out").exists()


def test_repeated_drops_and_missing_values_are_reported_and_names_stay_text(tmp_path):
    def measure(drops, seed, first_drop, slope):
        late = {"=late/é": np.ones(drops)} if first_drop else {}
        return {"x": np.random.default_rng(seed).random(drops)} | late

    missing, repeated = run(tmp_path, measure, drops=20).notes
    assert "=late/é is not finite in 20 drop(s)" in missing and "x repeats" in repeated
    assert read(tmp_path / "a" / "results.csv")[-1]["'=late/é"] == "1.0"


def test_the_example_counts_the_wrong_bits_that_the_formula_predicts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["ber_and_cdf", "2"])
    monkeypatch.setattr(torchsim, "sweep", lambda spec, **given: sweep(spec, workers=1, **given))
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "ber_and_cdf.py"))
    example["plt"].close("all")
    assert example["exact_ber"](40) == pytest.approx(1.754e-3, rel=1e-3)  # at Eb/N0 = 10 dB
    for point in example["report"].summary["ber"][:4]:
        assert point["ber"] == pytest.approx(point["formula"], rel=0.05)
    for name in ("ber.pdf", "cdf.pdf"):
        assert b"/Type3" not in (tmp_path / "runs" / "ber" / name).read_bytes()
