"""A sweep's figure, its wide table and its note on the power gain."""

import csv
import io
import re

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.collections import PathCollection

import torchsim
from torchsim import Sweep, sweep
from torchsim.cli._main import main

STACK = {"layers": 3, "gaps": 1.0, "max_iterations": 6}
SCHEMES = {
    "SFIM": {},
    "RSIM, 2 bits": {"architecture": "rsim", "bits": 2},
    "Fully digital": {"baseline": "digital"},
    "No SIM": {"baseline": "bare"},
    "Random phases": {"baseline": "random"},
}
COLUMN = {"figure.figsize": (3.5, 2.6)}


@pytest.fixture(scope="module")
def designs(tmp_path_factory):
    spec = Sweep("a", {"power_dbm": [25, 15]}, STACK, SCHEMES)
    return sweep(spec, drops=2, out=tmp_path_factory.mktemp("designs"), workers=1)


def errors(drops, seed, first_drop, snr_db, order):
    if (snr_db, order) == (10, -0.5):
        raise ValueError("no such link")
    ber = 0.1 ** (snr_db / 5 + 1) * (snr_db < 15) * np.array([1, 3])
    return {"ber": ber, "rate": np.full(drops, snr_db - 7)}


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    spec = Sweep("m", {"snr_db": [5, 10, 15], "order": [-0.5, 5]}, measure=errors)
    return sweep(spec, drops=2, out=tmp_path_factory.mktemp("measured"), workers=1)


def test_the_points_that_amplify_are_ringed_and_the_note_is_that_of_optimize(designs):
    amplifying = {
        (row["power_dbm"], row["scheme"]) for row in designs.rows["a"] if row["power_gain"] > 1
    }
    wanted = [
        [row["power_dbm"], row["sum_rate"]]
        for row in designs.summary["a"]
        if (row["power_dbm"], row["scheme"]) in amplifying
    ]
    figure = designs.figure("a")
    (rings,) = (each for each in figure.axes[0].collections if isinstance(each, PathCollection))
    assert 0 < len(wanted) < 10 and sorted(rings.get_offsets().tolist()) == sorted(wanted)
    assert "above 1" in figure.legends[0].texts[-1].get_text()
    problem = torchsim.Problem(torchsim.Geometry(layers=3, gaps=1.0), torchsim.sample_channels(2))
    note = torchsim.optimize(problem, init="zf", max_iterations=6).notes[0]
    count = sum(row["power_gain"] > 1 for row in designs.rows["a"])
    assert re.sub(r"\d of 2 drops", f"{count} of 20 drops", note) in repr(designs)


def test_the_command_prints_the_note_only_where_it_applies(tmp_path, capsys):
    text = "[vary]\npower_dbm = [25]\n[fixed]\nlayers = 3\ngaps = 1\nmax_iterations = 6"
    (tmp_path / "a.toml").write_text(text)
    words = ["sweep", str(tmp_path / "a.toml"), "--out", str(tmp_path), "--drops", "1", "--force"]
    for flags, applies in [([], True), (["--set", "architecture=rsim"], False)]:
        assert main([*words, *flags]) == 0
        assert ("Power gain is above 1" in capsys.readouterr().out) == applies


def test_the_figure_follows_the_rcparams_and_leaves_them_alone(designs):
    chosen = {"font.size": 7, "font.family": ["serif"], "lines.linewidth": 3, "axes.grid": True}
    chosen |= {"lines.markersize": 2, "axes.prop_cycle": mpl.cycler(color=["red", "blue"])}
    with mpl.rc_context(COLUMN | chosen):
        before = dict(mpl.rcParams)
        figure = designs.figure()
        figure.savefig(io.BytesIO(), format="pdf")
        assert dict(mpl.rcParams) == before
    axes = figure.axes[0]
    assert (
        figure.get_size_inches().tolist() == [3.5, 2.6] and axes.get_xgridlines()[0].get_visible()
    )
    for text in (axes.xaxis.label, figure.legends[0].texts[0]):
        assert (text.get_fontsize(), text.get_fontfamily()) == (7, ["serif"])
    looks = [(line.get_linewidth(), line.get_markersize(), line.get_color()) for line in axes.lines]
    assert looks[:3] == [(3, 2, "red"), (3, 2, "blue"), (3, 2, "red")]


@pytest.mark.parametrize("font_size", [8, 10])
def test_in_one_column_nothing_is_cut_off_or_hidden_and_the_curves_differ_in_grey(
    designs, font_size
):
    with mpl.rc_context(COLUMN | {"font.size": font_size}):
        figure = designs.figure("a")
        figure.canvas.draw()
    axes = figure.axes[0]
    assert figure.get_size_inches().tolist() == [3.5, 2.6]
    inked = figure.get_tightbbox()
    assert min(inked.x0, inked.y0) >= 0 and inked.x1 <= 3.5 and inked.y1 <= 2.6
    assert not figure.legends[0].get_window_extent().overlaps(axes.get_tightbbox())
    assert axes.get_position().width > 0.7 and axes.get_position().height > 0.4
    assert len({line.get_marker() for line in axes.lines}) == 5


def test_pdfs_embed_truetype_fonts(designs, measured):
    own = io.BytesIO()
    measured.figure("m", log=True).savefig(own, format="pdf")
    for content in (own.getvalue(), (designs.folder / "a" / "figure.pdf").read_bytes()):
        assert b"/FontFile2" in content and b"/Type3" not in content


def test_the_measure_the_title_and_the_scales_can_be_chosen(designs, measured):
    axes = designs.figure("a", measure="power_gain", title="Mine", log="xy").axes[0]
    gains = [row["power_gain"] for row in designs.summary["a"] if row["scheme"] == "SFIM"]
    assert axes.lines[0].get_ydata().tolist() == gains[::-1] and axes.get_ylabel() == "Power gain"
    assert (axes.get_title(), axes.get_title("left")) == ("Mine", "")
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    axes = measured.figure("m", title="", log=True).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("SNR (dB)", "BER")
    assert axes.get_title() == "INCOMPLETE" and axes.get_xscale() == "linear"
    np.testing.assert_allclose(axes.lines[1].get_ydata(), [2e-2, 2e-3, np.nan])
    assert 1e-4 < axes.get_ylim()[0] < 2e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "n"}, "name: expected one of 'm'"),
        ({"measure": "rat"}, "did you mean 'rate'"),
        ({"log": "z"}, "log: expected one of"),
    ],
)
def test_a_wrong_choice_is_named(measured, arguments, message):
    with pytest.raises(ValueError, match=message):
        measured.figure(**arguments)


def test_latex_gets_our_texts_escaped(designs, monkeypatch):
    monkeypatch.setattr("torchsim.sweeps._sweep_plots._add_legend", lambda *_: None)  # needs LaTeX
    with mpl.rc_context({"text.usetex": True}):
        assert r"95\% intervals" in designs.figure("a").axes[0].get_title("left")


def test_the_wide_table_has_plain_names_and_the_numbers_of_the_summary(designs, measured):
    table = np.genfromtxt(designs.folder / "a" / "curves.csv", delimiter=",", names=True)
    assert table["power_dbm"].tolist() == [15, 25]
    for row in designs.summary["a"]:
        name = row["scheme"].replace(",", "").replace(" ", "_")
        (line,) = table[table["power_dbm"] == row["power_dbm"]]
        assert (line[name], line[f"{name}_ci95"]) == (row["sum_rate"], row["ci95"])
    table = np.genfromtxt(measured.folder / "m" / "curves.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["order_m0p5"], [2e-2, np.nan, 0])
    assert table["rate_order_5"].tolist() == [-2, 3, 8]


def test_any_names_give_distinct_columns_that_matlab_accepts(tmp_path):
    names = ["a b", "a, b", "a b ci95", "=1", "α", "β", "x" * 80, "x" * 81, "mode", r"\x{"]
    schemes = {name: {"value": index} for index, name in enumerate(names)}
    spec = Sweep(
        "a", {"mode": ["=a,b", "c"]}, {}, schemes, lambda drops, value, **_: {"y": [value] * drops}
    )
    sweep(spec, drops=1, out=tmp_path, workers=1)
    text = (tmp_path / "a" / "curves.csv").read_text()
    header, first, _ = csv.reader(io.StringIO(text))
    assert len(set(header)) == 22 and '"' not in text
    assert all(re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII) for name in header)
    assert first[:2] == ["0", "a b"] and list(map(float, first[2::2])) == list(range(10))
