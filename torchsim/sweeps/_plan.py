"""One sweep on some number of drops: its points, their tasks, and the record of both."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import psutil

from torchsim._version import __version__
from torchsim.sweeps._settings import attributes
from torchsim.sweeps._sweep_folder import FORMAT_VERSION, processor
from torchsim.sweeps._sweep_spec import Point, Sweep
from torchsim.sweeps._tasks import Task

_PACKAGES = ("torch", "numpy", "scipy", "numba", "cvxpy")


@dataclass(frozen=True)
class Plan:
    spec: Sweep
    drops: int
    points: list[Point]
    blocks: list[list[Task]]  # of each point

    @classmethod
    def of(cls, spec: Sweep, drops: int) -> "Plan":
        points = spec.points()
        return cls(spec, drops, points, [point.job.tasks(drops) for point in points])

    @property
    def tasks(self) -> dict[str, Task]:
        """By key. Points that spell one problem in different ways have the same tasks."""
        return {task.key: task for tasks in self.blocks for task in tasks}

    @property
    def given(self) -> dict[str, Any]:
        """The settings that the user wrote, other than the varied ones."""
        spec = self.spec
        given: dict[str, Any] = {"fixed": spec._labels(spec.fixed)}
        if spec.schemes:
            given["schemes"] = {name: spec._labels(table) for name, table in spec.schemes.items()}
        if spec.measure is not None:
            given["measure"] = attributes(spec.measure)["name"]
        return given

    def record(self, failures: Mapping[str, str]) -> dict[str, Any]:
        """The content of `settings.json` while the tables are not written yet."""
        versions = {"torchsim": __version__, "python": platform.python_version()}
        return {
            "format": FORMAT_VERSION,
            "name": self.spec.name,
            "drops": self.drops,
            "complete": False,
            "failures": [failures[key] for key in self.tasks if key in failures],
            **self.given,
            "versions": versions | {package: metadata.version(package) for package in _PACKAGES},
            "machine": {"processor": processor(), "cores": psutil.cpu_count()},
            "points": [
                {
                    "labels": point.labels,
                    "key": point.job.key,
                    "tasks": [task.key for task in tasks],
                    "settings": point.job.description,
                }
                for point, tasks in zip(self.points, self.blocks, strict=True)
            ],
        }
