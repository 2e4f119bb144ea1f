import io
import re
import shlex
import signal
import subprocess
import sys

import numpy as np
import plain
import pytest
import scipy.io
import torch

import torchsim
from torchsim.cli._main import main

SMALL = "--layers 2 --atoms 3x2 --antennas 2 --thickness 2 --init zf --max-iterations 3"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def optimize(flags):
    return main(["optimize", *SMALL.split(), *flags.split()])


def saved(flags):
    assert optimize(f"{flags} --out run.npz --force") == 0
    return torchsim.load_result("run.npz")


def test_the_default_is_a_table_of_the_papers_drops():
    command = [
        sys.executable,
        "-m",
        "torchsim",
        "optimize",
        "--max-iterations",
        "0",
        "--init",
        "zf",
    ]
    root = plain.__file__.rpartition("tests")[0]
    done = subprocess.run(command, capture_output=True, text=True, cwd=root, check=True)
    problem = torchsim.Problem(torchsim.Geometry(), torchsim.sample_channels(4))
    expected = repr(torchsim.optimize(problem, init="zf", max_iterations=0))
    assert done.stdout.splitlines()[:7] == expected.splitlines()[:7]


def test_the_flags_reach_the_problem(capsys):
    result = saved(
        "--drops 3 --users 2 --seed 5 --broadside --frequency-ghz 10 --architecture HSIM --bits 2 "
        "--power-dbm 30 --noise-dbm -100 -95 --min-rate zf --weights 1,2 --precoding diagonal "
        "--morph-range 0.2 --max-step 0.1 --atom-spacing 0.6 --restarts 2 --workers 1 --device cpu"
    )
    problem = result.problem
    drawn = torchsim.sample_channels(3, users=2, seed=5, broadside=True, frequency_hz=10e9)
    assert problem.channel.gain.equal(drawn.gain) and problem.channel.zenith.equal(drawn.zenith)
    assert problem.geometry == torchsim.Geometry(
        2, (3, 2), 2, 2.0, atom_spacing=0.6, morph_range=0.2, max_step=0.1
    )
    assert (problem.architecture, problem.bits, problem.power_dbm) == ("hsim", 2, 30)
    assert (problem.min_rate, problem.precoding, problem.passive) == ("zf", "diagonal", False)
    assert (problem.noise_dbm.tolist(), problem.weights.tolist()) == ([-100, -95], [1, 2])
    plain.check_result(result)
    assert capsys.readouterr().out == f"{result}\nSaved run.npz\n"


def test_a_matlab_channel_in_and_every_format_out(tmp_path):
    h = 1e-6 * np.random.default_rng(0).normal(size=(2, 6, 3, 2)) @ [1, 1j]
    scipy.io.savemat("h.mat", {"H": h, "other": h})
    result = saved(
        "--channel h.mat --variable H --axes knb --conjugate --drops 2 --min-rate 0.01 0 "
        "--out run.mat --out run.csv --frequency-ghz 2.99792458 --plot run.svg --init random"
    )
    np.testing.assert_array_equal(result.problem.channel.matrix[1], h[:, :, 1].conj())
    assert result.problem.drops == 2 and result.problem.min_rate.tolist() == [0.01, 0]
    np.testing.assert_array_equal(scipy.io.loadmat("run.mat")["rates"], result.rates)
    table = np.genfromtxt("run.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["displacement_mm"], 100 * result.morph.flatten())
    assert result.morph.any() and "<svg" in (tmp_path / "run.svg").read_text()


def test_a_saved_design_starts_a_run(capsys):
    first = saved("--users 2 --passive --max-iterations 0 --init random")
    second = saved("--users 2 --passive --max-iterations 0 --init run.npz")
    assert second.problem.passive and second.init == "given"
    torch.testing.assert_close(second.rates, first.rates)
    assert optimize("--users 3 --init run.npz") == 2
    assert "of the saved run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("signals", "code"), [([signal.SIGINT], 130), ([signal.SIGTERM, signal.SIGTERM], 143)]
)
def test_a_signal_prints_and_saves_the_best_so_far(monkeypatch, capsys, signals, code):
    solve = torchsim.FastSolver.solve

    def interrupted(*arguments):
        for number in signals:
            signal.raise_signal(number)
        return solve(*arguments)

    monkeypatch.setattr(torchsim.FastSolver, "solve", interrupted)
    assert optimize("--users 2 --restarts 2 --out run.npz") == code
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    result = torchsim.load_result("run.npz")
    assert result.interrupted and "Interrupted" in capsys.readouterr().out
    plain.check_result(result)


def test_one_output_failing_after_the_run_costs_no_other(tmp_path, monkeypatch, capsys):
    def run_while_a_file_appears(*arguments, **options):
        (tmp_path / "a.csv").write_text("mine")
        return torchsim.optimize(*arguments, **options)

    monkeypatch.setattr("torchsim.cli._optimize.optimize", run_while_a_file_appears)
    assert optimize("--out a.csv --out b.npz --max-iterations 0") == 2
    printed = capsys.readouterr()
    assert "a.csv was not saved" in printed.err and "feasible" in printed.out
    assert (tmp_path / "a.csv").read_text() == "mine"
    assert torchsim.load_result("b.npz").problem.drops == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out h.npz", "--force"),
        ("--out absent/run.npz", "does not exist"),
        ("--out run.txt", "ending in .npz"),
        ("--out run.npz --out ./run.npz", "named twice"),
        ("--channel h.npz --out h.npz --force", "named twice"),
        ("--plot run.doc", ".png"),
        ("--plot absent/run.png", "does not exist"),
        ("--channel absent.mat", "no such file"),
        ("--channel h.npz --drops 2", "at most the file's 1"),
        ("--channel h.npz --atoms 4 4", "--atoms"),
        ("--channel h.npz --broadside", "drawn drops"),
        ("--paths 3", "--scenario rayleigh"),
        ("--dipole-loss 0.1", "--propagation dipoles"),
        ("--propagation dipoles --passive", "passive"),
        ("--objective min-power", "min_rate"),
        ("--shared shape", "'morph'"),
        ("--group-size 2", "needs --shared"),
        ("--angle-error 0.1", "needs --error-samples"),
        ("--error-samples 3", "needs --gain-error-db"),
        ("--point 0 5 0 --drops 2", "not to --point"),
        ("--point 0 0.2 0", "morph_range"),
        ("--from h.npz", "one of them"),
        ("--axes knb", "no --channel"),
        ("--init h.npz", "expected a result"),
        ("--drops 0", "--drops"),
        ("--atoms 36", "columns and rows"),
        ("--min-rate fast", "zf or numbers"),
        ("--weights 1 2 3", "weights"),
        ("--power-dbm nan", "power_dbm"),
        ("--frequency-ghz -1", "--frequency-ghz"),
        ("--gaps 1", "thickness, gaps"),
    ],
)
def test_a_mistake_is_one_line_before_any_work(tmp_path, monkeypatch, capsys, flags, message):
    np.savez("h.npz", h=np.ones((2, 6)))
    monkeypatch.setattr("torchsim.cli._optimize.optimize", lambda *_, **__: pytest.fail("it ran"))
    assert optimize(flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["h.npz"]


def test_rayleigh_drops():
    for flags, paths in (("", None), ("--paths 9", 9)):
        problem = saved(f"--scenario rayleigh --seed 2 --max-iterations 0 {flags}").problem
        drawn = torchsim.sample_rayleigh(problem.geometry, 4, seed=2, paths=paths)
        assert problem.channel.values.equal(drawn.values)


def test_a_name_that_the_console_cannot_show_is_no_failure(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    assert optimize("--max-iterations 0 --out λ.npz") == 0
    assert rb"Saved \u03bb.npz" in console.buffer.getvalue()


def test_the_help_gives_an_example_without_importing_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchsim", "--help"]
    root = plain.__file__.rpartition("tests")[0]
    done = subprocess.run(command, capture_output=True, text=True, cwd=root, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"torch", "numpy"}
    assert "torchsim optimize --drops" in done.stdout


def from_saved(flags):
    assert (
        main(["optimize", *flags.split(), "--max-iterations", "3", "--out", "new.npz", "--force"])
        == 0
    )
    return torchsim.load_result("new.npz")


def test_one_command_scores_a_saved_design_as_dipoles():
    first = saved("--drops 3 --users 2 --seed 5 --broadside --bits 2 --passive --frequency-ghz 10")
    second = from_saved("--init run.npz --hold morph,phases --propagation dipoles --out new.csv")
    assert second.morph.equal(first.morph) and second.phases.equal(first.phases)
    wanted = first.problem.replace(propagation="dipoles", passive=False)
    assert (second.problem.bits, second.problem.propagation) == (2, "dipoles")
    torch.testing.assert_close(torchsim.evaluate(wanted, second.design).rates, second.rates)
    assert (second.sum_rate > torchsim.evaluate(wanted, first.design).sum_rate).all()
    assert np.genfromtxt("new.csv", delimiter=",", names=True)["frequency_hz"][0] == 10e9


def test_flags_change_the_saved_problem():
    first = saved(
        "--drops 3 --users 2 --bits 2 --min-rate 0.01 --propagation dipoles --dipole-loss 0.1 "
        "--max-iterations 0"
    )
    second = from_saved(
        "--from run.npz --drops 2 --bits continuous --min-rate none --max-step 0.2"
    ).problem
    assert (second.bits, second.min_rate, second.propagation) == (None, None, torchsim.Dipoles(0.1))
    assert second.geometry == first.problem.geometry.replace(max_step=0.2)
    assert second.channel.gain.equal(first.problem.channel.gain[:2])


def test_a_shared_shape_is_held_on_new_drops():
    first = saved("--drops 3 --users 2 --shared morph --objective max-min --init random")
    second = from_saved("--from run.npz --hold morph --scenario paper --seed 1 --drops 5")
    assert second.morph.equal(first.morph[[0] * 5]) and first.morph.any()
    assert (second.problem.objective, second.problem.shared) == ("max-min", ())
    assert second.problem.channel.gain.equal(torchsim.sample_channels(5, 2, 1).gain)


def test_a_robust_design_and_its_test_on_other_errors():
    errors = "--drops 2 --users 2 --gain-error-db -10 --angle-error 0.03"
    first = saved(f"{errors} --error-samples 3 --shared morph,phases,precoder")
    drawn = torchsim.sample_channels(2, 2).perturbed(3, -10, 0.03)
    assert first.problem.channel.zenith.equal(drawn.zenith) and first.problem.group_size == 3
    flags = f"--from run.npz --hold morph,phases --scenario paper {errors} --error-samples 4"
    second = from_saved(f"{flags} --error-seed 1")
    assert second.phases.equal(first.phases[[0] * 4 + [3] * 4])
    assert not second.problem.channel.zenith[0].equal(drawn.zenith[0])


def test_users_at_points_and_an_absurd_power(capsys):
    result = saved("--point -2 8 0 --point 2 9 1 --max-iterations 0")
    assert result.problem.channel.positions.tolist() == [[[-2, 8, 0], [2, 9, 1]]]
    assert optimize("--power-dbm 400") == 2
    assert "power_dbm, noise_dbm, channel: expected an SNR" in capsys.readouterr().err


@pytest.mark.parametrize(("drops", "drawn"), [(1, 4), (2, 2), (5, 4)])
def test_new_users_for_any_number_of_saved_designs(drops, drawn):
    first = saved(f"--drops {drops} --users 2 --init random --max-iterations 0")
    second = from_saved("--from run.npz --broadside --hold phases")
    assert second.problem.channel.zenith.equal(
        torchsim.sample_channels(drawn, 2, broadside=True).zenith
    )
    assert second.phases.equal(first.phases[:drawn].expand(drawn, -1, -1))


def test_too_many_new_drops_get_a_remedy_that_works(capsys):
    saved("--drops 2 --users 2 --max-iterations 0")
    assert main(["optimize", "--from", "run.npz", "--broadside", "--drops", "3"]) == 2
    remedy = re.search(r"\((--.*)\)", capsys.readouterr().err)[1]
    assert from_saved(f"--from run.npz --broadside --drops 3 {remedy}").problem.drops == 2


def test_an_export_is_no_start(capsys):
    problem = saved("--max-iterations 0 --out run.mat").problem
    assert optimize("--init run.mat") == 2
    assert "saved as .npz; .mat is for export only" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"save it as \.npz and give load_result"):
        torchsim.optimize(problem, init="run.mat")


@pytest.mark.parametrize(
    ("flags", "suggests"),
    [
        ("--out 'my run.npz'", True),
        ("--out run.mat", False),
        ("--out run.npz --scenario rayleigh", False),
        ("--out run.npz --scenario rayleigh --paths 4", True),
        ("--out run.npz --atom-spacing 1", False),
    ],
)
def test_a_suggested_command_works_when_pasted(capsys, flags, suggests):
    amplifying = f"optimize {SMALL} --users 2 --atom-area 9 --max-iterations 0 {flags}"
    assert main(shlex.split(amplifying)) == 0
    printed = capsys.readouterr().out
    commands = re.findall(r"torchsim (optimize .*)", printed)
    assert "Power gain is above 1" in printed and len(commands) == suggests
    for command in commands:
        assert main([*shlex.split(command), "--max-iterations", "1"]) == 0
        assert "(dipoles)" in capsys.readouterr().out


def test_each_warning_is_one_line(tmp_path, capsys):
    (tmp_path / "cell.csv").write_text("V,|S21|,Phase (deg)\n0,1.2,0\n1,1,-120\n2,1,120\n")
    assert optimize("--atom cell.csv --max-iterations 0 --out atoms.csv") == 0
    active, export = capsys.readouterr().err.splitlines()
    assert active.startswith("torchsim optimize: warning: The table has an active state")
    assert export.startswith("torchsim optimize: warning: This table is from the paper's model")
