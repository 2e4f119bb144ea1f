"""Where the antennas and atoms are."""

import ast
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._kept import Keeper, kept, untraced

_DEFAULT_THICKNESS = 6.0
_DEFAULT_ANTENNAS = 6
_MOST_LAYERS = 10_000


Function = TypeVar("Function", bound=Callable[..., Any])


def per_geometry(build: Function) -> Function:
    """As `kept`, for `build(geometry, *arguments)`. A compiled graph holds it as a constant.

    So it must be a result that `untraced` allows. Other objects are `kept`, and built in the graph.
    """
    look_up = kept(build)

    def from_text(text: str, *arguments: Any) -> Any:
        return build(Geometry(**ast.literal_eval(text)), *arguments)

    @functools.wraps(build)
    def constant(geometry: "Geometry", *arguments: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return untraced(from_text, geometry._text, *arguments)
        return look_up(geometry, *arguments)

    return cast(Function, constant)


@dataclass(frozen=True, init=False)
class Geometry(Keeper):
    """The stack and the antennas behind it. Lengths are in wavelengths; waves travel along y.

    `Geometry()` is the stack in the paper. Atom `n` is in column `n % Nx` (along x) and row
    `n // Nx` (along z).

    Args:
        layers: L, the number of layers.
        atoms: (Nx, Nz), the atoms of one layer.
        antennas: M, the number of antennas; 6 unless `antenna_positions` says otherwise.
        thickness: The distance from the antennas to the last layer, which is split into L equal
            gaps; 6 unless `gaps` is given.
        gaps: Instead of `thickness`, the gap before each layer: one number, or one per layer.
        atom_spacing: The distance from the centre of one atom to the next.
        antenna_spacing: The distance from the centre of one antenna to the next.
        atom_area: The area of an atom, in square wavelengths.
        antenna_area: The area of an antenna, in square wavelengths.
        morph_range: How far an atom may move forwards or backwards along y; the paper's ỹ.
        min_distance: The paper's ε: the least distance from an atom to an antenna or atom
            behind it.
        max_step: The largest height difference between atoms next to each other in x or z.
        antenna_positions: [M, 2] of x, z from the layer's centre, instead of a line along z.

    Example:
        >>> Geometry(layers=3, atoms=(8, 4)).layer_gaps
        (2.0, 2.0, 2.0)
    """

    # The fields as text, by which `torch.compile` tells geometries apart. It would make numbers
    # symbolic, and the constants of a geometry cannot be worked out from symbols.
    __slots__ = ("__dict__", "__weakref__", "_text")
    if TYPE_CHECKING:
        _text: str = dataclasses.field(init=False)

    layers: int
    atoms: tuple[int, int]
    antennas: int
    thickness: float | None
    gaps: float | tuple[float, ...] | None
    atom_spacing: float
    antenna_spacing: float
    atom_area: float
    antenna_area: float
    morph_range: float
    min_distance: float
    max_step: float | None
    antenna_positions: tuple[tuple[float, float], ...] | None

    def __init__(
        self,
        layers: int = 6,
        atoms: Sequence[int] = (6, 6),
        antennas: int | None = None,
        thickness: float | None = None,
        gaps: check.ArrayLike = None,
        atom_spacing: float = 0.5,
        antenna_spacing: float = 0.5,
        atom_area: float = 0.25,
        antenna_area: float = 0.25,
        morph_range: float = 0.5,
        min_distance: float = 0.31,
        max_step: float | None = None,
        antenna_positions: check.ArrayLike = None,
    ) -> None:
        layers = check.integer("layers", layers, 1, _MOST_LAYERS)
        if max_step is not None:
            max_step = check.number("max_step", max_step, at_least=0)
        fields = {
            "layers": layers,
            "atoms": _checked_atoms(atoms),
            **_checked_antennas(antennas, antenna_positions),
            **_checked_gaps(layers, thickness, gaps),
            "atom_spacing": check.number("atom_spacing", atom_spacing, above=0),
            "antenna_spacing": check.number("antenna_spacing", antenna_spacing, above=0),
            "atom_area": check.number("atom_area", atom_area, above=0),
            "antenna_area": check.number("antenna_area", antenna_area, above=0),
            "morph_range": check.number("morph_range", morph_range, at_least=0),
            "min_distance": check.number("min_distance", min_distance, above=0),
            "max_step": max_step,
        }
        self.__setstate__(fields)
        self._check_flat_distance()

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "_text", repr(fields))

    def _check_flat_distance(self) -> None:
        first, *inner = self.layer_gaps
        if first < self.min_distance:
            first = (first**2 + self._lateral_squared(0).min().item()) ** 0.5
        closest = min([first, *inner])
        if closest < self.min_distance - 1e-12:
            raise ValueError(
                f"{'thickness' if self.gaps is None else 'gaps'}: expected flat layers at least "
                f"min_distance={self.min_distance:g} apart, got {closest:g}; widen the gaps, use "
                "fewer layers or lower min_distance"
            )

    @property
    def atoms_per_layer(self) -> int:
        """N, the number of atoms in a layer."""
        return self.atoms[0] * self.atoms[1]

    @property
    def layer_gaps(self) -> tuple[float, ...]:
        """The gap before each flat layer, whether `thickness` or `gaps` was given."""
        if isinstance(self.gaps, tuple):
            return self.gaps
        if self.gaps is not None:
            return (self.gaps,) * self.layers
        assert self.thickness is not None
        return (self.thickness / self.layers,) * self.layers

    def replace(self, **changes: Any) -> "Geometry":
        """A copy with some arguments changed. Giving `gaps` or `thickness` clears the other."""
        arguments = dataclasses.asdict(self)
        for given, displaced in (
            ("gaps", "thickness"),
            ("thickness", "gaps"),
            ("antenna_positions", "antennas"),
        ):
            if changes.get(given) is not None:
                arguments[displaced] = None
        return Geometry(**arguments | changes)

    def _scaled(self, ratio: float) -> "Geometry":
        """The same stack in the wavelengths of `ratio` times the frequency."""
        return self if ratio == 1 else self._scaled_copy(ratio)

    @kept
    def _scaled_copy(self, ratio: float) -> "Geometry":
        fields, text = self._scaled_fields(ratio)
        copy = object.__new__(Geometry)  # `torch.compile` could not trace the checks
        for name, value in (*fields, ("_text", text)):
            object.__setattr__(copy, name, value)
        return copy

    @per_geometry
    def _scaled_fields(self, ratio: float) -> tuple[tuple[tuple[str, Any], ...], str]:
        lengths = {
            name: np.multiply(value, ratio**2 if name.endswith("area") else ratio)
            for name, value in vars(self).items()
            if name not in ("layers", "atoms", "antennas") and value is not None
        }
        scaled = self.replace(**lengths)
        return tuple(vars(scaled).items()), scaled._text

    @property
    def centre_xz(self) -> tuple[float, float]:
        """The centre of a layer, from atom 0."""
        columns, rows = self.atoms
        return (columns - 1) / 2 * self.atom_spacing, (rows - 1) / 2 * self.atom_spacing

    # Positions are worked out in NumPy, so that they need no float64 on the device, and do not
    # depend on torch's default device or on the transforms of `torch.func`.

    def _atom_xz(self) -> np.ndarray:
        row, column = np.divmod(np.arange(self.atoms_per_layer), self.atoms[0])
        return np.stack([column, row], -1) * self.atom_spacing

    def _antenna_xz(self) -> np.ndarray:
        positions = self.antenna_positions or [
            (0.0, (m - (self.antennas - 1) / 2) * self.antenna_spacing)
            for m in range(self.antennas)
        ]
        return np.add(positions, self.centre_xz)

    def _lateral_squared(self, layer: int) -> np.ndarray:
        targets = self._atom_xz()
        sources = self._antenna_xz() if layer == 0 else targets
        along_x, along_z = (targets[:, axis, None] - sources[:, axis] for axis in (0, 1))
        return along_x**2 + along_z**2

    def atom_xz(
        self, device: torch.device | None = None, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        """[N, 2]: the atoms' positions from atom 0, on the CPU unless `device` is given."""
        return torch.from_numpy(self._atom_xz()).to(dtype).to(device)

    def antenna_xz(
        self, device: torch.device | None = None, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        """[M, 2]: the antennas' positions from atom 0, on the CPU unless `device` is given."""
        return torch.from_numpy(self._antenna_xz()).to(dtype).to(device)

    def lateral_squared(
        self, layer: int, device: torch.device | None = None, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        """[N, sources]: squared x-z distances from the atoms of `layer` to their sources.

        The sources are the antennas for layer 0, and otherwise the atoms of the layer before.
        """
        return torch.from_numpy(self._lateral_squared(layer)).to(dtype).to(device)

    def source_area(self, layer: int) -> float:
        """The area of each element that radiates towards `layer`."""
        return self.antenna_area if layer == 0 else self.atom_area


@per_geometry
def kept_atom_xz(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Tensor:
    return geometry.atom_xz(device, dtype)


def _checked_atoms(atoms: Any) -> tuple[int, int]:
    try:
        columns, rows = atoms
    except (TypeError, ValueError):
        raise check.expected("atoms", "a pair (Nx, Nz) such as (6, 6)", atoms) from None
    return check.integer("atoms", columns), check.integer("atoms", rows)


def _checked_antennas(antennas: int | None, positions: check.ArrayLike) -> dict[str, Any]:
    if positions is None:
        count = _DEFAULT_ANTENNAS if antennas is None else check.integer("antennas", antennas)
        return {"antennas": count, "antenna_positions": None}
    points = check.tensor("antenna_positions", positions)
    if points.ndim != 2 or points.shape[1] != 2:
        raise check.expected("antenna_positions", "shape [M, 2]", list(points.shape))
    if antennas is not None and check.integer("antennas", antennas) != len(points):
        raise check.expected("antenna_positions", f"one row per antenna ({antennas})", len(points))
    return {"antennas": len(points), "antenna_positions": tuple(map(tuple, points.tolist()))}


def _checked_gaps(layers: int, thickness: float | None, gaps: check.ArrayLike) -> dict[str, Any]:
    if gaps is None:
        total = _DEFAULT_THICKNESS if thickness is None else thickness
        return {"thickness": check.number("thickness", total, above=0), "gaps": None}
    if thickness is not None:
        raise ValueError(f"thickness, gaps: expected one of them, got both ({thickness}, {gaps})")
    values = check.tensor("gaps", gaps)
    if values.ndim == 0:
        return {"thickness": None, "gaps": check.number("gaps", values, above=0)}
    if values.shape != (layers,):
        raise check.expected("gaps", f"one number or one per layer ({layers})", values.tolist())
    return {"thickness": None, "gaps": tuple(check.number("gaps", g, above=0) for g in values)}
