"""The secrecy rate."""

from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.kernels._constants import TINY
from torchsim.problem._link import Link
from torchsim.problem.objectives._objective import Objective, Structure

_WEIGHT_BELOW_ZERO = 0.02  # bit/s/Hz; small, so that it hardly moves the mean of a group
_NORM = 4  # its order


class Secrecy(Objective):
    """Σ weight · max(0, R_k − the highest rate at which any probe can decode stream k).

    Each term is the secrecy rate of a Gaussian wiretap channel (Leung-Yan-Cheong and Hellman,
    1978), for eavesdroppers that do not cooperate.
    """

    name = "secrecy"
    label = "secrecy rate (bit/s/Hz)"
    structure = Structure(chooses_power=True, near_sum_rate=True)

    def score(self, link: Link) -> Tensor:
        """Where no stream is secret, it is below zero and rises as the best stream comes nearer."""
        margins = link.rates - link.probe_rates.amax(1)
        secrecy = (link.weights * margins.clamp(min=0)).sum(1)
        return torch.where(secrecy > 0, secrecy, _WEIGHT_BELOW_ZERO * _nearness(link))

    def history_value(self, link: Link, score: Tensor) -> Tensor:
        return score.clamp(min=0)

    def check_problem(self, problem: Any) -> None:
        if problem.probes is None:
            raise check.expected("probes", "the eavesdroppers for objective='secrecy'", None)


def _nearness(link: Link) -> Tensor:
    """[B]: ln(rate / overheard rate) of the best stream; the margin would rise by sending nothing.

    The best design leaves several probes with equal rates, where their maximum has a kink that
    stops L-BFGS. So a norm of their rates stands in for it.
    """
    log_overheard = (_NORM * (link.probe_rates + TINY).log()).logsumexp(1) / _NORM
    log_ratios = (link.rates + TINY).log() - log_overheard
    return log_ratios.masked_fill(link.weights == 0, -torch.inf).amax(1).clamp(max=0)
