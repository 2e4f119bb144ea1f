"""`load_channel`: a channel matrix, a path list or points from a file."""

import math
import re
from pathlib import Path

import numpy as np

from torchsim._support import _checks as check
from torchsim._support._files import PathLike, checked_suffix
from torchsim.io import _guards as guard
from torchsim.io._axes import (
    arranged,
    checked_axes,
    default_order,
    matrix_order,
    refuse_unnamed_parts,
    with_parts_joined,
)
from torchsim.io._channel_csv import read_channel_csv
from torchsim.io._csv_text import Column
from torchsim.io._guards import Refusal, listed, report
from torchsim.io._open import ARRAY_SUFFIXES, HDF5_SUFFIXES, TEXT_SUFFIXES, opened
from torchsim.io._path_lists import complex_gain, conjugated, meaning, path_parts, without_padding
from torchsim.io._saved_channel import is_saved_channel, read_saved_channel
from torchsim.io._stored import AXIS_NAMES, Contents, Stored, long_axes
from torchsim.io._text_matrix import read_text_matrix
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.channels._saving import MATRIX_KEY, POINTS_KEY
from torchsim.problem._saving import RESULT_FORMAT

_PATH_PARTS = {"gain", "azimuth", "zenith"}
_CHANNEL_NAME = re.compile(r"([hg]([_\d]\w*|[a-z])?|chan(nels?)?|csi|target)(\W\d+\W)*", re.I)
_CHOOSE = "choose with variable (--variable)"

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

    A file with `gain`, `azimuth`, `zenith` and perhaps `delay` is a path list, which lets the last
    layer morph. One with `positions`, and perhaps `gain`, holds the points of
    `Channel.from_points`. Any other holds a matrix. Amplitudes are linear and include the path
    loss. Arrays named like `H_real` and `H_imag` are read as one complex array, `H`. A warning
    names what was ignored or guessed. A file of `Channel.save` is read exactly as it was saved.

    Args:
        path: The file.
        variable: The array to read, among several: `"H"`, a field `"data.H"`, a cell item
            `"H{2}"`, one field of a struct array `"user.h"`, or the struct that holds a path list.
        axes: The file's order of b (drops), k (users) and n (atoms) or i (paths), such as
            `"knb"`, with f for a matrix's subcarriers and c for real and imaginary parts. The
            defaults are `"kn"` for a 2-D matrix and `"bki"` for a path list. A 3-D matrix needs it
            unless `geometry` and `users` allow only one order.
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
    suffix = checked_suffix(file, (*ARRAY_SUFFIXES, *TEXT_SUFFIXES))
    if variable is not None and suffix in HDF5_SUFFIXES:
        variable = variable.strip("/").replace("/", ".")
    with guard.reading(file):
        channel = _from_file(file, variable, order, geometry, users)
        if users not in (None, channel.users):
            raise Refusal(f"expected {users} users, got {channel}")
        if conjugate and channel.positions is not None:
            raise Refusal(
                "conjugate does not apply to points, whose channel is computed from their positions"
            )
    return conjugated(channel) if conjugate else channel


def _from_file(
    file: Path, variable: str | None, axes: str | None, geometry: Geometry | None, users: int | None
) -> Channel:
    if is_saved_channel(file):
        if variable is not None or axes is not None:
            report("ignored variable and axes, as a saved channel names both itself")
        channel = read_saved_channel(file)
        if geometry is not None and channel.matrix is not None:
            with guard.as_refusal():
                check_fits(geometry, channel)
        return channel
    with opened(file, variable) as content:
        if isinstance(content, str):
            return _from_text(content, variable, axes, geometry, users)
        return _from_arrays(content, variable, axes, geometry, users)


def _from_text(
    text: str, variable: str | None, axes: str | None, geometry: Geometry | None, users: int | None
) -> Channel:
    if (channel := read_channel_csv(text)) is not None:
        if variable is not None or axes is not None:
            raise Refusal("variable and axes do not apply to a CSV whose header names both")
        return channel
    if variable is not None:
        raise Refusal("variable does not apply to a text file, which holds one matrix")
    values = read_text_matrix(text, axes)
    return _matrix("the matrix", values, axes, geometry, users)


def _from_arrays(
    contents: Contents,
    variable: str | None,
    axes: str | None,
    geometry: Geometry | None,
    users: int | None,
) -> Channel:
    arrays = contents.arrays
    if variable not in arrays and (names := _path_list_names(arrays, variable)):
        return _path_list(contents, names, axes)
    if name := _points_name(contents, variable):
        return _points(contents, name, axes)
    if RESULT_FORMAT.key in arrays and variable in (None, MATRIX_KEY):
        variable = MATRIX_KEY
        has_subcarriers = len(arrays[MATRIX_KEY].shape) == 4
        axes = axes or ("bfkn" if has_subcarriers else "bkn")
    name = _matrix_name(contents, variable, geometry)
    values = arrays[name].checked(name)
    if np.isrealobj(values):
        _report_separate_phases(arrays, name)
    if axes is None:
        _refuse_other_axes(arrays, name)
    if variable is None:
        _account_for_rivals(contents, name, values)
    return _matrix(name, values, axes, geometry, users)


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


def _field(name: str) -> str:
    """`H` of `data.H`."""
    return name.rpartition(".")[2]


def _holder(name: str) -> str:
    """`data` of `data.H`."""
    return name.rpartition(".")[0]


def _part(name: str) -> str:
    """What an array holds of a path list, such as "gain"; or ""."""
    return meaning(_field(name)).name


def _beside(arrays: Arrays, name: str) -> Arrays:
    """The other arrays at the same level of the file. Beside a whole array, no parts count."""
    return {
        other: item
        for other, item in arrays.items()
        if other != name and _holder(other) == _holder(name)
        if arrays[name].is_part or not item.is_part
    }


def _path_list_names(arrays: Arrays, variable: str | None) -> dict[str, str] | None:
    """The names of gain, azimuth and zenith at the top, in `variable`, or in the only struct."""
    by_holder = _path_parts_by_holder(arrays, variable)
    lists = {holder: parts for holder, parts in by_holder.items() if set(parts) == _PATH_PARTS}
    # A struct array holds a list as a whole, and again in each item. The whole comes first.
    wholes = {holder: parts for holder, parts in lists.items() if not arrays[parts["gain"]].is_part}
    lists = wholes or lists
    if len(lists) > 1:
        raise Refusal(f"several path lists; {_CHOOSE}: {listed(lists)}")
    if not lists and any(len(parts) > 1 for parts in by_holder.values()):
        raise Refusal(
            f"expected a path list of gain, azimuth and zenith, got {_listing(arrays)}; "
            "to read a matrix instead, name it with variable (--variable)"
        )
    return next(iter(lists.values()), None)


def _path_parts_by_holder(arrays: Arrays, variable: str | None) -> dict[str, dict[str, str]]:
    """A gain in dB counts only where there is no linear one, so it is looked at last."""
    by_holder: dict[str, dict[str, str]] = {}
    for name in sorted(arrays, key=lambda name: _part(name) == "gain_db"):
        holder = _holder(name)
        part = _part(name)
        if part == "gain_db" and "gain" not in by_holder.get(holder, ()):
            part = "gain"
        if part not in _PATH_PARTS or variable not in (None, holder):
            continue
        parts = by_holder.setdefault(holder, {})
        if part in parts:
            raise Refusal(f"expected one array for {part}, got {parts[part]} and {name}")
        parts[part] = name
    return by_holder


def _report_ignored(contents: Contents, used: list[str]) -> None:
    """Single numbers are passed over, unless they are named like a part of a channel."""
    if RESULT_FORMAT.key in contents.arrays:
        return
    others = _beside(contents.arrays, used[0]).items()
    notable = [name for name, item in others if math.prod(item.shape) > 1 or meaning(name).name]
    notable += [name for name in contents.unread if _part(name)]
    if ignored := [name for name in notable if name not in used]:
        report(f"read {listed(used)} and ignored {listed(ignored)}")


def _path_list(contents: Contents, names: dict[str, str], axes: str | None) -> Channel:
    if "f" in (axes or ""):
        raise Refusal("a path list has no subcarriers (f in axes); give each path a delay instead")
    arrays = contents.arrays
    used = [*names.values(), *_phase_and_delay_names(arrays, names)]
    _report_ignored(contents, used)
    columns: dict[str, Column] = {}
    for name in used:
        values = arrays[name].checked(name)
        order = axes or default_order(name, arrays[name].shape)
        if name == names["gain"]:  # only the gain is complex
            values, order = with_parts_joined(name, values, order)
        values = arranged(name, values, order.replace("c", ""))
        if twin := columns.get(_part(name)):
            raise Refusal(f"expected only one of {twin.title} and {name}")
        columns[_part(name)] = Column(name, values)
    with guard.as_refusal():
        return Channel.from_paths(**without_padding(**path_parts(columns)))


def _phase_and_delay_names(arrays: Arrays, names: dict[str, str]) -> list[str]:
    """Of the arrays beside a path list. Those that it would be wrong to ignore are refused."""
    shape = arrays[names["zenith"]].shape
    is_one_list = len(long_axes(shape)) == 1
    found = []
    for name, item in _beside(arrays, names["zenith"]).items():
        part = _part(name)
        if part in ("phase", "delay") and item.shape == shape:
            found.append(name)
        elif part in ("drop", "user") and is_one_list and long_axes(item.shape) == long_axes(shape):
            raise Refusal(f"{name}: expected an axis for the {part}s; save such a list as CSV")
        elif part == "phase" and np.isrealobj(arrays[names["gain"]].checked(names["gain"])):
            raise Refusal(f"{name}: expected a phase for each path, got shape {list(item.shape)}")
    return found


def _gain_names(arrays: Arrays, points: str) -> dict[str, str]:
    parts = {_part(name): name for name in _beside(arrays, points)}
    return {part: name for part, name in parts.items() if part in ("gain", "gain_db", "phase")}


def _points_name(contents: Contents, variable: str | None) -> str | None:
    """Files with a matrix often hold the users' positions too, so these count only if alone."""
    arrays = contents.arrays
    if variable is not None:
        return variable if variable in arrays and _field(variable) == POINTS_KEY else None
    if POINTS_KEY not in arrays:
        return None
    own = [POINTS_KEY, *_gain_names(arrays, POINTS_KEY).values()]
    others = [item for name, item in arrays.items() if name not in own and not item.is_part]
    has_other_array = any(math.prod(item.shape) != 1 for item in others)
    has_unread_channel = any(map(_CHANNEL_NAME.fullmatch, contents.unread))
    if (has_other_array or has_unread_channel) and RESULT_FORMAT.key not in arrays:
        return None
    return POINTS_KEY


def _points(contents: Contents, name: str, axes: str | None) -> Channel:
    arrays = contents.arrays
    names = _gain_names(arrays, name)
    _report_ignored(contents, [name, *names.values()])
    order = (axes or default_order(name, arrays[name].shape)).replace("c", "")
    positions = arranged(name, arrays[name].checked(name), order)
    columns = {part: Column(key, arrays[key].checked(key).squeeze()) for part, key in names.items()}
    with guard.as_refusal():
        gain = complex_gain(columns) if columns else np.ones(())
        if order.find("k") < order.find("b"):
            gain = gain.T
        if positions.shape[1] == 1 and gain.ndim > 0:  # for one user, a list runs over the drops
            gain = gain.reshape(-1, 1)
        return Channel.from_points(positions, gain)


def _listing(arrays: Arrays) -> str:
    return listed(f"{name} {list(item.shape)}" for name, item in arrays.items() if not item.is_part)


def _candidates(arrays: Arrays) -> Arrays:
    whole = {name: item for name, item in arrays.items() if not item.is_part}
    return {name: item for name, item in whole.items() if math.prod(item.shape) > 1} or whole


def _unread(names: list[str]) -> str:
    return (
        f"{listed(names) or 'it'} cannot be read, like all text, MATLAB's tables, sparse and empty "
        "matrices, links and pickled objects"
    )


def _matrix_name(contents: Contents, variable: str | None, geometry: Geometry | None) -> str:
    arrays = contents.arrays
    if not arrays or variable in contents.unread:
        unread = [variable] if variable else contents.unread
        raise Refusal(f"expected a dense numeric array, got none; {_unread(unread)}")
    if variable is not None:
        if variable not in arrays:
            raise Refusal(
                f"variable: expected one of {_listing(arrays)}, got {variable!r}"
                + check.suggestion(variable, arrays)
            )
        return variable
    candidates = _candidates(arrays)
    if len(candidates) == 1:
        return next(iter(candidates))
    fitting = [name for name, item in candidates.items() if _fits(item.shape, geometry)]
    if len(fitting) == 1:
        return fitting[0]
    raise Refusal(f"several arrays could be the channel: {_listing(candidates)}; {_CHOOSE}")


def _fits(shape: tuple[int, ...], geometry: Geometry | None) -> bool:
    if geometry is None:
        return len(long_axes(shape)) > 1
    return geometry.atoms_per_layer in shape


def _is_named_as_channel(name: str) -> bool:
    return bool(_CHANNEL_NAME.fullmatch(_field(name)))


def _account_for_rivals(contents: Contents, name: str, values: np.ndarray) -> None:
    """An array that was picked because it fits may only stand in for one that does not."""
    unread = contents.unread
    if _is_named_as_channel(name):
        unread = list(filter(_is_named_as_channel, unread))
    rivals = [other for other in _candidates(contents.arrays) if other != name] + unread
    if not rivals:
        return
    if _is_named_as_channel(name):
        is_doubtful = bool(unread)
    else:
        has_phases = np.iscomplexobj(values) or (values < 0).any()  # unlike distances or losses
        is_doubtful = any(map(_is_named_as_channel, rivals)) or not has_phases
    if is_doubtful:
        reason = f"{_unread(unread)}; " if unread else ""
        raise Refusal(
            f"{name} may not be the channel, as the file also has {listed(rivals)}; "
            f"{reason}{_CHOOSE}"
        )
    report(f"read {name} and ignored {listed(rivals)}; to be sure, {_CHOOSE}")


def _report_separate_phases(arrays: Arrays, name: str) -> None:
    for other, item in _beside(arrays, name).items():
        is_phase = re.search("phase|angle", _field(other), re.IGNORECASE)
        if is_phase and item.shape == arrays[name].shape:
            report(f"read the real {name} and ignored {other}; save the channel as complex numbers")


def _refuse_other_axes(arrays: Arrays, name: str) -> None:
    """Delays or frequencies beside a matrix, as in QuaDRiGa's channels, give an axis away."""
    shape = arrays[name].shape
    for other, item in _beside(arrays, name).items():
        sizes = long_axes(item.shape)
        for what, word in AXIS_NAMES.items():
            if word.match(_field(other)) and sizes and set(sizes) <= set(shape):
                message = (
                    f"{name} has shape {list(shape)} and {other} has {list(item.shape)}, so an "
                    f"axis may hold {what}. Sum over any paths first, and give axes (--axes), with "
                    "f for subcarriers"
                )
                if len(shape) > 2:
                    raise Refusal(message)
                report(message)
