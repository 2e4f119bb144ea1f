"""One gap as a linear map: a dense matrix, or a convolution between large flat layers.

Fields are rows, [B, C, atoms]. A layer's heights are [B or 1, N], or [B or 1, 1] if it is flat,
so a gap between rigid layers is built once for all drops.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchsim._support._complex import unit_rows
from torchsim._support._tensors import is_constant
from torchsim.model._geometry import Geometry
from torchsim.model.diffraction._coefficient import coefficient

FFT_MIN_ATOMS = 400
_LANCZOS_STEPS = 120

Coefficient = Callable[[Tensor, float, Tensor, float], Tensor]


class Gap(Protocol):
    """The matrix Ω [B or 1, N, sources] of one gap."""

    def forward(self, field: Tensor) -> Tensor:
        """field · Ωᵀ: from the sources to the layer."""

    def backward(self, rows: Tensor) -> Tensor:
        """rows · Ω: a channel from the layer, seen from the sources."""

    def divided(self, divisor: Tensor) -> "Gap":
        """Ω / divisor, for a real divisor [B or 1, 1, 1]."""

    def singular_inputs(self) -> tuple[Tensor, Tensor]:
        """Power gains [B or 1, J], largest first, and their unit fields [B or 1, J, sources].

        Neither carries a gradient.
        """


@dataclass(frozen=True)
class DenseGap:
    matrix: Tensor

    def forward(self, field: Tensor) -> Tensor:
        return field @ self.matrix.squeeze(0).mT

    def backward(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix.squeeze(0)

    def divided(self, divisor: Tensor) -> "DenseGap":
        return DenseGap(self.matrix / divisor)

    def singular_inputs(self) -> tuple[Tensor, Tensor]:
        matrix = self.matrix.detach()
        return _descending_modes(matrix.mH @ matrix)


@dataclass(frozen=True)
class ConvolutionGap:
    spectrum: Tensor  # [B or 1, 1, 2 Nz, 2 Nx]

    def forward(self, field: Tensor) -> Tensor:
        padded = self.spectrum.shape[-2:]
        rows, columns = padded[0] // 2, padded[1] // 2
        plane = torch.fft.fft2(field.unflatten(-1, (rows, columns)), s=padded)
        return torch.fft.ifft2(plane * self.spectrum)[..., :rows, :columns].flatten(-2)

    def backward(self, rows: Tensor) -> Tensor:
        return self.forward(rows)  # Ω is symmetric between aligned flat layers

    def divided(self, divisor: Tensor) -> "ConvolutionGap":
        return ConvolutionGap(self.spectrum / divisor.unsqueeze(-1))

    def singular_inputs(self) -> tuple[Tensor, Tensor]:
        """By Rayleigh-Ritz on a Krylov space, since the matrix is never formed."""
        gap, atoms = ConvolutionGap(self.spectrum.detach()), self.spectrum[0].numel() // 4
        # A chirp has a share in every symmetry class of the grid.
        chirp = torch.arange(atoms, device=gap.spectrum.device).square()
        vector = chirp.to(gap.spectrum.dtype).sin().expand(len(gap.spectrum), 1, atoms)
        basis, images = vector[:, :0], []
        for _ in range(min(_LANCZOS_STEPS, atoms)):
            for _ in range(2):
                vector = unit_rows(vector - (vector @ basis.mH) @ basis)
            basis = torch.cat([basis, vector], 1)
            images.append(gap.forward(vector))
            vector = gap.backward(images[-1].conj()).conj()
        outputs = torch.cat(images, 1)
        gains, mixes = _descending_modes(outputs.conj() @ outputs.mT)
        return gains, unit_rows(mixes @ basis)


def _descending_modes(gram: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(gram)
    return values.flip(-1), vectors.mT.flip(-2)


class GapBuilder:
    """Builds the gaps of one geometry, from heights that are on one device and in one precision."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._laterals: dict[bool, Tensor] = {}  # all gaps after the first have the same

    def between(
        self, layer: int, source: Tensor, target: Tensor, entry: Coefficient = coefficient
    ) -> Gap:
        """The gap before `layer`, from the heights `source` to the heights `target`."""
        geometry, inner = self.geometry, layer > 0
        gap, area = geometry.layer_gaps[layer], geometry.source_area(layer)
        offset = target.unsqueeze(-1) - source.unsqueeze(-2)
        if inner and offset.shape[1:] == (1, 1):
            return _flat_gap(geometry, gap, offset, entry)
        if inner not in self._laterals:
            self._laterals[inner] = geometry.lateral_squared(layer, target.device, target.dtype)
        return DenseGap(entry(self._laterals[inner], gap, offset, area))

    def each(
        self, layers: Iterable[int], heights: Sequence[Tensor], entry: Coefficient = coefficient
    ) -> Iterator[Gap]:
        """The gaps before these layers of a stack, one at a time."""
        for layer in layers:
            yield self.between(layer, source_heights(heights, layer), heights[layer], entry)


def _flat_gap(geometry: Geometry, gap: float, offset: Tensor, entry: Coefficient) -> Gap:
    """Between flat layers an entry depends only on the difference of the two grid positions."""
    columns, rows = geometry.atoms
    across, down = (
        torch.arange(-count, count, device=offset.device).roll(count) for count in (columns, rows)
    )
    lateral = (down[:, None].square() + across.square()).to(offset.dtype) * geometry.atom_spacing**2
    table = entry(lateral, gap, offset, geometry.atom_area)
    if geometry.atoms_per_layer >= FFT_MIN_ATOMS:
        return ConvolutionGap(torch.fft.fft2(table).unsqueeze(1))
    atom = torch.arange(geometry.atoms_per_layer, device=offset.device)
    row, column = atom // columns, atom % columns
    return DenseGap(table[:, (row[:, None] - row).abs(), (column[:, None] - column).abs()])


def strongest_input(gap: Gap) -> Tensor:
    """[B or 1, 1, sources]: the unit field that the gap amplifies most, without a gradient."""
    return gap.singular_inputs()[1][:, :1]


def passive_divisor(gap: Gap, strongest: Tensor) -> Tensor:
    """[B or 1, 1, 1]: max(1, spectral norm), given the gap's strongest input."""
    return torch.linalg.vector_norm(gap.forward(strongest), dim=-1, keepdim=True).clamp(min=1)


def made_passive(gap: Gap) -> Gap:
    """The gap divided by max(1, its spectral norm)."""
    gains, inputs = gap.singular_inputs()
    strongest = inputs[:, :1]
    # First-order perturbation adds zero to the field, and makes the norm's second derivative right.
    # Autograd through `eigh` would divide by zero, as a flat gap has equal singular values.
    returned = gap.backward(gap.forward(strongest).conj()).conj()
    apart = (gains[:, :1] - gains).unsqueeze(1)
    distinct = apart > torch.finfo(gains.dtype).eps ** 0.5 * gains[:, :1, None]
    mixes = ((returned - returned.detach()) @ inputs.mH) / torch.where(distinct, apart, torch.inf)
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
