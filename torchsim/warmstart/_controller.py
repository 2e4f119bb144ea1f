"""The learned part of the general warm start: it corrects the settings of each update.

Three small networks read features of the drop, of each user and of each layer. They treat all users
and all layers alike and see only magnitudes, so the weights serve any geometry and any number of
users, in any order.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

DROP_FEATURES = 16
USER_FEATURES = 12
LAYER_FEATURES = 9
_OUTPUT_RANGE = 2.5  # a tanh bounds each output, so that no correction can wreck an update


class _Head(NamedTuple):
    """The sizes of one of the three networks."""

    inputs: int
    direct: int  # how many of the inputs also reach the outputs past the hidden layer
    # For each output, a scale such that a random change of any moves the rate by about as much.
    scales: dict[str, float]


_HEADS = {
    "drop": _Head(
        inputs=DROP_FEATURES,
        direct=DROP_FEATURES,
        scales={"power_rate": 1.0, "sharpness": 1.5, "gain": 0.55},
    ),
    "user": _Head(
        inputs=USER_FEATURES + DROP_FEATURES,
        direct=USER_FEATURES,  # a correction that is the same for all users has no effect
        scales={"emphasis": 0.45, "power": 0.3},
    ),
    "layer": _Head(
        inputs=LAYER_FEATURES + DROP_FEATURES,
        direct=LAYER_FEATURES + DROP_FEATURES,
        scales={"size": 1.0, "momentum": 1.4, "inertia": 0.1, "hardness": 0.5},
    ),
}

Weights = Mapping[str, Tensor]  # each [inputs, outputs], or [B, inputs, outputs] for B networks


class Controls(NamedTuple):
    """Corrections to the fixed settings of one update. All are zero before training.

    They are added to logs of rates and factors, and to logits of `size` and `momentum`.
    """

    power_rate: Tensor  # [B, 1]
    sharpness: Tensor  # [B, 1]: of the choice among the last layer's heights
    gain: Tensor  # [B, 1]: on the channel, as the next update sees it
    emphasis: Tensor  # [B, K]: on each user's weight
    power: Tensor  # [B, K]
    size: Tensor  # [B, L]
    momentum: Tensor  # [B, L]
    inertia: Tensor  # [B, L]: holds back the atoms that contribute little
    hardness: Tensor  # [B, L]: how far the atoms are drawn to their nearest phase level


def first_weights(hidden: int, seed: int) -> dict[str, Tensor]:
    """Random hidden layers, and output layers of zeros."""
    random = torch.Generator().manual_seed(seed)
    weights = {}
    for name, head in _HEADS.items():
        weights[f"{name}_hidden"] = torch.randn(head.inputs, hidden, generator=random, device="cpu")
        weights[f"{name}_output"] = torch.zeros(
            head.direct + hidden, len(head.scales), device="cpu"
        )
    return weights


def _outputs(weights: Weights, name: str, inputs: Tensor) -> dict[str, Tensor]:
    head = _HEADS[name]
    hidden = (inputs @ weights[f"{name}_hidden"] * (2 / head.inputs**0.5)).tanh()
    found = torch.cat([inputs[..., : head.direct], hidden], 2) @ weights[f"{name}_output"]
    largest = found.new_tensor([_OUTPUT_RANGE * scale for scale in head.scales.values()])
    bounded = largest * (found / _OUTPUT_RANGE).tanh()
    return dict(zip(head.scales, bounded.unbind(2), strict=True))


def controls(weights: Weights, drop: Tensor, users: Tensor, layers: Tensor) -> Controls:
    """From the features [B, 1, DROP_FEATURES], [B, K, USER_FEATURES] and [B, L, LAYER_FEATURES]."""

    def with_drop(own: Tensor) -> Tensor:
        return torch.cat([own, drop.expand(-1, own.shape[1], -1)], 2)

    return Controls(
        **_outputs(weights, "drop", drop),
        **_outputs(weights, "user", with_drop(users)),
        **_outputs(weights, "layer", with_drop(layers)),
    )
