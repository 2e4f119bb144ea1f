"""Groups of consecutive drops that share parts of a design. `group` is the size of each."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchsim._support import _checks as check

PARTS = ("morph", "phases", "precoder")


def checked_parts(name: str, value: Any, allowed: tuple[str, ...] = PARTS) -> tuple[str, ...]:
    """One name, several or `None`, as a tuple in the order of `allowed`."""
    if value is None or isinstance(value, str):
        value = () if value is None else (value,)
    if not isinstance(value, Iterable):
        raise check.expected(name, f"a tuple of names from {allowed}", value)
    given = {check.choice(name, part, allowed) for part in value}
    return tuple(part for part in allowed if part in given)


def grouped(values: Tensor, group: int) -> Tensor:
    """[B, ...] as [B / group, group, ...]."""
    return values.unflatten(0, (-1, group))


def group_mean(values: Tensor, group: int) -> Tensor:
    """[B, ...] with each drop's item replaced by the mean of its group."""
    return values if group == 1 else grouped(values, group).mean(1).repeat_interleave(group, 0)


def group_max(values: Tensor, group: int) -> Tensor:
    """As `group_mean`; for booleans this tells whether any drop of the group holds."""
    return values if group == 1 else grouped(values, group).amax(1).repeat_interleave(group, 0)


def group_first(values: Tensor, group: int) -> Tensor:
    """As `group_mean`, with the item of the group's first drop."""
    return values if group == 1 else values[::group].repeat_interleave(group, 0)
