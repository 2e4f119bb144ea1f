"""An option is declared once, as a dataclass field with its kind and its help.

Its check, its flag, its sweep setting and its place in saved files all follow from that.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.problem._groups import PARTS

Kind = Literal["choice", "count", "number", "flag", "parts", "per user", "per probe", "object"]
_MAX_ABS_DBM = 1000.0


class Option(NamedTuple):
    """`choices` are the words that it takes. An "object" is checked where it is resolved."""

    kind: Kind
    help: str
    default: Any = None
    choices: tuple[str, ...] = ()
    most: int | None = None  # of a count

    def field(self) -> Any:
        return dataclasses.field(default=self.default, metadata={"option": self})


def options_of(kind: Any) -> dict[str, Option]:
    """The options of a dataclass or of its instance, by name."""
    fields = dataclasses.fields(kind)
    return {field.name: field.metadata["option"] for field in fields if field.metadata}


def checked_parts(name: str, value: Any, allowed: tuple[str, ...] = PARTS) -> tuple[str, ...]:
    """One name, several or `None`, as a tuple in the order of `allowed`."""
    if value is None or isinstance(value, str):
        value = () if value is None else (value,)
    if not isinstance(value, Iterable):
        raise check.expected(name, f"a tuple of names from {allowed}", value)
    given = {check.choice(name, part, allowed) for part in value}
    return tuple(part for part in allowed if part in given)


def checked(name: str, option: Option, value: Any, drops: int, users: int, probes: int) -> Any:
    """The value in its plain form. Several numbers become a float64 tensor on the CPU."""
    if option.kind == "object" or (value is None and option.default is None):
        return value
    if option.kind == "choice":
        return check.choice(name, value, option.choices)
    if option.kind == "parts":
        return checked_parts(name, value, option.choices)
    if option.kind == "flag":
        return check.flag(name, value)
    if option.kind == "count":
        return check.integer(name, value, 1, option.most)
    if option.kind == "number":
        return _in_range(name, check.number(name, value))
    if option.kind == "per probe":
        return _per_probe(name, value, probes)
    if isinstance(value, str) and option.choices:
        if value not in option.choices:
            raise check.expected(name, f"{option.choices[0]!r}, a number or one per user", value)
        return value
    given = check.tensor(name, value).detach().cpu()
    table = _in_range(name, check.per_user(name, given, drops, users))
    return given.item() if given.ndim == 0 else table.squeeze(0).clone()


def _in_range(name: str, value: Any) -> Any:
    if not name.endswith("_dbm"):
        return check.non_negative(name, value)
    largest = float(abs(value).max() if isinstance(value, Tensor) else abs(value))
    if largest > _MAX_ABS_DBM:
        raise check.expected(name, f"dBm within ±{_MAX_ABS_DBM:g}", largest)
    return value


def _per_probe(name: str, value: Any, probes: int) -> float | Tensor:
    """A probe whose item is `None`, NaN or infinite has no such value, and gets NaN."""
    if not probes:
        raise ValueError(f"{name}: expected probes to apply to, got none; give probes too")
    what = f"a number, or one for each of the {probes} probe(s)"
    try:
        given = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=float)
    except (TypeError, ValueError):
        raise check.expected(name, what, value) from None
    if given.shape not in ((), (1,), (probes,)):
        raise check.expected(name, what, value)
    present = np.isfinite(given)
    table = _in_range(name, check.tensor(name, np.where(present, given, 0)))
    if given.ndim == 0:
        return check.number(name, given)
    return table.masked_fill(table.new_tensor(~present).bool(), np.nan).expand(probes).clone()
