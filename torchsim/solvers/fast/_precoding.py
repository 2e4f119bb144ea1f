"""The precoder as a solver's variables. Noise and budget are 1 throughout.

Each subcarrier has the users' `amplitudes`, and an `attenuation`, ln(budget / power). Where duality
holds, those are all. Otherwise a beam is an MMSE direction with a free part, `beams`, and `nulling`
sets how much it avoids each probe. Such a beam follows G and keeps its nulls while the stack takes
large steps, as a free matrix could not.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsim._support._complex import squared, unit_rows
from torchsim.kernels._constants import TINY
from torchsim.model._design import Design, by_subcarrier
from torchsim.model._rates import root_watts
from torchsim.problem._duality import precoder_from_shares
from torchsim.problem._link import Link
from torchsim.problem._precoders import unit_power
from torchsim.problem._problem import Problem
from torchsim.solvers.driver._variables import Block

_LEAST_AMPLITUDE = 0.1  # a user at exactly zero would have no gradient
_NULLING_SCALE = 4.0  # e-folds of a probe's weight for each unit of its variable
_FIRST_NULLING = 3.0  # the same at first, for a probe with an upper limit; minus for a lower
_POWER_STEP = 4.0  # of the attenuation, over the step of an amplitude
_BEAM_STEP = 0.3

Parts = Mapping[str, Tensor]


class Precoding:
    """How the variables of a problem give its precoder.

    Attributes:
        by_duality: Whether the SINRs follow from the amplitudes in closed form.
        scales_power: Whether the power is not stepped, but set to what the minimum rates need.
        steps_power: Whether the attenuation takes gradient steps.
        blocks: The variables.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, structure = problem, problem.criterion.structure
        limited = len(problem._probe_limits.sign) > 0
        self.diagonal, self._shared = problem.precoding == "diagonal", "precoder" in problem.shared
        steered = limited or (self._shared and not self.diagonal)
        self.by_duality = structure.by_duality and not steered
        self.scales_power = structure.saves_power and not limited and problem.stack.subcarriers == 1
        capped = problem.max_probe_dbm is not None
        self.steps_power = (structure.chooses_power or capped) and not self.scales_power
        self.varies_power = self.scales_power or self.steps_power
        # A closed form knows nothing of constraints, or of other drops.
        free = not (self.by_duality or self.diagonal or steered) and problem.min_rate is None
        self._closed_form = free and self._best(problem.downlink.typical_link(1)) is not None

        limits = problem._probe_limits
        first = limits.sign.new_zeros(problem.probe_count)
        self._first_nulling = first.index_put([limits.probe], -_FIRST_NULLING * limits.sign, True)

        band, users = problem.stack.subcarriers, problem.users
        self.blocks = {
            "amplitudes": Block((band, users), 1.0),
            "attenuation": Block((band, 1), _POWER_STEP * self.steps_power),
        }
        if not (self.by_duality or self.diagonal or self._closed_form):
            shape = band, users, problem.geometry.antennas, 2
            self.blocks["beams"] = Block(
                shape, 1.0 if self._shared else _BEAM_STEP, not self._shared
            )
            if problem.probes is not None and not self._shared:
                self.blocks["nulling"] = Block((band, problem.probe_count), 1.0, True)

    def _best(self, link: Link) -> Tensor | None:
        return self._problem.criterion.best_precoder(link)

    def begin(self, parts: Parts, start: Design) -> None:
        """Set the variables, which are zero, from the start's precoder."""
        precoder = by_subcarrier(start.precoder) / root_watts(self._problem.power_dbm)
        columns = torch.linalg.vector_norm(precoder, dim=2)
        amplitudes = unit_rows(columns) * self._problem.users**0.5
        parts["amplitudes"].copy_(amplitudes.clamp(min=_LEAST_AMPLITUDE))
        if self.varies_power:
            spent = torch.linalg.vector_norm(columns, dim=2, keepdim=True)
            parts["attenuation"].copy_((-2 * spent.log()).nan_to_num(0, 0, 0).clamp(min=0))
        if "beams" in parts and self._shared:
            directions = unit_rows(unit_rows(precoder.mT) + (columns == 0)[..., None])
            parts["beams"].copy_(torch.view_as_real(directions.resolve_conj()))

    def amplitude(self, parts: Parts) -> Tensor | float:
        """[B, F, 1]: the root of the power in use."""
        if not self.varies_power:
            return 1.0
        return (-0.5 * parts["attenuation"].double()).exp()

    def shares(self, parts: Parts) -> Tensor:
        """[B, F, K] in float64: the amplitudes, whose squares add up to the power in use."""
        return unit_rows(parts["amplitudes"].double()) * self.amplitude(parts)

    def matrix(self, g: Tensor, parts: Parts, drop: Any = slice(None)) -> Tensor:
        """W [B, F, M, K] for G [B, F, receivers, M]; `drop` tells the rows' drops."""
        problem, share = self._problem, self.shares(parts)
        if self.by_duality:
            return from_shares(g[:, :, : problem.users], share, self.diagonal)
        if self.diagonal or self._closed_form:
            feeds = torch.eye(g.shape[3], problem.users, dtype=g.dtype, device=g.device)
            if self.diagonal:
                return feeds * share.abs().unsqueeze(2)
            # At the best precoder the score is stationary, so the gradient need not pass here.
            with torch.no_grad():
                whole = unit_power(feeds[None]).expand(*g.shape[:2], -1, -1)
                best = self._best(problem.downlink.link(g, whole, drop))
                assert best is not None
            return best / root_watts(problem.power_dbm)
        beams = torch.view_as_complex(parts["beams"].double().contiguous())
        if not self._shared:
            beams = self._steered(g, share, beams, parts.get("nulling"))
        return unit_rows(beams).mT * share.unsqueeze(2)

    def _steered(self, g: Tensor, share: Tensor, beams: Tensor, nulling: Tensor | None) -> Tensor:
        """[B, F, K, M]: the unit MMSE beams plus L⁻ᴴ·`beams`, with LLᴴ = I + Gᴴ diag(loading) G.

        At any SNR, a step on the free part then changes the rates by about as much in every
        direction, whether it leaks to a receiver or goes where none hears it.
        """
        users, loading = self._problem.users, share.square()
        if nulling is not None:  # a weight of 1 counts as a user, whatever the probe's path loss
            gains = squared(g).sum(3) + TINY
            usual = (loading * gains[..., :users]).mean(2, keepdim=True)
            weight = (_NULLING_SCALE * nulling.double() + self._first_nulling).exp()
            loading = torch.cat([loading, weight * usual / gains[..., users:]], 2)
        identity = torch.eye(g.shape[3], dtype=g.dtype, device=g.device)
        factor = torch.linalg.cholesky_ex(identity + g.mH @ (loading[..., None] * g)).L
        halfway = torch.linalg.solve_triangular(factor, g[:, :, :users].mH, upper=False)
        both = torch.cat([halfway, beams.mT], 3)
        mmse, free = torch.linalg.solve_triangular(factor.mH, both, upper=True).mT.chunk(2, 2)
        return unit_rows(mmse) + free


def from_shares(g: Tensor, share: Tensor, diagonal: bool) -> Tensor:
    """`precoder_from_shares` for G [B, F, K, M], and shares [B, F, K] of any norm up to 1."""
    amplitude = torch.linalg.vector_norm(share, dim=2)[..., None, None]
    unit = precoder_from_shares(
        (amplitude * g).flatten(0, 1), unit_rows(share).flatten(0, 1), diagonal
    )
    return amplitude * unit.unflatten(0, g.shape[:2])
