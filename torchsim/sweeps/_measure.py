"""One point of a sweep with `measure=`: a function of the user's gives the numbers of each drop."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._runtime import one_torch_thread
from torchsim._support._signals import stop_on_interrupt
from torchsim._version import __version__
from torchsim.sweeps._fingerprint import fingerprint
from torchsim.sweeps._own_functions import Keywords, seeded_generators
from torchsim.sweeps._settings import attributes, described, objects_among
from torchsim.sweeps._tasks import BLOCK_DROPS, Arrays, BaseJob, Task, block_seed

Measure = Callable[..., Mapping[str, Any]]

MEASURED = "measured_"  # begins the name of each of the user's values in a task's arrays
ORIGIN = "origin"  # the array that is equal in the tasks that one run made at one point
OWN_COLUMNS = ("drop", "drops", "scheme", "ci95")  # of the tables; no value may have these names
_SAME_WITHIN = 1e-7  # relative; as for the scores of stored designs


@dataclass(frozen=True)
class Measurement(BaseJob):
    """`fingerprints` has one for the function, and one for the settings that are objects."""

    measure: Measure
    seed: int
    settings: dict[str, Any]
    fingerprints: dict[str, str]
    origin: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, measure: Measure, given: Mapping[str, Any]) -> "Measurement":
        settings = dict(given)
        seed = check.integer("seed", settings.pop("seed", 0), 0)
        Keywords.of("measure", measure).check_complete("measure", settings)
        return cls(measure, seed, settings, _fingerprints(measure, settings))

    def describe(self) -> dict[str, Any]:
        return {
            "measure": attributes(self.measure)["name"],
            "seed": self.seed,
            "arguments": {name: described(value) for name, value in self.settings.items()},
            "fingerprints": self.fingerprints,
            "torchsim": __version__,
        }

    def tasks(self, drops: int) -> list[Task]:
        return self.blocks(drops, BLOCK_DROPS)

    def is_as_planned(self) -> bool:
        """Whether this process has the code and the data that the key was made of."""
        planned_here = self.description["torchsim"] == __version__
        return planned_here and _fingerprints(self.measure, self.settings) == self.fingerprints

    def run(self, first_drop: int, drops: int) -> Arrays:
        # An `optimize` in the function would take Ctrl-C for itself and return unfinished designs.
        with (
            stop_on_interrupt() as stop,
            one_torch_thread(),
            seeded_generators(block_seed(self.seed, first_drop)),
        ):
            found = self.measure(
                drops=drops, seed=self.seed, first_drop=first_drop, **self.settings
            )
        if stop.is_set():
            raise KeyboardInterrupt
        if not isinstance(found, Mapping) or not found:
            raise check.expected("measure", 'it to return {"name": [drops], ...}', found)
        arrays = {"drop": first_drop + np.arange(drops), ORIGIN: np.full(drops, self.origin)}
        for name, values in found.items():
            self._check_name(name)
            arrays[MEASURED + name] = _one_for_each_drop(name, values, drops)
        return arrays

    def _check_name(self, name: object) -> None:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise check.expected("measure", "one line of text as the name of a value", name)
        if name in (*OWN_COLUMNS, "seed", *self.settings) or name.endswith("_ci95"):
            raise check.expected("measure", "a name that no setting or other column has", name)


def _fingerprints(measure: Measure, settings: Mapping[str, Any]) -> dict[str, str]:
    return {"measure": fingerprint(measure), "arguments": fingerprint(objects_among(settings))}


def _one_for_each_drop(name: str, values: Any, drops: int) -> np.ndarray:
    """As float64 [drops]. True counts as 1, so that its mean is a share; NaN is allowed."""
    what = f"{name!r} to hold one real number for each of the {drops} drops"
    if isinstance(values, list | tuple):
        values = [item.tolist() if isinstance(item, Tensor) else item for item in values]
    try:
        array = np.asarray(values.tolist() if isinstance(values, Tensor) else values)
    except ValueError:
        raise check.expected("measure", what, values) from None
    if array.dtype.kind not in "biuf" or array.shape != (drops,):
        raise ValueError(f"measure: expected {what}, got {array.dtype} {list(array.shape)}")
    return array.astype(np.float64)


def differing(first: Arrays, second: Arrays) -> set[str]:
    """The values in which two runs of one task disagree, or which only one of them has."""
    return (first.keys() ^ second.keys()) | {
        name
        for name in (first.keys() & second.keys()) - {ORIGIN}
        if not np.allclose(first[name], second[name], _SAME_WITHIN, 0, equal_nan=True)
    }
