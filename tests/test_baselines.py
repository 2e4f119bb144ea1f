"""The baselines against plain NumPy."""

import math

import numpy as np
import own
import plain
import pytest
import torch

import torchsim
from torchsim import Band, Channel, Geometry, Problem, baseline, sample_channels

GEOMETRY = Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=(1.3, 0.8), antenna_area=0.2)
PATHS = sample_channels(2, users=2, broadside=True, delay_spread_s=1e-9)
POINTS = Channel.from_points([[[0.5, 4, 0], [-1, 3, 1]], [[2, 5, -1], [0, 6, 0.3]]], 1e-5)
QUICK = {"solver": torchsim.FastSolver(effort=0.1), "max_iterations": 4}
LAST_CENTRE = np.array([0, 2.1, 0])


def places(kind):
    planes = plain.points(GEOMETRY, np.zeros((2, 6)))
    return np.array(planes[0 if kind == "bare" else -1])


def arrivals(channel, drop):
    """[K, I, 3]: against the directions in which the paths leave."""
    azimuth, zenith = channel.azimuth[drop].numpy(), channel.zenith[drop].numpy()
    sine = np.sin(zenith)
    return np.stack([np.cos(azimuth) * sine, np.sin(azimuth) * sine, np.cos(zenith)], -1)


def without_stack(kind, channel, drop, ratio=1.0):
    """G [K, antennas] in the paper's model."""
    gain = channel.gain[drop].numpy()
    if channel.positions is None:
        gain = gain * np.exp(2j * math.pi * 28e9 * (ratio - 1) * channel.delay[drop].numpy())
        from_atom_0 = ratio * (places(kind) - places("digital")[0])
        return (
            gain[..., None] * np.exp(2j * math.pi * arrivals(channel, drop) @ from_atom_0.T)
        ).sum(1)
    ways = ratio * (channel.positions[drop].numpy()[:, None] + LAST_CENTRE - places(kind))
    d, area = np.linalg.norm(ways, axis=2), (0.2 if kind == "bare" else 0.25) * ratio**2
    return (
        gain * area * ways[..., 1] / d**2 * (1 / (2 * math.pi * d) - 1j) * np.exp(2j * math.pi * d)
    )


@pytest.mark.parametrize("channel", [PATHS, POINTS], ids=["paths", "points"])
@pytest.mark.parametrize("kind", ["bare", "digital"])
def test_antennas_without_a_stack_have_the_plain_channel_and_a_good_precoder(kind, channel):
    hardware = {"atom": own.dispersive_table(), "precoding": "diagonal", "passive": True}
    problem = Problem(GEOMETRY, channel, power_dbm=35, band=Band(28e9, 2.8e9, 2), **hardware)
    result = baseline(problem, kind, **QUICK)
    assert result.feasible.all() and not result.phases.any() and not result.morph.any()
    assert repr(result).startswith(kind)
    for drop, index in np.ndindex(2, 2):
        g = without_stack(kind, channel, drop, (0.975, 1.025)[index])
        found = result.subcarrier_rates[drop, index]
        true = plain.rates(g, result.precoder[drop, index].numpy(), -104)
        np.testing.assert_allclose(found, true, atol=1e-9)
        assert found.sum() > 0.995 * torchsim.rates(g, torchsim.wmmse(g, 35, iterations=30)).sum()


def test_a_baseline_has_the_problems_own_objective_and_constraints():
    one_user = sample_channels(2, users=1)
    gains = [np.linalg.norm(without_stack("bare", one_user, drop)) ** 2 for drop in range(2)]
    problem = Problem(GEOMETRY, one_user, objective="min-power", min_rate="zf")
    least = (2 ** problem.thresholds[:, 0].numpy() - 1) / gains
    np.testing.assert_allclose(
        baseline(problem, "bare", **QUICK).power_dbm, 10 * np.log10(least) - 104, atol=1e-3
    )


@pytest.mark.parametrize("kind", ["bare", "digital", "random"])
def test_a_baseline_protects_a_probe(kind):
    probe = sample_channels(1, 1, seed=1, broadside=True)
    result = baseline(Problem(GEOMETRY, PATHS[0], probes=probe, max_probe_dbm=-125), kind, **QUICK)
    if kind == "random":
        e = plain.cascade(GEOMETRY, probe, 0, result.phases[0], np.zeros((2, 6)))
    else:
        e = without_stack(kind, probe, 0)
    level = 20 * math.log10(np.linalg.norm(e @ result.precoder[0].numpy())) + 30
    assert result.feasible.all() and level < -125 + 1e-5
    # Through a random stack, so few iterations do not yet come up to the limit.
    assert kind == "random" or level > -128


@pytest.mark.parametrize("kind", ["bare", "digital"])
def test_dipole_antennas_are_those_behind_a_transparent_stack(kind):
    result = baseline(Problem(GEOMETRY, PATHS, propagation="dipoles", bits=1), kind, **QUICK)
    geometry, channel = GEOMETRY.replace(antenna_positions=places(kind)[:, ::2]), PATHS
    if kind == "digital":  # they stand 2.1 wavelengths further forward
        ahead = np.stack([arrivals(PATHS, drop)[..., 1] for drop in range(2)]) * 2.1
        gain = PATHS.gain * torch.from_numpy(np.exp(2j * math.pi * ahead))
        channel = Channel.from_paths(gain, PATHS.azimuth, PATHS.zenith)
    g = torchsim.cascaded_channel(geometry, channel, np.zeros((2, 6)), propagation="dipoles")
    torch.testing.assert_close(result.rates, torchsim.rates(g, result.precoder))


def test_a_digital_array_takes_a_matrix_and_pays_for_its_chains_but_for_no_atoms():
    h = PATHS.response(GEOMETRY)
    objective = torchsim.EnergyEfficiency(1, atom_w=5, antenna_w=0.5)
    problem = Problem(GEOMETRY, Channel.from_matrix(h), objective=objective)
    result = baseline(problem, "digital", max_iterations=1)
    drawn_w = result.precoder.abs().square().sum((1, 2)) + 1 + 6 * 0.5
    true = torchsim.rates(h, result.precoder).sum(1) / drawn_w
    torch.testing.assert_close(result.objective_value, true)


def test_random_phases_are_flat_seeded_and_better_from_a_codebook():
    problem = Problem(GEOMETRY, sample_channels(8, 2), bits=2, power_dbm=35)
    first, same, other, codebook = (
        baseline(problem, "random", **QUICK, **each)
        for each in ({}, {}, {"seed": 1}, {"samples": 4})
    )
    assert first.phases.equal(same.phases) and not first.phases.equal(other.phases)
    assert not codebook.morph.any() and first.states.flatten().bincount().min() > 12
    assert (codebook.sum_rate > first.sum_rate - 1e-4).all()
    assert codebook.sum_rate.mean() > 1.1 * first.sum_rate.mean()
    plain.check_result(codebook)
    g = torchsim.cascaded_channel(GEOMETRY, problem.channel, codebook.phases)
    assert (codebook.sum_rate > 0.995 * torchsim.rates(g, torchsim.wmmse(g, 35)).sum(1)).all()


def test_random_states_are_equally_likely_however_their_phases_lie():
    table = torchsim.AtomTable([1, 0.5, np.exp(0.01j), -1])
    problem = Problem(GEOMETRY, sample_channels(50, 1), atom=table)
    counts = baseline(problem, "random", max_iterations=0).states.flatten().bincount()
    assert len(counts) == 4 and counts.min() > 120


@pytest.mark.parametrize("kind", ["bare", "digital", "random"])
@pytest.mark.parametrize("model", [{"passive": True}, {"propagation": torchsim.Dipoles(0.1)}])
def test_a_saved_baseline_opens_whole(tmp_path, kind, model):
    result = baseline(Problem(GEOMETRY, PATHS, **model), kind, max_iterations=0)
    result.save(tmp_path / "run.npz")
    loaded = torchsim.load_result(tmp_path / "run.npz")
    assert repr(loaded) == repr(result)
    torch.testing.assert_close(torchsim.evaluate(loaded.problem, loaded.design).rates, result.rates)


def test_antennas_alone_have_no_hardware_table(tmp_path):
    with pytest.raises(ValueError, match=r"path: expected \.npz or \.mat"):
        baseline(Problem(GEOMETRY, PATHS), "bare", max_iterations=0).save(tmp_path / "run.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "kind", "arguments", "message"),
    [
        ({"channel": Channel.from_matrix(np.ones((2, 6)))}, "bare", {}, "channel: .*'digital'"),
        ({"probes": Channel.from_matrix(np.ones((2, 6)))}, "bare", {}, "probes: .*'digital'"),
        ({"propagation": own.Diagonal()}, "digital", {}, "propagation: .*'dipoles'"),
        ({}, "radnom", {}, "kind: .*did you mean 'random'"),
        ({}, "bare", {"samples": 2}, "samples: expected 1"),
        ({}, "random", {"samples": 0}, "samples: expected"),
        ({}, "random", {"init": "zf"}, "init: expected none"),
        ({}, "bare", {"hold": "phases"}, "hold: expected none"),
    ],
)
def test_what_has_no_meaning_is_refused(options, kind, arguments, message):
    problem = Problem(**{"geometry": GEOMETRY, "channel": PATHS} | options)
    with pytest.raises(ValueError, match=message):
        baseline(problem, kind, **arguments)
