import itertools

import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim as ts
from torchsim.problem._duality import precoder_from_shares, shares_meeting, sinr_for

sizes, seeds = st.integers(1, 5), st.integers(0, 1000)


def gaussian(seed, users, antennas):
    return np.random.default_rng(seed).normal(size=(users, antennas, 2)) @ [1, 1j]


def test_zero_forcing_nulls_interference_with_equal_powers():
    g = gaussian(0, 3, 5) * [[1], [1e-6], [10]]
    w = ts.zero_forcing(g, power_dbm=30)[0].numpy()
    np.testing.assert_allclose(np.linalg.norm(w, axis=0) ** 2, 1 / 3)
    np.testing.assert_allclose(g @ w * (1 - np.eye(3)), 0, atol=1e-13)


def test_wmmse_water_fills_orthogonal_users():
    gains, weights = np.array([4.0, 2.0, 0.05]), np.array([1.0, 2.0, 1.0])
    w = ts.wmmse(np.diag(gains**0.5), 30, 30, weights)[0].numpy()
    level = (1 + (1 / gains[:2]).sum()) / weights[:2].sum()
    want = np.maximum(weights * level - 1 / gains, 0)
    np.testing.assert_allclose(np.linalg.norm(w, axis=0) ** 2, want, atol=1e-8)


def test_wmmse_reaches_the_published_rates(cases):
    case = np.load(cases / "guo_wsr_4x4.npz")
    g, weights = case["Hs"].transpose(2, 0, 1), case["omega"]
    for snr_db, published in zip(case["snr_w"], case["published_rate_w"], strict=True):
        rates = ts.rates(g, ts.wmmse(g, 30 + snr_db, 30, weights), 30).numpy()
        assert (rates @ weights).mean() * np.log(2) >= 0.99 * published


@given(seeds, sizes, sizes, st.sampled_from([1e-4, 1, 1e3]), st.booleans())
def test_the_precoder_from_shares_gives_the_promised_sinrs(seed, users, antennas, scale, diagonal):
    g = scale * gaussian(seed, users, max(antennas, users * diagonal))
    share = torch.from_numpy(np.random.default_rng(seed).dirichlet(np.ones(users)) ** 0.5)[None]
    batch = torch.from_numpy(g)[None]
    w = precoder_from_shares(batch, share, diagonal)[0].numpy()
    assert np.linalg.norm(w) == pytest.approx(1)
    promised = sinr_for(batch, share, diagonal)[0].numpy()
    np.testing.assert_allclose(plain.rates(g, w, 30), np.log2(1 + promised), rtol=1e-6, atol=1e-14)


@given(seeds)
def test_power_is_moved_to_meet_demands_whenever_a_grid_search_can(seed):
    g = torch.from_numpy(2 * gaussian(seed, 3, 4))[None]
    least = torch.tensor([[0.0, 1.5, 1e-6]], dtype=torch.float64)
    grid = torch.tensor(list(itertools.product(range(1, 9), repeat=3)), dtype=torch.float64)
    possible = (sinr_for(g, torch.nn.functional.normalize(grid), False) >= least).all(1).any()
    share = shares_meeting(
        lambda s: sinr_for(g, s, False), torch.tensor([[1.0, 0, 0]]).double(), least
    )
    assert share.norm().item() == pytest.approx(1)
    assert (sinr_for(g, share, False) >= least).all() or not possible


@pytest.mark.parametrize("precode", [ts.zero_forcing, ts.wmmse])
@pytest.mark.parametrize("rows", [[0, 0, 1], [0, 1, 2, 3], [0, 4, 1], [4, 4]])
def test_dependent_and_silent_users_give_finite_precoders_and_gradients(precode, rows):
    pool = np.vstack([1e-6 * gaussian(0, 4, 3), np.zeros(3)])
    g = torch.from_numpy(pool[rows]).requires_grad_()
    w = precode(g)
    assert w.isfinite().all() and w.norm() ** 2 <= 10**-0.5 * (1 + 1e-9)
    assert torch.autograd.grad(ts.rates(g, w).sum(), g)[0].isfinite().all()


@given(seeds, sizes, sizes, st.sampled_from([-20, 30, 70]))
def test_wmmse_that_may_stop_ends_where_all_its_iterations_do(seed, users, antennas, power_dbm):
    g = torch.from_numpy(np.stack([gaussian(seed + drop, users, antennas) for drop in (0, 1)]))
    weights = np.arange(users) + 0.5
    stopping = ts.wmmse(g, power_dbm, 30, weights, iterations=40)
    whole = ts.wmmse(g.requires_grad_(), power_dbm, 30, weights, iterations=40)
    assert (stopping - whole).norm() <= 1e-7 * whole.norm()


@pytest.mark.parametrize("antennas", [3, 40], ids=["kernel", "torch"])
def test_wmmse_stops_once_it_has_converged(antennas, monkeypatch):
    g = gaussian(0, 2, antennas) / antennas**0.5
    converged = ts.wmmse(g, 45, 30)
    monkeypatch.setattr("torchsim.problem._precoders._CONVERGED", 1e-3)
    roughly = ts.wmmse(g, 45, 30)
    assert roughly.equal(ts.wmmse(g, 45, 30, iterations=400))
    assert 1e-6 < (roughly - converged).norm() / converged.norm() < 0.1
