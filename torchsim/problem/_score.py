"""The float64 judge of designs: rates, constraints, and which of two designs is better."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim.model._design import Design, by_subcarrier
from torchsim.model._rates import dbm_of, root_watts
from torchsim.problem._buildable import broken_limits
from torchsim.problem._groups import group_max, group_mean
from torchsim.problem._memory import drop_slices
from torchsim.problem._problem import Problem
from torchsim.problem.objectives._objective import checked_score


class Score(NamedTuple):
    """Per drop: [B] unless it says otherwise."""

    subcarrier_rates: Tensor  # [B, F, K]
    probe_w: Tensor  # [B, P]
    merit: Tensor  # the objective, such that higher is better
    figure: Tensor  # what the history shows
    shortfalls: Tensor  # [B, kinds]: one for each kind of `Problem.constraints`
    buildable: Tensor  # the hardware can do it, within the budget

    @property
    def rates(self) -> Tensor:
        return self.subcarrier_rates.mean(1)

    @property
    def shortfall(self) -> Tensor:
        """Exactly 0 where every constraint on the link holds."""
        return self.shortfalls.sum(1)


def is_better(
    shortfall: Tensor, merit: Tensor, old_shortfall: Tensor, old_merit: Tensor, group: int = 1
) -> Tensor:
    """[B]: constraints come first, then the merit, both as a group's mean. NaN is never better."""
    shortfall = group_mean(shortfall, group)
    old_shortfall = group_mean(old_shortfall, group)
    merit = group_mean(merit, group)
    nearer_to_feasible = shortfall < old_shortfall
    as_near_and_higher = (shortfall == old_shortfall) & (merit > group_mean(old_merit, group))
    return (nearer_to_feasible | as_near_and_higher) & merit.isfinite()


def beats(new: Score, old: Score, group: int = 1) -> Tensor:
    """`is_better`, for a design that the hardware can do in the whole group."""
    better = is_better(new.shortfall, new.merit, old.shortfall, old.merit, group)
    return better & ~group_max(~new.buildable, group)


def transmit_dbm(precoder: Tensor) -> Tensor:
    """[B]: ‖W‖² in dBm, as a mean over the band, for a design's precoder."""
    return dbm_of(_transmit_w(by_subcarrier(precoder)))


def _transmit_w(precoder: Tensor) -> Tensor:
    return squared(precoder).sum((2, 3)).mean(1)


def power_gain(problem: Problem, design: Design) -> Tensor:
    """[B]: radiated power over ‖W‖², and 0 where nothing is sent."""
    stack = problem.stack
    angles = stack.angles_of(design)
    morph = stack.usable_morph(design.morph)
    precoder = by_subcarrier(design.precoder)
    chunks = drop_slices(problem.drops, problem.downlink.bytes_per_drop, device=problem.device)
    radiated = [
        stack.hardware.radiated(angles[drops], morph[drops], precoder[drops]) for drops in chunks
    ]
    sent = _transmit_w(precoder)
    return torch.cat(radiated) / torch.where(sent > 0, sent, 1)


def judge_precoder(problem: Problem, g: Tensor, unit_precoder: Tensor) -> Score:
    """For G of `Downlink.cascade`, and W [B, F, M, K] for a budget of 1. All count as buildable."""
    link = problem.downlink.link(g, unit_precoder)
    objective = problem.criterion
    merit = checked_score(objective, link)
    measures = problem.constraints.measures(link)
    return Score(
        subcarrier_rates=objective.reported_rates(link),
        probe_w=link.probe_w,
        merit=merit,
        figure=objective.history_value(link, merit),
        shortfalls=problem.constraints.shortfalls(measures, slice(None), with_room=False),
        buildable=torch.ones_like(merit, dtype=torch.bool),
    )


def score(problem: Problem, design: Design) -> Score:
    """Judge a `fitted` design as it is."""
    precoder = by_subcarrier(design.precoder) / root_watts(problem.power_dbm)
    g = problem.downlink.cascade(problem.stack.angles_of(design), design.morph)
    broken = torch.stack(list(broken_limits(problem, design).values())).any(0)
    return judge_precoder(problem, g, precoder)._replace(buildable=~broken)
