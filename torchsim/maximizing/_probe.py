"""The unit of each output, so that the scale of a user's function does not matter.

The unit of an output f is what it would change by if its inputs changed by their own size:

    unit² = Σ_b ‖∂f/∂z_b‖² ‖z_b‖²,

over the blocks z_b, which are the rows of each G and the free variables. A few random steps
δ_b = ε ‖z_b‖ n, with standard normal n, give it for all outputs at once: E (Δf)² = ε² unit².
"""

import numpy as np
import torch
from torch import Tensor

from torchsim.maximizing._function import Inputs, Outputs, StackFunction

_PROBES = 6  # the unit is then right to about a third
_EPSILON = 1e-5  # small, but a function that works in float32 still resolves it


class UnitProbe:
    """Every row takes the same random steps, so no drop depends on the others.

    Args:
        like: Inputs with the right shapes.
        free_sizes: ‖z‖ of each free variable [drops], for where it is smaller than that now.
    """

    def __init__(
        self, function: StackFunction, like: Inputs, free_sizes: dict[str, Tensor]
    ) -> None:
        self._function = function
        self._free_sizes = free_sizes
        random = np.random.default_rng(0)
        self._steps = like.map(lambda part: _random_steps(part, random))

    def units(self, inputs: Inputs, drop: Tensor) -> Outputs:
        """At these rows; 0 or NaN where nothing can be said."""
        value, constraints = self._around(inputs, drop)
        # Far from its limit, a constraint counts in its distance from it.
        return Outputs(_spread(value), _spread(constraints).maximum(constraints[0].abs()))

    def is_peak(self, inputs: Inputs, drop: Tensor) -> Tensor:
        """[B]: every step lowers the value."""
        value = self._around(inputs, drop).value
        return (value[1:] < value[0]).all(0)

    def _around(self, inputs: Inputs, drop: Tensor) -> Outputs:
        """[1 + probes, B, ...]: the outputs at `inputs`, and then after each step."""
        g = [
            part + step * torch.linalg.vector_norm(part, dim=-1, keepdim=True)
            for part, step in zip(inputs.g, self._steps.g, strict=True)
        ]
        free = {}
        for name, part in inputs.free.items():
            size = torch.linalg.vector_norm(part.reshape(len(part), -1), dim=1)
            size = torch.where(size > 0, size, self._free_sizes[name][drop])
            free[name] = part + self._steps.free[name] * size.view(-1, *[1] * (part.ndim - 1))
        stepped = Inputs(g, free).map(lambda part: part.flatten(0, 1))
        found = self._function(stepped, drop.repeat(1 + _PROBES))
        return Outputs._make(part.unflatten(0, (1 + _PROBES, len(drop))) for part in found)


def _random_steps(like: Tensor, random: np.random.Generator) -> Tensor:
    """[1 + probes, 1, ...]: no step, and then ε·n for each probe."""
    shape = 1 + _PROBES, 1, *like.shape[1:]
    drawn = random.normal(size=shape)
    if like.is_complex():
        drawn = drawn + 1j * random.normal(size=shape)
    drawn[0] = 0
    return like.new_tensor(_EPSILON * drawn)


def _spread(found: Tensor) -> Tensor:
    """From the outputs [1 + probes, ...]. Scaled first, as squares could overflow."""
    changes = (found[1:] - found[0]) / _EPSILON
    largest = changes.abs().amax(0)
    return largest * (changes / largest).square().mean(0).sqrt().nan_to_num(0)
