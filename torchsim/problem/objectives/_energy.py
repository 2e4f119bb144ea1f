"""Energy efficiency."""

from dataclasses import dataclass

from torch import Tensor

from torchsim._support import _checks as check
from torchsim.problem._link import Link
from torchsim.problem.objectives._objective import Objective, Structure


@dataclass(frozen=True)
class EnergyEfficiency(Objective):
    r"""The weighted sum rate over the power that is drawn, in bit/s/Hz per W.

    $$\frac{\sum_k \mu_k R_k}{\|W\|^2/\eta + P_\text{static} + LN\,P_\text{atom}
    + M P_\text{antenna}}$$

    The problem's `power_dbm` is the most that ‖W‖² may be.

    Args:
        static_w: The power that is drawn whatever is sent.
        amplifier_efficiency: η, above 0 and at most 1.
        atom_w: The power that each atom draws.
        antenna_w: The power that each antenna draws with its RF chain.

    Example:
        >>> EnergyEfficiency(static_w=2.0, amplifier_efficiency=0.35).name
        'energy-efficiency'
    """

    name = "energy-efficiency"
    label = "energy efficiency (bit/s/Hz per W)"

    static_w: float = 1.0
    amplifier_efficiency: float = 1.0
    atom_w: float = 0.0
    antenna_w: float = 0.0

    def __post_init__(self) -> None:
        for name in ("static_w", "atom_w", "antenna_w"):
            vars(self)[name] = check.number(name, getattr(self, name), at_least=0)
        share = check.number("amplifier_efficiency", self.amplifier_efficiency, above=0)
        if share > 1:
            what = "a share of at most 1, such as 0.35"
            raise check.expected("amplifier_efficiency", what, share)
        vars(self).update(amplifier_efficiency=share)
        if not (self.static_w or self.atom_w or self.antenna_w):
            what = "some fixed power, without which it is best to send next to nothing"
            raise check.expected("static_w", what, self.static_w)

    @property
    def structure(self) -> Structure:
        # A subclass with a score of its own may read more than the rates and the power.
        has_this_score = type(self).score is EnergyEfficiency.score
        return Structure(by_duality=has_this_score, chooses_power=True, is_linear=has_this_score)

    def score(self, link: Link) -> Tensor:
        antennas = link.channel.shape[3]
        fixed_w = self.static_w + link.atoms * self.atom_w + antennas * self.antenna_w
        drawn_w = link.power_w / self.amplifier_efficiency + fixed_w
        return (link.weights * link.rates).sum(1) / drawn_w
