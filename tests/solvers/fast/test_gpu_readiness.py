"""What a GPU needs from the torch route, as far as a CPU can show it."""

import numpy as np
import pytest
import torch
from solver_parts import begun

import torchsim as ts
from benchmarks.speed.gpu import OperationCount
from torchsim.kernels._constants import MEMORY
from torchsim.model.diffraction._adjoint import ShapedStack
from torchsim.model.diffraction._batched_stack import BatchedStack
from torchsim.model.diffraction._gaps import GapBuilder
from torchsim.problem import _memory
from torchsim.solvers.driver._stepper import _direction

SMALL = ts.Geometry(layers=4, atoms=(3, 2), gaps=[0.8, 0.5, 0.7, 2.3], antenna_area=0.2)
TORCH_ROUTE = {"solver": ts.FastSolver(backend="torch"), "init": "zf"}


@pytest.mark.parametrize("antennas", [1, 8])
@pytest.mark.parametrize("architecture", ["dsim", "hsim", "sfim"])
@pytest.mark.parametrize("passive", [False, True])
def test_gaps_built_together_match_gaps_built_one_by_one(antennas, architecture, passive):
    geometry = SMALL.replace(antennas=antennas, atom_area=0.6)
    problem = ts.Problem(geometry, ts.sample_channels(2, users=3), architecture)
    phases, morph, _ = ts.optimize(problem, init="random", max_iterations=0).design.parts
    limits, receivers = problem.limits, problem.scaled_channel._receivers(geometry)
    plain = ShapedStack(GapBuilder(geometry), receivers, limits.heights(morph), passive)
    batched, responses = BatchedStack(limits, receivers, passive, morph), torch.exp(1j * phases)
    batched.reshape(morph)
    sensitivity, found = plain.rows(responses)[0].conj(), []
    for stack in (batched, plain):
        rows = stack.rows(responses)
        found.append((rows[0], *stack.gradient(responses, rows, sensitivity, limits.moving)))
    share = 0.05 if passive else 1e-12  # the soft norm is near the exact one
    for got, want in zip(*found, strict=True):
        assert (got - want).norm() <= share * want.norm()


@pytest.mark.parametrize("newest", [-1, 3, 16])
def test_the_direction_is_that_of_the_bfgs_update(newest):
    random = np.random.default_rng(0)
    steps, gradient = random.normal(size=(MEMORY, 12)), random.normal(size=12)
    changes = steps + 0.3 * random.normal(size=steps.shape)
    weights = (np.arange(MEMORY) != 5) / (steps * changes).sum(1)
    inverse = 0.7 * np.eye(12)
    for slot in (newest + 1 + np.arange(MEMORY)) % MEMORY:
        left = np.eye(12) - weights[slot] * np.outer(steps[slot], changes[slot])
        inverse = left @ inverse @ left.T + weights[slot] * np.outer(steps[slot], steps[slot])
    pairs = torch.tensor(np.stack([steps, changes], 1)).view(1, MEMORY, 2, 3, 4)
    curvatures = torch.tensor(np.append(weights, 0.7))[None]
    found = _direction(pairs, curvatures, torch.tensor(gradient).view(1, 3, 4), newest)
    np.testing.assert_allclose(found.flatten(), inverse @ gradient, atol=1e-10)


class Names(OperationCount):
    seen = frozenset()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.seen |= {function.overloadpacket.__name__.rstrip("_")}
        return super().__torch_dispatch__(function, types, args, kwargs)


def test_a_step_takes_few_operations_and_none_that_adds_in_any_order():
    problem = ts.Problem(ts.Geometry(max_step=0.2), ts.sample_channels(1))
    engine, state = begun(problem)
    with Names() as names:
        engine.adam(state, torch.full((20, 14), 0.01), True)
    assert names.count < 20 * 200
    assert "bmm" in names.seen and not names.seen & {"index_add", "scatter_add", "index_put"}


def precision():
    matmuls = (
        getattr(each, "matmul", None) for each in (torch.backends.cuda, torch.backends.mkldnn)
    )
    return [getattr(matmul, "fp32_precision", None) for matmul in matmuls]


def test_the_callers_lower_precision_changes_nothing_and_is_kept():
    seen = []

    def objective(rates):
        seen.append(torch.get_float32_matmul_precision())
        return rates.sum(1)

    problem = ts.Problem(SMALL, ts.sample_channels(2), objective=objective)
    usual = ts.optimize(problem, max_iterations=1, **TORCH_ROUTE)
    torch.set_float32_matmul_precision("medium")
    try:
        before = precision()
        with torch.autocast("cpu"):
            lowered = ts.optimize(problem, max_iterations=1, **TORCH_ROUTE)
        assert precision() == before and torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(seen) == {"highest"} and torch.equal(lowered.morph, usual.morph)


def test_chunks_grow_with_a_gpus_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 3e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 1e9)
    sizes = []
    for free in (8e9, 78e9):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _, free=free: (free, 80e9))
        sizes.append(_memory.drop_slices(1000, 2 * 10**8, device=torch.device("cuda"))[0].stop)
    assert sizes == [20, 160]
    assert _memory.drop_slices(1000, 2 * 10**8, device=torch.device("cpu"))[0].stop == 1
