"""One point of a sweep as a problem to solve, and the blocks of drops that it is cut into."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsim._baselines import BASELINES, baseline
from torchsim._starts import resolve_start
from torchsim._support import _checks as check
from torchsim._version import __version__
from torchsim.io._load_result import load_result
from torchsim.model._band import DEFAULT_FREQUENCY_HZ, Band
from torchsim.model._design import Design
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.dipoles._model import Dipoles, with_dipole_loss
from torchsim.problem._buildable import fitted
from torchsim.problem._groups import PARTS
from torchsim.problem._hold import HOLDABLE, admitting
from torchsim.problem._options import checked_parts
from torchsim.problem._problem import Problem
from torchsim.solvers._protocol import Solver
from torchsim.sweeps._drops import DROP_SETTINGS, Drops, content_hash, part_of
from torchsim.sweeps._fingerprint import fingerprint
from torchsim.sweeps._settings import (
    KNOWN_KINDS,
    atom_from,
    attributes,
    built,
    defaults,
    is_object,
    located,
    plain,
)
from torchsim.warmstart._shipped import shipped_digest

Arrays = dict[str, np.ndarray]  # each has one item per drop

_GEOMETRY = defaults(Geometry)
PROBLEM = defaults(Problem, "geometry", "channel")
METHOD = {"solver": "fast", "init": "zf", "max_iterations": None, "restarts": 1, "hold": ()}
_BAND = defaults(Band)
_ERRORS = ("gain_error_db", "angle_error")
_OTHERS = ("error_samples", "dipole_loss", "baseline", "baseline_samples")
SETTINGS = (*_GEOMETRY, *DROP_SETTINGS, *PROBLEM, *_BAND, *METHOD, *_ERRORS, *_OTHERS)

_PLAIN_STARTS = ("zf", "random")
_NAMED_STARTS = (*_PLAIN_STARTS, "learned", "auto")
_BLOCK_DROPS = 10
_DEFAULT_ERROR_SAMPLES = 32


@dataclass(frozen=True)
class Job:
    """Everything but the number of drops that determines the numbers at one point.

    With `errors`, each drop has one design for `error_samples` copies of it with such errors.
    `fingerprints` has one for each setting that is an object of the user's.
    """

    geometry: Geometry
    drops: Drops
    problem: dict[str, Any]
    solver: Solver
    init: str
    max_iterations: int | None
    restarts: int
    hold: tuple[str, ...]
    errors: dict[str, Any]
    error_samples: int
    baseline: dict[str, Any]  # the arguments of `baseline`, if it takes the place of `optimize`
    fingerprints: dict[str, str]

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Job":
        """Check one point's settings as `optimize` would, without solving anything."""
        rival = _baseline(settings)
        settings = _with_band({**settings, **METHOD} if rival else dict(settings))
        geometry, problem, method = (
            {name: built(name, settings.get(name, default)) for name, default in group.items()}
            for group in (_GEOMETRY, PROBLEM, METHOD)
        )
        init, limit = method["init"], method["max_iterations"]
        if not isinstance(init, str):
            raise check.expected("init", "the name of a start or the path of a file", init)
        if init not in _NAMED_STARTS:
            if not (path := located(init)).is_file():
                check.choice("init (or the path of a checkpoint)", init, _NAMED_STARTS)
            init = str(path.resolve())
        solver, drops = method["solver"], Drops.of(settings)
        problem["atom"] = atom_from(problem["atom"])
        fingerprints = {
            name: fingerprint(value)
            for name, value in (problem | {"solver": solver}).items()
            if is_object(value) and type(value) not in (Dipoles, *KNOWN_KINDS)
        }
        if not isinstance(problem["probes"], Channel | None):
            problem["probes"] = drops.probes(problem["probes"])
        errors = {name: settings[name] for name in _ERRORS if settings.get(name) is not None}
        samples = check.integer(
            "error_samples", settings.get("error_samples", _DEFAULT_ERROR_SAMPLES), 0
        )
        job = cls(
            Geometry(**geometry),
            drops,
            _canonical(problem, settings.get("dipole_loss")),
            solver,
            init,
            None if limit is None else check.integer("max_iterations", limit, 0),
            check.integer("restarts", method["restarts"]),
            checked_parts("hold", method["hold"], HOLDABLE),
            errors,
            samples if errors else 0,
            rival,
            fingerprints,
        )
        job._check()
        # Whether a checkpoint fits depends on the very settings that are simplified away.
        return job._simplest() if init in _PLAIN_STARTS else job

    def _check(self) -> None:
        drops = self.problem["group_size"] or 1
        problem = self.problem_on(0, drops)
        if self.errors:
            if problem.shared:
                raise ValueError(
                    "shared: expected none with channel errors, under which each drop has one "
                    "design for all of its errors"
                )
            problem.channel.perturbed(1, **self.errors)
        problem = self.with_errors(problem, 0)
        if self.baseline:
            baseline(problem, self.baseline["kind"], max_iterations=0)
        if hasattr(self.solver, "check"):
            self.solver.check(problem)
        init = self.start_on(0, drops, problem.drops // drops)
        if isinstance(init, Design):
            init = fitted(problem, init, "init")
            problem = admitting(problem, init, self.hold)
        resolve_start(problem, init, 0, self.hold)

    def _simplest(self) -> "Job":
        """The same problem in the one form that all of its spellings share."""
        geometry, architecture = self.geometry, self.problem["architecture"]
        if architecture == "rsim" or geometry.morph_range == 0:
            geometry, architecture = geometry.replace(morph_range=0, max_step=None), "rsim"
        elif architecture == "dsim":
            geometry = geometry.replace(max_step=None)
        elif architecture == "hsim" and geometry.layers <= 2:
            architecture = "sfim"
        problem = self.problem | {"architecture": architecture}
        return dataclasses.replace(self, geometry=geometry, problem=problem)

    def problem_on(self, first_drop: int, drops: int) -> Problem:
        channel = self.drops.take(self.geometry, first_drop, drops)
        options: dict[str, Any] = self.problem | {"probes": self._probes_on(first_drop, drops)}
        return Problem(self.geometry, channel, **options)

    def _probes_on(self, first_drop: int, drops: int) -> Channel | None:
        if isinstance(probes := self.problem["probes"], Drops):
            return probes.take(self.geometry, first_drop, drops, probes=True)
        return None if probes is None else part_of(probes, "probes", first_drop, drops, True)

    def with_errors(self, problem: Problem, seed: int) -> Problem:
        """The problem that the design is made for."""
        if not self.error_samples:
            return problem
        channel = problem.channel.perturbed(self.error_samples, seed=seed, **self.errors)
        copies = problem[torch.arange(problem.drops).repeat_interleave(self.error_samples)]
        return copies.replace(channel=channel, shared=PARTS, group_size=self.error_samples)

    def start_on(self, first_drop: int, drops: int, copies: int) -> str | Design:
        """A saved result of one drop, or of one group, starts every drop."""
        if Path(self.init).suffix.lower() != ".npz":
            return self.init
        saved = load_result(self.init)
        if saved.problem.drops_per_group == saved.problem.drops:
            return saved.design[0]
        if (end := first_drop + drops) > len(saved.design):
            raise check.expected("drops", f"at most the {len(saved.design)} of {self.init}", end)
        return saved.design[torch.arange(first_drop, end).repeat_interleave(copies)]

    @cached_property
    def description(self) -> dict[str, Any]:
        return self.describe()

    def describe(self) -> dict[str, Any]:
        """Every setting, defaults included. Files are known by their present content."""
        settings = dataclasses.asdict(self.geometry) | self.drops.description
        for name, value in self.problem.items():
            value = value.description if isinstance(value, Drops) else value
            settings[name] = attributes(value) if is_object(value) else value
        settings |= self.errors | {"error_samples": self.error_samples, "hold": self.hold}
        if self.init in ("learned", "auto"):
            problem = self.problem_on(0, self.problem["group_size"] or 1)
            settings["shipped_checkpoint"] = shipped_digest(problem)
        return plain("settings", settings) | {
            "solver": attributes(self.solver) | {"class": type(self.solver).__name__},
            "baseline": self.baseline,
            "fingerprints": self.fingerprints,
            "init": self.init if self.init in _NAMED_STARTS else content_hash(self.init),
            "max_iterations": self.max_iterations,
            "restarts": self.restarts,
            "torchsim": __version__,
        }

    @cached_property
    def key(self) -> str:
        text = json.dumps(self.description, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def tasks(self, drops: int) -> list["Task"]:
        self.drops.take(self.geometry, drops - 1, 1)  # a file may hold too few
        self._probes_on(drops - 1, 1)
        self.start_on(drops - 1, 1, 1)
        size = 1 if self.solver.name == "ao" else _BLOCK_DROPS  # one AO drop can take minutes
        if self.problem["shared"]:
            group = self.problem["group_size"] or drops
            if drops % group:
                raise check.expected("drops", f"a multiple of group_size={group}", drops)
            size = group * math.ceil(size / group)
        return [Task(self, first, min(size, drops - first)) for first in range(0, drops, size)]


def _baseline(settings: Mapping[str, Any]) -> dict[str, Any]:
    if settings.get("baseline") is None:
        return {}
    kind = check.choice("baseline", settings["baseline"], BASELINES)
    samples = check.integer("baseline_samples", settings.get("baseline_samples", 1))
    return {"kind": kind, "samples": samples if kind == "random" else 1}


def _with_band(settings: dict[str, Any]) -> dict[str, Any]:
    """The carrier and the frequency of the drawn path loss are one, unless both are given."""
    band = built("band", settings.get("band"))
    if changes := {name: settings[name] for name in _BAND if name in settings}:
        band = band or Band(settings.get("frequency_hz", DEFAULT_FREQUENCY_HZ))
        check.instance("band", band, Band)
        band = dataclasses.replace(band, **changes)
    if isinstance(band, Band) and settings.get("channel") is None:
        settings = {"frequency_hz": band.carrier_hz} | settings
    return settings | {"band": band}


def _canonical(problem: dict[str, Any], dipole_loss: Any) -> dict[str, Any]:
    """A setting that has no effect at this point is dropped, so that it can be varied or fixed."""
    shared, size = checked_parts("shared", problem["shared"]), problem["group_size"]
    size = check.integer("group_size", size) if shared and size is not None else None
    model = Dipoles() if problem["propagation"] == "dipoles" else problem["propagation"]
    if dipole_loss is not None:
        model = with_dipole_loss(model, dipole_loss)
    return problem | {"shared": shared, "group_size": size, "propagation": model}


@dataclass(frozen=True)
class Task:
    """A block of drops at one point: the unit that is solved, stored and retried."""

    job: Job
    first_drop: int
    drops: int

    @property
    def key(self) -> str:
        return f"{self.job.key}-{self.first_drop}-{self.drops}"
