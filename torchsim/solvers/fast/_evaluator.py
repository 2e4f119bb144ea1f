"""The value and the gradient in torch, for any propagation model and objective."""

from functools import partial

import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.kernels._constants import TINY
from torchsim.model._propagation import Pullback
from torchsim.model._rates import unit_noise_sinr
from torchsim.problem._duality import sinr_for
from torchsim.problem._groups import group_first, group_mean
from torchsim.problem._problem import Problem
from torchsim.problem._utility import precoded_utility, utility
from torchsim.solvers._cascades import Cascades
from torchsim.solvers._stepper import Evaluation
from torchsim.solvers._variables import Variables
from torchsim.solvers.fast._state import State, attenuation, beams, has_beams, shares, split
from torchsim.solvers.fast._terms import judge, pool_size


class Evaluator:
    """For the rows of `state`. Unless `shaping`, the shape stays that of `state.x`."""

    def __init__(
        self,
        problem: Problem,
        variables: Variables,
        state: State,
        shaping: bool,
        hold: tuple[str, ...] = (),
    ) -> None:
        self._problem, self._variables, self._state = problem, variables, state
        self._shaping, self._diagonal = shaping, problem.precoding == "diagonal"
        _, phases, heights = split(problem, state.x)
        fixed = None if shaping else heights.clone()
        one_shape = "morph" in problem.shared or (
            fixed is not None
            and has_values(fixed)
            and fixed.equal(group_first(fixed, problem._group))
        )
        alike = problem._group if one_shape and "phases" in problem.shared else 1
        channel = problem.scaled_channel[state.drop].to(state.x.dtype)
        self._cascades = Cascades(problem._model, problem.limits, channel, fixed, alike)
        self._constant = None
        if "phases" in hold and not shaping:
            self._constant = self._cascades(phases, heights)[0]

    def _cascade(self, x: Tensor) -> tuple[Tensor, Pullback | None]:
        if self._constant is not None:
            return self._constant, None
        return self._cascades(*split(self._problem, x)[1:])

    def _amplitude(self, x: Tensor) -> Tensor | float:
        if not self._problem._objective._saves_power:
            return 1.0
        return (-0.5 * attenuation(self._problem, x).double()).exp()[:, None]

    def _unit_beams(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """[B, M, K] with columns of norm 1, and the norms [B, 1, K] that they had."""
        columns = beams(self._problem, x).to(torch.complex128)
        norms = torch.linalg.vector_norm(columns, dim=1, keepdim=True) + TINY
        return columns / norms, norms

    def __call__(self, x: Tensor) -> Evaluation:
        """`extra` is the SINRs [B, K]."""
        problem, state, gradient = self._problem, self._state, torch.zeros_like(x)
        by_amplitude, by_phase, by_height = split(problem, gradient)
        amplitudes, amplitude = split(problem, x)[0].double(), self._amplitude(x)
        length = torch.linalg.vector_norm(amplitudes, dim=1, keepdim=True) + TINY
        unit = share = amplitudes / length
        if isinstance(amplitude, Tensor):
            share, length = unit * amplitude, length / amplitude
        g, pullback = self._cascade(x)
        wide = g.to(torch.complex128)
        judged = partial(judge, problem, state.drop, pool=pool_size(problem))
        if has_beams(problem):
            columns, norms = self._unit_beams(x)
            value, sinr, by_cascade, by_precoder = precoded_utility(
                wide, columns * share[:, None], state.terms, judged
            )
            by_share = (by_precoder * columns).real.sum(1)
            across = by_precoder.conj() - by_share[:, None] * columns
            beams(problem, gradient).copy_(across * share[:, None] / norms)
        else:
            value, sinr, by_cascade, by_share = utility(
                wide, share, state.terms, self._diagonal, judged
            )
        radial = (unit * by_share).sum(1, keepdim=True)
        by_amplitude.copy_(torch.addcmul(by_share, unit, radial, value=-1) / length)
        if pullback is not None:
            by_phase[:], by_height[:] = pullback(by_cascade.to(g.dtype))
        cost = self._variables.penalise(x, gradient, state.pulls, self._shaping)
        return Evaluation(value - cost, gradient, sinr)

    def _values(self, g: Tensor, drops: slice) -> Tensor:
        """[..., drops] for G [..., drops, K, M], with the precoder's variables as they are."""
        problem, state, g = self._problem, self._state, g.to(torch.complex128)
        x = state.x[drops]
        share = shares(problem, x) * self._amplitude(x)
        if has_beams(problem):
            sinr = unit_noise_sinr(g @ (self._unit_beams(x)[0] * share[:, None]))
        else:
            sinr = sinr_for(g, share, self._diagonal)
        copies = sinr[..., 0, 0].numel()
        terms, drop = state.terms[drops].repeat(copies, 1, 1), state.drop[drops].repeat(copies)
        return judge(problem, drop, sinr.flatten(0, -2), terms)[0].view(sinr.shape[:-1])

    def _for_all_who_share(self, values: Tensor) -> Tensor:
        group = self._problem._group if "phases" in self._problem.shared else 1
        return group_mean(values, group)

    def value_at(self, phases: Tensor) -> Tensor:
        """[B]: what `search_levels` maximises."""
        g = self._cascades(phases, split(self._problem, self._state.x)[2])[0]
        return self._for_all_who_share(self._values(g, slice(None)))

    def values_after(self, phases: Tensor, trials: Tensor) -> Tensor:
        """[T, B, L, N]: `value_at` if only one atom took its phase from `trials`."""
        parts = [self._values(g, drops) for drops, g in self._cascades.single_moves(phases, trials)]
        return self._for_all_who_share(torch.cat(parts, 3).movedim(3, 0)).movedim(0, 1)
