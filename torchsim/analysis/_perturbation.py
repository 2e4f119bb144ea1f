"""The paper's perturbation analysis: what a small morphing range is worth on a single link."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import phasor, squared
from torchsim._support._runtime import one_torch_thread, plain_tensors
from torchsim.model._design import Design
from torchsim.model._rates import LN2, rate_of, root_watts
from torchsim.model.channels._channel import flat_paths
from torchsim.model.diffraction._adjoint import ShapedStack
from torchsim.model.diffraction._gaps import GapBuilder
from torchsim.problem._buildable import fitted
from torchsim.problem._memory import drop_slices
from torchsim.problem._problem import Problem


@dataclass(frozen=True, eq=False)
class FlexibilityGain:
    r"""First-order gains over the flat stack, which receives the power $P$.

    Attributes:
        power: [B], the gain $G$ in received power, in W.
        rate: [B], in bit/s/Hz, with the logarithm also expanded to first order:
            $G / ((\sigma^2 + P) \ln 2)$. It is proportional to the morphing range.
        morph: [B, L, N], the shape that attains them, in wavelengths.
    """

    power: Tensor
    rate: Tensor
    morph: Tensor

    @property
    def rate_from_power(self) -> Tensor:
        r"""[B], in bit/s/Hz: $\log_2(1 + (P + G)/\sigma^2) - \log_2(1 + P/\sigma^2)$.

        Only the power is expanded, as in Magbool et al. It is never above `rate`.
        """
        return rate_of(LN2 * self.rate)


def flexibility_gain(problem: Problem, design: Design) -> FlexibilityGain:
    r"""The first-order gain of `problem.architecture` over the flat stack, on a single link.

    With the received power $P$, the height $y_{ln}$ of atom $n$ in layer $l$, and the morphing
    range $\tilde y$, the gains in power are

    $$G_\text{SFIM} = \tilde y \sum_{l,n} \left|\frac{\partial P}{\partial y_{ln}}\right|, \qquad
    G_\text{DSIM} = \tilde y \sum_l \left|\sum_n \frac{\partial P}{\partial y_{ln}}\right|.$$

    These are equations (72) and (75) of Magbool et al., and the shapes are (71) and (74). For HSIM
    the first sum runs over the first and last layers. As in the paper, the range is taken to be so
    small that no other limit binds: `min_distance` and `max_step` are not applied.

    Args:
        problem: One antenna and one user, in the paper's propagation model.
        design: Its phases and precoder are held. The expansion is around the flat stack, whatever
            `design.morph` is.

    Returns:
        The gains of each drop, and the shape that attains them.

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
    if not problem.stack.has_papers_model:
        raise check.expected("problem", "propagation='diffraction'", problem.stack.model.name)
    if not problem.stack.has_papers_atoms:
        raise ValueError("problem: expected ideal atoms at one frequency, got an atom or a band")
    if problem.channel.positions is not None:
        raise ValueError("problem: expected a channel of plane waves or a matrix, got points")
    with plain_tensors(), one_torch_thread():
        design = fitted(problem, design)
        per_drop = problem.downlink.bytes_per_drop
        parts = [_snr_and_slope(problem[s], design[s]) for s in drop_slices(len(design), per_drop)]
        snr, slope = map(torch.cat, zip(*parts, strict=True))
        direction = slope.sum(-1, keepdim=True) if problem.architecture == "dsim" else slope
        morph = problem.geometry.morph_range * direction.sign().expand_as(slope)
        gain = (morph * slope).sum((1, 2))
        noise_dbm = torch.as_tensor(problem.noise_dbm, dtype=gain.dtype, device=gain.device)
        noise = root_watts(noise_dbm.flatten()).square()
        return FlexibilityGain(gain * noise, gain / ((1 + snr) * LN2), morph)


def _snr_and_slope(problem: Problem, design: Design) -> tuple[Tensor, Tensor]:
    """The flat stack's SNR [B], and its derivative by each height that can move [B, L, N]."""
    geometry = problem.geometry
    paths = flat_paths(geometry, problem.scaled_channel)
    flat = [design.morph.new_zeros(1, 1)] * geometry.layers
    stack = ShapedStack(GapBuilder(geometry), paths, flat, problem.passive)
    rows = stack.rows(phasor(design.phases))
    share = squared(design.precoder / root_watts(problem.power_dbm))
    sensitivity = 2 * share * rows[0].conj()
    slope = stack.gradient(phasor(design.phases), rows, sensitivity, problem.limits.moving)[1]
    return (share * squared(rows[0])).flatten(), slope
