"""The learned warm start for one geometry."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._checkpoints import load_weights, reporting_damage
from torchsim._support._files import PathLike
from torchsim.model._cascade import cascaded_channel
from torchsim.model._design import Design
from torchsim.model._geometry import Geometry
from torchsim.model.atoms._phases import quantize
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.model.shapes._projection import projector
from torchsim.problem._problem import PRECODINGS, Problem
from torchsim.warmstart._checkpoint import (
    FIXED_FORMAT,
    Checkpoint,
    read_checkpoint,
    write_checkpoint,
)
from torchsim.warmstart._general import MOST_HIDDEN, MOST_STEPS, GeneralWarmStart
from torchsim.warmstart._hardware import check_papers_system, differences
from torchsim.warmstart._precoding import with_precoder
from torchsim.warmstart.one_geometry._policy import UserPolicy
from torchsim.warmstart.one_geometry._unrolled import Pass


def _first_settings(steps: int, layers: int, phase_size: float) -> nn.Parameter:
    """A row for each update, as `StepSettings.of` reads it."""
    momentum_logit = 0.5
    damping = 1.0
    shape_size = 0.05
    power_size = 0.3
    sizes = [damping, shape_size, power_size, *[phase_size] * layers]
    row = [momentum_logit, *map(math.log, sizes)]
    return nn.Parameter(torch.tensor(row).repeat(steps, 1))


class WarmStart(nn.Module):
    """Proposes a valid design for each drop, on one geometry; pass it to `optimize` as `init`.

    It begins at learned phases and shapes that suit all drops, then takes `steps` gradient updates
    whose sizes are learned. For discrete phases it rounds one layer at a time and lets the later
    layers compensate. `GeneralWarmStart` reaches higher rates.

    Args:
        geometry: The only stack that it serves.
        architecture: `"rsim"`, `"dsim"`, `"hsim"` or `"sfim"`.
        passive: As in `Problem`.
        precoding: `"full"` or `"diagonal"`.
        steps: The number of updates of the phases. With 0, the network ignores the channel.
        shape_steps: How many of them also move the last layer.
        hidden: The width of the graph network that weighs the users.
        seed: The seed of the first weights.

    Example:
        >>> from torchsim import sample_channels
        >>> WarmStart(Geometry())(Problem(Geometry(), sample_channels(2), bits=2))
        Design(phases=[2, 6, 36], morph=[2, 6, 36], precoder=[2, 6, 4])
    """

    def __init__(
        self,
        geometry: Geometry,
        architecture: str = "sfim",
        *,
        passive: bool = False,
        precoding: str = "full",
        steps: int = 12,
        shape_steps: int = 2,
        hidden: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.architecture = ShapeLimits(geometry, architecture).architecture
        self.geometry = geometry
        self.passive = check.flag("passive", passive)
        self.precoding = check.choice("precoding", precoding, PRECODINGS)
        self.steps = check.integer("steps", steps, 0, MOST_STEPS)
        self.shape_steps = check.integer("shape_steps", shape_steps, 0)
        self.hidden = check.integer("hidden", hidden, 1, MOST_HIDDEN)
        self.metadata: dict[str, Any] = {}  # of a checkpoint: scenario, recipe and validation
        layers = geometry.layers
        self.phases = nn.Parameter(torch.zeros(layers, geometry.atoms_per_layer))
        self.morph = nn.Parameter(torch.zeros(layers, geometry.atoms_per_layer))
        self.settings = _first_settings(self.steps, layers, phase_size=0.5)
        self.rounding_settings = _first_settings(layers - 1, layers, phase_size=0.3)
        self.policy = UserPolicy(self.hidden, check.integer("seed", seed, 0))

    def arguments(self) -> dict[str, Any]:
        """What rebuilds this network, as plain data."""
        names = ("architecture", "passive", "precoding", "steps", "shape_steps", "hidden")
        plain = {name: getattr(self, name) for name in names}
        return {"geometry": dataclasses.asdict(self.geometry), **plain}

    def check_fits(self, problem: Problem) -> None:
        check_papers_system(problem)
        options = {name: getattr(self, name) for name in ("architecture", "passive", "precoding")}
        if found := differences(self.geometry, options, problem):
            raise ValueError(
                f"init: the warm start was made for {'; '.join(found)}; "
                "train one with `torchsim train --config FILE`"
            )

    def shared_shape(self, limits: ShapeLimits) -> Tensor:
        """[1, L, N] in float64: the valid shape that all drops begin with."""
        shape = self.morph.double()[None]
        return projector(limits, shape)(shape)

    def continuous_pass(self, problem: Problem) -> Pass:
        current = Pass(problem, self.policy, self.phases, self.shared_shape(problem.limits))
        for index, settings in enumerate(self.settings):
            # The shape steps are spread evenly, the first of them early.
            reshape = (index + 0.5) * self.shape_steps % self.steps < self.shape_steps
            current.step(settings, index / self.steps, reshape)
        return current

    def round_(self, current: Pass, bits: int) -> None:
        for layer in range(self.geometry.layers):
            current.round_next_layer(bits)
            if self.steps and layer < len(self.rounding_settings):
                current.step(
                    self.rounding_settings[layer], 1 + layer / self.geometry.layers, reshape=False
                )

    def forward(self, problem: Problem) -> Design:
        """A float64 design within every limit. Power moves to users under their minimum rate."""
        self.check_fits(problem)
        current = self.continuous_pass(problem)
        if problem.bits is not None:
            self.round_(current, problem.bits)
        phases = quantize(current.phases.double(), problem.bits)
        morph = current.morph
        if not problem.limits.closed_form:
            morph = projector(problem.limits, morph)(morph)
        g = cascaded_channel(
            self.geometry, problem.scaled_channel, phases, morph, passive=self.passive
        )
        return with_precoder(problem, phases, morph, g, current.share)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a safetensors checkpoint of format 1.

        Args:
            path: The file.
            overwrite: Replace a file that exists.
        """
        content = Checkpoint(FIXED_FORMAT, self.state_dict(), self.arguments(), self.metadata)
        write_checkpoint(path, content, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "WarmStart | GeneralWarmStart":
        """Read a checkpoint of any format.

        Args:
            path: The file.

        Returns:
            A `WarmStart` for format 1, and a `GeneralWarmStart` for format 2.
        """
        version, tensors, arguments, metadata = read_checkpoint(path)
        if version != FIXED_FORMAT:
            return GeneralWarmStart.load(path)
        with reporting_damage(path):
            geometry = Geometry(**arguments.pop("geometry"))
            if tensors["phases"].shape != (geometry.layers, geometry.atoms_per_layer):
                raise ValueError("its weights are not of its geometry's size")
            model = cls(geometry, **arguments)
            load_weights(model, tensors)
        model.metadata = metadata
        return model


Network = WarmStart | GeneralWarmStart
