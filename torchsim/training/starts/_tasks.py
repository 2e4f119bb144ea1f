"""Random geometries and problems within `TRAINED_RANGE`, on which the general network learns."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsim.model._geometry import Geometry
from torchsim.warmstart._hardware import TRAINED_RANGE
from torchsim.warmstart._origin import POWER_EDGES_DBM

PAPER_USERS = 4
CROWDED_USERS = 6
CROWDED_DBM = 40.0

# The shares of the tasks that have each feature. Bending stacks have the most to learn.
_ARCHITECTURES = {"rsim": 0.15, "dsim": 0.2, "hsim": 0.2, "sfim": 0.45}
_NARROW_SHARE = 0.55  # shapes matter most between narrow gaps
_UNEVEN_GAPS_SHARE = 0.15
_PASSIVE_SHARE = 0.2
_DEMANDING_SHARE = 0.25  # with minimum rates
# The same on the recipe's own geometry.
_OWN_CROWDED_SHARE = 0.25
_OWN_PASSIVE_SHARE = 0.1
_OWN_DEMANDING_SHARE = 0.3

_NARROW_GAP = 1.5  # wavelengths
_LEAST_RANGE = 0.05  # wavelengths; under it a stack is all but rigid
_AROUND_PAPERS_DBM = (22.0, 28.0)
_AROUND_CROWDED_DBM = (CROWDED_DBM - 4, CROWDED_DBM)
_MOST_DEMANDING_USERS = 5
_UPWARD_DB = 3  # a random shift, which gives the higher levels of SNR more tasks


def random_geometry(random: np.random.Generator) -> Geometry:
    def count(name: str) -> int:
        return int(random.integers(*TRAINED_RANGE[name], endpoint=True))

    def favouring(end: Callable[[int, int], int], name: str) -> int:
        return end(count(name), count(name))

    layers = count("layers")
    narrowest, widest = TRAINED_RANGE["gap"]
    if random.random() < _NARROW_SHARE:
        widest = _NARROW_GAP
    draws = layers if random.random() < _UNEVEN_GAPS_SHARE else None  # None: one for all gaps
    gaps = np.exp(random.uniform(math.log(narrowest), math.log(widest), draws))
    # Small layers are cheap to train on, and with many antennas the choice of users is hardest.
    atoms = (favouring(min, "atoms a side"), favouring(min, "atoms a side"))
    antennas = favouring(max, "antennas")
    _, largest_range = TRAINED_RANGE["morph_range"]
    morph_range = random.uniform(_LEAST_RANGE, largest_range)
    return Geometry(layers, atoms, antennas, gaps=gaps, morph_range=morph_range)


class Task(NamedTuple):
    """A kind of problem whose drops all share one origin."""

    recipe_fields: dict[str, Any]
    demanding: bool  # whether its drops get minimum rates


def own_task(random: np.random.Generator, geometry: Geometry) -> Task:
    """On a given geometry: the paper's users and power, or more of both."""
    crowded = random.random() < _OWN_CROWDED_SHARE
    fields = {
        "geometry": geometry,
        "architecture": _architecture(random),
        "passive": bool(random.random() < _OWN_PASSIVE_SHARE),
    }
    if crowded:
        return Task(fields | {"users": CROWDED_USERS, "power_dbm": _AROUND_CROWDED_DBM}, False)
    demanding = bool(random.random() < _OWN_DEMANDING_SHARE)
    return Task(fields | {"users": PAPER_USERS, "power_dbm": _AROUND_PAPERS_DBM}, demanding)


def random_task(
    random: np.random.Generator, users: tuple[int, int], power_dbm: tuple[float, float]
) -> Task:
    """On a random geometry, with users and powers within these ranges."""
    geometry = random_geometry(random)
    count = int(random.integers(*users, endpoint=True))
    demanding = bool(random.random() < _DEMANDING_SHARE and geometry.antennas > 1)
    if demanding:  # the stack must be able to serve them all
        count = int(np.clip(count, 2, min(geometry.antennas, _MOST_DEMANDING_USERS)))
    fields = {
        "geometry": geometry,
        "users": count,
        "power_dbm": _one_level(random, power_dbm),
        "architecture": _architecture(random),
        "passive": bool(random.random() < _PASSIVE_SHARE),
    }
    return Task(fields, demanding)


def _architecture(random: np.random.Generator) -> str:
    return str(random.choice(list(_ARCHITECTURES), p=list(_ARCHITECTURES.values())))


def _one_level(random: np.random.Generator, power_dbm: tuple[float, float]) -> tuple[float, float]:
    """The part of a range of powers that lies in one level of SNR, which chooses the origin."""
    edges = np.clip([-np.inf, *POWER_EDGES_DBM, np.inf], *power_dbm)
    drawn_dbm = random.uniform(*power_dbm) + _UPWARD_DB * random.random()
    level = np.searchsorted(POWER_EDGES_DBM, drawn_dbm)
    return float(edges[level]), float(edges[level + 1])
