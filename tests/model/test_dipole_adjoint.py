"""The dipole model's kernels, iteration and closed forms against the direct solve and autograd."""

import numpy as np
import pytest
import torch

import torchsim
from torchsim import Channel, Dipoles, Geometry, Problem, project_morph, sample_channels
from torchsim.model._propagation import Linearization
from torchsim.model.dipoles import _layered as layered
from torchsim.model.dipoles._compiled import CompiledDipoles, LayeredDipoles
from torchsim.model.dipoles._system import System
from torchsim.model.shapes._limits import ShapeLimits

UNEVEN = Geometry(layers=3, atoms=(3, 2), antennas=3, gaps=(1.2, 0.5, 0.9), atom_spacing=0.4)
WIDE = Geometry(layers=2, atoms=(13, 11), antennas=2, gaps=1.0)
PATHS = sample_channels(2, users=3, broadside=True).scaled(1e7)
POINTS = Channel.from_points(np.random.default_rng(0).uniform(1, 3, (2, 2, 3)))
CASES = pytest.mark.parametrize(
    ("geometry", "architecture", "channel", "loss", "fixed", "reflecting"),
    [
        (UNEVEN, "sfim", PATHS, 0.02, False, False),
        (UNEVEN, "sfim", PATHS, 0.0, True, True),
        (UNEVEN, "hsim", POINTS, 0.0, False, True),
        (UNEVEN, "rsim", POINTS, 0.3, False, False),
        (UNEVEN.replace(antennas=9), "dsim", sample_channels(2, users=11), 0.0, False, True),
        (Geometry(layers=1, atoms=(1, 1), antennas=1), "sfim", PATHS, 0.02, False, False),
        (WIDE, "dsim", PATHS, 0.0, False, False),
    ],
)


def drawn(limits, reflecting):
    shape = 3, 2, *limits.upper.shape
    phases, heights, split = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, shape))
    parts = [split.cos(), 0.9j * split.sin()] if reflecting else [torch.ones_like(split)]
    responses = torch.stack([part * (1j * torch.pi * phases).exp() for part in parts], 1)
    responses[0, :, 0] = 0
    responses[0, 0, 0] = 1  # transparent atoms have no finite 1/α
    return responses, project_morph(limits.geometry, heights, limits.architecture)


def error(found, expected):
    assert found.shape == expected.shape
    return ((found - expected).abs().max() / expected.abs().max()).item()


@pytest.fixture
def always_iterate(monkeypatch):
    monkeypatch.setattr(layered, "_LEAST_ATOMS", 0)


@CASES
@pytest.mark.parametrize(
    ("kind", "of_value", "of_slopes"), [(CompiledDipoles, 1e-4, 2e-4), (LayeredDipoles, 3e-4, 0.05)]
)
def test_kernel_equals_autograd(
    geometry, architecture, channel, loss, fixed, reflecting, kind, of_value, of_slopes, request
):
    if kind is LayeredDipoles:
        request.getfixturevalue("always_iterate")
    limits, model = ShapeLimits(geometry, architecture), Dipoles(loss)
    responses, morph = drawn(limits, reflecting)
    g, pullback = Linearization(model, limits, channel, morph if fixed else None)(responses, morph)
    shape = morph.float() if fixed else None
    kernel = model.linearize(limits, channel.to(torch.float32), shape, True)
    assert type(kernel) is kind
    kernel(1j * responses.cfloat(), morph.float() / 2)  # an earlier point must do no harm
    found, found_pullback = kernel(responses.cfloat(), morph.float())
    assert error(found, g) < of_value
    weights = torch.from_numpy(np.random.default_rng(2).normal(size=(*g.shape, 2)) @ [1, 1j])
    slopes, expected = found_pullback(weights.cfloat()), pullback(weights)
    assert error(slopes[0], expected[0]) < of_slopes
    if not fixed and any(limits.moving):
        assert error(slopes[1], expected[1]) < of_slopes


def test_the_iteration_goes_on_from_the_last_step(always_iterate):
    limits, model = ShapeLimits(UNEVEN), Dipoles()
    responses, morph = drawn(limits, False)
    weights = torch.ones(2, 3, 3, dtype=torch.complex64)
    expected = Linearization(model, limits, PATHS, None)(responses, morph)[1](weights.cdouble())[0]
    kernel = model.linearize(limits, PATHS.to(torch.float32), None, True)
    slopes = [kernel(responses.cfloat(), morph.float())[1](weights)[0] for _ in range(8)]
    assert error(slopes[-1], expected) < error(slopes[0], expected) / 10


@CASES
def test_iteration_scores_exactly_and_without_the_matrix(
    geometry, architecture, channel, loss, fixed, reflecting, monkeypatch
):
    responses, morph = drawn(ShapeLimits(geometry, architecture), reflecting)
    stack, model = (responses, morph[:1] if fixed else morph), Dipoles(loss)
    precoder = torch.ones(2, geometry.antennas, 1, dtype=torch.complex128)

    def scores():
        return model.transfer(geometry, channel, *stack), model.radiated(geometry, *stack, precoder)

    expected = scores()
    monkeypatch.setattr(layered, "_LEAST_ATOMS", 0)
    monkeypatch.delattr(System, "matrix")
    assert max(map(error, scores(), expected)) < 1e-11


def test_a_system_on_which_the_iteration_fails_is_solved_directly(monkeypatch):
    stack = UNEVEN, PATHS, *drawn(ShapeLimits(UNEVEN), True)
    expected = Dipoles().transfer(*stack)
    monkeypatch.setattr(layered, "_LEAST_ATOMS", 0)
    monkeypatch.setattr(layered, "_MOST_ROUNDS", 1)
    assert Dipoles().transfer(*stack).equal(expected)


@pytest.mark.parametrize("options", [{}, {"architecture": "rsim", "min_rate": 2.5}, {"bits": 2}])
def test_the_solver_does_as_well_by_iteration(options, monkeypatch):
    channel = sample_channels(2, users=3, seed=5, broadside=True)
    geometry = Geometry(layers=3, atoms=(4, 4), antennas=3, gaps=1.0)
    problem = Problem(geometry, channel, power_dbm=35, propagation="dipoles", **options)
    direct = torchsim.optimize(problem, solver=torchsim.FastSolver(effort=0.05))
    with monkeypatch.context() as patch:
        patch.setattr(layered, "_LEAST_ATOMS", 0)
        found = torchsim.optimize(problem, solver=torchsim.FastSolver(effort=0.05))
    assert found.feasible.all() and found.sum_rate.mean() > 0.97 * direct.sum_rate.mean()
    assert error(found.rates, torchsim.evaluate(problem, found.design).rates) < 1e-10


def test_memory_is_that_of_the_whole_matrix_only_where_it_is_built():
    geometry = Geometry(layers=3, atoms=(32, 32), gaps=1.0)
    problem = Problem(geometry, sample_channels(1), "rsim", propagation="dipoles")
    light = {"max_memory_gb": 0.5, "max_iterations": 0}
    assert torchsim.optimize(problem, **light).feasible.all()
    with pytest.raises(MemoryError):
        torchsim.optimize(problem.replace(bits=2), **light)
    with pytest.raises(MemoryError):
        torchsim.optimize(problem, solver=torchsim.FastSolver(backend="torch"), **light)


@pytest.mark.parametrize(("channel", "reflecting"), [(PATHS, False), (POINTS, True)])
def test_single_moves_equal_solving_again(channel, reflecting):
    limits, model = ShapeLimits(UNEVEN), Dipoles()
    responses, morph = drawn(limits, reflecting)
    trials = torch.stack([0.8j * responses, responses.flip(0)])
    expected = Linearization(model, limits, channel, morph).single_moves(responses, trials)
    found = model.linearize(limits, channel, morph, False).single_moves(responses, trials)
    torch.testing.assert_close(found, expected)
