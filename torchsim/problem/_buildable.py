"""Whether the hardware can do a design, and the nearest design that it can do."""

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import phasor, squared
from torchsim._support._tensors import has_values
from torchsim.kernels._constants import TWO_PI
from torchsim.model._band import nearest_subcarriers
from torchsim.model._design import Design, by_subcarrier, combine_designs
from torchsim.model._rates import root_watts
from torchsim.model.atoms._controls import PHASE_TOLERANCE
from torchsim.model.shapes._projection import projector
from torchsim.problem._constraints import TOLERANCE
from torchsim.problem._groups import group_first
from torchsim.problem._problem import Problem

_ROUNDING = 1e-12  # wavelengths; a shape that breaks its limits by no more stays as it is


def fitted(problem: Problem, design: Design, name: str = "design", start: bool = False) -> Design:
    """`design` checked against the problem, detached, in float64, with one item per drop.

    One precoder serves every subcarrier. A `start` may also be for other subcarriers.
    """
    check.instance(name, design, Design)
    precoder = by_subcarrier(design.precoder)
    given_subcarriers = precoder.shape[1]
    if start or given_subcarriers == 1:
        precoder = precoder[:, nearest_subcarriers(given_subcarriers, problem.stack.subcarriers)]
    design = Design(design.phases, design.morph, precoder, design.states)
    _check_shapes(problem, design, name)
    return combine_designs(
        lambda part: part.detach().expand(problem.drops, *part.shape[1:]).clone(),
        design.to(problem.device, torch.float64),
    )


def _check_shapes(problem: Problem, design: Design, name: str) -> None:
    geometry = problem.geometry
    of_one_drop = {
        "phases": [geometry.layers, geometry.atoms_per_layer],
        "precoder": [geometry.antennas, problem.users],
    }
    if problem.stack.subcarriers > 1:
        of_one_drop["precoder"].insert(0, problem.stack.subcarriers)
    for part, sizes in of_one_drop.items():
        shape = list(getattr(design, part).shape)
        if shape not in ([1, *sizes], [problem.drops, *sizes]):
            raise check.expected(f"{name}.{part}", f"shape {[problem.drops, *sizes]}", shape)


def diagonal_mask(precoder: Tensor) -> Tensor:
    """[M, K]: true where antenna k meets user k."""
    return torch.eye(*precoder.shape[-2:], dtype=torch.bool, device=precoder.device)


def design_at(problem: Problem, angles: Tensor, morph: Tensor, precoder: Tensor) -> Design:
    """With the states that are nearest to `angles`."""
    if problem.atom is not None:  # its response need not be periodic
        angles = angles.remainder(TWO_PI)
    phases, states = problem.stack.controls.setting(angles)
    return Design(phases, morph, precoder, states)


def made_buildable(problem: Problem, design: Design) -> Design:
    """The nearest design that the hardware can do within the budget, from a `fitted` one.

    A shared part is taken from the first drop of each group.
    """
    parts = _parts(problem, design)
    for name in problem.shared:
        parts[name] = group_first(parts[name], problem.drops_per_group)

    morph = parts["morph"]
    if not has_values(morph) or problem.limits.violation(morph).max() > _ROUNDING:
        morph = projector(problem.limits, morph)(morph).contiguous()

    precoder = parts["precoder"]
    if problem.precoding == "diagonal":
        precoder = precoder * diagonal_mask(precoder)
    excess = torch.linalg.matrix_norm(precoder, keepdim=True) / root_watts(problem.power_dbm)
    return design_at(problem, parts["phases"], morph, precoder / excess.clamp(min=1))


def _parts(problem: Problem, design: Design) -> dict[str, Tensor]:
    """By their names in `Problem.shared`; the phases as angles, the precoder as [B, F, M, K]."""
    precoder = by_subcarrier(design.precoder)
    return {"phases": problem.stack.angles_of(design), "morph": design.morph, "precoder": precoder}


def differs_in_group(problem: Problem, design: Design, name: str) -> Tensor:
    """[B]: whether a drop's part of a design is not that of the first drop of its group."""
    part = _parts(problem, design)[name]
    if name == "phases":
        part = phasor(part)  # 0 and 2π are the same
    elif name == "precoder":
        part = part / root_watts(problem.power_dbm)
    difference = part - group_first(part, problem.drops_per_group)
    return difference.abs().flatten(1).amax(1) > PHASE_TOLERANCE


def broken_limits(problem: Problem, design: Design) -> dict[str, Tensor]:
    """For each limit of the hardware, in words, where [B] a `fitted` design breaks it."""
    # [B, F, M, K], as shares of the budget, which each subcarrier has for itself.
    power = squared(by_subcarrier(design.precoder) / root_watts(problem.power_dbm))
    within_budget = power.sum((2, 3)).amax(1) <= 1 + TOLERANCE
    valid_shape = problem.limits.violation(design.morph) <= TOLERANCE

    budget = f"the power budget of {problem.power_dbm:g} dBm"
    shapes = f"the {problem.architecture} shape's limits (morph_range, min_distance, max_step)"
    phases = f"the levels of bits={problem.bits}" if problem.bits else "the atom's states"
    broken = {  # as negations, so that NaN breaks them
        budget: ~within_budget,
        shapes: ~valid_shape,
        phases: ~problem.stack.controls.can_set(design.phases),
    }
    if problem.precoding == "diagonal":
        off_diagonal = (power * ~diagonal_mask(power)).sum((1, 2, 3))
        broken["diagonal precoding"] = off_diagonal > TOLERANCE**2
    for name in problem.shared:
        broken[f"the shared {name}"] = differs_in_group(problem, design, name)
    return broken
