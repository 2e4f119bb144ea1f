"""The problems that a recipe trains and validates on. Each is a function of its number alone."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsim.model._rates import DEFAULT_POWER_DBM
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.channels._scenario import sample_channels
from torchsim.model.shapes._limits import ARCHITECTURES
from torchsim.problem._problem import Problem
from torchsim.warmstart._origin import Regime, usual_regime
from torchsim.warmstart._recipe import Recipe
from torchsim.warmstart._tasks import CROWDED_DBM, CROWDED_USERS, PAPER_USERS, own_task, random_task

# Far from the seeds that people report results on.
_TRAINING_SEED, _VALIDATION_SEED = 1_000_000, 2_000_000
_VALIDATION_SHARE = 5  # at most one in so many of a user's own drops is held out
_VALIDATION_TASKS = 16
_BITS = {None: 0.58, 1: 0.07, 2: 0.28, 3: 0.07}  # and their shares of the batches
_DEMANDS = (0.1, 0.5)
_SEARCH_DROPS = 48
_OWN_GEOMETRY_EVERY = 3  # batches


class Lesson(NamedTuple):
    """One batch for a general network. `demand` times a drop's mean rate is its minimum rate."""

    problem: Problem
    regime: Regime
    demand: float
    random: np.random.Generator


class Drops:
    def __init__(self, recipe: Recipe, channel: Channel | None) -> None:
        self._recipe, self._own = recipe, channel
        self._users, self._power = np.atleast_1d(recipe.users), np.atleast_1d(recipe.power_dbm)
        self._held_out = recipe.validation_drops
        if channel is not None:
            check_fits(recipe.geometry, channel)
            if channel.drops < 2:
                raise ValueError(f"channels: expected at least 2 drops, got {channel.drops}")
            self._held_out = min(self._held_out, max(1, channel.drops // _VALIDATION_SHARE))
        elif recipe.precoding == "diagonal":
            self._users = self._users.clip(max=recipe.geometry.antennas)

    def _problem(self, channel: Channel) -> Problem:
        recipe = self._recipe
        return Problem(
            recipe.geometry,
            channel,
            recipe.architecture,
            power_dbm=self._power.mean(),
            noise_dbm=recipe.noise_dbm,
            precoding=recipe.precoding,
            passive=recipe.passive,
        )

    def training(self, batch: int, typical: bool = False, spread: bool = True) -> Problem:
        """Fresh drops with a random number of users and random powers, or `typical` ones."""
        recipe, size = self._recipe, self._recipe.batch_size
        random = np.random.default_rng([_TRAINING_SEED + recipe.seed, batch, 3])
        if self._own is not None:
            channel = self._own[random.integers(0, self._own.drops - self._held_out, size)]
        else:
            fewest, most = self._users
            users = self._middle_users if typical else random.integers(fewest, most + 1)
            seed = _TRAINING_SEED + recipe.seed
            channel = sample_channels(size, users, seed, first_drop=batch * size, **recipe.scenario)
        if typical or not spread:
            return self._problem(channel)
        # A problem has one power, so the drops' differences go into their channels.
        low, high = self._power
        gain = 10 ** ((random.uniform(low, high, (size, 1)) - self._power.mean()) / 20)
        return self._problem(channel.scaled(torch.from_numpy(gain).to(channel.values.real)))

    @property
    def _middle_users(self) -> int:
        return int(np.ceil(self._users.mean()))

    def validation(self) -> Problem:
        """Fixed drops, in the middle of the ranges of users and power."""
        if self._own is not None:
            return self._problem(self._own[-self._held_out :])
        seed, scenario = _VALIDATION_SEED + self._recipe.seed, self._recipe.scenario
        return self._problem(sample_channels(self._held_out, self._middle_users, seed, **scenario))

    def validations(self) -> list[Problem]:
        return [self.validation()]

    def typical(self) -> list[Problem]:
        """The problems for which an origin is searched before training."""
        return [self.training(0, typical=True)]

    def _random(self, batch: int) -> np.random.Generator:
        return np.random.default_rng([_TRAINING_SEED + self._recipe.seed, batch, 5])

    def lesson(self, batch: int) -> Lesson:
        """Unlike `training`, with one power for all drops, so that they share an origin."""
        random, recipe = self._random(batch), self._recipe
        problem = self.training(batch, spread=False).replace(
            power_dbm=random.uniform(*self._power),
            bits=recipe.bits if random.random() < 0.5 else None,
        )
        demanding = random.random() < 0.2 and 1 < problem.users <= recipe.geometry.antennas
        regime = usual_regime(problem.replace(min_rate=1.0 if demanding else None))
        return Lesson(problem, regime, demanding * random.uniform(*_DEMANDS), random)


class RandomDrops(Drops):
    """The drops of a recipe with `random_geometries`. Its tasks take turns."""

    def _task(self, seed: int, index: int, own: bool, **changes: Any) -> tuple[Drops, bool]:
        random = np.random.default_rng([seed + self._recipe.seed, index, 4])
        if own:
            task = own_task(random, self._recipe.geometry)
        else:
            task = random_task(random, tuple(self._users), tuple(self._power))
        demanding = task.pop("demanding")
        plain: dict[str, Any] = task | changes | {"init": None, "random_geometries": 0}
        return Drops(dataclasses.replace(self._recipe, **plain), None), demanding

    def lesson(self, batch: int) -> Lesson:
        random, recipe = self._random(batch), self._recipe
        scenario = {"broadside": bool(random.random() < 0.2), **recipe.scenario}
        own_batches, place = divmod(batch + 1, _OWN_GEOMETRY_EVERY)
        index = (batch - own_batches) % recipe.random_geometries if place else batch
        task, demanding = self._task(_TRAINING_SEED, index, not place, scenario=scenario)
        problem = task.training(batch, typical=True)
        regime = usual_regime(problem.replace(min_rate=1.0 if demanding else None))
        bits = list(_BITS)[random.choice(len(_BITS), p=list(_BITS.values()))]
        weights = random.uniform(0.2, 1, problem.users) if random.random() < 0.1 else None
        problem = problem.replace(
            power_dbm=random.uniform(*task._power), bits=recipe.bits and bits, weights=weights
        )
        return Lesson(problem, regime, demanding * random.uniform(*_DEMANDS), random)

    def validations(self) -> list[Problem]:
        """Geometries that training never sees."""
        count = min(_VALIDATION_TASKS, self._held_out)
        each = {"validation_drops": self._held_out // count}
        return [
            self._task(_VALIDATION_SEED, k, False, **each)[0].validation() for k in range(count)
        ]

    def typical(self) -> list[Problem]:
        """The paper's point for every kind of stack, and two hard problems."""
        recipe = self._recipe
        seed = _TRAINING_SEED + recipe.seed
        usual, crowded = (
            self._problem(sample_channels(_SEARCH_DROPS, users, seed, **recipe.scenario))
            for users in (PAPER_USERS, CROWDED_USERS)
        )
        usual = usual.replace(power_dbm=DEFAULT_POWER_DBM)
        kinds = [
            usual.replace(architecture=architecture, passive=passive)
            for architecture in ARCHITECTURES
            for passive in (False, True)
        ]
        return [*kinds, usual.replace(min_rate=1.0), crowded.replace(power_dbm=CROWDED_DBM)]
