"""The problems that a start trains and validates on."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsim.model._rates import DEFAULT_POWER_DBM
from torchsim.model.channels._scenario import sample_channels
from torchsim.model.shapes._limits import ARCHITECTURES
from torchsim.problem._problem import Problem
from torchsim.training._drops import TRAINING_SEED, VALIDATION_SEED, Drops
from torchsim.training.starts._tasks import (
    CROWDED_DBM,
    CROWDED_USERS,
    PAPER_USERS,
    own_task,
    random_task,
)
from torchsim.warmstart._origin import Regime, usual_regime

_DEMANDS = (0.1, 0.5)  # the range of minimum rates, as shares of the mean rate
# The shares of the batches that have each feature, on one geometry.
_ROUNDED_SHARE = 0.5
_DEMANDING_SHARE = 0.2
# The same on random geometries.
_BITS_SHARES = {None: 0.58, 1: 0.07, 2: 0.28, 3: 0.07}
_BROADSIDE_SHARE = 0.2
_WEIGHTED_SHARE = 0.1
_WEIGHTS = (0.2, 1)  # their range
_OWN_GEOMETRY_EVERY = 3  # batches
_VALIDATION_TASKS = 16
_SEARCH_DROPS = 48
_TASK_STREAM = 4


class Lesson(NamedTuple):
    """One batch for a general network. `demand` times a drop's mean rate is its minimum rate."""

    problem: Problem
    regime: Regime
    demand: float
    random: np.random.Generator


def _regime(problem: Problem, demanding: bool) -> Regime:
    """The regime asks only whether there are minimum rates, not how high they are."""
    return usual_regime(problem.replace(min_rate=1.0) if demanding else problem)


def _demand(random: np.random.Generator, demanding: bool) -> float:
    share = random.uniform(*_DEMANDS)  # drawn in any case, so that later draws stay as they are
    return share if demanding else 0.0


class StartDrops(Drops):
    """The drops of one geometry."""

    def training(self, batch: int) -> Problem:
        """A batch in which each drop has a random power."""
        channel, random = self._channel_and_stream(batch, typical=False)
        # A problem has one power, so the drops' differences go into their channels.
        low, high = np.atleast_1d(self.recipe.power_dbm)
        gain_db = random.uniform(low, high, (channel.drops, 1)) - (low + high) / 2
        gain = torch.from_numpy(10 ** (gain_db / 20)).to(channel.values.real)
        return self.problem(channel.scaled(gain))

    def random_power_dbm(self, random: np.random.Generator) -> float:
        return random.uniform(*np.atleast_1d(self.recipe.power_dbm))

    def lesson(self, batch: int) -> Lesson:
        """A batch with one power for all drops, so that they share an origin."""
        random = self.random(batch)
        problem = self.problem(self.channel(batch)).replace(
            power_dbm=self.random_power_dbm(random),
            bits=self.recipe.bits if random.random() < _ROUNDED_SHARE else None,
        )
        can_serve_all = 1 < problem.users <= problem.geometry.antennas
        demanding = random.random() < _DEMANDING_SHARE and can_serve_all
        return Lesson(problem, _regime(problem, demanding), _demand(random, demanding), random)

    def validations(self) -> list[Problem]:
        return [self.validation()]

    def typical(self) -> list[Problem]:
        """The problems for which an origin is searched before training."""
        return [self.problem(self.channel(0, typical=True))]


class RandomDrops(StartDrops):
    """The drops of a recipe with `random_geometries`. Its tasks take turns."""

    def _task(self, seed: int, index: int, own: bool, **changes: Any) -> tuple[StartDrops, bool]:
        """The drops of a task, and whether they get minimum rates."""
        recipe = self.recipe
        random = np.random.default_rng([seed + recipe.seed, index, _TASK_STREAM])
        if own:
            task = own_task(random, recipe.geometry)
        else:
            users, power_dbm = np.atleast_1d(recipe.users, recipe.power_dbm)
            task = random_task(random, tuple(users), tuple(power_dbm))
        plain: dict[str, Any] = {"init": None, "random_geometries": 0}
        fields = task.recipe_fields | changes | plain
        return StartDrops(dataclasses.replace(recipe, **fields), None), task.demanding

    def lesson(self, batch: int) -> Lesson:
        random = self.random(batch)
        scenario = {"broadside": bool(random.random() < _BROADSIDE_SHARE), **self.recipe.scenario}
        own_batches, place = divmod(batch + 1, _OWN_GEOMETRY_EVERY)
        on_own_geometry = place == 0
        index = batch
        if not on_own_geometry:  # the tasks repeat, so that each origin is searched only once
            index = (batch - own_batches) % self.recipe.random_geometries
        task, demanding = self._task(TRAINING_SEED, index, on_own_geometry, scenario=scenario)
        problem = task.problem(task.channel(batch, typical=True))
        regime = _regime(problem, demanding)

        bits = list(_BITS_SHARES)[random.choice(len(_BITS_SHARES), p=list(_BITS_SHARES.values()))]
        if self.recipe.bits is not None:
            problem = problem.replace(bits=bits)
        if random.random() < _WEIGHTED_SHARE:
            problem = problem.replace(weights=random.uniform(*_WEIGHTS, problem.users))
        problem = problem.replace(power_dbm=task.random_power_dbm(random))
        return Lesson(problem, regime, _demand(random, demanding), random)

    def validations(self) -> list[Problem]:
        """Geometries that training never sees."""
        count = min(_VALIDATION_TASKS, self.recipe.validation_drops)
        each = self.recipe.validation_drops // count
        return [
            self._task(VALIDATION_SEED, index, own=False, validation_drops=each)[0].validation()
            for index in range(count)
        ]

    def typical(self) -> list[Problem]:
        """The paper's point for every kind of stack, and two hard problems."""

        def with_users(users: int, power_dbm: float) -> Problem:
            seed = TRAINING_SEED + self.recipe.seed
            channel = sample_channels(_SEARCH_DROPS, users, seed, **self.recipe.scenario)
            return self.problem(channel).replace(power_dbm=power_dbm)

        usual = with_users(PAPER_USERS, DEFAULT_POWER_DBM)
        kinds = [
            usual.replace(architecture=architecture, passive=passive)
            for architecture in ARCHITECTURES
            for passive in (False, True)
        ]
        return [*kinds, usual.replace(min_rate=1.0), with_users(CROWDED_USERS, CROWDED_DBM)]
