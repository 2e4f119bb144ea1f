import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import plain
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from torchsim import Channel, Design, Geometry, Problem, load_channel, load_result

FIXTURES = Path(__file__).parent / "fixtures"
GEOMETRY = Geometry(layers=2, atoms=(3, 2), antennas=2, thickness=2.0)
PATHS = torchsim.sample_channels(3, users=2)
TENSORS = ["phases", "morph", "precoder", "rates", "feasible"]
TENSORS += ["iterations", "history", "power_gain", "failures"]


def started(problem):
    return torchsim.optimize(problem, init="random", max_iterations=0)


@pytest.fixture(scope="module")
def result():
    return started(Problem(GEOMETRY, PATHS, bits=2, min_rate="zf"))


problems = st.builds(
    Problem,
    st.sampled_from(
        [
            GEOMETRY,
            GEOMETRY.replace(gaps=[1.0, 0.7], max_step=0.1),
            GEOMETRY.replace(gaps=1.5, antenna_positions=[[0, 0], [0.3, 0.1], [1, 1]]),
        ]
    ),
    st.sampled_from(
        [PATHS, PATHS.to(torch.float32), Channel.from_matrix(PATHS.response(GEOMETRY))]
    ),
    architecture=st.sampled_from(["rsim", "dsim", "hsim", "sfim"]),
    bits=st.sampled_from([None, 1, 3]),
    power_dbm=st.floats(-30, 60),
    noise_dbm=st.sampled_from([-104, [-100, -90.5]]),
    min_rate=st.sampled_from([None, "zf", 0.1, [0, 1], np.arange(6).reshape(3, 2)]),
    weights=st.sampled_from([None, [1, 2]]),
    precoding=st.sampled_from(["full", "diagonal"]),
    passive=st.booleans(),
)


@given(problems)
def test_a_saved_result_comes_back_whole(tmp_path_factory, problem):
    folder, saved = tmp_path_factory.mktemp("saved"), started(problem)
    saved.save(folder / "run.npz")
    loaded = load_result(folder / "run.npz")
    for name in TENSORS:
        torch.testing.assert_close(getattr(loaded, name), getattr(saved, name), rtol=0, atol=0)
    assert (repr(loaded), loaded.status) == (repr(saved), saved.status)
    assert loaded.problem.geometry == problem.geometry
    assert loaded.problem.thresholds.equal(problem.thresholds)
    assert loaded.weighted_sum_rate.equal(saved.weighted_sum_rate)
    again = torchsim.evaluate(loaded.problem, loaded.design)
    torch.testing.assert_close(again.rates, saved.rates, rtol=1e-9, atol=1e-15)
    assert load_channel(folder / "run.npz").values.equal(problem.channel.values)
    saved.save(folder / "run.mat")
    np.testing.assert_array_equal(scipy.io.loadmat(folder / "run.mat")["rates"], saved.rates)


@pytest.mark.parametrize("name", ["result_v1_paths.npz", "result_v1_matrix.npz"])
def test_format_1_still_opens_and_its_rates_are_true(name):
    loaded = load_result(FIXTURES / name)
    plain.check_result(loaded)
    problem = loaded.problem
    assert (problem.drops, problem.users, problem.geometry.atoms) == (2, 2, (3, 2))
    if name == "result_v1_paths.npz":
        assert (problem.architecture, problem.bits, problem.min_rate) == ("sfim", 2, "zf")
        assert problem.weights.tolist() == [1, 2] and problem.geometry.max_step == 0.3
    else:
        assert (problem.architecture, problem.precoding) == ("dsim", "diagonal")
        assert problem.passive and problem.geometry.gaps == (1.0, 0.75)
    resumed = torchsim.optimize(problem, init=loaded.design, max_iterations=0)
    torch.testing.assert_close(resumed.rates, loaded.rates)


def test_format_2_opens_with_every_option():
    loaded = load_result(FIXTURES / "result_v2_points.npz")
    problem = loaded.problem
    assert (problem.propagation, problem.objective) == (torchsim.Dipoles(0.05), "max-min")
    assert (problem.shared, problem.group_size, loaded.hold) == (("morph",), 2, ("phases",))
    assert problem.channel.positions[3].tolist() == [[3, 6, 0], [-2, 5, 1]]
    assert problem.channel.gain[0, :, 0].tolist() == [1e-4, 2e-4j] and loaded.stages[0][1] <= 1
    torch.testing.assert_close(torchsim.evaluate(problem, loaded.design).rates, loaded.rates)


@pytest.mark.parametrize(
    "options",
    [
        {"propagation": "dipoles", "objective": "min-power", "min_rate": 0.01},
        {"propagation": torchsim.Dipoles(0.1), "shared": ("morph", "phases"), "group_size": 3},
        {"channel": Channel.from_points([[[0, 5, 0]], [[1, 4, 2]]], [[1e-4], [1e-4j]])},
    ],
)
def test_the_options_of_format_2_come_back(tmp_path, options):
    saved = started(Problem(**{"geometry": GEOMETRY, "channel": PATHS} | options))
    saved = replace(saved, hold=("morph",), stages=(("a", 0), ("b", 7)), remarks=("Moved.",))
    for name in ("run.npz", "run.mat"):
        saved.save(tmp_path / name)
        channel = load_channel(tmp_path / name)
        assert channel.response(GEOMETRY).equal(saved.problem.channel.response(GEOMETRY))
    loaded = load_result(tmp_path / "run.npz")
    assert (repr(loaded), loaded.stages) == (repr(saved), saved.stages)
    for name in options.keys() - {"channel"}:
        assert getattr(loaded.problem, name) == getattr(saved.problem, name)
    exported = scipy.io.loadmat(tmp_path / "run.mat", simplify_cells=True)
    np.testing.assert_array_equal(exported["used_power_dbm"], saved.power_dbm)
    assert exported["power_dbm"] == 25


class Halved(torchsim.Propagation):
    def cascade(self, geometry, channel, phases, morph):
        return torchsim.cascaded_channel(geometry, channel, phases, morph) / 2


def fairness(rates):
    return rates.log().sum(1)


@pytest.mark.parametrize("own", [{"objective": fairness}, {"propagation": Halved()}])
def test_code_is_saved_by_name_only(tmp_path, own):
    saved = started(Problem(GEOMETRY, PATHS, min_rate="zf", **own))
    saved.save(tmp_path / "run.npz")
    load_result(tmp_path / "run.npz").save(tmp_path / "again.npz")
    loaded = load_result(tmp_path / "again.npz")
    assert repr(loaded) == repr(saved)
    torchsim.plot_beams(loaded)
    with pytest.raises(ValueError, match=r"only the name.*(fairness|Halved).*problem.replace"):
        torchsim.evaluate(loaded.problem, loaded.design)
    again = torchsim.evaluate(loaded.problem.replace(**own), loaded.design)
    torch.testing.assert_close(again.history, saved.history)


def test_the_mat_file(tmp_path, result):
    result.save(tmp_path / "run.mat", frequency_hz=3.5e9)
    stored = scipy.io.loadmat(tmp_path / "run.mat", simplify_cells=True)
    for name in TENSORS:
        np.testing.assert_array_equal(stored[name], getattr(result, name).squeeze())
    assert stored["status"].tolist() == list(result.status)
    assert stored["geometry"]["atoms"].tolist() == [3, 2]
    assert (stored["min_rate"], stored["frequency_hz"]) == ("zf", 3.5e9)
    kinds = {name: kind for name, _, kind in scipy.io.whosmat(tmp_path / "run.mat")}
    assert (kinds["bits"], kinds["feasible"], kinds["status"]) == ("double", "logical", "cell")
    assert load_channel(tmp_path / "run.mat").gain.equal(PATHS.gain)


@pytest.mark.parametrize("suffix", [".mat", ".csv"])
def test_exports_keep_the_layout_of_format_1(tmp_path, suffix):
    old, new = FIXTURES / f"result_v1_paths{suffix}", tmp_path / f"new{suffix}"
    load_result(old.with_suffix(".npz")).save(new)
    if suffix == ".csv":
        for before, now in zip(
            *(path.read_text().splitlines() for path in (old, new)), strict=True
        ):
            assert now.split(",")[:8] == before.split(",")[:8]  # then the version, and new columns
    else:
        assert set(scipy.io.whosmat(old)) <= set(scipy.io.whosmat(new))


@pytest.mark.parametrize("bits", [None, 2])
def test_the_hardware_table(tmp_path, bits):
    phases, morph = np.zeros((2, 2, 6)), np.zeros((2, 2, 6))
    phases[1, 0, 5], morph[1, 0, 5], phases[0, 0, 0] = -math.pi / 2, -0.25, -1e-20
    problem = Problem(GEOMETRY, PATHS[:2], bits=bits)
    scored = torchsim.evaluate(problem, Design(phases, morph, np.eye(2) / 10))
    scored.save(tmp_path / "atoms.csv", frequency_hz=29_979_245_800)  # λ = 10 mm
    rows = list(csv.DictReader((tmp_path / "atoms.csv").read_text().splitlines()))
    (moved,) = (row for row in rows if float(row["phase_rad"]) or float(row["displacement_mm"]))
    assert len(rows) == 24
    assert [moved[key] for key in ("drop", "layer", "row", "column")] == ["1", "0", "1", "2"]
    assert float(moved["phase_rad"]) == pytest.approx(1.5 * math.pi)
    assert float(moved["displacement_mm"]) == pytest.approx(-2.5)
    assert moved["phase_level"] == ("" if bits is None else "3")


@pytest.mark.parametrize("name", ["run.npz", "run.mat", "run.csv", "RUN.NPZ"])
def test_nothing_is_replaced_unasked(tmp_path, result, name):
    path = tmp_path / name
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        result.save(path)
    assert path.read_text() == "mine"
    result.save(path, overwrite=True)
    assert path.stat().st_size > 100 and list(tmp_path.iterdir()) == [path]


def test_a_failed_write_leaves_the_old_file(tmp_path, result, monkeypatch):
    def full_disk(stream, **_):
        stream.write(b"PK")
        raise OSError("No space left on device")

    path = tmp_path / "run.npz"
    path.write_text("mine")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(path, overwrite=True)
    assert path.read_text() == "mine" and list(tmp_path.iterdir()) == [path]


def test_wrong_arguments(tmp_path, result):
    with pytest.raises(ValueError, match=r"ending in \.npz, \.mat, \.csv, got \.json"):
        result.save(tmp_path / "run.json")
    with pytest.raises(ValueError, match="frequency_hz"):
        result.save(tmp_path / "run.csv", frequency_hz=0)
    with pytest.raises(ValueError, match="export only"):
        load_result(FIXTURES / "result_v1_paths.mat")


def with_many_layers(settings):
    parsed = json.loads(settings.item())
    parsed["geometry"]["layers"] = 10**10
    return json.dumps(parsed)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("torchsim_format", lambda _: 5, "format 5.*newer torchsim"),
        ("torchsim_format", None, "expected a result saved by torchsim"),
        ("morph", None, "'morph' is missing"),
        ("rates", lambda rates: rates[:1], r"rates of shape \[2, 2\]"),
        ("settings", lambda _: "{", "damaged"),
        ("settings", with_many_layers, "phases of shape"),
        ("status", lambda status: status.astype(object), "'status' is missing"),
    ],
)
def test_a_newer_or_damaged_result(tmp_path, name, change, message):
    with np.load(FIXTURES / "result_v1_paths.npz") as archive:
        arrays = dict(archive)
    old = arrays.pop(name)
    np.savez(tmp_path / "run.npz", **arrays, **({name: change(old)} if change else {}))
    with pytest.raises(ValueError, match=message):
        load_result(tmp_path / "run.npz")


def test_a_truncated_result(tmp_path):
    (tmp_path / "run.npz").write_bytes((FIXTURES / "result_v1_paths.npz").read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"run\.npz: the file is truncated"):
        load_result(tmp_path / "run.npz")


def test_result_format_4_keeps_the_pilots_and_the_true_rates():
    loaded = torchsim.load_result(FIXTURES / "result_v4_pilots.npz")
    assert loaded.pilot_slots == 4
    assert loaded.nmse.tolist() == pytest.approx([0.8109, 0.7952], abs=1e-4)
    assert "4 slots of pilots" in repr(loaded) and "NMSE of -1.0 dB" in repr(loaded)
    again = torchsim.evaluate(loaded.problem, loaded.design)
    torch.testing.assert_close(again.rates, loaded.rates)
    assert again.feasible.tolist() == loaded.feasible.tolist() == [False, True]
    assert again.nmse is None and again.pilot_slots == 0
