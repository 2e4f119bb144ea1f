import json
import math
from pathlib import Path

import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import save_file

import torchsim as ts

SMALL = ts.Geometry(layers=3, atoms=(3, 2), antennas=3, gaps=0.6)
ARCHITECTURES = ["rsim", "dsim", "hsim", "sfim"]
FIXTURE = Path(__file__).parent / "fixtures" / "warm-start-v1.safetensors"


def start(problem, init):
    return ts.optimize(problem, init=init, max_iterations=0)


@given(
    st.integers(0, 1000),
    st.sampled_from(ARCHITECTURES),
    st.sampled_from([None, 1, 3]),
    st.sampled_from([SMALL, SMALL.replace(max_step=0.1), SMALL.replace(atom_spacing=0.2)]),
    st.booleans(),
)
def test_any_weights_give_a_valid_design(seed, architecture, bits, geometry, as_matrix):
    network = ts.WarmStart(geometry, architecture, steps=3)
    random = torch.Generator().manual_seed(seed)
    for parameter in network.parameters():
        parameter.data += torch.randn(parameter.shape, generator=random)
    channel = ts.sample_channels(2, 3, seed)
    if as_matrix:
        channel = ts.Channel.from_matrix(channel.response(geometry))
    problem = ts.Problem(geometry, channel, architecture, bits)
    result = ts.evaluate(problem, network(problem))
    plain.check_result(result)
    assert result.feasible.all()


def test_a_misfit_names_the_difference_and_the_command():
    other = ts.Problem(SMALL.replace(layers=4), ts.sample_channels(1))
    with pytest.raises(ValueError, match=r"layers=3, not 4.*torchsim train --config"):
        start(other, FIXTURE)
    respelled = other.replace(geometry=SMALL.replace(gaps=[0.6] * 3))
    assert start(respelled, FIXTURE).init == "learned"


def test_a_version_1_checkpoint_gives_the_rates_it_gave():
    model = ts.WarmStart.load(FIXTURE)
    validation = ts.WarmStartTraining(
        ts.Recipe(SMALL, users=2, validation_drops=8)
    ).drops.validation()
    stored = model.metadata["validation"]["sum_rate"]
    assert start(validation, model).sum_rate.mean().item() == pytest.approx(stored, rel=1e-3)


@pytest.mark.parametrize(
    ("metadata", "weights", "message"),
    [
        ({"format_version": "3"}, {}, "a newer torchsim wrote it"),
        ({"format": "other"}, {}, "got other weights"),
        ({"geometry": "{"}, {}, "truncated or other file"),
        ({"geometry": json.dumps({"atoms": [40000, 40000]})}, {}, "not of its geometry's size"),
        ({}, {"morph": torch.full((3, 6), math.nan)}, "expected finite numbers"),
    ],
)
def test_a_bad_checkpoint_gets_a_clear_error(tmp_path, metadata, weights, message):
    with safe_open(FIXTURE, "pt") as file:
        names = file.keys()
        tensors = {name: file.get_tensor(name) for name in names}
        save_file(tensors | weights, tmp_path / "bad.safetensors", file.metadata() | metadata)
    with pytest.raises(ValueError, match=message):
        ts.WarmStart.load(tmp_path / "bad.safetensors")


def test_saving_keeps_everything_and_overwrites_nothing(tmp_path):
    model, path = ts.WarmStart.load(FIXTURE), tmp_path / "copy.safetensors"
    model.save(path)
    again = ts.WarmStart.load(path)
    torch.testing.assert_close(again.state_dict(), model.state_dict())
    assert again.metadata == model.metadata and again.geometry == SMALL
    with pytest.raises(FileExistsError):
        model.save(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="truncated"):
        ts.WarmStart.load(path)


def test_the_network_follows_the_device_and_leaves_the_callers_alone():
    model = ts.WarmStart(SMALL, steps=1)
    problem = ts.Problem(SMALL, ts.sample_channels(2, 2), bits=2, min_rate="zf")
    assert ts.optimize(problem, init=model, device="meta", max_iterations=0).phases.is_meta
    assert model.phases.is_cpu
