"""What the training of every start shares: its validation and its rivals."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn

from torchsim.model._design import Design
from torchsim.problem._plain_designs import flat_start
from torchsim.problem._problem import Problem
from torchsim.problem._score import score
from torchsim.training._recipe import Recipe
from torchsim.training._trainee import Figures, Trainee
from torchsim.training.starts._drops import StartDrops
from torchsim.warmstart._carried_over import as_in_the_paper, carried_over
from torchsim.warmstart._shipped import shipped_network, shipped_start_serves

ZERO_FORCING = "Zero-forcing"
SHIPPED = "Shipped start"
_PIXELS_PER_ATOM = 16


def on_device(problem: Problem, device: torch.device) -> Problem:
    return problem.replace(channel=problem.channel.to(device))


def _mean_sum_rate(problems: list[Problem], start: Callable[[Problem], Design]) -> float:
    rates = [score(problem, start(problem)).rates.sum(1) for problem in problems]
    return torch.cat(rates).mean().item()


def _shipped_start(problem: Problem) -> Design:
    network = shipped_network(brief=False)
    return carried_over(problem, network(as_in_the_paper(problem)))


class StartTrainee(Trainee):
    """A network that turns a problem into a design."""

    drops: StartDrops
    # Clipped gradients are equally long, so batches count alike whatever their power and users.
    gradient_clip = 0.05

    def __init__(self, recipe: Recipe, drops: StartDrops, network: nn.Module) -> None:
        super().__init__(recipe, drops, network)
        self._validations = drops.validations()
        if recipe.bits is not None:
            self.columns = (*self.columns, ("rounded_sum_rate", f"With {recipe.bits}-bit phases"))

    def design(self, problem: Problem) -> Design:
        """The network's valid design."""
        return self.network(problem)

    def _figures(self, start: Callable[[Problem], Design], device: torch.device) -> Figures:
        problems = [on_device(problem, device) for problem in self._validations]
        figures = {"sum_rate": _mean_sum_rate(problems, start)}
        if self.recipe.bits is not None:
            rounded = [problem.replace(bits=self.recipe.bits) for problem in problems]
            figures["rounded_sum_rate"] = _mean_sum_rate(rounded, start)
        return figures

    @cached_property
    def _zero_forcing(self) -> Figures:
        return self._figures(flat_start, torch.device("cpu"))

    def validate(self, device: torch.device) -> Figures:
        figures = self._figures(self.design, device)
        figures["gain_over_zero_forcing"] = figures["sum_rate"] - self._zero_forcing["sum_rate"]
        return figures

    def validation_conditions(self) -> dict[str, float]:
        if len(self._validations) == 1:
            return super().validation_conditions()
        return {"drops": sum(problem.drops for problem in self._validations)}

    def rivals(self) -> dict[str, Figures]:
        rivals = {ZERO_FORCING: self._zero_forcing}
        if shipped_start_serves(self._validations[0]):
            rivals[SHIPPED] = self._figures(_shipped_start, torch.device("cpu"))
        return rivals

    def pictures(self, device: torch.device) -> dict[str, Tensor]:
        """One drop's layers side by side, from black at the back of the range to white in front."""
        problem = on_device(self._validations[0][0], device)
        geometry = problem.geometry
        grey = 0.5 + self.design(problem).morph[0] / (2 * geometry.morph_range or 1)
        tiles = nn.functional.pad(grey.unflatten(1, geometry.atoms[::-1]), (0, 1), value=0.5)
        picture = torch.cat(list(tiles), 1)
        for axis in (0, 1):
            picture = picture.repeat_interleave(_PIXELS_PER_ATOM, axis)
        return {"shapes": picture[None]}
