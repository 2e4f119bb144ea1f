"""The `.npz` file of `Channel.save`.

It holds `gain`, `azimuth`, `zenith` and perhaps `delay`; or `h`; or `positions` and `gain`.
A change to what is stored needs a new `CHANNEL_FORMAT_VERSION`, and a fixture for it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._files import PathLike, atomic_path, check_writable

CHANNEL_FORMAT_KEY = "torchsim_channel_format"
CHANNEL_FORMAT_VERSION = 1
MATRIX_KEY = "h"
POINTS_KEY = "positions"


def save_channel(fields: Mapping[str, Tensor | None], path: PathLike, overwrite: bool) -> None:
    """Write the `fields` of a `Channel`."""
    overwrite = check.flag("overwrite", overwrite)
    target = check_writable(path, (".npz",), overwrite=overwrite)
    members: dict[str, Any] = {CHANNEL_FORMAT_KEY: CHANNEL_FORMAT_VERSION}
    for name, part in fields.items():
        if part is None:
            continue
        if part.is_meta:
            raise ValueError("channel: expected one with values, got one on the meta device")
        if not part.isfinite().all():  # such a file could not be loaded
            raise ValueError(f"{name}: expected finite values, got NaN or infinity")
        members[MATRIX_KEY if name == "matrix" else name] = part.numpy(force=True)
    with atomic_path(target, overwrite=overwrite) as partial, partial.open("wb") as stream:
        np.savez(stream, **members)
