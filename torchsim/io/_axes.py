"""Which axis of a stored array is which: b (drops), k (users), and n (atoms) or i (paths).

A matrix may also have f (subcarriers), and a real array c (real and imaginary parts).
"""

import itertools
import re

import numpy as np

from torchsim._support import _checks as check
from torchsim.io._guards import Refusal, report
from torchsim.io._stored import long_axes
from torchsim.model._geometry import Geometry

Shape = tuple[int, ...]
_USUAL_ORDERS = ("bkn", "knb", "nkb")
_MORE_LETTERS = "in axes (--axes), f stands for subcarriers and c for real and imaginary parts"
_SIONNA_PATH_AXIS = 4  # of [rx, rx antennas, tx, tx antennas, paths, times]


def checked_axes(axes: object) -> str | None:
    if axes is None:
        return None
    letters = axes.lower() if isinstance(axes, str) else ""
    if not re.fullmatch("b?c?f?k?n", "".join(sorted(letters.replace("i", "n")))):
        what = (
            "an order of b (drops), k (users), n (atoms) or i (paths), and perhaps f (subcarriers) "
            "and c (real and imaginary part), such as 'knb'"
        )
        raise check.expected("axes", what, axes)
    return letters.replace("i", "n")


def _with_rank(name: str, shape: Shape, rank: int) -> Shape:
    """Axes of length one come and go: MATLAB drops the last, and ray tracers add many."""
    if len(shape) > rank:
        if len(long_axes(shape)) > rank:
            raise Refusal(
                f"{name}: expected at most {rank} axes longer than 1, got {list(shape)}; "
                f"{_MORE_LETTERS}"
            )
        shape = long_axes(shape)
    return shape + (1,) * (rank - len(shape))


def default_order(name: str, shape: Shape) -> str:
    if len(shape) > 3 and len(long_axes(shape)) == 3:
        raise _too_many_axes(name, shape)
    rank = len(shape) if len(shape) <= 3 else len(long_axes(shape))
    return _usual_order(rank)


def _usual_order(rank: int) -> str:
    return {0: "n", 1: "n", 2: "kn"}.get(rank, "bkn")


def _too_many_axes(name: str, shape: Shape) -> Refusal:
    return Refusal(
        f"{name} has shape {list(shape)}, and an axis may hold paths, subcarriers or times. Sum "
        "over the paths of a ray tracer's array, or use channel_from_rays. If the axes longer than "
        "1 are b (drops), f (subcarriers), k (users) and n (atoms), give their order with axes "
        "(--axes)"
    )


def with_parts_joined(name: str, values: np.ndarray, order: str) -> tuple[np.ndarray, str]:
    """The complex array and its order, if `order` has an axis c."""
    if "c" not in order:
        return values, order
    sizes = sizes_of(name, values.shape, order)
    if np.iscomplexobj(values) or sizes["c"] != 2:
        raise Refusal(
            f"{name}: expected real numbers and a length of 2 along c in {order!r}, got "
            f"{values.dtype} of shape {list(values.shape)}"
        )
    real, imag = np.moveaxis(values.reshape([sizes[axis] for axis in order]), order.index("c"), 0)
    return real + 1j * imag, order.replace("c", "")


def refuse_unnamed_parts(
    name: str, values: np.ndarray, atoms: int | None, users: int | None
) -> None:
    """A real array with a spare axis of length 2 is probably complex."""
    shape = values.shape
    spare = shape.count(2) - (users == 2) - (atoms == 2)
    is_transposed_vector = len(shape) == 2 and shape[0] == atoms and shape[1] == 2
    if np.isrealobj(values) and spare > 0 and (len(shape) > 2 or is_transposed_vector):
        sizes = shape if len(shape) <= 4 else long_axes(shape)
        at = max(axis for axis, size in enumerate(sizes) if size == 2)
        rest = _usual_order(len(sizes) - 1)
        raise Refusal(
            f"{name} is real with shape {list(shape)}, so the axis of length 2 may hold real and "
            f"imaginary parts. Give axes (--axes): with c for that axis, such as "
            f"{rest[:at] + 'c' + rest[at:]!r}, or without c if the channel is real"
        )


def sizes_of(name: str, shape: Shape, order: str) -> dict[str, int]:
    return {"b": 1, "k": 1} | dict(zip(order, _with_rank(name, shape, len(order)), strict=True))


def arranged(name: str, values: np.ndarray, order: str) -> np.ndarray:
    """`values`, whose axes are in `order`, as [B, K, N] or [B, F, K, N]."""
    sizes = sizes_of(name, values.shape, order)
    full = order + "".join(letter for letter in "bk" if letter not in order)
    wanted = "bfkn" if "f" in order else "bkn"
    return values.reshape([sizes[letter] for letter in full]).transpose(*map(full.index, wanted))


def _readings(name: str, shape: Shape, letters: str, **known: int | None) -> list[str]:
    """The orders that fit the `known` sizes, leaving out those that give the same array."""
    distinct: dict[object, str] = {}
    for order in map("".join, itertools.permutations(letters)):
        sizes = sizes_of(name, shape, order)
        if all(size in (None, sizes[letter]) for letter, size in known.items()):
            distinct.setdefault(tuple(letter for letter in order if sizes[letter] > 1), order)
    return list(distinct.values())


def _atoms_of(geometry: Geometry | None) -> int | None:
    return None if geometry is None else geometry.atoms_per_layer


def matrix_order(
    name: str, shape: Shape, axes: str | None, geometry: Geometry | None, users: int | None
) -> str:
    """The order of a channel matrix: as given, by default, or the one that the geometry leaves."""
    if axes is None and len(shape) > _SIONNA_PATH_AXIS and shape[_SIONNA_PATH_AXIS] > 1:
        raise _too_many_axes(name, shape)
    order = axes or default_order(name, shape)
    atoms = _atoms_of(geometry)
    found = f"{name} has shape {list(shape)}"
    readings = _readings(name, shape, order, n=atoms)
    if not readings:
        remedy = "set atoms (--atoms) to match the file"
        if atoms and 2 * atoms in shape:
            remedy += ", or join its real and imaginary parts if they lie side by side"
        raise Refusal(f"{found}, and no axis has the geometry's {atoms} atoms per layer; {remedy}")
    if axes is None and len(order) == 3:
        order = _only_reading(name, shape, geometry, users)
    if atoms not in (None, sizes_of(name, shape, order)["n"]):
        raise Refusal(
            f"{found}, which read as {order!r} does not have the geometry's {atoms} atoms per "
            f"layer; set axes (--axes), such as {readings[0]!r}"
        )
    if axes is None:
        _report_a_guess(name, shape, order, geometry, users)
    return order


def _report_a_guess(
    name: str, shape: Shape, order: str, geometry: Geometry | None, users: int | None
) -> None:
    """Sizes never show whether an axis holds drops or subcarriers, and may fit several orders."""
    sizes = sizes_of(name, shape, order)
    atoms = _atoms_of(geometry)
    has_too_many_users = geometry is not None and users is None and sizes["k"] > geometry.antennas
    if len(shape) > 2:
        readings = _readings(name, shape, "bkn", n=atoms, k=users)
        is_guess = sizes["b"] > 1 or (len(readings) > 1 and len(long_axes(shape)) > 1)
    else:  # "kn" is the documented default, so it takes a sign that it may be wrong
        is_square = shape == (atoms, atoms) and atoms != 1
        is_guess = is_square or has_too_many_users
    if not is_guess:
        return
    message = (
        f"read {name} of shape {list(shape)} as {order!r}, with b (drops) = {sizes['b']}, "
        f"k (users) = {sizes['k']} and n (atoms) = {sizes['n']}; to be sure, give axes (--axes)"
    )
    if sizes["b"] > 1:
        message += f". If those drops are subcarriers, give {order.replace('b', 'f')!r}"
    elif has_too_many_users and order == "kn":
        message += ". If those users are drops or subcarriers, give 'bn' or 'fn'"
    report(message)


def _only_reading(name: str, shape: Shape, geometry: Geometry | None, users: int | None) -> str:
    atoms = _atoms_of(geometry)
    readings = _readings(name, shape, "bkn", n=atoms, k=users)
    if len(readings) == 1:
        return readings[0]
    if geometry is not None:
        # Users can outnumber antennas, so this counts only where it points to a usual order.
        served = [r for r in readings if sizes_of(name, shape, r)["k"] <= geometry.antennas]
        if len(served) == 1 and served[0] in _USUAL_ORDERS:
            return served[0]
    if not readings:
        raise Refusal(f"{name} has shape {list(shape)}, with no axis left for users={users}")
    raise Refusal(
        f"{name} has shape {list(shape)}, which can be read as {', '.join(map(repr, readings))} "
        "(b drops, k users, n atoms); say which with axes (--axes)"
    )
