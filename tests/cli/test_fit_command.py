import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from torchsim import load_fit
from torchsim.cli._main import main
from torchsim.fitting._goal import FitGoal

SMALL = "fit --layers 3 --atoms 4x4 --gaps 1.2"
MATRIX = np.array([[1, 2j], [0.5, -1], [3, 0]])


@pytest.fixture(autouse=True)
def in_a_folder_with_targets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("one.npy", MATRIX)
    np.save("nan.npy", MATRIX * np.nan)
    np.save("h.npy", np.ones((3, 16)))
    np.save("band.npy", np.ones((2, 3, 6, 16), complex))
    scipy.io.savemat("many.mat", {"T": np.stack([MATRIX, -MATRIX], 2), "other": np.eye(4)})
    Path("one.csv").write_text("1,2i\n0.5,-1\n3,0\n")


def saved(words):
    assert main(f"{SMALL} --out fit.npz --force {words}".split()) == 0
    return load_fit("fit.npz")


def test_a_dft_is_fitted_saved_drawn_and_refined(capsys):
    found = saved("--antennas 2 --min-efficiency 0.01 --plot fit.svg")
    assert found.nmse_db < -200 and found.problem.architecture == "rsim"
    assert found.problem.min_efficiency.tolist() == [0.01]
    assert "efficiency" in capsys.readouterr().out and Path("fit.svg").exists()
    assert main(["plot", "fit.npz"]) == 0 and Path("fit.png").read_bytes().startswith(b"\x89PNG")
    again = saved("--antennas 2 --init fit.npz")
    assert again.phases.equal(found.phases) and not again.iterations.any()


def test_the_dft_is_that_of_the_grid_of_inputs():
    problem = saved(
        "--inputs 3x2 --output-spacing 1 --output-distance 2 --max-iterations 0"
    ).problem
    assert problem.geometry.antenna_positions[:2] == ((-0.5, -0.25), (0.0, -0.25))
    assert problem.channel.positions[0, [0, 5]].tolist() == [[-1, 2, -0.5], [1, 2, 0.5]]
    image = np.arange(6.0).reshape(2, 3) ** 2
    np.testing.assert_allclose(
        problem.target[0].numpy() @ image.ravel(), np.fft.fft2(image).ravel()
    )


@pytest.mark.parametrize(
    ("words", "items"),
    [
        ("--target one.npy --outputs 3x1", 1),
        ("--target one.csv --point 0 1 0 --point 0 2 0 --point 1 1 1", 1),
        ("--target many.mat --target-variable T --target-axes knb --channel h.npy", 2),
    ],
)
def test_targets_come_from_files(words, items):
    target = saved(f"--antennas 2 --max-iterations 0 {words}").problem.target
    np.testing.assert_array_equal(target, [MATRIX, -MATRIX][:items])


def test_the_model_flags_reach_the_fit():
    flags = "--architecture dsim --bits 2 --propagation dipoles --dipole-loss 0.1"
    problem = saved(f"--target identity --max-iterations 0 {flags}").problem
    assert (problem.architecture, problem.bits, problem.propagation.loss) == ("dsim", 2, 0.1)
    np.testing.assert_array_equal(problem.target[0], np.eye(6))


@pytest.mark.parametrize("words", ["--init first.npz", "--target first.npz"])
def test_the_carrier_of_a_loaded_file_is_kept(words):
    quick = "--antennas 2 --max-iterations 0"
    saved(f"{quick} --frequency-ghz 3.5 --out first.npz")
    assert saved(f"{quick} {words} --out atoms.csv").problem.band.carrier_hz == 3.5e9
    assert np.genfromtxt("atoms.csv", delimiter=",", names=True)["frequency_hz"][0] == 3.5e9
    assert saved(f"{quick} {words} --frequency-ghz 28").problem.band.carrier_hz == 28e9


def test_errors_speak_of_a_target_and_offer_no_subcarriers(capsys):
    for words in ("--target band.npy", "--target one.npy --target-axes xy"):
        assert main(f"{SMALL} {words}".split()) == 2
        assert "subcarriers" not in capsys.readouterr().err


def test_ctrl_c_saves_the_best_so_far(monkeypatch):
    monkeypatch.setattr(FitGoal, "begin_iteration", lambda *_: signal.raise_signal(signal.SIGINT))
    assert main(f"{SMALL} --out fit.npz".split()) == 130 and load_fit("fit.npz").interrupted


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--target one.npy", "expected 6 rows (outputs) and 6 columns (inputs), got 3 and 2"),
        ("--target nan.npy", "nan.npy: target: expected finite"),
        ("--target many.mat", "could be the target: T [3, 2, 2], other [4, 4]; choose with"),
        ("--target many.mat --target-variable T", "k outputs, n inputs); say which with axes (--t"),
        ("--target fft", "fft: no such file"),
        ("--outputs 2x2", "--target dft: expected as many outputs as inputs (6), got 4"),
        ("--inputs 2x2 --antennas 4", "use one of them"),
        ("--inputs 0x2", "--inputs: expected an integer >= 1"),
        ("--outputs 3x2 --point 0 1 0", "use one"),
        ("--output-distance 0.2", "--output-distance: expected a number > 0.5"),
        ("--target many.mat --target-axes knf", "--target-axes: expected no f"),
        ("--channel band.npy --axes bfkn", "expected one subcarrier"),
        ("--target-axes kn", "describes a file"),
        ("--min-efficiency 10%", "--min-efficiency: expected numbers"),
        ("--target many.mat --out many.mat --force", "named twice"),
    ],
)
def test_a_mistake_is_one_line(capsys, words, message):
    assert main(f"{SMALL} {words}".split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
