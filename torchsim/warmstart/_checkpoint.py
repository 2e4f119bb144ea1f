"""The checkpoints of the warm starts."""

from typing import Any, NamedTuple

from torch import Tensor

from torchsim._support._checkpoints import RECORDS, CheckpointFormat, Stored, reporting_damage
from torchsim._support._files import PathLike

FIXED_FORMAT = 1  # of a `WarmStart`
GENERAL_FORMAT = 2  # of a `GeneralWarmStart`
# The argument of the network that each format keeps under a key of its own.
_OWN_KEY = {FIXED_FORMAT: "geometry", GENERAL_FORMAT: "origins"}
_FORMAT = CheckpointFormat(
    "torchsim warm start",
    {version: (own, "network", *RECORDS) for version, own in _OWN_KEY.items()},
)


class Checkpoint(NamedTuple):
    version: int
    tensors: dict[str, Tensor]
    arguments: dict[str, Any]  # what rebuilds the network
    records: dict[str, Any]  # of its training


def write_checkpoint(path: PathLike, content: Checkpoint, overwrite: bool) -> None:
    network = dict(content.arguments)
    own = _OWN_KEY[content.version]
    entries = {**content.records, own: network.pop(own), "network": network}
    _FORMAT.write(path, Stored(content.version, content.tensors, entries), overwrite)


def read_checkpoint(path: PathLike) -> Checkpoint:
    version, tensors, entries = _FORMAT.read(path)
    own = _OWN_KEY[version]
    with reporting_damage(path):
        arguments = {own: entries[own]} | entries["network"]
    return Checkpoint(version, tensors, arguments, {name: entries[name] for name in RECORDS})
