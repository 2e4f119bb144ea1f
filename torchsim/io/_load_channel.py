"""`load_channel`: a channel matrix, a path list or points from a file."""

import math
import re
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from torchsim._support import _checks as check
from torchsim._support._files import PathLike, checked_suffix
from torchsim._support._text import decoded
from torchsim.io import _guards as guard
from torchsim.io._axes import (
    arranged,
    checked_axes,
    default_order,
    matrix_order,
    refuse_unnamed_parts,
    with_parts_joined,
)
from torchsim.io._guards import Refusal
from torchsim.io._path_csv import read_path_csv
from torchsim.io._path_lists import conjugated, without_padding
from torchsim.io._point_csv import read_point_csv
from torchsim.io._python_files import open_numpy, open_torch
from torchsim.io._stored import Node, Stored, by_name, long_axes
from torchsim.io._text_matrix import read_text_matrix
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.problem._record import MATRIX_KEY, PATH_KEYS, POINTS_KEY
from torchsim.problem._saving import VERSION_KEY

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_HDF5_SUFFIXES = (".h5", ".hdf5")
_SUFFIXES = (".mat", ".npy", ".npz", ".pt", ".pth", *_HDF5_SUFFIXES, *TEXT_SUFFIXES)
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_VARIABLES_SHOWN = 20

Arrays = dict[str, Stored]


def load_channel(
    path: PathLike,
    variable: str | None = None,
    axes: str | None = None,
    *,
    conjugate: bool = False,
    geometry: Geometry | None = None,
    users: int | None = None,
) -> Channel:
    """Read a channel from `.mat`, `.npy`, `.npz`, `.pt`, `.h5` or a text file.

    A file with `gain`, `azimuth` and `zenith` is a path list, which lets the last layer morph.
    One with `positions`, and perhaps `gain`, holds the points of `Channel.from_points`. Any other
    holds a matrix. Amplitudes are linear and include the path loss. Arrays named like
    `H_real` and `H_imag` are read as one complex array, `H`.

    Args:
        path: The file.
        variable: The array to read, among several: `"H"`, a field `"data.H"`, a cell item
            `"H{2}"`, one field of a struct array `"user.h"`, or the struct that holds a path list.
        axes: The file's order of b (drops), k (users) and n (atoms) or i (paths), such as
            `"knb"`, with c for an axis of real and imaginary parts. The defaults are `"kn"` for a
            2-D matrix and `"bki"` for a path list. A 3-D matrix needs it unless `geometry` and
            `users` allow only one order.
        conjugate: Conjugate the channel, for files from code written with $h^H$.
        geometry: The stack whose number of atoms a matrix must have.
        users: How many users the file must have.

    Returns:
        The channel, on the CPU.
    """
    order = checked_axes(axes)
    conjugate = check.flag("conjugate", conjugate)
    if variable is not None:
        check.instance("variable", variable, str)
    if geometry is not None:
        check.instance("geometry", geometry, Geometry)
    users = None if users is None else check.integer("users", users)
    file = guard.existing_file(path)
    is_text = _is_text(file, checked_suffix(file, _SUFFIXES))
    with guard.reading(file):
        limit = guard.MAX_CSV_BYTES if is_text else guard.MAX_FILE_BYTES
        guard.check_bytes("the file", file.stat().st_size, limit)
        if is_text:
            channel = _from_text(decoded(file.read_bytes()), variable, order, geometry, users)
        else:
            if variable is not None and file.suffix.lower() in _HDF5_SUFFIXES:
                variable = variable.strip("/").replace("/", ".")
            with _opened(file, variable) as root:
                channel = _from_arrays(by_name(root), variable, order, geometry, users)
        if users not in (None, channel.users):
            raise Refusal(f"expected {users} users, got {channel}")
        if conjugate and channel.positions is not None:
            raise Refusal(
                "conjugate does not apply to points, whose channel is computed from their positions"
            )
    return conjugated(channel) if conjugate else channel


def _is_text(file: Path, suffix: str) -> bool:
    """MATLAB's `save -ascii` writes text under any name, `.mat` included."""
    numbers_only = re.fullmatch(rb"[-+.\deE\s]+", guard.first_bytes(file)) is not None
    return suffix in TEXT_SUFFIXES or (suffix == ".mat" and numbers_only)


def _opened(file: Path, variable: str | None) -> AbstractContextManager[Node]:
    suffix, start = file.suffix.lower(), guard.first_bytes(file)
    wanted = variable and re.split(r"[.{]", variable)[0]
    if suffix in _HDF5_SUFFIXES or (suffix == ".mat" and _HDF5_MARK in (start[:8], start[512:520])):
        column_major = suffix == ".mat" or start.startswith(b"MATLAB")
        return guard.reader_module("_hdf5", "h5py").open_hdf5(file, wanted, column_major)
    if suffix == ".mat":
        return guard.reader_module("_matlab", "scipy").open_matlab(file, wanted)
    return open_torch(file) if suffix in (".pt", ".pth") else open_numpy(file)


def _from_text(
    text: str, variable: str | None, axes: str | None, geometry: Geometry | None, users: int | None
) -> Channel:
    if (channel := read_point_csv(text) or read_path_csv(text)) is not None:
        if variable is not None or axes is not None:
            raise Refusal("variable and axes do not apply to a CSV whose header names both")
        return channel
    if variable is not None:
        raise Refusal("variable does not apply to a text file, which holds one matrix")
    values = read_text_matrix(text, is_matrix=axes is not None)
    return _matrix("the matrix", values, axes, geometry, users)


def _from_arrays(
    arrays: Arrays,
    variable: str | None,
    axes: str | None,
    geometry: Geometry | None,
    users: int | None,
) -> Channel:
    if variable not in arrays and (names := _path_list_names(arrays, variable)):
        return _path_list(arrays, names, axes)
    if name := _points_name(arrays, variable):
        return _points(arrays, name, axes)
    if VERSION_KEY in arrays and variable in (None, MATRIX_KEY):
        variable, axes = MATRIX_KEY, axes or "bkn"
    name = _matrix_name(arrays, variable, geometry)
    guard.check_values(name, arrays[name].shape)
    return _matrix(name, arrays[name].read(), axes, geometry, users)


def _matrix(
    name: str, values: np.ndarray, axes: str | None, geometry: Geometry | None, users: int | None
) -> Channel:
    if axes is None:
        refuse_unnamed_parts(name, values, geometry.atoms_per_layer if geometry else None, users)
    else:
        values, axes = with_parts_joined(name, values, axes)
    order = matrix_order(name, values.shape, axes, geometry, users)
    with guard.as_refusal():
        return Channel.from_matrix(arranged(name, values, order))


def _path_list_names(arrays: Arrays, variable: str | None) -> list[str] | None:
    """The names of gain, azimuth and zenith at the top, in `variable`, or in the only struct."""
    groups: dict[str, dict[str, str]] = {}
    for name in arrays:
        holder, _, field = name.rpartition(".")
        part = re.sub(r"_(rad|deg)$", "", field.lower())
        if part not in PATH_KEYS or variable not in (None, holder):
            continue
        if (twin := groups.setdefault(holder, {}).setdefault(part, name)) != name:
            raise Refusal(f"expected one array for {part}, got {twin} and {name}")
    whole = {holder: parts for holder, parts in groups.items() if len(parts) == len(PATH_KEYS)}
    whole = {
        key: parts for key, parts in whole.items() if not arrays[parts["gain"]].is_part
    } or whole
    if len(whole) > 1:
        holders = ", ".join(list(whole)[:_VARIABLES_SHOWN])
        raise Refusal(f"several path lists; choose with variable (--variable): {holders}")
    for parts in whole.values():
        return [parts[part] for part in PATH_KEYS]
    for parts in groups.values():
        if len(parts) > 1:
            raise Refusal(
                f"expected a path list of gain, azimuth and zenith, got {_listing(arrays)}; "
                "to read a matrix instead, name it with variable (--variable)"
            )
    return None


def _path_list(arrays: Arrays, names: list[str], axes: str | None) -> Channel:
    parts = {}
    for name in names:
        guard.check_values(name, arrays[name].shape)
        values, order = arrays[name].read(), axes or default_order(name, arrays[name].shape)
        if name == names[0]:  # only the gain is complex
            values, order = with_parts_joined(name, values, order)
        values = arranged(name, values, order.replace("c", ""))
        in_degrees = name.lower().endswith("_deg") and not np.iscomplexobj(values)
        parts[name] = np.deg2rad(values) if in_degrees else values
    with guard.as_refusal():
        return Channel.from_paths(*without_padding(**parts))


def _points_name(arrays: Arrays, variable: str | None) -> str | None:
    """Files with a matrix often hold the users' positions too, so these count only if alone."""
    if variable is not None:
        is_points = variable in arrays and variable.rpartition(".")[2] == POINTS_KEY
        return variable if is_points else None
    others = (item for name, item in arrays.items() if name not in (POINTS_KEY, "gain"))
    alone = all(item.is_part or math.prod(item.shape) == 1 for item in others)
    return POINTS_KEY if POINTS_KEY in arrays and (alone or VERSION_KEY in arrays) else None


def _points(arrays: Arrays, name: str, axes: str | None) -> Channel:
    order = (axes or default_order(name, arrays[name].shape)).replace("c", "")
    guard.check_values(name, arrays[name].shape)
    positions = arranged(name, arrays[name].read(), order)
    gain: np.ndarray = np.ones(())
    if stored := arrays.get(name.removesuffix(POINTS_KEY) + "gain"):
        guard.check_values("gain", stored.shape)
        gain = stored.read().squeeze()
        gain = gain.T if order.find("k") < order.find("b") else gain
        gain = gain.reshape(-1, 1) if positions.shape[1] == 1 else gain
    with guard.as_refusal():
        return Channel.from_points(positions, gain)


def _listing(arrays: Arrays) -> str:
    shown = [f"{name} {list(item.shape)}" for name, item in arrays.items() if not item.is_part]
    return ", ".join(shown[:_VARIABLES_SHOWN]) + ", ..." * (len(shown) > _VARIABLES_SHOWN)


def _matrix_name(arrays: Arrays, variable: str | None, geometry: Geometry | None) -> str:
    if not arrays:
        raise Refusal(
            "expected a dense numeric array, got none; text, MATLAB's tables and sparse "
            "matrices, and pickled objects are not read"
        )
    if variable is not None:
        if variable not in arrays:
            raise Refusal(
                f"variable: expected one of {_listing(arrays)}, got {variable!r}"
                + check.suggestion(variable, arrays)
            )
        return variable
    whole = {name: item for name, item in arrays.items() if not item.is_part}
    candidates = {name: item for name, item in whole.items() if math.prod(item.shape) > 1} or whole
    fitting = [
        name
        for name, item in candidates.items()
        if (geometry.atoms_per_layer in item.shape if geometry else len(long_axes(item.shape)) > 1)
    ]
    if len(candidates) == 1 or len(fitting) == 1:
        return (fitting or list(candidates))[0]
    raise Refusal(
        f"several arrays could be the channel: {_listing(candidates)}; "
        "choose with variable (--variable)"
    )
