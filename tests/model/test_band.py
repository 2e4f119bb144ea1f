"""A subcarrier against the narrowband model, in a geometry that is scaled by hand."""

import math

import numpy as np
import own
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from torchsim import Band, Channel, Geometry, Problem, cascaded_channel, sample_channels

BAND = Band(10e9, 3e9, 3)
RATIOS = 0.9, 1.0, 1.1
PATHS = sample_channels(2, users=2, broadside=True, delay_spread_s=1e-9)
POINTS = np.array([[[0.5, 4, 0], [-1, 3, 1]], [[2, 5, -1], [0, 6, 0.3]]])
PHASES, MORPH = np.random.default_rng(0).uniform(-1, 1, (2, 2, 2, 6)) * [[[[3]]], [[[0.2]]]]


def stack(ratio=1.0, **more):
    return Geometry(
        layers=2,
        atoms=(3, 2),
        gaps=(1.2 * ratio, 0.9 * ratio),
        atom_spacing=0.45 * ratio,
        antenna_spacing=0.6 * ratio,
        atom_area=0.2 * ratio**2,
        antenna_area=0.3 * ratio**2,
        **more or {"antennas": 2},
    )


def channel_at(kind, ratio):
    if kind == "points":
        return Channel.from_points(POINTS * ratio, [1, 0.5j])
    late = torch.exp(2j * math.pi * 10e9 * (ratio - 1) * PATHS.delay)
    return Channel.from_paths(PATHS.gain * late, PATHS.azimuth, PATHS.zenith)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=0)


@given(st.floats(1e8, 1e12), st.floats(0, 1.9), st.integers(1, 70))
def test_subcarriers_are_the_middles_of_equal_parts_of_the_band(carrier, share, count):
    edges = carrier * np.linspace(1 - share / 2, 1 + share / 2, count + 1)
    close(Band(carrier, share * carrier, count).frequencies_hz, (edges[1:] + edges[:-1]) / 2)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [((0,), "carrier_hz"), ((1e9, -1), "bandwidth_hz"), ((1e9, 2e9), "bandwidth_hz")]
    + [((1e9, 1e8, count), "subcarriers") for count in (0, 2.5)],
)
def test_a_band_names_its_bad_argument(arguments, name):
    with pytest.raises(ValueError, match=f"^{name}: expected"):
        Band(*arguments)


@pytest.mark.parametrize("kind", ["paths", "points"])
@pytest.mark.parametrize("model", ["diffraction", "dipoles", own.InPhases()])
def test_a_subcarrier_is_the_narrowband_model_with_scaled_lengths(kind, model):
    channel = PATHS if kind == "paths" else channel_at(kind, 1)
    found = cascaded_channel(stack(), channel, PHASES, MORPH, propagation=model, band=BAND)
    assert found.shape == (2, 3, 2, 2)
    for index, ratio in enumerate(RATIOS):
        scaled = stack(ratio), channel_at(kind, ratio)
        close(found[:, index], cascaded_channel(*scaled, PHASES, MORPH * ratio, propagation=model))
        if model == "diffraction":
            close(found[1, index], plain.cascade(*scaled, 1, PHASES[1], MORPH[1] * ratio))


def test_placed_antennas_are_scaled_and_an_atom_gets_the_frequency():
    places = np.array([[0.4, 0.1], [-0.3, -0.5]])
    geometry = stack(antenna_positions=places)
    found = cascaded_channel(geometry, PATHS, PHASES, MORPH, atom=own.Lossy(), band=BAND)
    with_loss = 1.1 * PHASES[0] - 1j * np.log(0.8 + 0.2 * np.cos(PHASES[0]))
    scaled = stack(1.1, antenna_positions=1.1 * places), channel_at("paths", 1.1)
    close(found[0, 2], plain.cascade(*scaled, 0, with_loss, 1.1 * MORPH[0]))


@pytest.mark.parametrize("shape", [(2, 3, 2, 6), (2, 2, 6)])
def test_a_matrix_serves_its_own_subcarrier_or_all(shape):
    h = np.random.default_rng(1).normal(size=(*shape, 2)) @ [1, 1j]
    found = cascaded_channel(stack(), Channel.from_matrix(h), PHASES, MORPH, band=BAND)
    for index, ratio in enumerate(RATIOS):
        through = plain.transfer(stack(ratio), PHASES[1], MORPH[1] * [[ratio], [0]])
        close(found[1, index], (h[1, index] if h.ndim == 4 else h[1]) @ through)


@pytest.mark.parametrize("band", [None, Band(10e9, 1e9, 2)])
def test_a_matrix_with_other_subcarriers_is_refused(band):
    with pytest.raises(ValueError, match=r"band: expected Band\(subcarriers=3\)"):
        Problem(stack(), Channel.from_matrix(np.ones((1, 3, 2, 6))), band=band)


def test_dipoles_refuse_a_band_whose_top_has_grating_lobes():
    with pytest.raises(ValueError, match="grating lobes"):
        Problem(Geometry(atom_spacing=0.95), PATHS, propagation="dipoles", band=BAND)


@pytest.mark.parametrize("model", ["diffraction", "dipoles"])
def test_a_delay_turns_the_phase_as_a_longer_way_does(model):
    """A far point, moved back by 0.7 wavelengths, against a path that is as much later."""
    ahead = [[1.0]], [[-math.pi / 2]], [[math.pi / 2]]

    def turn(first, second):
        one, other = (
            cascaded_channel(stack(), each, PHASES[0], propagation=model, band=BAND)[0, :, 0, 0]
            for each in (first, second)
        )
        return (other / one) / (other / one)[1]

    by_way = turn(*(Channel.from_points([[0, y, 0]]) for y in (1e5, 1e5 + 0.7)))
    by_delay = turn(Channel.from_paths(*ahead), Channel.from_paths(*ahead, [[0.7 / 10e9]]))
    np.testing.assert_allclose(by_delay, by_way, atol=1e-4)
    assert by_delay[2].angle() == pytest.approx(2 * math.pi * 0.07)


@pytest.mark.parametrize(
    ("options", "gain", "azimuth", "zenith"),
    [
        ({}, -1.51808461383e-08 - 6.72446332102e-08j, -1.3768695572026, -1.5428569720759),
        (
            {"broadside": True, "first_drop": 3},
            -2.16668005013e-08 + 9.95815085906e-08j,
            -2.6546099121977,
            2.7371529738067,
        ),
    ],
)
def test_drawn_paths_are_those_of_the_first_release(options, gain, azimuth, zenith):
    drawn = sample_channels(2, 3, 7, delay_spread_s=1e-6, **options)
    found = [part[1, 2, 4] for part in (drawn.gain, drawn.azimuth, drawn.zenith)]
    close([value.item() for value in found], [gain, azimuth, zenith])


def test_drawn_delays_are_exponential_and_belong_to_their_drop():
    delay = sample_channels(300, 3, delay_spread_s=20e-9).delay
    assert not delay[..., 0].any() and (delay[..., 1:] > 0).all()
    assert delay[..., 1:].mean() == pytest.approx(20e-9, rel=0.05)
    assert (delay[..., 1:] > 20e-9).double().mean() == pytest.approx(1 / math.e, abs=0.03)
    assert sample_channels(1, 2, first_drop=7, delay_spread_s=20e-9).delay.equal(delay[7:8, :2])
    assert sample_channels(1, scatterers=0).delay.tolist() == [[[0]] * 4]


def test_delays_stay_with_their_paths():
    for changed in (PATHS.scaled(2.0), PATHS.detach(), PATHS.perturbed(1, -10, 0.1), PATHS[:]):
        assert changed.delay.equal(PATHS.delay)
    with pytest.raises(ValueError, match=r"delay: expected seconds.*nanoseconds"):
        Channel.from_paths([[1]], [[0]], [[0]], [[120]])


@pytest.mark.parametrize("noise_dbm", [20, [20, 25], [[20, 25], [15, 30]]])
@pytest.mark.parametrize("shape", [(2, 2, 3, 2), (1, 2, 3, 2), (2, 3, 2), (3, 2)])
def test_rates_take_a_band(shape, noise_dbm):
    random = np.random.default_rng(2)
    g, w = (random.normal(size=(*each, 2)) @ [1, 1j] for each in ((2, 2, 2, 3), shape))
    found = torchsim.rates(g, w, noise_dbm)
    each = np.broadcast_to(w[:, None] if w.ndim == 3 else w, (2, 2, 3, 2))
    for b, f in np.ndindex(2, 2):
        close(found[b, f], plain.rates(g[b, f], each[b, f], np.broadcast_to(noise_dbm, (2, 2))[b]))
    close(torchsim.sinr(g, w, noise_dbm), 2**found - 1)


@pytest.mark.parametrize("shape", [(1, 4, 2, 3), (1, 2, 3)])
def test_rates_refuse_a_precoder_for_other_subcarriers(shape):
    with pytest.raises(ValueError, match=r"precoder: expected shape .*got \[1, 5, 3, 2\]"):
        torchsim.rates(np.ones(shape), np.ones((1, 5, 3, 2)))


@pytest.mark.parametrize(("subcarriers", "matrix"), [(3, False), (64, True)])
def test_a_result_has_the_true_rates_of_all_subcarriers(subcarriers, matrix):
    band, channel = Band(10e9, 2e9, subcarriers), PATHS[0]
    if matrix:
        slope = torch.linspace(0, 1, subcarriers)[:, None, None] * torch.arange(6)
        channel = Channel.from_matrix(channel.response(stack())[:, None] * torch.exp(1j * slope))
    problem = Problem(stack(), channel, "rsim", power_dbm=35, band=band)
    result = torchsim.optimize(problem, init="zf", max_iterations=2)
    assert result.precoder.shape == (1, subcarriers, 2, 2) and result.feasible.all()
    g = cascaded_channel(stack(), channel, result.phases, band=band)[0]
    true = [plain.rates(*each, -104) for each in zip(g, result.precoder[0], strict=True)]
    np.testing.assert_allclose(result.subcarrier_rates[0], true, atol=1e-9)
    np.testing.assert_allclose(result.rates[0], np.mean(true, 0), atol=1e-9)
    np.testing.assert_allclose(result.precoder.abs().square().sum((2, 3)), 10**0.5, rtol=1e-6)
    assert result.sum_rate > 1.1 * result.history[:, 0]
    # Each subcarrier has a precoder of its own, also those that the stack was not designed on.
    best = torchsim.rates(g, torchsim.wmmse(g, 35)).sum(1)
    assert (result.subcarrier_rates[0].sum(1) > 0.97 * best).all()
