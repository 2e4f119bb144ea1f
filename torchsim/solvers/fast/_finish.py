"""From the solver's variables to a design, in float64 and with the precoder solved for."""

import torch
from torch import Tensor

from torchsim.kernels._constants import TWO_PI
from torchsim.model._design import Design
from torchsim.model._rates import root_watts, sinr_of
from torchsim.model.atoms._phases import quantize
from torchsim.model.diffraction._gaps import unit_rows
from torchsim.model.shapes._projection import ColumnProjection
from torchsim.problem._balancing import balanced_shares, least_scaled
from torchsim.problem._duality import precoder_from_shares
from torchsim.problem._groups import group_first
from torchsim.problem._hold import with_held
from torchsim.problem._problem import Problem
from torchsim.problem._score import is_better, judge_precoder, made_buildable
from torchsim.solvers.fast._state import attenuation, beams, has_beams, shares, split


def finished_design(problem: Problem, x: Tensor, start: Design, hold: tuple[str, ...]) -> Design:
    x = x.double()
    _, phases, morph = split(problem, x)
    phases = quantize(phases.remainder(TWO_PI), problem.bits)
    morph = problem.limits.shrunk(ColumnProjection(problem.limits, morph)(morph))
    stack = with_held(made_buildable(problem, Design(phases, morph, start.precoder)), start, hold)
    unit = _precoder(problem, problem._cascade(stack.phases, stack.morph), x)
    return Design(stack.phases, stack.morph, root_watts(problem.power_dbm) * unit)


def _from_shares(problem: Problem, g: Tensor, share: Tensor) -> Tensor:
    amplitude = torch.linalg.vector_norm(share, dim=1)[:, None, None]
    diagonal = problem.precoding == "diagonal"
    return amplitude * precoder_from_shares(amplitude * g, unit_rows(share), diagonal)


def _precoder(problem: Problem, g: Tensor, x: Tensor) -> Tensor:
    """For a budget of 1."""
    objective, least_sinr = problem._objective, sinr_of(problem.thresholds)
    share = shares(problem, x) * (-0.5 * attenuation(problem, x)).exp()[:, None]
    if has_beams(problem):
        found = unit_rows(beams(problem, x).mT).mT * share[:, None]
    else:
        found = _from_shares(problem, g, share)
    if "precoder" in problem.shared:
        found = group_first(found, problem._group)
        return (
            least_scaled(g, found, least_sinr, problem._group) if objective._saves_power else found
        )
    if not objective._is_minimum:
        return found
    scales = None
    if not objective._saves_power:
        scales = objective._rate_scales(problem.user_weights, problem.thresholds)
    exact = balanced_shares(g, share, least_sinr, scales, problem.precoding == "diagonal")
    balanced = _from_shares(problem, g, exact.nan_to_num(0, 0, 0))
    new, old = (judge_precoder(problem, g, each) for each in (balanced, found))
    better = is_better(new.shortfall, new.merit, old.shortfall, old.merit)
    return torch.where(better[:, None, None], balanced, found)
