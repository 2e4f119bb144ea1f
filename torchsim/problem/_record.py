"""A problem as plain arrays and settings, and the problem from them again.

Every field is stored, under its own name. A change to what is stored needs a new version of each
`Format`, and a fixture for it.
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
from torchsim.problem._unsaved import STAND_INS

MATRIX_KEY = "h"
POINTS_KEY = "positions"
_PREFIXES = {"channel": "", "probes": "probe_", "atom": "atom_"}  # of their arrays' names
_RENAMED = {"dipoles.loss": "dipole_loss"}


class Record(NamedTuple):
    """The settings have JSON's types, and include the tables `geometry` and `problem`."""

    arrays: dict[str, np.ndarray]
    settings: dict[str, Any]


def _parameters(name: str, kind: type) -> dict[str, str]:
    """For each field of a built-in class, its key among the settings."""
    stored = (field.name for field in parameters_of(kind) if field.compare)
    return {field: _RENAMED.get(f"{name}.{field}", field) for field in stored}


def _code_settings(argument: str, value: Any) -> dict[str, Any]:
    name, kind = value.name, type(value)
    if isinstance(value, NoStack):
        antennas = "digital" if value.at_last_layer else "bare"
        return _code_settings(argument, value.model) | {"no_stack": antennas}
    if kind is not BUILT_INS.get(argument, {}).get(name):
        if argument != "objective":
            return {f"own_{argument}": name}
        return {
            "own_objective": name,
            "objective_label": value.label,
            "objective_chooses_power": value.structure.chooses_power,
        }
    keys = _parameters(name, kind)
    if hasattr(value, "passive"):  # it is loaded as the problem's option
        keys["passive"] = "passive"
    return {argument: name} | {key: getattr(value, field) for field, key in keys.items()}


def _stored_code(argument: str, settings: Mapping[str, Any], default: Any) -> Any:
    if f"own_{argument}" in settings:
        return STAND_INS[argument](
            str(settings[f"own_{argument}"]),
            str(settings.get(f"{argument}_label", "")),
            bool(settings.get(f"{argument}_chooses_power")),
        )
    if argument not in settings or argument == "atom":
        return default
    name = check.choice(argument, settings[argument], BUILT_INS[argument])
    kind = BUILT_INS[argument][name]
    found = kind(**{field: settings[key] for field, key in _parameters(name, kind).items()})
    return name if problem_takes(name) and vars(found) == vars(kind()) else found


def _entries(problem: Any, name: str) -> dict[str, Any]:
    """One field as tensors, arrays and settings."""
    value = getattr(problem, name)
    if isinstance(value, Channel | AtomTable):
        parts = {MATRIX_KEY if key == "matrix" else key: part for key, part in vars(value).items()}
        return {_PREFIXES[name] + key: part for key, part in parts.items() if part is not None}
    if name in STAND_INS and value is not None:
        if name == "propagation":
            value = problem.stack.model
        elif name == "objective":
            value = problem.criterion
        return _code_settings(name, value)
    return {name: dataclasses.asdict(value) if isinstance(value, Band | Geometry) else value}


def record_of(fields: Mapping[str, Any]) -> Record:
    """For the fields of a result, which include its `problem`."""
    problem = fields["problem"]
    given: dict[str, Any] = {}
    for field in dataclasses.fields(problem):
        given |= _entries(problem, field.name)
    if isinstance(given.get("min_rate"), str) and {"own_propagation", "own_atom"} & given.keys():
        given["min_rate"] = problem.thresholds  # the rule needs the model
    others = {key: value for key, value in fields.items() if key != "problem" and value is not None}
    others["status"] = np.array([str(status) for status in others["status"]])
    arrays = {}
    for entries in (given, others):
        for key in [key for key, item in entries.items() if isinstance(item, Tensor | np.ndarray)]:
            item = entries.pop(key)
            if isinstance(item, Tensor) and item.is_meta:
                raise ValueError("result: expected one with values, got one on the meta device")
            arrays[key] = item.numpy(force=True) if isinstance(item, Tensor) else item
    return Record(arrays, {"geometry": given.pop("geometry"), "problem": given} | others)


def stored_channel(arrays: Mapping[str, np.ndarray], prefix: str = "") -> Channel | None:
    own = {key.removeprefix(prefix): item for key, item in arrays.items() if key.startswith(prefix)}
    if MATRIX_KEY in own:
        return Channel.from_matrix(own[MATRIX_KEY])
    if POINTS_KEY in own:
        return Channel.from_points(own[POINTS_KEY], own["gain"][..., 0])
    if prefix and "gain" not in own:
        return None
    return Channel.from_paths(own["gain"], own["azimuth"], own["zenith"], own.get("delay"))


def _stored_table(arrays: Mapping[str, np.ndarray]) -> AtomTable | None:
    parts = [arrays.get(_PREFIXES["atom"] + field.name) for field in dataclasses.fields(AtomTable)]
    with warnings.catch_warnings(action="ignore"):  # its doubts were raised when it was made
        return None if parts[0] is None else AtomTable(*parts)


def stored_problem(kind: type, record: Record) -> Any:
    """An instance of the dataclass `kind`. What an earlier format lacks keeps its default."""
    arrays, settings = record.arrays, record.settings["problem"]
    given: dict[str, Any] = {"geometry": Geometry(**record.settings["geometry"])}
    for field in dataclasses.fields(kind)[1:]:
        name = field.name
        if name in STAND_INS:
            default = _stored_table(arrays) if name == "atom" else field.default
            given[name] = _stored_code(name, settings, default)
        elif name in _PREFIXES:
            given[name] = stored_channel(arrays, _PREFIXES[name])
        elif name in arrays or name in settings:
            given[name] = arrays[name] if name in arrays else settings[name]
    if "no_stack" in settings:
        model = resolve_propagation(given["propagation"])
        given["propagation"] = NoStack(model, settings["no_stack"] == "digital")
    # The carrier goes into the problem, so that all results that come from it keep it too.
    carrier_hz = record.settings["frequency_hz"]
    if given.get("band") is not None:
        given["band"] = Band(**given["band"] | {"carrier_hz": carrier_hz})
    elif (
        carrier_hz != DEFAULT_FREQUENCY_HZ
        and getattr(given["atom"], "frequencies_hz", None) is None
    ):
        given["band"] = Band(carrier_hz)
    return kind(**given)
