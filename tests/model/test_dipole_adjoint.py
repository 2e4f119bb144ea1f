"""The dipole model's kernel and closed forms against autograd through `cascade`."""

import numpy as np
import pytest
import torch

from torchsim import Channel, Dipoles, Geometry, project_morph, sample_channels
from torchsim.model._propagation import Linearization
from torchsim.model.dipoles._linearization import KernelLinearization
from torchsim.model.shapes._limits import ShapeLimits

UNEVEN = Geometry(layers=3, atoms=(3, 2), antennas=3, gaps=(1.2, 0.5, 0.9), atom_spacing=0.4)
PATHS = sample_channels(2, users=3, broadside=True).scaled(1e7)
POINTS = Channel.from_points(np.random.default_rng(0).uniform(1, 3, (2, 2, 3)))


def drawn(limits):
    shape = 2, 2, *limits.upper.shape
    phases, heights = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, shape))
    phases[0, 0] = 0  # transparent atoms have no finite 1/α
    phases[1, 0, 0] = 2
    return torch.pi * phases, project_morph(limits.geometry, heights, limits.architecture)


def assert_near(found, expected):
    assert found.shape == expected.shape
    assert (found - expected).abs().max() <= 1e-4 * expected.abs().max()


@pytest.mark.parametrize(
    ("geometry", "architecture", "channel", "loss", "fixed"),
    [
        (UNEVEN, "sfim", PATHS, 0.02, False),
        (UNEVEN, "sfim", PATHS, 0.02, True),
        (UNEVEN, "hsim", POINTS, 0.0, False),
        (UNEVEN, "rsim", POINTS, 0.3, False),
        (UNEVEN.replace(antennas=6), "dsim", sample_channels(2, users=11).scaled(1e7), 0.0, False),
        (Geometry(layers=1, atoms=(1, 1), antennas=1), "sfim", PATHS, 0.02, False),
        (Geometry(), "sfim", PATHS, 0.0, False),
    ],
)
def test_kernel_equals_autograd(geometry, architecture, channel, loss, fixed):
    limits, model = ShapeLimits(geometry, architecture), Dipoles(loss)
    phases, morph = drawn(limits)
    phases[1, -1, -1] = 1.0
    g, pullback = Linearization(model, limits, channel, morph if fixed else None)(phases, morph)
    kernel = model._linearize(limits, channel.to(torch.float32), morph.float() if fixed else None)
    assert isinstance(kernel, KernelLinearization)
    kernel(phases.float() + 1, morph.float() / 2)  # an earlier point must leave no trace
    found, found_pullback = kernel(phases.float(), morph.float())
    assert_near(found, g)
    weights = torch.from_numpy(np.random.default_rng(2).normal(size=(*g.shape, 2)) @ [1, 1j])
    for one, other in zip(found_pullback(weights.cfloat()), pullback(weights), strict=True):
        assert_near(one, other)


@pytest.mark.parametrize("channel", [PATHS, POINTS])
def test_single_moves_equal_solving_again(channel):
    limits, model = ShapeLimits(UNEVEN), Dipoles()
    phases, morph = drawn(limits)
    trials = torch.stack([phases + 1.3, 0 * phases])
    expected = Linearization(model, limits, channel, morph).single_moves(phases, trials)
    found = model._linearize(limits, channel, morph).single_moves(phases, trials)
    torch.testing.assert_close(found, expected)
