"""What makes a dataclass of tensors at home in PyTorch: `to`, and being a pytree."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchsim._support import _checks as check

Place = torch.device | str | int | torch.dtype | Tensor | None


def converter(
    device: Place,
    dtype: torch.dtype | bool | None,
    non_blocking: bool,
    copy: bool,
    memory_format: torch.memory_format | None,
) -> Callable[[Tensor], Tensor]:
    """What `Tensor.to` with these arguments means for each part, real, complex or integer."""
    if isinstance(device, torch.dtype | Tensor):
        # In these two forms of `to`, the flags come one place earlier.
        if isinstance(dtype, bool):
            copy = copy or non_blocking
            non_blocking = dtype
        dtype = device if isinstance(device, torch.dtype) else device.dtype
        device = None if isinstance(device, torch.dtype) else device.device
    real = None if dtype is None else check.precision("dtype", dtype)

    def convert(part: Tensor) -> Tensor:
        is_integer = not (part.is_floating_point() or part.is_complex())
        moved = check.cast(part, device, None if is_integer else real, non_blocking)
        if memory_format == torch.contiguous_format:
            moved = moved.contiguous()
        return moved.clone() if copy and moved is part else moved

    return convert


def register_pytree(kind: type) -> None:
    """The leaves are the fields that are not `None`.

    A tree is rebuilt without its checks, since torch also fills it with axes, specs and the like.
    """
    names = [field.name for field in fields(kind)]

    def flatten(record: Any) -> tuple[list[Any], list[str]]:
        present = [name for name in names if getattr(record, name) is not None]
        return [getattr(record, name) for name in present], present

    def flatten_with_keys(record: Any) -> tuple[list[Any], list[str]]:
        leaves, present = flatten(record)
        return list(zip(map(pytree.GetAttrKey, present), leaves, strict=True)), present

    def unflatten(leaves: Iterable[Any], present: list[str]) -> Any:
        record: Any = object.__new__(kind)
        given = dict(zip(present, leaves, strict=True))
        for name in names:
            setattr(record, name, given.get(name))
        return record

    pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=f"torchsim.{kind.__name__}",
        flatten_with_keys_fn=flatten_with_keys,
    )
    # A saved export holds its example inputs, and `torch.load` opens listed types only.
    torch.serialization.add_safe_globals([kind])
