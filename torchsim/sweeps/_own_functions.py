"""Calling a user's sampler or measure: `function(drops, seed, first_drop, **settings)`."""

import inspect
import random
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsim._support import _checks as check

BLOCK_ARGUMENTS = ("drops", "seed", "first_drop")
# Those that each task seeds. The user's code may hold one: every distribution of SciPy does.
GLOBAL_GENERATORS: dict[str, Any] = {
    "random": vars(random)["_inst"],
    "numpy": vars(np.random.mtrand)["_rand"],
    "torch": torch.default_generator,
}


@dataclass(frozen=True)
class Keywords:
    """The settings that a function can be given."""

    named: tuple[str, ...]
    required: tuple[str, ...]
    takes_any: bool  # it has `**settings`

    @classmethod
    def of(cls, name: str, function: Callable[..., Any]) -> "Keywords":
        what = f"a function of ({', '.join(BLOCK_ARGUMENTS)}, **settings)"
        try:
            signature = inspect.signature(getattr(function, "forward", function))
        except (TypeError, ValueError):
            raise check.expected(name, what, function) from None
        try:
            signature.bind_partial(**dict.fromkeys(BLOCK_ARGUMENTS))
        except TypeError:
            got = ", ".join(signature.parameters)
            raise ValueError(f"{name}: expected {what}, got one of ({got})") from None
        parameters = signature.parameters.values()
        settings = [
            each
            for each in parameters
            if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
            and each.name not in BLOCK_ARGUMENTS
        ]
        return cls(
            named=tuple(each.name for each in settings),
            required=tuple(each.name for each in settings if each.default is each.empty),
            takes_any=any(each.kind is each.VAR_KEYWORD for each in parameters),
        )

    def takes(self, setting: str) -> bool:
        return self.takes_any or setting in self.named

    def check_complete(self, name: str, given: Collection[str]) -> None:
        for setting in self.required:
            if setting not in given:
                raise ValueError(f"{name}: expected a value for its setting {setting}, got none")


@contextmanager
def seeded_generators(seed: int) -> Iterator[None]:
    """Make the global generators repeat, whichever process runs a task, and then restore them."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices=[]):
        try:
            random.seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            torch.default_generator.manual_seed(seed)
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
