import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsim import Channel, Design, Geometry, Problem, flexibility_gain, sample_channels


def link(architecture, morph_range=0.01, seed=0, **options):
    geometry = Geometry(layers=3, atoms=(3, 2), antennas=1, gaps=0.9, morph_range=morph_range)
    problem = Problem(geometry, sample_channels(2, 1, seed), architecture, **options)
    phases = np.random.default_rng(seed).uniform(0, 6, (2, 3, 6))
    return problem, Design(phases, 0 * phases, [[0.3 + 0.2j]])


@pytest.mark.parametrize("passive", [False, True])
@pytest.mark.parametrize("architecture", ["dsim", "hsim", "sfim"])
def test_it_matches_the_true_gain_as_the_range_shrinks(architecture, passive):
    errors = []
    for morph_range in (1e-4, 1e-6):
        problem, design = link(
            architecture, morph_range, passive=passive, noise_dbm=[[-104], [-130]]
        )
        gain, w = flexibility_gain(problem, design), design.precoder[1].numpy()
        flat, bent = (
            plain.cascade(problem.geometry, problem.channel, 1, design.phases[1], morph, passive)
            for morph in (design.morph[1], gain.morph[1])
        )
        power = abs(bent @ w).item() ** 2 - abs(flat @ w).item() ** 2
        rate = (plain.rates(bent, w, -130) - plain.rates(flat, w, -130)).item()
        errors.append(max(abs(power / gain.power[1] - 1), abs(rate / gain.rate[1] - 1)))
    assert errors[1] < 1e-4 and errors[1] < errors[0] / 50


def test_the_papers_reading_expands_the_power_alone():
    problem, design = link("sfim", 0.5, noise_dbm=-130)
    gain = flexibility_gain(problem, design)
    g = plain.cascade(problem.geometry, problem.channel, 0, design.phases[0], design.morph[0])
    power, noise = abs(g @ design.precoder[0].numpy()).item() ** 2, 1e-16
    wanted = np.log2(1 + (power + gain.power[0].item()) / noise) - np.log2(1 + power / noise)
    assert gain.rate_from_power[0] == pytest.approx(wanted) and wanted < 0.8 * gain.rate[0]


@given(st.integers(0, 1000))
def test_no_architecture_gains_more_than_sfim(seed):
    rsim, dsim, hsim, sfim = (
        flexibility_gain(*link(name, seed=seed)) for name in ("rsim", "dsim", "hsim", "sfim")
    )
    assert not rsim.power.any() and not rsim.morph.any()
    assert ((dsim.power > 0) & (dsim.power <= sfim.power) & (hsim.power <= sfim.power)).all()
    assert (dsim.morph == dsim.morph[..., :1]).all() and not hsim.morph[:, 1].any()
    assert (sfim.morph.abs() == 0.01).all()


def test_a_matrix_channel_keeps_the_last_layer_flat():
    problem, design = link("sfim")
    matrix = Channel.from_matrix(problem.channel.response(problem.geometry))
    morph = flexibility_gain(problem.replace(channel=matrix), design).morph
    assert morph[:, :-1].all() and not morph[:, -1].any()


def test_it_needs_a_single_link():
    with pytest.raises(ValueError, match="problem: expected one antenna and one user, got 6"):
        flexibility_gain(Problem(Geometry(), sample_channels(1)), link("sfim")[1])


def test_it_needs_the_papers_model():
    problem, design = link("sfim")
    with pytest.raises(ValueError, match="expected propagation='diffraction', got 'dipoles'"):
        flexibility_gain(problem.replace(propagation="dipoles"), design)
    with pytest.raises(ValueError, match="got points"):
        flexibility_gain(problem.replace(channel=Channel.from_points([[0, 9, 0]])), design[0])
