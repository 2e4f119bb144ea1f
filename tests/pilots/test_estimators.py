"""The estimators against plain NumPy, and the pieces between them and a channel."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsim import Channel, Dipoles, Geometry, cascaded_channel, sample_channels
from torchsim.model.diffraction._model import Diffraction
from torchsim.pilots import _estimators as estimators
from torchsim.pilots._aperture import Aperture, relative_error
from torchsim.pilots._beams import _beam_density, _equal_parts
from torchsim.pilots._grid import Grid
from torchsim.pilots._paths import as_channel
from torchsim.pilots._prior import Belief, Prior

GEOMETRY = Geometry(layers=2, atoms=(3, 3), antennas=2, gaps=1.0)


def gaussian(random, *shape):
    return torch.from_numpy(random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def case(seed, directions=9, readings=4, users=3):
    random = np.random.default_rng(seed)
    chance, diffuse = torch.from_numpy(random.uniform(0.05, 1, (2, directions)))
    belief = Belief((chance / chance.sum()).log(), torch.tensor(2.0).double(), 0.1 * diffuse)
    return gaussian(random, directions, readings), 2 * gaussian(random, users, readings), belief


def gaussian_posterior(a, y, variances):
    """The mean of x and the density of y, for y = x·a + unit noise."""
    covariance = a.conj().T @ np.diag(variances) @ a + np.eye(len(y))
    whitened = y @ np.linalg.inv(covariance)
    density = np.exp(-(whitened @ y.conj()).real) / np.linalg.det(covariance).real
    return whitened @ a.conj().T * variances, density


@given(st.integers(0, 10**6))
def test_least_squares_explains_what_was_heard_with_the_least_norm(seed):
    sensing, heard, _ = case(seed)
    wanted = np.linalg.lstsq(sensing.T.numpy(), heard.T.numpy(), rcond=None)[0].T
    assert np.allclose(estimators.least_squares(sensing, heard), wanted)


@given(st.integers(0, 10**6))
def test_lmmse_is_the_mean_under_one_gaussian(seed):
    sensing, heard, belief = case(seed)
    variances = (2 * belief.log_chance.exp() + belief.diffuse).numpy()
    wanted = [gaussian_posterior(sensing.numpy(), y, variances)[0] for y in heard.numpy()]
    assert np.allclose(estimators.lmmse(sensing, heard, belief), wanted)


@given(st.integers(0, 10**6))
def test_sparse_is_the_mean_under_a_gaussian_for_each_direction(seed):
    sensing, heard, belief = case(seed)
    found = estimators.sparse(sensing, heard, belief)
    for y, gains in zip(heard.numpy(), found, strict=True):
        parts = [
            gaussian_posterior(sensing.numpy(), y, belief.diffuse.numpy() + 2 * direction)
            for direction in np.eye(len(sensing))
        ]
        means, densities = zip(*parts, strict=True)
        weights = belief.log_chance.exp().numpy() * densities
        assert np.allclose(gains, np.average(means, 0, weights))


@given(st.integers(0, 10**6), st.floats(0, 6))
def test_the_network_begins_as_sparse_and_passes_a_common_phase_on(seed, phase):
    sensing, heard, belief = case(seed)
    network = estimators.LearnedEstimator(len(sensing), seed)
    untrained = network(sensing, heard, belief)
    assert torch.allclose(untrained, estimators.sparse(sensing, heard, belief))

    random = np.random.default_rng(seed)
    for weights in network.parameters():
        weights.data += torch.as_tensor(random.normal(0, 0.3, weights.shape))
    changed = network(sensing, heard, belief)
    turn = np.exp(1j * phase)
    assert not torch.allclose(changed, untrained)
    assert torch.allclose(network(sensing, turn * heard, belief), turn * changed)


def test_near_and_far_users_are_each_estimated_at_their_own_level():
    grid = Grid.of(Aperture(GEOMETRY, Diffraction()), None)
    sensing = gaussian(np.random.default_rng(0), len(grid.directions), 100)
    amplitudes = torch.tensor([[1.0], [1000.0]])
    heard = amplitudes * sensing[[5, 9]]
    gains = estimators.at_each_level(estimators.sparse, sensing, heard, Prior(grid.directions, 0))
    assert (gains[[0, 1], [5, 9]] / amplitudes[:, 0] - 1).abs().max() < 0.1


@pytest.mark.parametrize(("model", "missed"), [(Diffraction(), 0.002), (Dipoles(), 0.02)])
def test_few_paths_give_any_bent_stack_the_g_of_the_whole_grid(model, missed):
    aperture = Aperture(GEOMETRY, model)
    grid = Grid.of(aperture, None)
    random = np.random.default_rng(0)
    gains = gaussian(random, 1, 2, len(grid.directions)) * grid.directions[:, 1] ** 2
    few = as_channel(grid, aperture, gains, torch.full((1, 2), 1e-6))
    phases, morph = torch.from_numpy(random.uniform(-1, 1, (2, 2, 9)))
    stack = {"phases": 3 * phases, "morph": 0.3 * morph, "propagation": model}
    wanted = gains @ cascaded_channel(GEOMETRY, grid.receivers(), **stack)
    assert few.values.shape[2] < len(grid.directions) / 2
    assert relative_error(wanted, cascaded_channel(GEOMETRY, few, **stack)) < missed


def test_the_grid_of_a_matrix_spans_every_matrix():
    grid = Grid.of(Aperture(GEOMETRY, Diffraction()), Channel.from_matrix(torch.ones(1, 9)))
    assert torch.linalg.matrix_rank(grid.receivers().matrix[0]) == 9


def test_the_prior_finds_the_users_direction_and_power():
    sector = {"user_azimuth": (0.4, 0.6), "user_zenith": (-0.1, 0.1), "user_distance_m": 100}
    past = sample_channels(100, broadside=True, scatterers=0, **sector)
    grid = Grid.of(Aperture(GEOMETRY, Diffraction()), past)
    prior = Prior(grid.directions, 0)
    prior.fit(grid, past)
    x, y, z = prior.chance @ grid.directions
    assert abs(torch.atan2(x, y).abs() - 0.5) < 0.05 and abs(z) < 0.05
    assert prior.typical_db == pytest.approx(20 * past.gain[0, 0, 0].abs().log10())


def test_only_spare_beams_go_to_the_scatterers():
    past = sample_channels(200, broadside=True, user_azimuth=(0.3, 0.7), user_zenith=(0.3, 0.7))
    grid = Grid.of(Aperture(GEOMETRY, Diffraction()), past)
    prior = Prior(grid.directions, 0)
    prior.fit(grid, past)
    scatterers = prior.others > prior.chance
    few, many = (_beam_density(grid, prior, beams) for beams in (2, 12))
    assert few[scatterers].sum() < 0.01 * few.sum() and many[scatterers].sum() > 0.2 * many.sum()


@given(st.integers(1, 12), st.integers(0, 10**6))
def test_the_beams_sectors_share_the_users_equally(count, seed):
    random = np.random.default_rng(seed)
    mass = torch.from_numpy(random.random(20) ** 4)
    parts = torch.stack(_equal_parts(torch.from_numpy(random.normal(size=(20, 3))), mass, count))
    assert torch.allclose(parts.sum(0), mass) and torch.allclose(parts.sum(1), mass.sum() / count)
