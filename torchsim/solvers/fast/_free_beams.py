"""Precoders whose beams are variables, for all that duality and closed forms do not cover."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support._complex import squared, unit_rows
from torchsim.kernels._constants import TINY
from torchsim.model._design import Design
from torchsim.problem._problem import Problem
from torchsim.solvers.driver._variables import Block
from torchsim.solvers.fast._precoding import Power, PrecoderParts, Precoding

_STEERING_STEP = 0.3  # over the step of an amplitude
_NULLING_SCALE = 4.0  # e-folds of a probe's weight for each unit of its variable
_FIRST_NULLING = 3.0  # e-folds at first, for a probe with an upper limit; minus for a lower one
# A probe's loading times its gain stays under the larger of these two limits. More would deepen no
# null that matters, and rounding would swamp the identity in LLᴴ.
_MOST_WEIGHT = 1e3
_DEEPEST_NULL = 1e8
# Once the stack has lowered a probe's gain by this factor, its loading grows no more. The direction
# of its channel is soon mere rounding, and the beams must not follow that.
_STACK_NULL = 1e-4


def _beam_block(problem: Problem, step: float) -> Block:
    return Block((problem.stack.subcarriers, problem.users, problem.geometry.antennas, 2), step)


def _beams(parts: PrecoderParts) -> Tensor:
    """[B, F, K, M], complex."""
    assert parts.beams is not None
    return torch.view_as_complex(parts.beams.double().contiguous())


class SharedBeams(Precoding):
    """w_k = share_k · beam_k / ‖beam_k‖. It does not depend on G, so drops can share it."""

    def __init__(self, problem: Problem, power: Power) -> None:
        super().__init__(problem, power)
        self.blocks["beams"] = _beam_block(problem, step=1.0)

    def begin(self, parts: PrecoderParts, start: Design) -> None:
        super().begin(parts, start)
        beams = self._unit_precoder(start).mT
        is_silent = torch.linalg.vector_norm(beams, dim=3, keepdim=True) == 0
        directions = unit_rows(unit_rows(beams) + is_silent)  # a silent user gets all antennas
        assert parts.beams is not None
        parts.beams.copy_(torch.view_as_real(directions.resolve_conj()))

    def matrix(self, g: Tensor, parts: PrecoderParts, drop: Any = slice(None)) -> Tensor:
        return unit_rows(_beams(parts)).mT * self.shares(parts).unsqueeze(2)


class SteeredBeams(Precoding):
    """Each beam is an MMSE direction plus a free part b_k:

        w_k ∝ u_k / ‖u_k‖ + L⁻ᴴ b_k,    u_k = (LLᴴ)⁻¹ g_k*,    LLᴴ = I + Gᴴ diag(loading) G.

    A user's loading is its power, and `nulling` sets that of each probe. Such a beam follows G and
    keeps its nulls while the stack takes large steps, as a free matrix could not. Through L⁻ᴴ, a
    step on b_k changes the rates by about as much in every direction and at any SNR, whether it
    leaks to a receiver or goes where none hears it.
    """

    def __init__(self, problem: Problem, power: Power) -> None:
        super().__init__(problem, power)
        self.blocks["beams"] = _beam_block(problem, _STEERING_STEP)
        probes = problem.probe_count
        if probes:
            self.blocks["nulling"] = Block((problem.stack.subcarriers, probes), step=1.0)
        signs = sum(limit.probe_signs(probes) for limit in problem.constraints.limits)
        self._first_nulling = -_FIRST_NULLING * signs

    def begin(self, parts: PrecoderParts, start: Design) -> None:
        """With too few antennas for all nulls, each probe begins with no more weight than noise.

        Beams that tried to null it would give up users. The stack can often make the null instead.
        """
        super().begin(parts, start)
        problem = self._problem
        receivers = problem.users + problem.probe_count
        if parts.nulling is None or problem.geometry.antennas >= receivers:
            return
        g = problem.downlink.cascade(problem.stack.angles_of(start), start.morph)
        loading = self._loading(g, self.shares(parts), parts.nulling, slice(None))
        over_noise = (loading * squared(g).sum(3))[..., problem.users :]
        parts.nulling.copy_(-over_noise.clamp(min=1).log() / _NULLING_SCALE)

    def reset(self, parts: PrecoderParts, random: np.random.Generator | None) -> None:
        super().reset(parts, random)
        for part in (parts.beams, parts.nulling):
            if part is not None:
                part.zero_()

    def matrix(self, g: Tensor, parts: PrecoderParts, drop: Any = slice(None)) -> Tensor:
        share = self.shares(parts)
        beams = _beams(parts)
        loading = self._loading(g, share, parts.nulling, drop)
        receivers, antennas = g.shape[2:]
        few_receivers = 2 * receivers < antennas
        solve = _through_receivers if few_receivers else _through_antennas
        mmse, free = solve(g, loading, beams)
        return unit_rows(unit_rows(mmse) + free).mT * share.unsqueeze(2)

    def _loading(self, g: Tensor, share: Tensor, nulling: Tensor | None, drop: Any) -> Tensor:
        """[B, F, K + P]. A probe with the weight 1 counts as a user, whatever its path loss."""
        of_users = share.square()
        if nulling is None:
            return of_users
        users = self._problem.users
        gains = squared(g).sum(3) + TINY
        usual_snr = (of_users * gains[..., :users]).mean(2, keepdim=True)
        weight = (_NULLING_SCALE * nulling.double() + self._first_nulling).exp()
        most = (_MOST_WEIGHT * usual_snr).clamp(min=_DEEPEST_NULL)
        strengths = self._problem.downlink.probe_strengths[drop, None]
        least_gains = _STACK_NULL * strengths * gains[..., :users].mean(2, keepdim=True)
        of_probes = (weight * usual_snr).minimum(most) / (gains[..., users:] + least_gains)
        return torch.cat([of_users, of_probes], 2)


class _Directions(NamedTuple):
    """The two parts of `SteeredBeams`, each [B, F, K, M]."""

    mmse: Tensor  # u_k, up to a positive factor
    free: Tensor  # L⁻ᴴ b_k


def _through_antennas(g: Tensor, loading: Tensor, beams: Tensor) -> _Directions:
    """L is the Cholesky factor, so the time grows with M³."""
    users = beams.shape[2]
    antennas = g.shape[3]
    identity = torch.eye(antennas, dtype=g.dtype, device=g.device)
    factor = torch.linalg.cholesky_ex(identity + g.mH @ (loading[..., None] * g)).L
    matched = g[:, :, :users].mH  # the columns g_k*
    whitened = torch.linalg.solve_triangular(factor, matched, upper=False)  # L⁻¹ g_k*

    # One solve applies L⁻ᴴ to both.
    columns = torch.cat([whitened, beams.mT], 3)
    solved = torch.linalg.solve_triangular(factor.mH, columns, upper=True)
    mmse, free = solved.mT.chunk(2, 2)
    return _Directions(mmse, free)


def _through_receivers(g: Tensor, loading: Tensor, beams: Tensor) -> _Directions:
    """Only the span of the receivers' channels needs a solve, so the time grows with M.

    With A = diag(√loading) G and the Cholesky factor CCᴴ = I + AAᴴ,

        u_k ∝ Aᴴ (CCᴴ)⁻¹ e_k,    L⁻ᴴ = I − Aᴴ C⁻ᴴ (C + I)⁻¹ A.

    The second is Andrews's square root of (I + AᴴA)⁻¹.
    """
    users = beams.shape[2]
    receivers = g.shape[2]
    loaded = (loading + TINY).sqrt()[..., None] * g  # A
    identity = torch.eye(receivers, dtype=g.dtype, device=g.device)
    factor = torch.linalg.cholesky_ex(identity + loaded @ loaded.mH).L  # C

    # The columns C⁻¹ e_k and (C + I)⁻¹ A b_k.
    for_mmse = torch.linalg.solve_triangular(factor, identity[:, :users], upper=False)
    for_free = torch.linalg.solve_triangular(factor + identity, loaded @ beams.mT, upper=False)

    # Aᴴ C⁻ᴴ applies to both. It gives u_k, and the part of b_k that L⁻ᴴ takes away.
    columns = torch.cat([for_mmse, for_free], 3)
    solved = torch.linalg.solve_triangular(factor.mH, columns, upper=True)
    mmse, taken_away = (loaded.mH @ solved).mT.chunk(2, 2)
    return _Directions(mmse, free=beams - taken_away)
