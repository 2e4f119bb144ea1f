"""A setting's value as one cell of a table."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from torchsim.pilots._pilots import Pilots
from torchsim.problem._options import options_of
from torchsim.problem._problem import Problem
from torchsim.sweeps._settings import KNOWN_KINDS, TomlText, attributes, is_object, plain

Label = str | int | float

KINDS = {name: option.kind for name, option in options_of(Problem).items()} | {"hold": "parts"}
_LONGEST_LABEL = 60
_NAME_ONLY = ("channel", "init", "scenario")  # their attributes are data, and tell a reader nothing


def describe(labels: Mapping[str, Label]) -> str:
    return ", ".join(f"{key}={value}" for key, value in labels.items())


def label_of(key: str, value: Any) -> Label:
    """For one of our settings."""
    if is_object(value):
        return attributes(value)["name"] if key in _NAME_ONLY else _object_label(value)
    value = plain(key, value)
    if KINDS.get(key) == "parts" and isinstance(value, list):
        return "+".join(map(str, value)) or "none"
    if key == "bits" and value is None:
        return "continuous"
    if key == "atoms" and isinstance(value, list):
        return "x".join(map(str, value))
    return _plain_label(value)


def own_label(value: Any) -> Label:
    """For a setting of the user's function, whose name means nothing to us."""
    if isinstance(value, complex):
        return str(value)
    if is_object(value):
        return _object_label(value)
    label = _plain_label(plain("value", value))
    if not isinstance(value, str) and len(str(label)) > _LONGEST_LABEL:
        return str(label)[: _LONGEST_LABEL - 1] + "…"
    return label


def _plain_label(value: Any) -> Label:
    if value is None:
        return "none"
    if isinstance(value, dict):
        return describe(value)
    if isinstance(value, bool | list):
        return json.dumps(value)
    if isinstance(value, TomlText):
        return str(value)
    return value


def _object_label(value: Any) -> str:
    """Its name with as many attributes as fit; for our own kinds, those that are not defaults."""
    if isinstance(value, Pilots):
        return _pilots_label(value)
    shown = attributes(value)
    name = shown.pop("name")
    if type(value) in KNOWN_KINDS:
        usual = attributes(type(value)())
        shown = {option: item for option, item in shown.items() if item != usual[option]}
    while shown and len(f"{name}({describe(shown)})") > _LONGEST_LABEL:
        shown.popitem()
    return f"{name}({describe(shown)})" if shown else name


def _pilots_label(pilots: Pilots) -> str:
    slots = f"{pilots.slots}+1" if pilots.last_slot else pilots.slots
    return f"{slots} slot(s), {pilots.power_dbm:g} dBm, {pilots.method}"


def numbered(labels: Sequence[Label]) -> list[Label]:
    """Values that would have one label, such as two lambdas, get "#1", "#2" and so on."""
    distinct = []
    for index, label in enumerate(labels):
        if labels.count(label) > 1:
            label = f"{label} #{labels[: index + 1].count(label)}"
        distinct.append(label)
    return distinct
