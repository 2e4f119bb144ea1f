"""The best untrained settings: a sweep of beams over the directions where users are expected."""

from typing import Any

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim._support._runtime import one_torch_thread, plain_tensors
from torchsim.model._design import Design
from torchsim.pilots._grid import Grid
from torchsim.pilots._prior import Prior
from torchsim.problem._plain_designs import flat_start
from torchsim.problem._problem import Problem
from torchsim.solvers._protocol import Run
from torchsim.solvers.fast._solver import FastSolver

_SNR_DB = 3.0  # at a higher one, the designs give up gain to make the beams orthogonal
_BEAMS_PER_CELL = 2.0  # more beams tell little more about the strong path


def beam_sweep(
    grid: Grid, prior: Prior, slots: int, morph: Tensor, hardware: dict[str, Any]
) -> Tensor:
    """Angles [T, L, N]. Each slot is a design for as many directions as there are antennas.

    It maximises their capacity, which is the information that the slot gives about their gains.
    `morph` [L, N] is held, and `hardware` has keywords of `Problem`.
    """
    antennas = grid.geometry.antennas
    sectors = _equal_parts(grid.directions, _beam_density(grid, prior, slots * antennas), slots)
    beams = [
        [_centre(grid.directions, cell) for cell in _equal_parts(grid.directions, sector, antennas)]
        for sector in sectors
    ]
    index = torch.tensor(beams, device="cpu")
    is_bent = bool(morph.any())
    with plain_tensors(), one_torch_thread():
        problem = Problem(
            grid.geometry,
            grid.receivers()._map(lambda part: part[0, index]),
            "sfim" if is_bent else "rsim",
            power_dbm=_SNR_DB,
            noise_dbm=0.0,
            objective="capacity",
            **hardware,
        )
        flat = flat_start(problem)
        start = Design(flat.phases, flat.morph + morph, flat.precoder, flat.states)
        run = Run(hold=("morph",) if is_bent else ())
        design = FastSolver().solve(problem, start, run).design
        return problem.stack.angles_of(design)


def _beam_density(grid: Grid, prior: Prior, beams: int) -> Tensor:
    """[D]: few beams look for the strong paths, and many also measure the diffuse ones."""
    waves = grid.receivers().response(grid.geometry)[0]
    covariance = waves.mH @ (prior.chance[:, None] * waves)
    # The effective rank (tr R)² / ‖R‖² counts the cells of the users' sector that a layer resolves.
    cells = covariance.diagonal().real.sum() ** 2 / squared(covariance).sum()
    if beams <= _BEAMS_PER_CELL * cells:
        return prior.chance
    # The summed error Σ variance / beams is least for beams in proportion to √variance.
    return (prior.strong_share * prior.chance + prior.others).sqrt()


def _equal_parts(directions: Tensor, mass: Tensor, count: int) -> list[Tensor]:
    """`mass` [D] as `count` compact parts of equal sum, by cuts across the widest extent."""
    if count == 1:
        return [mass]
    shares = mass / mass.sum()
    spread = shares @ (directions - shares @ directions).square()
    order = directions[:, spread.argmax()].argsort(stable=True)
    first_count = count // 2
    # The direction at the cut is shared between both sides.
    below = mass[order].cumsum(0).clamp(max=mass.sum() * first_count / count)
    first = torch.zeros_like(mass)
    first[order] = below.diff(prepend=below.new_zeros(1))
    second = (mass - first).clamp(min=0)
    return [
        *_equal_parts(directions, first, first_count),
        *_equal_parts(directions, second, count - first_count),
    ]


def _centre(directions: Tensor, mass: Tensor) -> int:
    """The direction that is nearest to the centre of `mass`."""
    centre = mass @ directions / mass.sum()
    return int((directions - centre).norm(dim=1).argmin())
