"""A training shows what it gained, and a trained start keeps that on nearby problems."""

import contextlib
import dataclasses
import io
import re
import shutil
import warnings
from pathlib import Path

import plain
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsim as ts
from benchmarks.paper import starts

GEOMETRY = ts.Geometry(layers=3, atoms=(4, 4), antennas=4, thickness=3.0)
RECIPE = ts.Recipe(
    GEOMETRY, users=3, power_dbm=25, init="learned", scenario={"broadside": True},
    search_rounds=2, epochs=1, batches_per_epoch=2, batch_size=12, validation_drops=12,
)  # fmt: skip
PROBLEM = ts.Problem(GEOMETRY, ts.sample_channels(16, 3, seed=1, broadside=True))


def start(problem, init):
    return ts.optimize(problem, init=init, max_iterations=0)


def rows_of(text):
    found = re.findall(r"^ *([A-Z][\w -]+?) +([\d.]+) +([\d.]+|-)$", text, re.MULTILINE)
    return {label: rates for label, *rates in found}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("adapted")
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.filterwarnings("error", "The (trained )?start")
        network = ts.train(RECIPE, folder)
    return network, folder, rows_of(printed.getvalue())


def test_the_table_has_the_rates_that_each_start_gives_on_the_validation_drops(run, tmp_path):
    network, _, rows = run
    inits = {
        "Zero-forcing": "zf",
        "Shipped start": "learned",
        "Before the batches": ts.train(RECIPE, tmp_path, max_epochs=0),
        "After training": network,
    }
    assert list(rows) == list(inits)
    problem = PROBLEM.replace(channel=ts.sample_channels(12, 3, seed=2_000_000, broadside=True))
    for label, init in inits.items():
        rates = [start(problem.replace(bits=b), init).sum_rate.mean().item() for b in (None, 2)]
        assert list(map(float, rows[label])) == pytest.approx(rates, abs=0.006)


def test_step_0_and_the_search_are_logged(run):
    _, folder, rows = run
    events = EventAccumulator(str(folder / "logs")).Reload()
    first, _ = events.Scalars("validation/sum_rate")
    assert first.step == 0 and f"{first.value:.2f}" == rows["Before the batches"][0]
    search = events.Scalars("search/sum_rate")
    assert [event.step for event in search] == [0, 1, 2] and search[2].value > search[0].value


def test_a_resumed_run_ends_with_the_same_table(run, capsys):
    ts.train(RECIPE, run[1])
    assert rows_of(capsys.readouterr().out) == run[2]


def test_a_start_that_ends_below_the_shipped_one_gets_a_warning(tmp_path):
    recipe = dataclasses.replace(RECIPE, init=None, steps=2, search_rounds=0)
    with pytest.warns(UserWarning, match='below the shipped start.*Put init = "learned"'):
        ts.train(recipe, tmp_path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "change",
    [{"geometry": GEOMETRY.replace(morph_range=0.49)}, {"min_rate": 0.5}, {"power_dbm": 35}],
)
def test_the_trained_origin_serves_nearby_problems(run, change):
    problem = PROBLEM.replace(**change)
    own = start(problem, run[0])
    plain.check_result(own)
    assert own.feasible.all() and own.remarks == ()
    assert own.sum_rate.mean() > 1.04 * start(problem, "learned").sum_rate.mean()


@pytest.mark.parametrize(
    ("change", "words"),
    [({"layers": 2}, "layers=3, not 2"), ({"thickness": 2.1}, r"gaps=\[1.0, 1.0, 1.0\], not")],
)
def test_it_is_said_when_the_trained_origin_is_not_used(run, change, words):
    problem = PROBLEM.replace(geometry=GEOMETRY.replace(**change))
    with pytest.warns(UserWarning, match=f"trained origin is not used.*{words}"):
        result = start(problem, run[1] / "best.safetensors")
    assert "trained origin is not used" in str(result)
    assert result.sum_rate.mean() > 0.97 * start(problem, "learned").sum_rate.mean()
    with pytest.warns(UserWarning, match="trained origin is not used") as caught:
        run[0](problem)
    assert caught[0].filename == __file__


def test_it_is_said_that_a_trained_start_does_not_know_dipoles(run):
    with pytest.warns(UserWarning, match="may be weak with propagation='dipoles'") as caught:
        result = start(PROBLEM[:2].replace(propagation="dipoles"), run[0])
    assert caught[0].filename == __file__ and "may be weak" in str(result)


def test_a_version_2_run_folder_resumes_with_its_origin(tmp_path, capsys):
    folder = shutil.copytree(Path(__file__).parent / "fixtures" / "run-v2", tmp_path / "run")
    stored = ts.WarmStart.load(folder / "best.safetensors")
    network = ts.train(RECIPE, folder, max_epochs=2)
    assert torch.load(folder / "last.ckpt")["global_step"] == 4
    origins = torch.load(folder / "last.ckpt")["origins"][1]
    assert torch.equal(origins["origins.10.morph"], stored._adapted.origin.morph)
    after = rows_of(capsys.readouterr().out)["After training"][0]
    assert after == f"{network.metadata['validation']['sum_rate']:.2f}"


def test_the_benchmark_counts_what_a_start_saves():
    rising = starts.Runs(torch.tensor([[0, 2, 3.97, 4], [0, 1, 2, 3]]).numpy(), 2, 0.0, 1.0)
    warm = starts.Runs(torch.tensor([[3.0, 4], [1, 2]]).numpy(), 2, 0.25, 0.5)
    reached, needed, iterations, seconds = starts.savings(warm, rising)
    assert (reached, needed) == ("1", "1.0")
    assert iterations.startswith("1.0 ") and seconds.startswith("1.25 ")


def test_the_benchmark_takes_a_checkpoint_and_its_setting(run, tmp_path, capsys):
    files = {"checkpoint": run[1] / "best.safetensors", "record": tmp_path / "record.json"}
    files |= {"table": tmp_path / "a.csv", "figure": tmp_path / "a.png"}
    sizes = ["--drops=2", "--iterations=1", "--warm-iterations=0", "--morph-range=0.49"]
    starts.main([*sizes, *(f"--{name}={path}" for name, path in files.items())])
    problem = PROBLEM.replace(
        geometry=GEOMETRY.replace(morph_range=0.49),
        channel=ts.sample_channels(2, 3, broadside=True),
        min_rate="zf",
    )
    rate = start(problem, run[0]).sum_rate.mean()
    assert f"| Your checkpoint | {rate:.2f} ±" in capsys.readouterr().out
    assert all(path.exists() for path in files.values())
