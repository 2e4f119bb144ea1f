import os
import subprocess
import sys

import numpy as np
import pytest

import torchsim
from torchsim.cli._main import main

SMALL = ["optimize", "--layers", "2", "--atoms", "3x3", "--max-iterations", "0", "--init", "zf"]


@pytest.mark.parametrize("number", ["-1.04e2", "-.104E+3", "-104.", "-1040e-1"])
def test_a_negative_number_is_a_value_however_it_is_written(tmp_path, number):
    assert main([*SMALL, "--noise-dbm", number, "--out", str(tmp_path / "r.npz")]) == 0
    assert np.allclose(torchsim.load_result(tmp_path / "r.npz").problem.noise_dbm, -104)


@pytest.mark.parametrize("words", [["--help"], [*SMALL, "--out", "r.npz"]])
def test_a_reader_that_leaves_early_costs_no_error_and_no_file(tmp_path, words):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "torchsim", *words]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, cwd=tmp_path)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "r.npz").exists() == ("--out" in words)
