"""`load_result`: a saved result, with its problem."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from torchsim._support._files import PathLike
from torchsim._support._free_memory import free_bytes
from torchsim._version import __version__
from torchsim.fitting._record import VERSION_KEY as FIT_VERSION_KEY
from torchsim.io import _guards as guard
from torchsim.io._guards import Refusal
from torchsim.io._python_files import npz_entries
from torchsim.io._stored import NUMERIC_KINDS, Stored
from torchsim.model._design import Design
from torchsim.problem._record import DESIGN_KEYS, MATRIX_KEY, SCORE_KEYS, stored_problem
from torchsim.problem._result import Result, Status
from torchsim.problem._saving import SETTINGS_KEY, VERSION, VERSION_KEY, Record

_COPIES_WHILE_LOADING = 3
_READERS = {VERSION_KEY: ("optimize", "load_result"), FIT_VERSION_KEY: ("fit", "load_fit")}


def load_result(path: PathLike) -> Result:
    """Read a result saved as `.npz`, onto the CPU.

    `evaluate(result.problem, result.design)` gives its rates again, and
    `optimize(result.problem, init=result.design)` continues from it. An objective or a propagation
    model of your own is saved by name only, so give it again first, with `problem.replace`.

    Args:
        path: The file, from this release or any earlier one.

    Returns:
        The result, with its problem.
    """
    return load_with_settings(path)[0]


def load_with_settings(path: PathLike) -> tuple[Result, dict[str, Any]]:
    with opened_record(path) as record:
        return _result(record.arrays, record.settings), record.settings


@contextmanager
def opened_record(
    path: PathLike, version_key: str = VERSION_KEY, newest: int = VERSION
) -> Iterator[Record]:
    """A saved `.npz`. Whatever fails within the block is reported as damage to that file."""
    file = guard.existing_file(path)
    with guard.reading(file):
        if file.suffix.lower() in (".mat", ".csv"):
            raise Refusal(f"expected a result saved as .npz; {file.suffix} is for export only")
        with zipfile.ZipFile(file) as archive:
            # Memory is the only limit, so that whatever could be saved can be loaded.
            guard.check_unpacked(archive, free_bytes() // _COPIES_WHILE_LOADING)
            entries = npz_entries(archive, NUMERIC_KINDS + "bU")
            version = _version(entries, version_key, newest)
            arrays = {name: entry.read() for name, entry in entries.items()}
        try:
            yield Record(arrays, json.loads(arrays[SETTINGS_KEY].item()), version_key, version)
        except KeyError as error:
            raise Refusal(f"the result is damaged: {error} is missing") from None


def _version(entries: dict[str, Stored], key: str, newest: int) -> int:
    for other, (kind, reader) in _READERS.items():
        if other in entries and key not in entries:
            raise Refusal(f"the file holds a result of {kind}; read it with {reader}")
    if key not in entries:
        raise Refusal(
            f"expected a result saved by torchsim, got the arrays {', '.join(list(entries)[:10])}"
        )
    version = entries[key].read().item()
    if version not in range(1, newest + 1):
        raise Refusal(
            f"the result has format {version!r}, and torchsim {__version__} reads up to format "
            f"{newest}; it needs a newer torchsim"
        )
    return version


def _check_shapes(arrays: dict[str, np.ndarray], geometry: dict[str, Any]) -> None:
    """Before a `Geometry` is built, as that allocates by the sizes that the settings claim."""
    drops, users, _ = arrays[MATRIX_KEY if MATRIX_KEY in arrays else "gain"].shape
    columns, rows = geometry["atoms"]
    shapes = {
        **dict.fromkeys(("phases", "morph"), (drops, geometry["layers"], columns * rows)),
        **dict.fromkeys(("feasible", "iterations", "power_gain", "failures", "status"), (drops,)),
        "precoder": (drops, geometry["antennas"], users),
        "rates": (drops, users),
        "history": (drops, max(1, arrays["history"].shape[-1])),
    }
    require_shapes(arrays, shapes)


def require_shapes(arrays: dict[str, np.ndarray], shapes: Mapping[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise Refusal(
                f"the result is damaged: expected {name} of shape {list(shape)}, "
                f"got {list(arrays[name].shape)}"
            )


def _result(arrays: dict[str, np.ndarray], settings: dict[str, Any]) -> Result:
    _check_shapes(arrays, settings["geometry"])
    stages = zip(settings.get("stage_names", ()), settings.get("stage_starts", ()), strict=True)
    return Result(
        problem=stored_problem(Record(arrays, settings)),
        design=Design(*(arrays[key] for key in DESIGN_KEYS)),
        status=tuple(map(Status, arrays["status"].tolist())),
        seconds=float(settings["seconds"]),
        solver=str(settings["solver"]),
        init=str(settings["init"]),
        hold=tuple(map(str, settings.get("hold", ()))),
        remarks=tuple(map(str, settings.get("remarks", ()))),
        stages=tuple((str(name), int(first)) for name, first in stages),
        **{key: torch.from_numpy(arrays[key]) for key in SCORE_KEYS},
    )
