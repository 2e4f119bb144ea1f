"""An option is declared once, as a dataclass field with its kind, its help and its bounds.

Its check, its flag, its sweep setting and its place in saved files all follow from that.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.problem._groups import PARTS

Kind = Literal["choice", "count", "number", "flag", "parts", "per user", "per probe", "object"]


class Bounds(NamedTuple):
    """The numbers that an option takes. `words` says so in an error."""

    least: float = -math.inf
    most: float = math.inf
    words: str = ""

    def check(self, name: str, values: float | Tensor) -> None:
        numbers = np.atleast_1d(values.numpy() if isinstance(values, Tensor) else values)
        outside = numbers[(numbers < self.least) | (numbers > self.most)]
        if outside.size:
            words = self.words or f"numbers from {self.least:g} to {self.most:g}"
            raise check.expected(name, words, outside[0].item())


NON_NEGATIVE = Bounds(least=0, words="numbers >= 0")
DBM = Bounds(-1000, 1000, "dBm within ±1000")  # products of such powers still fit in float64


class Option(NamedTuple):
    """One argument of a `Problem`, a `Stack` or a fit.

    Attributes:
        kind: How it is checked and parsed. An "object" is checked where it is resolved.
        help: For its flag.
        default: Its value if none is given.
        choices: The words that it takes.
        bounds: The numbers that it takes. A count is also 1 or more.
        in_paper: Whether the paper's system has it. The learned start sees only these options.
        needs_layers: Whether it means nothing without layers, so that a baseline drops it.
        limits_link: Whether it is a limit on the link other than `min_rate`. A design without such
            limits is a good start.
    """

    kind: Kind
    help: str
    default: Any = None
    choices: tuple[str, ...] = ()
    bounds: Bounds = Bounds()
    in_paper: bool = True
    needs_layers: bool = False
    limits_link: bool = False

    def field(self) -> Any:
        return dataclasses.field(default=self.default, metadata={"option": self})


class Sizes(NamedTuple):
    """What the length of an option with several numbers must agree with."""

    drops: int
    users: int
    probes: int = 0


def options_of(kind: Any) -> dict[str, Option]:
    """The options of a dataclass or of its instance, by name."""
    fields = dataclasses.fields(kind)
    return {field.name: field.metadata["option"] for field in fields if field.metadata}


def defaults_of(kind: Any, wanted: Callable[[Option], bool]) -> dict[str, Any]:
    """The defaults of the `wanted` options, as arguments for `replace`."""
    return {name: option.default for name, option in options_of(kind).items() if wanted(option)}


def check_options(owner: Any, sizes: Sizes) -> None:
    """Check each option of a frozen dataclass, and put it into its plain form."""
    for name, option in options_of(owner).items():
        vars(owner)[name] = checked(name, option, getattr(owner, name), sizes)


def checked_parts(name: str, value: Any, allowed: tuple[str, ...] = PARTS) -> tuple[str, ...]:
    """One name, several or `None`, as a tuple in the order of `allowed`."""
    if value is None:
        return ()
    if isinstance(value, str):
        value = (value,)
    if not isinstance(value, Iterable):
        raise check.expected(name, f"a tuple of names from {allowed}", value)
    given = {check.choice(name, part, allowed) for part in value}
    return tuple(part for part in allowed if part in given)


def checked(name: str, option: Option, value: Any, sizes: Sizes) -> Any:
    """The value in its plain form. Several numbers become a float64 tensor on the CPU."""
    if value is None and option.default is None:
        return None
    match option.kind:
        case "choice":
            return check.choice(name, value, option.choices)
        case "parts":
            return checked_parts(name, value, option.choices)
        case "flag":
            return check.flag(name, value)
        case "count":
            most = int(option.bounds.most) if math.isfinite(option.bounds.most) else None
            return check.integer(name, value, 1, most)
        case "number":
            number = check.number(name, value)
            option.bounds.check(name, number)
            return number
        case "per user":
            return _per_user(name, option, value, sizes)
        case "per probe":
            return _per_probe(name, option, value, sizes.probes)
    return value


def _per_user(name: str, option: Option, value: Any, sizes: Sizes) -> str | float | Tensor:
    if isinstance(value, str) and option.choices:
        if value not in option.choices:
            raise check.expected(name, f"{option.choices[0]!r}, a number or one per user", value)
        return value
    given = check.tensor(name, value).detach().cpu()
    table = check.per_user(name, given, sizes.drops, sizes.users)
    option.bounds.check(name, table)
    if given.ndim == 0:
        return given.item()
    return table.squeeze(0).clone()


def _per_probe(name: str, option: Option, value: Any, probes: int) -> float | Tensor:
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
    table = check.tensor(name, np.where(present, given, 0))
    option.bounds.check(name, table)
    if given.ndim == 0:
        return check.number(name, given)
    absent = table.new_tensor(~present).bool()
    return table.masked_fill(absent, np.nan).expand(probes).clone()
