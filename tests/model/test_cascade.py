import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim as ts
from torchsim.model.channels._channel import flat_paths
from torchsim.model.diffraction import _gaps
from torchsim.model.diffraction._adjoint import ShapedStack

GEOMETRIES = [
    ts.Geometry(layers=3, atoms=(3, 2), antennas=2, gaps=[0.7, 1.3, 0.5], antenna_area=0.1),
    ts.Geometry(layers=1, atoms=(1, 1), antennas=1, thickness=2),
    ts.Geometry(
        layers=2, atoms=(2, 4), antenna_positions=[[0.3, -0.2], [-1, 0.5]], atom_spacing=0.4
    ),
    ts.Geometry(layers=2, atoms=(1, 3), antennas=5, gaps=0.6),
]


def random_design(geometry, architecture="sfim", drops=2, seed=0):
    random = np.random.default_rng(seed)
    shape = (drops, geometry.layers, geometry.atoms_per_layer)
    morph = ts.project_morph(geometry, random.normal(0, 0.3, shape), architecture)
    return torch.from_numpy(random.uniform(0, 7, shape)), morph


@pytest.mark.parametrize("passive", [False, True])
@pytest.mark.parametrize("architecture", ["rsim", "dsim", "hsim", "sfim"])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_cascade_matches_plain_loops(geometry, architecture, passive):
    channel = ts.sample_channels(2, users=3)
    phases, morph = random_design(geometry, architecture)
    got = ts.cascaded_channel(geometry, channel, phases, morph, passive=passive)
    for drop in range(2):
        want = plain.cascade(geometry, channel, drop, phases[drop], morph[drop], passive)
        np.testing.assert_allclose(got[drop], want, rtol=1e-9, atol=1e-18)


@pytest.mark.parametrize("passive", [False, True])
def test_flat_gaps_by_fft_match_plain_loops(monkeypatch, passive):
    monkeypatch.setattr(_gaps, "FFT_MIN_ATOMS", 1)
    geometry, channel = ts.Geometry(layers=3, atoms=(5, 3), gaps=0.5), ts.sample_channels(2)
    phases, morph = random_design(geometry, "dsim")
    gaps = _gaps.build_gaps(geometry, _gaps.layer_heights(morph), passive)
    assert isinstance(gaps[1], _gaps.ConvolutionGap)
    got = ts.cascaded_channel(geometry, channel, phases, morph, passive=passive)
    want = plain.cascade(geometry, channel, 1, phases[1], morph[1], passive)
    np.testing.assert_allclose(got[1], want, rtol=1e-8)


def test_the_norm_of_a_large_flat_gap_is_found_without_its_matrix():
    geometry = ts.Geometry(layers=2, atoms=(20, 20), gaps=0.35)
    flat = torch.zeros(1, 1, dtype=torch.float64)
    gap = _gaps.GapBuilder(geometry).between(1, flat, flat)
    dense = _gaps.GapBuilder(geometry).between(1, flat, flat.expand(1, 400)).matrix
    found = _gaps.passive_divisor(gap, _gaps.strongest_input(gap)).item()
    assert found == pytest.approx(np.linalg.norm(dense[0], 2), rel=1e-6)


@pytest.mark.parametrize("passive", [False, True])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_closed_form_gradient_matches_autograd(geometry, passive):
    channel = ts.sample_channels(2, users=3).scaled(1e6)
    phases, morph = (part.clone().requires_grad_() for part in random_design(geometry))
    g = ts.cascaded_channel(geometry, channel, phases, morph, passive=passive)
    sensitivity = torch.randn(g.shape, dtype=g.dtype, generator=torch.Generator().manual_seed(0))
    want = torch.autograd.grad((g * sensitivity).real.sum(), [phases, morph])
    with torch.no_grad():
        stack = ShapedStack(
            _gaps.GapBuilder(geometry), flat_paths(geometry, channel), morph.unbind(1), passive
        )
        responses, moving = torch.exp(1j * phases), [True] * geometry.layers
        by_response, by_height = stack.gradient(
            responses, stack.rows(responses), sensitivity, moving
        )
    got = (1j * responses * by_response).real, by_height
    torch.testing.assert_close(got, want, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("passive", [False, True])
def test_autograd_matches_finite_differences(passive):
    geometry, channel = GEOMETRIES[0], ts.sample_channels(1, users=2)
    precoder = 0.3 * torch.eye(2)

    def rates(phases, morph):
        return ts.rates(
            ts.cascaded_channel(geometry, channel, phases, morph, passive=passive), precoder
        )

    inputs = [part.clone().requires_grad_() for part in random_design(geometry, drops=1)]
    assert torch.autograd.gradcheck(rates, inputs)


def test_float32_keeps_the_phase_across_wide_gaps():
    geometry, channel = ts.Geometry(layers=2, atoms=(3, 3), gaps=5000.3), ts.sample_channels(1)
    phases, morph = (part.float() for part in random_design(geometry, drops=1))
    got = ts.cascaded_channel(geometry, channel.to(torch.float32), phases, morph)
    want = plain.cascade(geometry, channel, 0, phases[0].double(), morph[0].double())
    assert got.dtype == torch.complex64
    np.testing.assert_allclose(got[0], want, atol=1e-4 * np.abs(want).max())


@given(st.integers(0, 1000), st.sampled_from(GEOMETRIES))
def test_a_passive_stack_never_amplifies(seed, geometry):
    problem = ts.Problem(geometry, ts.sample_channels(1, users=1), passive=True)
    phases, morph = random_design(geometry, drops=1, seed=seed)
    strongest = np.linalg.svd(plain.transfer(geometry, phases[0], morph[0], True))[2][:1].conj().T
    assert ts.evaluate(problem, ts.Design(phases, morph, strongest)).power_gain <= 1 + 1e-9


def test_power_gain_is_the_field_leaving_the_last_layer():
    geometry = GEOMETRIES[0]
    phases, morph = random_design(geometry, drops=1)
    precoder = np.array([[0.1, 0.2j], [-0.3, 0.05]])
    problem = ts.Problem(geometry, ts.sample_channels(1, users=2))
    leaving = plain.transfer(geometry, phases[0], morph[0]) @ precoder
    want = (np.linalg.norm(leaving) / np.linalg.norm(precoder)) ** 2
    got = ts.evaluate(problem, ts.Design(phases, morph, precoder)).power_gain
    assert got.item() == pytest.approx(want)


def test_a_matrix_channel_pins_the_last_layer():
    geometry, paths = GEOMETRIES[0], ts.sample_channels(2)
    phases, morph = random_design(geometry)
    matrix = ts.Channel.from_matrix(paths.response(geometry))
    got = ts.cascaded_channel(geometry, matrix, phases, morph)
    morph[:, -1] = 0
    torch.testing.assert_close(got * 1e7, 1e7 * ts.cascaded_channel(geometry, paths, phases, morph))


def test_rates_match_plain_loops():
    random = np.random.default_rng(1)
    g, w = (random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((3, 4), (4, 3)))
    np.testing.assert_allclose(ts.rates(g, w, [20, 30, 35])[0], plain.rates(g, w, [20, 30, 35]))


def test_functions_follow_the_device():
    geometry = GEOMETRIES[0]
    phases, morph = (part.to("meta", torch.float32) for part in random_design(geometry))
    channel = ts.sample_channels(2, users=2).to(torch.float32)
    g = ts.cascaded_channel(
        geometry, channel, phases, ts.project_morph(geometry, morph), passive=True
    )
    for precoder in (ts.zero_forcing(g), ts.wmmse(g, iterations=1)):
        rates = ts.rates(g, precoder)
        assert (rates.device.type, rates.dtype, rates.shape) == ("meta", torch.float32, (2, 2))


@pytest.mark.parametrize(
    ("phases", "message"),
    [
        (np.zeros((6, 35)), r"phases: expected shape \[B, L=6, N=36\].*got \[6, 35\]"),
        (np.full((6, 36), np.nan), "phases: expected finite numbers, got nan"),
        (np.zeros((3, 6, 36)), "expected equal numbers of drops"),
        (np.zeros((6, 36), complex), "phases: expected real numbers"),
        ([[1, 2], [3]], "phases: expected a rectangular array"),
    ],
)
def test_bad_phases_are_named(phases, message):
    with pytest.raises(ValueError, match=message):
        ts.cascaded_channel(ts.Geometry(), ts.sample_channels(2), phases)
