"""Everything that decides a training run, from Python or from a TOML file."""

import dataclasses
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._text import read_toml
from torchsim.io._load_atom import load_atom
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model._rates import DEFAULT_NOISE_DBM
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._phases import checked_bits
from torchsim.model.atoms._table import AtomTable
from torchsim.model.channels._scenario import sample_channels
from torchsim.problem._problem import Problem
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._shipped import shipped_checkpoint
from torchsim.warmstart.one_geometry._network import Network, WarmStart

_CHANNEL_KEYS = ("file", "variable", "axes", "conjugate")
_PILOT_KEYS = (
    *("slots", "power_dbm", "noise_dbm", "propagation", "bits", "atom", "seed"),
    *("phases", "morph", "method", "last_slot", "band"),
)
# The keys that say how a warm start is built.
_WARM_START_KEYS = ("bits", "steps", "shape_steps", "hidden", "init", "random_geometries")
# A record leaves these out while they have their defaults, and is then that of an older format.
_LATER_KEYS = ("init", "random_geometries", "propagation", "pilots", "atom")

_BY_KIND: Any = None  # stands for the value in one of these tables
START_DEFAULTS = {
    "epochs": 8,
    "batches_per_epoch": 100,
    "batch_size": 24,
    "learning_rate": 0.015,
    "validation_drops": 64,
}
PILOT_DEFAULTS = {
    "epochs": 10,
    "batches_per_epoch": 250,
    "batch_size": 32,
    "learning_rate": 0.02,
    "validation_drops": 512,
}


def _span(name: str, value: Any, checked: Callable[[str, Any], Any]) -> tuple[Any, Any]:
    ends = [checked(name, end) for end in (value if isinstance(value, list | tuple) else [value])]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise check.expected(name, "a number or [low, high]", value)
    return ends[0], ends[-1]


def _as_data(value: Any) -> Any:
    """For what JSON has no type for: arrays, atoms and models."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, os.PathLike):
        return Path(value).name
    described = {"class": getattr(value, "__name__", type(value).__name__)}
    if dataclasses.is_dataclass(value):
        fields = [part.name for part in dataclasses.fields(value) if part.compare]
        described |= {name: getattr(value, name) for name in fields}
    return described


@dataclass(frozen=True)
class Recipe:
    """What to train, and how. A TOML recipe has the same keys.

    With `pilots` it trains `Pilots`. With `init="learned"` or `random_geometries` it trains a
    `GeneralWarmStart`. Otherwise it trains a `WarmStart` for one geometry, or the `network` that
    `train` is given.

    Args:
        geometry: The stack to train on.
        architecture: As in `Problem`.
        passive: As in `Problem`.
        precoding: As in `Problem`.
        bits: Also train for phases with this many bits; `None` trains continuous phases only.
        users: The number of users, or a range (low, high). Not used with your own channels.
        power_dbm: The transmit power, or a range (low, high) to draw it from.
        noise_dbm: The noise power of every user.
        scenario: Keywords of `sample_channels`, or of your own sampler.
        channels: `file`, and optionally `variable`, `axes` and `conjugate`: train on these drops.
        steps: The network's number of updates. With `init`, the checkpoint's value is used.
        shape_steps: How many updates also move the last layer. With `init`, the checkpoint's value.
        hidden: The width of the network. With `init`, the checkpoint's value is used.
        search_rounds: The rounds of the search, before training, for the shape and the phases from
            which all drops begin (the origin).
        epochs: The number of epochs, each of which ends with validation and a checkpoint; 8 by
            default. With `pilots`, this and the next four have defaults of their own.
        batches_per_epoch: Optimiser steps in an epoch; 100 by default.
        batch_size: Drops in a batch; 24 by default.
        learning_rate: Adam's highest learning rate, which decays as a cosine; 0.015 by default.
        validation_drops: The fixed drops on which the best network is chosen; 64 by default.
        seed: The seed of the weights and the drops.
        trainer: Keywords of Lightning's `Trainer`, such as `accelerator`, `devices`, `strategy`.
        init: Begin from this checkpoint: `"learned"` for the shipped one, or a path.
        random_geometries: Train on this many random geometries, architectures and kinds of problem.
            `geometry` then gets every third batch, and origins for every architecture.
        propagation: As in `Problem`. A warm start needs the default.
        pilots: Keywords of `Pilots`. Its `propagation`, `noise_dbm` and `seed` are the recipe's by
            default, and its prior comes from the training drops.
        atom: As in `Problem`, for your own network. With an `AtomTable`, `bits` is `None`. The
            batches use the curve through its states, and the validation the states.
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
    epochs: int = _BY_KIND
    batches_per_epoch: int = _BY_KIND
    batch_size: int = _BY_KIND
    learning_rate: float = _BY_KIND
    validation_drops: int = _BY_KIND
    seed: int = 0
    trainer: Mapping[str, Any] = field(default_factory=dict)
    init: PathLike | None = None
    random_geometries: int = 0
    propagation: str | Propagation = "diffraction"
    pilots: Mapping[str, Any] | None = None
    atom: Atom | None = None

    def __post_init__(self) -> None:
        defaults = START_DEFAULTS if self.pilots is None else PILOT_DEFAULTS
        vars(self).update({key: defaults[key] for key in defaults if getattr(self, key) is None})
        check.instance("geometry", self.geometry, Geometry)
        check.instance("trainer", self.trainer, Mapping)
        if not isinstance(self.scenario, Mapping):  # its keys are checked against the sampler
            raise check.expected("scenario", "a table", self.scenario)
        if not isinstance(self.init, str | os.PathLike | None):
            raise check.expected("init", "'learned' or the path of a checkpoint", self.init)
        counts = ("epochs", "batches_per_epoch", "batch_size", "validation_drops")
        vars(self).update(
            {name: check.integer(name, getattr(self, name)) for name in counts},
            bits=checked_bits(self.bits),
            users=_span("users", self.users, check.integer),
            power_dbm=_span("power_dbm", self.power_dbm, check.number),
            noise_dbm=check.number("noise_dbm", self.noise_dbm),
            scenario=dict(self.scenario),
            channels=check.table("channels", self.channels, _CHANNEL_KEYS),
            search_rounds=check.integer("search_rounds", self.search_rounds, 0),
            learning_rate=check.number("learning_rate", self.learning_rate, above=0),
            seed=check.integer("seed", self.seed, 0),
            random_geometries=check.integer("random_geometries", self.random_geometries, 0),
        )
        if self.random_geometries and self.channels:
            raise ValueError("random_geometries, channels: expected one of them, got both")
        if self.channels and not isinstance(self.channels.get("file"), str | Path):
            raise check.expected("channels.file", "a path", self.channels.get("file"))
        if self.atom is not None:
            self._check_atom()
        if self.pilots is None:
            self.network()
        else:
            self._check_pilots()

    def _is_default(self, key: str) -> bool:
        return bool(getattr(self, key) == getattr(Recipe, key))

    def refuse_warm_start_keys(self, other: str, but: tuple[str, ...] = ()) -> None:
        """Raise an error for a key that would have no effect when `other` is trained."""
        for key in _WARM_START_KEYS:
            if key not in but and not self._is_default(key):
                raise ValueError(f"{key}, {other}: expected one of them, got both")

    def _check_atom(self) -> None:
        check.instance("atom", self.atom, Atom)
        if self.pilots is not None:
            raise ValueError("atom: expected it in the table pilots, got it outside")
        if isinstance(self.atom, AtomTable):
            if self.bits is not None and not self._is_default("bits"):
                what = "None with an AtomTable, whose rows are the states"
                raise check.expected("bits", what, self.bits)
            vars(self).update(bits=None)

    def _check_pilots(self) -> None:
        pilots = check.table("pilots", self.pilots, _PILOT_KEYS)
        if not self._is_default("bits") and self.bits != pilots.get("bits"):
            raise ValueError(f"bits: expected it in the table pilots, got bits={self.bits} outside")
        self.refuse_warm_start_keys("pilots", but=("bits",))
        propagation = pilots.get("propagation", self.propagation)
        if not self._is_default("propagation") and propagation != self.propagation:
            raise check.expected("propagation", f"the pilots' {propagation!r}", self.propagation)
        vars(self).update(pilots=pilots, propagation=propagation)

    def pilot_settings(self) -> dict[str, Any]:
        """The keywords of `Pilots`, with the recipe's values where `pilots` has none."""
        own = {key: getattr(self, key) for key in ("propagation", "noise_dbm", "seed")}
        return own | dict(self.pilots or {})

    def network(self) -> Network:
        """The warm start before training."""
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
        if self.init is not None:
            record["init"] = Path(self.init).name
        for key in filter(self._is_default, _LATER_KEYS):
            del record[key]
        return json.loads(json.dumps(record, default=_as_data))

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

        def beside(name: str) -> Path:
            return Path(path).parent / Path(name).expanduser()

        if isinstance(table.get("init"), str) and table["init"] != "learned":
            table["init"] = beside(table["init"])
        if isinstance(table.get("atom"), str):
            table["atom"] = load_atom(beside(table["atom"]))
        channels = table.get("channels")
        if isinstance(channels, dict) and isinstance(channels.get("file"), str):
            channels["file"] = beside(channels["file"])
        pilots = table.get("pilots")
        if isinstance(pilots, dict):
            if pilots.get("bits") == 0:
                pilots["bits"] = None
            if isinstance(pilots.get("atom"), str):
                pilots["atom"] = load_atom(beside(pilots["atom"]))
        return cls(**table)
