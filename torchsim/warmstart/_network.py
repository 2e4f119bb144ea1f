"""The learned warm start."""

import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchsim import _checks as check
from torchsim._files import PathLike
from torchsim.model._cascade import cascaded_channel
from torchsim.model._design import Design
from torchsim.model._geometry import Geometry
from torchsim.model._limits import ShapeLimits
from torchsim.model._phases import quantize
from torchsim.model._projection import projector
from torchsim.model._rates import root_watts, sinr_of
from torchsim.problem._duality import precoder_from_shares, refined_shares, shares_meeting, sinr_for
from torchsim.problem._problem import PRECODINGS, Problem
from torchsim.warmstart._checkpoint import read_checkpoint, write_checkpoint
from torchsim.warmstart._policy import UserPolicy
from torchsim.warmstart._unrolled import Pass

_MOST_STEPS, _MOST_HIDDEN = 1000, 1024
TRAIN_HINT = "train one with `torchsim train --config FILE`"


def _first_settings(steps: int, layers: int, phase_size: float) -> nn.Parameter:
    """Logits and logs, in the order of `STEP_SETTINGS`."""
    row = [0.5, 0.0, math.log(0.05), math.log(0.3)] + [math.log(phase_size)] * layers
    return nn.Parameter(torch.tensor(row).repeat(steps, 1))


class WarmStart(nn.Module):
    """Proposes a valid design for each drop of a problem; pass it to `optimize` as `init`.

    It begins at learned phases and shapes that suit all drops, then takes `steps` closed-form
    updates whose sizes are learned and whose user weights come from a small graph network. For
    discrete phases it rounds one layer at a time and lets the later layers compensate.

    Args:
        steps: updates of the phases; with none, the network is a constant, blind to the channel.
        shape_steps: how many of them also move the last layer.
        hidden: the width of the graph network.
        seed: of the untrained weights.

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
        self.geometry, self.passive = geometry, check.flag("passive", passive)
        self.precoding = check.choice("precoding", precoding, PRECODINGS)
        self.steps = check.integer("steps", steps, 0, _MOST_STEPS)
        self.shape_steps = check.integer("shape_steps", shape_steps, 0)
        self.hidden = check.integer("hidden", hidden, 1, _MOST_HIDDEN)
        self.metadata: dict[str, Any] = {}  # of a checkpoint: scenario, recipe and validation
        layers = geometry.layers
        self.phases = nn.Parameter(torch.zeros(layers, geometry.atoms_per_layer))
        self.morph = nn.Parameter(torch.zeros(layers, geometry.atoms_per_layer))
        self.settings = _first_settings(self.steps, layers, 0.5)
        self.rounding_settings = _first_settings(layers - 1, layers, 0.3)
        self.policy = UserPolicy(self.hidden, check.integer("seed", seed, 0))

    def arguments(self) -> dict[str, Any]:
        """What rebuilds this network, as plain data."""
        names = ("architecture", "passive", "precoding", "steps", "shape_steps", "hidden")
        plain = {name: getattr(self, name) for name in names}
        return {"geometry": dataclasses.asdict(self.geometry), **plain}

    def check_fits(self, problem: Problem) -> None:
        check.instance("problem", problem, Problem)
        if found := differences(self.arguments(), problem):
            raise ValueError(f"init: the warm start was made for {'; '.join(found)}; {TRAIN_HINT}")

    def shared_shape(self, limits: ShapeLimits) -> Tensor:
        """[1, L, N] in float64: the valid shape that all drops begin with."""
        shape = self.morph.double()[None]
        return projector(limits, shape)(shape)

    def continuous_pass(self, problem: Problem) -> Pass:
        current = Pass(problem, self.policy, self.phases, self.shared_shape(problem.limits))
        for index, settings in enumerate(self.settings):
            # The shape steps are spread evenly, the first of them early.
            due = (index + 0.5) * self.shape_steps % self.steps < self.shape_steps
            current.step(settings, index / self.steps, reshape=due)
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
        phases, morph = quantize(current.phases.double(), problem.bits), current.morph
        if not problem.limits.closed_form:
            morph = projector(problem.limits, morph)(morph)
        g = cascaded_channel(
            self.geometry, problem.scaled_channel, phases, morph, passive=self.passive
        )
        diagonal = self.precoding == "diagonal"
        share = refined_shares(g, current.share, problem.user_weights, diagonal)
        if problem.min_rate is not None:
            sinr_at = functools.partial(sinr_for, g, diagonal=diagonal)
            share = shares_meeting(sinr_at, share, sinr_of(problem.thresholds))
        precoder = root_watts(problem.power_dbm) * precoder_from_shares(g, share, diagonal)
        return Design(phases, morph, precoder)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a safetensors checkpoint."""
        write_checkpoint(path, self.state_dict(), self.arguments(), self.metadata, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "WarmStart":
        tensors, arguments, metadata = read_checkpoint(path)
        try:
            geometry = Geometry(**arguments.pop("geometry"))
            if tensors["phases"].shape != (geometry.layers, geometry.atoms_per_layer):
                raise ValueError("its weights are not of its geometry's size")
            model = cls(geometry, **arguments)
            model.load_state_dict(tensors)
            for name, weights in model.state_dict().items():
                check.finite(name, weights)
        except (ValueError, TypeError, KeyError, RuntimeError) as error:
            raise ValueError(f"{path}: the checkpoint is damaged: {error}") from None
        model.metadata = metadata
        return model


def _physical(geometry: Geometry) -> dict[str, Any]:
    """The geometry without regard to how it was spelled."""
    positions = geometry.antenna_xz() - geometry.atom_xz().mean(0)
    spelled = ("thickness", "antenna_spacing")
    return {name: value for name, value in vars(geometry).items() if name not in spelled} | {
        "gaps": [round(gap, 9) for gap in geometry.layer_gaps],
        "antenna_positions": positions.round(decimals=9).tolist(),
    }


def differences(arguments: dict[str, Any], problem: Problem) -> list[str]:
    """How the problem differs from what a network with these arguments serves."""
    names = ("architecture", "passive", "precoding")
    made = {name: arguments[name] for name in names} | _physical(Geometry(**arguments["geometry"]))
    asked = {name: getattr(problem, name) for name in names} | _physical(problem.geometry)
    for cause, effect in (("layers", "gaps"), ("antennas", "antenna_positions")):
        if made[cause] != asked[cause]:
            del made[effect]
    return [
        f"{name}={made[name]!r}, not {asked[name]!r}" for name in made if made[name] != asked[name]
    ]
