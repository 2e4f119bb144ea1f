import copy
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsim import Geometry, MorphProjection, project_morph

TIGHT = Geometry(layers=3, atoms=(3, 2), gaps=0.6)
STEPPED = TIGHT.replace(max_step=0.15)


def noise(geometry, drops=3, seed=0, scale=0.6):
    shape = drops, geometry.layers, geometry.atoms_per_layer
    return torch.from_numpy(np.random.default_rng(seed).normal(0, scale, shape))


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.parametrize("architecture", ["rsim", "dsim", "hsim", "sfim"])
def test_value_and_gradient_equal_the_closed_form(architecture, pinned):
    morph, vector = noise(TIGHT).requires_grad_(), noise(TIGHT, seed=1)
    layer = MorphProjection(TIGHT, architecture, pinned_last=pinned)(morph)
    closed = project_morph(TIGHT, morph, architecture, pinned_last=pinned)
    torch.testing.assert_close(layer, closed, atol=1e-10, rtol=0)
    gradients = [torch.autograd.grad((y * vector).sum(), morph)[0] for y in (layer, closed)]
    torch.testing.assert_close(*gradients, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("max_step", "scale"), [(0.15, 0.6), (0, 0.6), (1e-6, 0.6), (0.15, 1e4)])
def test_it_is_the_nearest_point_under_limits_written_out_by_hand(max_step, scale):
    geometry = TIGHT.replace(max_step=max_step, antenna_positions=[(0, 0.25)])
    morph = noise(geometry, 1, scale=scale)
    y = cp.Variable((3, 6))
    neighbours = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]
    limits = [cp.abs(y) <= 0.5, 0.6 + y[1:] - y[:-1] >= 0.31, 0.6 + y[0, 4] >= 0.31]
    limits += [cp.abs(y[:, a] - y[:, b]) <= max_step for a, b in neighbours]
    cost = cp.sum_squares(y) - 2 * cp.sum(cp.multiply(morph[0].numpy(), y))
    cp.Problem(cp.Minimize(cost / scale), limits).solve("CLARABEL", tol_gap_rel=1e-11)
    np.testing.assert_allclose(MorphProjection(geometry)(morph)[0], y.value, atol=1e-5)


def test_gradient_matches_finite_differences_with_a_step_limit():
    assert torch.autograd.gradcheck(MorphProjection(STEPPED), noise(STEPPED, 2).requires_grad_())


@given(
    st.sampled_from([None, 0, 1e-7, 0.1]),
    st.sampled_from([0.15, 0.5]),
    st.sampled_from(["dsim", "hsim", "sfim"]),
    st.sampled_from([0.1, 1.0, 100.0]),
    st.integers(0, 1000),
)
def test_all_pairs_keep_their_distance(max_step, spacing, architecture, scale, seed):
    geometry = TIGHT.replace(max_step=max_step, atom_spacing=spacing)
    project = MorphProjection(geometry, architecture)
    valid = project(noise(geometry, 1, seed, scale))
    assert plain.closest_distance(geometry, valid[0]) >= geometry.min_distance - 1e-14
    assert plain.largest_step(geometry, valid[0]) <= (1 if max_step is None else max_step) + 1e-14
    assert valid.abs().max() <= geometry.morph_range + 1e-14
    torch.testing.assert_close(project(valid), valid, atol=1e-12, rtol=0)


def test_a_bad_item_leaves_the_others_alone():
    morph, project = noise(STEPPED), MorphProjection(STEPPED)
    expected = project(morph)
    morph[1, 0, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="not finite"):
        found = project(morph.requires_grad_())
    assert torch.equal(found[::2], expected[::2]) and not found[1].any()
    assert torch.autograd.grad(found.sum(), morph)[0].isfinite().all()


def test_it_follows_the_input_and_serves_threads():
    project, morph = copy.deepcopy(MorphProjection(STEPPED)), noise(STEPPED, 4)
    assert project(morph.float()).dtype == torch.float32
    assert project(morph.to("meta")).is_meta
    with torch.inference_mode():
        assert project(morph[0].tolist()).shape == (1, 3, 6)
    with ThreadPoolExecutor(2) as pool:
        assert torch.equal(torch.cat(list(pool.map(project, morph))), project(morph))
    with pytest.raises(ValueError, match=r"morph: expected shape \[B, L=3, N=6\]"):
        project(torch.zeros(2, 6))


def test_it_is_right_under_torch_func():
    project, morph = MorphProjection(STEPPED), noise(STEPPED, 2)
    steps = 1e-6 * torch.eye(18, dtype=morph.dtype).view(18, 3, 6)
    wanted = ((project(morph[0] + steps) - project(morph[0] - steps)) / 2e-6).view(18, 18)
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        torch.testing.assert_close(jacobian(project)(morph[0]).view(18, 18), wanted.T)
    torch.testing.assert_close(torch.vmap(project)(morph)[:, 0], project(morph))
    hessians = torch.vmap(torch.func.hessian(lambda x: project(x).square().sum()))(morph)
    torch.testing.assert_close(hessians[0].view(18, 18), 2 * wanted @ wanted.T)
    assert torch.autograd.gradgradcheck(lambda x: project(x).sin(), morph[0].requires_grad_())


def test_the_default_device_does_not_matter():
    geometry, morph = TIGHT.replace(max_step=0.17), noise(TIGHT).requires_grad_()
    with torch.device("meta"):
        found = MorphProjection(geometry)(morph)
        found.sum().backward()
    assert torch.equal(found, MorphProjection(geometry)(morph)) and morph.grad.any()


def test_without_cvxpylayers_only_own_constraints_are_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpylayers.torch", None)
    geometry = Geometry(layers=1, atoms=(2, 1), max_step=0.2)
    assert MorphProjection(geometry)([[0.4, -0.2]])[0, 0, 0] == pytest.approx(0.2)
    with pytest.raises(ImportError, match="pip install cvxpylayers"):
        MorphProjection(geometry, constraints=lambda y: [y <= 0.1])
