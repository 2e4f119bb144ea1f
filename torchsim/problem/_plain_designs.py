"""Valid designs that need no solver and no network: the flat stack, and a random one."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsim.model._design import Design
from torchsim.model._rates import root_watts
from torchsim.problem._buildable import made_buildable
from torchsim.problem._groups import group_first
from torchsim.problem._precoders import unit_power, zero_forcing
from torchsim.problem._problem import Problem

_START_STREAM = 1  # keeps these draws apart from others that have the same seed


def _with_simple_precoder(problem: Problem, phases: Tensor, morph: Tensor) -> Design:
    """Zero-forcing, or equal powers if the precoding is diagonal."""
    shape = (problem.geometry.antennas, problem.users)
    equal = unit_power(torch.eye(*shape, device=problem.device, dtype=torch.float64)[None])
    equal = equal.expand(1, problem.stack.subcarriers, -1, -1)
    design = made_buildable(problem, Design(phases, morph, root_watts(problem.power_dbm) * equal))
    if problem.precoding == "diagonal":
        return design
    to_all_receivers = problem.downlink.cascade(problem.stack.angles_of(design), design.morph)
    g = to_all_receivers[:, :, : problem.users]  # [B, F, K, M], without the probes
    precoder = zero_forcing(g.flatten(0, 1), problem.power_dbm).unflatten(0, g.shape[:2])
    if "precoder" in problem.shared:
        precoder = group_first(precoder, problem.drops_per_group)
    return Design(design.phases, design.morph, precoder, design.states)


def flat_start(problem: Problem) -> Design:
    shape = (problem.drops, *problem.limits.upper.shape)
    zeros = torch.zeros(shape, dtype=torch.float64, device=problem.device)
    return _with_simple_precoder(problem, zeros, zeros.clone())


def random_start(
    problem: Problem, drops: slice, seed: int, restart: int = 0, morph: Tensor | None = None
) -> Design:
    """Uniform phases and, unless `morph` is given, heights; drop `i` has a stream of its own."""
    shape = (2, *problem.limits.upper.shape)  # for the phases, and for the heights
    draws = [
        np.random.default_rng([seed, index, restart, _START_STREAM]).uniform(-1, 1, shape)
        for index in range(drops.start, drops.stop)
    ]
    for_phases, for_heights = torch.from_numpy(np.stack(draws)).to(problem.device).unbind(1)
    if morph is None:
        morph = for_heights * problem.geometry.morph_range
    return _with_simple_precoder(problem, _uniform_angles(problem, for_phases), morph)


def _uniform_angles(problem: Problem, draws: Tensor) -> Tensor:
    """From draws between −1 and 1. Every row of a table is as likely, whatever its phase."""
    controls = problem.stack.controls
    if controls.count is None or problem.bits is not None:
        return math.pi * draws
    rows = ((draws + 1) / 2 * controls.count).long().clamp(max=controls.count - 1)
    return controls.level_angles(rows, draws)
