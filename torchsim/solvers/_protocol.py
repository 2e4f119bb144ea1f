"""What `optimize` asks of a solver."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from torchsim.model._design import Design, join_designs
from torchsim.problem._problem import Problem
from torchsim.problem._status import Status


@dataclass(frozen=True)
class Run:
    """The settings of one call of `Solver.solve`.

    Attributes:
        max_iterations: At least 1, or `None` for the solver's default.
        seed: The seed for the solver's random choices.
        workers: How many cores the solver may use. Torch itself is limited to one thread.
        warm: Whether the start is a learned or a given design, and so probably good.
        stop: Set on Ctrl-C; the solver then returns its best designs promptly.
        advance: Call it with the number of drops just finished, or a fraction, to move the progress
            bar. Any thread may call it.
        hold: The parts of the start, `"morph"` or `"phases"`, that must not change. `optimize`
            puts them back into the answer before it scores it.
    """

    max_iterations: int | None = None
    seed: int = 0
    workers: int = 1
    warm: bool = False
    stop: threading.Event = field(default_factory=threading.Event)
    advance: Callable[[float], None] = lambda drops: None
    hold: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """A solver's answer, which `optimize` scores in float64.

    Attributes:
        design: A design for each drop.
        status: One `Status` per drop.
        iterations: [B] integers, the number of iterations.
        history: [B, T + 1], as in `Result`.
        failures: [B] integers, the number of subproblems that failed.
        stages: The name and the first iteration of each stage of the run.
    """

    design: Design
    status: tuple[Status, ...]
    iterations: Tensor
    history: Tensor
    failures: Tensor
    stages: tuple[tuple[str, int], ...] = ()


@runtime_checkable
class Solver(Protocol):
    """What `optimize(solver=...)` needs: any object with these three members.

    It may also have `check(problem)`, which `optimize` calls before any work, and which raises
    `ValueError` for a problem that it cannot solve.
    """

    @property
    def name(self) -> str:
        """The name recorded in results."""

    def working_bytes(self, problem: Problem) -> int:
        """An estimate of the peak memory for one drop of `problem`, in bytes."""

    def solve(self, problem: Problem, start: Design, run: Run) -> Outcome:
        """Improve `start`. It is in float64 and meets all limits, except perhaps `min_rate`."""


def padded_history(history: Tensor, columns: int) -> Tensor:
    """`history` with its last column repeated up to `columns`."""
    return history[:, torch.arange(columns, device=history.device).clamp(max=history.shape[1] - 1)]


def join_histories(histories: Sequence[Tensor]) -> Tensor:
    columns = max(history.shape[1] for history in histories)
    return torch.cat([padded_history(history, columns) for history in histories])


def join_outcomes(outcomes: Sequence[Outcome]) -> Outcome:
    """The outcomes of consecutive groups of drops as one."""
    return Outcome(
        design=join_designs([outcome.design for outcome in outcomes]),
        status=tuple(status for outcome in outcomes for status in outcome.status),
        iterations=torch.cat([outcome.iterations for outcome in outcomes]),
        history=join_histories([outcome.history for outcome in outcomes]),
        failures=torch.cat([outcome.failures for outcome in outcomes]),
        stages=max((outcome.stages for outcome in outcomes), key=len),
    )


def unchanged(start: Design, figure: Tensor, status: Status) -> Outcome:
    """The outcome of no iteration."""
    none = torch.zeros_like(figure, dtype=torch.long)
    return Outcome(start, (status,) * len(start), none, figure[:, None], none)
