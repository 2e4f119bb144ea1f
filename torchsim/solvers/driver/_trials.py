"""The points from which the trials of a race begin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from torchsim.kernels._constants import TWO_PI
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.model.shapes._projection import valid_shape
from torchsim.solvers.driver._variables import Variables

_LEAST_RANDOM_AMPLITUDE = 0.2


@dataclass(frozen=True, eq=False)
class Trial:
    """How a trial differs from the best point so far.

    Attributes:
        shape: [L, N] heights to begin from, or `None` to keep the shape.
        phases: "turned" adds one random angle to each layer. That leaves the rates as they are,
            but rounds to other levels.
        powers: Of the users.
        depth: A factor on the heights. Under 1, it frees the atoms that are stuck at a limit.
        heat: A factor on a search's temperature. Trials share their random numbers, so at one
            temperature they would merge.
    """

    shape: np.ndarray | None = None
    phases: Literal["kept", "zero", "random", "turned"] = "kept"
    powers: Literal["kept", "equal", "random"] = "equal"
    depth: float = 1.0
    heat: float = 1.0


KEPT = Trial(powers="kept")


def trial_shapes(limits: ShapeLimits, passive: bool) -> list[np.ndarray]:
    """Shapes in other basins than the flat one, the most promising first.

    Layers that alternately close up and open out, as a whole or in stripes, hold the narrowest
    gaps, which couple most strongly. No gradient path from the flat stack finds them all.
    """
    geometry, kinds = limits.geometry, limits.kinds
    row, column = np.divmod(np.arange(geometry.atoms_per_layer), geometry.atoms[0])
    alternate = (-1.0) ** np.arange(geometry.layers, 0, -1)[:, None] * np.ones_like(row)
    packed = np.linspace(1, -1, geometry.layers)[:, None] * np.ones_like(row)
    whole_layers = [geometry.morph_range * shape for shape in (alternate, -alternate, packed)]
    if "flexible" not in kinds:
        # Good stacks of shifting layers have most layers at a limit, in any order.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (geometry.layers, geometry.layers, 1))
        corners = np.unique(signs, axis=0) * geometry.morph_range * np.ones_like(row)
        return [*whole_layers, *corners] if "shifting" in kinds else []
    radius = (row - row.mean()) ** 2 + (column - column.mean()) ** 2
    bowl = geometry.morph_range * np.abs(alternate) * (2 * radius / max(radius.max(), 1) - 1)
    depth = min(
        geometry.morph_range, np.inf if geometry.max_step is None else geometry.max_step / 2
    )
    stripes = [depth * alternate * (-1.0) ** index for index in (column, row)]
    if depth < geometry.morph_range / 2:
        return whole_layers
    if passive or limits.architecture == "hsim":
        return [bowl, stripes[0], *whole_layers[:2], -bowl]
    return [*stripes, whole_layers[0], bowl, -stripes[0]]


def begin_trials(
    variables: Variables, x: Tensor, trials: Sequence[Trial], random: np.random.Generator
) -> None:
    """Change the copies in `x` [trials · B, R, P]. Every drop gets the same random numbers."""
    for trial, rows in zip(trials, x.chunk(len(trials)), strict=True):
        phases, heights = (variables.view(rows, name) for name in ("phases", "morph"))
        if trial.shape is not None:
            shape = heights.new_tensor(trial.shape)[None]
            heights.copy_(valid_shape(variables.limits, shape))
        heights *= trial.depth
        if trial.phases == "turned":
            phases += phases.new_tensor(random.uniform(0, TWO_PI, (phases.shape[1], 1)))
        elif trial.phases != "kept":
            largest = TWO_PI if trial.phases == "random" else 0.0
            phases.copy_(phases.new_tensor(random.uniform(0, largest, phases.shape[1:])))
        if trial.powers == "kept":
            continue
        for name in (name for name, block in variables.blocks.items() if block.resets):
            variables.view(rows, name).zero_()
        amplitudes = variables.view(rows, "amplitudes").fill_(1.0)
        if trial.powers == "random":
            drawn = random.exponential(size=amplitudes.shape[-1]) ** 2 + _LEAST_RANDOM_AMPLITUDE
            amplitudes.copy_(amplitudes.new_tensor(drawn / np.sqrt(np.mean(drawn**2))))
