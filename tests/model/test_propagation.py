"""A user's own propagation model, and the closed forms of the paper's against the defaults."""

import pytest
import torch

import torchsim as ts
from torchsim.model._propagation import Linearization
from torchsim.model.diffraction._model import Diffraction
from torchsim.model.shapes._limits import ShapeLimits

GEOMETRY = ts.Geometry(layers=3, atoms=(3, 2), antennas=3, gaps=0.5)
CHANNEL = ts.sample_channels(2, users=2)


class InsertionLoss(ts.Propagation):
    def cascade(self, geometry, channel, phases, morph):
        return 0.5**geometry.layers * ts.cascaded_channel(geometry, channel, phases, morph)


def random(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("passive", [False, True])
@pytest.mark.parametrize("fixed", [False, True])
def test_the_closed_forms_match_autograd_and_brute_force(fixed, passive):
    limits, model = ShapeLimits(GEOMETRY, "hsim"), Diffraction(passive)
    responses = random(2, 2, 3, 6, dtype=torch.complex128)
    morph = ts.project_morph(GEOMETRY, 0.1 * random(2, 3, 6), "hsim")
    arguments = limits, CHANNEL.scaled(1e6), morph if fixed else None
    closed, general = model.linearize(*arguments, False), Linearization(model, *arguments)
    sensitivity, found = random(2, 2, 3, dtype=torch.complex128), []
    for linearization in (closed, general):
        g, pullback = linearization(responses, morph)
        by_response, by_height = pullback(sensitivity)
        found.append((g, by_response, by_height[:, ::2]))  # the middle layer is rigid
    torch.testing.assert_close(*found, rtol=1e-3 if passive else 1e-9, atol=1e-9)
    assert found[0][2][:, 0].any() != fixed
    if fixed:
        trials = random(2, 2, 2, 3, 6, seed=1, dtype=torch.complex128)
        moved = closed.single_moves(responses, trials)
        torch.testing.assert_close(moved, general.single_moves(responses, trials))


@pytest.mark.parametrize("bits", [None, 1])
def test_a_model_with_only_a_cascade_is_optimised_as_well_as_the_papers(bits):
    geometry = GEOMETRY.replace(layers=1, atoms=(2, 2), gaps=1)
    power = 35 + 20 * torch.log10(torch.tensor(2.0)).item()
    own = ts.Problem(geometry, CHANNEL, "dsim", bits, power, propagation=InsertionLoss())
    result = ts.optimize(own, solver=ts.FastSolver(effort=0.2, tolerance=1e-2))
    same = own.replace(propagation="diffraction", power_dbm=35)
    design = ts.Design(result.phases, result.morph, result.precoder / 2)
    torch.testing.assert_close(ts.evaluate(same, design).rates, result.rates, atol=1e-5, rtol=0)
    assert result.sum_rate.mean() > 0.93 * ts.optimize(same, init="zf").sum_rate.mean()
    assert result.power_gain.isnan().all() and "(InsertionLoss)" in str(result)


def test_a_module_uses_the_model():
    sim = ts.SIM(GEOMETRY, propagation=InsertionLoss()).double()
    torch.testing.assert_close(8e6 * sim(CHANNEL), 1e6 * ts.SIM(GEOMETRY).double()(CHANNEL))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"propagation": "dipole"}, {}, "propagation: expected one of .* did you mean 'dipoles'"),
        ({"propagation": InsertionLoss}, {}, "propagation: expected one of"),
        ({"passive": True}, {}, "passive: expected False with propagation='InsertionLoss'"),
        ({}, {"solver": "ao"}, "solver: expected 'fast' with propagation='InsertionLoss'"),
        ({}, {"init": "learned"}, "init: expected 'zf', 'random' or a Design"),
        ({}, {"solver": ts.FastSolver(backend="numba")}, "backend: expected 'auto' or 'torch'"),
    ],
)
def test_what_a_model_cannot_do_is_refused(changes, options, message):
    with pytest.raises(ValueError, match=message):
        problem = ts.Problem(GEOMETRY, CHANNEL, **{"propagation": InsertionLoss()} | changes)
        ts.optimize(problem, **options)


def test_dipoles_say_when_users_are_behind_the_stack():
    channel = ts.Channel.from_paths([[1, 0.1], [0.1, 1]], [[-1, 1]] * 2, [[1.5, 1.5]] * 2)
    problem = ts.Problem(GEOMETRY, channel, propagation="dipoles")
    assert "For 1 of 2 users" in str(ts.optimize(problem, max_iterations=0))
    in_front = problem.replace(channel=ts.sample_channels(4, users=2, broadside=True))
    assert "backwards" not in str(ts.optimize(in_front, max_iterations=0))
