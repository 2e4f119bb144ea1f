"""The float64 judge of designs: rates, constraints, and which of two designs is better."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._tensors import has_values
from torchsim.model._cascade import usable_morph
from torchsim.model._design import Design
from torchsim.model._rates import rate_of, root_watts, squared, unit_noise_sinr
from torchsim.model.atoms._phases import quantize
from torchsim.model.diffraction._coefficient import phasor
from torchsim.model.shapes._projection import projector
from torchsim.problem._groups import group_first, group_max, group_mean
from torchsim.problem._memory import drop_slices
from torchsim.problem._problem import Problem

# Wide enough for a design that was stored in float32, and no wider.
TOLERANCE = 1e-6
_PHASE_TOLERANCE = 1e-5
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Score:
    """Per drop: `rates` [B, K], and the rest [B]."""

    rates: Tensor
    merit: Tensor  # the objective, such that higher is better
    figure: Tensor  # what the history shows
    shortfall: Tensor  # see `qos_shortfall`
    buildable: Tensor  # every constraint but QoS holds


def qos_shortfall(rates: Tensor, thresholds: Tensor) -> Tensor:
    """[B]: the bit/s/Hz missing from the minimum rates, over all users; exactly 0 if QoS is met."""
    return (thresholds * (1 - TOLERANCE) - _ROUNDING - rates).clamp(min=0).sum(-1)


def is_better(
    shortfall: Tensor, merit: Tensor, old_shortfall: Tensor, old_merit: Tensor, group: int = 1
) -> Tensor:
    """[B]: meeting QoS comes first, then the merit, both as a group's mean. NaN is never better."""
    shortfall, merit, old_shortfall, old_merit = (
        group_mean(values, group) for values in (shortfall, merit, old_shortfall, old_merit)
    )
    tie = (shortfall == old_shortfall) & (merit > old_merit)
    return ((shortfall < old_shortfall) | tie) & merit.isfinite()


def beats(new: Score, old: Score, group: int = 1) -> Tensor:
    better = is_better(new.shortfall, new.merit, old.shortfall, old.merit, group)
    return better & ~group_max(~new.buildable, group)


def fitted(problem: Problem, design: Design, name: str = "design") -> Design:
    """`design` checked against the problem, detached, in float64, with one item per drop."""
    check.instance(name, design, Design)
    geometry = problem.geometry
    for part, sizes in (
        ("phases", [geometry.layers, geometry.atoms_per_layer]),
        ("precoder", [geometry.antennas, problem.users]),
    ):
        shape = list(getattr(design, part).shape)
        if shape not in ([1, *sizes], [problem.drops, *sizes]):
            raise check.expected(f"{name}.{part}", f"shape {[problem.drops, *sizes]}", shape)
    parts = design.to(problem.device, torch.float64).parts
    return Design(*(part.detach().expand(problem.drops, -1, -1).clone() for part in parts))


def diagonal_mask(precoder: Tensor) -> Tensor:
    """[M, K]: true where antenna k meets user k."""
    return torch.eye(*precoder.shape[-2:], dtype=torch.bool, device=precoder.device)


def made_buildable(problem: Problem, design: Design) -> Design:
    """The nearest design that meets every constraint but QoS, from a `fitted` one.

    A shared part is taken from the first drop of each group.
    """
    design = Design(
        **{
            name: group_first(part, problem._group) if name in problem.shared else part
            for name, part in vars(design).items()
            if part is not None
        }
    )
    morph = design.morph
    if not has_values(morph) or problem.limits.violation(morph).max() > _ROUNDING:
        morph = projector(problem.limits, morph)(morph).contiguous()
    precoder = design.precoder
    if problem.precoding == "diagonal":
        precoder = precoder * diagonal_mask(precoder)
    excess = torch.linalg.matrix_norm(precoder, keepdim=True) / root_watts(problem.power_dbm)
    return Design(quantize(design.phases, problem.bits), morph, precoder / excess.clamp(min=1))


def _buildable(problem: Problem, design: Design, unit_precoder: Tensor) -> Tensor:
    power = squared(unit_precoder)
    valid = problem.limits.violation(design.morph) <= TOLERANCE
    if problem.precoding == "diagonal":
        valid &= (power * ~diagonal_mask(power)).sum((1, 2)) <= TOLERANCE**2
    for name in problem.shared:
        part = unit_precoder if name == "precoder" else getattr(design, name)
        valid &= ~differs_in_group(part, name, problem._group)
    return valid & on_levels(design.phases, problem.bits)


def differs_in_group(part: Tensor, name: str, group: int) -> Tensor:
    """[B]: whether a drop's `part` of a design is not that of the first drop of its group."""
    part = phasor(part) if name == "phases" else part
    return (part - group_first(part, group)).abs().amax((1, 2)) > _PHASE_TOLERANCE


def on_levels(phases: Tensor, bits: int | None) -> Tensor:
    """[B]: whether the hardware can set these phases."""
    return (phasor(phases) - phasor(quantize(phases, bits))).abs().amax((1, 2)) <= _PHASE_TOLERANCE


def transmit_dbm(precoder: Tensor) -> Tensor:
    """[B]: ‖W‖² in dBm, for W in √W."""
    return 10 * squared(precoder).sum((1, 2)).log10() + 30


def power_gain(problem: Problem, design: Design) -> Tensor:
    """[B]: radiated power over ‖W‖², and 0 where nothing is sent."""
    parts = design.phases, usable_morph(problem.channel, design.morph), design.precoder
    radiated = [
        problem._model.radiated_power(problem.geometry, *(part[drops] for part in parts))
        for drops in drop_slices(problem.drops, problem._bytes_per_drop, device=problem.device)
    ]
    sent = squared(design.precoder).sum((1, 2))
    return torch.cat(radiated) / torch.where(sent > 0, sent, 1)


def judge_precoder(problem: Problem, g: Tensor, unit_precoder: Tensor) -> Score:
    """For G of the `scaled_channel` and a budget of 1; `buildable` speaks of the power only."""
    rates = rate_of(unit_noise_sinr(g @ unit_precoder))
    judged = rates, problem.user_weights, transmit_dbm(unit_precoder) + problem.power_dbm - 30
    return Score(
        rates=rates,
        merit=problem._objective._merit(*judged),
        figure=problem._objective._figure(*judged),
        shortfall=qos_shortfall(rates, problem.thresholds),
        buildable=squared(unit_precoder).sum((1, 2)) <= 1 + TOLERANCE,
    )


def score(problem: Problem, design: Design) -> Score:
    """Judge a `fitted` design as it is."""
    precoder = design.precoder / root_watts(problem.power_dbm)
    judged = judge_precoder(problem, problem._cascade(design.phases, design.morph), precoder)
    return replace(judged, buildable=judged.buildable & _buildable(problem, design, precoder))
