"""The secrecy rate."""

from typing import Any

from torch import Tensor

from torchsim._support import _checks as check
from torchsim.problem._link import Link
from torchsim.problem.objectives._objective import Objective, Structure


class Secrecy(Objective):
    """Σ weight · max(0, R_k − the highest rate at which any probe can decode stream k).

    Each term is the secrecy rate of a Gaussian wiretap channel (Leung-Yan-Cheong and Hellman,
    1978), for eavesdroppers that do not cooperate.
    """

    name = "secrecy"
    label = "secrecy rate (bit/s/Hz)"
    structure = Structure(chooses_power=True, near_sum_rate=True)

    def score(self, link: Link) -> Tensor:
        margins = link.weights * (link.rates - link.probe_rates.amax(1))
        # Where no stream is secret the score is flat, so it takes the slope of the margins.
        lost = margins.sum(1) * (margins <= 0).all(1)
        return margins.clamp(min=0).sum(1) + (lost - lost.detach())

    def check_problem(self, problem: Any) -> None:
        if problem.probes is None:
            raise check.expected("probes", "the eavesdroppers for objective='secrecy'", None)
