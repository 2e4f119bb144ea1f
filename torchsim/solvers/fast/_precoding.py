"""The ways to get a precoder from a solver's variables. Noise and budget are 1 throughout.

In all of them, each subcarrier has the users' `amplitudes`, which count only in proportion to each
other, and an `attenuation`, ln(budget / power). Together they give each user's share:

    share = amplitudes / ‖amplitudes‖ · exp(−attenuation / 2).
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support._complex import unit_rows
from torchsim.model._design import Design, by_subcarrier
from torchsim.model._rates import root_watts
from torchsim.problem._duality import from_shares
from torchsim.problem._precoders import unit_power
from torchsim.problem._problem import Problem
from torchsim.solvers.driver._variables import Block

_LEAST_AMPLITUDE = 0.1  # a user at exactly zero would have no gradient
_LEAST_RANDOM_AMPLITUDE = 0.2
_POWER_STEP = 4.0  # of the attenuation, over the step of an amplitude


class Power(Enum):
    """What sets the attenuation."""

    WHOLE_BUDGET = auto()  # it stays 0
    STEPPED = auto()  # gradient steps
    LEAST = auto()  # between iterations, it is set to what the minimum rates need


class PrecoderParts(NamedTuple):
    """Views of a batch of points. Only free beams have the last two."""

    amplitudes: Tensor  # [B, F, K]
    attenuation: Tensor  # [B, F, 1]
    beams: Tensor | None = None  # [B, F, K, M, 2], real and imaginary
    nulling: Tensor | None = None  # [B, F, P]

    def present(self) -> dict[str, Tensor]:
        return {name: part for name, part in self._asdict().items() if part is not None}


class Precoding(ABC):
    """How the variables of a problem give its precoder.

    Attributes:
        blocks: The variables, by their names in `PrecoderParts`.
    """

    def __init__(self, problem: Problem, power: Power) -> None:
        self.power = power
        self._problem = problem
        subcarriers = problem.stack.subcarriers
        power_step = _POWER_STEP if power is Power.STEPPED else 0.0
        self.blocks = {
            "amplitudes": Block((subcarriers, problem.users), step=1.0, leads=True),
            "attenuation": Block((subcarriers, 1), power_step, non_negative=True),
        }

    @abstractmethod
    def matrix(self, g: Tensor, parts: PrecoderParts, drop: Any = slice(None)) -> Tensor:
        """W [B, F, M, K] for G [B, F, receivers, M]; `drop` tells the rows' drops."""

    def begin(self, parts: PrecoderParts, start: Design) -> None:
        """Set the variables, which are zero, from the start's precoder."""
        sent = torch.linalg.vector_norm(self._unit_precoder(start), dim=2)  # to each user
        amplitudes = unit_rows(sent) * self._problem.users**0.5  # near 1, as the steps expect
        parts.amplitudes.copy_(amplitudes.clamp(min=_LEAST_AMPLITUDE))
        if self.power is not Power.WHOLE_BUDGET:
            root_power = torch.linalg.vector_norm(sent, dim=2, keepdim=True)
            parts.attenuation.copy_((-2 * root_power.log()).nan_to_num(0, 0, 0).clamp(min=0))

    def reset(self, parts: PrecoderParts, random: np.random.Generator | None) -> None:
        """For a new trial: equal amplitudes, or `random` ones that favour a few users."""
        parts.amplitudes.fill_(1.0)
        if random is not None:
            drawn = random.exponential(size=self._problem.users) ** 2 + _LEAST_RANDOM_AMPLITUDE
            parts.amplitudes.copy_(parts.amplitudes.new_tensor(drawn / np.sqrt(np.mean(drawn**2))))

    def root_power(self, parts: PrecoderParts) -> Tensor | float:
        """[B, F, 1]: the root of the power in use."""
        if self.power is Power.WHOLE_BUDGET:
            return 1.0
        return (-0.5 * parts.attenuation.double()).exp()

    def power_w(self, parts: PrecoderParts) -> Tensor:
        """[B]: the power in use in watts, as a mean over the band."""
        budget_w = root_watts(self._problem.power_dbm) ** 2
        if self.power is Power.WHOLE_BUDGET:
            rows = len(parts.amplitudes)
            return parts.amplitudes.new_full((rows,), budget_w, dtype=torch.float64)
        return budget_w * (-parts.attenuation.double()).exp().mean((1, 2))

    def shares(self, parts: PrecoderParts) -> Tensor:
        """[B, F, K] in float64. Their squares add up to the power in use."""
        return unit_rows(parts.amplitudes.double()) * self.root_power(parts)

    def _unit_precoder(self, design: Design) -> Tensor:
        return by_subcarrier(design.precoder) / root_watts(self._problem.power_dbm)

    def _feeds(self, g: Tensor) -> Tensor:
        """[M, K]: antenna k feeds user k."""
        return torch.eye(g.shape[3], self._problem.users, dtype=g.dtype, device=g.device)


class ByDuality(Precoding):
    """The shares are those of the dual uplink, and the best precoder follows from them."""

    def matrix(self, g: Tensor, parts: PrecoderParts, drop: Any = slice(None)) -> Tensor:
        return from_shares(g[:, :, : self._problem.users], self.shares(parts), diagonal=False)


class Diagonal(Precoding):
    """Power control only: the shares are the precoder's diagonal."""

    def matrix(self, g: Tensor, parts: PrecoderParts, drop: Any = slice(None)) -> Tensor:
        return self._feeds(g) * self.shares(parts).abs().unsqueeze(2)


class ClosedForm(Precoding):
    """The objective's own `best_precoder`. The variables are not used."""

    def matrix(self, g: Tensor, parts: PrecoderParts, drop: Any = slice(None)) -> Tensor:
        problem = self._problem
        # At the best precoder the score is stationary, so the gradient need not pass here.
        with torch.no_grad():
            whole_budget = unit_power(self._feeds(g)[None]).expand(*g.shape[:2], -1, -1)
            best = problem.criterion.best_precoder(problem.downlink.link(g, whole_budget, drop))
        assert best is not None
        return best / root_watts(problem.power_dbm)


class NoPrecoder(Precoding):
    """For a score of the channels alone. It reports the rates of equal shares."""

    def matrix(self, g: Tensor, parts: PrecoderParts, drop: Any = slice(None)) -> Tensor:
        to_users = g[:, :, : self._problem.users].detach()
        equal_shares = unit_rows(torch.ones_like(to_users[..., 0].real))
        return from_shares(to_users, equal_shares, diagonal=False)
