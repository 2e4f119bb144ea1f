"""Figures and progress bars in scripts, notebooks and journals."""

import matplotlib
import pytest
from matplotlib import pyplot

import torchsim as ts

PROBLEM = ts.Problem(ts.Geometry(layers=2, atoms=(2, 2)), ts.sample_channels(2))


@pytest.fixture(scope="module")
def result():
    return ts.optimize(PROBLEM, init="zf", max_iterations=3)


@pytest.fixture(autouse=True)
def no_open_figures():
    pyplot.close("all")
    yield
    pyplot.close("all")


def test_pdfs_have_truetype_fonts_and_the_settings_stay(result, tmp_path):
    figure = ts.plot_convergence(result, tmp_path / "ours.pdf")
    figure.savefig(tmp_path / "theirs.pdf")
    for file in tmp_path.iterdir():
        assert b"/Type3" not in file.read_bytes() and b"/FontFile2" in file.read_bytes()
    assert matplotlib.rcParams["pdf.fonttype"] == 3


def test_pyplot_shows_the_figures_that_are_not_saved(result, tmp_path):
    own = pyplot.figure()
    shown = ts.plot_convergence(result)
    ts.plot_convergence(result, tmp_path / "saved.svg")
    assert pyplot.gcf() is own
    assert [pyplot.figure(number) for number in pyplot.get_fignums()] == [own, shown]
