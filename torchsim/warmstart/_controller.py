"""The learned part of the general warm start: it corrects the settings of each update.

Three small networks read features of the drop, of each user and of each layer. They treat all users
and all layers alike and see only magnitudes, so the weights serve any geometry and any number of
users, in any order.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

DROP_FEATURES, USER_FEATURES, LAYER_FEATURES = 16, 12, 9
_OUTPUT_RANGE = 2.5
# In the order of `Controls`. A random change of any output then moves the rate by about as much.
_SCALES = {"drop": (1.0, 1.5, 0.55), "user": (0.45, 0.3), "layer": (1.0, 1.4, 0.1, 0.5)}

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
    sizes = {  # the inputs, how many of them also reach the outputs directly, and the outputs
        "drop": (DROP_FEATURES, DROP_FEATURES, 3),
        "user": (USER_FEATURES + DROP_FEATURES, USER_FEATURES, 2),
        "layer": (LAYER_FEATURES + DROP_FEATURES, LAYER_FEATURES + DROP_FEATURES, 4),
    }
    weights = {}
    for name, (inputs, direct, outputs) in sizes.items():
        weights[f"{name}_hidden"] = torch.randn(inputs, hidden, generator=random, device="cpu")
        weights[f"{name}_output"] = torch.zeros(direct + hidden, outputs, device="cpu")
    return weights


def _outputs(weights: Weights, name: str, inputs: Tensor) -> tuple[Tensor, ...]:
    hidden = (inputs @ weights[f"{name}_hidden"] * (2 / inputs.shape[2] ** 0.5)).tanh()
    last = weights[f"{name}_output"]
    direct = inputs[..., : last.shape[-2] - hidden.shape[2]]
    found = torch.cat([direct, hidden], 2) @ last
    largest = found.new_tensor([_OUTPUT_RANGE * scale for scale in _SCALES[name]])
    return (largest * (found / _OUTPUT_RANGE).tanh()).unbind(2)


def controls(weights: Weights, drop: Tensor, users: Tensor, layers: Tensor) -> Controls:
    """From the features [B, 1, DROP_FEATURES], [B, K, USER_FEATURES] and [B, L, LAYER_FEATURES]."""
    users, layers = (torch.cat([x, drop.expand(-1, x.shape[1], -1)], 2) for x in (users, layers))
    return Controls(
        *_outputs(weights, "drop", drop),
        *_outputs(weights, "user", users),
        *_outputs(weights, "layer", layers),
    )
