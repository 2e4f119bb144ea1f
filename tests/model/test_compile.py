"""`torch.compile` and `torch.export` take the modules and the functions as one graph."""

import io

import pytest
import torch
from torch import nn

import torchsim as ts

GEOMETRY = ts.Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=[0.8, 0.6])
PATHS = ts.sample_channels(3, users=2, broadside=True).scaled(3e6).to(torch.float32)
TABLE = ts.AtomTable([0.9, 0.8j, -0.7, 0.3 - 0.9j])


@pytest.fixture(autouse=True)
def nothing_compiled():
    torch.compiler.reset()


def compiled(function, backend="aot_eager"):
    """This backend traces both passes as the default one does, but generates no code."""
    return torch.compile(function, fullgraph=True, backend=backend)


@torch.no_grad()
def scramble(parameters, seed=0):
    random = torch.Generator().manual_seed(seed)
    for parameter in parameters:
        parameter.uniform_(-0.6, 0.6, generator=random)


def assert_same_with_gradients(got, want, parameters):
    found = []
    for result in (got, want):
        parts = (torch.view_as_real(result) if result.is_complex() else result).flatten()
        loss = (parts * torch.arange(len(parts)).cos()).sum()
        found.append([result, *torch.autograd.grad(loss, parameters)])
    for one, other in zip(*found, strict=True):
        assert one.shape == other.shape and (one - other).norm() <= 1e-3 * other.norm() + 1e-6


def check_flat_and_then_bent(function, parameters, *arguments):
    graph = compiled(function)
    assert_same_with_gradients(graph(*arguments), function(*arguments), parameters)
    scramble(parameters)
    with torch.compiler.set_stance("fail_on_recompile"):
        got = graph(*arguments)
    assert_same_with_gradients(got, function(*arguments), parameters)


@pytest.mark.parametrize(
    "options",
    [
        {"architecture": "sfim", "bits": 2},
        {"propagation": "dipoles", "atom": TABLE},
    ],
    ids=["sfim", "dipoles and table"],
)
def test_a_sim(options):
    sim = ts.SIM(GEOMETRY, **options)
    check_flat_and_then_bent(sim, list(sim.parameters()), PATHS)


@pytest.mark.parametrize("architecture", ["rsim", "sfim"])
def test_the_layers_of_a_sim_in_a_sequential(architecture):
    layers = nn.Sequential(*ts.SIM(GEOMETRY, architecture).layers)
    field = torch.tensor([[1, 2j], [0.5j, -1]])
    check_flat_and_then_bent(layers, list(layers.parameters()), field)


def test_a_loss_made_of_the_functions():
    geometry = GEOMETRY.replace(max_step=0.1)  # its projection needs the solver

    def loss(channel, phases, morph, precoder):
        shape = ts.project_morph(geometry, morph) + ts.project_morph(GEOMETRY, morph) / 4
        g = ts.cascaded_channel(geometry, channel, ts.quantize(4 * phases, 3), shape)
        return ts.rates(g, precoder + 1, noise_dbm=20)

    free = [torch.zeros(size, requires_grad=True) for size in [(3, 2, 6), (3, 2, 6), (2, 2)]]
    check_flat_and_then_bent(loss, free, PATHS, *free)


def test_one_compiled_function_tells_geometries_and_batch_sizes_apart():
    graph = compiled(ts.cascaded_channel, "eager")
    for geometry, drops in [(GEOMETRY, 2), (ts.Geometry(1, (2, 2), 3, gaps=1.3), 3)]:
        morph = torch.empty(drops, geometry.layers, geometry.atoms_per_layer, requires_grad=True)
        scramble([morph])
        arguments = geometry, PATHS[:drops], 5 * morph, morph / 3
        got = graph(*arguments)
        arguments = geometry, PATHS[:drops], 5 * morph, morph / 3
        assert_same_with_gradients(got, ts.cascaded_channel(*arguments), [morph])


def test_one_compiled_function_tells_tables_and_bands_apart():
    graph = compiled(ts.cascaded_channel, "eager")
    arguments = GEOMETRY, PATHS, torch.linspace(0, 6, 12).view(2, 6)
    for size in (1, 0.5):
        options = {
            "atom": ts.AtomTable([size, -size]),
            "band": ts.Band(size * 9e9, 1e9, 2),
        }
        want = ts.cascaded_channel(*arguments, **options)
        torch.testing.assert_close(graph(*arguments, **options), want)


@pytest.mark.parametrize("propagation", ["diffraction", "dipoles"])
def test_the_gradient_by_pairs_of_atoms_is_not_fused_with_its_sum(propagation):
    """The default backend gets it wrong then; `benchmarks.speed.modules --compiled` checks that."""
    operations = []

    def backend(graph, inputs):
        operations.extend(str(node.target) for node in graph.graph.nodes)
        return graph

    compiled(ts.SIM(ts.Geometry(1, (2, 1)), propagation=propagation), backend)(PATHS)
    assert "torchsim.unfused.default" in operations


@pytest.mark.parametrize("atom", [None, TABLE])
def test_a_sim_that_was_exported_flat_is_saved_and_then_bends(atom):
    sim = ts.SIM(GEOMETRY.replace(), atom=atom)
    file = io.BytesIO()
    torch.export.save(torch.export.export(sim, (PATHS,), strict=atom is None), file)
    loaded = torch.export.load(file).module()
    scramble(sim.parameters())
    loaded.load_state_dict(sim.state_dict(), strict=False)
    other = PATHS[[2, 0, 1]]
    torch.testing.assert_close(loaded(other), sim(other), rtol=1e-3, atol=1e-5)
