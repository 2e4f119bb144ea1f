"""Receivers at points, against plain loops, plane waves and a peer's matrices."""

import cmath
import math

import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsim import Channel, Geometry, Problem, cascaded_channel, optimize

GEOMETRY = Geometry(layers=2, atoms=(4, 3), antennas=2, gaps=1.2, atom_spacing=0.45, atom_area=0.2)
PLACES = np.array([[[0.7, 2.0, -0.4], [-1.5, 0.8, 0.3]], [[0.0, 9.0, 2.0], [3.0, 1.1, 0.0]]])
GAINS = np.array([[1.0, 2j], [0.5 - 1j, -3.0]])
RANDOM = np.random.default_rng(0)
PHASES, MORPH = RANDOM.uniform(0, 6, (2, 12)), RANDOM.uniform(-0.3, 0.3, (2, 12))


def test_the_cascade_matches_a_plain_loop():
    channel = Channel.from_points(PLACES, GAINS)
    found = cascaded_channel(GEOMETRY, channel, PHASES, MORPH)
    for drop in range(2):
        expected = plain.cascade(GEOMETRY, channel, drop, PHASES, MORPH)
        np.testing.assert_allclose(found[drop], expected, rtol=1e-11)


def test_the_slope_matches_finite_differences():
    receivers = Channel.from_points(PLACES, GAINS)._receivers(GEOMETRY)
    heights = torch.from_numpy(MORPH[:1])
    above, below = (receivers.from_layer(heights + step)[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(receivers.from_layer(heights)[1], (above - below) / 2e-6, rtol=1e-7)


def test_a_point_is_reached_as_the_next_layer_would_be():
    places = np.insert(GEOMETRY.atom_xz().numpy() - GEOMETRY.centre_xz, 1, 1.2, axis=1)
    h = Channel.from_points(places).response(GEOMETRY, MORPH[0])[0]
    gap = plain.gap_matrices(GEOMETRY, [MORPH[0], np.zeros(12)])[1]
    np.testing.assert_allclose(h, gap, rtol=1e-11)


def test_the_peers_ports_and_response_are_reproduced(cases):
    peer = np.load(cases / "an_doa_dft_2x2.npz")
    ports = np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]]) / 4
    geometry = Geometry(layers=7, atoms=(11, 11), gaps=9 / 7, antenna_positions=ports)
    channel = Channel.from_points(np.insert(ports, 1, 9 / 7, axis=1))
    np.testing.assert_allclose(channel.response(geometry)[0], peer["W_out"], rtol=1e-12)
    found = cascaded_channel(geometry, channel, peer["phase"])[0]
    np.testing.assert_allclose(found, peer["response"], rtol=1e-11)


@pytest.mark.parametrize("propagation", ["diffraction", "dipoles"])
@given(turn=st.floats(-1.2, 1.2), zenith=st.floats(0.5, 2.6))
def test_a_distant_point_gets_the_plane_wave_with_the_opposite_angles(propagation, turn, zenith):
    azimuth, distance = turn - math.pi / 2, 1e6
    sine = math.sin(zenith)
    direction = -np.array([math.cos(azimuth) * sine, math.sin(azimuth) * sine, math.cos(zenith)])
    atom_0 = -np.insert(GEOMETRY.centre_xz, 1, 0)

    def through(channel):
        found = cascaded_channel(GEOMETRY, channel, PHASES, MORPH, propagation=propagation)
        return found[0, 0].numpy()

    point = through(Channel.from_points([atom_0 + distance * direction]))
    plane = through(Channel.from_paths([[1.0]], [[azimuth]], [[zenith]]))
    # The factor is the spreading, times the pattern of an atom or of the receiver.
    if propagation == "diffraction":
        factor = -1j * GEOMETRY.atom_area * direction[1] / distance
    else:
        factor = math.sqrt(3) * (1 + direction[1]) / 2 / (4 * math.pi * distance)
    wave = factor * cmath.exp(2j * math.pi * distance) * plane
    np.testing.assert_allclose(point, wave, atol=1e-3 * np.abs(wave).max())


def test_single_precision_keeps_the_phase_at_a_distance():
    places = torch.tensor([[30.0, 5000.25, -20.0]])
    single, double = (Channel.from_points(p).response(GEOMETRY) for p in (places, places.double()))
    assert single.dtype == torch.complex64
    np.testing.assert_allclose(single, double, rtol=1e-4)


def test_positions_and_gains_broadcast_over_drops():
    channel = Channel.from_points(PLACES[0], GAINS)
    assert (channel.drops, channel.users) == (2, 2)
    unit = Channel.from_points(PLACES[0]).response(GEOMETRY)
    np.testing.assert_allclose(channel.response(GEOMETRY), unit.numpy() * GAINS[..., None])


@pytest.mark.parametrize(
    ("positions", "gain", "message"),
    [
        ([[0, 1, 0], [0, -2, 0]], 1, "y > 0, in front of the last layer, got y=-2 for point 1"),
        ([[0, 0, 0]], 1, "y > 0"),
        ([[0, 1]], 1, r"positions: expected shape \[B, K, xyz=3\]"),
        ([[0, math.nan, 0]], 1, "positions: expected finite"),
        ([[0, 1j, 0]], 1, "positions: expected real"),
        (PLACES, [1, 2, 3], "gain: expected a number, shape"),
        (PLACES, np.ones((3, 2)), "equal numbers of drops"),
        (PLACES, math.inf, "gain: expected finite"),
    ],
)
def test_bad_points_are_refused(positions, gain, message):
    with pytest.raises(ValueError, match=message):
        Channel.from_points(positions, gain)


def test_a_point_that_the_last_layer_could_touch_is_refused():
    channel = Channel.from_points([[0, 2, 0], [5, 0.5, 0]])
    for use in (Problem, lambda *given: cascaded_channel(*given, PHASES)):
        with pytest.raises(ValueError, match=r"morph_range=0\.5.*got y=0\.5 for point 1"):
            use(GEOMETRY, channel)
    Problem(GEOMETRY.replace(morph_range=0.4), channel)


def log_rates(rates):
    return (rates + 0.01).log().sum(1)


@pytest.mark.parametrize("propagation", ["diffraction", "dipoles"])
@pytest.mark.parametrize("objective", ["sum-rate", "max-min", "min-power", log_rates])
def test_users_in_one_direction_are_served_with_every_objective(objective, propagation):
    """Plane waves could not tell these two users apart."""
    channel = Channel.from_points([[0, 1.0, 0], [0, 3.0, 0]], gain=1e-4)
    terms = {"min_rate": 3.0} if objective == "min-power" else {}
    problem = Problem(GEOMETRY, channel, objective=objective, propagation=propagation, **terms)
    result = optimize(problem, init="zf", max_iterations=5)
    start, final = result.history[0, [0, -1]].tolist()
    assert (start - final if objective == "min-power" else final - start) > 0.5
    assert result.feasible.all() and result.rates.min() > 2.99 and result.morph[0, -1].any()
    if propagation == "diffraction":
        g = plain.cascade(GEOMETRY, channel, 0, result.phases[0].numpy(), result.morph[0].numpy())
        true = plain.rates(g, result.precoder[0].numpy(), problem.noise_dbm)
        np.testing.assert_allclose(result.rates[0], true, rtol=1e-6)
