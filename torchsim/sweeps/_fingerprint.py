"""A hash of an object with all the code and data that it leads to, the same in every process.

It cannot see what code reads from files or from the environment, so `_reuse.py` checks as well.
"""

import copyreg
import dis
import hashlib
import importlib.util
import inspect
import sys
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import torch
from torch import Tensor

from torchsim.sweeps._own_functions import GLOBAL_GENERATORS


def content_hash(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(value: Any) -> str:
    seen: dict[int, tuple[bytes, Any]] = {}  # holds each object, so that its id stays its own

    def digest(item: Any) -> bytes:
        if type(item) is bytes:  # an array's content, whose `repr` would be slow
            return hashlib.sha256(b"bytes " + item).digest()
        if item is None or type(item) in (bool, int, float, complex, str):
            return hashlib.sha256(repr(item).encode()).digest()
        if id(item) not in seen:
            seen[id(item)] = b"cycle", item
            parts = [digest(part) for part in _parts(item)]
            if type(item) in (set, frozenset):
                parts.sort()
            seen[id(item)] = hashlib.sha256(b"".join(parts)).digest(), item
        return seen[id(item)][0]

    try:
        return digest(value).hex()[:32]
    except Exception as error:  # an object that hides its state is equal to no other
        warnings.warn(
            f"Your code uses an object whose state cannot be read ({error}), so the sweep cannot "
            "resume. Create that object inside your function.",
            stacklevel=1,
        )
        return uuid.uuid4().hex


def _parts(item: Any) -> Iterable[Any]:
    """The objects that together determine what `item` is and does."""
    if type(item) is dict:
        return ["dict", *item.items()]
    if type(item) in (list, tuple, set, frozenset):
        return [type(item).__name__, *item]
    for name, generator in GLOBAL_GENERATORS.items():
        if item is generator:  # its present state changes no result
            return ["global generator", name]
    if isinstance(item, Tensor):
        values = item.to_dense()
        if item.dtype == torch.bfloat16:  # NumPy has no such type
            values = values.float()
        return str(item.dtype), values.numpy(force=True)
    if isinstance(item, CodeType):  # without its file and line numbers, so comments do not count
        arguments = tuple(inspect.getargs(item))
        return arguments, item.co_code, item.co_consts, item.co_names, item.co_exceptiontable
    if isinstance(item, FunctionType):
        return _function_parts(item)
    if isinstance(item, ModuleType):
        return _library(item.__name__) or _members(item)
    if isinstance(item, type):
        return item.__name__, _library(item.__module__) or (item.__bases__, _members(item))
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, cached_property):
        return [item.func]
    if _library(type(item).__module__) and hasattr(item, "__wrapped__"):  # such as `staticmethod`
        return [item.__wrapped__]
    return _pickled_parts(item)


def _function_parts(function: FunctionType) -> Iterable[Any]:
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    library = _library(function.__globals__.get("__name__", ""))
    if library:
        return library, function.__qualname__, closure
    code = function.__code__
    used_globals = {name: function.__globals__.get(name) for name in _global_names(code)}
    defaults = (function.__defaults__, function.__kwdefaults__)
    return code, *defaults, vars(function), closure, used_globals, _own_imports(function)


def _pickled_parts(item: Any) -> list[Any]:
    """What pickle would store, but for the values that an object of ours has cached."""
    reducer = copyreg.dispatch_table.get(type(item))
    reduced = reducer(item) if reducer else item.__reduce_ex__(4)
    parts = []
    for part in reduced:
        if isinstance(part, Iterator):
            part = list(part)
        elif type(part) is dict and type(item).__module__.startswith("torchsim."):
            part = {name: value for name, value in part.items() if not _is_cached(item, name)}
        parts.append(part)
    return parts


def _is_cached(item: Any, name: str) -> bool:
    return isinstance(getattr(type(item), name, None), cached_property)


def _library(module: str) -> tuple[str, str] | None:
    """An installed module is known by its name and version; `None` for the user's own."""
    name = module.partition(".")[0]
    package = sys.modules.get(name)
    if _is_installed(name, getattr(package, "__file__", None)):
        return module, str(getattr(package, "__version__", ""))
    return None


def _is_installed(package: str, file: str | None) -> bool:
    if package == "torchsim" or package in sys.stdlib_module_names:
        return True
    return package != "__main__" and ("site-packages" in str(file) or "dist-packages" in str(file))


def _members(owner: Any) -> list[tuple[str, Any]]:
    """Without what Python adds for itself. Sorted, as a copy on a worker has another order."""
    members = sorted(vars(owner).items())
    return [(k, v) for k, v in members if callable(v) or not k.startswith(("__", "_abc_"))]


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    """Its instructions, with those of the functions and comprehensions inside it."""
    for step in dis.get_instructions(code):
        if step.opname != "EXTENDED_ARG":  # only a prefix of the next instruction
            yield step
        if isinstance(step.argval, CodeType):
            yield from _steps(step.argval)


def _global_names(code: CodeType) -> list[str]:
    return [step.argval for step in _steps(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]


def _own_imports(function: FunctionType) -> list[Any]:
    """What the `import` statements in its body give, unless they name an installed package."""
    imported = []
    steps = list(_steps(function.__code__))
    for index, step in enumerate(steps):
        if step.opname != "IMPORT_NAME":
            continue
        # `from ..name import a, b` compiles to: push 2, push ("a", "b"), IMPORT_NAME name.
        level = steps[index - 2].argval
        names = steps[index - 1].argval
        with suppress(ImportError):  # the function may never reach this statement
            if level > 0 or _is_own_package(step.argval.partition(".")[0]):
                imported.append(__import__(step.argval, function.__globals__, None, names, level))
    return imported


def _is_own_package(name: str) -> bool:
    """Without importing it."""
    if name in sys.modules:
        return _library(name) is None
    spec = importlib.util.find_spec(name)
    return spec is not None and not _is_installed(name, spec.origin)
