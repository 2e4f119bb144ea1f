"""Recognising a user's function of the rates as one that the kernels have in closed form.

A weighted sum rate, and every α-fair utility with α ≠ 1, rises with the power sum

    f = (Σ w_k r_k^p)^(1/p),

and so has the same best designs. Its slopes show that, whatever the outer function is:

    ln ∂/∂r_k = ln w_k + (p − 1) ln r_k + a term that is the same for all users.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.problem.objectives._objective import Objective

_SAMPLES = 48
_RATE_RANGE = (-3.0, 1.8)  # log₁₀ of the rates that are tried
_EXACT = 1e-5  # the largest error in ln slope; a function may hold constants in float32
_LEAST_EXPONENT = -8.0
_LEAST_SIZE = 0.2  # of an exponent; nearer to 0, the power 1/p would overflow


class PowerSum(NamedTuple):
    """(Σ (scale_k · r_k)^exponent)^(1/exponent), over the users whose scale is not zero."""

    exponent: float
    scales: Tensor  # [B, K]


def recognised_power_sum(objective: Objective, weights: Tensor) -> PowerSum | None:
    """The one with which `objective.value` rises, for the `weights` [B, K], if there is any."""
    # Most often all drops have the same weights.
    distinct, row_of_drop = weights.unique(dim=0, return_inverse=True)
    users = weights.shape[1]
    drawn = np.random.default_rng(0).uniform(*_RATE_RANGE, (_SAMPLES, users))
    rates = weights.new_tensor(10**drawn)
    slopes = _slopes(objective, rates, distinct)
    counts = (slopes != 0).any(1, keepdim=True)  # [rows, 1, K]: a user may have no weight

    def centred(values: Tensor) -> Tensor:
        """Less the mean over the users that count."""
        mean = values.where(counts, 0).sum(2, keepdim=True) / counts.sum(2, keepdim=True)
        return (values - mean).where(counts, 0)

    # A straight line through the samples: its slope is p − 1, and its offsets are ln w.
    y = centred(slopes.log())
    x = centred(rates.log().expand_as(slopes))
    x_spread = x - x.mean(1, keepdim=True)
    line_slope = (x_spread * y).sum() / x_spread.square().sum()
    exponent = round(1 + line_slope.nan_to_num(0).item(), 6)  # with one user, any p will do
    offsets = y - (exponent - 1) * x
    log_weights = offsets.mean(1, keepdim=True)

    is_exact = bool(((offsets - log_weights).abs() <= _EXACT).all() and counts.any(2).all())
    if not (is_exact and _LEAST_EXPONENT <= exponent <= 1 and abs(exponent) >= _LEAST_SIZE):
        return None
    scales = (log_weights / exponent).exp().where(counts, 0).squeeze(1)
    return PowerSum(exponent, scales[row_of_drop])


def _slopes(objective: Objective, rates: Tensor, weights: Tensor) -> Tensor:
    """[rows, S, K]: ∂ value / ∂ rates, at the `rates` [S, K] for each row of `weights`."""
    with torch.inference_mode(False), torch.enable_grad():
        every_rate = rates.repeat(len(weights), 1).requires_grad_()
        value = objective.value(every_rate, weights.repeat_interleave(len(rates), 0))
        (slopes,) = torch.autograd.grad(value.sum(), every_rate, materialize_grads=True)
    return slopes.view(len(weights), *rates.shape)
