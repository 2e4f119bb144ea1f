"""`baseline`: the rivals in a paper's figure, each with its own best precoder."""

import dataclasses
import time
from typing import Any

import numpy as np

from torchsim._optimize import optimize
from torchsim._support import _checks as check
from torchsim._support._runtime import one_torch_thread, plain_tensors
from torchsim.model._design import Design, choose_designs
from torchsim.model._hardware import resolve_propagation
from torchsim.model._no_stack import NoStack
from torchsim.problem._hold import HOLDABLE
from torchsim.problem._options import defaults_of
from torchsim.problem._plain_designs import random_start
from torchsim.problem._problem import Problem, changed_problem
from torchsim.problem._result import Result
from torchsim.problem._score import beats, score

BASELINES = ("bare", "digital", "random")


def baseline(
    problem: Problem, kind: str, *, samples: int = 1, seed: int = 0, **options: Any
) -> Result:
    """A rival that optimises no stack, for the problem's own objective, power, band and model.

    Args:
        problem: The users, the budget and the constraints. `min_rate="zf"` keeps the rates that it
            asks of this problem.
        kind: `"bare"`, the antennas where they are, with no stack; `"digital"`, an antenna and an
            RF chain at each atom of the flat last layer; or `"random"`, the flat stack with random
            phases or states. The first two always have full precoding.
        samples: For `"random"`: each drop takes the best of this many, as from a codebook.
        seed: The seed of the random phases.
        **options: For `optimize`, such as `solver`, `device`, `workers` or `progress`.

    Returns:
        A result like that of `optimize`. Without a stack, its phases and heights are zeros.

    Example:
        >>> from torchsim import Geometry, Problem, sample_channels
        >>> baseline(Problem(Geometry(), sample_channels(2)), "digital").precoder.shape
        torch.Size([2, 36, 4])
    """
    began = time.perf_counter()
    check.instance("problem", problem, Problem)
    kind, samples = check.choice("kind", kind, BASELINES), check.integer("samples", samples)
    for name in {"init", "hold"} & options.keys():
        raise check.expected(name, "none, as a baseline has its own", options[name])
    problem.stack.hardware.require_gradient("baseline")
    with plain_tensors(), one_torch_thread():
        if kind == "random":
            result = _best_random(problem, samples, check.integer("seed", seed, 0), options)
        elif samples > 1:
            raise check.expected("samples", f"1 for {kind!r}, which draws nothing", samples)
        else:
            rival = _without_stack(problem, kind == "digital")
            result = optimize(rival, init="zf", hold=HOLDABLE, seed=seed, **options)
    return dataclasses.replace(result, init=kind, seconds=time.perf_counter() - began)


def _without_stack(problem: Problem, digital: bool) -> Problem:
    geometry, model = problem.geometry, resolve_propagation(problem.propagation)
    if digital:
        places = geometry._atom_xz() - np.array(geometry.centre_xz)
        geometry = geometry.replace(antenna_positions=places)
    return changed_problem(
        problem,
        geometry=geometry,
        propagation=NoStack(model, digital),
        architecture="rsim",
        **defaults_of(problem, lambda option: option.needs_layers),
    )


def _best_random(problem: Problem, samples: int, seed: int, options: dict[str, Any]) -> Result:
    flat = problem.user_weights.new_zeros(problem.drops, *problem.limits.upper.shape)

    def solved(start: Design) -> Result:
        return optimize(problem, init=start, hold=HOLDABLE, seed=seed, **options)

    best = solved(random_start(problem, slice(0, problem.drops), seed, 0, flat))
    design = best.design
    for sample in range(1, samples):
        if best.interrupted:
            return best
        best = solved(random_start(problem, slice(0, problem.drops), seed, sample, flat))
        new, old = (score(best.problem, each) for each in (best.design, design))
        design = choose_designs(beats(new, old, problem.drops_per_group), best.design, design)
    return solved(design) if samples > 1 else best
