"""Designs as wires in NEC-2, against the point dipoles."""

import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchsim
from torchsim import AtomTable, Band, Channel, Design, Geometry, Problem, Wires, evaluate
from torchsim.model.dipoles import _nec as nec

needs_nec = pytest.mark.skipif(shutil.which("nec2c") is None, reason="nec2c is not installed")

TINY = Geometry(layers=2, atoms=(3, 3), antennas=2, gaps=1.0)
PATHS = torchsim.sample_channels(2, users=2, seed=3, broadside=True)
DIPOLES = Problem(TINY, PATHS, "sfim", power_dbm=35, propagation="dipoles")
THIN = Wires(0.1, 0.05)
RANDOM = np.random.default_rng(0)
PHASES, MORPH = RANDOM.uniform(-3, 3, (2, 2, 9)), RANDOM.uniform(-0.15, 0.15, (2, 2, 9))
DESIGN = Design(PHASES, MORPH, RANDOM.normal(size=(2, 2, 2, 2)) @ [0.3, 0.3j])


def error_db(wires, channel, responses):
    stack = TINY, channel, responses, DESIGN.morph
    found, expected = wires.transfer(*stack), torchsim.Dipoles(wires.loss).transfer(*stack)
    return 20 * ((found - expected).norm() / expected.norm()).log10().item()


@pytest.fixture
def runs(monkeypatch):
    """The decks of whole stacks that NEC gets."""
    decks, run = [], nec.run

    def counted(deck):
        decks.extend([deck] * ("GW 3 " in deck))
        return run(deck)

    monkeypatch.setattr(nec, "run", counted)
    return decks


@needs_nec
def test_wires_of_a_fifth_of_a_wavelength_deliver_the_dipoles_claim():
    claimed = torchsim.optimize(DIPOLES, solver=torchsim.FastSolver(effort=0.2))
    real = evaluate(DIPOLES.replace(propagation=Wires()), claimed.design)
    assert real.feasible.all() and not real.sum_rate.equal(claimed.sum_rate)
    torch.testing.assert_close(real.sum_rate, claimed.sum_rate, rtol=0.05, atol=0)
    torch.testing.assert_close(real.power_gain, claimed.power_gain, rtol=0.02, atol=0)


@needs_nec
@pytest.mark.parametrize(
    "channel",
    [
        torchsim.sample_channels(2, seed=1),
        Channel.from_points(RANDOM.uniform(1, 3, (1, 3, 3)), gain=[1, 2j, 3]),
    ],
    ids=["paths in all directions", "points"],
)
def test_the_error_falls_as_the_wires_shrink(channel):
    responses = (1j * DESIGN.phases).exp()[:, None]
    sizes = (0.4, 0.15), (0.2, 0.1), (0.1, 0.05)
    large, middle, small = (error_db(Wires(*size), channel, responses) for size in sizes)
    assert small + 3 < middle < large - 3
    assert small < -27


@needs_nec
def test_atoms_may_reflect_absorb_or_be_transparent():
    t = 0.6 * (1j * DESIGN.phases).exp()
    responses = torch.stack([t, 0.7j * t], 1)
    responses[:, 0, :, 0], responses[:, 1, :, 0] = 1, 0
    assert error_db(replace(THIN, loss=0.3), PATHS, responses) < -27


@needs_nec
@pytest.mark.parametrize(
    ("electric", "magnetic"),
    [(0.6 + 0.8j, 1), (0.6 + 0.8j, 0.999), (-1, 1), (1, 0.6 + 0.8j)],
    ids=["electric sheet", "nearly so", "mirror", "magnetic sheet"],
)
def test_one_of_an_atoms_dipoles_may_be_idle(electric, magnetic):
    t_and_r = torch.tensor([electric + magnetic, electric - magnetic], dtype=torch.cdouble) / 2
    assert error_db(THIN, PATHS, t_and_r.view(1, 2, 1, 1).expand(2, 2, 2, 9)) < -27


@needs_nec
def test_radiated_power_is_that_of_the_dipoles_for_beams_that_interfere():
    close = TINY.replace(antenna_positions=[[0, 0], [0.25, 0]])
    beams = torch.tensor([[[1], [1j]], [[1], [-1j]], [[1], [1]], [[1], [-1]]]).cdouble()
    stack = close, DESIGN.phases[:1], DESIGN.morph[:1], beams
    expected = torchsim.Dipoles(0.5).radiated_power(*stack)
    found = Wires(0.04, 0.02, loss=0.5).radiated_power(*stack)
    torch.testing.assert_close(found, expected, rtol=0.01, atol=0)


@needs_nec
def test_a_table_over_a_band_keeps_the_wires_size_and_runs_once_for_each(runs, tmp_path):
    table = AtomTable(0.9 * np.exp(-1j * np.arange(1, 6)), 0.3j * np.exp(-1j * np.arange(1, 6)))
    problem = DIPOLES.replace(atom=table, band=Band(10e9, 2e9, 2), probes=PATHS[:1])
    claimed = torchsim.optimize(problem, init="random", max_iterations=0)
    real = evaluate(problem.replace(propagation=replace(THIN, decks=tmp_path)), claimed.design)
    torch.testing.assert_close(real.subcarrier_rates, claimed.subcarrier_rates, rtol=0, atol=0.2)
    torch.testing.assert_close(real.power_gain, claimed.power_gain, rtol=0.02, atol=0)
    assert len(runs) == 4
    for ratio in (0.95, 1.05):
        wire = (tmp_path / f"stack-002-at-{ratio}.nec").read_text().splitlines()[2].split()
        assert float(wire[8]) - float(wire[5]) == pytest.approx(0.1 * ratio)


@needs_nec
def test_decks_are_kept_in_order_and_never_replaced(runs, tmp_path):
    folder = tmp_path / "new"
    problem = DIPOLES.replace(propagation=Wires(decks=folder))
    str(evaluate(problem, DESIGN))
    evaluate(problem[0], DESIGN[1])
    assert [path.read_text() for path in sorted(folder.iterdir())] == runs
    assert len(set(runs)) == len(runs) == 3


def test_threads_that_share_a_folder_keep_every_deck(tmp_path):
    decks = [f"CM {number}" for number in range(40)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(Wires(decks=tmp_path)._keep, decks))
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == sorted(decks)


@needs_nec
def test_a_result_saves_and_loads_without_the_program(tmp_path, monkeypatch):
    wires = Wires(0.15, 0.08, loss=0.1, decks=tmp_path / "decks")
    result = evaluate(DIPOLES.replace(propagation=wires), DESIGN)
    monkeypatch.setenv("PATH", str(tmp_path))
    result.save(tmp_path / "run.npz")
    loaded = torchsim.load_result(tmp_path / "run.npz")
    assert loaded.problem.propagation == wires and loaded.problem.propagation.decks is None
    assert loaded.rates.equal(result.rates) and "wires" in str(loaded)


@needs_nec
def test_a_failure_of_the_program_is_reported():
    with pytest.raises(OSError, match="nec2c failed with exit status"):
        nec.run("CE\nGW 1 1 0 0 0 0 0 1 0.001\nGE 0\nZZ\nEN\n")


NUMBER = r"\d\.\d{4}E[-+]\d\d"


@needs_nec
@pytest.mark.parametrize(
    "damaged",
    [
        lambda output: re.sub(NUMBER, "NAN", output),
        lambda output: re.sub(NUMBER, "INF", output),
        lambda output: re.sub(NUMBER, "*****", output),
        lambda output: output.replace("CURRENTS AND LOCATION", ""),
        lambda output: output.replace("RADIATION PATTERNS", "", 1),
        lambda output: re.sub(r"\n +14 +4 .*", "", output),
    ],
    ids=["nan", "infinity", "no numbers", "no currents", "a missing pattern", "a missing row"],
)
def test_damaged_output_is_a_failure_of_the_program(damaged, monkeypatch):
    nec.port_impedances(THIN._element)
    run = nec.run
    monkeypatch.setattr(nec, "run", lambda deck: damaged(run(deck)))
    with pytest.raises(OSError, match="nec2c failed"):
        evaluate(DIPOLES[0].replace(propagation=replace(THIN)), DESIGN[0])


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script")
@pytest.mark.parametrize(("status", "message"), [(3, "exit status 3"), (0, "before the end")])
def test_the_programs_last_words_may_be_any_bytes(status, message, tmp_path, monkeypatch):
    stand_in = tmp_path / "nec2c"
    stand_in.write_text(f"#!/bin/sh\nprintf 'bad \\377 card' >&2\nexit {status}\n")
    stand_in.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(OSError, match=f"{message}.*bad . card"):
        nec.run("EN")


def test_a_missing_program_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="apt-get install nec2c"):
        evaluate(DIPOLES.replace(propagation=Wires()), DESIGN)


@pytest.mark.parametrize(
    "use",
    [
        lambda: torchsim.optimize(DIPOLES.replace(propagation=THIN)),
        lambda: torchsim.baseline(DIPOLES.replace(propagation=THIN), "bare"),
        lambda: torchsim.fit(TINY, PATHS[0], np.eye(2), propagation=THIN),
        lambda: torchsim.SIM(TINY, propagation=THIN),
        lambda: torchsim.cascaded_channel(TINY, PATHS, PHASES, propagation=THIN),
        lambda: THIN.cascade(TINY, PATHS, DESIGN.phases.clone().requires_grad_(), DESIGN.morph),
    ],
)
def test_other_uses_are_refused_before_any_run(use, runs):
    with pytest.raises(ValueError, match="propagation='dipoles', and pass the design to evaluate"):
        use()
    assert not runs


@pytest.mark.parametrize(
    "geometry", [TINY.replace(atom_spacing=0.2), TINY.replace(antenna_spacing=0.15)]
)
def test_wires_that_touch_are_refused(geometry):
    with pytest.raises(ValueError, match="dipole_length, loop_side: expected wires that do not"):
        evaluate(DIPOLES.replace(geometry=geometry, propagation=Wires()), DESIGN)


@pytest.mark.parametrize(
    "wrong",
    [{"dipole_length": 0.6}, {"loop_side": 0}, {"loss": -1}, {"decks": 3}, {"decks": __file__}],
)
def test_bad_arguments_are_named(wrong):
    with pytest.raises(ValueError, match=f"{next(iter(wrong))}: expected"):
        Wires(**wrong)
