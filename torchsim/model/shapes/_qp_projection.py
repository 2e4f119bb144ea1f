"""The nearest valid shape as a module, for any limits and for a user's own constraints."""

import importlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._tensors import has_values, is_traced
from torchsim.model._geometry import Geometry
from torchsim.model.shapes._compiled_projection import project_in_graph
from torchsim.model.shapes._difference_projection import project_differences
from torchsim.model.shapes._free_heights import free_heights
from torchsim.model.shapes._limits import ShapeLimits


class MorphProjection(nn.Module):
    r"""The nearest valid shape, as a differentiable layer.

    $$\operatorname*{argmin}_{y \in \mathcal{Y}} \lVert y - \text{morph} \rVert^2$$

    is problem (43) of Magbool et al. The set $\mathcal{Y}$ holds the shapes that the geometry and
    the architecture allow, and that meet `constraints`.

    Without `constraints`, every limit bounds a difference of two heights. torchsim then solves
    the problem itself, by dual coordinate ascent (Hildreth's method). The result is valid to
    rounding, and derivatives of every order are exact.

    With `constraints`, cvxpylayers solves and differentiates the problem. That is slower, and the
    constraints hold to 1e-6. First derivatives work in both modes and under `torch.func`. A second
    derivative raises `NotImplementedError`, because cvxpylayers has none.

    Args:
        geometry: The stack, with its morphing range, minimum distance and largest step.
        architecture: `"rsim"`, `"dsim"`, `"hsim"` or `"sfim"`.
        pinned_last: Keep the last layer flat, as a matrix channel requires.
        constraints: A function from the heights, a cvxpy expression [L, N] in wavelengths, to a
            list of convex cvxpy constraints, such as `lambda y: [cp.sum(cp.abs(y)) <= 0.3]`. It is
            called once.

    Raises:
        ValueError: The constraints are not convex, or no valid shape meets them.
        ImportError: There are `constraints`, and cvxpylayers is missing. On Windows, ARM Linux and
            Python 3.14 it needs a C++ compiler, so only the extra `convex` installs it there.

    Example:
        >>> geometry = Geometry(layers=1, atoms=(2, 1), max_step=0.2)
        >>> MorphProjection(geometry)([[0.4, -0.2]])
        tensor([[[0.2000, 0.0000]]], dtype=torch.float64)
    """

    def __init__(
        self,
        geometry: Geometry,
        architecture: str = "sfim",
        *,
        pinned_last: bool = False,
        constraints: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__()
        self.limits = ShapeLimits.of(geometry, architecture, pinned_last)
        self._convex: Callable[[Tensor], Tensor] | None = None
        if constraints is not None:
            if not callable(constraints):
                got = type(constraints).__name__
                raise TypeError(f"constraints: expected a function of the heights, got {got}")
            _check_installed()
            from torchsim.model.shapes._convex_projection import ConvexProjection  # imports cvxpy

            self._convex = ConvexProjection(self.limits, constraints)

    @classmethod
    def onto(cls, limits: ShapeLimits) -> "MorphProjection":
        """The projection onto `limits`, which may pin any layers."""
        projection = cls(limits.geometry, limits.architecture)
        projection.limits = limits
        return projection

    def forward(self, morph: check.ArrayLike) -> Tensor:
        """Project each shape, in float64 on the CPU.

        Args:
            morph: [B, L, N] or [L, N], in wavelengths. In a batch, an item that is not finite is
                taken as flat, with a warning, and the others are unaffected.

        Returns:
            [B, L, N], in the input's dtype and on its device.
        """
        morph = self._checked(morph)
        if is_traced() and self._convex is None:
            return project_in_graph(self.limits, morph)
        free = free_heights(self.limits)
        if free.size == 0 or morph.is_meta:
            return morph * 0
        targets = free.targets(morph.flatten(1).cpu().double())
        heights = self._convex(targets) if self._convex else project_differences(free, targets)
        return free.of_atoms(heights).view(morph.shape).to(morph.dtype).to(morph.device)

    def _checked(self, morph: check.ArrayLike) -> Tensor:
        geometry = self.limits.geometry
        if isinstance(morph, Tensor) and morph.ndim == 3:
            morph = _flat_unless_finite(morph)
        checked = check.batched("morph", morph, L=geometry.layers, N=geometry.atoms_per_layer)
        # Inside torch.func, and away from the CPU, that check does not read the values.
        return _flat_unless_finite(checked)

    def extra_repr(self) -> str:
        own = ", with constraints" * (self._convex is not None)
        return f"architecture={self.limits.architecture!r}, pinned={self.limits.pinned}{own}"


def _check_installed() -> None:
    try:
        importlib.import_module("cvxpylayers.torch")
    except ImportError as error:
        raise ImportError(
            f"constraints: this needs cvxpylayers, which cannot be imported ({error}); run pip "
            "install cvxpylayers. On Windows, ARM Linux and Python 3.14 that needs a C++ compiler"
        ) from error


def _flat_unless_finite(morph: Tensor) -> Tensor:
    finite = morph.isfinite().flatten(1).all(1)
    if has_values(finite) and not finite.all():
        message = "morph: an item is taken as flat, because it is not finite"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return torch.where(finite[:, None, None], morph, 0)
