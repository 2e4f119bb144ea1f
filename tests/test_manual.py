"""The manual's examples run, its links lead somewhere, and the layout is as it says."""

import ast
import re
import runpy
from pathlib import Path

import pytest

import torchsim

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "model",
    "problem",
    "solvers",
    "warmstart",
    "analysis",
    "fitting",
    "io",
    "plots",
    "sweeps",
    "cli",
]


@pytest.mark.parametrize("page", ["README.md", "docs/interface.md", "docs/architecture.md"])
def test_the_python_in_the_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(blocks), "utf-8")
    runpy.run_path("page.py")
    assert "bit/s/Hz" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["own_loop", "train_warm_start"])
def test_the_example_raises_the_rate(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    rates = [float(rate) for rate in re.findall(r"([\d.]+) bit/s/Hz", capsys.readouterr().out)]
    assert rates[-1] > rates[0] + 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists_and_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for name in torchsim.__all__:
        assert getattr(torchsim, name) is not None and name in manual, name


def test_imports_point_up_the_layout():
    against = set()
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "torchsim" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                parts = (getattr(node, "module", None) or "").split(".")
                if parts[:1] == ["torchsim"] and set(parts[1:2]) & set(LAYERS[rank + 1 :]):
                    against.add(f"{layer}/{path.name}")
    assert not against
