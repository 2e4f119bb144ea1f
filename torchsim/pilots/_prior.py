"""What past drops say about the next: where the paths are, and how strong the users are."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsim._support._complex import squared
from torchsim.model.channels._channel import Channel
from torchsim.pilots._grid import Grid, departures, share_behind

# A user's power is taken to be one of these levels, counted from the typical power.
LEVEL_STEP_DB = 6.0
_LEVELS_EACH_WAY = 12
# Without past drops, lower levels are unlikely. Else a user who is not heard would get the lowest
# level and an estimate of nearly zero, to which a fair design would give all its power.
_AUDIBLE_LEVELS_BELOW = 2
# No direction and no level is ruled out, so that an unexpected user is still found.
_SURPRISE = 0.01
_LEVEL_SURPRISE = 1e-4
_STRONG_SHARE = 0.7  # of a user's power in its strongest path, if there are no past drops
_MOST_USERS = 8000  # more do not change the statistics
_SPREAD = 2.0  # n users are each spread over this many radians / √n, about their distance

# Drops are unlike the prior beyond these limits.
_RARE = 0.02  # a direction's chance, over that of a typical user's direction
_STRAY_SHARE = 0.2  # of the users, or of their power
_OTHER_SHARE = 0.3  # difference of the strongest path's mean share of the power


class Paths(NamedTuple):
    """The paths of U users, on a grid."""

    power: Tensor  # [U], of all paths together
    strongest: Tensor  # [U], the index of the strongest path's direction
    strong_share: Tensor  # [U], its share of the power
    others: Tensor  # [D], the mean share of the other paths in each direction

    @classmethod
    def of(cls, grid: Grid, channel: Channel) -> "Paths":
        """Users without any channel are left out."""
        directions = departures(channel)
        if directions is None or grid.is_matrix:
            return cls._of_responses(grid, channel.response(grid.geometry).flatten(0, 1))
        powers = squared(channel.values).flatten(0, 1)
        present = powers.sum(1) > 0
        powers = powers[present]
        index = grid.nearest(directions).flatten(0, 1)[present]
        shares = powers / powers.sum(1, keepdim=True)
        strong_share, path = shares.max(1, keepdim=True)
        others = torch.zeros_like(grid.directions[:, 0])
        others.index_add_(0, index.flatten(), shares.scatter(1, path, 0).flatten())
        strongest = index.gather(1, path)[:, 0]
        return cls(powers.sum(1), strongest, strong_share[:, 0], others / len(powers))

    @classmethod
    def _of_responses(cls, grid: Grid, responses: Tensor) -> "Paths":
        """The strongest path is the best match, and the others are the spectrum of the rest."""
        waves = grid.receivers().response(grid.geometry)[0] / math.sqrt(responses.shape[1])
        responses = responses[squared(responses).sum(1) > 0]
        strongest = []
        strong_share = []
        spectrum = torch.zeros_like(grid.directions[:, 0])
        for part in responses.split(grid.rows_at_once):
            unit = part / part.norm(dim=1, keepdim=True)
            matches = unit @ waves.mH
            share, best = squared(matches).max(1)
            rest = unit - matches.gather(1, best[:, None]) * waves[best]
            spectrum += squared(rest @ waves.mH).sum(0)
            strongest.append(best)
            strong_share.append(share)
        shares = torch.cat(strong_share)
        spectrum = nn.functional.normalize(spectrum, p=1, dim=0)
        others = spectrum * (1 - shares.mean()).clamp(min=0)
        return cls(squared(responses).mean(1), torch.cat(strongest), shares, others)


class Belief(NamedTuple):
    """A user of power 1 has one strong path and diffuse ones, all with Gaussian gains."""

    log_chance: Tensor  # [D], that the strong path has each direction
    strong: Tensor  # its variance
    diffuse: Tensor  # [D], the variance of each direction

    @property
    def variances(self) -> Tensor:
        """[D], of both kinds of path together."""
        return self.log_chance.softmax(0) * self.strong + self.diffuse


class Prior(nn.Module):
    """Statistics on a grid of `directions`. Until `fit`, users are anywhere in front."""

    chance: Tensor  # [D], of the strongest path's direction
    others: Tensor  # [D], as in `Paths`
    strong_share: Tensor  # the mean of that in `Paths`
    typical_db: Tensor  # the users' mean power in dB
    level_chance: Tensor  # [levels]
    users: Tensor  # how many the statistics are from

    def __init__(self, directions: Tensor, typical_db: float) -> None:
        super().__init__()
        # As many users as the layer shows area to each direction.
        chance = directions[:, 1].clamp(min=0) + _SURPRISE
        chance = chance / chance.sum()
        level_chance = chance.new_ones(2 * _LEVELS_EACH_WAY + 1)
        level_chance[: _LEVELS_EACH_WAY - _AUDIBLE_LEVELS_BELOW] = 0
        self.register_buffer("chance", chance)
        self.register_buffer("others", (1 - _STRONG_SHARE) * chance)
        self.register_buffer("strong_share", chance.new_tensor(_STRONG_SHARE))
        self.register_buffer("typical_db", chance.new_tensor(typical_db))
        self.register_buffer("level_chance", level_chance / level_chance.sum())
        self.register_buffer("users", chance.new_tensor(0, dtype=torch.long))

    def fit(self, grid: Grid, channel: Channel) -> None:
        paths = Paths.of(grid, channel[: max(_MOST_USERS // channel.users, 1)])
        users = len(paths.power)
        if users == 0:
            raise ValueError("prior: expected drops with a channel, got only zeros")
        width = max(grid.step / 3, _SPREAD / math.sqrt(users))
        counts = paths.strongest.bincount(minlength=len(self.chance)).to(self.chance)
        self.chance = grid.smoothed(counts / users, width)
        self.others = grid.smoothed(paths.others, width)
        self.strong_share = paths.strong_share.mean()
        self.typical_db = 10 * paths.power.log10().mean()
        counts = self._level_of(paths.power).bincount(minlength=len(self.level_chance))
        self.level_chance = counts.to(self.level_chance) / users
        self.users.fill_(users)

    def _level_of(self, power: Tensor) -> Tensor:
        steps = (10 * power.log10() - self.typical_db.item()) / LEVEL_STEP_DB
        return steps.round().clamp(-_LEVELS_EACH_WAY, _LEVELS_EACH_WAY).long() + _LEVELS_EACH_WAY

    def levels(self) -> tuple[Tensor, Tensor]:
        """The power of each level in dB, and the logarithm of its chance."""
        steps = torch.arange(-_LEVELS_EACH_WAY, _LEVELS_EACH_WAY + 1, device=self.chance.device)
        return self.typical_db + LEVEL_STEP_DB * steps, (self.level_chance + _LEVEL_SURPRISE).log()

    def belief(self) -> Belief:
        floor = _SURPRISE / len(self.chance)
        return Belief((self.chance + floor).log(), self.strong_share, self.others + floor)

    def differences(self, grid: Grid, channel: Channel) -> list[str]:
        """Clauses that say how the drops are far from those that were fitted."""
        if self.users == 0:
            behind = share_behind(channel)
            if behind > _STRAY_SHARE:
                return [f"{behind:.0%} of the power leaves backwards, not to the front"]
            return []
        paths = Paths.of(grid, channel[: max(_MOST_USERS // channel.users, 1)])
        users = len(paths.power)
        if users == 0:
            return []
        found = []
        chance = self.chance.to(paths.power)
        stray = int((chance[paths.strongest] < _RARE * chance.square().sum()).sum())
        if stray > _STRAY_SHARE * users:
            found.append(f"{stray} of {users} users have their strongest path in other directions")

        # A level next to one that was seen is not far.
        seen = (self.level_chance > 0).to(paths.power)
        near = nn.functional.max_pool1d(seen[None], 3, stride=1, padding=1)[0] > 0
        if (~near[self._level_of(paths.power)]).sum() > _STRAY_SHARE * users:
            change = 10 * paths.power.log10().mean().item() - self.typical_db.item()
            found.append(f"the users have other path gains ({change:+.0f} dB on average)")

        share = paths.strong_share.mean().item()
        if abs(share - self.strong_share.item()) > _OTHER_SHARE:
            found.append(
                f"the strongest path has {share:.0%} of a user's power instead of "
                f"{self.strong_share.item():.0%}"
            )
        return found
