"""Whenever the order of a matrix's axes is guessed, the reader says so."""

import warnings

import numpy as np
import pytest

from torchsim import Geometry, load_channel
from torchsim.cli._main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GEOMETRY = Geometry(layers=1, atoms=(3, 3), antennas=3)


def saved(folder, shape):
    np.save(folder / "h.npy", np.full(shape, 1e-5j))
    return folder / "h.npy"


@pytest.mark.parametrize(
    ("shape", "users", "message"),
    [
        ((3, 9, 16), None, "as 'knb'.* subcarriers, give 'knf'"),
        ((16, 3, 9), 3, "as 'bkn'.* subcarriers, give 'fkn'"),
        ((3, 1, 1, 9), None, "as 'kn'"),
        ((9, 9), 9, "as 'kn'"),
        ((16, 9), None, "as 'kn'.* drops or subcarriers, give 'bn' or 'fn'"),
    ],
)
def test_a_guess_is_reported(tmp_path, shape, users, message):
    with pytest.warns(UserWarning, match=message):
        load_channel(saved(tmp_path, shape), geometry=GEOMETRY, users=users)


def test_what_is_given_or_certain_is_not(tmp_path):
    path = saved(tmp_path, (3, 9, 16))
    assert load_channel(path, axes="knf", geometry=GEOMETRY).matrix.shape == (1, 16, 3, 9)
    assert load_channel(saved(tmp_path, (1, 3, 9)), geometry=GEOMETRY, users=3).drops == 1
    assert load_channel(saved(tmp_path, (3, 9)), geometry=GEOMETRY).users == 3
    path = saved(tmp_path, (16, 9))
    assert load_channel(path, geometry=GEOMETRY, users=16).users == 16
    assert load_channel(path, axes="fn", geometry=GEOMETRY).matrix.shape == (1, 16, 1, 9)


def test_the_command_line_reports_it_too(tmp_path, capsys):
    stack = "--layers 1 --atoms 3x3 --antennas 3 --architecture rsim --max-iterations 0"
    band = "--bandwidth-ghz 0.1 --subcarriers 4"
    warnings.simplefilter("default")  # pytest restores the filters
    main(["optimize", "--channel", str(saved(tmp_path, (3, 9, 4))), *f"{stack} {band}".split()])
    assert "If those drops are subcarriers, give 'knf'" in capsys.readouterr().err
