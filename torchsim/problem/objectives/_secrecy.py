"""The secrecy rate."""

from typing import Any

from torch import Tensor

from torchsim._support import _checks as check
from torchsim.problem._link import Link
from torchsim.problem.objectives._objective import Objective


class Secrecy(Objective):
    """Σ weight · max(0, R_k − the highest rate at which any probe can decode stream k).

    Each term is the secrecy rate of a Gaussian wiretap channel (Leung-Yan-Cheong and Hellman,
    1978), for eavesdroppers that do not cooperate.
    """

    name = "secrecy"
    label = "secrecy rate (bit/s/Hz)"

    def score(self, link: Link) -> Tensor:
        return (link.weights * (link.rates - link.probe_rates.amax(1)).clamp(min=0)).sum(1)

    def check_problem(self, problem: Any) -> None:
        if problem.probes is None:
            raise check.expected("probes", "the eavesdroppers for objective='secrecy'", None)
