"""The checkpoint formats: safetensors, with JSON values in the metadata."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._files import PathLike, atomic_path
from torchsim._version import __version__

FORMAT = "torchsim warm start"
FIXED_FORMAT, GENERAL_FORMAT = 1, 2  # of a `WarmStart`, and of a `GeneralWarmStart`
# The argument of the network that each format keeps under a key of its own.
_OWN_KEY = {FIXED_FORMAT: "geometry", GENERAL_FORMAT: "origins"}
_MOST_BYTES = 2**30
_RECORDS = ("scenario", "recipe", "validation")


class Checkpoint(NamedTuple):
    version: int
    tensors: dict[str, Tensor]
    arguments: dict[str, Any]  # what rebuilds the network
    records: dict[str, Any]  # of its training


def write_checkpoint(path: PathLike, content: Checkpoint, overwrite: bool) -> None:
    network, own = dict(content.arguments), _OWN_KEY[content.version]
    entries = {own: network.pop(own), "network": network}
    entries |= {name: content.records.get(name) for name in _RECORDS}
    metadata = {name: json.dumps(value) for name, value in entries.items()}
    metadata |= {"format": FORMAT, "format_version": str(content.version), "torchsim": __version__}
    weights = {
        name: value.detach().cpu().contiguous().clone() for name, value in content.tensors.items()
    }
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_bytes(save(weights, metadata))


def read_checkpoint(path: PathLike) -> Checkpoint:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{path}: expected a checkpoint file, found none")
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path}: expected a checkpoint of at most 1 GiB, got a larger file")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(f"{path}: expected a torchsim warm start, got other weights")
            if (version := metadata["format_version"]) not in map(str, _OWN_KEY):
                raise ValueError(
                    f"{path}: expected checkpoint format 1 or 2, got {version[:20]}; "
                    "a newer torchsim wrote it, so upgrade"
                )
            own, names = _OWN_KEY[int(version)], file.keys()
            return Checkpoint(
                int(version),
                {name: file.get_tensor(name) for name in names},
                {own: json.loads(metadata[own])} | json.loads(metadata["network"]),
                {name: json.loads(metadata[name]) for name in _RECORDS},
            )
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{path}: expected a .safetensors checkpoint, got a truncated or other file ({error})"
        ) from None


@contextmanager
def reporting_damage(path: PathLike) -> Iterator[None]:
    """Around the rebuilding of a network from what `read_checkpoint` found."""
    try:
        yield
    except (ValueError, TypeError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path}: the checkpoint is damaged: {error}") from None


def load_weights(network: nn.Module, tensors: dict[str, Tensor]) -> None:
    network.load_state_dict(tensors)
    for name, weights in network.state_dict().items():
        check.finite(name, weights)
