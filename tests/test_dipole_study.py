"""The parts of the dipole study that compute something themselves."""

import numpy as np
import torch

from benchmarks.hardware.dipole_report import share_of_gain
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


def test_share_of_gain_has_the_interval_of_a_bootstrap():
    random = np.random.default_rng(0)
    rigid, gain, noise = random.normal([[10], [2], [0]], [[1], [0.5], [1]], (3, 200))
    kept = 0.4 * gain + noise
    mean, half = map(float, share_of_gain(rigid + kept, rigid, rigid + gain).split("±"))
    picks = random.integers(200, size=(2000, 200))
    shares = 100 * kept[picks].mean(1) / gain[picks].mean(1)
    assert mean == round(100 * kept.mean() / gain.mean())
    assert abs(half - 1.96 * shares.std()) < 1
