"""The fast solver in the dipole model."""

import itertools

import numpy as np
import pytest
import torch
from solver_parts import begun, view

import torchsim
from benchmarks.speed.dipoles import plain_adam
from torchsim import Channel, Design, FastSolver, Geometry, Problem, optimize
from torchsim.problem._plain_designs import random_start

SMALL = Geometry(layers=2, atoms=(3, 3), antennas=3, gaps=1.0)
CHANNEL = torchsim.sample_channels(2, users=3, seed=5, broadside=True)
BASE = Problem(SMALL, CHANNEL, "sfim", power_dbm=35, propagation="dipoles")
SHORT = FastSolver(effort=0.1)


REFLECTING = torchsim.AtomTable([0.9, -0.8j, 0.7j], [0.1j, 0.3, -0.5])


@pytest.mark.parametrize("options", [{"bits": 1}, {"bits": 2}, {"atom": REFLECTING}])
def test_search_kernel_ends_where_no_single_move_gains(options):
    engine, state = begun(BASE.replace(**options), "kernels")
    engine.gradient(state)
    before, controls = state.value.clone(), engine.goal.problem.stack.controls
    assert engine.has_search_kernel(state)
    engine.search(
        state, engine.goal.layers, torch.zeros(30, 2, 9), torch.ones(2, dtype=torch.float64)
    )
    assert (state.value > before).all()
    value_at, phases = (
        engine.move_judge(state, engine.goal.layers).value_at,
        view(engine, state.x, "phases"),
    )
    for layer, atom, level in itertools.product(range(2), range(9), range(controls.count)):
        moved = phases.clone()
        moved[:, layer, atom] = controls.level_angles(torch.tensor(level), phases)
        assert (value_at(moved) <= state.value + 1e-4).all()


@pytest.mark.parametrize("architecture", ["rsim", "dsim", "hsim", "sfim"])
def test_beats_plain_adam_and_conserves_energy(architecture):
    problem = BASE[0].replace(architecture=architecture, geometry=SMALL.replace(layers=3))
    result = optimize(problem)
    assert result.feasible.all() and result.status == (torchsim.Status.CONVERGED,)
    assert result.sum_rate.item() >= plain_adam(problem, 100)[1][-1] > result.history[0, 0] + 1
    assert 0.3 < result.power_gain.item() < 1


@pytest.mark.parametrize(
    "options",
    [
        {"bits": 2, "min_rate": 1.0},
        {"bits": 2, "shared": ("morph", "phases")},
        {"precoding": "diagonal", "weights": [1, 2, 3]},
        {"geometry": SMALL.replace(max_step=0.1)},
        {"shared": ("morph", "phases", "precoder")},
        {"channel": Channel.from_points([[0, 4, 0], [2, 3, 1]], gain=1e-5)},
    ],
)
def test_options_give_valid_designs_that_beat_the_bare_antennas(options):
    problem = BASE.replace(**options)
    flat = Design(np.zeros((2, 9)), np.zeros((2, 9)), np.eye(3, problem.users))
    bare = optimize(problem, solver=SHORT, init=flat, hold=("morph", "phases"))
    result = optimize(problem, solver=SHORT)
    assert result.feasible.all()
    assert result.history[:, -1].mean() > bare.history[:, -1].mean() + 1


def test_a_design_from_the_papers_model_is_scored_with_a_new_precoder():
    design = random_start(BASE.replace(propagation="diffraction"), slice(0, 2), 1)
    result = optimize(BASE, init=design, hold=("morph", "phases"))
    assert result.design.phases.equal(design.phases) and result.design.morph.equal(design.morph)
    g = torchsim.cascaded_channel(SMALL, CHANNEL, *design.parts[:2], propagation="dipoles")
    by_wmmse = torchsim.rates(g, torchsim.wmmse(g, power_dbm=35)).sum(1)
    assert (result.sum_rate >= by_wmmse - 1e-3).all()


def test_a_stack_too_large_for_memory_is_refused_before_any_work():
    problem = Problem(Geometry(atoms=(500, 500)), CHANNEL, "rsim", propagation="dipoles")
    with pytest.raises(MemoryError, match=r"500x500 atoms need about .* GB.*fewer atoms"):
        optimize(problem)
