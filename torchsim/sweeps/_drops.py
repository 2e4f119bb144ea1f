"""Where a sweep's channels come from: one of the samplers, or a file."""

import hashlib
from collections.abc import Mapping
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
from torchsim.sweeps._settings import defaults, located

_SAMPLERS = {
    "paper": defaults(sample_channels, "drops", "first_drop"),
    "rayleigh": defaults(sample_rayleigh, "geometry", "drops", "first_drop"),
}
_FILE = {"channel": None, **defaults(load_channel, "path", "geometry"), "seed": 0}
DROP_SETTINGS = ("scenario", *(_SAMPLERS["paper"] | _SAMPLERS["rayleigh"] | _FILE))
_PROBE_SEED_OFFSET = 2**31  # so that probes never stand where the users of another seed do


@dataclass(frozen=True)
class Drops:
    """`scenario` is a sampler's name or `"file"`, and `arguments` are that function's."""

    scenario: str
    arguments: dict[str, Any]

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Drops":
        if settings.get("channel") is not None:
            check.instance("channel", settings["channel"], str)
            path = str(existing_file(located(settings["channel"])).resolve())
            scenario, known, settings = "file", _FILE, {**settings, "channel": path}
        else:
            scenario = check.choice("scenario", settings.get("scenario", "paper"), _SAMPLERS)
            known = _SAMPLERS[scenario] | {"scenario": scenario}
        for name in DROP_SETTINGS:
            if settings.get(name) is not None and name not in known:
                source = "a channel file" if scenario == "file" else f"the scenario {scenario!r}"
                raise ValueError(f"{name}: not a setting of {source}, which has {', '.join(known)}")
        names = [name for name in known if name != "scenario"]
        return cls(scenario, {name: settings.get(name, known[name]) for name in names})

    def probes(self, given: Any) -> "Drops":
        """From a number to draw as these users are, a file, or a table with `count` or `file`."""
        if not isinstance(given, Mapping):
            given = {"file" if isinstance(given, str) else "count": given}
        keys = [name for name in DROP_SETTINGS if name not in ("users", "channel")]
        table = check.table("probes", given, ["count", "file", *keys])
        if "count" in table:
            table["users"] = check.integer("probes", table.pop("count"))
        if "file" in table:
            return Drops.of(table | {"channel": table["file"]})
        scenario = check.choice("probes.scenario", table.get("scenario", self.scenario), _SAMPLERS)
        usual = {k: v for k, v in self.arguments.items() if k in _SAMPLERS[scenario]}
        usual |= {"scenario": scenario, "users": 1, "seed": self.seed + _PROBE_SEED_OFFSET}
        return Drops.of(usual | table)

    @property
    def seed(self) -> int:
        return check.integer("seed", self.arguments["seed"], 0)

    @property
    def description(self) -> dict[str, Any]:
        """A file is known by its content."""
        if self.scenario == "file":
            return self.arguments | {"channel": content_hash(self.arguments["channel"])}
        return self.arguments | {"scenario": self.scenario}

    def take(
        self, geometry: Geometry, first_drop: int, drops: int, probes: bool = False
    ) -> Channel:
        if self.scenario == "paper":
            return sample_channels(drops, first_drop=first_drop, **self.arguments)
        if self.scenario == "rayleigh":
            return sample_rayleigh(geometry, drops, first_drop=first_drop, **self.arguments)
        path = self.arguments["channel"]
        reading = {k: v for k, v in self.arguments.items() if k not in ("channel", "seed")}
        channel = _loaded(path, _stamp(path), geometry=geometry, **reading)
        return part_of(channel, path, first_drop, drops, probes)


def part_of(channel: Channel, name: str, first_drop: int, drops: int, probes: bool) -> Channel:
    """Probes may have one drop for all."""
    if probes and channel.drops == 1:
        return channel
    if first_drop + drops > channel.drops:
        raise check.expected("drops", f"at most the {channel.drops} of {name}", first_drop + drops)
    return channel[first_drop : first_drop + drops]


def _stamp(path: str | Path) -> tuple[int, int, int]:
    status = Path(path).stat()
    return status.st_ino, status.st_size, status.st_ctime_ns


@lru_cache(maxsize=1)  # every task of a sweep reads the same file
def _loaded(path: str, _: object, **reading: Any) -> Channel:
    return load_channel(path, **reading)


def content_hash(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
