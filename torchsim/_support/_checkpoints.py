"""Versioned checkpoints: safetensors files, with JSON values in the metadata."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._files import PathLike, atomic_path
from torchsim._version import __version__

RECORDS = ("scenario", "recipe", "validation")  # the entries that tell of the training
_MOST_BYTES = 2**30


class Stored(NamedTuple):
    version: int
    tensors: dict[str, Tensor]
    entries: dict[str, Any]  # JSON data


@dataclass(frozen=True)
class CheckpointFormat:
    """One kind of checkpoint. `entries` has, for each version, the names of its JSON entries."""

    name: str
    entries: Mapping[int, tuple[str, ...]]

    def write(self, path: PathLike, content: Stored, overwrite: bool) -> None:
        """An entry that `content` lacks is stored as null."""
        names = self.entries[content.version]
        metadata = {name: json.dumps(content.entries.get(name)) for name in names}
        metadata["format"] = self.name
        metadata["format_version"] = str(content.version)
        metadata["torchsim"] = __version__
        # safetensors refuses tensors that share memory, so each is copied.
        tensors = {
            name: value.detach().cpu().resolve_conj().contiguous().clone()
            for name, value in content.tensors.items()
        }
        with atomic_path(path, overwrite=overwrite) as partial:
            partial.write_bytes(save(tensors, metadata))

    def read(self, path: PathLike) -> Stored:
        path = Path(path).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"{path}: expected a checkpoint file, found none")
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"{path}: expected a checkpoint of at most 1 GiB, got a larger file")
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                version = self._version(path, metadata)
                names = file.keys()
                tensors = {name: file.get_tensor(name) for name in names}
            entries = {name: json.loads(metadata[name]) for name in self.entries[version]}
        except (SafetensorError, KeyError, json.JSONDecodeError) as error:
            raise ValueError(
                f"{path}: expected a .safetensors checkpoint, got a truncated or other file "
                f"({error})"
            ) from None
        return Stored(version, tensors, entries)

    def _version(self, path: Path, metadata: Mapping[str, str]) -> int:
        kind = metadata.get("format", "")
        if kind != self.name:
            got = f"a {kind[:40]!r} checkpoint" if kind.startswith("torchsim ") else "other weights"
            raise ValueError(f"{path}: expected a {self.name} checkpoint, got {got}")
        known = [str(version) for version in self.entries]
        version = metadata["format_version"]
        if version not in known:
            raise ValueError(
                f"{path}: expected checkpoint format {' or '.join(known)}, got {version[:20]}; "
                "a newer torchsim wrote it, so upgrade"
            )
        return int(version)


@contextmanager
def reporting_damage(path: PathLike) -> Iterator[None]:
    """Around the rebuilding of a network from what was read."""
    try:
        yield
    except (ValueError, TypeError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path}: the checkpoint is damaged: {error}") from None


def load_weights(network: nn.Module, tensors: dict[str, Tensor]) -> None:
    network.load_state_dict(tensors)
    for name, weights in network.state_dict().items():
        check.finite(name, weights)
