"""How runs of the driver ended, in a form in which restarts compare and chunks join."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._tensors import where_rows
from torchsim.problem._score import is_better
from torchsim.solvers._protocol import padded_history
from torchsim.solvers.driver._driver import Found


class Ending(NamedTuple):
    """Each has a row for each drop."""

    x: Tensor  # the best valid point
    shortfall: Tensor
    merit: Tensor
    history: Tensor  # [B, T + 1, ...]
    iterations: Tensor
    converged: Tensor
    interrupted: Tensor
    stalled: Tensor  # a goal may set this where the run ended for no good reason


def ending_of(found: Found) -> Ending:
    return Ending(
        x=found.best.x,
        shortfall=found.best.shortfall,
        merit=found.best.merit,
        history=found.history,
        iterations=found.iterations,
        converged=found.converged,
        interrupted=torch.full_like(found.converged, found.interrupted),
        stalled=torch.zeros_like(found.converged),
    )


def better_of(old: Ending, new: Ending) -> Ending:
    """For each drop. If `new` was interrupted, so is the search, whichever point is kept."""
    old, new = _equally_long([old, new])
    wins = is_better(new.shortfall, new.merit, old.shortfall, old.merit)
    best = Ending._make(where_rows(wins, *fields) for fields in zip(new, old, strict=True))
    return best._replace(interrupted=best.interrupted | new.interrupted)


def join_endings(parts: Sequence[Ending]) -> Ending:
    return Ending._make(torch.cat(fields) for fields in zip(*_equally_long(parts), strict=True))


def _equally_long(parts: Sequence[Ending]) -> list[Ending]:
    columns = max(part.history.shape[1] for part in parts)
    return [part._replace(history=padded_history(part.history, columns)) for part in parts]
