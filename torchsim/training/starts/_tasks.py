"""Random geometries and problems within `TRAINED_RANGE`, on which the general network learns."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchsim.model._geometry import Geometry
from torchsim.warmstart._hardware import TRAINED_RANGE
from torchsim.warmstart._origin import POWER_EDGES_DBM

# The shares of the tasks. Bending stacks have the most to learn.
_ARCHITECTURES = {"rsim": 0.15, "dsim": 0.2, "hsim": 0.2, "sfim": 0.45}
PAPER_USERS = 4
CROWDED_USERS = 6
CROWDED_DBM = 40.0
_NARROW_GAP = 1.5  # wavelengths; under it shapes matter most, so more tasks have such gaps
_LEAST_RANGE = 0.05


def random_geometry(random: np.random.Generator) -> Geometry:
    def count(name: str) -> int:
        return int(random.integers(*TRAINED_RANGE[name], endpoint=True))

    def favouring(end: Callable[[int, int], int], name: str) -> int:
        return end(count(name), count(name))

    layers = count("layers")
    narrowest, widest = TRAINED_RANGE["gap"]
    if random.random() < 0.55:
        widest = _NARROW_GAP
    uneven = random.random() < 0.15
    gaps = np.exp(random.uniform(math.log(narrowest), math.log(widest), layers if uneven else None))
    return Geometry(
        layers,
        # Small layers are cheap to train on, and with many antennas the choice of users is hardest.
        (favouring(min, "atoms a side"), favouring(min, "atoms a side")),
        favouring(max, "antennas"),
        gaps=gaps,
        morph_range=random.uniform(_LEAST_RANGE, TRAINED_RANGE["morph_range"][1]),
    )


def own_task(random: np.random.Generator, geometry: Geometry) -> dict[str, Any]:
    """As `random_task` on a given geometry: the paper's users and power, or more of both."""
    crowded = random.random() < 0.25
    return {
        "geometry": geometry,
        "architecture": _architecture(random),
        "passive": bool(random.random() < 0.1),
        "users": CROWDED_USERS if crowded else PAPER_USERS,
        "power_dbm": (CROWDED_DBM - 4, CROWDED_DBM) if crowded else (22.0, 28.0),
        "demanding": bool(not crowded and random.random() < 0.3),
    }


def _architecture(random: np.random.Generator) -> str:
    return str(random.choice(list(_ARCHITECTURES), p=list(_ARCHITECTURES.values())))


def random_task(
    random: np.random.Generator, users: tuple[int, int], power_dbm: tuple[float, float]
) -> dict[str, Any]:
    """Fields of a `Recipe` whose drops all share one origin, and whether they get minimum rates."""
    geometry = random_geometry(random)
    count = int(random.integers(*users, endpoint=True))
    demanding = random.random() < 0.25 and geometry.antennas > 1
    if demanding:  # the stack must be able to serve them all
        count = int(np.clip(count, 2, min(geometry.antennas, 5)))
    # The powers stay within one level of SNR, since the level chooses the origin.
    edges = np.clip([-np.inf, *POWER_EDGES_DBM, np.inf], *power_dbm)
    level = np.searchsorted(POWER_EDGES_DBM, random.uniform(*power_dbm) + 3 * random.random())
    return {
        "geometry": geometry,
        "architecture": _architecture(random),
        "passive": bool(random.random() < 0.2),
        "users": count,
        "power_dbm": (float(edges[level]), float(edges[level + 1])),
        "demanding": bool(demanding),
    }
