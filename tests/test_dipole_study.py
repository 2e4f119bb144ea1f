"""The parts of the hardware studies that compute something themselves."""

import numpy as np
import pytest
import torch

from benchmarks.common import share_interval
from benchmarks.hardware import cell_study
from benchmarks.hardware.dipole_study import resized
from torchsim import Design, Geometry
from torchsim.model.dipoles._polarisability import Lattice
from torchsim.model.dipoles._system import System


def test_resizing_scales_every_distance_and_keeps_every_load():
    geometry = Geometry(layers=2, atoms=(2, 2), antennas=2)
    phases, morph = np.random.default_rng(0).uniform(-3, 3, (2, 2, 4))
    design = Design(phases, morph / 10, np.eye(2))
    before, after = (
        System.of(
            stack,
            Lattice.of(stack.atom_spacing, 0.02),
            (1j * built.phases).exp().unsqueeze(1),
            built.morph,
        )
        for stack, built in ((geometry, design), resized(geometry, design, 1.05))
    )
    torch.testing.assert_close(after.positions, 1.05 * before.positions)
    torch.testing.assert_close(after.polarisability, before.polarisability)


def test_a_share_has_the_interval_of_a_bootstrap():
    random = np.random.default_rng(0)
    gain, noise = random.normal([[2], [0]], [[0.5], [1]], (2, 200))
    kept = 0.4 * gain + noise
    mean, half = share_interval(100 * kept, gain)
    picks = random.integers(200, size=(2000, 200))
    shares = 100 * kept[picks].mean(1) / gain[picks].mean(1)
    assert mean == pytest.approx(100 * kept.mean() / gain.mean())
    assert abs(half - 1.96 * shares.std()) < 1


def test_the_cell_study_pairs_its_gains_by_drop():
    drops = np.array([[0.0, 10.0, 20.0]] * 2)  # far apart, so an unpaired interval would be wide
    added = {cell_study.BARE: 0, cell_study.ONE: 1, cell_study.RIGID: 5, cell_study.MORPHING: 7}
    scales = dict.fromkeys(cell_study.BANDS, 0.25) | {cell_study.IDEAL: 1}
    rates = {
        (case, stack): drops + scale * rate
        for case, scale in scales.items()
        for stack, rate in added.items()
    }
    rows = [row for row in cell_study.rows(rates) if row["case"] == "Cell, 2 GHz"]
    found = {row["figure"]: (row["mean"], row["ci95"]) for row in rows}
    assert found["Gain from layers"] == (1, 0) and found["Gain from morphing"] == (0.5, 0)
    assert found["Gain from morphing, % left"] == (25, 0)
