"""One iteration of a stage, by the stage's method."""

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import MEMORY
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._stages import STEPS, Stage, ramp
from torchsim.solvers.driver._state import State


def iterate(
    engine: Engine, state: State, stage: Stage, iteration: int, random: np.random.Generator
) -> None:
    """Change `state` in place. `iteration` counts from 0 within the stage."""
    goal = engine.goal
    progress = min((iteration + 1) / stage.iterations, 1)
    if goal.variables.discrete or goal.variables.has_lateral_rows:
        weights = [float(ramp(ends, progress)) for ends in (stage.level_penalty, stage.row_penalty)]
        worth = goal.atom_worth(state)
        state.penalty_weights.copy_(worth[:, None] * worth.new_tensor(weights))
    goal.begin_iteration(state, stage, progress, engine)
    row_steps = torch.from_numpy(goal.variables.row_steps(stage.step_sizes, stage.rounded))
    if stage.method == "adam":
        _adam(engine, state, stage, iteration, row_steps)
    elif stage.method == "search":
        _anneal(engine, state, stage, iteration, random)
        if row_steps.any():  # the other variables follow the new states
            engine.lbfgs(state, row_steps, MEMORY, stage.shaping)
    elif stage.method == "lbfgs":
        # A passive shape that moves is only nearly scored, which would mislead a search.
        if stage.rounded and not (stage.shaping and goal.variables.is_passive):
            _greedy_sweep(engine, state)
        engine.lbfgs(state, row_steps, STEPS, stage.shaping)


def _adam(engine: Engine, state: State, stage: Stage, iteration: int, row_steps: Tensor) -> None:
    rule = engine.adam_rule
    step = iteration * STEPS + np.arange(1, STEPS + 1)
    # Kingma and Ba's correction for moments that begin at zero: √(1 − β₂ᵗ) / (1 − β₁ᵗ).
    correction = np.sqrt(1 - rule.square_decay**step) / (1 - rule.momentum**step)
    factors = stage.step_factor(step / (stage.iterations * STEPS)) * correction
    engine.adam(state, torch.from_numpy(factors)[:, None] * row_steps, stage.shaping)


def _anneal(
    engine: Engine, state: State, stage: Stage, iteration: int, random: np.random.Generator
) -> None:
    """Simulated annealing over the atoms' states, for one stack after another.

    A move may lose up to a slack, drawn as T · Exp(1). A loss Δ is then taken with the probability
    exp(−Δ/T), which is Metropolis's rule at the temperature T.
    """
    goal = engine.goal
    sweep = iteration * stage.sweeps + np.arange(stage.sweeps)
    temperatures = ramp(stage.temperature, sweep / (stage.iterations * stage.sweeps))
    unit = goal.temperature(state, engine) if temperatures.any() else state.value
    if stage.trials:
        unit = unit * unit.new_tensor([trial.heat for trial in stage.trials])[state.trial]
    for stack in goal.variables.discrete:
        slack = random.exponential(size=(stage.sweeps, *stack.limits.upper.shape))
        slack *= temperatures[:, None, None]
        engine.search(state, stack, torch.from_numpy(slack), unit)
    state.curvatures.zero_()  # L-BFGS learned them for other states


def _greedy_sweep(engine: Engine, state: State) -> None:
    for stack in engine.goal.variables.discrete:
        no_slack = torch.from_numpy(np.zeros((1, *stack.limits.upper.shape)))
        engine.search(state, stack, no_slack, state.value)
