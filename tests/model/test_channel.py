import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim as ts


def test_steering_vector_matches_the_outside_case(cases):
    case = np.load(cases / "an_fim_mumiso.npz")
    gain = case["coe_true"].T
    angles = (np.broadcast_to(case[name], gain.shape) for name in ("phi", "theta"))
    h = ts.Channel.from_paths(gain, *angles).response(ts.Geometry(atoms=(2, 2)), case["y_n"])
    np.testing.assert_allclose(h[0].T, case["channel"], rtol=1e-10)


@given(st.integers(0, 2**40), st.integers(0, 5), st.integers(1, 4))
def test_a_drop_depends_on_its_seed_and_index_alone(seed, index, users):
    many = ts.sample_channels(7, users=5, seed=seed)
    for one in (
        ts.sample_channels(index + 1, users, seed)[-1],
        ts.sample_channels(1, users, seed, first_drop=index),
    ):
        for name in ("gain", "azimuth", "zenith"):
            want = getattr(many, name)[index, :users]
            torch.testing.assert_close(getattr(one, name)[0], want, rtol=1e-14, atol=0)
    assert not torch.equal(many.gain, ts.sample_channels(7, 5, seed + 1).gain)


def test_the_scenario_has_the_documented_ranges_and_powers():
    channel = ts.sample_channels(500)
    power = channel.gain.abs().square() / (299_792_458 / 28e9 / (4 * math.pi)) ** 2
    direct, scattered = power[..., 0] ** (-1 / 3.5), (power[..., 1:] * 10**1.5) ** (-1 / 3.5)
    quarter = math.pi / 4
    ranges = [(direct, 95, 105), (scattered, 55, 105)]
    for angle in (channel.azimuth, channel.zenith):
        ranges += [(angle[..., 0], -quarter, quarter), (angle[..., 1:], -2 * quarter, -quarter)]
        assert (angle[:, :1, 1:] == angle[:, :, 1:]).all()
    for values, low, high in ranges:
        assert low <= values.min() < low + 0.02 * (high - low)
        assert high >= values.max() > high - 0.02 * (high - low)
    assert channel.gain.sgn().mean().abs() < 0.03
    assert (channel.gain[:, 0, 1:] != channel.gain[:, 1, 1:]).all()


def test_more_drops_than_fit_in_memory_are_refused_at_once():
    with pytest.raises(MemoryError, match=r"drops: .* need about 4.8e\+06 GB"):
        ts.sample_channels(10**12)


def test_broadside_users_are_in_front():
    """Moving the last layer forwards shortens the way to them, and a delay is exp(+j2πd)."""
    geometry = ts.Geometry(atoms=(1, 1))
    channel = ts.sample_channels(50, broadside=True, scatterers=0)
    turn = (channel.response(geometry, [0.1]) / channel.response(geometry)).angle()
    assert (turn / (2 * math.pi) <= -0.05).all()
    scattered = ts.sample_channels(50, broadside=True)
    assert (scattered.azimuth.sin() * scattered.zenith.sin() <= 0).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ts.sample_channels(0), "drops: expected an integer >= 1"),
        (lambda: ts.sample_channels(1, user_distance_m=(5, 1)), "user_distance_m"),
        (lambda: ts.Channel.from_matrix(np.ones(4)), r"h: expected shape \[B, K, N\]"),
        (lambda: ts.Channel.from_matrix([[1, np.inf]]), r"got inf at index \[0, 1\]"),
        (lambda: ts.Channel.from_matrix([["a"]]), "h: expected an array of numbers"),
        (lambda: ts.Channel.from_paths([[1, 1]], [[0]], [[0, 0]]), "azimuth: expected the shape"),
        (lambda: ts.Channel.from_paths([[1]], [[0]], [[90]]), "zenith.*degrees"),
    ],
)
def test_bad_channels_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
