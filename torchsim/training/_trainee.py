"""What the training loop needs from something to train."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsim.training._drops import Drops
from torchsim.training._recipe import Recipe

Figures = dict[str, float]


class Trainee(ABC):
    """A network with its loss and its validation. The loop does everything else.

    Whatever is random must follow from the recipe's seed and the batch's number alone. Then a
    resumed run is exact, and each process of a parallel run gets other drops.
    """

    # The validation figure that chooses the best network. Higher is better.
    criterion = "sum_rate"
    # The columns of the closing table: validation figures, and their titles.
    columns: tuple[tuple[str, str], ...] = (("sum_rate", "Sum rate (bit/s/Hz)"),)
    # The largest norm of a gradient, or None for no limit.
    gradient_clip: float | None = None

    def __init__(self, recipe: Recipe, drops: Drops, network: nn.Module) -> None:
        self.recipe = recipe
        self.drops = drops
        # Its `state_dict` is stored for resuming. Its sizes must not depend on `prepare`.
        self.network = network

    def prepare(self, log: Callable[[Figures], None]) -> None:  # noqa: B027
        """Work on the CPU before the first batch, which a resumed run does not repeat."""

    @abstractmethod
    def loss(self, batch: int, device: torch.device) -> tuple[Tensor, Figures]:
        """What to minimise on the batch with this number, and figures for the log."""

    @abstractmethod
    def validate(self, device: torch.device) -> Figures:
        """The network's figures on the validation drops. It is called without autograd."""

    def validation_conditions(self) -> dict[str, float]:
        """What the validation figures hold for."""
        problem = self.drops.validation()
        return {"drops": problem.drops, "users": problem.users, "power_dbm": problem.power_dbm}

    def rivals(self) -> dict[str, Figures]:
        """Rows for the closing table: what the validation drops give without this training."""
        return {}

    def advice(self, best: Figures, rivals: dict[str, Figures]) -> str | None:
        """A warning about the finished training."""
        return None

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Adam's groups, each with its highest `lr`."""
        return [{"params": list(self.network.parameters()), "lr": self.recipe.learning_rate}]

    def pictures(self, device: torch.device) -> dict[str, Tensor]:
        """Images [channels, height, width] in [0, 1], for the log of each validation."""
        return {}

    @abstractmethod
    def save(self, path: Path, records: dict[str, Any]) -> None:
        """Write the network over `path`. `records` has the scenario, recipe and validation."""

    @abstractmethod
    def load(self, path: Path) -> nn.Module:
        """What `train` returns, from the file that `save` wrote."""

    def identity(self) -> dict[str, Any]:
        """JSON data that tells this run from another one with the same recipe and drops."""
        return {}

    def extra_state(self) -> dict[str, Any]:
        """Tensors and plain data that resuming needs beside the network's `state_dict`."""
        return {}

    def restore_extra_state(self, state: dict[str, Any]) -> None:  # noqa: B027
        """`state` has the keys of `extra_state`, among others."""
