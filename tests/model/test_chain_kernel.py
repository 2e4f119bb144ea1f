"""The modules in float32 take CPU kernels. They must agree with plain loops and with autograd."""

import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils.parametrize import register_parametrization

import torchsim as ts
from torchsim.model.diffraction._chain import Chain

GEOMETRY = ts.Geometry(layers=3, atoms=(3, 3), antennas=2, gaps=[0.8, 0.7, 0.7])
PATHS = ts.sample_channels(3, users=3).scaled(3e6)


def drawn(module, seed=0):
    random = np.random.default_rng(seed)
    for name, parameter in module.named_parameters():
        size = 0.15 if name.endswith("morph") else 7
        parameter.data.copy_(torch.from_numpy(random.uniform(-size, size, parameter.shape)))
    return module


def loss(values):
    parts = torch.view_as_real(values).flatten()
    return (parts + torch.arange(len(parts), dtype=parts.dtype).cos()).square().sum()


def assert_near(got, want):
    for one, other in zip(got, want, strict=True):
        assert one.shape == other.shape and (one - other).norm() <= 2e-4 * other.norm() + 1e-5


def in_both_precisions(function, *inputs):
    """The result and its gradients: in single precision by the kernel, then in double by torch."""
    for dtype in (torch.float32, torch.float64):
        free = [x.to(dtype.to_complex() if x.is_complex() else dtype) for x in inputs]
        free = [x.detach().requires_grad_() for x in free]
        result = function(dtype, *free)
        yield result, *torch.autograd.grad(loss(result), free, materialize_grads=True)


@given(
    sizes=st.tuples(*[st.integers(1, 3)] * 2, st.integers(1, 5), st.sampled_from([1, 2, 11])),
    users=st.sampled_from([1, 5]),
    drops=st.tuples(*[st.sampled_from([1, 3])] * 3),
    form=st.sampled_from(["paths", "matrix", "points"]),
    bent=st.booleans(),
)
def test_the_cascade_for_any_sizes_and_sharing(sizes, users, drops, form, bent):
    layers, rows, columns, antennas = sizes
    geometry = ts.Geometry(layers, (columns, rows), antennas, gaps=[1.3, 0.8, 0.8][:layers])
    random = np.random.default_rng(0)
    channel = ts.sample_channels(drops[0], users).scaled(3e6)
    if form == "matrix":
        channel = ts.Channel.from_matrix(channel.response(geometry))
    if form == "points":
        channel = ts.Channel.from_points(random.uniform(1, 3, (drops[0], users, 3)), 10)
    stack = [random.uniform(-7, 7, (drops[1], layers, rows * columns))]
    stack += [random.uniform(-0.2, 0.2, (drops[2], layers, rows * columns))] * bent

    def cascade(dtype, *stack):
        return ts.cascaded_channel(geometry, channel.to(dtype), *stack)

    single, double = in_both_precisions(cascade, *map(torch.from_numpy, stack))
    assert_near(single, double)
    if form == "paths":
        morph = stack[1][-1] if bent else 0 * stack[0][0]
        want = plain.cascade(geometry, channel, drops[0] - 1, stack[0][-1], morph)
        assert_near([single[0][-1]], [torch.from_numpy(want)])


@pytest.mark.parametrize("drops", [1, 3])
@pytest.mark.parametrize(
    "options",
    [{"architecture": name} for name in ("rsim", "dsim", "hsim", "sfim")]
    + [{"architecture": "rsim", "passive": True, "bits": 2}],
    ids=str,
)
def test_a_sim_and_its_layers_take_the_kernel(options, drops, monkeypatch):
    field = torch.from_numpy(np.random.default_rng(0).normal(size=(drops, 5, 4))).view(
        torch.cdouble
    )

    def everything(dtype):
        sim = drawn(ts.SIM(GEOMETRY.replace(atom_area=0.6), **options)).to(dtype)
        feeds = field.to(dtype.to_complex()).detach().requires_grad_()
        for result in (sim(PATHS[:drops]), torch.nn.Sequential(*sim.layers)(feeds.conj())):
            yield result
            yield from torch.autograd.grad(
                loss(result), [feeds, *sim.parameters()], materialize_grads=True
            )

    want = list(everything(torch.float64))
    monkeypatch.delattr(Chain, "in_torch")
    assert_near(list(everything(torch.float32)), want)


@given(
    atoms=st.tuples(st.integers(1, 5), st.integers(1, 4)),
    antennas=st.sampled_from([1, 8, 11]),
    batch=st.sampled_from([(), (1,), (6,), (3, 3)]),
    layout=st.sampled_from(
        [torch.clone, torch.conj, lambda x: x.repeat_interleave(2, -1)[..., ::2]]
    ),
)
def test_rigid_layers_for_any_sizes_and_memory_layout(atoms, antennas, batch, layout):
    geometry = ts.Geometry(2, atoms, antennas, gaps=0.8)
    field = np.random.default_rng(0).normal(size=(*batch, antennas, 2)) @ [1, 1j]
    found = []
    for dtype in (torch.float32, torch.float64):
        layers = torch.nn.Sequential(*drawn(ts.SIM(geometry, "rsim")).to(dtype).layers)
        free = torch.as_tensor(field).to(dtype.to_complex()).requires_grad_()
        result = layers(layout(free)).mul_(2)
        by_result = layout(result.detach() + 1)
        found.append(
            [result, *torch.autograd.grad(result, [free, *layers.parameters()], by_result)]
        )
    assert_near(*found)


def test_a_rigid_layer_checks_its_field_and_takes_a_parametrization():
    layer = drawn(ts.SIMLayer(GEOMETRY))
    field = torch.tensor([1j, 2])
    for wrong in (field[:1], field[0], field.expand(0, 2), field * torch.nan, None):
        with pytest.raises(ValueError, match="field: expected"):
            layer(wrong)
    register_parametrization(layer, "phases", torch.nn.Tanh())
    assert_near([layer(field)], [layer.double()(field)])


def test_constant_shapes_of_each_kind_and_a_channel_that_is_learned():
    morph = torch.tensor([[0.1] * 9, [0.0] * 9, [-0.2, 0, 0.2] * 3]).expand(3, -1, -1)

    def cascade(dtype, phases, gain, azimuth):
        channel = ts.Channel.from_paths(gain, azimuth, PATHS.zenith.to(dtype))
        return ts.cascaded_channel(GEOMETRY, channel, phases, morph.to(dtype))

    single, double = in_both_precisions(cascade, morph[0] + 1, PATHS.gain, PATHS.azimuth)
    assert_near(single, double)
    want = plain.cascade(GEOMETRY, PATHS, 2, morph[0] + 1, morph[0])
    assert_near([single[0][2]], [torch.from_numpy(want)])


def test_second_and_batched_derivatives_pass_through_the_kernel():
    def derivatives(dtype):
        morph = torch.linspace(-0.2, 0.2, 27, dtype=dtype).view(3, 9).requires_grad_()
        g = ts.cascaded_channel(GEOMETRY, PATHS[0].to(dtype), 9 * morph, morph)
        (slope,) = torch.autograd.grad(loss(g), morph, create_graph=True)
        yield from torch.autograd.grad(slope.square().sum(), morph, retain_graph=True)
        weights = torch.stack([g, 1j * g]).detach()
        yield from torch.autograd.grad(g, morph, weights, is_grads_batched=True)

    assert_near(derivatives(torch.float32), derivatives(torch.float64))


def test_two_calls_keep_their_own_fields_until_the_backward_pass():
    def twice(dtype, phases):
        one, other = (ts.cascaded_channel(GEOMETRY, PATHS.to(dtype), k * phases) for k in (1, 2))
        return one.mul_(2) + other

    assert_near(*in_both_precisions(twice, torch.linspace(0, 5, 27).view(3, 9)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["phases", "morph"])
def test_a_parameter_that_is_not_finite_is_named(name, dtype):
    sim = ts.SIM(GEOMETRY).to(dtype)
    with pytest.raises(ValueError, match="field: expected finite"):
        sim.layers[0](torch.tensor([1j, torch.inf]))
    getattr(sim.layers[1], name).data[4] = torch.nan
    for call in (lambda: sim(PATHS), lambda: sim.layers[1](torch.ones(9))):
        with pytest.raises(ValueError, match=f"{name}: expected finite"):
            call()
