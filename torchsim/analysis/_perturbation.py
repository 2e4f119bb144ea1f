"""The paper's perturbation analysis: what a small morphing range is worth on a single link."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim import _checks as check
from torchsim._runtime import one_torch_thread, plain_tensors
from torchsim.model._adjoint import ShapedStack
from torchsim.model._channel import flat_paths
from torchsim.model._design import Design
from torchsim.model._rates import LN2, root_watts, squared
from torchsim.problem._memory import drop_slices
from torchsim.problem._problem import Problem
from torchsim.problem._score import fitted


@dataclass(frozen=True, eq=False)
class FlexibilityGain:
    """First-order gains over the flat stack.

    Attributes:
        power: [B], in received power, W.
        rate: [B], bit/s/Hz.
        morph: [B, L, N], the shape that attains them, in wavelengths.
    """

    power: Tensor
    rate: Tensor
    morph: Tensor


def flexibility_gain(problem: Problem, design: Design) -> FlexibilityGain:
    """The first-order gain of `problem.architecture` over the flat stack, on a single link.

    With the received power P and the morphing range ỹ, it is ỹ Σ |∂P/∂y| over whatever moves on
    its own: atoms for SFIM and HSIM, whole layers for DSIM. The phases and the precoder of
    `design` are held, and the expansion is around the flat stack whatever `design.morph` is.
    As in the paper, the range is taken to be so small that no other limit binds; `min_distance`
    and `max_step` are not applied.

    Example:
        >>> from torchsim import Geometry, optimize, sample_channels
        >>> problem = Problem(Geometry(antennas=1, morph_range=0.01), sample_channels(2, users=1))
        >>> design = optimize(problem, init="zf", max_iterations=0).design
        >>> flexibility_gain(problem, design).morph.shape
        torch.Size([2, 6, 36])
    """
    check.instance("problem", problem, Problem)
    if (problem.geometry.antennas, problem.users) != (1, 1):
        raise ValueError(
            f"problem: expected one antenna and one user, got {problem.geometry.antennas} "
            f"antenna(s) and {problem.users} user(s)"
        )
    with plain_tensors(), one_torch_thread():
        design = fitted(problem, design)
        per_drop = problem._bytes_per_drop
        parts = [_snr_and_slope(problem[s], design[s]) for s in drop_slices(len(design), per_drop)]
        snr, slope = map(torch.cat, zip(*parts, strict=True))
        pull = slope.sum(-1, keepdim=True) if problem.architecture == "dsim" else slope
        morph = problem.geometry.morph_range * pull.sign().expand_as(slope)
        gain = (morph * slope).sum((1, 2))
        noise_dbm = torch.as_tensor(problem.noise_dbm, dtype=gain.dtype, device=gain.device)
        noise = root_watts(noise_dbm.flatten()).square()
        return FlexibilityGain(gain * noise, gain / ((1 + snr) * LN2), morph)


def _snr_and_slope(problem: Problem, design: Design) -> tuple[Tensor, Tensor]:
    """The flat stack's SNR [B], and its derivative by each height that can move [B, L, N]."""
    geometry = problem.geometry
    paths = flat_paths(geometry, problem.scaled_channel)
    flat = [design.morph.new_zeros(1, 1)] * geometry.layers
    stack = ShapedStack(geometry, paths, flat, problem.passive)
    rows = stack.rows(design.phases)
    share = squared(design.precoder / root_watts(problem.power_dbm))
    sensitivity = 2 * share * rows[0].conj()
    slope = stack.gradient(design.phases, rows, sensitivity, problem.limits.moving)[1]
    return (share * squared(rows[0])).flatten(), slope
