"""Where a sweep's channels come from: our samplers, the user's, a file or a `Channel`."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchsim._support import _checks as check
from torchsim.io._guards import existing_file
from torchsim.io._load_channel import load_channel
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._rayleigh import sample_rayleigh
from torchsim.model.channels._scenario import sample_channels
from torchsim.sweeps._fingerprint import content_hash, fingerprint
from torchsim.sweeps._own_functions import seeded_generators
from torchsim.sweeps._settings import attributes, defaults, described, located, objects_among
from torchsim.sweeps._tasks import block_seed

# The settings of each source, with their defaults.
_NO_SETTINGS = ("geometry", "drops", "first_drop", "path", "dtype", "device")
SCENARIOS = {
    "paper": defaults(sample_channels, *_NO_SETTINGS),
    "rayleigh": defaults(sample_rayleigh, *_NO_SETTINGS),
}
_READING = defaults(load_channel, *_NO_SETTINGS)
DROP_SETTINGS = ("scenario", *(SCENARIOS["paper"] | SCENARIOS["rayleigh"]), "channel", *_READING)

_PROBE_SEED_OFFSET = 2**31  # so that probes never stand where the users of another seed do


@dataclass(frozen=True)
class Drops(ABC):
    """A series of drops. The `seed` also serves the random starts."""

    seed: int

    @abstractmethod
    def take(self, geometry: Geometry, first_drop: int, drops: int) -> Channel:
        """Some consecutive drops of the series."""

    @property
    @abstractmethod
    def description(self) -> dict[str, Any]:
        """The settings that determine the series."""

    @property
    def code(self) -> Any:
        """What the description cannot show, and so needs a fingerprint; `None` if nothing."""
        return None

    def take_probes(self, geometry: Geometry, first_drop: int, drops: int) -> Channel:
        return self.take(geometry, first_drop, drops)

    def check_has(self, geometry: Geometry, drops: int) -> None:
        """Refuse now, and not in the last task, a source that holds too few drops."""
        self.take(geometry, drops - 1, 1)

    def probes(self, given: Any) -> "Drops":
        """From a number to draw as these users are, a file, or a table with `count` or `file`."""
        if isinstance(given, str):
            given = {"file": given}
        elif not isinstance(given, Mapping):
            given = {"count": given}
        keys = [name for name in DROP_SETTINGS if name not in ("users", "channel")]
        table = check.table("probes", given, ["count", "file", *keys])
        if "count" in table:
            table["users"] = check.integer("probes", table.pop("count"))
        if "file" in table:
            return drops_of(table | {"channel": table["file"]})
        return self._drawn_with({"users": 1, "seed": self.seed + _PROBE_SEED_OFFSET} | table)

    def _drawn_with(self, changes: dict[str, Any]) -> "Drops":
        """Other receivers of the same scenario. A source that draws none must be told one."""
        check.choice("probes.scenario", changes.get("scenario"), SCENARIOS)
        return drops_of(changes)


@dataclass(frozen=True)
class ScenarioDrops(Drops):
    """From one of our samplers, with all of its `arguments` but the seed."""

    scenario: str
    arguments: dict[str, Any]

    def take(self, geometry: Geometry, first_drop: int, drops: int) -> Channel:
        arguments = {"seed": self.seed, "first_drop": first_drop, **self.arguments}
        if self.scenario == "rayleigh":
            return sample_rayleigh(geometry, drops, **arguments)
        return sample_channels(drops, **arguments)

    @property
    def description(self) -> dict[str, Any]:
        return self.arguments | {"seed": self.seed, "scenario": self.scenario}

    def _drawn_with(self, changes: dict[str, Any]) -> Drops:
        name = check.choice("probes.scenario", changes.get("scenario", self.scenario), SCENARIOS)
        alike = {key: value for key, value in self.arguments.items() if key in SCENARIOS[name]}
        return drops_of(alike | {"scenario": name} | changes)


@dataclass(frozen=True)
class OwnDrops(Drops):
    """From the user's sampler, with the settings that it gets as `arguments`."""

    sampler: Callable[..., Channel]
    arguments: dict[str, Any]

    def take(self, geometry: Geometry, first_drop: int, drops: int) -> Channel:
        with seeded_generators(block_seed(self.seed, first_drop)):
            channel = self.sampler(
                drops=drops, seed=self.seed, first_drop=first_drop, **self.arguments
            )
        if not isinstance(channel, Channel) or channel.drops != drops:
            raise check.expected("scenario", f"it to return a Channel of {drops} drop(s)", channel)
        return channel

    @property
    def description(self) -> dict[str, Any]:
        return {
            "scenario": attributes(self.sampler)["name"],
            "seed": self.seed,
            "arguments": {name: described(value) for name, value in self.arguments.items()},
        }

    @property
    def code(self) -> Any:
        return self.sampler, objects_among(self.arguments)

    def check_has(self, geometry: Geometry, drops: int) -> None:
        first = self.take(geometry, 0, 1)
        last = self.take(geometry, drops - 1, 1)
        if drops > 1 and fingerprint(first) == fingerprint(last):
            warnings.warn(
                "scenario: the sampler gives the same drop for another first_drop, so the drops "
                "repeat and the intervals are too narrow",
                stacklevel=1,
            )

    def _drawn_with(self, changes: dict[str, Any]) -> Drops:
        if "scenario" in changes:
            return super()._drawn_with(changes)
        arguments = self.arguments | changes
        return OwnDrops(check.integer("seed", arguments.pop("seed"), 0), self.sampler, arguments)


@dataclass(frozen=True)
class StoredDrops(Drops):
    """The first drops of a whole channel."""

    @abstractmethod
    def whole(self, geometry: Geometry) -> Channel: ...

    @property
    @abstractmethod
    def name(self) -> str:
        """For messages."""

    def take(self, geometry: Geometry, first_drop: int, drops: int) -> Channel:
        channel = self.whole(geometry)
        end = first_drop + drops
        if end > channel.drops:
            raise check.expected("drops", f"at most the {channel.drops} of {self.name}", end)
        return channel[first_drop:end]

    def take_probes(self, geometry: Geometry, first_drop: int, drops: int) -> Channel:
        """Probes may have one drop for all."""
        channel = self.whole(geometry)
        if channel.drops == 1:
            return channel
        return self.take(geometry, first_drop, drops)


@dataclass(frozen=True)
class FileDrops(StoredDrops):
    """`reading` has the arguments of `load_channel`."""

    path: str
    reading: dict[str, Any]

    @property
    def name(self) -> str:
        return self.path

    def whole(self, geometry: Geometry) -> Channel:
        status = Path(self.path).stat()
        version = (status.st_ino, status.st_size, status.st_ctime_ns)
        return _loaded(self.path, version, geometry=geometry, **self.reading)

    @property
    def description(self) -> dict[str, Any]:
        return {"channel": content_hash(self.path), **self.reading, "seed": self.seed}


@lru_cache(maxsize=1)  # every task of a sweep reads the same file
def _loaded(path: str, version: object, **reading: Any) -> Channel:
    """`version` only keeps a file that has changed from being found in the cache."""
    return load_channel(path, **reading)


@dataclass(frozen=True)
class GivenDrops(StoredDrops):
    """A `Channel` that is the value of the setting `setting`."""

    channel: Channel
    setting: str

    @property
    def name(self) -> str:
        return self.setting

    def whole(self, geometry: Geometry) -> Channel:
        return self.channel

    @property
    def description(self) -> dict[str, Any]:
        return {"channel": repr(self.channel), "seed": self.seed}

    @property
    def code(self) -> Any:
        return self.channel


def drops_of(settings: Mapping[str, Any]) -> Drops:
    """The source that `channel` or the name of a `scenario` stands for."""
    seed = check.integer("seed", settings.get("seed", 0), 0)
    channel = settings.get("channel")
    if isinstance(channel, Channel):
        refuse_others(settings, "a Channel", ["channel", "seed"])
        return GivenDrops(seed, channel.detach().to("cpu"), "channel")
    if channel is not None:
        if not isinstance(channel, str):
            raise check.expected("channel", "a Channel or the path of a file", channel)
        path = str(existing_file(located(channel)).resolve())
        refuse_others(settings, "a channel file", ["channel", *_READING, "seed"])
        return FileDrops(seed, path, _with_defaults(settings, _READING))
    scenario = check.choice("scenario", settings.get("scenario", "paper"), SCENARIOS)
    refuse_others(settings, f"the scenario {scenario!r}", [*SCENARIOS[scenario], "scenario"])
    arguments = _with_defaults(settings, SCENARIOS[scenario])
    del arguments["seed"]
    return ScenarioDrops(seed, scenario, arguments)


def _with_defaults(settings: Mapping[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
    return {name: settings.get(name, default) for name, default in usual.items()}


def refuse_others(settings: Mapping[str, Any], source: str, known: list[str]) -> None:
    """A setting of another source of drops would have no effect."""
    for name in DROP_SETTINGS:
        if settings.get(name) is not None and name not in known:
            raise ValueError(f"{name}: not a setting of {source}, which has {', '.join(known)}")
