"""Layers outside their `SIM`, and channels in a `DataLoader`, as a PyTorch user writes them."""

import copy
import io

import numpy as np
import plain
import pytest
import torch
from torch.nn import Sequential
from torch.utils.data import ConcatDataset, DataLoader, Subset

from torchsim import SIM, Band, Channel, FlexibleLayer, Geometry, SIMLayer, sample_channels

GEOMETRY = Geometry(layers=3, atoms=(3, 2), antennas=2, gaps=0.8)
FEEDS = torch.eye(2, dtype=torch.complex128)
PATHS = sample_channels(5, users=2)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def drawn(module, seed=0):
    random = np.random.default_rng(seed)
    for name, parameter in module.double().named_parameters():
        size = 0.2 if name.endswith("morph") else 3
        parameter.data.copy_(torch.from_numpy(random.uniform(-size, size, parameter.shape)))
    return module


def lone_layers():
    return Sequential(
        FlexibleLayer(GEOMETRY, 0),
        FlexibleLayer(GEOMETRY, 1, per_atom=False),
        SIMLayer(GEOMETRY, 2),
    )


def heights(chain):
    return np.stack([layer.heights.detach().expand(6) for layer in chain])


def check_chain(chain, passive=False, between=lambda field: field):
    field = FEEDS
    for layer in chain:
        field = between(layer(field))
    phases = [layer.phases.detach() for layer in chain]
    expected = plain.transfer(GEOMETRY, phases, heights(chain), passive)
    np.testing.assert_allclose(field.detach().T, expected, rtol=1e-9)


@pytest.mark.parametrize("architecture", ["rsim", "dsim", "hsim", "sfim"])
@pytest.mark.parametrize("passive", [False, True])
def test_the_layers_of_a_sim_chain_by_themselves(architecture, passive):
    sim = drawn(SIM(GEOMETRY, architecture, passive=passive))
    check_chain(sim.layers, passive)
    check_chain(sim.layers, passive, between=torch.clone)


@pytest.mark.parametrize("make", [lambda: Sequential(*SIM(GEOMETRY).layers), lone_layers])
def test_a_copy_follows_its_own_layers(make):
    chain, file = drawn(make()), io.BytesIO()
    check_chain(chain)
    torch.save(chain, file)
    file.seek(0)
    for other in (copy.deepcopy(chain), torch.load(file, weights_only=False)):
        check_chain(drawn(other, seed=1), between=torch.clone)
    fresh = make().double()
    fresh.load_state_dict(chain.state_dict())
    assert fresh(FEEDS).equal(chain(FEEDS))
    check_chain(chain)


def test_a_chain_has_the_gradient_of_its_sim_and_no_more_parameters():
    sim = drawn(SIM(GEOMETRY))
    chain = Sequential(*sim.layers)
    assert list(chain.state_dict()) == [
        f"{i}.{name}" for i in "012" for name in ("phases", "morph")
    ]
    by_layers = PATHS.response(GEOMETRY, sim.morph[-1]) @ chain(FEEDS).T
    slopes = (
        torch.autograd.grad(1e7 * g.abs().sum(), sim.parameters()) for g in (by_layers, sim(PATHS))
    )
    torch.testing.assert_close(*slopes)


def test_a_lone_layer_says_when_it_ignores_heights():
    first, second, _ = drawn(lone_layers())
    field = first(FEEDS).clone()
    with pytest.warns(UserWarning, match="Layer 1 does not know the heights") as caught:
        ignored = second(field)
    assert caught[0].filename == __file__
    assert ignored.equal(second(field, 0.0))
    assert second(field, first.heights).equal(second(first(FEEDS)))


@pytest.mark.parametrize("options", [{"propagation": "dipoles"}, {"band": Band(28e9, 1e9, 2)}])
def test_layers_refuse_physics_that_no_chain_has(options):
    with pytest.raises(ValueError, match="call the whole SIM"):
        Sequential(*SIM(GEOMETRY, **options).layers)(FEEDS)


@pytest.mark.parametrize("make", [lambda: Sequential(*SIM(GEOMETRY).layers), lone_layers])
def test_projecting_each_layer_keeps_two_moving_layers_apart(make):
    chain = make().double()
    chain(FEEDS)
    chain[0].morph.data.fill_(0.45)
    chain[1].morph.data.fill_(-0.45)
    assert plain.closest_distance(GEOMETRY, heights(chain)) < 0.11
    for layer in chain[:2]:
        layer.project_()
    assert plain.closest_distance(GEOMETRY, heights(chain)) == pytest.approx(0.31)
    np.testing.assert_allclose(heights(chain)[:2].T, [[0.245, -0.245]] * 6, atol=1e-6)


def test_projecting_a_layer_that_knows_no_neighbour_warns_only_if_they_could_meet():
    layer = FlexibleLayer(GEOMETRY, 1)
    layer.morph.data.fill_(0.2)
    layer.project_()
    layer.morph.data.fill_(0.45)
    with pytest.warns(UserWarning, match="may come closer than min_distance") as caught:
        layer.project_()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "channel",
    [
        PATHS,
        Channel.from_points(np.arange(1, 31).reshape(5, 2, 3)),
        Channel.from_matrix(PATHS.response(GEOMETRY)),
        Channel.from_matrix(np.arange(180).reshape(5, 3, 2, 6)),
    ],
    ids=repr,
)
def test_a_data_loader_yields_channels(channel):
    for drops in (channel, Subset(channel, range(5)), ConcatDataset([channel[:1], channel[1:]])):
        batches = list(DataLoader(drops, batch_size=2))
        for batch, first in zip(batches, (0, 2, 4), strict=True):
            torch.testing.assert_close(
                vars(batch), vars(channel[first : first + 2]), rtol=0, atol=0
            )


def test_a_data_loader_keeps_labels_and_refuses_unlike_channels():
    channel, labels = next(iter(DataLoader([(PATHS[i], i) for i in (3, 1)], batch_size=2)))
    assert channel.gain.equal(PATHS.gain[labels])
    without_delays = Channel.from_paths(PATHS.gain, PATHS.azimuth, PATHS.zenith)
    with pytest.raises(ValueError, match=r"batch: expected channels of one kind.*delay"):
        next(iter(DataLoader([without_delays[0], PATHS[0]], batch_size=2)))
