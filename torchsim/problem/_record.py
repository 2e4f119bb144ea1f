"""A problem as plain arrays and settings, and the problem from them again.

Every field is stored, under its own name. A change to what is stored needs a new version of each
`Format`, and a fixture for it.

Three fields hold code: the objective, the propagation and the atom. A built-in one is stored as its
word and its parameters, an `AtomTable` as its arrays, and a user's own only by name, under
`own_<field>`.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._band import DEFAULT_FREQUENCY_HZ, Band
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import resolve_propagation
from torchsim.model._no_stack import NoStack
from torchsim.model.atoms._table import AtomTable
from torchsim.model.channels._channel import Channel
from torchsim.problem._built_ins import BUILT_INS, parameters_of, problem_takes
from torchsim.problem._unsaved import STAND_INS, Unsaved

MATRIX_KEY = "h"
POINTS_KEY = "positions"
_PREFIXES = {"channel": "", "probes": "probe_", "atom": "atom_"}  # of their arrays' names
_RENAMED = {"dipoles.loss": "dipole_loss"}  # parameters whose key is not their field's name


class Record(NamedTuple):
    """The settings have JSON's types, and include the tables `geometry` and `problem`."""

    arrays: dict[str, np.ndarray]
    settings: dict[str, Any]


def _parameter_keys(word: str, kind: type) -> dict[str, str]:
    """For each field of a built-in class, its key among the settings."""
    stored = (field.name for field in parameters_of(kind) if field.compare)
    return {field: _RENAMED.get(f"{word}.{field}", field) for field in stored}


def record_of(fields: Mapping[str, Any]) -> Record:
    """For the fields of a result, which include its `problem`."""
    of_problem = _split(_problem_entries(fields["problem"]))
    of_result = _split(_result_entries(fields))
    geometry = of_problem.settings.pop("geometry")
    return Record(
        arrays=of_problem.arrays | of_result.arrays,
        settings={"geometry": geometry, "problem": of_problem.settings} | of_result.settings,
    )


def _split(entries: Mapping[str, Any]) -> Record:
    """Tensors and arrays apart from the rest."""
    record = Record(arrays={}, settings={})
    for key, item in entries.items():
        if isinstance(item, Tensor):
            if item.is_meta:
                raise ValueError("result: expected one with values, got one on the meta device")
            record.arrays[key] = item.numpy(force=True)
        elif isinstance(item, np.ndarray):
            record.arrays[key] = item
        else:
            record.settings[key] = item
    return record


def _result_entries(fields: Mapping[str, Any]) -> dict[str, Any]:
    entries = {key: item for key, item in fields.items() if key != "problem" and item is not None}
    entries["status"] = np.array([str(status) for status in entries["status"]])
    return entries


def _problem_entries(problem: Any) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for field in dataclasses.fields(problem):
        entries |= _field_entries(problem, field.name)
    # A rule such as "zf" needs the model to give its rates, so without the model they are stored.
    has_rule = isinstance(entries.get("min_rate"), str)
    if has_rule and ("own_propagation" in entries or "own_atom" in entries):
        entries["min_rate"] = problem.thresholds
    return entries


def _field_entries(problem: Any, name: str) -> dict[str, Any]:
    """One field as tensors, arrays and settings."""
    value = getattr(problem, name)
    if isinstance(value, Channel | AtomTable):
        return _part_entries(_PREFIXES[name], value)
    if isinstance(value, Band | Geometry):
        return {name: dataclasses.asdict(value)}
    if name == "propagation":
        return _code_settings(name, problem.stack.model)
    if name == "objective":
        return _code_settings(name, problem.criterion)
    if name == "atom" and value is not None:
        return _code_settings(name, value)
    return {name: value}


def _part_entries(prefix: str, value: Channel | AtomTable) -> dict[str, Any]:
    entries = {}
    for name, part in vars(value).items():
        key = MATRIX_KEY if name == "matrix" else name
        if part is not None:
            entries[prefix + key] = part
    return entries


def _code_settings(argument: str, code: Any) -> dict[str, Any]:
    if isinstance(code, NoStack):
        antennas = "digital" if code.at_last_layer else "bare"
        return _code_settings(argument, code.model) | {"no_stack": antennas}
    is_built_in = type(code) is BUILT_INS.get(argument, {}).get(code.name)
    if not is_built_in:
        return _own_code_settings(argument, code)
    keys = _parameter_keys(code.name, type(code))
    if hasattr(code, "passive"):  # it is loaded as the problem's option
        keys["passive"] = "passive"
    return {argument: code.name} | {key: getattr(code, field) for field, key in keys.items()}


def _own_code_settings(argument: str, code: Any) -> dict[str, Any]:
    """What its `Unsaved` stand-in needs."""
    settings = {f"own_{argument}": code.name}
    if argument == "objective":
        settings["objective_label"] = code.label
        settings["objective_chooses_power"] = code.structure.chooses_power
    return settings


def stored_problem(kind: type, record: Record) -> Any:
    """An instance of the dataclass `kind`. What an earlier format lacks keeps its default."""
    arrays = record.arrays
    settings = record.settings["problem"]
    given: dict[str, Any] = {}
    for field in dataclasses.fields(kind):
        name = field.name
        if name == "geometry":
            given[name] = Geometry(**record.settings["geometry"])
        elif name in STAND_INS and f"own_{name}" in settings:
            given[name] = _stand_in(name, settings)
        elif name == "atom":
            given[name] = _stored_table(arrays)
        elif name in BUILT_INS:
            given[name] = _stored_built_in(name, settings, field.default)
        elif name in _PREFIXES:
            given[name] = stored_channel(arrays, _PREFIXES[name])
        elif name in arrays:
            given[name] = arrays[name]
        elif name in settings:
            given[name] = settings[name]
    if "no_stack" in settings:
        model = resolve_propagation(given["propagation"])
        given["propagation"] = NoStack(model, at_last_layer=settings["no_stack"] == "digital")
    given["band"] = _stored_band(given.get("band"), given["atom"], record.settings["frequency_hz"])
    return kind(**given)


def _stand_in(argument: str, settings: Mapping[str, Any]) -> Unsaved:
    return STAND_INS[argument](
        saved_name=str(settings[f"own_{argument}"]),
        saved_label=str(settings.get(f"{argument}_label", "")),
        chooses_power=bool(settings.get(f"{argument}_chooses_power")),
    )


def _stored_built_in(argument: str, settings: Mapping[str, Any], default: Any) -> Any:
    """Its word where that says all, and else an instance."""
    if argument not in settings:
        return default
    word = check.choice(argument, settings[argument], BUILT_INS[argument])
    kind = BUILT_INS[argument][word]
    code = kind(**{field: settings[key] for field, key in _parameter_keys(word, kind).items()})
    if problem_takes(word) and vars(code) == vars(kind()):
        return word
    return code


def stored_channel(arrays: Mapping[str, np.ndarray], prefix: str = "") -> Channel | None:
    """Only a channel with a `prefix`, such as that of the probes, may be missing."""
    own = {key.removeprefix(prefix): item for key, item in arrays.items() if key.startswith(prefix)}
    if MATRIX_KEY in own:
        return Channel.from_matrix(own[MATRIX_KEY])
    if POINTS_KEY in own:
        return Channel.from_points(own[POINTS_KEY], own["gain"][..., 0])  # a point has one path
    if prefix and "gain" not in own:
        return None
    return Channel.from_paths(own["gain"], own["azimuth"], own["zenith"], own.get("delay"))


def _stored_table(arrays: Mapping[str, np.ndarray]) -> AtomTable | None:
    names = [field.name for field in dataclasses.fields(AtomTable)]
    parts = {name: arrays.get(_PREFIXES["atom"] + name) for name in names}
    if parts["s21"] is None:
        return None
    with warnings.catch_warnings(action="ignore"):  # its doubts were raised when it was made
        return AtomTable(**parts)


def _stored_band(band: dict[str, Any] | None, atom: Any, carrier_hz: float) -> Band | None:
    """The carrier goes into the problem, so that all results that come from it keep it too."""
    if band is not None:
        band = band | {"carrier_hz": carrier_hz}
        return Band(**band)
    atom_tells_carrier = getattr(atom, "frequencies_hz", None) is not None
    if carrier_hz == DEFAULT_FREQUENCY_HZ or atom_tells_carrier:
        return None
    return Band(carrier_hz)
