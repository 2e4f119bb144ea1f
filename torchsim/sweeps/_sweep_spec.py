"""What a sweep varies, from Python or from a TOML file."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._text import read_toml
from torchsim.sweeps._fingerprint import fingerprint
from torchsim.sweeps._jobs import METHOD, PROBLEM, SETTINGS, Job
from torchsim.sweeps._labels import KINDS, Label, describe, label_of, numbered, own_label
from torchsim.sweeps._measure import OWN_COLUMNS, Measure, Measurement
from torchsim.sweeps._own_functions import Keywords
from torchsim.sweeps._settings import TomlText, built, is_object, is_scalar, plain

_NAME = re.compile(r"[^\W_][\w -]{0,63}(?<! )")
_MOST_POINTS = 10_000
_FILE_SETTINGS = ("channel", "init", "atom", "probes", "pilots")
_OBJECT_SETTINGS = (*PROBLEM, "solver", "init", "scenario", "channel", "pilots")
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
    """One combination: the varied settings as the tables show them, and what to compute."""

    labels: dict[str, Label]
    job: Job | Measurement


@dataclass(frozen=True)
class Sweep:
    """Every combination of some settings, each solved on the same drops. `sweep` runs it.

    A setting is any argument of `Geometry`, `Problem`, `Band` or `sample_channels`, or one of
    `solver`, `init`, `max_iterations`, `restarts`, `hold`, `pilots`, `device`, `baseline`,
    `baseline_samples`, `dipole_loss`, `gain_error_db`, `angle_error` and `error_samples`. Each has
    its usual default, but `init` is `"zf"`. A function or module that is the `init` gets the
    problem of each block of drops; a `Design` or a `Result` gives each drop its own start.

    With `scenario="rayleigh"`, the arguments of `sample_rayleigh` take the place of those of
    `sample_channels`; with `channel`, the path of a file, those of `load_channel` do. `channel` may
    also be a `Channel`. `scenario` may be your own `sampler(drops, seed, first_drop, ...)`, which
    returns a `Channel` and gets the settings that it names, and `geometry` if it names that.

    Args:
        name: The output folder's name: letters, digits, spaces, `-` and `_`.
        vary: The values of each varied setting. The first is the figure's horizontal axis.
        fixed: Settings that hold at every point.
        schemes: The curves of the figure: for each name, settings that replace the fixed ones.
        measure: Your own `measure(drops, seed, first_drop, **settings)`, in the place of
            `optimize`. It returns `{"name": [drops], ...}` for the drops from `first_drop` on, and
            the first of these is drawn. The settings are then its keyword arguments, and `seed`.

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
    measure: Measure | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not _is_folder_name(self.name):
            what = "up to 64 letters, digits, spaces, '-' and '_' that begin with a letter or digit"
            raise check.expected("name", what, self.name)
        self._check_tables()
        vars(self).update(
            vary={key: self._values(key, given) for key, given in self.vary.items()},
            fixed=self._normalised(self.fixed),
            schemes={name: self._normalised(table) for name, table in self.schemes.items()},
        )
        self._check_names()
        self._check_combinations()

    @classmethod
    def from_toml(cls, path: PathLike) -> "Sweep":
        """Read `name` (by default the file's), `[vary]`, `[fixed]` and `[schemes."A name"]`.

        Args:
            path: The file. Files that it names are looked for beside it. `"none"` means `None`.
        """
        table = read_toml(path)
        path = Path(path)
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
            if key in given and self._is_ours(key) and not given & set(needed):
                raise ValueError(f"{key}: has no effect without {' or '.join(needed)}")
        points = []
        for labels, settings in self._combinations():
            try:
                points.append(Point(labels, self._job(settings)))
            except (ValueError, TypeError) as error:
                message = f"sweep {self.name!r} at {describe(labels)}: {error}"
                if any(map(callable, settings.values())):  # the user's code needs its traceback
                    raise ValueError(message) from error
                raise ValueError(message) from None
        return points

    def _job(self, settings: Mapping[str, Any]) -> Job | Measurement:
        if self.measure is None:
            return Job.of(settings)
        return Measurement.of(self.measure, settings)

    def _combinations(self) -> Iterator[tuple[dict[str, Label], dict[str, Any]]]:
        """The labels and all given settings of each point."""
        # Along each axis, the settings that each label stands for.
        axes: dict[str, Mapping[Any, Mapping[str, Any]]] = {}
        for key, values in self.vary.items():
            along = numbered([self._label(key, value) for value in values])
            axes[key] = {label: {key: value} for label, value in zip(along, values, strict=True)}
        if self.schemes:
            axes["scheme"] = self.schemes
        for combination in itertools.product(*axes.values()):
            labels = dict(zip(axes, combination, strict=True))
            settings = dict(self.fixed)
            for key, label in labels.items():
                settings |= axes[key][label]
            yield labels, settings

    def _is_ours(self, key: str) -> bool:
        """The other settings are those of the user's function, which gets them as they are."""
        return self.measure is None and key in SETTINGS

    def _label(self, key: str, value: Any) -> Label:
        return label_of(key, value) if self._is_ours(key) else own_label(value)

    def _labels(self, settings: Mapping[str, Any]) -> dict[str, Label]:
        return {key: self._label(key, value) for key, value in settings.items()}

    def _value(self, key: str, value: Any) -> Any:
        return _our_value(key, value) if self._is_ours(key) else value

    def _normalised(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        return {key: self._value(key, value) for key, value in settings.items()}

    def _values(self, key: str, given: Any) -> tuple[Any, ...]:
        """Those of one varied setting."""
        items = given.tolist() if hasattr(given, "tolist") else given
        if not isinstance(items, list | tuple | range) or not 0 < len(items) <= _MOST_POINTS:
            raise check.expected(f"vary.{key}", f"a list of 1 to {_MOST_POINTS} values", given)
        values = tuple(self._value(key, item) for item in items)
        labels = [self._label(key, value) for value in values]
        identities = {
            label if is_scalar(value) else fingerprint(value)
            for label, value in zip(labels, values, strict=True)
        }
        if len(identities) < len(values):
            raise check.expected(f"vary.{key}", "each value once", labels)
        return values

    def _tables(self) -> dict[str, Any]:
        """Each table of settings, by its name in messages."""
        schemes = {f"schemes.{name!r}": table for name, table in self.schemes.items()}
        return {"vary": self.vary, "fixed": self.fixed} | schemes

    def _check_tables(self) -> None:
        if not isinstance(self.schemes, Mapping):
            raise check.expected("schemes", "a table with the settings of each name", self.schemes)
        for name in self.schemes:
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise check.expected("schemes", "one line of text as a name", name)
        for where, table in self._tables().items():
            if not isinstance(table, Mapping) or not all(isinstance(key, str) for key in table):
                raise check.expected(where, "a table of settings", table)
            if "drops" in table:
                raise ValueError(f"{where}: 'drops' is not a setting; give it as --drops (drops=)")

    def _check_names(self) -> None:
        """Each setting must be ours, or one that a function of the user's takes."""
        if self.measure is None:
            known = list(SETTINGS)
            functions = [Keywords.of("scenario", sampler) for sampler in self._samplers()]
        else:
            known = ["seed"]
            functions = [Keywords.of("measure", self.measure)]
        known += [name for function in functions for name in function.named]
        takes_any = any(function.takes_any for function in functions)
        for where, table in self._tables().items():
            for key in table:
                if key in (*OWN_COLUMNS, "first_drop"):
                    raise check.expected(where, "a name that the sweep does not use itself", key)
                if key not in known and not takes_any:
                    error = check.expected(where, "the name of a setting", key)
                    hint = check.suggestion(key, known) or "; the settings are " + ", ".join(known)
                    raise ValueError(f"{error}{hint}")

    def _samplers(self) -> list[Any]:
        scenarios = [table.get("scenario") for table in (self.fixed, *self.schemes.values())]
        return list(filter(callable, [*scenarios, *self.vary.get("scenario", ())]))

    def _check_combinations(self) -> None:
        if not self.vary and not self.schemes:
            raise check.expected("vary", "at least one setting", self.vary)
        for key in self.vary:
            if key in self.fixed:
                raise ValueError(f"{key}: expected it to be varied or fixed, got both")
        for name, scheme in self.schemes.items():
            is_baseline = self.measure is None and scheme.get("baseline")
            for key in scheme:
                if key in self.vary:
                    raise ValueError(
                        f"{key}: expected it to be varied or set by {name!r}, got both"
                    )
                if is_baseline and key in METHOD:
                    raise ValueError(f"schemes.{name!r}: {key} has no effect on a baseline")
        count = math.prod(map(len, self.vary.values())) * max(len(self.schemes), 1)
        if count > _MOST_POINTS:
            raise check.expected("vary", f"at most {_MOST_POINTS} combinations", count)


def _our_value(key: str, value: Any) -> Any:
    """One form for all the ways in which Python, TOML and a flag can write the value."""
    value = built(key, value)
    if key in _OBJECT_SETTINGS and is_object(value):
        return value
    if isinstance(value, torch.device):
        return str(value)
    value = plain(key, value)
    if value == "none" or (key == "bits" and value == "continuous"):  # TOML has no null
        return None
    if KINDS.get(key) == "parts" and isinstance(value, str):
        return re.split(r"[,+ ]+", value.strip())
    if KINDS.get(key) == "per probe" and isinstance(value, list):
        return [None if str(item) in ("none", "nan") else item for item in value]
    return value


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
