"""One layer as an `nn.Module`. It holds real parameters only, so `.to` and `.double` are safe."""

import warnings
from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._kernel_autograd import run
from torchsim._support._tensors import at_least_single, has_values, is_plain
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import resolve_controls
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._phases import checked_bits, quantize
from torchsim.model.diffraction._chain import chain_of, rigid_layer_of
from torchsim.model.diffraction._gaps import gaps_between, moving_heights
from torchsim.model.shapes._limits import LayerKind, kept_limits
from torchsim.model.shapes._projection import projector

_SHAPE_TOLERANCE = 1e-6


def parameter(module: nn.Module, name: str) -> Tensor:
    """As `getattr`, which takes a module ten times as long."""
    found = module._parameters.get(name)
    return getattr(module, name) if found is None else found  # such as a parametrization


class _Source:
    """Marks a field with the layer that sent it. A saved field does not take the layer along."""

    def __init__(self, layer: "SIMLayer") -> None:
        self.layer = layer

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return OrderedDict, ()


class SIMLayer(nn.Module):
    r"""A rigid layer and the gap before it. Its parameter `phases` [N] starts at zero.

    It maps a field $u$ to $\Phi_l \Omega_l u$, one factor of equation (2) of Magbool et al.
    $\Omega_l$ depends on the heights of the layer before. The layers of a `SIM` know them. Others
    learn them when they get that layer's output unchanged, as in `nn.Sequential`, and remember
    that layer. A layer that cannot know them warns, and takes the layer before as flat.

    Args:
        geometry: The stack that the layer is part of.
        index: The layer's place in the stack; layer 0 faces the antennas.
        bits: Quantise the phases in `forward`, with a straight-through gradient.
        passive: Divide the gap's matrix by max(1, its spectral norm).
        atom: An `Atom`, or an `AtomTable` with a straight-through gradient; ideal by default.
        band: A `Band` of one subcarrier, which picks the frequency of a table.

    Example:
        >>> SIMLayer(Geometry(), index=1)(torch.ones(5, 36), source_heights=0).shape
        torch.Size([5, 36])
    """

    _kind: LayerKind = "rigid"
    _has_several_sources = False  # if so, the one that it remembers may be the wrong one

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
        self.bits = checked_bits(bits)
        self.passive = check.flag("passive", passive)
        self.atom = atom
        self.band = band
        resolve_controls(atom, bits, band)
        self.phases = nn.Parameter(torch.zeros(geometry.atoms_per_layer))
        self._neighbours: dict[int, SIMLayer] = {}  # by index; they are no submodules
        self._other_model: str | None = None

    def _follow(self, before: "SIMLayer") -> None:
        self._neighbours[before.index] = before
        before._neighbours[self.index] = self

    def _layer_before(self, field: check.ArrayLike) -> "SIMLayer | None":
        """The layer that `field` comes from, as far as that can be known."""
        if self.index == 0:
            return None
        known = self._neighbours.get(self.index - 1)
        sender = getattr(getattr(field, "_torchsim_source", None), "layer", None)
        if sender is not None and sender.index == self.index - 1:
            if known is None:
                self._follow(sender)
            elif known is not sender:
                self._has_several_sources = True
            return sender
        if self.geometry.morph_range and (known is None or self._has_several_sources):
            instead = "ignores them" if known is None else "takes those of the first that fed it"
            warnings.warn(
                f"Layer {self.index} does not know the heights of the layer before it, and "
                f"{instead}. Pass source_heights (0 for a flat layer), or use the layers of a SIM.",
                stacklevel=5,
            )
        return known

    @property
    def heights(self) -> Tensor:
        """The displacement along y: [N], or [1] for a flat layer."""
        return self.phases.new_zeros(1)

    def _atom_heights(self) -> Tensor:
        """[N]."""
        return torch.zeros_like(self.phases)

    def forward(self, field: check.ArrayLike, source_heights: check.ArrayLike = None) -> Tensor:
        """Propagate a field across the gap and through the atoms.

        Args:
            field: Complex; [..., M] at the antennas for layer 0, else [..., N] at the layer before.
            source_heights: The `heights` of the layer before, in wavelengths, if this layer
                cannot know them.

        Returns:
            [..., N], complex.
        """
        if self._other_model or self.band is not None:
            self._check_model()
        phases = parameter(self, "phases")
        source_kind: LayerKind = "rigid"
        source = None
        if source_heights is not None:
            source_kind, source = self._given_source(source_heights, at_least_single(phases))
        elif (before := self._layer_before(field)) is not None and before._kind != "rigid":
            source_kind = before._kind
            source = before._atom_heights()

        is_rigid = source is None and self._kind == "rigid"
        leaving = self._through_rigid(field, phases) if is_rigid else None
        if leaving is None:
            phases = at_least_single(phases)
            field = self._checked_field(field, phases)
            if self.atom is None and (self.index or source is None):
                leaving = self._through_chain(field, phases, source, source_kind)
            else:
                leaving = self._through_any(field, phases, source, source_kind)
        leaving._torchsim_source = _Source(self)  # type: ignore[attr-defined]
        return leaving

    def _through_rigid(self, field: check.ArrayLike, phases: Tensor) -> Tensor | None:
        """By the kernel for a gap that never changes; `None` if that does not apply."""
        if self.atom is not None or field is None or not is_plain(field, phases):
            return None
        operation = rigid_layer_of(self.geometry, self.index, self.passive)
        if operation is None or not operation.takes(field, phases):
            return None
        return run(operation, field, phases if self.bits is None else quantize(phases, self.bits))

    def _through_chain(
        self, field: Tensor, phases: Tensor, source: Tensor | None, source_kind: LayerKind
    ) -> Tensor:
        if self.bits is not None:
            phases = quantize(phases, self.bits)
        chain = chain_of(self.geometry, self.index, (source_kind, self._kind), self.passive, False)
        return chain(field, phases, self._both_heights(source, phases))

    def _check_model(self) -> None:
        has_subcarriers = self.band is not None and self.band.subcarriers > 1
        if self._other_model or has_subcarriers:
            got = repr(self._other_model) if self._other_model else self.band
            raise ValueError(
                f"A layer alone: expected the paper's model at one frequency, got {got}; call the "
                "whole SIM on a Channel"
            )

    @property
    def _sources(self) -> int:
        return self.geometry.atoms_per_layer if self.index else self.geometry.antennas

    def _checked_field(self, field: check.ArrayLike, like: Tensor) -> Tensor:
        """A complex tensor's values are checked later, where that costs nothing."""
        if not (isinstance(field, Tensor) and field.is_complex() and field.numel()):
            field = check.tensor("field", field, complex_valued=True)
        if field.ndim == 0 or field.shape[-1] != self._sources:
            raise check.expected("field", f"shape [..., {self._sources}]", list(field.shape))
        return check.cast(field, like.device, like.dtype)

    def _given_source(
        self, source_heights: check.ArrayLike, like: Tensor
    ) -> tuple[LayerKind, Tensor | None]:
        """The kind of the plane behind the layer, and its heights [sources] unless it is rigid."""
        if type(source_heights) in (int, float) and source_heights == 0:
            return "rigid", None
        source = check.tensor("source_heights", source_heights)
        if source.shape not in ((), (1,), (self._sources,)):
            what = f"shape [{self._sources}] or [1]"
            raise check.expected("source_heights", what, list(source.shape))
        kind: LayerKind = "shifting" if source.numel() == 1 else "flexible"
        return kind, check.cast(source, like.device, like.dtype).expand(self._sources)

    def _both_heights(self, source: Tensor | None, like: Tensor) -> Tensor | None:
        """As a `Chain` takes them."""
        if source is not None:
            source = check.cast(source, like.device, like.dtype)
            return torch.stack([source, self._atom_heights()])
        if self._kind == "rigid":
            return None
        return at_least_single(torch.stack([self._atom_heights()]))  # a copy: `project_` may follow

    def _through_any(
        self, field: Tensor, phases: Tensor, source: Tensor | None, source_kind: LayerKind
    ) -> Tensor:
        """For what a `Chain` lacks: real atoms, and antennas that have heights."""
        field = check.tensor("field", field, complex_valued=True)
        if source is not None:
            source = check.cast(source, phases.device, phases.dtype).view(1, 1, -1)
        own = at_least_single(self._atom_heights()).view(1, 1, -1)
        planes = moving_heights([source_kind], source) + moving_heights([self._kind], own)
        (gap,) = gaps_between(self.geometry, self.index, planes, self.passive, phases)
        arriving = gap.forward(field.reshape(1, -1, self._sources))
        controls = resolve_controls(self.atom, self.bits, self.band)
        transmission = controls.responses(controls.rounded(phases)[None, None])[0, 0, 0, 0]
        return arriving.reshape(*field.shape[:-1], -1) * transmission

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

    @property
    def _kind(self) -> LayerKind:  # type: ignore[override]
        return "flexible" if parameter(self, "morph").shape[0] > 1 else "shifting"

    def _atom_heights(self) -> Tensor:
        morph = parameter(self, "morph")
        return morph if morph.shape[0] > 1 else morph.expand(self.geometry.atoms_per_layer)

    def _chain(self) -> dict[int, SIMLayer]:
        """This layer and all that it is known to be chained with, by index."""
        found: dict[int, SIMLayer] = {self.index: self}
        for step in (-1, 1):
            layer: SIMLayer | None = self
            while layer is not None:
                found[layer.index] = layer
                layer = layer._neighbours.get(layer.index + step)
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
        limits = kept_limits(self.geometry, "sfim" if per_atom else "dsim", flat)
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
