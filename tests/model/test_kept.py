"""What a geometry or a table keeps between calls never gives a stale or a wrong value."""

import copy
import gc
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import plain
import pytest
import torch

import torchsim as ts

PATHS = ts.sample_channels(2, users=2)


def new_sim(architecture, seed=0, gaps=0.8):
    """Its geometry is new, and has kept nothing yet."""
    sim = ts.SIM(ts.Geometry(layers=3, atoms=(3, 2), antennas=2, gaps=gaps), architecture)
    random = torch.Generator().manual_seed(seed)
    for name, parameter in sim.named_parameters():
        parameter.data.uniform_(0, 0.2 if "morph" in name else 6, generator=random)
    return sim


def check(sim):
    """The stack and its layers against plain loops, as exactly as their precision allows."""
    stack = sim.phases.detach().double(), sim.morph.detach().double()
    tolerance = 1e-11 if sim.phases.dtype == torch.float64 else 1e-4
    g = sim(PATHS)
    field = torch.nn.Sequential(*sim.layers)(torch.eye(2, dtype=g.dtype))
    for got, want in [
        (g[1], plain.cascade(sim.geometry, PATHS, 1, *stack)),
        (field.T, plain.transfer(sim.geometry, *stack)),
    ]:
        assert np.linalg.norm(got.numpy(force=True) - want) < tolerance * np.linalg.norm(want)
    sim.project_()
    return g.abs().sum() + field.abs().sum()


@pytest.fixture(params=["rsim", "sfim"])
def sim(request):
    return new_sim(request.param)


def test_across_precisions_and_devices(sim):
    check(sim)
    check(sim.double())
    assert ts.SIM(sim.geometry, sim.architecture).to("meta")(PATHS).is_meta
    check(sim.to(torch.float32))


def test_across_copies_and_loaded_parameters(sim):
    size = len(pickle.dumps(sim))
    check(sim)
    assert len(pickle.dumps(sim)) == size
    for twin in (copy.deepcopy(sim), pickle.loads(pickle.dumps(sim)), sim):
        twin.load_state_dict(new_sim(sim.architecture, seed=1).state_dict())
        check(twin)
    sim.load_state_dict(new_sim(sim.architecture, seed=2).state_dict(), assign=True)
    check(sim)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")]
)
def test_training_after_a_first_call_in_another_mode(sim, mode, dtype):
    sim.to(dtype)
    with mode():
        check(sim)
    check(sim).backward()
    assert all(parameter.grad.any() for parameter in sim.parameters())


def test_training_after_a_first_call_under_vmap(sim):
    torch.vmap(sim.double())(PATHS)
    check(sim).backward()


def test_a_changed_result_does_not_reach_the_next_call(sim):
    with torch.no_grad():
        sim(PATHS).zero_()
        sim.layers[0](torch.eye(2)).zero_()
    sim.geometry.atom_xz().zero_()
    sim.geometry.lateral_squared(1).zero_()
    check(sim)


def test_threads_that_share_a_new_geometry(sim):
    together = threading.Barrier(4)

    def train(seed):
        own = ts.SIM(sim.geometry, sim.architecture).to([torch.float32, torch.float64][seed % 2])
        own.load_state_dict(new_sim(sim.architecture, seed).state_dict())
        together.wait()
        for _ in range(3):
            check(own).backward()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(train, range(4)))


def test_a_geometry_takes_what_it_kept_with_it():
    for gaps in (0.7, 0.9, 1.1):  # a new geometry may get the address of the last
        sim = new_sim("hsim", gaps=gaps)
        check(sim)
    geometry = weakref.ref(sim.geometry)
    del sim
    gc.collect()
    assert geometry() is None


def test_a_table_that_is_changed_in_place():
    table = ts.AtomTable([1, 1j, -1])
    stack = ts.Geometry(layers=2, atoms=(2, 1)), PATHS, np.ones((2, 2))
    before = ts.cascaded_channel(*stack, atom=table)
    table.s21.mul_(0.5)
    np.testing.assert_allclose(ts.cascaded_channel(*stack, atom=table), before / 4)
