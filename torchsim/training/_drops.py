"""The drops that a run trains and validates on. Each batch is a function of its number alone."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchsim._support import _checks as check
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.channels._scenario import sample_channels
from torchsim.problem._problem import Problem
from torchsim.training._recipe import Recipe

Sampler = Callable[..., Channel]

# Added to the recipe's seed, to stay far from the seeds that people report results on.
TRAINING_SEED = 1_000_000
VALIDATION_SEED = 2_000_000
_VALIDATION_SHARE = 5  # at most one in so many of a user's own drops is held out
# The random streams of a batch: which drops it has, and all else.
_DROP_STREAM = 3
_OTHER_STREAM = 5
_SET_BY_TRAINING = ("drops", "users", "seed", "first_drop", "dtype", "device")


class _Drawn:
    """Fresh drops from `sample_channels` or from the user's sampler."""

    def __init__(self, recipe: Recipe, sampler: Sampler) -> None:
        self._recipe = recipe
        self._sampler = sampler
        self._users = np.atleast_1d(recipe.users)
        if recipe.precoding == "diagonal":
            self._users = self._users.clip(max=recipe.geometry.antennas)
        self._middle_users = int(np.ceil(self._users.mean()))

        signature = inspect.signature(sampler)
        names = signature.parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in names.values())
        allowed = [*names, *recipe.scenario] if takes_any else names
        allowed = [name for name in allowed if name not in _SET_BY_TRAINING]
        self._settings = check.table("scenario", recipe.scenario, allowed)
        self._takes_users = takes_any or "users" in names
        if "geometry" in names:
            self._settings["geometry"] = recipe.geometry
        try:
            signature.bind(**self._keywords(1, 1, 0, 0))
        except TypeError as error:
            raise TypeError(
                "channel: expected a sampler that takes drops, seed and first_drop by keyword, "
                f"got one that does not fit ({error})"
            ) from None

    def _keywords(self, drops: int, users: int, seed: int, first_drop: int) -> dict[str, Any]:
        keywords = {"drops": drops, "seed": seed + self._recipe.seed, "first_drop": first_drop}
        if self._takes_users:
            keywords["users"] = users
        return keywords | self._settings

    def _draw(self, drops: int, users: int, seed: int, first_drop: int = 0) -> Channel:
        channel = self._sampler(**self._keywords(drops, users, seed, first_drop))
        if not isinstance(channel, Channel):
            got = type(channel).__name__
            raise TypeError(f"channel: expected the sampler to return a Channel, got {got}")
        if channel.drops != drops:
            raise check.expected("channel", f"the sampler to return {drops} drops", channel.drops)
        return channel.detach()

    def batch(self, number: int, random: np.random.Generator, typical: bool) -> Channel:
        users = self._middle_users
        if not typical:
            users = int(random.integers(self._users[0], self._users[-1] + 1))
        size = self._recipe.batch_size
        return self._draw(size, users, TRAINING_SEED, first_drop=number * size)

    def past(self, count: int) -> Channel:
        return self._draw(count, self._middle_users, TRAINING_SEED)

    def validation(self) -> Channel:
        return self._draw(self._recipe.validation_drops, self._middle_users, VALIDATION_SEED)


class _Given:
    """The user's own drops. The last ones are held out for validation."""

    def __init__(self, recipe: Recipe, channel: Channel) -> None:
        check_fits(recipe.geometry, channel)
        if channel.drops < 2:
            raise ValueError(f"channels: expected at least 2 drops, got {channel.drops}")
        self._channel = channel
        self._batch_size = recipe.batch_size
        held_out = min(recipe.validation_drops, max(1, channel.drops // _VALIDATION_SHARE))
        self._for_training = channel.drops - held_out

    def batch(self, number: int, random: np.random.Generator, typical: bool) -> Channel:
        return self._channel[random.integers(0, self._for_training, self._batch_size)]

    def past(self, count: int) -> Channel:
        return self._channel[: min(count, self._for_training)]

    def validation(self) -> Channel:
        return self._channel[self._for_training :]


class Drops:
    """`source` is the user's drops or sampler; without it, the recipe's scenario is drawn."""

    def __init__(self, recipe: Recipe, source: Channel | Sampler | None) -> None:
        self.recipe = recipe
        self.source = source
        self._supply: _Drawn | _Given
        if isinstance(source, Channel):
            self._supply = _Given(recipe, source)
        elif source is None or callable(source):
            self._supply = _Drawn(recipe, sample_channels if source is None else source)
        else:
            got = type(source).__name__
            raise TypeError(f"channel: expected a Channel or a function that draws one, got {got}")

    def _stream(self, batch: int, stream: int) -> np.random.Generator:
        return np.random.default_rng([TRAINING_SEED + self.recipe.seed, batch, stream])

    def channel(self, batch: int, typical: bool = False) -> Channel:
        """The drops of a batch. They have a random number of users, or the `typical` one."""
        return self._channel_and_stream(batch, typical)[0]

    def _channel_and_stream(self, batch: int, typical: bool) -> tuple[Channel, np.random.Generator]:
        random = self._stream(batch, _DROP_STREAM)
        return self._supply.batch(batch, random, typical), random

    def random(self, batch: int) -> np.random.Generator:
        """For all that is random in a batch beside its drops."""
        return self._stream(batch, _OTHER_STREAM)

    def past(self, count: int) -> Channel:
        """So many training drops, or all that there are."""
        return self._supply.past(count)

    @cached_property
    def _held_out(self) -> Channel:
        return self._supply.validation()

    def validation_channel(self) -> Channel:
        """Fixed drops that no batch has, in the middle of the range of users."""
        return self._held_out

    def validation(self) -> Problem:
        return self.problem(self._held_out)

    def problem(self, channel: Channel) -> Problem:
        """The recipe's problem on these drops, in the middle of the range of powers."""
        recipe = self.recipe
        return Problem(
            recipe.geometry,
            channel,
            recipe.architecture,
            power_dbm=float(np.mean(recipe.power_dbm)),
            noise_dbm=recipe.noise_dbm,
            precoding=recipe.precoding,
            passive=recipe.passive,
            propagation=recipe.propagation,
            atom=recipe.atom,
        )

    def digest(self) -> str | None:
        """What tells the user's drops from others. A sampler is known by its validation drops."""
        if self.source is None:
            return None
        if isinstance(self.source, Channel):
            return _digest(self.source)
        # Another processor draws the same drops but for their last bits.
        return _digest(self._held_out.to(torch.float32))

    def sampler_fault(self) -> str | None:
        """How the user's sampler misuses its seed, if it does."""
        if not callable(self.source):
            return None
        first = _digest(self.channel(0, typical=True))
        if first != _digest(self.channel(0, typical=True)):
            return "gives other drops for the same seed and first_drop, so the run cannot resume"
        if first == _digest(self.channel(1, typical=True)):
            return "ignores first_drop, so every batch has the same drops"
        if _digest(self.past(self._held_out.drops)) == _digest(self._held_out):
            return "ignores seed, so training sees the validation drops"
        return None


def _digest(channel: Channel) -> str:
    digest = hashlib.sha256()
    for name, part in vars(channel).items():
        if part is not None and name != "delay":  # training has no band
            digest.update(part.numpy(force=True).tobytes())
    return digest.hexdigest()
