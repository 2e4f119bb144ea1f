import dataclasses
import math

import matplotlib
import numpy as np
import plain
import pytest

import torchsim
from torchsim import Channel, Geometry, Problem
from torchsim.plots._beams import (
    AZIMUTHS,
    ZENITHS,
    Planes,
    beam_pattern,
    from_normal,
    path_angles,
    user_directions,
)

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
    probe = Channel.from_paths([[1.0]], [[AZIMUTHS[80]]], [[ZENITHS[20]]])
    received = plain.cascade(GEOMETRY, probe, 0, phases, morph) @ precoder
    np.testing.assert_allclose(pattern[:, 20, 80], np.abs(received[0]) ** 2)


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
    with pytest.raises(ValueError, match=r"a.jpg: expected a name ending in .png.*got .jpg"):
        torchsim.plot_phases(result, tmp_path / "a.jpg")
    with pytest.raises(ValueError, match="drop: expected an integer from 0 to 1"):
        torchsim.plot_beams(result, drop=2)


def test_the_pattern_follows_the_propagation_model(result):
    problem, design = result.problem[0].replace(propagation="dipoles"), result.design[0]
    probe = Channel.from_paths([[1.0]], [[AZIMUTHS[40]]], [[ZENITHS[20]]])
    cascade = torchsim.cascaded_channel(GEOMETRY, probe, *design.parts[:2], propagation="dipoles")
    expected = (cascade @ design.precoder).abs().square()[0, 0]
    np.testing.assert_allclose(beam_pattern(problem, design)[:, 20, 40], expected)


def test_the_front_view_has_true_directions():
    """A ray that leaves 30° from the normal towards the stack's +x, which is the scene's −y."""
    ray = torchsim.channel_from_rays([[1.0]], [[-math.pi / 6]], [[math.pi / 2]])
    np.testing.assert_allclose(
        from_normal(*user_directions(Problem(GEOMETRY, ray))), [[0], [math.pi / 6]], atol=1e-12
    )
    np.testing.assert_allclose(from_normal(*path_angles(np.array(2.0), np.array(1.8))), [2, 1.8])


def test_a_user_without_a_rate_is_marked_as_not_served(result):
    rates = result.rates.new_tensor([[3, 0], [3, 3]])
    figure = torchsim.plot_beams(dataclasses.replace(result, rates=rates))
    panels = [axes for axes in figure.axes if axes.get_title()]
    assert [[text.get_text() for text in axes.texts] for axes in panels] == [[], ["not served"]] * 2


def test_the_curve_follows_the_objective_and_shows_the_stages(result):
    marked = dataclasses.replace(
        result,
        problem=result.problem.replace(objective="max-min"),
        history=result.history.expand(-1, 11),
        stages=(("explore", 0), ("refine", 4), ("not reached", 10)),
    )
    axes = torchsim.plot_convergence(marked).axes[0]
    assert axes.get_ylabel() == "Lowest rate (bit/s/Hz)"
    assert [(t.get_text(), t.get_position()[0]) for t in axes.texts] == [
        ("explore", 2),
        ("refine", 7),
    ]
    assert torchsim.plot_phases(result).axes[0].get_title() == "Layer 0"


def test_the_field_of_a_lens_peaks_at_its_user():
    geometry = Geometry(layers=1, atoms=(16, 16), antennas=1, thickness=4)
    channel = Channel.from_points([[1.5, 4, 1.5]])
    each_atom = np.eye(256)
    arriving = torchsim.cascaded_channel(
        geometry, Channel.from_matrix(each_atom), np.zeros((1, 256))
    )
    phases = -(arriving[0, :, 0] * channel.response(geometry)[0, 0]).angle()[None]
    lens = torchsim.evaluate(
        Problem(geometry, channel), torchsim.Design(phases, 0 * phases, [[0.1]])
    )
    mesh = torchsim.plot_beams(lens).axes[0].collections[0]
    peak = mesh.get_coordinates().reshape(-1, 2)[mesh.get_array().argmax()]
    np.testing.assert_allclose(peak, [1.5 * 2**0.5, 4], atol=0.5)


def test_each_plane_passes_through_its_user():
    positions = np.array([[1.0, 5, 2], [-3, 7, 0.5], [2, 6, -4]])
    planes = Planes.through(positions)
    for user, position in enumerate(positions):
        point = planes.points(planes.offset[user], planes.along[[user]], position[[1]])
        np.testing.assert_allclose(point[0, 0], position, atol=1e-8)


TABLE = torchsim.AtomTable([0.9j, 1, -0.5, -0.8j], controls=["$a", "b", "c", "d"])
BAND = torchsim.Band(10e9, 3e9, 3)


def scored(channel=None, **options):
    problem = Problem(GEOMETRY, channel or torchsim.sample_channels(2, users=2), **options)
    return torchsim.optimize(problem, init="random", max_iterations=0)


def marks(axes, label):
    return next(each for each in axes.collections if each.get_label() == label).get_offsets()


def test_the_states_in_use_are_shown_in_the_instruments_sign():
    found = scored(atom=TABLE)
    states = found.states.new_tensor([[[1] * 6] * 2, [[0, 0, 0, 0, 2, 2], [2] * 6]])
    design = torchsim.Design(-TABLE.s21.angle()[states], *found.design.parts[1:], states)
    circle, bars = torchsim.plot_states(torchsim.evaluate(found.problem, design), drop=1).axes
    angle, size = np.array(marks(circle, "used")).T
    np.testing.assert_allclose(size * np.exp(1j * angle), [0.9j, -0.5], atol=1e-7)
    assert len(marks(circle, "not used")) == 2
    assert [bar.get_height() for bar in bars.patches] == [4, 0, 2, 0, 0, 0, 6, 0]
    assert [label.get_text() for label in bars.get_xticklabels()] == [r"\$a", "b", "c", "d"]


def test_the_spectrum_has_each_subcarriers_rates():
    found = scored(band=BAND)
    total, _, second = torchsim.plot_spectrum(found, drop=1).axes[0].lines
    np.testing.assert_allclose(total.get_xdata(), [9, 10, 11])
    np.testing.assert_allclose(total.get_ydata(), found.subcarrier_rates[1].sum(1))
    np.testing.assert_allclose(second.get_ydata(), found.subcarrier_rates[1, :, 1])


def test_a_view_that_does_not_apply_is_refused(result):
    with pytest.raises(ValueError, match="AtomTable"):
        torchsim.plot_states(result)
    with pytest.raises(ValueError, match="several subcarriers"):
        torchsim.plot_spectrum(result)


def test_probes_are_marked_where_they_are():
    point = Channel.from_points([[0, 3, 3]])
    front = torchsim.plot_beams(scored(probes=point)).axes[0]
    np.testing.assert_allclose(marks(front, "probes"), [[math.pi / 2, 45]])
    users = Channel.from_points([[-1, 5, 0], [1, 5, 0]])
    field = torchsim.plot_beams(scored(users, probes=Channel.from_points([[4, 9, 1]]))).axes[0]
    np.testing.assert_allclose(marks(field, "probes"), [[4, 9]])
    assert field.get_xlim()[1] > 4 and field.get_ylim()[1] > 9
    ray = torchsim.channel_from_rays([[1.0]], [[-math.pi / 4]], [[math.pi / 2]])
    ((x, y),) = marks(torchsim.plot_beams(scored(users, probes=ray)).axes[0], "probes")
    assert x == pytest.approx(y)


def test_one_users_streams_are_not_called_users():
    figure = torchsim.plot_result(scored(objective="capacity", band=BAND))
    text = " ".join(each.get_text() for each in figure.findobj(matplotlib.text.Text))
    assert "Stream 1" in text and "User" not in text and "sum rate" not in text.lower()


def test_a_loaded_result_with_a_table_and_a_matrix_for_each_subcarrier(tmp_path):
    h = np.random.default_rng(0).normal(size=(1, 3, 2, 6)) * (1 + 1j)
    scored(Channel.from_matrix(h), atom=TABLE, band=BAND).save(tmp_path / "run.npz")
    parts = torchsim.plot_result(torchsim.load_result(tmp_path / "run.npz")).subfigs
    assert "of the table's 4 states" in parts[4].get_suptitle()
    assert "worst subcarrier" in parts[5].get_suptitle()


@pytest.mark.parametrize("kind", ["bare", "digital"])
def test_a_baseline_without_a_stack_shows_none(result, kind, tmp_path):
    rival = torchsim.baseline(result.problem, kind, max_iterations=0)
    rival.save(tmp_path / "run.npz")
    for each in (rival, torchsim.load_result(tmp_path / "run.npz")):
        course, _ = torchsim.plot_result(each).subfigs
        assert kind in course.get_suptitle()
