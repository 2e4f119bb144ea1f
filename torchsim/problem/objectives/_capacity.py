"""The capacity of one user with several antennas."""

from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import unit_rows
from torchsim.problem._link import Link
from torchsim.problem._mimo_rates import water_filling
from torchsim.problem.objectives._objective import Objective, Structure


def _over_noise(link: Link) -> Tensor:
    """G/σ [B, F, K, M]."""
    return link.channel * link.noise_w.rsqrt()[:, None, :, None]


class Capacity(Objective):
    """log₂ det(I + GWWᴴGᴴ/σ²): Telatar, "Capacity of multi-antenna Gaussian channels" (1999)."""

    name = "capacity"
    label = "capacity (bit/s/Hz)"
    structure = Structure(one_user=True, above_sum_rate=True)

    def reported_rates(self, link: Link) -> Tensor:
        """[B, F, K], of the streams, each decoded after the later ones are cancelled.

        With R = GW/σ and I + RᴴR = LLᴴ, stream k has log₂ L_kk². Their sum is the log det.
        """
        received = _over_noise(link) @ link.precoder
        streams = received.shape[3]
        identity = torch.eye(streams, dtype=received.dtype, device=received.device)
        factor = torch.linalg.cholesky_ex(identity + received.mH @ received).L
        return 2 * factor.diagonal(0, 2, 3).real.log2()

    def score(self, link: Link) -> Tensor:
        return self.reported_rates(link).sum(2).mean(1)

    def best_precoder(self, link: Link) -> Tensor:
        """Water-filling over the singular values of each subcarrier, strongest stream first."""
        g = _over_noise(link)
        # G = U S Vᴴ gives GGᴴ = U S² Uᴴ, and the beams V are the columns of GᴴU at unit length.
        rising = torch.linalg.eigh((g @ g.mH).nan_to_num(0, 0, 0))
        gains = rising.eigenvalues.flip(-1)
        u = rising.eigenvectors.flip(-1)
        powers = water_filling(gains, budget=link.power_w[:, None, None])
        beams = unit_rows((g.mH @ u).mT).mT
        return beams * powers.sqrt().unsqueeze(-2)

    def check_problem(self, problem: Any) -> None:
        for name in ("min_rate", "weights"):
            if getattr(problem, name) is not None:
                what = "None for objective='capacity', whose receivers are one user's antennas"
                raise check.expected(name, what, getattr(problem, name))
