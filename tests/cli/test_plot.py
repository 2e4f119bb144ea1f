import shutil
from pathlib import Path

import pytest

from torchsim.cli._main import main

FIXTURE = Path(__file__).parents[1] / "io" / "fixtures" / "result_v1_paths.npz"


@pytest.fixture(autouse=True)
def beside_a_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURE, "run.npz")


def test_the_figure_lands_beside_the_result_and_replaces_nothing_unasked(capsys):
    Path("run.png").write_text("mine")
    assert main(["plot", "run.npz"]) == 2
    assert "--force" in capsys.readouterr().err and Path("run.png").read_text() == "mine"
    assert main(["plot", "run.npz", "--force"]) == 0
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_the_chosen_drop_and_name_reach_the_plot(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "torchsim.plots._result_plots.plot_result",
        lambda result, path, drop, overwrite: calls.append((len(result.rates), str(path), drop)),
    )
    assert main(["plot", "run.npz", "--drop", "1", "--out", "second.pdf"]) == 0
    assert calls == [(2, "second.pdf", 1)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.npz", "no such file"),
        ("cut.npz", "truncated"),
        ("run.npz --drop 2", "from 0 to 1"),
        ("run.npz --out run.npz --force", ".png"),
    ],
)
def test_a_mistake_is_one_line(capsys, words, message):
    Path("cut.npz").write_bytes(FIXTURE.read_bytes()[:500])
    assert main(["plot", *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
