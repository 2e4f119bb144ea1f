"""Reading a saved result or fit, with its problem."""

import dataclasses
import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from torchsim._support._files import PathLike
from torchsim._support._free_memory import free_bytes
from torchsim._version import __version__
from torchsim.fitting._problem import FitProblem
from torchsim.fitting._result import FitResult
from torchsim.io import _guards as guard
from torchsim.io._guards import Refusal
from torchsim.io._python_files import npz_entries
from torchsim.io._stored import NUMERIC_KINDS, Stored
from torchsim.model._design import Design
from torchsim.problem._problem import Problem
from torchsim.problem._record import MATRIX_KEY, Record, stored_problem
from torchsim.problem._result import Result
from torchsim.problem._saving import FIT_FORMAT, RESULT_FORMAT, SETTINGS_KEY, Format
from torchsim.problem._status import Status

_COPIES_WHILE_LOADING = 3
_PER_DROP = ("feasible", "iterations", "power_gain", "status")


def load_result(path: PathLike) -> Result:
    """Read a result saved as `.npz`, onto the CPU.

    `evaluate(result.problem, result.design)` gives its rates again, and
    `optimize(result.problem, init=result.design)` continues from it. An objective, an atom or a
    model of your own is saved by name only, so give it again first, with `problem.replace`.

    Args:
        path: The file, from this release or any earlier one.

    Returns:
        The result, with its problem.
    """
    with _opened(path, RESULT_FORMAT) as record:
        arrays, settings = record.arrays, record.settings
        drops, *_, users, _ = arrays[MATRIX_KEY if MATRIX_KEY in arrays else "gain"].shape
        subcarriers = (settings["problem"].get("band") or {}).get("subcarriers", 1)
        band = [subcarriers] if subcarriers > 1 else []
        shapes = {
            "precoder": (drops, *band, settings["geometry"]["antennas"], users),
            "rates": (drops, users),
            "subcarrier_rates": (drops, subcarriers, users),
            **dict.fromkeys(("failures", "objective_value", "nmse"), (drops,)),
        }
        _check_shapes(record, drops, shapes)
        stages = zip(settings.get("stage_names", ()), settings.get("stage_starts", ()), strict=True)
        return _filled(
            Result,
            record,
            problem=stored_problem(Problem, record),
            design=Design(
                arrays["phases"], arrays["morph"], arrays["precoder"], arrays.get("states")
            ),
            status=tuple(map(Status, arrays["status"].tolist())),
            stages=tuple((str(name), int(first)) for name, first in stages),
        )


def load_fit(path: PathLike) -> FitResult:
    """Read a result of `fit` that was saved as `.npz`, onto the CPU.

    Pass it to `fit` as `init` to continue from it. An atom or a propagation model of your own is
    saved by name only.

    Args:
        path: The file, from this release or any earlier one.

    Returns:
        The fit, with its problem.
    """
    with _opened(path, FIT_FORMAT) as record:
        items, outputs, _ = record.arrays["target"].shape
        matrices = (items, outputs, record.settings["geometry"]["antennas"])
        shapes = {
            **dict.fromkeys(("target", "response"), matrices),
            **dict.fromkeys(("scale", "nmse_db", "efficiency"), (items,)),
            "efficiency_history": record.arrays["history"].shape,
        }
        _check_shapes(record, items, shapes)
        status = tuple(map(str, record.arrays["status"].tolist()))
        return _filled(FitResult, record, problem=stored_problem(FitProblem, record), status=status)


def _filled(kind: type, record: Record, **given: Any) -> Any:
    """The dataclass `kind`, with its other fields from the record."""
    for field in dataclasses.fields(kind):
        name, required = field.name, field.default is dataclasses.MISSING
        if name in given:
            continue
        if name in record.arrays:
            given[name] = torch.from_numpy(record.arrays[name])
        elif name in record.settings or required:
            value = record.settings[name]
            given[name] = tuple(map(str, value)) if isinstance(value, list) else value
    return kind(**given)


@contextmanager
def _opened(path: PathLike, kind: Format) -> Iterator[Record]:
    """A saved `.npz`. Whatever fails within the block is reported as damage to that file."""
    file = guard.existing_file(path)
    with guard.reading(file):
        if file.suffix.lower() in (".mat", ".csv"):
            raise Refusal(f"expected a result saved as .npz; {file.suffix} is for export only")
        with zipfile.ZipFile(file) as archive:
            # Memory is the only limit, so that whatever could be saved can be loaded.
            guard.check_unpacked(archive, free_bytes() // _COPIES_WHILE_LOADING)
            entries = npz_entries(archive, NUMERIC_KINDS + "bU")
            _check_version(entries, kind)
            arrays = {name: entry.read() for name, entry in entries.items()}
        try:
            yield Record(arrays, json.loads(arrays[SETTINGS_KEY].item()))
        except KeyError as error:
            raise Refusal(f"the result is damaged: {error} is missing") from None


def _check_version(entries: dict[str, Stored], kind: Format) -> None:
    key, newest = kind.key, kind.version
    for other in (RESULT_FORMAT, FIT_FORMAT):
        if other.key in entries and key not in entries:
            raise Refusal(f"the file holds a result of {other.maker}; read it with {other.reader}")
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


def _check_shapes(record: Record, drops: int, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Before a `Geometry` is built, as that allocates by the sizes that the settings claim."""
    arrays, geometry = record.arrays, record.settings["geometry"]
    stack = drops, geometry["layers"], math.prod(geometry["atoms"])
    common = {
        **dict.fromkeys(("phases", "morph", "states"), stack),
        **dict.fromkeys(_PER_DROP, (drops,)),
        "history": (drops, max(1, arrays["history"].shape[-1])),
    }
    for name, shape in {**common, **shapes}.items():
        if name in arrays and arrays[name].shape != shape:
            raise Refusal(
                f"the result is damaged: expected {name} of shape {list(shape)}, "
                f"got {list(arrays[name].shape)}"
            )
