"""One point of a sweep as a problem to solve."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchsim._baselines import BASELINES, baseline
from torchsim._starts import resolve_start
from torchsim._support import _checks as check
from torchsim._version import __version__
from torchsim.model._band import DEFAULT_FREQUENCY_HZ, Band
from torchsim.model._design import Design
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.dipoles._model import Dipoles, with_dipole_loss
from torchsim.pilots._designing import check_pilots
from torchsim.pilots._pilots import Pilots
from torchsim.problem._buildable import fitted
from torchsim.problem._groups import PARTS
from torchsim.problem._hold import HOLDABLE, admitting
from torchsim.problem._options import checked_parts, options_of
from torchsim.problem._problem import Problem
from torchsim.solvers._protocol import Solver
from torchsim.sweeps._drops import (
    DROP_SETTINGS,
    SCENARIOS,
    Drops,
    GivenDrops,
    OwnDrops,
    drops_of,
    refuse_others,
)
from torchsim.sweeps._fingerprint import fingerprint
from torchsim.sweeps._own_functions import Keywords, seeded_generators
from torchsim.sweeps._settings import (
    KNOWN_KINDS,
    atom_from,
    attributes,
    built,
    defaults,
    is_object,
    pilots_from,
    plain,
)
from torchsim.sweeps._sweep_start import SweepStart
from torchsim.sweeps._tasks import BLOCK_DROPS, BaseJob, Task
from torchsim.warmstart._shipped import shipped_digest

# The settings, in groups, with their defaults.
_GEOMETRY = defaults(Geometry)
PROBLEM = {name: option.default for name, option in options_of(Problem).items()}
METHOD = {
    "solver": "fast",
    "init": "zf",
    "max_iterations": None,
    "restarts": 1,
    "hold": (),
    "pilots": None,
}
_BAND = defaults(Band)
_ERROR_SIZES = ("gain_error_db", "angle_error")
_OTHERS = ("error_samples", "dipole_loss", "baseline", "baseline_samples", "device")
SETTINGS = (*_GEOMETRY, *DROP_SETTINGS, *PROBLEM, *_BAND, *METHOD, *_ERROR_SIZES, *_OTHERS)

_DEFAULT_ERROR_SAMPLES = 32


@dataclass(frozen=True)
class Method:
    """How `optimize` is called."""

    solver: Solver
    start: SweepStart
    max_iterations: int | None
    restarts: int
    hold: tuple[str, ...]
    pilots: Pilots | None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Method":
        given = _picked(settings, METHOD)
        max_iterations = given["max_iterations"]
        if max_iterations is not None:
            max_iterations = check.integer("max_iterations", max_iterations, 0)
        return cls(
            solver=given["solver"],
            start=SweepStart.of(given["init"]),
            max_iterations=max_iterations,
            restarts=check.integer("restarts", given["restarts"]),
            hold=checked_parts("hold", given["hold"], HOLDABLE),
            pilots=pilots_from(given["pilots"]),
        )

    def arguments(self, seed: int, first_drop: int, drops: int, copies: int) -> dict[str, Any]:
        """For some drops of the series that has this `seed`."""
        arguments = {
            "solver": self.solver,
            "init": self.start.on(first_drop, drops, copies),
            "max_iterations": self.max_iterations,
            "restarts": self.restarts,
            "hold": self.hold,
        }
        if self.pilots is not None:  # a drop has its own noise, whichever task it is in
            arguments["pilots"] = self.pilots._in_series(seed, first_drop)
        return arguments

    def check_fits(self, problem: Problem, copies: int) -> None:
        if hasattr(self.solver, "check"):
            self.solver.check(problem)
        if self.pilots is not None:
            check_pilots(self.pilots, problem)
        init = self.start.on(0, problem.drops // copies, copies)
        if isinstance(init, Design):
            init = fitted(problem, init, "init")
            problem = admitting(problem, init, self.hold)
        resolve_start(problem, init, 0, self.hold)

    @property
    def description(self) -> dict[str, Any]:
        description = {
            "solver": attributes(self.solver) | {"class": type(self.solver).__name__},
            "init": self.start.description,
            "max_iterations": self.max_iterations,
            "restarts": self.restarts,
            "hold": list(self.hold),
        }
        if self.pilots is not None:
            description["pilots"] = "sha256:" + self.pilots._fingerprint()
        return description


@dataclass(frozen=True)
class ChannelErrors:
    """Each drop has one design for `samples` copies of it, with errors of these `sizes`."""

    sizes: dict[str, Any]  # the arguments of `Channel.perturbed`; empty for an exact channel
    samples: int  # 0 if the design is made for the exact channel

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "ChannelErrors":
        sizes = {name: settings[name] for name in _ERROR_SIZES if settings.get(name) is not None}
        samples = settings.get("error_samples", _DEFAULT_ERROR_SAMPLES)
        samples = check.integer("error_samples", samples, 0)
        return cls(sizes, samples if sizes else 0)

    @property
    def copies(self) -> int:
        """How often each drop stands in the problem that the design is made for."""
        return max(self.samples, 1)

    def check_fits(self, problem: Problem) -> None:
        if not self.sizes:
            return
        if problem.shared:
            raise ValueError(
                "shared: expected none with channel errors, under which each drop has one "
                "design for all of its errors"
            )
        problem.channel.perturbed(1, **self.sizes)

    def added_to(self, problem: Problem, seed: int) -> Problem:
        """The problem that the design is made for."""
        if not self.samples:
            return problem
        channel = problem.channel.perturbed(self.samples, seed=seed, **self.sizes)
        copies = problem[torch.arange(problem.drops).repeat_interleave(self.samples)]
        return copies.replace(channel=channel, shared=PARTS, group_size=self.samples)


@dataclass(frozen=True)
class Job(BaseJob):
    """A point at which `optimize` or `baseline` gives the numbers."""

    geometry: Geometry
    drops: Drops
    problem: dict[str, Any]  # the options of `Problem`; `probes` may still have to be drawn
    method: Method
    errors: ChannelErrors
    baseline: dict[str, Any]  # the arguments of `baseline`, if it takes the place of `optimize`
    device: str | None  # `None` for the CPU
    fingerprints: dict[str, str]  # of each setting that is code or data of the user's

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Job":
        """Check one point's settings as `optimize` would, without solving anything."""
        rival = _baseline(settings)
        method = Method.of({} if rival else settings)
        settings = _with_band(settings)
        geometry = Geometry(**_picked(settings, _GEOMETRY))
        drops = _drops(settings, geometry)
        problem = _problem_options(settings, drops)
        job = cls(
            geometry=geometry,
            drops=drops,
            problem=problem,
            method=method,
            errors=ChannelErrors.of(settings),
            baseline=rival,
            device=_device(settings.get("device")),
            fingerprints=_fingerprints(drops, problem, method),
        )
        with seeded_generators(0):  # the user's code may draw from the global generators
            job._check()
        # Whether a checkpoint fits depends on the very settings that are simplified away.
        return job._simplest() if method.start.is_plain else job

    def _check(self) -> None:
        exact = self.smallest_problem()
        if self.errors.sizes and self.method.pilots is not None:
            raise ValueError(
                f"pilots, {', '.join(self.errors.sizes)}: expected one of them, got both; each is "
                "a model of what the design knows of the channel"
            )
        self.errors.check_fits(exact)
        problem = self.errors.added_to(exact, seed=0)
        if self.baseline:
            baseline(problem, self.baseline["kind"], max_iterations=0)
        self.method.check_fits(problem, self.errors.copies)

    def _simplest(self) -> "Job":
        """The same problem in the one form that all of its spellings share, to solve it once."""
        geometry = self.geometry
        architecture = self.problem["architecture"]
        if architecture == "rsim" or geometry.morph_range == 0:
            geometry = geometry.replace(morph_range=0, max_step=None)
            architecture = "rsim"
        elif architecture == "dsim":  # its layers stay flat
            geometry = geometry.replace(max_step=None)
        elif architecture == "hsim" and geometry.layers <= 2:  # no layer is an inner one
            architecture = "sfim"
        problem = self.problem | {"architecture": architecture}
        return dataclasses.replace(self, geometry=geometry, problem=problem)

    def problem_on(self, first_drop: int, drops: int) -> Problem:
        """With the exact channel."""
        channel = self.drops.take(self.geometry, first_drop, drops)
        options: dict[str, Any] = self.problem | {"probes": self._probes_on(first_drop, drops)}
        return Problem(self.geometry, channel, **options)

    def smallest_problem(self) -> Problem:
        """On the first drop, or on the first group."""
        return self.problem_on(0, self.problem["group_size"] or 1)

    def _probes_on(self, first_drop: int, drops: int) -> Channel | None:
        probes = self.problem["probes"]
        if probes is None:
            return None
        if isinstance(probes, Channel):
            probes = GivenDrops(self.drops.seed, probes, "probes")
        return probes.take_probes(self.geometry, first_drop, drops)

    def describe(self) -> dict[str, Any]:
        settings = dataclasses.asdict(self.geometry) | self.drops.description
        for name, value in self.problem.items():
            if isinstance(value, Drops):
                value = value.description
            settings[name] = attributes(value) if is_object(value) else value
        settings |= self.errors.sizes | {"error_samples": self.errors.samples}
        if self.method.start.is_shipped:
            settings["shipped_checkpoint"] = shipped_digest(self.smallest_problem())
        if self.device is not None:
            settings["device"] = self.device
        return {
            **plain("settings", settings),
            **self.method.description,
            "baseline": self.baseline,
            "fingerprints": self.fingerprints,
            "torchsim": __version__,
        }

    def tasks(self, drops: int) -> list[Task]:
        # Each of these refuses a number of drops that it does not have.
        self.drops.check_has(self.geometry, drops)
        self._probes_on(drops - 1, 1)
        self.method.start.on(drops - 1, 1)
        size = BLOCK_DROPS
        if self.method.solver.name == "ao":
            size = 1  # one drop can take minutes
        if self.problem["shared"]:
            group = self.problem["group_size"] or drops
            if drops % group:
                raise check.expected("drops", f"a multiple of group_size={group}", drops)
            size = group * math.ceil(size / group)
        return self.blocks(drops, size)


def _picked(settings: Mapping[str, Any], group: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a group, with its defaults, and with objects in the place of tables."""
    return {name: built(name, settings.get(name, default)) for name, default in group.items()}


def _baseline(settings: Mapping[str, Any]) -> dict[str, Any]:
    if settings.get("baseline") is None:
        return {}
    kind = check.choice("baseline", settings["baseline"], BASELINES)
    samples = check.integer("baseline_samples", settings.get("baseline_samples", 1))
    return {"kind": kind, "samples": samples if kind == "random" else 1}


def _device(given: Any) -> str | None:
    """Only the name is checked, because the device may be on a cluster's workers."""
    if given is None:
        return None
    try:
        name = str(torch.device(given))
    except (RuntimeError, TypeError):
        raise check.expected("device", "a device such as 'cpu' or 'cuda'", given) from None
    return None if name == "cpu" else name


def _with_band(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With one `band` that holds the settings `carrier_hz`, `bandwidth_hz` and `subcarriers`."""
    band = built("band", settings.get("band"))
    changes = {name: settings[name] for name in _BAND if name in settings}
    if changes:
        band = band or Band(settings.get("frequency_hz", DEFAULT_FREQUENCY_HZ))
        check.instance("band", band, Band)
        band = dataclasses.replace(band, **changes)
    return {**settings, "band": band}


def _drops(settings: dict[str, Any], geometry: Geometry) -> Drops:
    if settings.get("channel") is not None:
        return drops_of(settings)
    # The path loss is drawn at the carrier, unless it is given a frequency of its own.
    implied = {}
    if isinstance(settings["band"], Band):
        implied["frequency_hz"] = settings["band"].carrier_hz
    if callable(settings.get("scenario")):
        return _own_drops(settings, implied | {"geometry": geometry})
    return drops_of(implied | settings)


def _own_drops(settings: dict[str, Any], implied: dict[str, Any]) -> OwnDrops:
    """The sampler gets the settings that it names, and as `**settings` those that nothing uses."""
    sampler = settings["scenario"]
    keywords = Keywords.of("scenario", sampler)
    if not keywords.takes_any:
        refuse_others(settings, "the sampler", ["scenario", "seed", *keywords.named])
    usual = _GEOMETRY | PROBLEM | SCENARIOS["paper"]
    arguments = {name: usual[name] for name in keywords.required if name in usual}
    arguments |= {name: value for name, value in implied.items() if name in keywords.named}
    for name, value in settings.items():
        is_for_drops = name in DROP_SETTINGS or name not in SETTINGS
        if name in keywords.named or (keywords.takes_any and is_for_drops):
            arguments[name] = value
    for name in ("scenario", "channel", "seed"):
        arguments.pop(name, None)
    keywords.check_complete("scenario", arguments)
    return OwnDrops(check.integer("seed", settings.get("seed", 0), 0), sampler, arguments)


def _problem_options(settings: Mapping[str, Any], users: Drops) -> dict[str, Any]:
    """A setting that has no effect at this point is dropped, so that it can be varied or fixed."""
    options = _picked(settings, PROBLEM)
    options["atom"] = atom_from(options["atom"])
    if not isinstance(options["probes"], Channel | None):
        options["probes"] = users.probes(options["probes"])

    options["shared"] = checked_parts("shared", options["shared"])
    if not options["shared"]:
        options["group_size"] = None
    if options["group_size"] is not None:
        options["group_size"] = check.integer("group_size", options["group_size"])

    if options["propagation"] == "dipoles":
        options["propagation"] = Dipoles()
    if settings.get("dipole_loss") is not None:
        options["propagation"] = with_dipole_loss(options["propagation"], settings["dipole_loss"])
    return options


def _fingerprints(drops: Drops, problem: dict[str, Any], method: Method) -> dict[str, str]:
    found = {}
    for name, value in (problem | {"solver": method.solver}).items():
        if isinstance(value, Drops):
            found[name] = value.code
        elif is_object(value) and type(value) not in (Dipoles, *KNOWN_KINDS):
            found[name] = value
    if type(method.pilots) is not Pilots:  # a subclass may estimate in its own way
        found["pilots"] = method.pilots
    found["drops"] = drops.code
    found["init"] = method.start.code
    return {name: fingerprint(code) for name, code in found.items() if code is not None}
