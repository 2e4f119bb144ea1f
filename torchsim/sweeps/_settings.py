"""The values of a sweep's settings: what each stands for, and its plain form that names it."""

import inspect
import math
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.io._load_atom import load_atom
from torchsim.model._band import Band
from torchsim.pilots._pilots import Pilots
from torchsim.problem._built_ins import BUILT_INS
from torchsim.solvers._registry import SOLVERS, resolve_solver

_LONGEST_ATTRIBUTE = 24
_NAMED_KINDS: dict[str, Mapping[str, Any]] = {
    "solver": SOLVERS,
    "objective": BUILT_INS["objective"],
}
# Their `attributes` say all about their objects, and each has a default.
KNOWN_KINDS = (Band, *SOLVERS.values(), *_NAMED_KINDS["objective"].values())


class TomlText(str):
    """Text from a TOML file in `folder`, which may name a file there. Tables show it as typed."""

    folder: Path


def located(name: str) -> Path:
    """The file beside the TOML file that names it, or else the one in the working folder."""
    path = Path(name).expanduser()
    if isinstance(name, TomlText):
        if (name.folder / path).exists() or not path.exists():
            return name.folder / path
        warnings.warn(f"{name} is not in {name.folder}; using {path.resolve()}", stacklevel=2)
    return path


def defaults(function: Any, *left_out: str) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    return {name: given.default for name, given in parameters.items() if name not in left_out}


def plain(name: str, value: Any) -> Any:
    """`value` in JSON's types, with whole numbers as integers so that 25 and 25.0 are one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(name, item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(name, item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if is_scalar(value):
        return value
    raise check.expected(name, "a number, text or a list of them", value)


def is_object(value: Any) -> bool:
    """Whether this is more than numbers and text, as a function or a model is."""
    with suppress(ValueError):
        plain("value", value)
        return False
    return True


def is_scalar(value: Any) -> bool:
    """Whether its plain form says all about it."""
    return value is None or isinstance(value, bool | int | float | str)


def objects_among(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that only a fingerprint can tell apart, in the order of their names."""
    return {name: settings[name] for name in sorted(settings) if not is_scalar(settings[name])}


def _is_short(value: Any) -> bool:
    """Whether it has a plain form that a table can show."""
    is_array = isinstance(value, np.ndarray | Tensor)
    if (is_array and math.prod(value.shape) > _LONGEST_ATTRIBUTE) or is_object(value):
        return False
    return len(str(plain("value", value))) <= _LONGEST_ATTRIBUTE


def attributes(value: Any) -> dict[str, Any]:
    """An object's name, and those of its public attributes that are plain and short."""
    shown = {
        key: plain(key, item)
        for key, item in getattr(value, "__dict__", {}).items()
        if not key.startswith("_") and _is_short(item)
    }
    name = getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__)
    return shown | {"name": str(name).strip("<>")}


def described(value: Any) -> Any:
    """A setting of the user's own, for `settings.json`. Its fingerprint says the rest."""
    if is_scalar(value) or _is_short(value):
        return plain("value", value)
    return attributes(value)["name"]


def built(key: str, value: Any) -> Any:
    """The object that a table such as {name="fast", effort=3} stands for, else the value itself."""
    if isinstance(value, Mapping) and key == "band":
        return Band(**check.table(key, value, defaults(Band)))
    if isinstance(value, Mapping) and key in _NAMED_KINDS:
        kinds = _NAMED_KINDS[key]
        options = dict(value)
        kind = kinds[check.choice(f"{key}.name", options.pop("name", None), kinds)]
        return kind(**check.table(key, options, defaults(kind)))
    if key == "solver":
        return resolve_solver(value)
    return value


def pilots_from(value: Any) -> Pilots | None:
    if isinstance(value, str):
        return Pilots.load(located(value))
    if not isinstance(value, Pilots | None):
        raise check.expected("pilots", "a Pilots or the path of a checkpoint", value)
    return value


def atom_from(value: Any) -> Any:
    """From a file, a list of them, or a table with `file` and the keywords of `load_atom`."""
    if value is None or is_object(value):
        return value
    table = value if isinstance(value, Mapping) else {"file": value}
    table = check.table("atom", table, ["file", *defaults(load_atom, "path")])
    given = table.pop("file", None)
    files = given if isinstance(given, list) else [given]
    if not all(isinstance(file, str) for file in files):
        raise check.expected("atom", "an Atom, or a file or a list of files", given)
    return load_atom([located(file) for file in files], **table)
