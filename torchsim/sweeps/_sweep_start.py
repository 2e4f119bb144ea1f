"""A sweep's `init`, and the part of it that each task gets."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchsim._support import _checks as check
from torchsim.io._load_result import load_result
from torchsim.model._design import Design
from torchsim.problem._result import Result
from torchsim.sweeps._fingerprint import content_hash
from torchsim.sweeps._settings import attributes, located

_NAMES = ("zf", "random", "learned", "auto")


@dataclass(frozen=True)
class SweepStart:
    """`given` is a name, the whole path of a file, a `Design`, a `Result` or a function."""

    given: Any

    @classmethod
    def of(cls, init: Any) -> "SweepStart":
        if isinstance(init, Design | Result) or callable(init):
            return cls(init)
        if not isinstance(init, str):
            what = "the name of a start, the path of a file, a Design or a function"
            raise check.expected("init", what, init)
        if init in _NAMES:
            return cls(str(init))
        path = located(init)
        if not path.is_file():
            check.choice("init (or the path of a checkpoint)", init, _NAMES)
        return cls(str(path.resolve()))

    @property
    def is_plain(self) -> bool:
        """Whether it fits every problem and depends on nothing that was stored."""
        return self.given in ("zf", "random")

    @property
    def is_shipped(self) -> bool:
        return self.given in ("learned", "auto")

    @property
    def name(self) -> str:
        """For messages."""
        return self.given if isinstance(self.given, str) else "the start"

    @property
    def description(self) -> str:
        if not isinstance(self.given, str):
            return attributes(self.given)["name"]
        if self.given in _NAMES:
            return self.given
        return content_hash(self.given)

    @property
    def code(self) -> Any:
        """What the description cannot show, and so needs a fingerprint; `None` if nothing."""
        if isinstance(self.given, str):
            return None
        if isinstance(self.given, Result):
            return _designs_of(self.given)
        return self.given

    def result(self) -> Result | None:
        """The result that it is, in memory or in a file."""
        if isinstance(self.given, Result):
            return self.given
        if isinstance(self.given, str) and Path(self.given).suffix.lower() == ".npz":
            return load_result(self.given)
        return None

    def on(self, first_drop: int, drops: int, copies: int = 1) -> Any:
        """The `init` of `optimize` for these drops, each of which stands `copies` times."""
        result = self.result()
        start = self.given if result is None else _designs_of(result)
        if not isinstance(start, Design) or len(start) == 1:
            return start
        end = first_drop + drops
        if end > len(start):
            raise check.expected("drops", f"at most the {len(start)} of {self.name}", end)
        return start[torch.arange(first_drop, end).repeat_interleave(copies)]


def _designs_of(result: Result) -> Design:
    """A result of one drop, or of one group, has one design that starts every drop."""
    if result.problem.drops_per_group == result.problem.drops:
        return result.design[0]
    return result.design
