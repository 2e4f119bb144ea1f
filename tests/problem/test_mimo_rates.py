import numpy as np
import plain_links
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim as ts

SIZES = st.integers(1, 5)
UNIT = {"power_dbm": 30, "noise_dbm": 30}


def of_rank(rank, *shape, seed=0):
    """Complex [..., K, M]."""
    random = np.random.default_rng(seed)
    left = random.normal(size=(*shape[:-1], rank, 2)) @ [1, 1j]
    right = random.normal(size=(*shape[:-2], rank, shape[-1], 2)) @ [1, 1j]
    return left @ right


@given(SIZES, SIZES, SIZES, st.floats(-30, 50))
def test_both_agree_with_plain_loops(users, antennas, rank, snr_db):
    g = 1e-7 * of_rank(rank, 2, users, antennas)
    noise = -120 - snr_db
    power = np.linspace(10, 20, 2 * users).reshape(2, users)
    capacity = ts.capacity(g, power[:, 0], noise)
    rates = ts.uplink_rates(g, power, noise)
    for drop in range(2):
        expected = plain_links.capacity(g[drop], power[drop, 0], noise)
        assert capacity[drop].item() == pytest.approx(expected, rel=1e-8)
        expected = plain_links.uplink_rates(g[drop], power[drop], noise)
        np.testing.assert_allclose(rates[drop], expected, rtol=1e-6)


def test_a_band_and_a_noise_for_each_antenna():
    g = 1e-7 * of_rank(3, 2, 4, 3, 3)
    noise = [-100, -104, -110]
    capacity = [[plain_links.capacity(each, 25, noise) for each in drop] for drop in g]
    np.testing.assert_allclose(ts.capacity(g, noise_dbm=noise), np.mean(capacity, 1))
    rates = [[plain_links.uplink_rates(each, [10, 20, 15]) for each in drop] for drop in g]
    np.testing.assert_allclose(ts.uplink_rates(g, [10, 20, 15]), rates)


MATRICES = {
    "full": of_rank(3, 3, 4),
    "tall": of_rank(2, 4, 2),
    "rank one": of_rank(1, 3, 3),
    "equal modes": np.eye(3, dtype=complex),
    "a row of zeros": np.diag([2, 1j, 0]),
    "zero": np.zeros((2, 3), complex),
}


@pytest.mark.parametrize("function", [ts.capacity, ts.uplink_rates])
@pytest.mark.parametrize("name", MATRICES)
def test_the_gradient_is_right_at_any_rank_and_in_float32(function, name):
    def run(dtype):
        g = torch.tensor(MATRICES[name], dtype=dtype, requires_grad=True)
        power = torch.tensor([31.0], dtype=g.real.dtype, requires_grad=True)
        value = function(g, power, 30)
        assert value.dtype == power.dtype
        return g, power, [value, *torch.autograd.grad(value.sum(), [g, power])]

    g, power, double = run(torch.complex128)
    assert torch.autograd.gradcheck(lambda g, power: function(g, power, 30), (g, power))
    for got, expected in zip(run(torch.complex64)[2], double, strict=True):
        torch.testing.assert_close(got.to(expected.dtype), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("function", [ts.capacity, ts.uplink_rates])
@pytest.mark.parametrize("size", [1e-6, 1, 1e3, 1e5])
@pytest.mark.parametrize("shape", [(2, 4), (4, 2)])
def test_float32_holds_at_any_snr(function, size, shape):
    g = size * of_rank(2, *shape)
    single = function(g.astype(np.complex64), **UNIT)
    np.testing.assert_allclose(single, function(g, **UNIT), rtol=1e-3)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (ts.capacity, ([1.0, 2.0],), "g: expected shape"),
        (ts.capacity, ([[np.nan]],), "g: expected finite"),
        (ts.capacity, (np.ones((2, 3, 3)), [1, 2, 3]), r"power_dbm: .*\[B=2\]"),
        (ts.uplink_rates, (np.ones((2, 3, 3)), [1, 2]), r"power_dbm: .*\[K=3\]"),
        (ts.uplink_rates, (np.ones((3, 3)), 20, [1, 2, 3]), "noise_dbm: expected a finite number"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
