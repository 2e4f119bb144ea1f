import math

import numpy as np
import pytest
from scipy import stats

from torchsim import Geometry, sample_rayleigh

GEOMETRY = Geometry(atoms=(3, 2), atom_spacing=0.3, atom_area=0.09)


@pytest.mark.parametrize("paths", [None, 30])
def test_the_channel_is_gaussian_with_the_sinc_correlation(paths):
    channel = sample_rayleigh(GEOMETRY, 100, 100, paths=paths, user_distance_m=50)
    amplitude = 299_792_458 / 28e9 / (4 * math.pi) * 50**-1.75
    h = channel.response(GEOMETRY).numpy().reshape(-1, 6) / amplitude
    places = [(0.3 * (n % 3), 0.3 * (n // 3)) for n in range(6)]
    phase = np.array([[2 * math.pi * math.dist(a, b) or 1e-9 for a in places] for b in places])
    np.testing.assert_allclose(h.T @ h.conj() / len(h), np.sin(phase) / phase, atol=0.035)
    np.testing.assert_allclose(h.T @ h / len(h), 0, atol=0.04)
    assert np.mean(np.abs(h) ** 4) == pytest.approx(2, abs=0.1)
    assert abs(np.mean(h[1:] * h[:-1].conj())) < 0.02
    if paths:
        assert (channel.azimuth.sin() * channel.zenith.sin() <= 0).all()


def test_a_drop_and_a_user_do_not_depend_on_how_many_are_drawn():
    many, few = sample_rayleigh(GEOMETRY, 5, 3, 7), sample_rayleigh(GEOMETRY, 2, 2, 7, first_drop=3)
    np.testing.assert_allclose(many.matrix[3:, :2], few.matrix, rtol=1e-12)
    assert not sample_rayleigh(GEOMETRY, 5, 3, 8).matrix.equal(many.matrix)


def test_bad_requests_are_refused():
    with pytest.raises(TypeError, match="geometry: expected a Geometry"):
        sample_rayleigh(10, 4)
    with pytest.raises(ValueError, match="paths: expected an integer"):
        sample_rayleigh(GEOMETRY, 1, paths=0)
    with pytest.raises(MemoryError, match="first_drop"):
        sample_rayleigh(GEOMETRY, 10**12)
    with pytest.raises(ValueError, match="k_db: expected a finite number"):
        sample_rayleigh(GEOMETRY, 1, k_db=math.inf)


@pytest.mark.parametrize("paths", [None, 30])
@pytest.mark.parametrize("k_db", [-5, 7])
def test_a_rician_amplitude_has_the_rice_distribution(paths, k_db):
    channel = sample_rayleigh(GEOMETRY, 40, 100, paths=paths, user_distance_m=1, k_db=k_db)
    sizes = channel.response(GEOMETRY)[..., 4].abs().flatten() / (299_792_458 / 28e9 / 4 / math.pi)
    factor = 10 ** (k_db / 10)
    rice = stats.rice(math.sqrt(2 * factor), scale=math.sqrt(0.5 / (1 + factor)))
    assert stats.kstest(sizes.numpy(), rice.cdf).pvalue > 0.01


def test_a_rician_factor_moves_from_the_rayleigh_draws_to_one_plane_wave():
    rayleigh = sample_rayleigh(GEOMETRY, 3).matrix
    np.testing.assert_allclose(sample_rayleigh(GEOMETRY, 3, k_db=-4000).matrix, rayleigh)
    sight = sample_rayleigh(GEOMETRY, 3, paths=2, user_distance_m=9, k_db=4000)
    assert not sight.gain[..., 1:].any() and (sight.azimuth <= 0).all()
    later = sample_rayleigh(GEOMETRY, 2, first_drop=1, user_distance_m=9, k_db=4000)
    np.testing.assert_allclose(later.matrix, sight.response(GEOMETRY)[1:])
