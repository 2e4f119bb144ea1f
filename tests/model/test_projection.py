import cvxpy as cp
import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim as ts
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.model.shapes._projection import ColumnProjection

architectures = st.sampled_from(["rsim", "dsim", "hsim", "sfim"])
geometries = st.builds(
    lambda gaps, reach, antennas: ts.Geometry(
        layers=len(gaps), atoms=(3, 1), antennas=antennas, gaps=gaps, morph_range=reach
    ),
    st.lists(st.floats(0.31, 1.5), min_size=1, max_size=5),
    st.sampled_from([0, 0.2, 0.5, 2.0]),
    st.integers(1, 2),
)


def nearest_by_solver(geometry, architecture, pinned_last, target):
    y, gaps = cp.Variable(target.shape), geometry.layer_gaps
    antennas, atoms = (np.array(plane)[:, ::2] for plane in plain.points(geometry, target)[:2])
    lateral = ((atoms[:, None] - antennas) ** 2).sum(2).min(1)
    rules = [cp.abs(y) <= geometry.morph_range]
    rules.append(y[0] + gaps[0] >= np.sqrt(np.maximum(0.31**2 - lateral, 0)))
    for layer in range(geometry.layers):
        last = layer == geometry.layers - 1
        if layer:
            rules.append(y[layer] + gaps[layer] - y[layer - 1] >= 0.31)
        inner = layer > 0 and not last
        if architecture == "rsim" or (architecture == "hsim" and inner) or (pinned_last and last):
            rules.append(y[layer] == 0)
        if architecture == "dsim":
            rules.append(y[layer] == y[layer, 0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - target)), rules)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return y.value


@given(geometries, architectures, st.booleans(), st.integers(0, 1000))
def test_closed_form_is_the_nearest_valid_shape(geometry, architecture, pinned_last, seed):
    target = np.random.default_rng(seed).normal(0, 1.5, (geometry.layers, 3))
    got = ts.project_morph(geometry, target, architecture, pinned_last=pinned_last)
    want = nearest_by_solver(geometry, architecture, pinned_last, target)
    np.testing.assert_allclose(got[0], want, atol=2e-5)
    assert plain.closest_distance(geometry, got[0]) >= 0.31 - 1e-12
    again = ts.project_morph(geometry, got, architecture, pinned_last=pinned_last)
    torch.testing.assert_close(again, got, atol=1e-12, rtol=0)


@pytest.mark.parametrize("architecture", ["dsim", "hsim", "sfim"])
def test_gradient_matches_finite_differences(architecture):
    geometry = ts.Geometry(layers=4, atoms=(2, 2), gaps=0.5)
    target = torch.from_numpy(np.random.default_rng(0).normal(0, 0.5, (4, 4))).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: ts.project_morph(geometry, y, architecture), target)


@given(st.integers(0, 1000), st.sampled_from([0.1, 0.2, 0.5]), st.sampled_from([None, 0.0, 0.2]))
def test_violation_and_shrinking_agree_with_all_pairs(seed, spacing, max_step):
    geometry = ts.Geometry(
        layers=3, atoms=(3, 2), gaps=0.5, atom_spacing=spacing, max_step=max_step
    )
    limits, loose = ShapeLimits(geometry), geometry.replace(atom_spacing=0.5, max_step=None)
    morph = ts.project_morph(loose, np.random.default_rng(seed).normal(0, 0.2, (3, 6)))
    morph[:, 0] = morph[:, 0].clamp(min=-0.19)

    def valid(shape):
        smooth = max_step is None or plain.largest_step(geometry, shape[0]) <= max_step + 1e-12
        return smooth and plain.closest_distance(geometry, shape[0]) >= 0.31 - 1e-12

    assert bool(limits.violation(morph) <= 1e-12) == valid(morph)
    assert valid(limits.shrunk(ColumnProjection(limits, morph)(morph)))
