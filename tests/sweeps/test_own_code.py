"""Sweeps with objectives, models and solvers of the user's: stored work is reused only if right."""

import functools
import importlib
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsim
from torchsim import Sweep, sweep
from torchsim.sweeps._fingerprint import fingerprint
from torchsim.sweeps._sending import Parcel
from torchsim.sweeps._sweep_data import SweepData
from torchsim.sweeps._sweep_plots import curves_figure

TINY = {"layers": 2, "atoms": (2, 2), "antennas": 2, "users": 2, "max_iterations": 0}
SPEC = Sweep("a", {"power_dbm": [60]}, TINY)

# Each makes `it` from the number X, in a way that no public attribute and no signature shows.
WAYS = {
    "constant": "it = lambda r: {X} * r",
    "default": "def it(r, x={X}): return x * r",
    "keyword": "def it(r, *, x={X}): return x * r",
    "global": "x = {X}\ndef it(r): return [x * each for each in r]",
    "helper": "def helper(): return {X}\nit = lambda r: helper() * r",
    "closure": "it = (lambda x: lambda r: x * r)({X})",
    "partial": "it = functools.partial(torch.mul, other={X})",
    "decorated": "@torch.no_grad()\n@functools.cache\ndef it(r): return {X} * r",
    "private": "class A: pass\nit = A()\nit._table = torch.tensor([{X}j])",
    "slots": "class A: __slots__ = ['x']\nit = A()\nit.x = np.full(2000, {X})",
    "base": "class A:\n @property\n def x(self): return {X}\nclass B(A): pass\nit = B()",
    "method": "class A(torchsim.Objective):\n def value(s, r, w): return {X} * r\nit = A().value",
    "dataclass": "@dataclasses.dataclass\nclass A:\n x: int | None = 0\nit = A({X})",
    "network": "it = torch.nn.Linear(1, 1, bias=False)\nit.weight.data.fill_({X})",
    "module": "m = types.ModuleType('m')\nm.x = {X}\nit = lambda r: m.x * r",
    "set": "it = lambda r: r in {{'a', 'b', 'c', 'd', '{X}'}}",
    "argument": "it = lambda x{X}, y: x{X} - y",
    "half": "it = torch.tensor([{X}], dtype=torch.bfloat16)",
    "sparse": "it = torch.tensor([0, {X}]).to_sparse()",
    "methods": "class A:\n def z(s): return {X}\n def a(s): return s.z()\nit = A()",
    "tuple": "class A(typing.NamedTuple):\n x: int\nit = A({X})",
    "frozen": "@dataclasses.dataclass(frozen=True)\nclass A:\n x: int = {X}\nit = A",
    "scipy": "from scipy.stats import norm\nit = lambda r: norm.sf({X} * r)",
    "draws": "from numpy.random import rand\nfrom random import gauss\nit = rand, gauss, {X}",
    "cycle": "def it(r): return it(r - 1) if r else {X}",
}
IMPORTS = "import dataclasses, functools, types, typing, numpy as np, torch, torchsim\n"


def built(way, x, above=""):
    names = {"__name__": "__main__"}
    exec(IMPORTS + above + WAYS[way].format(X=x), names)
    return names["it"]


def made(way, x, above=""):
    return fingerprint(built(way, x, above))


@pytest.mark.parametrize("way", WAYS)
def test_a_fingerprint_follows_the_code_and_its_data_and_nothing_else(way):
    assert made(way, 1) == made(way, 1, "# a comment\nunused = 3\n") != made(way, 2)


def test_a_fingerprint_is_the_same_in_another_process_and_for_a_workers_copy():
    code = (
        "import pickle, sys, test_own_code as t; print(*(t.made(way, 1) for way in t.WAYS));"
        "print(*map(t.fingerprint, pickle.load(sys.stdin.buffer)))"
    )
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    environment = os.environ | {"PYTHONPATH": paths, "PYTHONHASHSEED": "7"}
    # Pickle looks for a cache by its name, and copies a class without its slots.
    sendable = [way for way in WAYS if way not in ("decorated", "slots")]
    sent = pickle.dumps(Parcel([built(way, 1) for way in sendable]))
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, input=sent)
    ways = [*WAYS, *sendable]
    found = zip(ways, printed.decode().split(), strict=True)
    assert [way for way, there in found if there != made(way, 1)] == []


def test_an_object_that_hides_its_state_is_equal_to_no_other():
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="lock.*cannot resume"):
        assert fingerprint(lambda: lock) != fingerprint(lambda: lock)


@pytest.mark.parametrize(
    "statement", ["import mine.helpers", "from mine.helpers import scale", "from . import helpers"]
)
def test_a_fingerprint_follows_an_import_inside_the_function(tmp_path, monkeypatch, statement):
    def with_scale(scale, folder):
        package = tmp_path / folder / "mine"
        package.mkdir(parents=True)
        (package / "helpers.py").write_text(f"def scale(): return {scale}")
        (package / "study.py").write_text(f"def it():\n {statement}\n import absent, cvxpy")
        with monkeypatch.context() as patch:
            patch.syspath_prepend(package.parent)
            found = fingerprint(importlib.import_module("mine.study").it)
        for name in ("mine", "mine.study", "mine.helpers"):
            sys.modules.pop(name, None)
        return found

    assert with_scale(1, "a") == with_scale(1, "b") != with_scale(2, "c")


def run(out, spec=SPEC, **settings):
    return sweep(spec, out=out, drops=1, **{"workers": 1} | settings)


def capped(cap):
    return lambda rates: rates.sum(1).clamp(max=cap)


def test_objectives_that_agree_on_the_stored_designs_are_still_told_apart(tmp_path):
    first, again, other = (run(tmp_path, objective=capped(cap)) for cap in (1e3, 1e3, 2e3))
    assert first.rows == again.rows == other.rows
    assert (first.solved, again.solved, other.solved) == (1, 0, 1)
    assert again.kept == () and (other.kept[0] / "results.csv").exists()


@pytest.mark.parametrize("ignores_the_stored_design", [False, True])
def test_a_change_that_no_fingerprint_shows_is_found_by_scoring(
    tmp_path, monkeypatch, ignores_the_stored_design
):
    stored = run(tmp_path / "plain").rows["a"][0]["sum_rate"]

    def objective(rates):
        total = rates.sum(1)
        changes = ((total - stored).abs() > 1e-9) == ignores_the_stored_design
        return total + float(os.environ["BONUS"]) * changes

    def solved(bonus):
        monkeypatch.setenv("BONUS", bonus)
        return run(tmp_path, objective=objective).solved

    assert [solved(bonus) for bonus in ("0", "0", "1", "1")] == [1, 0, 1, 0]


class Scaled(torchsim.Propagation):
    def __init__(self, table):
        self.table, self.note = table, "long " * 20

    def cascade(self, geometry, channel, phases, morph):
        return self.table[0] * torchsim.cascaded_channel(geometry, channel, phases, morph)


def test_models_with_complex_tables_get_their_own_rates_and_short_labels(tmp_path):
    models = [Scaled(torch.full((500,), factor)) for factor in (1j, 0.1j)]
    report = run(tmp_path, Sweep("a", {"power_dbm": [60], "propagation": models}, TINY))
    weaker = run(tmp_path / "b", Sweep("a", {"power_dbm": [60, 40]}, TINY))
    rates = ([row["sum_rate"] for row in each.rows["a"]] for each in (report, weaker))
    np.testing.assert_allclose(*rates, rtol=1e-5)
    (legend,) = curves_figure(SweepData.load(tmp_path, "a")).legends
    assert [text.get_text() for text in legend.texts] == ["Scaled #1", "Scaled #2"]


class Plain:
    name = "plain"

    def __init__(self, effort):
        self._inner = torchsim.FastSolver(effort=effort)

    def working_bytes(self, problem):
        return 1

    def solve(self, problem, start, run):
        return self._inner.solve(problem, start, run)


def test_a_solver_may_be_a_plain_class(tmp_path):
    assert [run(tmp_path, solver=Plain(effort)).solved for effort in (1, 1, 2)] == [1, 0, 1]


def test_an_objective_may_count_its_calls(tmp_path):
    class Counting(torchsim.Objective):
        calls = 0

        def value(self, rates, weights):
            self.calls += 1
            return rates.sum(1)

    assert run(tmp_path, Sweep("a", {"bits": [1, 2]}, TINY), objective=Counting()).solved == 2


def test_workers_give_the_numbers_of_the_code_in_this_process(tmp_path, monkeypatch):
    (tmp_path / "my_goal.py").write_text("SCALE = 1\ndef goal(r): return SCALE * r.sum(1)")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("my_goal")
    module.SCALE = 3  # a worker imports the module anew
    goals = [module.goal, lambda rates: 3 * rates.sum(1)]
    with pytest.warns(UserWarning, match="solved here"):
        report = run(tmp_path, Sweep("a", {"objective": goals}, TINY), workers=2)
    assert [row["objective"] for row in report.rows["a"]] == ["goal", "lambda"]
    for row in report.rows["a"]:
        assert row["objective_value"] == pytest.approx(3 * row["sum_rate"])


def solved_on_two_workers(out):
    return run(out, Sweep("a", {"power_dbm": [20, 30]}, TINY), workers=2).solved


def test_a_sweep_runs_inside_a_pool(tmp_path):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(functools.partial(solved_on_two_workers, tmp_path)) == 2
