"""A warm start on a problem that it was not made for.

A network knows the weighted sum rate with minimum rates, for ideal atoms at one frequency. It is
asked for that relative of the problem, and its design is carried over.
"""

from typing import Any

import torch

from torchsim._support._complex import unit_rows
from torchsim.model._design import Design
from torchsim.model._rates import root_watts
from torchsim.problem._buildable import made_buildable
from torchsim.problem._duality import from_shares
from torchsim.problem._options import defaults_of
from torchsim.problem._problem import Problem
from torchsim.warmstart._precoding import users_cascade

_SERVING_RATE = 2.0  # bit/s/Hz; high enough that each user needs a stream of its own


def as_in_the_paper(problem: Problem) -> Problem:
    """The relative that a network is asked for. It is `problem` itself if that is the paper's."""
    changes = _papers_system(problem) | _papers_objective(problem)
    return problem.replace(**changes) if changes else problem


def _papers_system(problem: Problem) -> dict[str, Any]:
    """The changes that give ideal atoms at the carrier, and no probes."""
    plain = defaults_of(problem, lambda option: not option.in_paper)
    if all(getattr(problem, name) is default for name, default in plain.items()):
        return {}
    return plain | {
        "channel": problem.channel._on_subcarriers(1),
        "bits": problem.stack.controls.bits,
        # As numbers, since "zf" would mean other rates in the paper's system.
        "min_rate": None if problem.min_rate is None else problem.thresholds,
    }


def _papers_objective(problem: Problem) -> dict[str, Any]:
    """The changes that give the sum rate."""
    objective = problem.criterion.structure
    if objective.is_sum_rate:
        return {}
    if problem.power_sum is not None and problem.power_sum.exponent == 1:
        return {"objective": "sum-rate", "weights": problem.power_sum.scales}
    if objective.above_sum_rate:
        return {"objective": "sum-rate"}
    # The sum rate may shape the stack for few users, which is a poor start for fairer objectives.
    serving = _SERVING_RATE * (problem.user_weights > 0)
    return {"objective": "sum-rate", "min_rate": serving.maximum(problem.thresholds)}


def carried_over(problem: Problem, design: Design) -> Design:
    """A valid design for `problem`, from one for `as_in_the_paper(problem)`."""
    design = made_buildable(problem, design)
    if problem.stack.has_papers_atoms:
        return design
    # Other atoms and frequencies give another G, so the beams are made again. The users keep
    # about their powers.
    g = users_cascade(problem, design)
    share = unit_rows(torch.linalg.vector_norm(design.precoder, dim=1))
    unit = from_shares(g, share[:, None].expand(g.shape[:3]), problem.precoding == "diagonal")
    precoder = root_watts(problem.power_dbm) * unit
    return made_buildable(problem, Design(design.phases, design.morph, precoder, design.states))
