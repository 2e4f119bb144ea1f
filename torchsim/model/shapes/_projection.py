"""The nearest valid shape."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._tensors import constant_like, real_product
from torchsim.kernels._layout import padded, padded_length
from torchsim.model._geometry import Geometry, per_geometry
from torchsim.model.shapes._limits import ShapeLimits, kept_limits


def _isotonic_bounds(limits: ShapeLimits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A shift [L, 1] such that y − shift must not fall from layer to layer, and its bounds."""
    shift = np.cumsum(limits.clearance)[:, None]
    lower = np.maximum.accumulate(limits.lower - shift)
    upper = np.minimum.accumulate((limits.upper - shift)[::-1])[::-1].copy()
    return shift, lower, upper


class ColumnProjection:
    """The exact projection onto all limits but the lateral rows, on the device of `like`.

    Each column of atoms is a bounded isotonic regression, whose solution is
    z[i] = max over s <= i of min over t >= i of clip(mean(v[s..t]), lower[t], upper[s]).
    """

    def __init__(self, limits: ShapeLimits, like: Tensor) -> None:
        self._whole_layers = limits.architecture == "dsim"
        self._bounds = bounds = (*_isotonic_bounds(limits), limits.lower, limits.upper)
        parts = [
            constant_like(part[:, :1] if self._whole_layers else part, like) for part in bounds
        ]
        self._shift, self._rising_lower, self._rising_upper, self._lower, self._upper = parts
        index = torch.arange(limits.geometry.layers, device=like.device)
        first, last = index[:, None, None], index[None, :, None]
        self._empty, self._lowest = first > last, like.new_tensor(-torch.inf)
        self._averaging = ((first <= index) & (index <= last)).to(like.dtype)
        self._averaging /= (last - first + 1).clamp(min=1)

    def _unclamped(self, morph: Tensor) -> Tensor:
        target = morph.mean(-1, keepdim=True) if self._whole_layers else morph
        means = real_product(self._averaging, (target - self._shift).unsqueeze(1))
        blocks = means.clamp(self._rising_lower, self._rising_upper[:, None])
        least = blocks.flip(2).cummin(2).values.flip(2)
        return torch.where(self._empty, self._lowest, least).amax(1) + self._shift

    def values(self, morph: Tensor) -> Tensor:
        """The projection in fewer operations, for callers who need no derivative."""
        # The last clamp only removes rounding, so that rigid layers are exactly flat.
        return self._unclamped(morph).clamp(self._lower, self._upper).expand_as(morph)

    def kernel_bounds(self, length: int) -> np.ndarray:
        """[5, L, length]: the shift, the bounds after it, and the plain bounds."""
        return padded(
            torch.from_numpy(np.stack(np.broadcast_arrays(*self._bounds))), length
        ).numpy()

    def compiled_values(self, morph: Tensor) -> Tensor:
        """`values` by the CPU kernel, for float32."""
        from torchsim.kernels._projection import project_all  # imports Numba

        heights = padded(morph, self._padded_bounds.shape[2]).numpy()
        found = np.empty_like(heights)
        project_all(self._padded_bounds, heights, found)
        return torch.from_numpy(found[..., : morph.shape[2]])

    @cached_property
    def _padded_bounds(self) -> np.ndarray:
        return self.kernel_bounds(padded_length(self._bounds[1].shape[1]))

    def __call__(self, morph: Tensor) -> Tensor:
        result = self._unclamped(morph)
        exact = result.detach().clamp(self._lower, self._upper)
        return (exact + (result - result.detach())).expand_as(morph)


@per_geometry
def _kept_projection(
    geometry: Geometry,
    architecture: str,
    pinned: tuple[int, ...],
    device: torch.device,
    dtype: torch.dtype,
) -> ColumnProjection:
    like = torch.empty(0, device=device, dtype=dtype)
    return ColumnProjection(kept_limits(geometry, architecture, pinned), like)


def _column_projection(limits: ShapeLimits, like: Tensor) -> ColumnProjection:
    geometry = limits.geometry
    return _kept_projection(geometry, limits.architecture, limits.pinned, like.device, like.dtype)


@per_geometry
def _has_closed_form(geometry: Geometry, architecture: str, pinned: tuple[int, ...]) -> bool:
    return kept_limits(geometry, architecture, pinned).closed_form


def valid_shape(limits: ShapeLimits, morph: Tensor) -> Tensor:
    """A valid shape near `morph` [B, L, N], without a quadratic program."""
    return limits.shrunk(_column_projection(limits, morph)(morph)).contiguous()


def projector(limits: ShapeLimits, like: Tensor) -> Callable[[Tensor], Tensor]:
    """The differentiable projection of [B, L, N] onto `limits`: closed form, or else the QP."""
    if _has_closed_form(limits.geometry, limits.architecture, limits.pinned):
        return _column_projection(limits, like)
    from torchsim.model.shapes._qp_projection import MorphProjection  # imports Numba

    return MorphProjection.onto(limits)


def project_morph(
    geometry: Geometry,
    morph: check.ArrayLike,
    architecture: str = "sfim",
    *,
    pinned_last: bool = False,
) -> Tensor:
    r"""The valid shape that is nearest to `morph`. It is differentiable.

    $$\operatorname*{arg\,min}_{y \in \mathcal{Y}} \|y - \text{morph}\|^2,$$

    where $\mathcal{Y}$ holds the shapes of the architecture that meet the geometry's
    `morph_range`, `min_distance` and `max_step`. This is problem (43) of Magbool et al.

    Args:
        geometry: The stack and its limits.
        morph: [B, L, N] or [L, N], the atoms' heights along y in wavelengths.
        architecture: `"rsim"`, `"dsim"`, `"hsim"` or `"sfim"`, as in `Problem`.
        pinned_last: Keep the last layer flat, as a matrix channel requires.

    Returns:
        [B, L, N], in wavelengths.

    Example:
        >>> project_morph(Geometry(layers=1, atoms=(2, 1)), [[0.9, -0.1]])
        tensor([[[ 0.5000, -0.1000]]], dtype=torch.float64)
    """
    limits = ShapeLimits.of(geometry, architecture, pinned_last)
    morph = check.batched("morph", morph, L=geometry.layers, N=geometry.atoms_per_layer)
    return projector(limits, morph)(morph).contiguous()
