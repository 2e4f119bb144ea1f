"""The units of a sweep's work. A job is one point, and a task is a block of its drops."""

import hashlib
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]  # what a finished task holds; each has one item per drop

# Enough for a batch to be quicker than single drops, and little to lose when a run is killed.
BLOCK_DROPS = 10


class BaseJob(ABC):
    """Everything but the number of drops that determines the numbers at one point."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Every setting in JSON's types. Files are known by their present content."""

    @abstractmethod
    def tasks(self, drops: int) -> list["Task"]:
        """The blocks that cover the first `drops` drops."""

    @cached_property
    def description(self) -> dict[str, Any]:
        """The settings as they were when the sweep began."""
        return self.describe()

    @cached_property
    def key(self) -> str:
        text = json.dumps(self.description, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def blocks(self, drops: int, size: int) -> list["Task"]:
        return [Task(self, first, min(size, drops - first)) for first in range(0, drops, size)]


@dataclass(frozen=True)
class Task:
    """A block of drops at one point: the unit that is solved, stored and retried."""

    job: Any  # a `BaseJob` of either kind
    first_drop: int
    drops: int

    @property
    def key(self) -> str:
        return f"{self.job.key}-{self.first_drop}-{self.drops}"


def block_seed(seed: int, first_drop: int) -> int:
    """A seed for the random draws of one block, which is the same at every point."""
    return int(np.random.default_rng([seed, first_drop]).integers(2**30))
