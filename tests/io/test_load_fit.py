"""Saved fits, and the figure of one."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchsim
from torchsim import Channel, Geometry, fit, load_fit, load_result, plot_fit

FIXTURES = Path(__file__).parent / "fixtures"
GEOMETRY = Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=1.2)
CHANNELS = {
    "points": Channel.from_points([[0, 1.2, -0.4], [0, 1.2, 0.4]]),
    "paths": torchsim.sample_channels(3, users=2),
    "matrix": Channel.from_matrix(np.arange(12).reshape(2, 6) + 1j),
}


@pytest.fixture(scope="module")
def stored():
    return load_fit(FIXTURES / "fit_v1.npz")


@pytest.mark.parametrize("form", CHANNELS)
def test_a_fit_comes_back_whole(form, tmp_path):
    terms = {"passive": form == "paths", "max_iterations": 1}
    saved = fit(GEOMETRY, CHANNELS[form], [[1, 2j], [0, -1]], "hsim", **terms)
    saved.save(tmp_path / "fit.npz")
    loaded = load_fit(tmp_path / "fit.npz")
    assert str(loaded) == str(saved) and loaded.problem.geometry == GEOMETRY
    for name, value in vars(saved).items():
        assert not torch.is_tensor(value) or value.equal(getattr(loaded, name)), name
    again = fit(**vars_of(loaded.problem), init=loaded, max_iterations=0)
    torch.testing.assert_close(again.scale, saved.scale)
    with pytest.raises(FileExistsError):
        saved.save(tmp_path / "fit.npz")


def vars_of(problem):
    return {name: getattr(problem, name) for name in problem.__dataclass_fields__}


def test_format_1_loads_and_scores_as_it_was_saved(stored):
    problem = stored.problem
    assert (problem.architecture, problem.bits) == ("sfim", 3)
    assert problem.propagation == torchsim.Dipoles(0.05)
    assert problem.min_efficiency.tolist() == [0.02, 50]
    assert stored.status == ("iteration limit", "efficiency not met")
    again = fit(**vars_of(problem), init=stored, max_iterations=0)
    for name in ("response", "scale", "nmse_db", "efficiency", "power_gain", "feasible"):
        torch.testing.assert_close(getattr(again, name), getattr(stored, name))


def test_exports_for_matlab_and_hardware(stored, tmp_path):
    stored.save(tmp_path / "fit.mat")
    variables = scipy.io.loadmat(tmp_path / "fit.mat")
    np.testing.assert_array_equal(variables["target"], stored.problem.target)
    np.testing.assert_array_equal(variables["efficiency"][:, 0], stored.efficiency)
    stored.save(tmp_path / "fit.csv", frequency_hz=299_792_458e3)  # a wavelength of 1 µm
    rows = list(csv.DictReader((tmp_path / "fit.csv").read_text().splitlines()))
    levels, shifts = (
        [float(row[key]) for row in rows] for key in ("phase_level", "displacement_mm")
    )
    np.testing.assert_allclose(np.array(levels) * np.pi / 4, stored.phases.flatten())
    np.testing.assert_allclose(shifts, stored.morph.flatten())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"torchsim_fit_format": 3}, "needs a newer torchsim"),
        ({"scale": None}, "'scale' is missing"),
        ({"phases": np.zeros((2, 2, 5))}, r"expected phases of shape \[2, 2, 6\]"),
        ({"target": np.zeros((2, 3, 2))}, "all zeros"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(changes, message, tmp_path):
    arrays = dict(np.load(FIXTURES / "fit_v1.npz")) | changes
    np.savez(tmp_path / "bad.npz", **{key: a for key, a in arrays.items() if a is not None})
    with pytest.raises(ValueError, match=message):
        load_fit(tmp_path / "bad.npz")


def test_each_reader_names_the_other_for_its_files():
    with pytest.raises(ValueError, match="read it with load_fit"):
        load_result(FIXTURES / "fit_v1.npz")
    with pytest.raises(ValueError, match="read it with load_result"):
        load_fit(FIXTURES / "result_v1_paths.npz")


def test_the_figure_shows_the_chosen_item(stored):
    course, matrices, _, _ = plot_fit(stored, item=1).subfigs
    error, efficiency = (axes.lines[0].get_ydata()[-1] for axes in course.axes)
    assert (error, efficiency) == (stored.nmse_db[1], 100 * stored.efficiency[1])
    assert "efficiency not met" in course.get_suptitle()
    target, *_, misfit = (axes.images[0].get_array() for axes in matrices.axes if axes.images)
    np.testing.assert_array_equal(target, [[2, 0], [0.5, 1], [1, 1]])
    assert 20 * np.log10(np.linalg.norm(misfit) / np.linalg.norm(target)) == pytest.approx(error)
    with pytest.raises(ValueError, match="item: expected an integer from 0 to 1"):
        plot_fit(stored, item=2)
