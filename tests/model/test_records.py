"""`Channel` and `Design` in PyTorch's own tools."""

from functools import partial

import lightning
import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

import torchsim as ts

GEOMETRY = ts.Geometry(layers=2, atoms=(3, 2), antennas=2)
PATHS = ts.sample_channels(3, users=2)
DESIGN = ts.Design(np.ones((2, 6)), np.zeros((2, 6)), np.eye(2), np.ones((2, 6), int))
RECORDS = [PATHS, ts.Channel.from_points([[0, 3, 1]]), DESIGN]


@pytest.mark.parametrize("record", RECORDS, ids=repr)
@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((torch.float32,), {}),
        ((torch.float32, True), {}),
        (("meta", torch.float32, True), {}),
        (("meta",), {"non_blocking": True}),
        ((torch.zeros(1, device="meta"),), {}),
        ((), {"dtype": torch.float32, "memory_format": torch.preserve_format}),
        ((torch.float64, False, True), {}),
        (("cpu",), {"copy": True}),
        ((), {}),
    ],
)
def test_to_does_what_a_tensor_does(record, arguments, options):
    tensor = torch.ones(2, dtype=torch.float64)
    want, moved = tensor.to(*arguments, **options), record.to(*arguments, **options)
    for before, after in zip(tree_leaves(record), tree_leaves(moved), strict=True):
        assert after.device == want.device and after.is_complex() == before.is_complex()
        assert after.dtype.to_real() == (torch.long if before.dtype == torch.long else want.dtype)
        if not want.is_meta and before.dtype != torch.long:
            assert (after.data_ptr() == before.data_ptr()) == (want is tensor)


def test_to_refuses_integers():
    with pytest.raises(ValueError, match="dtype: expected a floating-point or complex dtype"):
        PATHS.to(torch.int32)


@pytest.mark.parametrize("record", RECORDS, ids=repr)
def test_a_tree_map_reaches_every_tensor(record):
    doubled = tree_map(lambda part: 2 * part, record)
    assert type(doubled) is type(record)
    for name, part in vars(record).items():
        assert (
            getattr(doubled, name) is None if part is None else vars(doubled)[name].equal(2 * part)
        )


@pytest.mark.parametrize("record", RECORDS, ids=repr)
def test_lightning_converts_a_batch_and_leaves_the_original(record):
    single = record.to(torch.float32)
    converted = lightning.pytorch.plugins.DoublePrecision().convert_input(single)
    assert torch.float32 not in {part.dtype for part in tree_leaves(converted)}
    assert torch.float64 not in {part.dtype for part in tree_leaves(single)}


@pytest.mark.parametrize("factor", [[2, 3], np.array([2.0, 3]), torch.tensor([[2.0, 3]] * 3)])
def test_scaling_is_by_user_and_follows_the_channel(factor):
    np.testing.assert_allclose(PATHS.scaled(factor).gain, PATHS.gain.numpy() * [[2], [3]])
    gain = PATHS.to("meta", torch.float32).scaled(factor).gain
    assert gain.is_meta and gain.dtype == torch.complex64


@pytest.mark.parametrize("propagation", ["diffraction", "dipoles"])
def test_a_direction_is_where_a_far_point_lies(propagation):
    directions = np.array([[0.3, 1, -0.2], [-2, 1, 0.5], [0, 3, 0]])
    random = np.random.default_rng(0)
    stack = random.uniform(0, 6, (2, 6)), random.uniform(-0.3, 0.3, (2, 6))
    far, near = (
        ts.cascaded_channel(GEOMETRY, channel, *stack, propagation=propagation)[0].numpy()
        for channel in (
            ts.Channel.from_directions(directions),
            ts.Channel.from_points(1e5 * directions),
        )
    )
    # A point's antenna faces the stack, so with dipoles it is like a far user on the axis only.
    rows = slice(None) if propagation == "diffraction" else slice(2, None)
    np.testing.assert_allclose((far / far[:, :1])[rows], (near / near[:, :1])[rows], rtol=1e-3)


def test_directions_have_gain_one_and_derivatives_also_on_the_z_axis():
    directions = torch.tensor([[0.0, 0, 2], [0, 0, -1], [1, -2, 2]], dtype=torch.float64)
    heights = np.linspace(-0.3, 0.3, 6)
    places = np.insert(GEOMETRY.atom_xz().numpy(), 1, heights, axis=1)
    want = np.exp(-2j * np.pi * (directions.numpy() / [[2], [1], [3]]) @ places.T)

    def response(directions):
        return ts.Channel.from_directions(directions).response(GEOMETRY, heights)[0]

    np.testing.assert_allclose(response(directions), want, atol=1e-12)
    assert torch.autograd.gradcheck(response, directions[2:].clone().requires_grad_())
    response(directions.requires_grad_()).real.sum().backward()
    assert directions.grad.isfinite().all()
    with pytest.raises(ValueError, match="directions: expected vectors that are not zero"):
        ts.Channel.from_directions([[0, 1, 0], [0, 0, 0]])


@pytest.mark.parametrize("sample", [ts.sample_channels, partial(ts.sample_rayleigh, GEOMETRY)])
def test_a_sampler_draws_the_same_in_any_precision_and_on_any_device(sample):
    single = sample(2, dtype=torch.float32)
    assert single.values.equal(sample(2).values.to(torch.complex64))
    assert all(part.is_meta for part in tree_leaves(sample(2, device="meta")))


def test_in_double_precision_a_drop_does_not_depend_on_its_batch():
    geometry = ts.Geometry(layers=2)
    channel = ts.sample_channels(5)
    phases = np.random.default_rng(0).uniform(0, 6, (2, 36))
    for options in ({}, {"band": ts.Band(28e9, 1e9, 2)}):
        alone = ts.cascaded_channel(geometry, channel[0], phases, **options)
        assert alone.equal(ts.cascaded_channel(geometry, channel, phases, **options)[:1])
