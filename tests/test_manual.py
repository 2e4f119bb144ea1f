"""The manual's examples run, its links lead somewhere, and the layout is as it says."""

import ast
import contextlib
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torchsim

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "_support",
    "kernels",
    "model",
    "problem",
    "solvers",
    "pilots",
    "warmstart",
    "analysis",
    "fitting",
    "maximizing",
    "io",
    "training",
    "plots",
    "sweeps",
    "cli",
]


def run_page(page, folder):
    """Run the page's Python blocks as one script, and return its variables."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    (folder / "page.py").write_text("\n".join(blocks), "utf-8")
    with contextlib.chdir(folder):
        return SimpleNamespace(**runpy.run_path("page.py"))


@pytest.mark.parametrize("page", ["README.md", "docs/interface.md", "docs/objectives.md"])
def test_the_python_in_the_page_runs(page, tmp_path, capsys):
    run_page(page, tmp_path)
    assert "bit/s/Hz" in capsys.readouterr().out


@pytest.fixture(scope="module")
def extending(tmp_path_factory):
    return run_page("docs/extending.md", tmp_path_factory.mktemp("extending"))


def test_the_example_objective_beats_the_sum_rate_design_by_its_own_measure(extending):
    result = extending.satisfied
    rival = torchsim.evaluate(result.problem, torchsim.optimize(extending.problem).design)
    assert torch.allclose(result.history[:, -1], torch.tanh(result.rates / 2).mean(1), atol=1e-4)
    assert result.history[:, -1].mean() > rival.history[:, -1].mean()


def test_the_example_atom_is_worth_designing_for(extending):
    blind = torchsim.evaluate(extending.lossy.problem, torchsim.optimize(extending.problem).design)
    assert extending.lossy.sum_rate.mean() > blind.sum_rate.mean()


def test_the_example_score_uses_less_than_the_budget(extending):
    assert (extending.thrifty.power_dbm < extending.problem.power_dbm - 1).all()


def test_the_example_model_is_the_papers_without_its_loss(extending):
    problem, found = extending.problem, extending.absorbed
    stack = problem.geometry, problem.channel, found.phases, found.morph
    lossless = torchsim.cascaded_channel(*stack, propagation=extending.Absorbing(0.0))
    assert torch.allclose(lossless, torchsim.cascaded_channel(*stack), rtol=1e-9, atol=0)


def test_the_example_solver_improves_on_its_start_and_reports_it(extending):
    result = extending.searched
    assert (result.sum_rate > result.history[:, 0]).all() and result.feasible.all()
    assert torch.allclose(result.history[:, -1], result.sum_rate)


def solver_table():
    section = (ROOT / "docs/choosing.md").read_text("utf-8").split("| Option |")[1]
    header, _, *rows = section.split("\n\n")[0].splitlines()
    columns = [re.findall(r'"(.*?)"', cell) for cell in header.split("|")[:-1]]
    for row in rows:
        option, *cells = row.strip("| ").split(" | ")
        for solvers, cell in zip(columns, cells, strict=True):
            yield from ((option, solver, cell) for solver in solvers)


def problems_with(option, extending):
    """Pairs of a problem and the keywords of `optimize`, for a row of that table."""
    geometry = torchsim.Geometry(layers=2, atoms=(2, 2), antennas=2, thickness=2.0)
    channel = torchsim.sample_channels(1, users=2, broadside=True)
    points = torchsim.Channel.from_points([[0, 5, -2], [1, 5, 2]], gain=1e-4)
    matrix = torchsim.Channel.from_matrix(channel.response(geometry))
    changes = {
        "Every": [
            *({"architecture": a} for a in ("rsim", "dsim", "hsim", "sfim")),
            {"bits": 1},
            {"min_rate": 0.01, "weights": [2, 1]},
            {"precoding": "diagonal"},
            {"geometry": geometry.replace(max_step=0.1)},
            {"passive": True},
        ],
        "A": [{"channel": matrix}, {"channel": points, "architecture": "rsim"}],
        "Points": [{"channel": points}],
        "Dipoles,": [{"propagation": "dipoles"}, {"propagation": extending.Absorbing(0.5)}],
        "Any": [
            {"objective": "max-min"},
            {"objective": "min-power", "min_rate": 0.01},
            {"objective": extending.Satisfaction(2.0)},
        ],
        "`atom`,": [
            {"atom": extending.Lossy()},
            {"band": torchsim.Band(28e9, 1e9, 2)},
            {"probes": points, "max_probe_dbm": 0},
            {"shared": "morph", "channel": channel.perturbed(2, -10)},
        ],
    }[option.split()[0]]
    problem = torchsim.Problem(geometry, channel)
    held = [(problem, {"hold": "morph", "restarts": 2})] if "hold" in option else []
    return [(problem.replace(**each), {}) for each in changes] + held


@pytest.mark.parametrize(("option", "solver", "cell"), list(solver_table()))
def test_the_table_says_which_solver_takes_which_option(option, solver, cell, extending):
    for problem, keywords in problems_with(option, extending):
        keywords = {"solver": solver, "init": "zf", "max_iterations": 1, "workers": 1, **keywords}
        if cell == "no":
            with pytest.raises(ValueError, match="expected 'fast'"):
                torchsim.optimize(problem, **keywords)
        else:
            result = torchsim.optimize(problem, **keywords)
            assert cell == "yes" and result.feasible.all()
            assert (result.history[:, -1] != result.history[:, 0]).all()


def test_the_example_loop_raises_the_rate(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_loop.py"))
    rates = [float(rate) for rate in re.findall(r"([\d.]+) bit/s/Hz", capsys.readouterr().out)]
    assert rates[-1] > rates[0] + 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name_once():
    listed = re.findall(r"::: torchsim\.(\w+)", (ROOT / "docs/reference.md").read_text("utf-8"))
    assert sorted(listed) == sorted(set(torchsim.__all__) - {"__version__"})
    assert all(getattr(torchsim, name).__doc__ for name in listed)


def test_imports_point_up_the_layout():
    against = set()
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "torchsim" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                parts = (getattr(node, "module", None) or "").split(".")
                if parts[:1] == ["torchsim"] and set(parts[1:2]) & set(LAYERS[rank + 1 :]):
                    against.add(f"{layer}/{path.name}")
    assert not against
