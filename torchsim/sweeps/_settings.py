"""The values of a sweep's settings: what each stands for, and its plain form that names it."""

import dataclasses
import hashlib
import inspect
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from torchsim._support import _checks as check
from torchsim.model._propagation import Propagation
from torchsim.problem.objectives._objective import Objective
from torchsim.solvers._protocol import Solver
from torchsim.solvers._registry import SOLVERS, resolve_solver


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


def solver_from(value: Any) -> Solver:
    """A solver from its name, its settings object, or a table such as {name="fast", effort=3}."""
    if isinstance(value, Mapping):
        kind = SOLVERS[check.choice("solver.name", value.get("name"), SOLVERS)]
        options = {key: item for key, item in value.items() if key != "name"}
        for key in options:
            check.choice("solver setting", key, inspect.signature(kind).parameters)
        return kind(**options)
    solver = resolve_solver(value)
    if not dataclasses.is_dataclass(solver):
        raise check.expected("solver", "a dataclass, whose fields identify its results", value)
    return solver


def solver_settings(solver: Any) -> dict[str, Any]:
    return {"name": solver.name} | plain("solver", dataclasses.asdict(solver))


def is_code(key: str, value: Any) -> bool:
    """Whether this is an objective or a propagation model given as an object."""
    is_object = isinstance(value, Objective | Propagation) or callable(value)
    return key in ("objective", "propagation") and is_object


def code_settings(key: str, value: Any) -> dict[str, Any]:
    """The name and the attributes of such an object. A function has only its name."""
    if isinstance(value, Objective | Propagation):
        public = {name: item for name, item in vars(value).items() if not name.startswith("_")}
        return plain(key, public) | {"name": value.name}
    if not inspect.isfunction(value) or value.__name__ == "<lambda>" or value.__closure__:
        what = "a function made with def that uses no local variables, or an instance of a subclass"
        raise check.expected(key, f"{what}, so that its results can be identified", value)
    return {"name": value.__name__}


def code_identity(key: str, value: Any) -> dict[str, Any]:
    """`code_settings`, and a function's source where it can be found: functions change often."""
    settings = code_settings(key, value)
    if inspect.isfunction(value):
        with suppress(OSError):
            settings["source"] = hashlib.sha256(inspect.getsource(value).encode()).hexdigest()
    return settings
