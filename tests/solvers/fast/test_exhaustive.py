"""Small discrete stacks against a search through all their settings."""

import pytest

import torchsim as ts
from benchmarks.quality.discrete import THREE_STATES, exhaustive_optimum


@pytest.mark.parametrize("model", ["diffraction", "dipoles"])
@pytest.mark.parametrize(
    ("atoms", "options"), [((2, 3), {"bits": 1}), ((2, 2), {"atom": THREE_STATES})]
)
def test_every_drop_reaches_the_optimum(model, atoms, options):
    channel = ts.sample_channels(
        8 if model == "diffraction" else 2, users=2, seed=11, broadside=True
    )
    geometry = ts.Geometry(2, atoms, antennas=2, gaps=1.0)
    problem = ts.Problem(geometry, channel, "rsim", power_dbm=40, propagation=model, **options)
    share = ts.optimize(problem).sum_rate.numpy() / exhaustive_optimum(problem)
    assert share.min() > 0.99 and share.max() < 1.001
