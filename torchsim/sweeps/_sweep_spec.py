"""What a sweep varies, from Python or from a TOML file."""

import itertools
import json
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._text import read_toml
from torchsim.solvers._registry import SOLVERS
from torchsim.sweeps._jobs import SETTINGS, Job
from torchsim.sweeps._settings import code_settings, is_code, plain, solver_from, solver_settings

Label = str | int | float

_NAME = re.compile(r"[^\W_][\w -]{0,63}(?<! )")
_MOST_POINTS = 10_000
_PART_LISTS = ("shared", "hold")
# Settings that act only where another one has been set.
_NEEDS = {
    "dipole_loss": ("propagation",),
    "group_size": ("shared",),
    "error_samples": ("gain_error_db", "angle_error"),
}


@dataclass(frozen=True)
class Point:
    """One combination: the varied settings as the tables show them, and what to solve."""

    labels: dict[str, Label]
    job: Job


@dataclass(frozen=True)
class Sweep:
    """Every combination of some settings, each solved on the same drops. `sweep` runs it.

    A setting is any argument of `Geometry`, `Problem` or `sample_channels`, or one of `solver`,
    `init`, `max_iterations`, `restarts`, `hold`, `dipole_loss`, `gain_error_db`, `angle_error` and
    `error_samples`. Each has its usual default, but `init` is `"zf"`.
    With `scenario="rayleigh"`, the arguments of `sample_rayleigh` take the place of those of
    `sample_channels`; with `channel`, the path of a file, those of `load_channel` do.

    Args:
        name: The output folder's name: letters, digits, spaces, `-` and `_`.
        vary: The values of each varied setting. The first is the figure's horizontal axis.
        fixed: Settings that hold at every point.

    Example:
        >>> mine = Sweep("users", {"users": [2, 4, 6], "architecture": ["rsim", "sfim"]})
        >>> len(mine.points())
        6
    """

    name: str
    vary: Mapping[str, Any]
    fixed: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not _is_folder_name(self.name):
            what = "up to 64 letters, digits, spaces, '-' and '_' that begin with a letter or digit"
            raise check.expected("name", what, self.name)
        vary = {key: _values(key, item) for key, item in _settings("vary", self.vary).items()}
        fixed = {key: _value(key, item) for key, item in _settings("fixed", self.fixed).items()}
        if not vary:
            raise check.expected("vary", "at least one setting", self.vary)
        if both := [key for key in vary if key in fixed]:
            raise ValueError(f"{both[0]}: expected it to be varied or fixed, got both")
        if (count := math.prod(map(len, vary.values()))) > _MOST_POINTS:
            raise check.expected("vary", f"at most {_MOST_POINTS} combinations", count)
        vars(self).update(vary=vary, fixed=fixed)

    @classmethod
    def from_toml(cls, path: PathLike) -> "Sweep":
        """Read `name` (by default the file's), `[vary]` and `[fixed]`. `"none"` means `None`."""
        table, path = read_toml(path), Path(path)
        try:
            for key in table:
                if key in SETTINGS:
                    raise ValueError(f"{key}: expected it under [vary] or [fixed], got it outside")
                check.choice("key", key, ("name", "vary", "fixed"))
            return cls(table.get("name", path.stem), table.get("vary", {}), table.get("fixed", {}))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def points(self) -> list[Point]:
        """All combinations, checked, with the last setting changing fastest."""
        given = {*self.vary, *self.fixed}
        for key, needed in _NEEDS.items():
            if key in given and not given & set(needed):
                raise ValueError(f"{key}: has no effect without {' or '.join(needed)}")
        points = []
        for values in itertools.product(*self.vary.values()):
            varied = dict(zip(self.vary, values, strict=True))
            labels = {key: label(key, value) for key, value in varied.items()}
            try:
                points.append(Point(labels, Job.of({**self.fixed, **varied})))
            except (ValueError, TypeError) as error:
                raise ValueError(f"sweep {self.name!r} at {describe(labels)}: {error}") from None
        return points


def _is_folder_name(name: str) -> bool:
    """Accents may follow their letters: macOS gives file names so, and many scripts write so."""
    letters = name[:1] + "".join(c for c in name[1:] if unicodedata.category(c)[0] != "M")
    return _NAME.fullmatch(letters) is not None


def describe(labels: Mapping[str, Label]) -> str:
    return ", ".join(f"{key}={value}" for key, value in labels.items())


def label(key: str, value: Any) -> Label:
    """A setting's value as one cell of a table."""
    if key == "solver":
        settings = solver_settings(value)
        name = settings.pop("name")
        usual = solver_settings(SOLVERS[name]()) if name in SOLVERS else {}
        changed = {option: item for option, item in settings.items() if item != usual.get(option)}
        return f"{name}({describe(changed)})" if changed else name
    if is_code(key, value):
        settings = code_settings(key, value)
        name = settings.pop("name")
        return f"{name}({describe(settings)})" if settings else name
    value = plain(key, value)
    if key in _PART_LISTS and isinstance(value, list):
        return "+".join(map(str, value)) or "none"
    if value is None:
        return "continuous" if key == "bits" else "none"
    if key == "atoms" and isinstance(value, list):
        return "x".join(map(str, value))
    return json.dumps(value) if isinstance(value, bool | list | dict) else value


def _settings(name: str, table: Any) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise check.expected(name, "a table of settings", table)
    for key in table:
        if key == "drops":
            raise ValueError(f"{name}: 'drops' is not a setting; give it as --drops (drops=)")
        if key not in SETTINGS:
            hint = check.suggestion(key, SETTINGS) or "; the settings are " + ", ".join(SETTINGS)
            raise ValueError(f"{check.expected(name, 'the name of a setting', key)}{hint}")
    return table


def _value(key: str, value: Any) -> Any:
    if key == "solver":
        return solver_from(value)
    if is_code(key, value):
        code_settings(key, value)
        return value
    value = plain(key, value)
    if key in _PART_LISTS and isinstance(value, str) and value != "none":
        return re.split(r"[,+ ]+", value.strip())
    # TOML has no null.
    return None if value == "none" or (key, value) == ("bits", "continuous") else value


def _values(key: str, given: Any) -> tuple[Any, ...]:
    items = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(items, list | tuple | range) or not 0 < len(items) <= _MOST_POINTS:
        raise check.expected(f"vary.{key}", f"a list of 1 to {_MOST_POINTS} values", given)
    values = tuple(_value(key, item) for item in items)
    labels = [label(key, value) for value in values]
    if len(set(labels)) < len(labels):
        raise check.expected(f"vary.{key}", "each value once", labels)
    return values
