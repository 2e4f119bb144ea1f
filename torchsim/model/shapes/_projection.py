"""The nearest valid shape."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._tensors import is_traced, real_product
from torchsim.kernels._layout import padded, padded_length
from torchsim.model._geometry import Geometry, per_geometry
from torchsim.model.shapes._limits import ShapeLimits, kept_limits


class _Bounds(NamedTuple):
    """The limits on each column of atoms, as arrays or tensors [L, N or 1].

    With z = y − shift, the clearance between layers becomes z[0] <= z[1] <= ... <= z[L − 1].
    The kernel reads the fields in this order.
    """

    shift: Any
    rising_lower: Any  # of z; each bound also holds for the layers after it
    rising_upper: Any  # of z; each bound also holds for the layers before it
    lower: Any  # of y
    upper: Any  # of y


class _Constants(NamedTuple):
    """The first two axes of the last two are the first and the last layer of a run of layers."""

    bounds: _Bounds
    is_empty: Tensor  # [L, L, 1]
    averaging: Tensor  # [L, L, L]: the weight of each layer in the mean of the run


def _bounds_of(limits: ShapeLimits) -> _Bounds:
    shift = np.cumsum(limits.clearance)[:, None]
    rising_lower = np.maximum.accumulate(limits.lower - shift)
    rising_upper = np.minimum.accumulate((limits.upper - shift)[::-1])[::-1].copy()
    return _Bounds(shift, rising_lower, rising_upper, limits.lower, limits.upper)


@per_geometry
def _constants(
    geometry: Geometry,
    architecture: str,
    pinned: tuple[int, ...],
    device: torch.device,
    dtype: torch.dtype,
) -> _Constants:
    bounds = _bounds_of(kept_limits(geometry, architecture, pinned))
    if architecture == "dsim":
        bounds = _Bounds._make(part[:, :1] for part in bounds)
    layer = torch.arange(geometry.layers, device=device)
    first = layer[:, None, None]
    last = layer[None, :, None]
    is_in_run = (first <= layer) & (layer <= last)
    return _Constants(
        bounds=_Bounds._make(torch.tensor(part, dtype=dtype, device=device) for part in bounds),
        is_empty=first > last,
        averaging=is_in_run.to(dtype) / (last - first + 1).clamp(min=1),
    )


class ColumnProjection:
    """The exact projection onto all limits but the lateral rows, on the device of `like`.

    Each column of atoms is a bounded isotonic regression of v = morph − shift, whose solution is

        z[i] = max over s <= i of min over t >= i of clip(mean(v[s..t]), lower[t], upper[s]).
    """

    def __init__(self, limits: ShapeLimits, like: Tensor) -> None:
        self._limits = limits
        self._constants = _constants(
            limits.geometry, limits.architecture, limits.pinned, like.device, like.dtype
        )

    def _unclamped(self, morph: Tensor) -> Tensor:
        bounds, is_empty, averaging = self._constants
        if self._limits.architecture == "dsim":
            morph = morph.mean(-1, keepdim=True)
        means = real_product(averaging, (morph - bounds.shift).unsqueeze(1))  # [B, s, t, N]
        clipped = means.clamp(bounds.rising_lower, bounds.rising_upper[:, None])
        least = clipped.flip(2).cummin(2).values.flip(2)  # [B, s, i, N]
        return least.masked_fill(is_empty, -torch.inf).amax(1) + bounds.shift

    def _clamped(self, heights: Tensor) -> Tensor:
        """This only removes rounding, so that rigid layers are exactly flat."""
        bounds = self._constants.bounds
        return heights.clamp(bounds.lower, bounds.upper)

    def __call__(self, morph: Tensor) -> Tensor:
        heights = self._unclamped(morph)
        straight_through = heights - heights.detach()
        return (self._clamped(heights.detach()) + straight_through).expand_as(morph)

    def values(self, morph: Tensor) -> Tensor:
        """The projection in fewer operations, for callers who need no derivative."""
        return self._clamped(self._unclamped(morph)).expand_as(morph)

    def kernel_bounds(self, length: int) -> np.ndarray:
        """[5, L, length]: the fields of `_Bounds`."""
        bounds = np.stack(np.broadcast_arrays(*_bounds_of(self._limits)))
        return padded(torch.from_numpy(bounds), length).numpy()

    def compiled_values(self, morph: Tensor) -> Tensor:
        """`values` by the CPU kernel, for float32."""
        from torchsim.kernels._projection import project_all  # imports Numba

        heights = padded(morph, self._padded_bounds.shape[2]).numpy()
        found = np.empty_like(heights)
        project_all(self._padded_bounds, heights, found)
        return torch.from_numpy(found[..., : morph.shape[2]])

    @cached_property
    def _padded_bounds(self) -> np.ndarray:
        return self.kernel_bounds(padded_length(self._limits.geometry.atoms_per_layer))


@per_geometry
def _has_closed_form(geometry: Geometry, architecture: str, pinned: tuple[int, ...]) -> bool:
    return kept_limits(geometry, architecture, pinned).closed_form


def valid_shape(limits: ShapeLimits, morph: Tensor) -> Tensor:
    """A valid shape near `morph` [B, L, N], without a quadratic program."""
    return limits.shrunk(ColumnProjection(limits, morph)(morph)).contiguous()


def projector(limits: ShapeLimits, like: Tensor) -> Callable[[Tensor], Tensor]:
    """The differentiable projection of [B, L, N] onto `limits`: closed form, or else the QP."""
    if _has_closed_form(limits.geometry, limits.architecture, limits.pinned):
        return ColumnProjection(limits, like)
    if is_traced():
        from torchsim.model.shapes._compiled_projection import project_in_graph  # imports Numba

        return partial(project_in_graph, limits)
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
