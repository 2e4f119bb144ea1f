"""A saved channel loads again exactly."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsim import Channel, Geometry, load_channel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXTURES = Path(__file__).parent / "fixtures"
KINDS = ("paths", "delays", "matrix", "subcarriers", "points")


def made(kind, drops=2, users=3, count=4):
    """Values that the readers of other people's files would take for dB, or for nanoseconds."""
    ramp = np.arange(1, drops * users * count + 1).reshape(drops, users, count)
    share = ramp / ramp.size
    if kind == "matrix":
        return Channel.from_matrix(ramp * (1 - 2j))
    if kind == "subcarriers":
        return Channel.from_matrix(np.stack([ramp, 1j * ramp], 1))
    if kind == "points":
        return Channel.from_points(ramp[..., :1] * [1.0, 2, 3], 1j * share[..., 0])
    return Channel.from_paths(
        -20.0 * ramp, share, 2 * share, share / 4 if kind == "delays" else None
    )


def assert_same(found, expected):
    for name, part in vars(expected).items():
        if part is None:
            assert getattr(found, name) is None
        else:
            torch.testing.assert_close(getattr(found, name), part, rtol=0, atol=0)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from(KINDS),
    sizes=st.tuples(*[st.integers(1, 3)] * 3),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_every_kind_size_and_precision_comes_back(tmp_path_factory, kind, sizes, dtype):
    path = tmp_path_factory.mktemp("saved") / "drops.npz"
    channel = made(kind, *sizes).to(dtype)
    channel.save(path)
    assert_same(load_channel(path), channel)


@pytest.mark.parametrize("kind", ["delays", "subcarriers", "points"])
def test_format_1_opens(kind):
    assert_same(load_channel(FIXTURES / f"channel_v1_{kind}.npz"), made(kind))


def test_a_channel_in_a_graph_is_saved_by_value(tmp_path):
    h = made("matrix").matrix.requires_grad_()
    Channel.from_matrix(h.conj()).save(tmp_path / "a.npz")
    assert load_channel(tmp_path / "a.npz", conjugate=True).matrix.equal(h.detach())


def test_nothing_is_replaced_unasked_and_nothing_unreadable_is_written(tmp_path):
    path = tmp_path / "a.npz"
    made("paths").save(path)
    with pytest.raises(FileExistsError):
        made("matrix").save(path)
    with pytest.raises(ValueError, match="gain: expected finite"):
        made("paths").scaled(float("nan")).save(path, overwrite=True)
    with pytest.raises(ValueError, match="meta device"):
        made("paths").to("meta").save(path, overwrite=True)
    with pytest.raises(ValueError, match=r"ending in \.npz"):
        made("paths").save(tmp_path / "a.mat", overwrite=True)
    assert_same(load_channel(path), made("paths"))
    assert list(tmp_path.iterdir()) == [path]


def test_the_arguments_of_load_channel_are_checked_against_it():
    path = FIXTURES / "channel_v1_subcarriers.npz"
    assert load_channel(path, geometry=Geometry(atoms=(2, 2)), users=3).drops == 2
    with pytest.raises(ValueError, match="N=36"):
        load_channel(path, geometry=Geometry())
    with pytest.raises(ValueError, match="expected 2 users"):
        load_channel(path, users=2)
    with pytest.warns(UserWarning, match="ignored variable and axes"):
        assert_same(load_channel(path, axes="fbkn"), made("subcarriers"))


@pytest.mark.parametrize(
    ("version", "message"), [(2, "needs a newer torchsim"), (1, "'azimuth' is missing")]
)
def test_a_newer_or_damaged_file_is_named(tmp_path, version, message):
    np.savez(tmp_path / "a.npz", torchsim_channel_format=version, gain=np.ones((1, 1, 1)))
    with pytest.raises(ValueError, match=message):
        load_channel(tmp_path / "a.npz")
