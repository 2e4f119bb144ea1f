"""The capacity of one user with several antennas."""

from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import unit_rows
from torchsim.kernels._constants import TINY
from torchsim.problem._link import Link
from torchsim.problem.objectives._objective import Objective, Structure


def _over_noise(link: Link) -> Tensor:
    return link.channel * link.noise_w.rsqrt()[:, None, :, None]


class Capacity(Objective):
    """log₂ det(I + GWWᴴGᴴ/σ²): Telatar, "Capacity of multi-antenna Gaussian channels" (1999)."""

    name = "capacity"
    label = "capacity (bit/s/Hz)"
    structure = Structure(one_user=True, above_sum_rate=True)

    def reported_rates(self, link: Link) -> Tensor:
        """Of the streams, each decoded after the later ones are cancelled. They add up exactly."""
        received = _over_noise(link) @ link.precoder
        identity = torch.eye(received.shape[3], dtype=received.dtype, device=received.device)
        factor = torch.linalg.cholesky_ex(identity + received.mH @ received).L
        return 2 * factor.diagonal(0, 2, 3).real.log2()

    def score(self, link: Link) -> Tensor:
        return self.reported_rates(link).sum(2).mean(1)

    def best_precoder(self, link: Link) -> Tensor:
        """Water-filling over the singular values of each subcarrier, strongest stream first."""
        g, budget = _over_noise(link), link.power_w[:, None, None]
        gains, mixes = (part.flip(-1) for part in torch.linalg.eigh((g @ g.mH).nan_to_num(0, 0, 0)))
        gains = gains.maximum(1e-14 * gains[..., :1] + TINY)
        # With the n strongest modes in use, the water stands at the nth of these levels.
        floors = gains.reciprocal() - gains[..., :1].reciprocal()
        levels = (budget + floors.cumsum(-1)) / torch.ones_like(floors).cumsum(-1)
        powers = (levels.amin(-1, keepdim=True) - floors).clamp(min=0)
        return unit_rows((g.mH @ mixes).mT).mT * powers.sqrt().unsqueeze(-2)

    def check_problem(self, problem: Any) -> None:
        for name in ("min_rate", "weights"):
            if getattr(problem, name) is not None:
                what = "None for objective='capacity', whose receivers are one user's antennas"
                raise check.expected(name, what, getattr(problem, name))
