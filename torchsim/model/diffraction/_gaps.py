"""One gap as a linear map: a dense matrix, or a convolution between large flat layers.

Fields are rows, [B, C, atoms]. A layer's heights are [B or 1, N], or [B or 1, 1] if it is flat,
so a gap between rigid layers is built once for all drops.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsim._support._complex import unit_rows
from torchsim._support._tensors import is_constant
from torchsim._support._unfused import unfused
from torchsim.model._geometry import Geometry, per_geometry
from torchsim.model.diffraction._coefficient import coefficient
from torchsim.model.shapes._limits import LayerKind

FFT_MIN_ATOMS = 400  # from here on, a flat gap is crossed by FFT and has no matrix
_LANCZOS_STEPS = 120  # many, since a flat gap's largest singular values lie close together

Coefficient = Callable[[Tensor, float, Tensor, float], Tensor]


class Modes(NamedTuple):
    """A gap's singular vectors on the side of its sources, the strongest first."""

    gains: Tensor  # [B or 1, J], of power
    fields: Tensor  # [B or 1, J, sources], of norm 1


class Gap(Protocol):
    """The matrix Ω [B or 1, N, sources] of one gap."""

    def forward(self, field: Tensor) -> Tensor:
        """field · Ωᵀ: from the sources to the layer."""

    def backward(self, rows: Tensor) -> Tensor:
        """rows · Ω: a channel from the layer, seen from the sources."""

    def divided(self, divisor: Tensor) -> "Gap":
        """Ω / divisor, for a real divisor [B or 1, 1, 1]."""

    def singular_inputs(self) -> Modes:
        """Without a gradient."""


class DenseGap(NamedTuple):
    matrix: Tensor

    def forward(self, field: Tensor) -> Tensor:
        return field @ self.matrix.squeeze(0).mT

    def backward(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix.squeeze(0)

    def divided(self, divisor: Tensor) -> "DenseGap":
        return DenseGap(self.matrix / divisor)

    def singular_inputs(self) -> Modes:
        matrix = self.matrix.detach()
        return _descending_modes(matrix.mH @ matrix)


class ConvolutionGap(NamedTuple):
    """The grid is padded to twice its size, so that the FFT's convolution does not wrap round."""

    spectrum: Tensor  # [B or 1, 1, 2 Nz, 2 Nx]

    def forward(self, field: Tensor) -> Tensor:
        padded = self.spectrum.shape[-2:]
        rows = padded[0] // 2
        columns = padded[1] // 2
        plane = torch.fft.fft2(field.unflatten(-1, (rows, columns)), s=padded)
        return torch.fft.ifft2(plane * self.spectrum)[..., :rows, :columns].flatten(-2)

    def backward(self, rows: Tensor) -> Tensor:
        return self.forward(rows)  # Ω is symmetric between aligned flat layers

    def divided(self, divisor: Tensor) -> "ConvolutionGap":
        return ConvolutionGap(self.spectrum / divisor.unsqueeze(-1))

    def singular_inputs(self) -> Modes:
        """The matrix is never formed. So the modes are sought within the span of v, ΩᴴΩv,
        (ΩᴴΩ)²v, ..., which is Lanczos's method.
        """
        gap = ConvolutionGap(self.spectrum.detach())
        atoms = self.spectrum[0].numel() // 4
        # A chirp has a share in every symmetry class of the grid.
        chirp = torch.arange(atoms, device=gap.spectrum.device).square()
        vector = chirp.to(gap.spectrum.dtype).sin().expand(len(gap.spectrum), 1, atoms)
        basis = vector[:, :0]
        images = []
        for _ in range(min(_LANCZOS_STEPS, atoms)):
            for _ in range(2):  # Gram–Schmidt stays orthogonal under rounding only if done twice
                vector = unit_rows(vector - (vector @ basis.mH) @ basis)
            basis = torch.cat([basis, vector], 1)
            images.append(gap.forward(vector))
            vector = gap.backward(images[-1].conj()).conj()
        outputs = torch.cat(images, 1)
        in_basis = _descending_modes(outputs.conj() @ outputs.mT)
        return Modes(in_basis.gains, unit_rows(in_basis.fields @ basis))


def _descending_modes(gram: Tensor) -> Modes:
    values, vectors = torch.linalg.eigh(gram)
    return Modes(values.flip(-1), vectors.mT.flip(-2))


class GapBuilder:
    """Builds the gaps of one geometry, from heights that are on one device and in one precision."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    def between(
        self, layer: int, source: Tensor, target: Tensor, entry: Coefficient = coefficient
    ) -> Gap:
        """The gap before `layer`, from the heights `source` to the heights `target`."""
        geometry = self.geometry
        width = geometry.layer_gaps[layer]
        offset = unfused(target.unsqueeze(-1) - source.unsqueeze(-2))
        if layer > 0 and offset.shape[1:] == (1, 1):
            return _between_flat_layers(geometry, width, offset, entry)
        # All gaps after the first have the same lateral distances.
        lateral = _lateral_squared(geometry, min(layer, 1), target.device, target.dtype)
        return DenseGap(entry(lateral, width, offset, geometry.source_area(layer)))

    def each(
        self, layers: Iterable[int], heights: Sequence[Tensor], entry: Coefficient = coefficient
    ) -> Iterator[Gap]:
        """The gaps before these layers of a stack, one at a time."""
        for layer in layers:
            yield self.between(layer, source_heights(heights, layer), heights[layer], entry)


@per_geometry
def _lateral_squared(
    geometry: Geometry, layer: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    return geometry.lateral_squared(layer, device, dtype)


@per_geometry
def _grid_distances(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Tensor:
    """[2 Nz, 2 Nx]: the squared length of each step on the grid, in the order of an FFT."""
    columns, rows = geometry.atoms
    across = torch.arange(-columns, columns, device=device).roll(columns)
    down = torch.arange(-rows, rows, device=device).roll(rows)
    return (down[:, None].square() + across.square()).to(dtype) * geometry.atom_spacing**2


@per_geometry
def _grid_steps(geometry: Geometry, device: torch.device) -> Tensor:
    """[N, N]: where the step between two atoms is in the flattened `_grid_distances`."""
    columns = geometry.atoms[0]
    atom = torch.arange(geometry.atoms_per_layer, device=device)
    row = atom // columns
    column = atom % columns
    return (row[:, None] - row).abs() * 2 * columns + (column[:, None] - column).abs()


def _between_flat_layers(
    geometry: Geometry, width: float, offset: Tensor, entry: Coefficient
) -> Gap:
    """An entry then depends only on the step on the grid from one atom to the other."""
    lateral = _grid_distances(geometry, offset.device, offset.dtype)
    by_step = entry(lateral, width, offset, geometry.atom_area)
    if geometry.atoms_per_layer >= FFT_MIN_ATOMS:
        return ConvolutionGap(torch.fft.fft2(by_step).unsqueeze(1))
    return DenseGap(by_step.flatten(1)[:, _grid_steps(geometry, offset.device)])


def rigid_gap(
    geometry: Geometry, layer: int, passive: bool, device: torch.device, dtype: torch.dtype
) -> Gap:
    """The gap before `layer` if neither side moves. Gaps that are alike share one matrix."""
    return _rigid_gaps(geometry, passive, device, dtype, first_alike(geometry, layer))


@per_geometry
def first_alike(geometry: Geometry, layer: int) -> int:
    """The first layer whose gap is, while flat, the same as that of `layer`."""
    widths = geometry.layer_gaps
    return widths.index(widths[layer], min(layer, 1))


@per_geometry
def _rigid_gaps(
    geometry: Geometry, passive: bool, device: torch.device, dtype: torch.dtype, layer: int
) -> Gap:
    flat = torch.zeros(1, 1, device=device, dtype=dtype)
    gap = GapBuilder(geometry).between(layer, flat, flat)
    return made_passive(gap) if passive else gap


def gaps_between(
    geometry: Geometry, first: int, planes: Sequence[Tensor | None], passive: bool, like: Tensor
) -> list[Gap]:
    """The gaps before the layers from `first` on, with the device and precision of `like`.

    `planes` are the `moving_heights` of what lies behind the first layer, and then of each layer.
    """
    gaps = []
    for step in range(len(planes) - 1):
        source = planes[step]
        target = planes[step + 1]
        if source is None and target is None:
            gaps.append(rigid_gap(geometry, first + step, passive, like.device, like.dtype))
            continue
        source = like.new_zeros(1, 1) if source is None else source
        target = like.new_zeros(1, 1) if target is None else target
        gap = GapBuilder(geometry).between(first + step, source, target)
        gaps.append(made_passive(gap) if passive else gap)
    return gaps


def moving_heights(kinds: Sequence[LayerKind], morph: Tensor | None) -> list[Tensor | None]:
    """For each of `kinds`: `None` if it is rigid, else its heights [B or 1, N or 1].

    `morph` [B or 1, planes, N] may leave out rigid planes at the beginning.
    """
    given = () if morph is None else morph.unbind(1)
    planes: list[Tensor | None] = []
    for from_end, kind in zip(range(-len(kinds), 0), kinds, strict=True):
        if kind == "rigid":
            planes.append(None)
        elif kind == "shifting":
            planes.append(given[from_end][:, :1])
        else:
            planes.append(given[from_end])
    return planes


def all_flexible(layers: int) -> tuple[LayerKind, ...]:
    flexible: LayerKind = "flexible"
    return (flexible,) * layers


def simplest_shape(morph: Tensor) -> tuple[tuple[LayerKind, ...], Tensor]:
    """The simplest kind of each layer of `morph` [B, L, N]; and `morph`, once if all drops agree.

    That saves the matrices of flat layers. A tensor that is being differentiated or mapped keeps
    every atom, since equal heights do not have equal derivatives.
    """
    if not is_constant(morph):
        return all_flexible(morph.shape[1]), morph
    if len(morph) > 1 and (morph == morph[:1]).all():
        morph = morph[:1]
    is_bent = (morph != morph[..., :1]).any((0, 2)).tolist()
    is_moved = morph[..., 0].any(0).tolist()
    kinds: list[LayerKind] = []
    for bent, moved in zip(is_bent, is_moved, strict=True):
        if bent:
            kinds.append("flexible")
        else:
            kinds.append("shifting" if moved else "rigid")
    return tuple(kinds), morph


def strongest_input(gap: Gap) -> Tensor:
    """[B or 1, 1, sources]: the unit field that the gap amplifies most, without a gradient."""
    return gap.singular_inputs().fields[:, :1]


def passive_divisor(gap: Gap, strongest: Tensor) -> Tensor:
    """[B or 1, 1, 1]: max(1, spectral norm), given the gap's strongest input."""
    return torch.linalg.vector_norm(gap.forward(strongest), dim=-1, keepdim=True).clamp(min=1)


def made_passive(gap: Gap) -> Gap:
    """The gap divided by max(1, its spectral norm).

    The norm's second derivative needs that of the strongest input v₁, an eigenvector of A = ΩᴴΩ.
    Autograd through `eigh` would divide by zero, as a flat gap has equal singular values. So this
    adds the first-order perturbation, which is zero in value, over the other eigenvalues λᵢ:

        dv₁ = Σᵢ vᵢ · (vᵢᴴ·dA·v₁) / (λ₁ − λᵢ).
    """
    gains, inputs = gap.singular_inputs()
    strongest = inputs[:, :1]
    a_v = gap.backward(gap.forward(strongest).conj()).conj()
    apart = (gains[:, :1] - gains).unsqueeze(1)
    is_distinct = apart > torch.finfo(gains.dtype).eps ** 0.5 * gains[:, :1, None]
    mixes = ((a_v - a_v.detach()) @ inputs.mH) / torch.where(is_distinct, apart, torch.inf)
    return gap.divided(passive_divisor(gap, unit_rows(strongest + mixes @ inputs)))


def source_heights(heights: Sequence[Tensor], layer: int) -> Tensor:
    """The heights of what lies behind `layer`; the antennas do not move."""
    if layer:
        return heights[layer - 1]
    return torch.zeros(1, 1, dtype=heights[0].dtype, device=heights[0].device)


def build_gaps(geometry: Geometry, heights: Sequence[Tensor], passive: bool) -> list[Gap]:
    """The gaps before as many layers as there are `heights`."""
    gaps = GapBuilder(geometry).each(range(len(heights)), heights)
    return [made_passive(gap) if passive else gap for gap in gaps]


def layer_heights(morph: Tensor) -> list[Tensor]:
    """Split [B, L, N] by layer. Plain numbers shrink along the axes where a layer is constant.

    That saves the matrices of large flat layers. A tensor that is being differentiated or mapped
    keeps every atom, since equal heights do not have equal derivatives.
    """
    heights = list(morph.unbind(1))
    if not is_constant(morph):
        return heights
    heights = [h[:, :1] if (h == h[:, :1]).all() else h for h in heights]
    return [h[:1] if (h == h[:1]).all() else h for h in heights]


def passive_divisors(geometry: Geometry, heights: Sequence[Tensor]) -> Tensor:
    """[B or 1, L]: the exact divisor of every gap."""
    gaps = build_gaps(geometry, heights, passive=False)
    divisors = (passive_divisor(gap, strongest_input(gap)).flatten() for gap in gaps)
    return torch.stack(torch.broadcast_tensors(*divisors), 1)
