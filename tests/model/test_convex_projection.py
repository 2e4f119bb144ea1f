"""`MorphProjection` with a user's constraints, which cvxpylayers solves."""

import copy
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import func

from torchsim import Geometry, MorphProjection
from torchsim.model.shapes import _convex_projection

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:cvxpylayers")

SMALL = Geometry(layers=2, atoms=(3, 2), gaps=0.6)


def noise(drops=2, seed=0, scale=0.6):
    return torch.from_numpy(np.random.default_rng(seed).normal(0, scale, (drops, 2, 6)))


def ball(heights):
    return [cp.norm(heights, "fro") <= 0.1]


def onto_ball(morph):
    return 0.1 * morph / morph.norm(dim=(1, 2), keepdim=True)


@pytest.mark.parametrize("max_step", [None, 0.15])
@pytest.mark.parametrize(
    ("architecture", "pinned"), [("dsim", False), ("sfim", False), ("sfim", True)]
)
def test_our_own_solver_agrees_with_cvxpylayers(architecture, pinned, max_step):
    morph, vector = noise().requires_grad_(), noise(seed=1)
    geometry = SMALL.replace(max_step=max_step)
    ours, theirs = (
        MorphProjection(geometry, architecture, pinned_last=pinned, constraints=given)(morph)
        for given in (None, lambda _: [])
    )
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=0)
    gradients = [torch.autograd.grad(y, morph, vector)[0] for y in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)


@pytest.mark.parametrize("scale", [0.6, 1e3])
def test_a_ball_gives_its_closed_form_even_for_a_tiny_gradient(scale):
    morph, vector = noise(scale=scale).requires_grad_(), 1e-15 * noise(seed=1)
    found, wanted = MorphProjection(SMALL, constraints=ball)(morph), onto_ball(morph)
    torch.testing.assert_close(found, wanted, atol=1e-5, rtol=0)
    got, want = (torch.autograd.grad(y, morph, vector)[0] for y in (found, wanted))
    assert (got - want).norm() < 1e-3 * want.norm()


def test_a_travel_limit_is_soft_thresholding():
    morph = noise(1, scale=0.1)
    wanted = torch.nn.functional.softshrink(morph, 0.06)
    travel = wanted.abs().sum().item()
    project = MorphProjection(SMALL, constraints=lambda y: cp.sum(cp.abs(y)) <= travel)
    torch.testing.assert_close(project(morph), wanted, atol=1e-6, rtol=0)
    sign = wanted.sign().flatten()
    jacobian = sign.abs().diag() - sign.outer(sign) / sign.abs().sum()
    found = torch.autograd.functional.jacobian(project, morph).view(12, 12)
    torch.testing.assert_close(found, jacobian, atol=1e-5, rtol=0)


def test_the_heights_are_indexed_by_layer_and_atom_and_need_not_allow_flat():
    found = MorphProjection(SMALL, constraints=lambda y: [y[1, 2] >= 0.2])(torch.zeros(2, 6))
    assert found.dtype == torch.float32
    torch.testing.assert_close(found.flatten(), 0.2 * torch.eye(12)[8], atol=1e-5, rtol=0)


def test_first_derivatives_work_under_torch_func_and_second_ones_are_refused():
    project, morph = copy.deepcopy(MorphProjection(SMALL, constraints=ball)), noise()
    wanted = func.jacrev(onto_ball)(morph)
    for jacobian in (func.jacrev, func.jacfwd):
        torch.testing.assert_close(jacobian(project)(morph), wanted, atol=1e-4, rtol=0)
    torch.testing.assert_close(func.vmap(project)(morph)[:, 0], project(morph))
    each = func.vmap(func.grad(lambda one: project(one)[0, 0, 0]))(morph)
    torch.testing.assert_close(each[1], wanted[1, 0, 0, 1], atol=1e-4, rtol=0)
    for second in (func.hessian, lambda f: func.jacrev(func.grad(f))):
        with pytest.raises(NotImplementedError, match="no second derivatives"):
            second(lambda x: project(x).sum())(morph[0])


def test_the_default_device_and_the_autograd_mode_do_not_matter():
    morph = noise().requires_grad_()
    with torch.device("meta"):
        project = MorphProjection(SMALL, constraints=ball)
        found = project(morph)
        found[0, 0, 0].backward()
    assert morph.grad.any()
    with torch.inference_mode():
        torch.testing.assert_close(project(noise()), found)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        (lambda y: [y <= 1, cp.abs(y[0, 0]) >= 0.1], ValueError, "convex .* item 1"),
        (lambda y: [y[0, 0] == cp.Variable(integer=True)], ValueError, "convex"),
        (lambda y: [y[0, 0] >= 0.6], ValueError, "cannot be met"),
        (lambda y: [y <= cp.Parameter()], ValueError, "Parameter"),
        (lambda y: None, TypeError, "got NoneType"),
        (lambda y: [True], TypeError, "got bool"),
        ([], TypeError, "a function of the heights, got list"),
    ],
)
def test_bad_constraints_are_refused_at_once(constraints, error, words):
    with pytest.raises(error, match=f"constraints: expected .*{words}"):
        MorphProjection(SMALL, constraints=constraints)


def test_rigid_layers_must_meet_the_constraints_too():
    assert not MorphProjection(SMALL, "rsim", constraints=ball)(noise()).any()
    with pytest.raises(ValueError, match="'rsim' shape meets"):
        MorphProjection(SMALL, "rsim", constraints=lambda y: [y >= 0.1])


def test_a_failed_solve_is_an_error(monkeypatch):
    monkeypatch.setitem(_convex_projection._SOLVING, "max_iter", 1)
    with pytest.raises(RuntimeError, match="constraints: the solver's shape breaks them"):
        MorphProjection(SMALL, constraints=ball)(noise())


def test_the_example_trains_within_its_curvature_limit(capsys):
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "curvature_limit.py"))
    first = float(capsys.readouterr().out.split()[2])
    assert names["sum_rate"] > first + 1 and names["surfaces"].abs().max() > 0.1
    assert names["curvature"] == pytest.approx(0.05, abs=1e-5)
