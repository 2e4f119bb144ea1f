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
_EXPONENT_DIGITS = 6  # so that a plain sum gets exactly 1
_LEAST_EXPONENT = -8.0
_LEAST_SIZE = 0.2  # of an exponent; nearer to 0, the power 1/p would overflow


class PowerSum(NamedTuple):
    """(Σ (scale_k · r_k)^exponent)^(1/exponent), over the users whose scale is not zero."""

    exponent: float
    scales: Tensor  # [B, K]


class _Fit(NamedTuple):
    """ln slope_k = ln w_k + (p − 1) ln r_k + a common term, for D distinct rows of weights."""

    exponent: float  # p
    log_weights: Tensor  # [D, 1, K]: ln w, less its mean over the users
    error: Tensor  # [D, S, K]: what is left of ln slope at each of the S samples


def recognised_power_sum(objective: Objective, weights: Tensor) -> PowerSum | None:
    """The one with which `objective.value` rises, for the `weights` [B, K], if there is any."""
    # Most often all drops have the same weights.
    distinct_weights, row_of_drop = weights.unique(dim=0, return_inverse=True)
    users = weights.shape[1]
    log10_rates = np.random.default_rng(0).uniform(*_RATE_RANGE, (_SAMPLES, users))
    rates = weights.new_tensor(10**log10_rates)
    slopes = _slopes(objective, rates, distinct_weights)
    has_weight = (slopes != 0).any(1, keepdim=True)  # [D, 1, K]
    fit = _fitted(slopes, rates, has_weight)

    is_exact = bool((fit.error.abs() <= _EXACT).all())  # false for NaN, from a slope of 0 or less
    has_users = bool(has_weight.any(2).all())
    suits_kernels = _LEAST_EXPONENT <= fit.exponent <= 1 and abs(fit.exponent) >= _LEAST_SIZE
    if not (is_exact and has_users and suits_kernels):
        return None
    # w_k r_k^p = (scale_k · r_k)^p, so scale_k = w_k^(1/p).
    scales = (fit.log_weights / fit.exponent).exp().where(has_weight, 0).squeeze(1)
    return PowerSum(fit.exponent, scales[row_of_drop])


def _fitted(slopes: Tensor, rates: Tensor, has_weight: Tensor) -> _Fit:
    """By least squares, for the `slopes` [D, S, K] at the `rates` [S, K]."""

    def less_mean_over_users(values: Tensor) -> Tensor:
        """This removes the common term. Users without a weight get 0."""
        total = values.where(has_weight, 0).sum(2, keepdim=True)
        mean = total / has_weight.sum(2, keepdim=True)
        return (values - mean).where(has_weight, 0)

    log_slope = less_mean_over_users(slopes.log())
    log_rate = less_mean_over_users(rates.log().expand_as(slopes))

    # p − 1 = cov(ln r, ln slope) / var(ln r), over the samples. With one user, any p will do.
    rate_deviation = log_rate - log_rate.mean(1, keepdim=True)
    p_less_one = (rate_deviation * log_slope).sum() / rate_deviation.square().sum()
    exponent = round(1 + p_less_one.nan_to_num(0).item(), _EXPONENT_DIGITS)

    # ln w_k = ln slope_k − (p − 1) ln r_k, which must be the same at every sample.
    by_sample = log_slope - (exponent - 1) * log_rate
    log_weights = by_sample.mean(1, keepdim=True)
    return _Fit(exponent, log_weights, error=by_sample - log_weights)


def _slopes(objective: Objective, rates: Tensor, weights: Tensor) -> Tensor:
    """[D, S, K]: ∂ value / ∂ rates, at the `rates` [S, K] for each row of `weights` [D, K]."""
    with torch.inference_mode(False), torch.enable_grad():
        every_rate = rates.repeat(len(weights), 1).requires_grad_()
        value = objective.value(every_rate, weights.repeat_interleave(len(rates), 0))
        (slopes,) = torch.autograd.grad(value.sum(), every_rate, materialize_grads=True)
    return slopes.view(len(weights), *rates.shape)
