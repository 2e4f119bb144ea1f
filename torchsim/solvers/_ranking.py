"""The better of two runs on the same drops."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._tensors import where_rows
from torchsim.model._design import choose_designs
from torchsim.problem._problem import Problem
from torchsim.problem._score import Score, beats
from torchsim.problem._status import Status
from torchsim.solvers._protocol import Outcome, padded_history


class Scored(NamedTuple):
    """A solver's answer, with the float64 score of its design."""

    outcome: Outcome
    score: Score


def keep_better(problem: Problem, old: Scored, new: Scored) -> Scored:
    """Each drop from the run that is better there; of equal ones, from `old`."""
    wins = beats(new.score, old.score, problem.drops_per_group)
    parts = zip(new.score, old.score, strict=True)
    score = Score._make(where_rows(wins, of_new, of_old) for of_new, of_old in parts)
    won = [False] * len(wins) if wins.is_meta else wins.tolist()
    status = tuple(
        after if has_won or after == Status.INTERRUPTED else before
        for has_won, before, after in zip(won, old.outcome.status, new.outcome.status, strict=True)
    )
    outcome = Outcome(
        design=choose_designs(wins, new.outcome.design, old.outcome.design),
        status=status,
        iterations=torch.maximum(old.outcome.iterations, new.outcome.iterations),
        history=_merged_history(problem, old, new, wins, score.figure),
        failures=torch.where(wins, new.outcome.failures, old.outcome.failures),
        stages=old.outcome.stages,
    )
    return Scored(outcome, score)


def _merged_history(
    problem: Problem, old: Scored, new: Scored, wins: Tensor, figure: Tensor
) -> Tensor:
    """The two runs count as running side by side, from the old one's start to `figure` [B]."""
    sign = -1 if problem.criterion.structure.saves_power else 1  # so that higher is better
    columns = max(old.outcome.history.shape[1], new.outcome.history.shape[1])
    of_old = sign * padded_history(old.outcome.history, columns)
    of_new = sign * padded_history(new.outcome.history, columns)
    final = sign * figure[:, None]

    # Where the new run wins, the old one may still have been in front for a time. A higher figure
    # shows that only if the old run is feasible, never fell, and the figure is what ranks designs.
    figure_ranks = (old.score.shortfall == 0) & (old.score.merit == sign * old.score.figure)
    never_fell = (of_old.diff() >= 0).all(1) & (of_old[:, 0] <= final[:, 0])
    in_front = where_rows(figure_ranks & never_fell, of_old.maximum(of_new), of_new)
    later = where_rows(wins, in_front, of_old)[:, 1:]

    # Where the solver's last figure stands, the float64 one replaces it.
    settled = (later == later[:, -1:]) | torch.isclose(later, final, rtol=1e-5, atol=0)
    return sign * torch.cat([of_old[:, :1], torch.where(settled, final, later)], 1)
