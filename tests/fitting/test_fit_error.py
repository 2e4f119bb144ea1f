"""The cost of a fit and its derivatives, against NumPy and finite differences."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsim import Channel, Geometry
from torchsim.fitting._error import Cost, compare, unit_matrices
from torchsim.fitting._gauss_newton import levenberg_marquardt
from torchsim.fitting._goal import FitGoal
from torchsim.fitting._problem import FitProblem
from torchsim.solvers.driver._engine import Engine


def drawn(seed, *shape):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return torch.from_numpy(real + 1j * imaginary)


def cost_for(target):
    """The first item is under its goal, and the second above it."""
    goal, stiffness = torch.tensor([[3.0, -9.0], [1.5, 2.0]], dtype=torch.float64)
    return Cost(unit_matrices(target)[0], goal, stiffness)


@given(st.integers(0, 1000), st.floats(-200, 200), st.floats(-200, 200))
def test_the_error_is_that_of_the_best_scale_whatever_the_units(seed, g_power, target_power):
    g, target = drawn(seed, 2, 1, 3, 2)
    misfit = np.linalg.lstsq(g.reshape(6, 1).numpy(), target.flatten().numpy())[1].item()
    found = compare(g * 10**g_power, unit_matrices(target * 10**target_power)[0])
    assert found.nmse.item() == pytest.approx(misfit / np.linalg.norm(target) ** 2, rel=1e-10)
    assert found.norm.item() == pytest.approx(np.linalg.norm(g) * 10**g_power, rel=1e-10, abs=0)


def test_a_tiny_error_keeps_its_digits_and_no_response_is_all_error():
    target = torch.tensor([[[1.0 + 0j, 0.0]]], dtype=torch.complex128)
    g = torch.tensor([[[2j, 2e-13]], [[0, 0]]], dtype=torch.complex128)
    np.testing.assert_allclose(compare(g, target).nmse, [1e-26, 1.0], rtol=1e-6)


@pytest.mark.parametrize("reward", [0.0, 0.7])
def test_the_slope_matches_finite_differences(reward):
    g, target, direction = drawn(1, 3, 2, 3, 2)
    cost = cost_for(target)
    above, below = (
        cost.slope(compare(g + step * direction, cost.unit_target), reward)[0]
        for step in (1e-6, -1e-6)
    )
    slope = cost.slope(compare(g, cost.unit_target), reward)[1]
    np.testing.assert_allclose((slope * direction).real.sum((1, 2)), (above - below) / 2e-6, 1e-6)


def test_all_forms_of_the_cost_agree():
    g, target = drawn(2, 2, 2, 3, 2)
    cost = cost_for(target)
    assert cost.value(g)[0] > 1 > cost.value(g)[1]
    np.testing.assert_allclose(cost.slope(compare(g, cost.unit_target))[0], cost.value(g))
    np.testing.assert_allclose(cost.residuals(g).square().sum(1), cost.value(g))


@pytest.mark.parametrize("propagation", ["diffraction", "dipoles"])
def test_the_jacobian_matches_finite_differences_of_the_cascade(propagation):
    geometry = Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=1.1)
    channel = Channel.from_points([[0, 1.5, -0.4], [0.3, 1.5, 0.4], [1, 2, 0]])
    problem = FitProblem(geometry, channel, drawn(3, 2, 3, 2), "sfim", propagation=propagation)
    (phases, morph), cost = 0.2 * drawn(4, 2, 2, 2, 6).real, cost_for(problem.target)
    goal = FitGoal(problem, phases, morph, compiled=False)
    g, changes = goal._changes(goal.state, Engine(goal, False), 1e-7)
    jacobian, morph = cost.jacobian(g, changes / 1e-7), goal.layers.heights(goal.state.x)
    for atom, step in enumerate(1e-6 * torch.eye(12, dtype=torch.float64).view(12, 2, 6)):
        above, below = (cost.residuals(problem.response(phases + s, morph)) for s in (step, -step))
        np.testing.assert_allclose(jacobian[:, atom], (above - below) / 2e-6, atol=1e-5)


@pytest.mark.parametrize(("variables", "residuals"), [(3, 7), (7, 3)])
def test_steps_reach_the_least_squares_solution_of_least_norm(variables, residuals):
    matrix, side = drawn(5, 2, residuals, variables).real, drawn(6, 2, residuals).real
    x, damping = torch.zeros(2, variables).double(), torch.full((2,), 1e-2).double()
    for _ in range(5):
        x = levenberg_marquardt(
            lambda at: (matrix @ at[..., None])[..., 0] - side, x, matrix.mT, damping
        )
    np.testing.assert_allclose(
        x, (np.linalg.pinv(matrix.numpy()) @ side.numpy()[..., None])[..., 0], 1e-6
    )


def test_a_step_that_overshoots_is_damped_and_never_taken():
    """Newton's method diverges on arctan from beyond 1.39."""
    x, damping = torch.tensor([[0.5], [8.0]]).double(), torch.full((2,), 1e-2).double()
    for _ in range(12):
        before, x = x, levenberg_marquardt(torch.atan, x, 1 / (1 + x[..., None] ** 2), damping)
        assert (x.abs() <= before.abs()).all()
    assert x.abs().max() < 1e-9
