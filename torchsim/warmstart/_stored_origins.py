"""The origins that a training found, and their form in a checkpoint."""

import dataclasses
from typing import Any, NamedTuple

from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._geometry import Geometry
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._problem import Problem
from torchsim.warmstart._hardware import differences, physical
from torchsim.warmstart._origin import Origin, Regime

TENSOR_PREFIX = "origins."
_ROUNDING = 1e-12  # wavelengths


class StoredOrigin(NamedTuple):
    """An origin, with the hardware and the regime for which it was searched."""

    limits: ShapeLimits
    passive: bool
    regime: Regime
    origin: Origin

    def serves(self, problem: Problem) -> bool:
        """Whether it was searched on exactly this hardware."""
        own = self.limits
        asked = problem.limits
        return (
            own.architecture == asked.architecture
            and own.pinned == asked.pinned
            and self.passive == problem.passive
            and physical(own.geometry) == physical(asked.geometry)
        )

    def is_for(self, problem: Problem, regime: Regime) -> bool:
        return self.regime == regime and self.serves(problem)

    def has_size_of(self, problem: Problem) -> bool:
        own = self.limits.geometry
        return own.layers == problem.geometry.layers and own.atoms == problem.geometry.atoms

    def within(self, limits: ShapeLimits) -> Origin:
        """With a valid shape: a file may hold anything, and other hardware has other limits."""
        phases, morph = self.origin
        if limits.violation(morph[None]) > _ROUNDING:
            morph = valid_shape(limits, morph[None])[0]
        return Origin(phases, morph)

    def made_for(self, problem: Problem) -> str:
        """In words, how the problem differs from the one of the search."""
        hardware = {"architecture": self.limits.architecture, "passive": self.passive}
        found = differences(self.limits.geometry, hardware, problem)
        if self.regime.users != problem.users:
            found.append(f"{self.regime.users} users, not {problem.users}")
        return "; ".join(found) or "another SNR, other minimum rates or another form of channel"


def origins_as_data(origins: list[StoredOrigin]) -> tuple[list[dict[str, Any]], dict[str, Tensor]]:
    """JSON entries, and the tensors that go with them."""
    entries = []
    tensors = {}
    for index, stored in enumerate(origins):
        limits = dataclasses.asdict(stored.limits)
        entries.append({**limits, "passive": stored.passive, **stored.regime._asdict()})
        for name, part in stored.origin._asdict().items():
            tensors[f"{TENSOR_PREFIX}{index}.{name}"] = part
    return entries, tensors


def origins_from_data(
    entries: list[dict[str, Any]], tensors: dict[str, Tensor]
) -> list[StoredOrigin]:
    origins = []
    for index, entry in enumerate(entries):
        geometry = Geometry(**entry["geometry"])
        parts = [tensors[f"{TENSOR_PREFIX}{index}.{name}"].cpu() for name in Origin._fields]
        for part in parts:
            if part.shape != (geometry.layers, geometry.atoms_per_layer):
                raise ValueError("an origin is not of its geometry's size")
            check.finite("origin", part)
        stored = StoredOrigin(
            limits=ShapeLimits(geometry, entry["architecture"], tuple(entry["pinned"])),
            passive=check.flag("passive", entry["passive"]),
            regime=Regime(entry["users"], entry["power_dbm"]),
            origin=Origin(*(part.double() for part in parts)),
        )
        origins.append(stored)
    return origins
