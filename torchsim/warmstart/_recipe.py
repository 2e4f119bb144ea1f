"""Everything that decides a training run, from Python or from a TOML file."""

import dataclasses
import inspect
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._text import read_toml
from torchsim.model._geometry import Geometry
from torchsim.model._rates import DEFAULT_NOISE_DBM
from torchsim.model.atoms._phases import checked_bits
from torchsim.model.channels._scenario import sample_channels
from torchsim.problem._problem import Problem
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._shipped import shipped_checkpoint
from torchsim.warmstart.one_geometry._network import Network, WarmStart

_CHANNEL_KEYS = ("file", "variable", "axes", "conjugate")
_OWN_ARGUMENTS = ("drops", "users", "seed", "first_drop")


def _span(name: str, value: Any, checked: Callable[[str, Any], Any]) -> tuple[Any, Any]:
    ends = [checked(name, end) for end in (value if isinstance(value, list | tuple) else [value])]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise check.expected(name, "a number or [low, high]", value)
    return ends[0], ends[-1]


@dataclass(frozen=True)
class Recipe:
    """How to train a warm start. A TOML recipe has the same keys.

    With `init="learned"` or `random_geometries` it trains a `GeneralWarmStart`, and otherwise a
    `WarmStart` for one geometry.

    Args:
        geometry: The stack to train on.
        architecture: As in `Problem`.
        passive: As in `Problem`.
        precoding: As in `Problem`.
        bits: Also train for phases with this many bits; `None` trains continuous phases only.
        users: The number of users, or a range (low, high). Not used with your own channels.
        power_dbm: The transmit power, or a range (low, high) to draw it from.
        noise_dbm: The noise power of every user.
        scenario: Keywords of `sample_channels`.
        channels: `file`, and optionally `variable`, `axes` and `conjugate`: train on these drops.
        steps: The network's number of updates. With `init`, the checkpoint's value is used.
        shape_steps: How many updates also move the last layer. With `init`, the checkpoint's value.
        hidden: The width of the network. With `init`, the checkpoint's value is used.
        search_rounds: The rounds of the search, before training, for the shape and the phases from
            which all drops begin (the origin).
        epochs: The number of epochs. Each ends with validation and a checkpoint.
        batches_per_epoch: Optimiser steps in an epoch.
        batch_size: Drops in a batch.
        learning_rate: Adam's highest learning rate, which then decays on a cosine schedule.
        validation_drops: The number of fixed drops on which the best network is chosen.
        seed: The seed of the weights and the drops.
        trainer: Keywords of Lightning's `Trainer`, such as `accelerator`, `devices`, `strategy`.
        init: Begin from this checkpoint: `"learned"` for the shipped one, or a path.
        random_geometries: Train on this many random geometries, architectures and kinds of problem.
            `geometry` then gets every third batch, and origins for every architecture.
    """

    geometry: Geometry = field(default_factory=Geometry)
    architecture: str = "sfim"
    passive: bool = False
    precoding: str = "full"
    bits: int | None = 2
    users: int | tuple[int, int] = (1, 6)
    power_dbm: float | tuple[float, float] = (10.0, 40.0)
    noise_dbm: float = DEFAULT_NOISE_DBM
    scenario: Mapping[str, Any] = field(default_factory=dict)
    channels: Mapping[str, Any] = field(default_factory=dict)
    steps: int = 12
    shape_steps: int = 2
    hidden: int = 32
    search_rounds: int = 3
    epochs: int = 8
    batches_per_epoch: int = 100
    batch_size: int = 24
    learning_rate: float = 0.015
    validation_drops: int = 64
    seed: int = 0
    trainer: Mapping[str, Any] = field(default_factory=dict)
    init: PathLike | None = None
    random_geometries: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.init, str | os.PathLike | None):
            raise check.expected("init", "'learned' or the path of a checkpoint", self.init)
        count = check.integer("random_geometries", self.random_geometries, 0)
        vars(self)["random_geometries"] = count
        if count and self.channels:
            raise ValueError("random_geometries, channels: expected one of them, got both")
        self.network()
        keywords = [
            k for k in inspect.signature(sample_channels).parameters if k not in _OWN_ARGUMENTS
        ]
        counts = ("epochs", "batches_per_epoch", "batch_size", "validation_drops")
        vars(self).update(
            {name: check.integer(name, getattr(self, name)) for name in counts},
            bits=checked_bits(self.bits),
            users=_span("users", self.users, check.integer),
            power_dbm=_span("power_dbm", self.power_dbm, check.number),
            noise_dbm=check.number("noise_dbm", self.noise_dbm),
            scenario=check.table("scenario", self.scenario, keywords),
            channels=check.table("channels", self.channels, _CHANNEL_KEYS),
            search_rounds=check.integer("search_rounds", self.search_rounds, 0),
            learning_rate=check.number("learning_rate", self.learning_rate, above=0),
        )
        check.instance("trainer", self.trainer, Mapping)
        sample_channels(1, **self.scenario)
        if self.channels and not isinstance(self.channels.get("file"), str | Path):
            raise check.expected("channels.file", "a path", self.channels.get("file"))

    def network(self) -> Network:
        """The network before training."""
        kind = {"passive": self.passive, "precoding": self.precoding}
        sizes = {name: getattr(self, name) for name in ("steps", "shape_steps", "hidden", "seed")}
        if self.init is None and not self.random_geometries:
            return WarmStart(self.geometry, self.architecture, **kind, **sizes)  # type: ignore[arg-type]
        network: Network = GeneralWarmStart(**sizes)
        if self.init is not None:
            network = WarmStart.load(shipped_checkpoint() if self.init == "learned" else self.init)
        if self.random_geometries and isinstance(network, WarmStart):
            what = "a general warm start with random_geometries"
            raise check.expected("init", what, str(self.init))
        network.check_fits(Problem(self.geometry, sample_channels(1, 1), self.architecture, **kind))  # type: ignore[arg-type]
        return network

    def record(self) -> dict[str, Any]:
        """As JSON data, without what does not belong in a checkpoint: folders and hardware."""
        record = {name: value for name, value in vars(self).items() if name != "trainer"}
        record["geometry"] = dataclasses.asdict(self.geometry)
        if self.channels:
            record["channels"] = {**self.channels, "file": Path(self.channels["file"]).name}
        record["init"] = self.init and Path(self.init).name
        # Without these two, the record is that of format 1.
        record = {k: v for k, v in record.items() if v or k not in ("init", "random_geometries")}
        return json.loads(json.dumps(record, default=lambda value: value.tolist()))

    @classmethod
    def load(cls, path: PathLike) -> "Recipe":
        """Read a TOML recipe. TOML has no `None`: write `bits = 0`.

        Args:
            path: The file. Files that it names are looked for beside it.
        """
        table = check.table(
            str(path), read_toml(path), [part.name for part in dataclasses.fields(cls)]
        )
        if not table:
            raise ValueError(
                f"{path}: expected a recipe, got a file with no settings; to train the defaults, "
                'write architecture = "sfim"'
            )
        keys = [part.name for part in dataclasses.fields(Geometry)]
        table["geometry"] = Geometry(**check.table("geometry", table.get("geometry", {}), keys))
        if table.get("bits") == 0:
            table["bits"] = None
        channels = table.get("channels")
        if isinstance(channels, dict) and isinstance(channels.get("file"), str):
            channels["file"] = Path(path).parent / Path(channels["file"]).expanduser()
        if isinstance(table.get("init"), str) and table["init"] != "learned":
            table["init"] = Path(path).parent / Path(table["init"]).expanduser()
        return cls(**table)
