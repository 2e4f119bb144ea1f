"""Every field of a problem has its flags, and `--from` carries it over."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsim
from torchsim import Band, Problem
from torchsim.cli._main import main
from torchsim.fitting._problem import FitProblem

STACK = "--layers 2 --atoms 3x2 --antennas 2 --thickness 2"
OPTIMIZE = f"optimize {STACK} --users 2 --drops 2 --max-iterations 0"
FIT = f"fit {STACK} --max-iterations 0"
PROBES = "--draw-probes 2"
BAND = "--frequency-ghz 10 --bandwidth-ghz 1 --subcarriers 3"
CELL = "Bias (V),Frequency (GHz),|S21|,S21 phase (deg)\n" + "".join(
    f"{volts},{ghz},0.9,{-100 * volts - 5 * ghz}\n" for volts in range(3) for ghz in (9, 10, 11)
)
# For each field: flags that set it, and its value then.
FIELDS = {
    "architecture": ("--architecture DSIM", "dsim"),
    "bits": ("--bits 3", 3),
    "power_dbm": ("--power-dbm 7", 7),
    "noise_dbm": ("--noise-dbm -90 -91", [-90, -91]),
    "min_rate": ("--min-rate ZF", "zf"),
    "weights": ("--weights 1,2", [1, 2]),
    "precoding": ("--precoding diagonal", "diagonal"),
    "passive": ("--passive", True),
    "propagation": ("--propagation dipoles --dipole-loss 0.1", torchsim.Dipoles(0.1)),
    "objective": (
        "--objective energy-efficiency --static-w 2 --amplifier-efficiency 0.4 --atom-w 0.01 "
        "--antenna-w 0.1",
        torchsim.EnergyEfficiency(2, 0.4, 0.01, 0.1),
    ),
    "shared": ("--shared phases --shared morph", ("morph", "phases")),
    "group_size": ("--shared morph --group-size 1", 1),
    "atom": ("--atom cell.csv --frequency-ghz 10", [0, 1, 2]),
    "band": ("--frequency-ghz 10", Band(10e9)),
    "probes": ("--probe-point 1 5 0 --probe-point 0 6 2", [[[1, 5, 0], [0, 6, 2]]]),
    "min_probe_dbm": (f"{PROBES} --min-probe-dbm none -150", [None, -150]),
    "max_probe_dbm": (f"{PROBES} --max-probe-dbm -60", -60),
    "probe_noise_dbm": (f"{PROBES} --probe-noise-dbm -99,-98", [-99, -98]),
    "min_efficiency": ("--min-efficiency 0.25", [0.25]),
}


@pytest.fixture(autouse=True)
def beside_a_cell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cell.csv").write_text(CELL)
    h = 1e-6 * np.random.default_rng(0).normal(size=(2, 6, 3, 2, 2)) @ [1, 1j]
    np.save("knfb.npy", h)
    np.savez("two.npz", H=h[:, :, 0], G=h[:, :, 1])


def run(words, load=torchsim.load_result):
    assert main(f"{words} --out run.npz --force".split()) == 0
    return load("run.npz")


def again(words=""):
    return run(f"optimize --from run.npz --max-iterations 0 {words}")


def plain(value):
    value = getattr(value, "controls", getattr(value, "positions", value))
    if not hasattr(value, "tolist"):
        return value
    return [None if item != item else item for item in value.tolist()]


def names(kind):
    inputs = ("geometry", "channel", "target")
    return [field.name for field in dataclasses.fields(kind) if field.name not in inputs]


@pytest.mark.parametrize("name", names(Problem))
def test_every_field_is_a_flag_of_optimize_and_is_carried_over(name):
    flags, value = FIELDS[name]
    assert plain(getattr(run(f"{OPTIMIZE} --init zf {flags}").problem, name)) == value
    assert plain(getattr(again().problem, name)) == value


@pytest.mark.parametrize("name", names(FitProblem))
def test_every_field_is_a_flag_of_fit(name):
    flags, value = FIELDS[name]
    assert plain(getattr(run(f"{FIT} {flags}", torchsim.load_fit).problem, name)) == value


def test_the_help_is_that_of_the_fields(capsys):
    with pytest.raises(SystemExit):
        main(["optimize", "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "--power-dbm X transmit power (default 25)" in text
    assert "--static-w X for energy-efficiency: The power that is drawn whatever" in text


def test_the_keywords_of_load_atom():
    keywords = "--atom-parameter S21 --atom-control Bias --atom-port-distance-mm 9 --atom-conjugate"
    with pytest.warns(match="rises"):
        wanted = torchsim.load_atom("cell.csv", port_distance_mm=9, conjugate=True)
    found = run(f"{OPTIMIZE} --init zf --atom cell.csv {BAND} {keywords}").problem.atom
    assert found.s21.equal(wanted.s21)


def test_a_saved_cell_band_and_probes_are_kept_changed_and_cleared():
    first = run(f"{OPTIMIZE} --init random --atom cell.csv {BAND} {PROBES} --max-probe-dbm 0")
    second = again()
    assert second.problem.band == Band(10e9, 1e9, 3) and second.states.equal(first.states)
    torch.testing.assert_close(second.subcarrier_rates, first.subcarrier_rates)
    torch.testing.assert_close(second.probe_dbm, first.probe_dbm)
    third = again("--subcarriers 2 --drops 1").problem
    assert third.band == Band(10e9, 1e9, 2)
    assert third.probes.gain.equal(first.problem.probes.gain[:1])
    last = again("--atom none --probes none --subcarriers 1 --bits 2").problem
    assert (last.atom, last.probes, last.max_probe_dbm, last.band) == (None, None, None, Band(10e9))
    assert again("--atom cell.csv").problem.bits is None


def test_the_subcarriers_of_a_file():
    problem = run(f"{OPTIMIZE} --init zf --channel knfb.npy --axes knfb --bandwidth-ghz 2").problem
    assert problem.band == Band(28e9, 2e9, 3)
    np.testing.assert_array_equal(problem.channel.matrix[1, 2], np.load("knfb.npy")[:, :, 2, 1])


def test_drawn_probes_leave_the_users_alone_and_have_no_errors():
    errors = "--error-samples 2 --gain-error-db -20"
    problem = run(f"{OPTIMIZE} --init zf --draw-probes 1 --objective secrecy {errors}").problem
    assert problem.channel.gain.equal(torchsim.sample_channels(2, 2).perturbed(2, -20).gain)
    assert problem.probes.gain.equal(torchsim.sample_channels(2, 3).gain[[0, 0, 1, 1], 2:])


def test_probes_from_a_file():
    reading = "--probes-variable G --probes-axes knb --probes-conjugate"
    probes = run(f"{OPTIMIZE} --init zf --probes two.npz {reading}").problem.probes
    np.testing.assert_array_equal(probes.matrix[1], np.load("two.npz")["G"][:, :, 1].conj())


@pytest.mark.parametrize(("kind", "samples"), [("bare", 1), ("digital", 1), ("random", 3)])
def test_a_baseline_of_a_saved_problem(kind, samples):
    problem = run(f"{OPTIMIZE} --init zf --power-dbm 30").problem
    found = again(f"--baseline {kind} --seed 4" + " --baseline-samples 3" * (samples > 1))
    wanted = torchsim.baseline(problem, kind, samples=samples, seed=4, max_iterations=0)
    torch.testing.assert_close(found.rates, wanted.rates)


@pytest.mark.skipif(shutil.which("nec2c") is None, reason="needs nec2c")
def test_wires_score_a_saved_design_as_it_is(capsys):
    first = run(f"{OPTIMIZE} --broadside --init random --propagation dipoles --dipole-loss 0.1")
    command = "optimize --from run.npz --drops 1 --propagation wires"
    assert main(f"{command} --hold morph".split()) == 2
    assert "--hold does not apply" in capsys.readouterr().err
    found = run(f"{command} --dipole-length 0.1 --loop-side 0.05 --decks decks --plot run.png")
    assert found.problem.propagation == torchsim.Wires(0.1, 0.05, 0.1)
    assert found.status == ("evaluated",) and found.precoder.equal(first.precoder[:1])
    torch.testing.assert_close(found.sum_rate, first.sum_rate[:1], rtol=0.1, atol=0)
    assert [deck.name for deck in Path("decks").iterdir()] == ["stack-001.nec"]
    assert again("--propagation dipoles").problem.propagation == torchsim.Dipoles(0.1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--atom cell.csv", "--frequency-ghz: expected a carrier for AtomTable(states=3, 9 to 11"),
        ("--atom cell.csv --atom-control Width", "--atom-control: expected"),
        ("--atom cell.csv --out cell.csv --force", "named twice"),
        ("--atom-conjugate", "there is no --atom"),
        ("--bandwidth-ghz 1", "needs --subcarriers"),
        ("--subcarriers 3", "--bandwidth-ghz: expected"),
        ("--channel knfb.npy --axes knfb --subcarriers 2", "the channel's 3"),
        ("--probes two.npz", "(--probes-variable)"),
        ("--probes two.npz --probes-variable G --probes-axes knb --drops 3", "the users' 3"),
        ("--probes two.npz --draw-probes 1", "use one"),
        ("--probes-axes kn", "there is no --probes"),
        ("--channel knfb.npy --axes knfb --draw-probes 1", "needs drawn users"),
        ("--max-probe-dbm -90", "give probes too"),
        ("--draw-probes 1 --max-probe-dbm low", "numbers or none"),
        ("--static-w 2", "applies to --objective energy-efficiency"),
        ("--propagation wires", "only scores a saved design"),
        ("--propagation dipoles --loop-side 0.1", "applies to --propagation wires"),
        ("--baseline-samples 2", "needs --baseline random"),
        ("--baseline bare --init zf", "--init does not apply"),
        ("--baseline bare --out atoms.csv", "has none"),
    ],
)
def test_a_mistake_is_one_line(capsys, words, message):
    assert main(f"{OPTIMIZE} {words}".split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
