"""Trains `Pilots`: the slots' settings and the estimator together."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim.model.channels._channel import Channel
from torchsim.pilots._aperture import relative_error
from torchsim.pilots._pilots import Pilots
from torchsim.pilots._storing import own_names, settings_of
from torchsim.training._drops import Drops
from torchsim.training._recipe import Recipe
from torchsim.training._trainee import Figures, Trainee

_PRIOR_DROPS = 2000
_PHASE_RATE = 15.0  # over the recipe's learning rate; phases need far larger steps than weights
_BETAS = (0.9, 0.99)  # gradients shrink as the settings settle, so Adam must forget early ones
# In bit/s/Hz for each user. On the rate alone, the estimator learns to understate the channel by a
# fifth, which makes the precoder careful and the estimate wrong.
_ERROR_WEIGHT = 3.0


class PilotsTrainee(Trainee):
    """The aim is `Aperture.sum_rate`, since a design for each drop would take far too long."""

    criterion = "array_rate"
    columns = (
        ("array_rate", "Rate of a digital array (bit/s/Hz)"),
        ("nmse_db", "NMSE (dB)"),
    )
    network: Pilots

    def __init__(self, recipe: Recipe, drops: Drops) -> None:
        self._prior = drops.past(_PRIOR_DROPS)
        self._settings: dict[str, Any] = {"passive": recipe.passive, **recipe.pilot_settings()}
        pilots = Pilots(recipe.geometry, prior=self._prior, **self._settings)
        if pilots.method != "learned":
            pilots.estimator.requires_grad_(False)
        super().__init__(recipe, drops, pilots)
        self._snr = 10 ** ((float(np.mean(recipe.power_dbm)) - recipe.noise_dbm) / 10)
        receivers = pilots._grid.receivers()
        self._aperture = pilots._aperture
        self._fields = self._aperture.field(receivers)[0].to(torch.complex64)
        self._responses = receivers.response(recipe.geometry)[0].to(torch.complex64)

    def _gains(self, pilots: Pilots, channel: Channel, random: np.random.Generator) -> Tensor:
        """[B, K, D]: the estimate of `channel` on the grid."""
        receivers = pilots._grid.to(channel.values.device, torch.float32).receivers()
        sensing, exact = pilots._through_slots(receivers, channel)
        draws = random.standard_normal((*exact.shape, 2), dtype=np.float32)
        noise = torch.view_as_complex(torch.from_numpy(draws * np.float32(0.5**0.5)))
        heard = exact + pilots._deviation(channel.users) * noise.to(exact.device)
        return pilots._gains(sensing[0], heard, pilots.method)

    def _field(self, gains: Tensor) -> Tensor:
        return gains @ self._fields.to(gains.device)

    def loss(self, batch: int, device: torch.device) -> tuple[Tensor, Figures]:
        channel = self.drops.channel(batch).to(device, torch.float32)
        true = self._aperture.field(channel)
        estimate = self._field(self._gains(self.network, channel, self.drops.random(batch)))
        rate = self._aperture.sum_rate(true, estimate, self._snr).mean()
        error = relative_error(true, estimate).mean()
        return _ERROR_WEIGHT * channel.users * error - rate, {"array_rate": rate.item()}

    def _validation_batches(self, device: torch.device) -> list[Channel]:
        channel = self.drops.validation_channel().to(device, torch.float32)
        size = self.recipe.batch_size
        return [channel[first : first + size] for first in range(0, channel.drops, size)]

    def _figures(self, pilots: Pilots, device: torch.device) -> Figures:
        random = np.random.default_rng(self.recipe.seed)  # the same noise every time
        rates = []
        errors = []
        for channel in self._validation_batches(device):
            gains = self._gains(pilots, channel, random)
            true = self._aperture.field(channel)
            rates.append(self._aperture.sum_rate(true, self._field(gains), self._snr))
            response = channel.response(self.recipe.geometry)
            errors.append(relative_error(response, gains @ self._responses.to(device)))
        nmse_db = 10 * torch.cat(errors).mean().log10()
        return {"array_rate": torch.cat(rates).mean().item(), "nmse_db": nmse_db.item()}

    def validate(self, device: torch.device) -> Figures:
        return self._figures(self.network, device)

    def rivals(self) -> dict[str, Figures]:
        cpu = torch.device("cpu")
        settings: dict[str, Any] = {**self._settings, "phases": "random"}
        random = Pilots(self.recipe.geometry, prior=self._prior, **settings)
        fields = map(self._aperture.field, self._validation_batches(cpu))
        known = torch.cat([self._aperture.sum_rate(true, true, self._snr) for true in fields])
        return {
            "The channel is known": {"array_rate": known.mean().item()},
            "Random phases, untrained": self._figures(random, cpu),
        }

    def parameter_groups(self) -> list[dict[str, Any]]:
        pilots = self.network
        rate = self.recipe.learning_rate
        return [
            {"params": [pilots.angles], "lr": _PHASE_RATE * rate, "betas": _BETAS},
            {"params": list(pilots.estimator.parameters()), "lr": rate, "betas": _BETAS},
        ]

    def save(self, path: Path, records: dict[str, Any]) -> None:
        self.network.metadata = records
        self.network.save(path, overwrite=True)

    def load(self, path: Path) -> Pilots:
        own = own_names(settings_of(self.network)[0])
        return Pilots.load(path, **{name: getattr(self.network, name) for name in own})
