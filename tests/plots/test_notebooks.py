"""Figures and progress bars in scripts, notebooks and journals."""

import itertools
import sys
from types import SimpleNamespace

import matplotlib
import pytest
from matplotlib import pyplot

import torchsim as ts
from torchsim._support._runtime import progress_bar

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


def test_several_results_share_one_panel(result):
    other = ts.optimize(PROBLEM.replace(architecture="rsim"), init="random", max_iterations=2)
    (axes,) = ts.plot_convergence([result, other, other], drop=1).axes
    curves = [line.get_ydata().tolist() for line in axes.lines]
    for each in (result, other):
        assert each.history[1].tolist() in curves
        assert each.history.numpy().mean(0).tolist() in curves
    labels = [text.get_text() for text in axes.get_legend().texts]
    assert len(set(labels)) == 3 and "SFIM" in labels[0] and "RSIM" in labels[1]
    (axes,) = ts.plot_convergence({"_mine": result}).axes
    assert axes.get_legend().texts[0].get_text().endswith("_mine")


def test_results_that_cannot_share_a_panel_are_refused(result):
    fair = ts.evaluate(PROBLEM.replace(objective="max-min"), result.design)
    for results, message in [([], "at least one"), ([result, fair], "the same objective")]:
        with pytest.raises(ValueError, match=f"result: expected .*{message}"):
            ts.plot_convergence(results)
    with pytest.raises(TypeError, match="result: expected a Result, got int"):
        ts.plot_convergence([result, 3])


@pytest.mark.parametrize("in_notebook", [False, True])
def test_a_long_run_shows_its_bar_in_a_notebook(in_notebook, monkeypatch, capsys):
    shell = SimpleNamespace(kernel=None) if in_notebook else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr("tqdm.std.time", itertools.count(step=5).__next__)
    with progress_bar(2, None) as advance:
        advance(1)
    assert ("50%" in capsys.readouterr().err) == in_notebook
