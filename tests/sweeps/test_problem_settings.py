"""Every option of a problem, and every baseline, as a sweep's setting."""

import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsim
from torchsim import Band, Sweep, sweep
from torchsim.plots._figures import architecture_style
from torchsim.sweeps._jobs import Job
from torchsim.sweeps._sweep_data import SweepData
from torchsim.sweeps._sweep_plots import curves_figure

STACK = {"layers": 2, "atoms": (2, 2), "antennas": 2}
TINY = STACK | {"users": 2, "max_iterations": 0}
GEOMETRY = torchsim.Geometry(**STACK)
S21 = np.array([0.9, -0.8j, -0.7])

# For each field: its value in TOML, what the problem must get, and the other settings it needs.
FIELDS = {
    "architecture": ("'dsim'", "dsim", ""),
    "bits": ("2", 2, ""),
    "power_dbm": ("12.5", 12.5, ""),
    "noise_dbm": ("[-90, -91]", [-90, -91], ""),
    "min_rate": ("'zf'", "zf", ""),
    "weights": ("[1, 2]", [1, 2], ""),
    "precoding": ("'diagonal'", "diagonal", ""),
    "passive": ("true", True, ""),
    "propagation": ("'dipoles'", torchsim.Dipoles(), ""),
    "objective": ("{name = 'energy-efficiency', static_w = 2}", torchsim.EnergyEfficiency(2), ""),
    "shared": ("['morph']", ["morph"], ""),
    "group_size": ("2", 2, "shared = 'morph'"),
    "atom": ("{file = 'cell.npz', conjugate = true}", S21.conj(), ""),
    "band": ("{bandwidth_hz = 1e9, subcarriers = 2}", Band(28e9, 1e9, 2), ""),
    "probes": ("{count = 3, seed = 5}", torchsim.sample_channels(2, 3, 5).gain, ""),
    "min_probe_dbm": ("[-200, 'none']", [-200, np.nan], "probes = 2"),
    "max_probe_dbm": ("[nan, -50]", [np.nan, -50], "probes = 2"),
    "probe_noise_dbm": ("-99", -99, "probes = 1"),
}


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(torchsim.Problem)[2:]])
def test_every_field_of_a_problem_comes_from_a_file_and_changes_the_key(name, tmp_path):
    text, wanted, needed = FIELDS.get(name, ("1", 1, ""))  # a plain number needs no entry
    np.savez(tmp_path / "cell.npz", s21=S21)
    (tmp_path / "a.toml").write_text(
        f"[schemes.Without]\n[schemes.With]\n{name} = {text}\n"
        f"[fixed]\nlayers = 2\natoms = [2, 2]\nusers = 2\nmax_iterations = 0\n{needed}"
    )
    without, job = (point.job for point in Sweep.from_toml(tmp_path / "a.toml").points())
    got = getattr(job.problem_on(0, 2), name)
    got = getattr(got, {"atom": "s21", "probes": "gain"}.get(name, ""), got)
    np.testing.assert_array_equal(got, wanted)
    assert job.key != without.key
    assert sweep(tmp_path / "a.toml", out=tmp_path, drops=2, workers=1).solved == 2


def test_a_table_of_states_is_known_by_its_content(tmp_path):
    keys = []
    for s21 in (S21, S21, S21 / 2):
        np.savez(tmp_path / "cell.npz", s21=s21)
        keys.append(Job.of(TINY | {"atom": str(tmp_path / "cell.npz")}).key)
    assert keys[0] == keys[1] != keys[2]


def test_the_parts_of_a_band_vary_and_the_path_loss_follows_the_carrier(tmp_path):
    spec = Sweep("a", {"bandwidth_hz": [0, 2e9]}, TINY | {"carrier_hz": 10e9, "subcarriers": 3})
    rows = sweep(spec, drops=1, out=tmp_path, workers=1).rows["a"]
    channel = torchsim.sample_channels(1, 2, frequency_hz=10e9)
    for row in rows:
        problem = torchsim.Problem(GEOMETRY, channel, band=Band(10e9, row["bandwidth_hz"], 3))
        direct = torchsim.optimize(problem, init="zf", max_iterations=0)
        assert row["sum_rate"] == pytest.approx(direct.sum_rate.item())
    assert curves_figure(SweepData.load(tmp_path, "a")).axes[0].get_xlabel() == "Bandwidth (Hz)"
    assert Job.of({"frequency_hz": 5e9, "subcarriers": 2}).problem["band"].carrier_hz == 5e9


def test_probes_follow_the_drops_from_any_source(tmp_path):
    channel = torchsim.sample_channels(12, 1, seed=3)
    paths = {name: getattr(channel, name).numpy() for name in ("gain", "azimuth", "zenith")}
    np.savez(tmp_path / "eve.npz", **paths)
    sources = {"Object": channel, "File": tmp_path / "eve.npz", "Drawn": {"seed": 3}}
    sources["One for all"] = channel[11]
    schemes = {name: {"probes": source} for name, source in sources.items()}
    spec = Sweep("a", fixed=TINY | {"objective": "secrecy"}, schemes=schemes)
    rows = sweep(spec, drops=12, out=tmp_path, workers=1).rows["a"]
    users = torchsim.sample_channels(1, 2, first_drop=11)
    problem = torchsim.Problem(GEOMETRY, users, probes=channel[11], objective="secrecy")
    direct = torchsim.optimize(problem, init="zf", max_iterations=0)
    levels = [row["probe_0_dbm"] for row in rows if row["drop"] == 11]
    assert levels == pytest.approx([direct.probe_dbm.item()] * 4)
    with pytest.raises(ValueError, match="drops: expected at most the 12 of probes"):
        sweep(spec, drops=13, out=tmp_path)


def test_drawn_probes_share_the_scenario_of_the_users_but_not_their_places():
    problem = Job.of(TINY | {"probes": 2, "scatterers": 1}).problem_on(0, 2)
    assert problem.probes.gain.shape == problem.channel.gain.shape == (2, 2, 2)
    assert not torch.isin(problem.probes.azimuth, problem.channel.azimuth).any()


def test_the_streams_of_one_user_are_not_shown_as_users(tmp_path):
    spec = Sweep("a", {"users": [2]}, STACK | {"objective": "capacity", "max_iterations": 2})
    (row,) = sweep(spec, drops=1, out=tmp_path, workers=1).rows["a"]
    assert "rate_0" not in row
    assert row["stream_0"] + row["stream_1"] == pytest.approx(row["objective_value"])
    axes = curves_figure(SweepData.load(tmp_path, "a")).axes[0]
    assert axes.get_xlabel() == "Receive antennas" and "Capacity" in axes.get_ylabel()


def test_a_baseline_is_what_the_function_gives_whatever_the_solver(tmp_path):
    fixed = TINY | {"baseline_samples": 3, "solver": "ao", "objective": lambda r: r.sum(1)}
    spec = Sweep("a", {"baseline": ["bare", "digital", "random"]}, fixed)
    rows = sweep(spec, drops=1, out=tmp_path, workers=1).rows["a"]
    problem = torchsim.Problem(
        GEOMETRY, torchsim.sample_channels(1, 2), objective=fixed["objective"]
    )
    seed = int(np.random.default_rng([0, 0]).integers(2**30))
    for row, samples in zip(rows, (1, 1, 3), strict=True):
        direct = torchsim.baseline(problem, row["baseline"], samples=samples, seed=seed)
        assert row["sum_rate"] == pytest.approx(direct.sum_rate.item())
    assert sweep(spec, drops=1, out=tmp_path, workers=1).reused == 3


def test_baselines_and_probes_work_under_channel_errors(tmp_path):
    fixed = TINY | {"baseline": "digital", "probes": 1, "error_samples": 2}
    spec = Sweep("a", {"gain_error_db": [None, -100]}, fixed)
    exact, close = sweep(spec, drops=2, out=tmp_path, workers=1).summary["a"]
    assert close["sum_rate"] == pytest.approx(exact["sum_rate"], rel=0.02)


def test_the_example_draws_five_named_curves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["paper_figure", "1"])
    small = {"atoms": (2, 2), "max_iterations": 2, "workers": 1}
    monkeypatch.setattr(torchsim, "sweep", lambda spec, **given: sweep(spec, **given, **small))
    runpy.run_path(Path(__file__).parents[2] / "examples" / "paper_figure.py")
    data = SweepData.load(tmp_path / "runs", "figure")
    colours = {line.get_label(): line.get_color() for line in curves_figure(data).axes[0].lines}
    assert list(colours) == ["SFIM", "RSIM, 2 bits", "Random phases", "No SIM", "My method"]
    assert data.whole and len(set(colours.values())) == 5
    assert colours["RSIM, 2 bits"] == architecture_style("rsim")["color"]
