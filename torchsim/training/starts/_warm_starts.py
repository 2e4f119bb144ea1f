"""Training the library's own networks, `WarmStart` and `GeneralWarmStart`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsim.model._design import Design
from torchsim.problem._problem import Problem
from torchsim.training._trainee import Figures
from torchsim.training.starts._gains import fixed_gain, general_gain
from torchsim.training.starts._shape_search import search_origin_, search_shape_
from torchsim.training.starts._start import SHIPPED, StartTrainee, on_device
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._stored_origins import origins_as_data, origins_from_data
from torchsim.warmstart.one_geometry._network import Network, WarmStart

# Factors on the recipe's learning rate.
_WHEN_TRAINED = 0.5  # a network that is trained already has more to lose
_FOR_CONTROLLER = 0.2  # its gradient is a noisy estimate
_FOR_PARAMETER = {
    "morph": 0.1,  # in wavelengths, so one unit is a whole turn of phase
    "policy.update_weight": 0.25,  # each output sums over many weights
    "policy.read_weight": 0.25,
}


class _WarmStartTrainee(StartTrainee):
    network: Network
    _rate_factor = 1.0

    def parameter_groups(self) -> list[dict[str, Any]]:
        rate = self.recipe.learning_rate
        if self.recipe.init is not None:
            rate *= _WHEN_TRAINED
        rate *= self._rate_factor
        return [
            {"params": [parameter], "lr": rate * _FOR_PARAMETER.get(name, 1.0)}
            for name, parameter in self.network.named_parameters()
        ]

    def advice(self, best: Figures, rivals: dict[str, Figures]) -> str | None:
        shipped = rivals[SHIPPED]["sum_rate"]
        if best["sum_rate"] >= shipped:
            return None
        remedy = 'Put init = "learned" in the recipe, to train on from the shipped start'
        if self.recipe.init == "learned":  # then the search chose its origin on too few drops
            remedy = "Raise batch_size, which is also the number of drops in the search"
        return (
            f"The trained start reaches {best['sum_rate']:.3g} bit/s/Hz, which is below the "
            f"shipped start's {shipped:.3g}. {remedy}, and choose another folder."
        )

    def save(self, path: Path, records: dict[str, Any]) -> None:
        self.network.metadata = records
        self.network.save(path, overwrite=True)

    def load(self, path: Path) -> Network:
        return WarmStart.load(path)


class OneGeometryTrainee(_WarmStartTrainee):
    network: WarmStart

    def prepare(self, log: Callable[[Figures], None]) -> None:
        if self.recipe.init is None:  # else the phases and the shape are trained ones
            for problem in self.drops.typical():
                search_shape_(self.network, problem, self.recipe, log)

    def loss(self, batch: int, device: torch.device) -> tuple[Tensor, Figures]:
        problem = on_device(self.drops.training(batch), device)
        gain, sum_rate = fixed_gain(self.network, problem, self.recipe.bits)
        return -gain, {"sum_rate": sum_rate.item()}


class GeneralTrainee(_WarmStartTrainee):
    network: GeneralWarmStart
    _rate_factor = _FOR_CONTROLLER

    def prepare(self, log: Callable[[Figures], None]) -> None:
        for problem in self.drops.typical():
            search_origin_(self.network, problem, self.recipe, log)
        self.network._find_adapted_origin(self.recipe.record())

    def design(self, problem: Problem) -> Design:
        return self.network._design_and_remark(problem)[0]

    def loss(self, batch: int, device: torch.device) -> tuple[Tensor, Figures]:
        problem, regime, demand, random = self.drops.lesson(batch)
        problem = on_device(problem, device)
        gain, sum_rate = general_gain(self.network, problem, regime, demand, random)
        return -gain, {"sum_rate": sum_rate.item()}

    def extra_state(self) -> dict[str, Any]:
        return {"origins": origins_as_data(self.network._stored)}

    def restore_extra_state(self, state: dict[str, Any]) -> None:
        self.network._stored = origins_from_data(*state["origins"])
        self.network._find_adapted_origin(self.recipe.record())
