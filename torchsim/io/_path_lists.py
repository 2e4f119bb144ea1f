"""Steps that all sources of path lists share."""

import math

import numpy as np
import torch

from torchsim.model.channels._channel import Channel


def without_padding(**parts: np.ndarray) -> list[np.ndarray]:
    """Zero the paths whose first part is NaN, which pads users that have fewer paths."""
    (first_name, first), *_ = parts.items()
    for name, part in parts.items():
        if part.shape != first.shape:
            raise ValueError(
                f"{name}: expected the shape of {first_name}, {list(first.shape)}, "
                f"got {list(part.shape)}"
            )
    absent = np.isnan(first)
    return [np.where(absent | ((first == 0) & np.isnan(part)), 0, part) for part in parts.values()]


def conjugated(channel: Channel) -> Channel:
    """The channel whose response is the complex conjugate, at every shape of the last layer."""
    values = channel.values.conj().resolve_conj()
    if channel.azimuth is None or channel.zenith is None:
        return Channel.from_matrix(values)
    # Conjugating a steering vector reverses its direction.
    azimuth = torch.remainder(channel.azimuth, 2 * math.pi) - math.pi
    return Channel.from_paths(
        values, azimuth, torch.remainder(math.pi - channel.zenith, 2 * math.pi)
    )
