"""The points from which the trials of a race begin."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from torchsim.kernels._constants import TWO_PI
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._stack import Stack
from torchsim.solvers.driver._stack_variables import StackVariables


@dataclass(frozen=True, eq=False)
class Trial:
    """How a trial differs from the best point so far.

    Attributes:
        shape: The shape to begin from; a number picks one of each stack's `trial_shapes`.
        phases: "turned" adds one random angle to each layer. That leaves the rates as they are,
            but rounds to other levels.
        own: What `Goal.begin_trial` does with the goal's own variables, such as the users' powers.
            Unless they are kept, the multipliers begin afresh too.
        depth: A factor on the heights. Under 1, it frees the atoms that are stuck at a limit.
        heat: A factor on a search's temperature. Trials share their random numbers, so at one
            temperature they would merge.
    """

    shape: int | Literal["kept", "flat"] = "kept"
    phases: Literal["kept", "zero", "random", "turned"] = "kept"
    own: Literal["kept", "reset", "random"] = "reset"
    depth: float = 1.0
    heat: float = 1.0


KEPT = Trial(own="kept")


def trial_shapes(stack: Stack) -> list[np.ndarray]:
    """Shapes [L, N] in other basins than the flat one, the most promising first.

    Layers that alternately close up and open out, as a whole or in stripes, hold the narrowest
    gaps, which couple most strongly. No gradient path from the flat stack finds them all.
    """
    geometry = stack.geometry
    reach = geometry.morph_range
    every_atom = np.ones(geometry.atoms_per_layer)
    alternating = (-1.0) ** np.arange(geometry.layers, 0, -1)[:, None] * every_atom
    packed = np.linspace(1, -1, geometry.layers)[:, None] * every_atom
    whole_layers = [reach * alternating, -reach * alternating, reach * packed]
    if "shifting" in stack.limits.kinds:
        # Good stacks of shifting layers have most layers at a limit, in any order.
        size = geometry.layers, geometry.layers, 1
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
        return [*whole_layers, *np.unique(signs, axis=0) * reach * every_atom]
    if "flexible" not in stack.limits.kinds:
        return []

    depth = reach if geometry.max_step is None else min(reach, geometry.max_step / 2)
    if depth < reach / 2:  # such shallow stripes are nearly flat
        return whole_layers
    row, column = np.divmod(np.arange(geometry.atoms_per_layer), geometry.atoms[0])
    column_stripes = depth * alternating * (-1.0) ** column
    row_stripes = depth * alternating * (-1.0) ** row
    squared_radius = (row - row.mean()) ** 2 + (column - column.mean()) ** 2
    bowl = reach * np.abs(alternating) * (2 * squared_radius / max(squared_radius.max(), 1) - 1)
    if stack.passive or stack.architecture == "hsim":
        return [bowl, column_stripes, *whole_layers[:2], -bowl]
    return [column_stripes, row_stripes, whole_layers[0], bowl, -column_stripes]


def begin_stack(
    variables: StackVariables, x: Tensor, trial: Trial, random: np.random.Generator
) -> None:
    """Change one stack in the points `x` as `trial` says. All drops get the same random numbers."""
    heights = variables.heights(x)
    if trial.shape == "flat":
        heights.zero_()
    elif isinstance(trial.shape, int) and (shapes := trial_shapes(variables.stack)):
        shape = heights.new_tensor(shapes[trial.shape % len(shapes)])
        heights.copy_(valid_shape(variables.limits, shape[None]))
    heights *= trial.depth

    angles = variables.angles(x)
    layers, atoms = angles.shape[1:]
    if trial.phases == "turned":
        angles += angles.new_tensor(random.uniform(0, TWO_PI, (layers, 1)))
    elif trial.phases != "kept":
        largest = TWO_PI if trial.phases == "random" else 0.0
        angles.copy_(angles.new_tensor(random.uniform(0, largest, (layers, atoms))))
