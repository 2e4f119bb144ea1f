"""A flag for each option of a problem, made from its kind and its help."""

import argparse
import dataclasses
import inspect
import re
from typing import Any

from torchsim.cli._channel_flags import add_probes
from torchsim.cli._flags import NUMBER, NUMBERS, flag, given, numbers, refuse, words_in
from torchsim.cli._hardware_flags import add_atom, add_carrier
from torchsim.model._hardware import PROPAGATIONS
from torchsim.problem._built_ins import BUILT_INS, parameters_of, problem_takes
from torchsim.problem._options import Option, options_of
from torchsim.problem._problem import Problem

_NONE = "none"
_BUILT_FROM_FLAGS = {"atom": add_atom, "band": add_carrier, "probes": add_probes}
_FIELD_FLAGS = {"loss": "dipole_loss"}
_HOW_MANY = {"per user": "; one, or one per user", "per probe": "; one, or one per probe"}


def _count(text: str) -> int | str:
    try:
        return _NONE if text.lower() in (_NONE, "continuous") else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected an integer or none, got {text!r}") from None


def _parts(text: str) -> list[str]:
    return [part for part in words_in(text) if part != _NONE]


PARTS: dict[str, Any] = {"type": _parts, "metavar": "PARTS", "action": "extend"}
_PARSING: dict[str, dict[str, Any]] = {
    "count": {"type": _count, "metavar": "N"},
    "number": NUMBER,
    "flag": {"action": argparse.BooleanOptionalAction},
    "parts": PARTS,
    "per user": NUMBERS,
    "per probe": NUMBERS,
}


def _classes(kind: type, name: str) -> dict[str, type]:
    """What the words of an option stand for. Only `optimize` scores with a model like `Wires`."""
    if name == "propagation" and kind is not Problem:
        return dict(PROPAGATIONS)
    return BUILT_INS.get(name, {})


def _field_flags(made: type) -> dict[str, dataclasses.Field]:
    return {_FIELD_FLAGS.get(field.name, field.name): field for field in parameters_of(made)}


def _with_default(summary: str, default: Any) -> str:
    if default and isinstance(default, str | float):
        summary += f" (default {default if isinstance(default, str) else format(default, 'g')})"
    return summary.replace("%", "%%")


def add_options(group: Any, kind: type) -> None:
    for name, option in options_of(kind).items():
        if name in _BUILT_FROM_FLAGS:
            _BUILT_FROM_FLAGS[name](group.add_argument, option.help)
            continue
        summary, classes = option.help + _HOW_MANY.get(option.kind, ""), _classes(kind, name)
        if option.kind == "parts":
            summary += f": any of {','.join(option.choices)}"
        words = {"type": str.lower, "choices": list(classes or option.choices)}
        parsing = _PARSING.get(option.kind, words)
        group.add_argument(flag(name), **parsing, help=_with_default(summary, option.default))
        _add_fields(group, classes)


def _add_fields(group: Any, classes: dict[str, type]) -> None:
    """A field's help is the first sentence about it in the docstring of its class."""
    added = set()
    for word, made in classes.items():
        for name, field in _field_flags(made).items():
            if name not in added:
                about = re.search(rf"(?s) {field.name}: (.*?)\.(\s|$)", inspect.getdoc(made) or "")
                summary = _with_default(f"for {word}: {about[1] if about else ''}", field.default)
                parsing = NUMBER if isinstance(field.default, float) else {"metavar": "PATH"}
                group.add_argument(flag(name), **parsing, help=summary)
            added.add(name)


def options_from(arguments: argparse.Namespace, kind: type, saved: Any = None) -> dict[str, Any]:
    """The options that the flags set, but for the atom, the band and the probes."""
    found = {}
    for name, option in options_of(kind).items():
        if classes := _classes(kind, name):
            found[name] = _instance(arguments, name, classes, getattr(saved, name, option.default))
        elif name not in _BUILT_FROM_FLAGS and (value := getattr(arguments, name)) is not None:
            found[name] = _value(name, option, value)
    return found


def _value(name: str, option: Option, value: Any) -> Any:
    if option.kind not in _HOW_MANY:
        return None if value == _NONE else value
    text = " ".join(value).lower()
    if text == _NONE and option.default is None:
        return None
    if option.kind == "per probe":
        return numbers(name, [text.replace(_NONE, "nan")], "numbers or none")
    what = " or ".join([*option.choices, "numbers"])
    return text if text in option.choices else numbers(name, value, what)


def _instance(
    arguments: argparse.Namespace, name: str, classes: dict[str, type], before: Any
) -> Any:
    """The model or objective that the flags name. It keeps the fields that it had `before`."""
    chosen = getattr(arguments, name) or before
    word = chosen if isinstance(chosen, str) else chosen.name
    own = _field_flags(classes[word]) if word in classes else {}
    for other, made in classes.items():
        refuse(arguments, _field_flags(made).keys() - own, f"applies to {flag(name)} {other}")
    fields = {f.name: getattr(before, f.name) for f in own.values() if hasattr(before, f.name)}
    fields |= {own[key].name: value for key, value in given(arguments, *own).items()}
    return classes[word](**fields) if fields or (own and not problem_takes(word)) else chosen
