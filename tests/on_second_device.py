"""On another device the results are those of the CPU, and a training step copies nothing."""

import numpy as np
import pytest
import second_device
import torch
from lightning import Callback
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import SingleDeviceStrategy
from second_device import DEVICE, Traffic, traffic_of

import torchsim as ts

CPU = torch.device("cpu")
GEOMETRY = ts.Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=0.8)
PATHS = ts.sample_channels(2, users=2, broadside=True)
POINTS = ts.Channel.from_points([[0, 4, -1], [1, 5, 2]], gain=1e-4)
MATRIX = ts.Channel.from_matrix(PATHS.response(GEOMETRY))
TABLE = ts.AtomTable([0.9, 0.8j, -0.7, 0.3 - 0.9j, 0.2], s11=[0.1j, 0.1, 0, 0, 0.1])
BAND = ts.Band(28e9, 2e9, 2)


class Lossy(ts.Atom):
    def response(self, phases, ratio):
        return torch.polar(0.8 + 0.1 * phases.cos(), phases * ratio)


@pytest.fixture(scope="module", autouse=True)
def installed():
    second_device.install()


def on_both(function):
    """The tensors that `function(device)` gives must be nearly the same on both devices."""
    want = function(CPU)
    with second_device.available():
        got = [part.detach().cpu() for part in function(DEVICE)]
    for one, other in zip(got, want, strict=True):
        assert one.shape == other.shape and (one - other).norm() <= 2e-3 * other.norm()


def bent_sim(device, **options):
    sim = ts.SIM(GEOMETRY, **options)
    random = torch.Generator().manual_seed(0)
    for name, parameter in sim.named_parameters():
        parameter.data.uniform_(0, 0.2 if "morph" in name else 6, generator=random)
    return sim.to(device)


def test_the_device_refuses_mixing_and_counts_copies():
    with second_device.available():
        ones = torch.ones(2, device=DEVICE)
        with pytest.raises(RuntimeError, match="two devices"):
            ones + torch.ones(2)
        traffic = traffic_of(lambda: (ones + torch.ones(2).to(DEVICE)).sum().item())
    assert len(traffic.uploads) == len(traffic.reads) == 1


MODULES = {
    "rsim": (PATHS, {"architecture": "rsim", "passive": True}),
    "dsim": (POINTS, {"architecture": "dsim"}),
    "hsim": (MATRIX, {"architecture": "hsim"}),
    "sfim": (PATHS, {"bits": 2}),
    "table": (PATHS, {"atom": TABLE}),
    "atom and band": (PATHS, {"atom": Lossy(), "band": BAND}),
    "dipoles": (PATHS, {"propagation": "dipoles"}),
    "dipoles and points": (POINTS, {"propagation": "dipoles", "atom": TABLE, "band": BAND}),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_training_step_of_a_sim(name):
    channel, options = MODULES[name]

    def run(device):
        sim = bent_sim(device, **options)
        drops = channel.to(device, torch.float32)
        precoder = torch.eye(2, device=device)

        def step():
            rates = ts.rates(sim(drops), precoder)
            slopes = torch.autograd.grad(rates.sum(), sim.parameters(), materialize_grads=True)
            sim.project_(pinned_last=channel is MATRIX)
            return rates, torch.cat(slopes)

        step()
        assert traffic_of(step) == Traffic()
        return step()

    on_both(run)


@pytest.mark.parametrize("options", [{"architecture": "rsim"}, {"bits": 1}, {"atom": TABLE}])
def test_a_training_step_of_layers(options):
    def run(device):
        layers = torch.nn.Sequential(*bent_sim(device, **options).layers)
        field = torch.ones(3, 2, device=device)

        def step():
            return torch.autograd.grad(layers(field).real.sum(), layers.parameters())

        step()
        assert traffic_of(step) == Traffic()
        return step()

    on_both(run)


@pytest.mark.parametrize("options", [{}, {"atom": TABLE}, {"propagation": "dipoles"}])
@pytest.mark.parametrize("learns", [True, False])
def test_a_step_of_the_functions(options, learns):
    def run(device):
        channel = ts.sample_channels(2, users=2, dtype=torch.float32, device=device)
        action = torch.linspace(-1, 1, 24, device=device).view(2, 2, 6).requires_grad_(learns)

        def step():
            morph = ts.project_morph(GEOMETRY, action)
            g = ts.cascaded_channel(GEOMETRY, channel, ts.quantize(5 * action, 3), morph, **options)
            rates = ts.rates(g, ts.wmmse(g.detach(), iterations=2))
            return torch.autograd.grad(rates.sum(), action) if learns else [rates]

        step()
        assert traffic_of(step) == Traffic()
        return step()

    on_both(run)


PROBLEMS = {
    "table and band": {"atom": TABLE, "band": BAND, "architecture": "dsim"},
    "probes and bits": {"probes": POINTS, "max_probe_dbm": -60, "bits": 2},
    "dipoles and atom": {"propagation": "dipoles", "atom": Lossy(), "objective": "max-min"},
}
BRIEFLY = {"max_iterations": 1, "seed": 1}


@pytest.mark.parametrize("name", PROBLEMS)
def test_optimize_and_evaluate(name):
    problem = ts.Problem(GEOMETRY, PATHS).replace(**PROBLEMS[name])
    solver = ts.FastSolver(backend="torch")

    def run(device):
        found = ts.optimize(problem, solver=solver, init="random", device=device, **BRIEFLY)
        moved = problem.replace(channel=PATHS.to(device))
        return found.rates, ts.evaluate(moved, found.design.to(device)).rates

    on_both(run)


@pytest.mark.parametrize("kind", ["bare", "digital", "random"])
def test_a_baseline(kind):
    def run(device):
        problem = ts.Problem(GEOMETRY, PATHS.to(device), band=BAND)
        return [ts.baseline(problem, kind, device=device, **BRIEFLY).rates]

    on_both(run)


@pytest.mark.parametrize(
    "options", [{"architecture": "sfim", "min_efficiency": 0.01}, {"atom": TABLE}]
)
def test_a_fit(options):
    def run(device):
        ports = ts.Channel.from_points(POINTS.positions).to(device)
        return [ts.fit(GEOMETRY, ports, np.eye(2), device=device, **BRIEFLY, **options).nmse_db]

    on_both(run)


def test_maximize():
    def value(g, back_off, weight):
        return ts.uplink_rates(g[0], 20 - back_off**2).sum(1) + weight * ts.capacity(g[1])

    def run(device):
        stacks = [
            ts.Stack(GEOMETRY, PATHS, propagation="dipoles"),
            ts.Stack(GEOMETRY, POINTS[[0, 0]], "rsim", bits=2),
        ]
        named = {"data": {"weight": [0.1, 0.2]}, "free": {"back_off": [[1, 2], [2, 1]]}}
        found = ts.maximize(
            value,
            stacks,
            **named,
            constraints=lambda g, back_off, weight: ts.uplink_rates(g[0]),
            max_iterations=2,
            device=device,
        )
        assert found.value.device == device and "feasible" in str(found)
        assert (found.value > found.history[:, 0]).all()
        again = ts.maximize(value, stacks, **named, init=found, max_iterations=0, device=device)
        return [found.history[:, 0], again.value / found.value]

    on_both(run)


RECIPES = {
    "warm start": {"steps": 2, "search_rounds": 0},
    "pilots": {"pilots": {"slots": 2, "phases": "random"}},
}


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


class NoCheckpoints(TorchCheckpointIO):
    """`torch.save` would read the device's memory, which is not there."""

    def save_checkpoint(self, *_, **__):
        pass


@pytest.mark.parametrize("name", RECIPES)
def test_train(name, tmp_path):
    sizes = {"epochs": 1, "batches_per_epoch": 2, "batch_size": 2, "validation_drops": 2}
    recipe = ts.Recipe(GEOMETRY, users=2, **sizes, **RECIPES[name])

    def run(device):
        losses = []

        class Losses(Callback):
            def on_before_backward(self, trainer, module, loss):
                assert loss.device == device
                losses.append(loss)

        strategy = SingleDeviceStrategy(device, AnyDevice(), NoCheckpoints())
        ts.train(recipe, tmp_path / device.type, strategy=strategy, callbacks=[Losses()])
        return [torch.stack(losses)]

    on_both(run)
