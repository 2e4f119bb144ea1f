"""What a sweep varies, from Python or from a TOML file."""

import itertools
import json
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._text import read_toml
from torchsim.problem._options import options_of
from torchsim.problem._problem import Problem
from torchsim.sweeps._fingerprint import fingerprint
from torchsim.sweeps._jobs import METHOD, PROBLEM, SETTINGS, Job
from torchsim.sweeps._settings import KNOWN_KINDS, TomlText, attributes, built, is_object, plain

Label = str | int | float

_NAME = re.compile(r"[^\W_][\w -]{0,63}(?<! )")
_MOST_POINTS = 10_000
_LONGEST_LABEL = 60
_FILE_SETTINGS = ("channel", "init", "atom", "probes")
_KINDS = {name: option.kind for name, option in options_of(Problem).items()} | {"hold": "parts"}
# Settings that act only where another one has been set.
_NEEDS = {
    "dipole_loss": ("propagation",),
    "group_size": ("shared",),
    "error_samples": ("gain_error_db", "angle_error"),
    "bandwidth_hz": ("subcarriers", "band"),
    "baseline_samples": ("baseline",),
}


@dataclass(frozen=True)
class Point:
    """One combination: the varied settings as the tables show them, and what to solve."""

    labels: dict[str, Label]
    job: Job


@dataclass(frozen=True)
class Sweep:
    """Every combination of some settings, each solved on the same drops. `sweep` runs it.

    A setting is any argument of `Geometry`, `Problem`, `Band` or `sample_channels`, or one of
    `solver`, `init`, `max_iterations`, `restarts`, `hold`, `baseline`, `baseline_samples`,
    `dipole_loss`, `gain_error_db`, `angle_error` and `error_samples`. Each has its usual default,
    but `init` is `"zf"`.
    With `scenario="rayleigh"`, the arguments of `sample_rayleigh` take the place of those of
    `sample_channels`; with `channel`, the path of a file, those of `load_channel` do.

    Args:
        name: The output folder's name: letters, digits, spaces, `-` and `_`.
        vary: The values of each varied setting. The first is the figure's horizontal axis.
        fixed: Settings that hold at every point.
        schemes: The curves of the figure: for each name, settings that replace the fixed ones.

    Example:
        >>> mine = Sweep("users", {"users": [2, 4, 6], "architecture": ["rsim", "sfim"]})
        >>> len(mine.points())
        6
        >>> schemes = {"SFIM": {}, "RSIM, 2 bits": {"architecture": "rsim", "bits": 2}}
        >>> Sweep("power", {"power_dbm": [20, 30]}, schemes=schemes).points()[1].labels
        {'power_dbm': 20, 'scheme': 'RSIM, 2 bits'}
    """

    name: str
    vary: Mapping[str, Any] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    schemes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not _is_folder_name(self.name):
            what = "up to 64 letters, digits, spaces, '-' and '_' that begin with a letter or digit"
            raise check.expected("name", what, self.name)
        vary = {key: _values(key, item) for key, item in _settings("vary", self.vary).items()}
        fixed, schemes = _fixed("fixed", self.fixed), _schemes(self.schemes)
        if not vary and not schemes:
            raise check.expected("vary", "at least one setting", self.vary)
        tables = {"fixed": fixed} | {f"set by {name!r}": schemes[name] for name in schemes}
        for where, table in tables.items():
            if both := [key for key in vary if key in table]:
                raise ValueError(f"{both[0]}: expected it to be varied or {where}, got both")
        if (count := math.prod(map(len, vary.values())) * (len(schemes) or 1)) > _MOST_POINTS:
            raise check.expected("vary", f"at most {_MOST_POINTS} combinations", count)
        vars(self).update(vary=vary, fixed=fixed, schemes=schemes)

    @classmethod
    def from_toml(cls, path: PathLike) -> "Sweep":
        """Read `name` (by default the file's), `[vary]`, `[fixed]` and `[schemes."A name"]`.

        Args:
            path: The file. Files that it names are looked for beside it. `"none"` means `None`.
        """
        table, path = read_toml(path), Path(path)
        try:
            for key in table:
                if key in SETTINGS:
                    raise ValueError(f"{key}: expected it under [vary] or [fixed], got it outside")
                check.choice("key", key, ("name", "vary", "fixed", "schemes"))
            return cls(**{"name": path.stem} | _marked(table, path.expanduser().absolute().parent))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def points(self) -> list[Point]:
        """All combinations, checked, with the scheme or else the last setting changing fastest."""
        given = {*self.vary, *self.fixed}.union(*self.schemes.values())
        for key, needed in _NEEDS.items():
            if key in given and not given & set(needed):
                raise ValueError(f"{key}: has no effect without {' or '.join(needed)}")
        # Along each axis, the settings that each label stands for.
        axes = {key: _axis(key, values) for key, values in self.vary.items()}
        if self.schemes:
            axes["scheme"] = {**self.schemes}  # type: ignore[dict-item]
        points = []
        for combination in itertools.product(*axes.values()):
            labels, settings = dict(zip(axes, combination, strict=True)), dict(self.fixed)
            for key, shown in labels.items():
                settings |= axes[key][shown]
            try:
                points.append(Point(labels, Job.of(settings)))
            except (ValueError, TypeError) as error:
                raise ValueError(f"sweep {self.name!r} at {describe(labels)}: {error}") from None
        return points


def _marked(value: Any, folder: Path, names_files: bool = False) -> Any:
    """A TOML file's content, in which the names of files know its `folder`."""
    if isinstance(value, dict):
        return {k: _marked(v, folder, names_files or k in _FILE_SETTINGS) for k, v in value.items()}
    if isinstance(value, list):
        return [_marked(item, folder, names_files) for item in value]
    if isinstance(value, str) and names_files:
        value = TomlText(value)
        value.folder = folder
    return value


def _is_folder_name(name: str) -> bool:
    """Accents may follow their letters: macOS gives file names so, and many scripts write so."""
    letters = name[:1] + "".join(c for c in name[1:] if unicodedata.category(c)[0] != "M")
    return _NAME.fullmatch(letters) is not None


def describe(labels: Mapping[str, Label]) -> str:
    return ", ".join(f"{key}={value}" for key, value in labels.items())


def labels_of(settings: Mapping[str, Any]) -> dict[str, Label]:
    return {key: _label(key, value) for key, value in settings.items()}


def _label(key: str, value: Any) -> Label:
    """A setting's value as one cell of a table."""
    if is_object(value):
        shown = attributes(value)
        name = shown.pop("name")
        if type(value) in KNOWN_KINDS:
            usual = attributes(type(value)())
            shown = {option: item for option, item in shown.items() if item != usual[option]}
        while shown and len(f"{name}({describe(shown)})") > _LONGEST_LABEL:
            shown.popitem()
        return f"{name}({describe(shown)})" if shown else name
    value = plain(key, value)
    if _KINDS.get(key) == "parts" and isinstance(value, list):
        return "+".join(map(str, value)) or "none"
    if value is None:
        return "continuous" if key == "bits" else "none"
    if key == "atoms" and isinstance(value, list):
        return "x".join(map(str, value))
    if isinstance(value, dict):
        return describe(value)
    if isinstance(value, bool | list):
        return json.dumps(value)
    return str(value) if isinstance(value, TomlText) else value


def _axis(key: str, values: Sequence[Any]) -> dict[Label, Mapping[str, Any]]:
    """Objects that would have one label, such as two lambdas, are numbered."""
    labels = [_label(key, value) for value in values]
    axis: dict[Label, Mapping[str, Any]] = {}
    for index, (shown, value) in enumerate(zip(labels, values, strict=True)):
        if is_object(value) and labels.count(shown) > 1:
            shown = f"{shown} #{labels[: index + 1].count(shown)}"
        axis[shown] = {key: value}
    return axis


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


def _fixed(name: str, table: Any) -> dict[str, Any]:
    return {key: _value(key, item) for key, item in _settings(name, table).items()}


def _schemes(given: Any) -> dict[str, dict[str, Any]]:
    if not isinstance(given, Mapping):
        raise check.expected("schemes", "a table with the settings of each name", given)
    for name in given:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise check.expected("schemes", "one line of text as a name", name)
    schemes = {name: _fixed(f"schemes.{name!r}", table) for name, table in given.items()}
    for name, scheme in schemes.items():
        if scheme.get("baseline") and (unused := [key for key in scheme if key in METHOD]):
            raise ValueError(f"schemes.{name!r}: {unused[0]} has no effect on a baseline")
    return schemes


def _value(key: str, value: Any) -> Any:
    value = built(key, value)
    if key == "solver" or (key in PROBLEM and is_object(value)):
        return value
    value = plain(key, value)
    if _KINDS.get(key) == "parts" and isinstance(value, str) and value != "none":
        return re.split(r"[,+ ]+", value.strip())
    # TOML has no null.
    if _KINDS.get(key) == "per probe" and isinstance(value, list):
        return [None if str(item) in ("none", "nan") else item for item in value]
    return None if value == "none" or (key, value) == ("bits", "continuous") else value


def _values(key: str, given: Any) -> tuple[Any, ...]:
    items = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(items, list | tuple | range) or not 0 < len(items) <= _MOST_POINTS:
        raise check.expected(f"vary.{key}", f"a list of 1 to {_MOST_POINTS} values", given)
    values = tuple(_value(key, item) for item in items)
    kinds = [fingerprint(value) if is_object(value) else _label(key, value) for value in values]
    if len(set(kinds)) < len(kinds):
        raise check.expected(f"vary.{key}", "each value once", [_label(key, v) for v in values])
    return values
