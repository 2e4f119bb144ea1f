"""One point of a sweep as a problem to solve, and the blocks of drops that it is cut into."""

import dataclasses
import hashlib
import inspect
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchsim import _checks as check
from torchsim._optimize import optimize
from torchsim._runtime import one_torch_thread
from torchsim._starts import resolve_start
from torchsim._version import __version__
from torchsim.analysis._perturbation import flexibility_gain
from torchsim.model._geometry import Geometry
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.solvers._protocol import Solver
from torchsim.solvers._registry import SOLVERS, resolve_solver
from torchsim.sweeps._drops import DROP_SETTINGS, Drops, content_hash, defaults
from torchsim.warmstart._shipped import shipped_paths

Arrays = dict[str, np.ndarray]  # each has one item per drop


_GEOMETRY = defaults(Geometry)
_PROBLEM = defaults(Problem, "geometry", "channel")
_METHOD = {"solver": "fast", "init": "zf", "max_iterations": None, "restarts": 1}
SETTINGS = (*_GEOMETRY, *DROP_SETTINGS, *_PROBLEM, *_METHOD)

_PLAIN_STARTS = ("zf", "random")
_NAMED_STARTS = (*_PLAIN_STARTS, "learned", "auto")
_BLOCK_DROPS = 10


def plain(name: str, value: Any) -> Any:
    """`value` in JSON's types, with whole numbers as integers so that 25 and 25.0 are one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(name, item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(name, item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise check.expected(name, "a number, text or a list of them", value)


def solver_from(value: Any) -> Solver:
    """A solver from its name, its settings object, or a table such as {name="fast", effort=3}."""
    if isinstance(value, Mapping):
        kind = SOLVERS[check.choice("solver.name", value.get("name"), SOLVERS)]
        options = {key: item for key, item in value.items() if key != "name"}
        for key in options:
            check.choice("solver setting", key, inspect.signature(kind).parameters)
        return kind(**options)
    solver = resolve_solver(value)
    if not dataclasses.is_dataclass(solver):
        raise check.expected("solver", "a dataclass, whose fields identify its results", value)
    return solver


def solver_settings(solver: Any) -> dict[str, Any]:
    return {"name": solver.name} | plain("solver", dataclasses.asdict(solver))


@dataclass(frozen=True)
class Job:
    """Everything but the drops that determines the numbers at one point."""

    geometry: Geometry
    drops: Drops
    problem: dict[str, Any]
    solver: Solver
    init: str
    max_iterations: int | None
    restarts: int

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Job":
        """Check one point's settings as `optimize` would, without solving anything."""
        geometry, problem, method = (
            {name: settings.get(name, default) for name, default in group.items()}
            for group in (_GEOMETRY, _PROBLEM, _METHOD)
        )
        init, limit = method["init"], method["max_iterations"]
        if not isinstance(init, str):
            raise check.expected("init", "the name of a start or the path of a checkpoint", init)
        if init not in _NAMED_STARTS:
            if not Path(init).expanduser().is_file():
                check.choice("init (or the path of a checkpoint)", init, _NAMED_STARTS)
            init = str(Path(init).expanduser().resolve())
        job = cls(
            Geometry(**geometry),
            Drops.of(settings),
            problem,
            solver_from(method["solver"]),
            init,
            None if limit is None else check.integer("max_iterations", limit, 0),
            check.integer("restarts", method["restarts"]),
        )
        resolve_start(job.problem_on(0, 1), init, 0)
        # Whether a checkpoint fits depends on the very settings that are simplified away.
        return job._simplest() if init in _PLAIN_STARTS else job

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
        return Problem(self.geometry, channel, **self.problem)

    @cached_property
    def description(self) -> dict[str, Any]:
        return self.describe()

    def describe(self) -> dict[str, Any]:
        """Every setting, defaults included. Files are known by their present content."""
        settings = dataclasses.asdict(self.geometry) | self.drops.description | self.problem
        if self.init in ("learned", "auto"):
            settings["shipped_checkpoint"] = [content_hash(path) for path in shipped_paths()]
        return plain("settings", settings) | {
            "solver": solver_settings(self.solver) | {"class": type(self.solver).__name__},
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
        size = 1 if self.solver.name == "ao" else _BLOCK_DROPS  # one AO drop can take minutes
        return [Task(self, first, min(size, drops - first)) for first in range(0, drops, size)]


@dataclass(frozen=True)
class Task:
    """A block of drops at one point: the unit that is solved, stored and retried."""

    job: Job
    first_drop: int
    drops: int

    @property
    def key(self) -> str:
        return f"{self.job.key}-{self.first_drop}-{self.drops}"


def solve_task(task: Task) -> Arrays:
    job = task.job
    # Another machine may have another release, and a file may change while the sweep runs.
    for name, found in job.describe().items():
        if found != (planned := job.description.get(name)):
            raise RuntimeError(f"expected {name} {planned} as when the sweep began, got {found}")
    # `optimize` counts drops from 0, so with one seed all blocks would share their random starts.
    seed = np.random.default_rng([job.drops.seed, task.first_drop]).integers(2**30)
    with one_torch_thread():
        result = optimize(
            job.problem_on(task.first_drop, task.drops),
            solver=job.solver,
            init=job.init,
            max_iterations=job.max_iterations,
            restarts=job.restarts,
            seed=int(seed),
            workers=1,
            progress=False,
        )
    if result.interrupted:
        raise KeyboardInterrupt
    tensors = ("rates", "feasible", "iterations", "history", "power_gain", "failures")
    return {name: getattr(result, name).numpy() for name in tensors} | {
        "drop": task.first_drop + np.arange(task.drops),
        "status": np.array([str(status) for status in result.status]),
        "start": np.full(task.drops, result.init),
        "seconds": np.full(task.drops, result.seconds / task.drops),
        "morph": result.morph.float().numpy(),
        **_first_order_slopes(result),
    }


def _first_order_slopes(result: Result) -> Arrays:
    """For a rigid single link: each architecture's gain in rate per wavelength of range."""
    problem = result.problem
    if (problem.architecture, problem.geometry.antennas, problem.users) != ("rsim", 1, 1):
        return {}
    unit_range = problem.replace(geometry=problem.geometry.replace(morph_range=1))
    return {
        f"slope_{name}": flexibility_gain(
            unit_range.replace(architecture=name), result.design
        ).rate.numpy()
        for name in ("sfim", "dsim")
    }
