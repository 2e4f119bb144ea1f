"""Groups of consecutive drops that share parts of a design. `group` is the size of each."""

from torch import Tensor

PARTS = ("morph", "phases", "precoder")  # that a group can share


def grouped(values: Tensor, group: int) -> Tensor:
    """[B, ...] as [B / group, group, ...]."""
    return values.unflatten(0, (-1, group))


def group_mean(values: Tensor, group: int) -> Tensor:
    """[B, ...] with each drop's item replaced by the mean of its group."""
    if group == 1:
        return values
    return grouped(values, group).mean(1).repeat_interleave(group, 0)


def group_max(values: Tensor, group: int) -> Tensor:
    """As `group_mean`; for booleans this tells whether any drop of the group holds."""
    if group == 1:
        return values
    return grouped(values, group).amax(1).repeat_interleave(group, 0)


def group_first(values: Tensor, group: int) -> Tensor:
    """As `group_mean`, with the item of the group's first drop."""
    if group == 1:
        return values
    return values[::group].repeat_interleave(group, 0)
