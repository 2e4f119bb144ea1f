import math

import matplotlib
import numpy as np
import plain
import pytest

import torchsim
from torchsim import Channel, Geometry, Problem
from torchsim.plots._beams import AZIMUTHS, ZENITHS, beam_pattern, user_directions

GEOMETRY = Geometry(layers=2, atoms=(3, 2), antennas=2)


def start(channel, geometry=GEOMETRY):
    return torchsim.optimize(Problem(geometry, channel), init="random", max_iterations=0)


@pytest.fixture(scope="module")
def result():
    return start(torchsim.sample_channels(2, users=2))


def test_the_figure_shows_the_chosen_drop_and_leaves_no_state(result, tmp_path):
    before = dict(matplotlib.rcParams)
    figure = torchsim.plot_result(result, tmp_path / "all.svg", drop=1)
    convergence, _, phases, _ = figure.subfigs
    np.testing.assert_array_equal(convergence.axes[0].lines[0].get_ydata(), result.history[1])
    row_1_column_2 = phases.axes[1].images[0].get_array()[1, 2]
    assert row_1_column_2 == pytest.approx(math.degrees(result.phases[1, 1, 5]) % 360)
    assert "<svg" in (tmp_path / "all.svg").read_text()
    assert dict(matplotlib.rcParams) == before


def test_the_pattern_is_the_power_received_over_a_unit_path(result):
    pattern = beam_pattern(result.problem[0], result.design[0])
    phases, morph, precoder = (part[0].numpy() for part in result.design.parts)
    probe = Channel.from_paths([[1.0]], [[AZIMUTHS[120]]], [[ZENITHS[30]]])
    received = plain.cascade(GEOMETRY, probe, 0, phases, morph) @ precoder
    np.testing.assert_allclose(pattern[:, 30, 120], np.abs(received[0]) ** 2)


def test_users_are_marked_in_the_direction_of_their_strongest_path():
    folded = Channel.from_paths([[0.1, 1.0]], [[0.0, 0.3]], [[1.0, -0.5]])
    np.testing.assert_allclose(user_directions(Problem(GEOMETRY, folded)), [[0.3 - np.pi], [0.5]])
    matrix = Channel.from_matrix(Channel.from_paths([[1.0]], [[-1.2]], [[1.0]]).response(GEOMETRY))
    np.testing.assert_allclose(user_directions(Problem(GEOMETRY, matrix)), [[-1.2], [1]], atol=0.04)


def test_a_line_of_atoms_and_a_matrix_channel_can_be_drawn(tmp_path):
    line = Geometry(layers=1, atoms=(4, 1), antennas=1, morph_range=0)
    torchsim.plot_result(start(Channel.from_matrix(np.ones((1, 4))), line), tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_bad_requests_are_refused(result, tmp_path):
    (tmp_path / "old.png").write_text("precious")
    with pytest.raises(FileExistsError):
        torchsim.plot_shapes(result, tmp_path / "old.png")
    with pytest.raises(ValueError, match="suffix"):
        torchsim.plot_phases(result, tmp_path / "a.jpg")
    with pytest.raises(ValueError, match="drop: expected an integer from 0 to 1"):
        torchsim.plot_beams(result, drop=2)
