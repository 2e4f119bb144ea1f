"""`load_result`: a saved result, with its problem."""

import json
import zipfile
from typing import Any

import numpy as np
import torch

from torchsim._files import PathLike
from torchsim._version import __version__
from torchsim.io import _guards as guard
from torchsim.io import _result_format as layout
from torchsim.io._guards import Refusal
from torchsim.io._python_files import npz_entries
from torchsim.io._stored import NUMERIC_KINDS, Stored
from torchsim.model._channel import Channel
from torchsim.model._design import Design
from torchsim.model._geometry import Geometry
from torchsim.problem._memory import available_bytes
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result, Status

_COPIES_WHILE_LOADING = 3


def load_result(path: PathLike) -> Result:
    """Read a result saved as `.npz`, onto the CPU.

    `evaluate(result.problem, result.design)` gives its rates again, and
    `optimize(result.problem, init=result.design)` goes on from it.
    """
    file = guard.existing_file(path)
    with guard.reading(file):
        if file.suffix.lower() in (".mat", ".csv"):
            raise Refusal(f"expected a result saved as .npz; {file.suffix} is for export only")
        with zipfile.ZipFile(file) as archive:
            # Memory is the only limit, so that whatever could be saved can be loaded.
            room = available_bytes(torch.device("cpu")) // _COPIES_WHILE_LOADING
            guard.check_unpacked(archive, room)
            entries = npz_entries(archive, NUMERIC_KINDS + "bU")
            _check_version(entries)
            arrays = {name: entry.read() for name, entry in entries.items()}
        try:
            return _result(arrays, json.loads(arrays[layout.SETTINGS_KEY].item()))
        except KeyError as error:
            raise Refusal(f"the result is damaged: {error} is missing") from None


def _check_version(entries: dict[str, Stored]) -> None:
    if layout.VERSION_KEY not in entries:
        raise Refusal(
            f"expected a result saved by torchsim, got the arrays {', '.join(list(entries)[:10])}"
        )
    version = entries[layout.VERSION_KEY].read().item()
    if version not in range(1, layout.VERSION + 1):
        raise Refusal(
            f"the result has format {version!r}, and torchsim {__version__} reads up to format "
            f"{layout.VERSION}; it needs a newer torchsim"
        )


def _check_shapes(arrays: dict[str, np.ndarray], geometry: dict[str, Any]) -> None:
    """Before a `Geometry` is built, as that allocates by the sizes that the settings claim."""
    drops, users, _ = arrays[layout.MATRIX_KEY if layout.MATRIX_KEY in arrays else "gain"].shape
    columns, rows = geometry["atoms"]
    shapes = {
        **dict.fromkeys(("phases", "morph"), (drops, geometry["layers"], columns * rows)),
        **dict.fromkeys(("feasible", "iterations", "power_gain", "failures", "status"), (drops,)),
        "precoder": (drops, geometry["antennas"], users),
        "rates": (drops, users),
        "history": (drops, max(1, arrays["history"].shape[-1])),
    }
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise Refusal(
                f"the result is damaged: expected {name} of shape {list(shape)}, "
                f"got {list(arrays[name].shape)}"
            )


def _result(arrays: dict[str, np.ndarray], settings: dict[str, Any]) -> Result:
    _check_shapes(arrays, settings["geometry"])
    if layout.MATRIX_KEY in arrays:
        channel = Channel.from_matrix(arrays[layout.MATRIX_KEY])
    else:
        channel = Channel.from_paths(*(arrays[key] for key in layout.PATH_KEYS))
    per_user: dict[str, Any] = {key: arrays[key] for key in layout.PER_USER_KEYS if key in arrays}
    return Result(
        problem=Problem(
            Geometry(**settings["geometry"]), channel, **settings["problem"], **per_user
        ),
        design=Design(*(arrays[key] for key in layout.DESIGN_KEYS)),
        status=tuple(map(Status, arrays["status"].tolist())),
        seconds=float(settings["seconds"]),
        solver=str(settings["solver"]),
        init=str(settings["init"]),
        **{key: torch.from_numpy(arrays[key]) for key in layout.SCORE_KEYS},
    )
