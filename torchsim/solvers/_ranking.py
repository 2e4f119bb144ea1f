"""The better of two runs on the same drops."""

import torch

from torchsim._support._tensors import where_rows
from torchsim.model._design import choose_designs
from torchsim.problem._problem import Problem
from torchsim.problem._result import Status
from torchsim.problem._score import Score, beats
from torchsim.solvers._protocol import Outcome, padded_history

Scored = tuple[Outcome, Score]


def keep_better(problem: Problem, old: Scored, new: Scored) -> Scored:
    (kept, kept_score), (found, found_score) = old, new
    wins = beats(found_score, kept_score, problem.drops_per_group)
    pairs = zip(found_score, kept_score, strict=True)
    judged = Score._make(where_rows(wins, new, old) for new, old in pairs)
    columns = max(kept.history.shape[1], found.history.shape[1])
    sign = -1 if problem.criterion.structure.saves_power else 1  # so that higher is better
    history, rival = (sign * padded_history(run.history, columns) for run in (kept, found))
    final = sign * judged.figure[:, None]
    # Restarts count as running side by side. The one with the higher figure is in front only if
    # it meets QoS, never fell, and the figure is what ranks designs.
    plain = (kept_score.shortfall == 0) & (kept_score.merit == sign * kept_score.figure)
    rising = plain & (history.diff() >= 0).all(1) & (history[:, 0] <= final[:, 0])
    ahead = torch.where(rising[:, None], history.maximum(rival), rival)
    history = torch.cat([history[:, :1], torch.where(wins[:, None], ahead, history)[:, 1:]], 1)
    # Where the solver's last figure stands, the float64 one replaces it.
    settled = (history == history[:, -1:]) | torch.isclose(history, final, rtol=1e-5, atol=0)
    history[:, 1:] = torch.where(settled, final, history)[:, 1:]
    winners = [False] * len(wins) if wins.is_meta else wins.tolist()
    status = tuple(
        after if won or after == Status.INTERRUPTED else before
        for won, before, after in zip(winners, kept.status, found.status, strict=True)
    )
    return Outcome(
        design=choose_designs(wins, found.design, kept.design),
        status=status,
        iterations=torch.maximum(kept.iterations, found.iterations),
        history=sign * history,
        failures=torch.where(wins, found.failures, kept.failures),
        stages=kept.stages,
    ), judged
