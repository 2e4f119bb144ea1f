"""The engine in torch: the definition of each step, and the path for GPUs and large flat layers.

No step reads a value back to the host.
"""

import cmath

import torch
from torch import Tensor

from torchsim.model._adjoint import Norm, ShapedStack
from torchsim.model._diffraction import phasor
from torchsim.model._gaps import Gap
from torchsim.model._phases import phase_step
from torchsim.model._projection import ColumnProjection
from torchsim.problem._duality import sinr_for
from torchsim.problem._problem import Problem
from torchsim.problem._utility import utility, value_and_slope
from torchsim.solvers.fast import _state as constants
from torchsim.solvers.fast._soft_norm import soft_norm
from torchsim.solvers.fast._state import MEMORY, TINY, State, planar, split


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


class TorchEngine:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._diagonal = problem, problem.precoding == "diagonal"
        like = torch.zeros(0, dtype=torch.float32, device=problem.device)
        self._projection = ColumnProjection(problem.limits, like)
        rows = problem.limits.lateral_rows
        self._high, self._low = (
            like.new_tensor(i, dtype=torch.long) for i in (rows.high, rows.low)
        )
        self._bound = like.new_tensor(rows.bound)
        geometry = problem.geometry
        sizes = [problem.users] + [geometry.atoms_per_layer] * (2 * geometry.layers)
        self._row_sizes = like.new_tensor(sizes)
        self._laterals: dict[bool, Tensor] = {}

    def _complex(self, values: Tensor) -> Tensor:
        return torch.complex(*values[..., : self._problem.geometry.atoms_per_layer].unbind(-2))

    def _stack(self, state: State, x: Tensor, shaping: bool) -> ShapedStack:
        problem, limits = self._problem, self._problem.limits

        def norm(layer: int, gap: Gap) -> Norm:
            if not (shaping and limits.changing[layer]):
                return Norm(state.divisors[:, layer, None, None].float(), None, None)
            found, images = soft_norm(gap, self._complex(state.images[:, layer]))
            state.images[:, layer] = planar(images, x.shape[2])
            return found

        paths, heights = (self._complex(state.paths), state.along_y), split(problem, x)[2]
        return ShapedStack(
            problem.geometry, paths, limits.heights(heights), problem.passive, norm, self._laterals
        )

    def _evaluate(
        self, state: State, x: Tensor, fixed: ShapedStack | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the SINRs and the gradient at `x`; the shape is free unless `fixed`."""
        problem, gradient = self._problem, torch.zeros_like(x)
        stack = fixed or self._stack(state, x, True)
        amplitudes, phases, heights = split(problem, x)
        by_amplitude, by_phase, by_height = split(problem, gradient)
        length = (amplitudes.double().square().sum(1, keepdim=True) + TINY).sqrt()
        share, rows = amplitudes / length, stack.rows(phases)
        value, sinr, by_cascade, by_share = utility(
            rows[0].to(torch.complex128), share, state.terms, self._diagonal
        )
        by_amplitude += (by_share - share * (share * by_share).sum(1, keepdim=True)) / length
        moving = [moves and fixed is None for moves in problem.limits.moving]
        slopes = stack.gradient(phases, rows, by_cascade.to(torch.complex64), moving)
        by_phase += slopes[0]
        by_height += slopes[1]
        if problem.bits is not None:
            levels, pull = 2**problem.bits, state.pulls[:, 0]
            apart = (0.5 * levels * phases).sin().square().sum((1, 2))
            value = value - 2 * pull / levels**2 * apart
            by_phase -= pull[:, None, None] / levels * (levels * phases).sin()
        if len(self._bound) and fixed is None:
            flat = heights.flatten(1)
            broken = (self._bound - flat[:, self._high] + flat[:, self._low]).clamp(min=0)
            value = value - 0.5 * state.pulls[:, 1] * broken.square().sum(1)
            push = broken * state.pulls[:, 1:].float()
            pushes = torch.zeros_like(flat).index_add(1, self._high, push)
            by_height += pushes.index_add(1, self._low, -push).view(heights.shape)
        if problem.architecture == "dsim":
            by_height.copy_(by_height.mean(2, keepdim=True))
        return value, sinr, gradient

    def _fixed(self, state: State, shaping: bool) -> ShapedStack | None:
        return None if shaping else self._stack(state, state.x, False)

    def _refresh(self, state: State, fixed: ShapedStack | None) -> Tensor:
        state.value[:], state.sinr[:], gradient = self._evaluate(state, state.x, fixed)
        return gradient

    def _moved(self, x: Tensor, step: Tensor, shaping: bool) -> Tensor:
        moved = x + step
        if shaping:
            heights = split(self._problem, moved)[2]
            heights.copy_(self._projection(heights))
        return moved

    def gradient(self, state: State, shaping: bool) -> Tensor:
        return self._refresh(state, self._fixed(state, shaping))

    def adam(self, state: State, rates: Tensor, shaping: bool) -> None:
        fixed = self._fixed(state, shaping)
        gradient = self._refresh(state, fixed)
        for rate in rates.to(state.x.device):
            state.velocity.lerp_(gradient, 1 - constants.MOMENTUM)
            mean_square = gradient.square().sum(2) / self._row_sizes
            state.spread.lerp_(mean_square, 1 - constants.SQUARE_DECAY)
            step = state.velocity * (rate / (state.spread + TINY).sqrt()).unsqueeze(2)
            state.x.copy_(self._moved(state.x, step, shaping))
            gradient = self._refresh(state, fixed)

    def _free_part(self, x: Tensor, gradient: Tensor, shaping: bool) -> Tensor:
        """The gradient, less what pushes against the shape limits that bind."""
        if shaping:
            heights, by_height = split(self._problem, x)[2], split(self._problem, gradient)[2]
            probe = constants.PROBE / (_dot(by_height, by_height) + TINY).sqrt()
            by_height.copy_((self._projection(heights + probe * by_height) - heights) / probe)
        return gradient

    def _direction(self, state: State, gradient: Tensor, newest: int) -> Tensor:
        """The two-loop recursion, in scaled variables."""
        inverse = state.curvatures.float()[..., None, None]
        order = [(newest - age) % MEMORY for age in range(MEMORY)]
        shares = []
        for slot in order:
            shares.append(inverse[:, slot] * _dot(state.pairs[:, slot, 0], gradient))
            gradient = gradient - shares[-1] * state.pairs[:, slot, 1]
        first_step = (_dot(gradient, gradient) + TINY).rsqrt()
        direction = gradient * torch.where(inverse[:, MEMORY] > 0, inverse[:, MEMORY], first_step)
        for slot, share in zip(order[::-1], shares[::-1], strict=True):
            back = inverse[:, slot] * _dot(state.pairs[:, slot, 1], direction)
            direction = direction + (share - back) * state.pairs[:, slot, 0]
        return direction

    def lbfgs(self, state: State, scales: Tensor, steps: int, shaping: bool) -> None:
        fixed, scale = self._fixed(state, shaping), scales.to(state.x.device)[:, None]
        gradient = self._free_part(state.x, self._refresh(state, fixed), shaping) * scale
        stride = torch.ones_like(state.x[:, :1, :1])
        for step in range(steps):
            direction = self._direction(state, gradient, step - 1)
            longest = direction.abs().amax((1, 2), keepdim=True).clamp(min=1)
            trial = self._moved(state.x, direction * scale * (stride / longest), shaping)
            value, sinr, new = self._evaluate(state, trial, fixed)
            new = self._free_part(trial, new, shaping) * scale
            s, y = (trial - state.x) / (scale + TINY), gradient - new
            sy, yy, ss = (_dot(a, b).flatten().double() for a, b in ((s, y), (y, y), (s, s)))
            curved = (sy > TINY) & (sy.square() > constants.CURVATURE_FLOOR * yy * ss)
            better = value > state.value
            # A rejected step teaches curvature too, and so stands in for a line search.
            state.pairs[:, step % MEMORY] = torch.stack([s, y], 1).nan_to_num(0, 0, 0)
            state.curvatures[:, step % MEMORY] = torch.where(curved, 1 / sy, 0)
            initial = state.curvatures[:, MEMORY]
            initial.copy_(torch.where(curved, sy / (yy + TINY), initial * (1 + better)))
            moved = better[:, None, None]
            state.x.copy_(torch.where(moved, trial, state.x))
            state.sinr.copy_(torch.where(better[:, None], sinr, state.sinr))
            state.value.copy_(torch.where(better, value, state.value))
            gradient = torch.where(moved, new, gradient)
            stride = torch.where(moved, (2 * stride).clamp(max=1), stride * constants.BACKOFF)
            state.curvatures[:, :MEMORY] *= stride[:, 0] >= constants.FORGET_BELOW

    def search(self, state: State, slack: Tensor, scale: Tensor) -> None:
        stack = self._stack(state, state.x, False)
        for sweep in slack.to(state.x.device):
            self._sweep(state, stack, -scale[:, None, None] * sweep)
        self._refresh(state, stack)

    def _sweep(self, state: State, stack: ShapedStack, allowed: Tensor) -> None:
        """Offer each atom in turn the neighbouring level that the gradient prefers."""
        assert self._problem.bits is not None
        amplitudes, phases, _ = split(self._problem, state.x)
        share = torch.nn.functional.normalize(amplitudes.double(), dim=1)
        step = phase_step(self._problem.bits)
        up = cmath.exp(1j * step) - 1
        rows = stack.rows(phases)
        g = rows[0].to(torch.complex128)
        field = torch.eye(g.shape[2], dtype=rows[0].dtype, device=g.device)[None]
        for layer, gap in enumerate(stack.gaps):
            arriving = gap.forward(field)
            before = (arriving * phasor(phases[:, layer, None])).to(g.dtype)
            after = rows[layer + 1].to(g.dtype)
            value, _, by_cascade, _ = utility(g, share, state.terms, self._diagonal)
            linear = (after * (by_cascade @ before)).sum(1)
            sign = torch.where(linear.imag < 0, 1.0, -1.0).double()
            change = up.real + 1j * up.imag * sign
            promising = (linear * change).real > allowed[:, layer]
            after = after * change[:, None]
            for atom in range(phases.shape[2]):
                trial = g + after[:, :, atom, None] * before[:, None, :, atom]
                found, _ = value_and_slope(sinr_for(trial, share, self._diagonal), state.terms)
                taken = promising[:, atom] & (found - value > allowed[:, layer, atom])
                g = torch.where(taken[:, None, None], trial, g)
                value = torch.where(taken, found, value)
                phases[:, layer, atom] += step * sign[:, atom] * taken
            field = arriving * phasor(phases[:, layer, None])
