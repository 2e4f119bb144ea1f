"""Many subcarriers and many antennas."""

import numpy as np
import pytest
import torch

import torchsim as ts
from torchsim.model._hardware import Hardware
from torchsim.solvers.fast._free_beams import _through_antennas, _through_receivers

GEOMETRY = ts.Geometry(layers=2, atoms=(3, 3), antennas=3, gaps=1.0)
PROBLEM = ts.Problem(GEOMETRY, ts.sample_channels(2, users=3), "rsim", power_dbm=38)
WIDE = PROBLEM.replace(band=ts.Band(28e9, 1e9, 64))


def test_too_many_subcarriers_are_refused_at_once():
    ts.Band(28e9, 1e9, 16_384)
    with pytest.raises(ValueError, match=r"subcarriers: expected .*16384"):
        ts.Band(28e9, 1e9, 16_385)


def test_the_precoders_of_a_wide_band_match_wmmse_on_each_subcarrier(monkeypatch):
    passes = []
    transfer = Hardware.transfer

    def counted(hardware, *arguments):
        passes.append(hardware.band.subcarriers)
        return transfer(hardware, *arguments)

    monkeypatch.setattr(Hardware, "transfer", counted)
    result = ts.optimize(WIDE, init="zf")
    assert passes.count(64) <= 2  # the start and the design

    stack = GEOMETRY, WIDE.channel, result.phases, result.morph
    g = ts.cascaded_channel(*stack, band=WIDE.band).flatten(0, 1)
    own = ts.rates(g, result.precoder.flatten(0, 1)).sum(1).view(2, 64).mean(1)
    torch.testing.assert_close(result.sum_rate, own)
    rival = ts.rates(g, ts.wmmse(g, 38)).sum(1).view(2, 64).mean(1)
    assert (result.sum_rate > 0.99 * rival).all()


def test_a_wide_band_does_not_remember_a_model_that_changed():
    class Lossy(ts.Atom):
        size = 1.0

        def response(self, phases, frequency_ratio):
            return self.size * torch.exp(1j * phases)

    problem = WIDE.replace(atom=Lossy())
    first = ts.optimize(problem, init="zf", max_iterations=0)
    problem.atom.size = 0.5
    again = ts.optimize(problem, init=first.design, max_iterations=0)
    assert (again.sum_rate < 0.8 * first.sum_rate).all()


@pytest.mark.parametrize("solve", [_through_antennas, _through_receivers])
def test_steered_beams_are_mmse_directions_and_whitened_steps(solve):
    random = np.random.default_rng(0)
    antennas = 7
    g = 30 * random.normal(size=(antennas, antennas, 2)).view(complex)[:3, :, 0]
    loading = random.uniform(0.1, 1, 3)
    inverse = np.linalg.inv(np.eye(antennas) + g.conj().T @ (loading[:, None] * g))

    def solved(beams):
        parts = (torch.tensor(part)[None, None] for part in (g, loading, beams))
        return [part[0, 0].resolve_conj().numpy() for part in solve(*parts)]

    mmse, _ = solved(np.zeros((2, antennas), complex))
    expected = (inverse @ g[:2].conj().T).T
    unit = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in (mmse, expected)]
    np.testing.assert_allclose(*unit, atol=1e-9)
    root = np.stack([solved(row[None])[1][0] for row in np.eye(antennas, dtype=complex)], 1)
    np.testing.assert_allclose(root @ root.conj().T, inverse, atol=1e-9)
