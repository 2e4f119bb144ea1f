"""One layer as an `nn.Module`. It holds real parameters only, so `.to` and `.double` are safe."""

import warnings
from collections import OrderedDict
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._tensors import has_values
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import resolve_controls
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._phases import checked_bits
from torchsim.model.diffraction._gaps import GapBuilder, made_passive
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.model.shapes._projection import projector

_SHAPE_TOLERANCE = 1e-6


class _Source(NamedTuple):
    """Marks a field with the layer that sent it. A saved field does not take the layer along."""

    layer: "SIMLayer"

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return OrderedDict, ()


class SIMLayer(nn.Module):
    r"""A rigid layer and the gap before it. Its parameter `phases` [N] starts at zero.

    It maps a field $u$ to $\Phi_l \Omega_l u$, one factor of equation (2) of Magbool et al.
    $\Omega_l$ depends on the heights of the layer before. The layers of a `SIM` know them. Others
    learn them when they get that layer's output unchanged, as in `nn.Sequential`.

    Args:
        geometry: The stack that the layer is part of.
        index: The layer's place in the stack; layer 0 faces the antennas.
        bits: Quantise the phases in `forward`, with a straight-through gradient.
        passive: Divide the gap's matrix by max(1, its spectral norm).
        atom: An `Atom`, or an `AtomTable` with a straight-through gradient; ideal by default.
        band: A `Band` of one subcarrier, which picks the frequency of a table.

    Example:
        >>> SIMLayer(Geometry(), index=1)(torch.ones(5, 36)).shape
        torch.Size([5, 36])
    """

    def __init__(
        self,
        geometry: Geometry,
        index: int = 0,
        *,
        bits: int | None = None,
        passive: bool = False,
        atom: Atom | None = None,
        band: Band | None = None,
    ) -> None:
        super().__init__()
        check.instance("geometry", geometry, Geometry)
        self.geometry = geometry
        self.index = check.integer("index", index, 0, geometry.layers - 1)
        self.bits, self.passive = checked_bits(bits), check.flag("passive", passive)
        self.atom, self.band = atom, band
        resolve_controls(atom, bits, band)
        self.phases = nn.Parameter(torch.zeros(geometry.atoms_per_layer))
        self._neighbours: dict[int, SIMLayer] = {}  # by index; they are no submodules
        self._other_model: str | None = None

    def _follow(self, before: "SIMLayer") -> None:
        self._neighbours[before.index], before._neighbours[self.index] = before, self

    def _source_heights(self, field: check.ArrayLike) -> Tensor | float:
        sender = getattr(getattr(field, "_torchsim_source", None), "layer", None)
        if sender is not None and sender.index == self.index - 1:
            if sender.index not in self._neighbours:
                self._follow(sender)
            return sender.heights
        if self.index - 1 in self._neighbours:
            return self._neighbours[self.index - 1].heights
        if (
            self.index
            and self.geometry.morph_range
            and torch.is_tensor(field)
            and field.is_complex()
        ):
            warnings.warn(
                f"Layer {self.index} does not know the heights of the layer before it, and ignores "
                "them. Pass source_heights (0 for a flat layer), or use the layers of a SIM.",
                stacklevel=5,
            )
        return 0.0

    @property
    def heights(self) -> Tensor:
        """The displacement along y: [N], or [1] for a flat layer."""
        return self.phases.new_zeros(1)

    def forward(self, field: check.ArrayLike, source_heights: check.ArrayLike = None) -> Tensor:
        """Propagate a field across the gap and through the atoms.

        Args:
            field: Complex; [..., M] at the antennas for layer 0, else [..., N] at the layer before.
            source_heights: The `heights` of the layer before, in wavelengths, if this layer
                cannot know them.

        Returns:
            [..., N], complex.
        """
        controls = resolve_controls(self.atom, self.bits, self.band)
        if self._other_model or controls.band.subcarriers > 1:
            got = repr(self._other_model) if self._other_model else self.band
            raise ValueError(
                f"A layer alone: expected the paper's model at one frequency, got {got}; call the "
                "whole SIM on a Channel"
            )
        if source_heights is None:
            source_heights = self._source_heights(field)
        sources = self.geometry.atoms_per_layer if self.index else self.geometry.antennas
        like = check.common_type(self.phases)
        field = check.cast(check.tensor("field", field, complex_valued=True), *like)
        if field.shape[-1:] != (sources,):
            raise check.expected("field", f"shape [..., {sources}]", list(field.shape))
        source = check.tensor("source_heights", source_heights)
        if source.shape not in ((), (1,), (sources,)):
            raise check.expected("source_heights", f"shape [{sources}] or [1]", list(source.shape))
        source = check.cast(source, *like).reshape(1, -1)
        gap = GapBuilder(self.geometry).between(self.index, source, self.heights[None])
        gap = made_passive(gap) if self.passive else gap
        arriving = gap.forward(field.reshape(1, -1, sources))
        response = controls.responses(controls.rounded(self.phases)[None, None])[0, 0, 0, 0]
        leaving = arriving.reshape(*field.shape[:-1], -1) * response
        leaving._torchsim_source = _Source(self)  # type: ignore[attr-defined]
        return leaving

    def extra_repr(self) -> str:
        return f"index={self.index}, atoms={self.geometry.atoms}, bits={self.bits}"


class FlexibleLayer(SIMLayer):
    """A `SIMLayer` that also has the parameter `morph`, its heights in wavelengths.

    Args:
        geometry: The stack that the layer is part of.
        index: The layer's place in the stack; layer 0 faces the antennas.
        per_atom: Each atom has a height, so `morph` is [N]. Otherwise the layer moves as a whole,
            and `morph` is [1].
        bits: Quantise the phases in `forward`, with a straight-through gradient.
        passive: Divide the gap's matrix by max(1, its spectral norm).
        atom: As in `SIMLayer`.
        band: As in `SIMLayer`.
    """

    def __init__(
        self,
        geometry: Geometry,
        index: int = 0,
        *,
        per_atom: bool = True,
        bits: int | None = None,
        passive: bool = False,
        atom: Atom | None = None,
        band: Band | None = None,
    ) -> None:
        super().__init__(geometry, index, bits=bits, passive=passive, atom=atom, band=band)
        size = geometry.atoms_per_layer if check.flag("per_atom", per_atom) else 1
        self.morph = nn.Parameter(torch.zeros(size))

    @property
    def heights(self) -> Tensor:
        return self.morph

    def _chain(self) -> dict[int, SIMLayer]:
        """This layer and all that it is known to be chained with, by index."""
        found: dict[int, SIMLayer] = {self.index: self}
        for step in (-1, 1):
            layer: SIMLayer | None = self
            while layer is not None:
                found[layer.index], layer = layer, layer._neighbours.get(layer.index + step)
        return found

    @torch.no_grad()
    def project_(self) -> None:
        """Move to the nearest valid shape, together with the layers that this one is chained with.

        Unknown layers count as flat. If one that moves as far could come too close, it warns.
        """
        chain = self._chain()
        moving = {k: layer for k, layer in chain.items() if isinstance(layer, FlexibleLayer)}
        per_atom = any(len(layer.morph) > 1 for layer in moving.values())
        flat = tuple(k for k in range(self.geometry.layers) if k not in moving)
        limits = ShapeLimits(self.geometry, "sfim" if per_atom else "dsim", pinned=flat)
        stack = self.morph.new_zeros(1, *limits.upper.shape)
        for k, layer in moving.items():
            stack[0, k] = layer.morph
        stack = projector(limits, stack)(stack).clone()
        for k, layer in moving.items():
            layer.morph.copy_(stack[0, k].view(len(layer.morph), -1).mean(1))
            stack[0, k] = layer.morph
        for k in set(flat) - set(chain):  # an unknown neighbour may do the mirror image
            stack[0, k] = -sum(stack[0, j] for j in (k - 1, k + 1) if j in moving)
        if has_values(stack) and (limits.aligned_rows.shortfall(stack) > _SHAPE_TOLERANCE).any():
            warnings.warn(
                f"Layer {self.index} may come closer than min_distance to a neighbour that moves "
                "too. Run a field through the layers first, so that they know each other, or use "
                "SIM.project_.",
                stacklevel=3,
            )
