"""Races between trials, and the point from which each drop's next stage begins."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.problem._groups import group_max
from torchsim.solvers.driver._goal import Goal
from torchsim.solvers.driver._multipliers import begin_near_limits, breaks_constraint
from torchsim.solvers.driver._stages import Cut, Stage
from torchsim.solvers.driver._state import Ranking, State
from torchsim.solvers.driver._trials import Trial, begin_stack

_CLEAR_LEAD = 0.003  # a share of the value; less is within the tolerance of a slow run


class Race:
    """A race begins from each drop's champion, and its winner may replace that champion.

    A champion need not be valid: it is where the steps go on. The `Incumbent` has the best valid
    point.

    Attributes:
        rows: The trials that are still running.
        trials: The most rows that one drop has.
        trusted: [drops]: the start is so good that the optional stages are left out.
        has_ended_once: Whether some race is over.
    """

    def __init__(self, goal: Goal, start: State) -> None:
        """`start` has a row for each drop, with its readings."""
        self.rows = start
        self.trials = 1
        self.trusted = torch.zeros_like(start.drop, dtype=torch.bool)
        self.has_ended_once = False
        self._goal = goal
        self._drops = start.size
        self._champions = start
        self._defends = torch.zeros_like(self.trusted)  # [drops]: a winner must beat the champion

    @property
    def has_begun(self) -> bool:
        return self.rows is not self._champions

    def begin(self, stage: Stage, resting: Tensor, random: np.random.Generator) -> None:
        """With the stage's trials, or the champions alone, for the drops that are not `resting`."""
        precision = torch.float64 if stage.precise else torch.float32
        self._champions = self._champions.in_precision(precision)
        if not stage.rematch:
            self._defends.fill_(False)
        sitting_out = resting | self.trusted if stage.optional else resting
        self.rows = self._champions.where(~sitting_out)
        self.trials = 1
        if stage.trials and self.rows.size:
            self._begin_trials(stage.trials, random)

    def _begin_trials(self, trials: Sequence[Trial], random: np.random.Generator) -> None:
        drop = self.rows.drop
        self.trials = len(trials)
        self.rows = self.rows.repeated(len(trials))
        for trial, x in zip(trials, self.rows.x.chunk(len(trials)), strict=True):
            for stack in self._goal.variables.stacks:
                begin_stack(stack, x, trial, random)
            if trial.own != "kept":
                self._goal.begin_trial(x, drop, trial, random)
        if any(trial.own != "kept" for trial in trials):
            self.rows.terms.copy_(self.rows.first_terms)

    def ranking(self) -> Ranking:
        standing = self._goal.standing(self.rows, penalised=True)
        return self.rows.ranking(standing, self.trials, self._drops)

    def leaders(self, ranking: Ranking) -> State:
        """A copy of each drop's first row."""
        return self.rows.where(ranking.place == 0, self._drops)

    def cut(self, cut: Cut, ranking: Ranking) -> None:
        """Drop the trials that have lost."""
        rows = self.rows
        size = self._goal.size(rows)
        in_contention = (ranking.place < cut.keep) & (ranking.behind <= cut.margin * size)
        staying = (ranking.place == 0) | in_contention
        if cut.trust_margin is not None and has_values(size):
            self._judge_start(staying, most_gain=cut.trust_margin * size)
        self.rows = rows.where(staying, cut.keep * self._drops)

    def _judge_start(self, staying: Tensor, most_gain: Tensor) -> None:
        """Trust a drop's start if its own trial alone is `staying`, and has gained little."""
        rows = self.rows
        is_rival = rows.trial > 0  # trial 0 goes on from the start
        gain = self._goal.standing(rows, penalised=True) - self._champion_standing(rows)
        gained_little = gain <= most_gain  # false for NaN
        doubted = staying & (is_rival | ~gained_little)
        self.trusted.fill_(True)
        self.trusted[rows.drop[doubted]] = False

    def end(self) -> None:
        """The winner of each drop replaces its champion if it is better."""
        if not self.rows.size:
            return
        self.has_ended_once = True
        winners = self.leaders(self.ranking()) if self.trials > 1 else self.rows
        standing = self._goal.standing(winners, penalised=True)
        holds_out = self._champion_standing(winners) >= standing.nan_to_num()
        champion_stays = self._defends[winners.drop] & holds_out  # one that is NaN never does
        self._champions.overwrite(winners, ~champion_stays)
        self._defends[winners.drop] = True

    def _champion_standing(self, rows: State) -> Tensor:
        """[B], for the drops of `rows`. It is not kept, since a goal may change its scale."""
        return self._goal.standing(self._champions, penalised=True)[rows.drop]

    def moved_champions(self, wanted: Tensor, x: Tensor) -> State:
        """A copy of the `wanted` [drops] champions, at the feasible points `x` of all drops."""
        rows = self._champions.where(wanted)
        rows.x.copy_(x[rows.drop])
        rows.forget_steps()
        begin_near_limits(rows)
        return rows

    def go_on_where_better(self, rows: State) -> None:
        """With those of the feasible `rows` whose champion is lower, or breaks a constraint."""
        champions = self._champions.select(rows.drop)
        standing = self._goal.standing(rows, penalised=False)
        lead = standing - self._goal.standing(champions, penalised=False)
        is_ahead = lead > _CLEAR_LEAD * self._goal.size(champions)
        is_broken = breaks_constraint(champions, self._goal.levels(champions))
        self.rows = rows.where(group_max(is_ahead | is_broken, self._goal.variables.group))
        self.trials = 1

    def retire(self, leaving: Tensor) -> None:
        """These rows leave the batch, and become their drops' champions."""
        self._champions.overwrite(self.rows, leaving)
        self.rows = self.rows.where(~leaving)
