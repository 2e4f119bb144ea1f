"""The values of a sweep's settings: what each stands for, and its plain form that names it."""

import inspect
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchsim._support import _checks as check
from torchsim.io._load_atom import load_atom
from torchsim.model._band import Band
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
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise check.expected(name, "a number, text or a list of them", value)


def is_object(value: Any) -> bool:
    """Whether this is more than numbers and text, as a function or a model is."""
    with suppress(ValueError):
        plain("value", value)
        return False
    return True


def attributes(value: Any) -> dict[str, Any]:
    """An object's name, and those of its public attributes that are plain and short."""
    public = {k: v for k, v in getattr(value, "__dict__", {}).items() if not k.startswith("_")}
    shown = {key: plain(key, item) for key, item in public.items() if not is_object(item)}
    name = getattr(value, "name", None) or getattr(value, "__name__", type(value).__name__)
    short = {key: item for key, item in shown.items() if len(str(item)) <= _LONGEST_ATTRIBUTE}
    return short | {"name": str(name).strip("<>")}


def built(key: str, value: Any) -> Any:
    """The object that a table such as {name="fast", effort=3} stands for, else the value itself."""
    if isinstance(value, Mapping) and key in (*_NAMED_KINDS, "band"):
        kind, options = Band, dict(value)
        if kinds := _NAMED_KINDS.get(key):
            kind = kinds[check.choice(f"{key}.name", options.pop("name", None), kinds)]
        return kind(**check.table(key, options, defaults(kind)))
    return resolve_solver(value) if key == "solver" else value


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
