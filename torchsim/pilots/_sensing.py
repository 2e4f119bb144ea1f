"""G of many receivers through a few settings of the stack, which is solved once for all."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsim.model._hardware import Hardware
from torchsim.model.channels._channel import Channel, joined_receivers
from torchsim.model.shapes._limits import ShapeLimits

_VALUES_AT_ONCE = 2**23  # paths · atoms · slots


def heard_from(
    hardware: Hardware,
    channels: Sequence[Channel],
    angles: Tensor,
    morph: Tensor,
    limits: ShapeLimits | None = None,
) -> list[Tensor]:
    """For each channel [B, K, T·M]: G for `angles` [T, L, N] and `morph` [L, N], side by side."""
    lists = [_one_list(channel) for channel in channels]
    joined: Sequence[Channel] = lists
    if len(lists) == 2:
        joined = joined_receivers(*lists)
    at_once = max(_VALUES_AT_ONCE // angles.numel(), 1)
    parts = [
        hardware.transfer([_receivers(each, first, first + at_once)], angles, morph[None], limits)
        for each in joined
        for first in range(0, each.users, at_once)
    ]
    g = torch.cat(parts, 2)[:, 0].transpose(0, 1).flatten(1)
    by_channel = g.split([each.users for each in lists])
    # G is linear in the gains, so a user's row is the sum of the rows of its paths.
    return [
        rows.view(channel.drops, channel.users, -1, g.shape[1]).sum(2)
        for rows, channel in zip(by_channel, channels, strict=True)
    ]


def _one_list(channel: Channel) -> Channel:
    """One drop, whose receivers are all users of all drops, or all their paths."""
    if channel.azimuth is None:
        return channel._map(lambda part: part.flatten(0, 1)[None])
    without_delays = Channel(channel.gain, channel.azimuth, channel.zenith)
    return without_delays._map(lambda part: part.reshape(1, -1, 1))


def _receivers(channel: Channel, first: int, last: int) -> Channel:
    return channel._map(lambda part: part[:, first:last])
