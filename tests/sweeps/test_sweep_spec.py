import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsim import Dipoles, FastSolver, Sweep
from torchsim.sweeps._jobs import Job
from torchsim.sweeps._sweep import resolve_sweeps

EXAMPLE = Path(__file__).parents[2] / "examples" / "sweep.toml"


def test_the_example_file_is_the_sweep_that_python_would_give():
    schemes = {"SFIM": {}, "RSIM, 2 bits": {"architecture": "rsim", "bits": 2}}
    schemes["Random phases"] = {"baseline": "random", "min_rate": None}
    fixed = {"layers": 4, "atoms": (5, 5), "morph_range": 0.25, "broadside": True}
    fixed |= {"min_rate": "zf", "solver": FastSolver(effort=0.5)}
    assert Sweep.from_toml(EXAMPLE) == Sweep("users", {"users": np.arange(2, 5)}, fixed, schemes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "other.toml"
    path.write_text("# größer\n" + EXAMPLE.read_text(), encoding=encoding, newline="\r\n")
    assert Sweep.from_toml(path) == Sweep.from_toml(EXAMPLE)


@pytest.mark.parametrize("name", ["mein größter Lauf", "re\u0301sume\u0301", "परीक्षा"])
def test_a_sweep_is_named_after_its_file(tmp_path, name):
    path = tmp_path / f"{name}.toml"
    path.write_text("[vary]\nlayers = [2]")
    assert Sweep.from_toml(path).name == name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[vary]\nlayer = [1]", "did you mean 'layers'"),
        ("[vari]\nlayers = [1]", "did you mean 'vary'"),
        ("layers = 2\n[vary]\nbits = [1]", "under [vary] or [fixed]"),
        ("[vary]\nlayers = 2", "vary.layers: expected a list"),
        ("[vary]\nlayers = [2, 2.0]", "each value once"),
        ("[vary]\nlayers = [2]\n[fixed]\nlayers = 2", "varied or fixed"),
        ("[vary]\nlayers = [2]\n[fixed]\ndrops = 2", "--drops"),
        ("[vary]\nlayers = [2, 0]", "at layers=0: layers: expected an integer from 1"),
        ("[vary]\nsolver = [{name = 'fast', efort = 2}]", "did you mean 'effort'"),
        ("[vary]\ninit = ['randon']", "did you mean 'random'"),
        ("[vary]\nseed = [2020-01-01]", "seed: expected a number"),
        ("name = '../up'\n[vary]\nlayers = [2]", "name: expected"),
        ("name = '_tasks'\n[vary]\nlayers = [2]", "name: expected"),
        ("[vary]\ndipole_loss = [0.1]", "no effect without propagation"),
        ("[vary]\nsolver = ['ao']\n[fixed]\npropagation = 'dipoles'", "expected 'fast'"),
        ("[vary]\nshared = ['morph']\n[fixed]\nangle_error = 0.1", "with channel errors"),
        ("[vary]\nhold = ['precoder']", "hold: expected one of"),
        ("[vary]\nbits = [1]\n[schemes.A]\nbits = 2", "varied or set by 'A'"),
        ("[schemes.A]\nbit = 2", "did you mean 'bits'"),
        ("[schemes.A]\nbits = 0", "at scheme=A: bits"),
        ("[schemes]\nbits = 2", "schemes.'bits': expected a table"),
        ("[[schemes]]\nname = 'A'", "the settings of each name"),
        ("[schemes.' ']", "one line of text"),
        ("[schemes.A]\nbaseline = 'bare'\nsolver = 'ao'", "no effect on a baseline"),
        ("[schemes.A]\nbaseline = 'bar'", "did you mean 'bare'"),
        ("[schemes.A]\nbaseline = 'bare'\nscenario = 'rayleigh'", "matrix"),
        ("[vary]\nbandwidth_hz = [1e9]", "no effect without subcarriers"),
        ("[vary]\nband = [{subcarrier = 2}]", "did you mean 'subcarriers'"),
        ("[vary]\nband = [2]", "band: expected"),
        ("[vary]\nobjective = [{static_w = 2}]", "objective.name: expected"),
        ("[vary]\natom = [3]", "atom: expected"),
        ("[vary]\nprobes = [0]", "probes: expected an integer"),
        ("[vary]\nprobes = [{cont = 2}]", "did you mean 'count'"),
        ("[vary\n", "line 1"),
        ("", "at least one setting"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    path = tmp_path / "mine.toml"
    path.write_text(text)
    with pytest.raises(ValueError, match=re.escape(message)):
        Sweep.from_toml(path).points()


def test_spellings_of_one_problem_share_a_key():
    rigid = [{"architecture": "rsim", "max_step": 0.1}, {"morph_range": 0, "power_dbm": 25}]
    assert Job.of(rigid[0]).key == Job.of(rigid[1]).key
    assert Job.of({}).key == Job.of({"thickness": 6, "solver": FastSolver(), "users": 4}).key


def fairness(rates):
    return rates.log().sum(1)


def test_an_objective_or_a_model_given_as_code_has_a_label():
    spec = Sweep("a", {"objective": [fairness], "propagation": [Dipoles(0.1)]})
    assert spec.points()[0].labels == {"objective": "fairness", "propagation": "dipoles(loss=0.1)"}


def test_any_change_that_matters_changes_the_key():
    changes = {"seed": 1, "scatter_loss_db": 14, "passive": True, "bits": 2, "max_step": 0.1}
    changes |= {"solver": FastSolver(effort=2), "init": "random", "max_iterations": 3}
    changes |= {"restarts": 2, "architecture": "hsim", "min_rate": "zf", "gaps": 6}
    changes |= {"propagation": "dipoles", "objective": fairness, "shared": "morph", "hold": "morph"}
    changes |= {"gain_error_db": -10, "angle_error": 0.1, "scenario": "rayleigh"}
    keys = {Job.of({name: value}).key for name, value in changes.items()} | {Job.of({}).key}
    assert len(keys) == len(changes) + 1


@given(st.integers(1, 300), st.integers(0, 300))
def test_blocks_cover_the_drops_and_full_ones_survive_more_drops(drops, more):
    job = Job.of({"layers": 1})
    tasks = job.tasks(drops)
    assert [t.first_drop + i for t in tasks for i in range(t.drops)] == list(range(drops))
    assert {t.key for t in tasks[:-1]} <= {t.key for t in job.tasks(drops + more)}


def test_all_fixes_a_setting_only_where_it_is_not_varied():
    specs = {spec.name: spec for spec in resolve_sweeps("all", {"layers": 3})}
    assert specs["power"].fixed == {"min_rate": "zf", "layers": 3}
    assert specs["layers"].fixed == {"min_rate": "zf"}
    with pytest.raises(ValueError, match="varied or fixed"):
        resolve_sweeps("layers", {"layers": 3})
