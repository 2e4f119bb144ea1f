"""Argument checks. Every message names the argument, what was expected and what came."""

import cmath
import difflib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchsim._support._tensors import at_least_single, complex_type, has_values, widened

ArrayLike: TypeAlias = Any  # a tensor, a NumPy array, a (nested) list or a number
_MAX_SNR_DB = 280
_DOUBLE = torch.float64, torch.complex128


def expected(name: str, what: str, got: object) -> ValueError:
    """The error for a wrong argument."""
    return ValueError(f"{name}: expected {what}, got {reprlib.repr(got)}")


def _scalar(value: object) -> object:
    if isinstance(value, (Tensor, np.ndarray, np.generic)) and value.ndim == 0:
        return value.item()
    return value


def integer(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> int:
    value = _scalar(value)
    what = f"an integer >= {minimum}"
    if maximum is not None:
        what = f"an integer from {minimum} to {maximum}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise expected(name, what, value)
    if int(value) < minimum or (maximum is not None and int(value) > maximum):
        raise expected(name, what, value)
    return int(value)


def number(
    name: str, value: object, *, above: float | None = None, at_least: float | None = None
) -> float:
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise expected(name, "a finite number", value)
    if above is not None and float(value) <= above:
        raise expected(name, f"a number > {above:g}", value)
    if at_least is not None and float(value) < at_least:
        raise expected(name, f"a number >= {at_least:g}", value)
    return float(value)


def flag(name: str, value: object) -> bool:
    value = _scalar(value)
    if not isinstance(value, bool):
        raise expected(name, "True or False", value)
    return value


def suggestion(word: object, options: Iterable[str]) -> str:
    """A closing "; did you mean ...?", or nothing if no option is close."""
    close = difflib.get_close_matches(str(word).lower(), list(options), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: object, options: Iterable[str]) -> str:
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    error = expected(name, "one of " + ", ".join(map(repr, options)), value)
    raise ValueError(f"{error}{suggestion(value, options)}")


def table(name: str, value: object, keys: Collection[str]) -> dict[str, Any]:
    """A mapping that has no keys but these."""
    if not isinstance(value, Mapping):
        raise expected(name, "a table", value)
    for key in value:
        if key not in keys:
            raise ValueError(f"{name}: unknown key {key!r}{suggestion(key, keys)}")
    return dict(value)


def instance(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name}: expected a {kind.__name__}, got {type(value).__name__}")


def usable_device(device: torch.device | str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        what = "an available device with float64, such as 'cpu'"
        raise expected("device", what, device) from None


def numeric_array(name: str, value: ArrayLike) -> np.ndarray:
    """`value` in NumPy. Unlike `tensor`, it lets NaN pass."""
    try:
        array = np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value)
    except (ValueError, TypeError, RuntimeError):
        raise expected(name, "a rectangular array of numbers", value) from None
    if array.dtype.kind not in "iufc":
        raise expected(name, "an array of numbers", value)
    return array


def _from_array(name: str, value: ArrayLike) -> Tensor:
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        with suppress(TypeError, RuntimeError):  # ragged or mixed
            return torch.stack(list(value))
    array = numeric_array(name, value)
    is_complex = array.dtype.kind == "c"
    single = array.dtype.kind in "fc" and array.dtype.itemsize <= (8 if is_complex else 4)
    dtype = ("c8" if single else "c16") if is_complex else ("f4" if single else "f8")
    # The copy also takes care of read-only, reversed and byte-swapped arrays.
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def tensor(name: str, value: ArrayLike, *, complex_valued: bool = False) -> Tensor:
    """`value` as a finite tensor, keeping its precision, device and autograd graph.

    Integers become double precision. Values are checked on the CPU only: elsewhere the check
    would stall the device inside a user's training loop.
    """
    result = value if isinstance(value, Tensor) else _from_array(name, value)
    if result.is_complex() and not complex_valued:
        raise ValueError(f"{name}: expected real numbers, got {result.dtype}")
    if not (result.is_complex() or result.is_floating_point()):
        result = widened(result)
    result = at_least_single(result)
    if result.numel() == 0:
        raise ValueError(f"{name}: expected a non-empty array, got shape {list(result.shape)}")
    if result.is_cpu:
        finite(name, result)
    if complex_valued and not result.is_complex():
        return result.to(complex_type(result.dtype))
    return result


def finite(name: str, value: Tensor) -> None:
    # A sum is the cheapest test; it can overflow, so look closer before refusing.
    if not has_values(value) or cmath.isfinite(value.detach().sum().item()):
        return
    bad = ~torch.isfinite(value)
    if bad.any():
        index = bad.nonzero()[0].tolist()
        found = value[tuple(index)].item()
        raise ValueError(f"{name}: expected finite numbers, got {found} at index {index}")


def batched(
    name: str, value: ArrayLike, *, complex_valued: bool = False, **axes: int | None
) -> Tensor:
    """`value` as a tensor [B, *axes]; the B axis is added if missing. `None` allows any size."""
    result = tensor(name, value, complex_valued=complex_valued)
    shape = list(result.shape)
    if result.ndim == len(axes):
        result = result.unsqueeze(0)
    fits = result.ndim == len(axes) + 1 and all(
        size in (None, actual) for size, actual in zip(axes.values(), result.shape[1:], strict=True)
    )
    if not fits:
        names = ", ".join(axis if size is None else f"{axis}={size}" for axis, size in axes.items())
        raise ValueError(f"{name}: expected shape [B, {names}] or [{names}], got {shape}")
    return result


def per_user(name: str, value: ArrayLike, drops: int, users: int) -> Tensor:
    """A number, [K] or [B, K] as float64 [1 or B, K]."""
    result = widened(tensor(name, value))
    if result.shape not in ((), (1,), (users,), (1, users), (drops, users)):
        raise ValueError(
            f"{name}: expected a number, shape [K={users}] or [B={drops}, K={users}], "
            f"got {list(result.shape)}"
        )
    return torch.atleast_2d(result).expand(-1, users)


def non_negative(name: str, value: Tensor) -> Tensor:
    if has_values(value) and (value < 0).any():
        raise expected(name, "numbers >= 0", value.min().item())
    return value


def signal_to_noise(amplitudes: Tensor) -> None:
    """For a channel scaled to unit power and noise: the solvers square it in float32."""
    peak = 0.0 if amplitudes.is_meta else amplitudes.abs().max().item()
    if peak > 10 ** (_MAX_SNR_DB / 20):
        raise ValueError(
            f"power_dbm, noise_dbm, channel: expected an SNR of at most {_MAX_SNR_DB} dB, got "
            f"{20 * math.log10(peak):.0f} dB; powers are in dBm, and the channel is in linear "
            "amplitude with the path loss included"
        )


def common_drops(**counts: int) -> int:
    """The batch size of several arguments, each of which has it or has a single drop."""
    drops = max(counts.values())
    if any(count not in (1, drops) for count in counts.values()):
        got = ", ".join(f"{count} in {name}" for name, count in counts.items())
        raise ValueError(f"{', '.join(counts)}: expected equal numbers of drops (or 1), got {got}")
    return drops


def common_type(*tensors: Tensor) -> tuple[torch.device, torch.dtype]:
    """Where and in which real dtype to compute: the accelerator, and the widest precision."""
    device = tensors[0].device
    real = torch.float32
    for each in reversed(tensors):
        if not each.is_cpu:
            device = each.device
        if each.dtype in _DOUBLE:
            real = torch.float64
    return device, real


def precision(name: str, dtype: object) -> torch.dtype:
    """The real dtype to compute in: float32 at least, as complex tensors need."""
    if not isinstance(dtype, torch.dtype) or not (dtype.is_floating_point or dtype.is_complex):
        raise expected(name, "a floating-point or complex dtype, such as torch.float32", dtype)
    return torch.float64 if dtype in _DOUBLE else torch.float32


def cast(
    value: Tensor,
    device: torch.device | str | int | None,
    real: torch.dtype | None,
    non_blocking: bool = False,
) -> Tensor:
    """Move a real or complex tensor to the precision of the real dtype `real`."""
    dtype = value.dtype if real is None else real
    if real is not None and value.is_complex():
        dtype = complex_type(real)
    if value.dtype == dtype and (device is None or value.device == device):
        return value
    # In two steps, so that float64 never reaches a device that has none.
    if value.is_cpu:
        return value.to(dtype=dtype).to(device=device, non_blocking=non_blocking)
    return value.to(device=device, non_blocking=non_blocking).to(dtype=dtype)
