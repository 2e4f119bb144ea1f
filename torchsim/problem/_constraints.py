"""The constraints on a link: minimum rates and probe levels, as bounds on C measures.

The first K measures are the users' SINRs; over a band, the SINRs that give the mean rates. Each
other one is the power at a probe over a limit on it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim.kernels._constants import TINY
from torchsim.model._rates import LN2, root_watts
from torchsim.problem._link import Link

TOLERANCE = 1e-6  # wide enough for a design that was stored in float32, and no wider
_ROUNDING = 1e-12


def qos_shortfall(rates: Tensor, thresholds: Tensor) -> Tensor:
    """[B]: the bit/s/Hz missing from the minimum rates, over all users; exactly 0 if QoS is met."""
    return (thresholds * (1 - TOLERANCE) - _ROUNDING - rates).clamp(min=0).sum(-1)


class ProbeLimits(NamedTuple):
    """Each [J], with an item for every limit on a probe."""

    probe: Tensor  # its number
    watts: Tensor
    sign: Tensor  # 1 for a least power, −1 for a most

    @classmethod
    def of(cls, least_dbm: Tensor, most_dbm: Tensor, device: torch.device) -> "ProbeLimits":
        """From [P] each, on the CPU, with NaN where a probe has no such limit."""
        both = torch.stack([least_dbm, most_dbm])
        side, probe = both.isfinite().nonzero().unbind(1)
        parts = probe, root_watts(both[side, probe]).square(), 1 - 2 * side.double()
        return cls._make(part.to(device) for part in parts)

    def measures(self, link: Link) -> Tensor:
        """[B, J]."""
        return link.probe_w[:, self.probe] / self.watts

    def shortfall(self, measures: Tensor, room: float = -TOLERANCE) -> Tensor:
        """[B]: the doublings of power by which the limits are missed, with `room` to spare."""
        return (room - self.sign * (measures + TINY).log()).clamp(min=0).sum(-1) / LN2

    def excess(self, measures: Tensor) -> Tensor:
        """[B]: the factor, 1 or more, by which the power must fall to meet every upper limit."""
        return torch.nn.functional.pad(measures * (self.sign < 0), (0, 1), value=1.0).amax(1)
