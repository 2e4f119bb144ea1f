"""The designs that a run begins from."""

import copy
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchsim._support import _checks as check
from torchsim._support._complex import unit_rows
from torchsim._support._tensors import has_values
from torchsim.model._design import Design, choose_designs
from torchsim.model._rates import root_watts
from torchsim.problem._buildable import design_at, made_buildable
from torchsim.problem._constraints import TOLERANCE
from torchsim.problem._duality import from_shares
from torchsim.problem._hold import with_held
from torchsim.problem._options import defaults_of
from torchsim.problem._plain_designs import flat_start, random_start
from torchsim.problem._problem import Problem
from torchsim.problem._saving import RESULT_SUFFIXES
from torchsim.problem._score import beats, score
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._shipped import shipped_network
from torchsim.warmstart.one_geometry._network import Network, WarmStart

_NAMES = ("auto", "zf", "random", "learned")
_SERVING_RATE = 2.0  # bit/s/Hz


@dataclass(frozen=True)
class Start:
    """`build(chunk, drops)` gives the valid start of the problem's `drops`, which are `chunk`."""

    name: str
    warm: bool
    build: Callable[[Problem, slice], Design]
    remarks: tuple[str, ...] = ()  # for the result's notes


def _with_new_beams(problem: Problem, design: Design) -> Design:
    """For a design whose precoder was made for another G. The users keep about their powers."""
    g = problem.downlink.cascade(problem.stack.angles_of(design), design.morph)[
        :, :, : problem.users
    ]
    share = unit_rows(torch.linalg.vector_norm(design.precoder, dim=1))
    unit = from_shares(g, share[:, None].expand(g.shape[:3]), problem.precoding == "diagonal")
    precoder = root_watts(problem.power_dbm) * unit
    return made_buildable(problem, Design(design.phases, design.morph, precoder, design.states))


def _better_of_flat(problem: Problem, learned: Design) -> Design:
    flat = flat_start(problem)
    wins = beats(score(problem, flat), score(problem, learned), problem.drops_per_group)
    return choose_designs(wins, flat, learned)


def _as_in_the_paper(problem: Problem) -> Problem:
    """What a learned start is asked for: the sum rate, with ideal atoms at the carrier.

    Other objectives get minimum rates: a stack shaped for few users is a poor start for them.
    """
    changes: dict[str, Any] = {}
    plain = defaults_of(problem, lambda option: not option.in_paper)
    if any(getattr(problem, name) is not default for name, default in plain.items()):
        changes = plain | {
            "channel": problem.channel._on_subcarriers(1),
            "bits": problem.stack.controls.bits,
            "min_rate": None if problem.min_rate is None else problem.thresholds,
        }
    if not problem.criterion.structure.is_sum_rate:
        changes["objective"] = "sum-rate"
        if not problem.criterion.structure.above_sum_rate:
            changes["min_rate"] = (_SERVING_RATE * (problem.user_weights > 0)).maximum(
                problem.thresholds
            )
    return problem.replace(**changes) if changes else problem


def on_table(problem: Problem, given: Design, remarks: list[str]) -> Design:
    """A design for other atoms is carried over to a table by the nearest states."""
    if problem.stack.controls.count is None or problem.bits is not None:
        return given
    if has_values(given.phases) and not problem.stack.controls.can_set(given.phases).all():
        remarks.append("The start's phases were rounded to the nearest states of the table.")
    return design_at(problem, problem.stack.angles_of(given), given.morph, given.precoder)


def _given_start(problem: Problem, given: Design, hold: tuple[str, ...]) -> Start:
    def build(chunk: Problem, drops: slice) -> Design:
        return with_held(made_buildable(chunk, given[drops]), given[drops], hold)

    if not has_values(given.morph) or problem.limits.violation(given.morph).max() <= TOLERANCE:
        return Start("given", True, build)
    change = "flattened" if problem.architecture == "rsim" else "moved to the nearest valid shape"
    remark = (
        f"The start has a shape that {problem.architecture.upper()} cannot take, so it was "
        f"{change}. hold=('morph',) (--hold morph) keeps a shape as it is."
    )
    return Start("given", True, build, (remark,))


def resolve_start(
    problem: Problem, init: Any, seed: int, hold: tuple[str, ...] = (), searched: bool = False
) -> Start:
    """Check `init` against the whole problem, before any work. A `Design` must be `fitted`.

    `searched` tells that a whole run of the fast solver follows. That ends no higher from a
    finished learned start than from a brief one.
    """
    if isinstance(init, Design):
        return _given_start(problem, init, hold)
    name = init if isinstance(init, str) else None
    if name == "random":
        return Start(name, False, lambda chunk, drops: random_start(chunk, drops, seed))
    learnable = problem.stack.hardware.model._is_chain
    if name == "learned" and not learnable:
        what = f"'zf', 'random' or a Design with propagation={problem.stack.model.name!r}"
        raise check.expected("init", f"{what} (the learned start is for the paper's model)", init)
    if name == "zf" or (name == "auto" and not learnable):
        return Start("zf", False, lambda chunk, _: flat_start(chunk))
    # Rounding and passive gaps make up less well for a weak start, and a held part not at all.
    smooth = problem.stack.controls.count is None and not problem.passive
    brief = name == "auto" and searched and smooth and not hold
    model = shipped_network(brief) if name in ("auto", "learned") else _model(problem, init)

    def learned(chunk: Problem, _: slice) -> Design:
        simpler = _as_in_the_paper(chunk)
        design = made_buildable(chunk, model(simpler))
        if not chunk.stack.hardware.is_ideal:
            design = _with_new_beams(chunk, design)
        # The solver soon passes the flat stack's sum rate, but may miss constraints that it meets.
        if name != "auto" or (brief and simpler is chunk and chunk.min_rate is None):
            return design
        return _better_of_flat(chunk, design)

    remarks = model._remarks(problem) if isinstance(model, GeneralWarmStart) else ()
    if remarks and name != "auto":  # who asked for this start hears at once, not only in the notes
        warnings.warn(remarks[0], stacklevel=3)
    return Start("learned", True, learned, remarks)


def _model(problem: Problem, init: Any) -> Network:
    if isinstance(init, Network):
        model = copy.deepcopy(init)  # the caller's stays where it is
    elif not isinstance(init, str | os.PathLike):
        kinds = "a name, a Design, a WarmStart or a checkpoint's path"
        raise TypeError(f"init: expected {kinds}, got {type(init).__name__}")
    else:
        if isinstance(init, str) and not (Path(init).suffix or Path(init).exists()):
            check.choice("init", init, _NAMES)
        if Path(init).suffix.lower() in RESULT_SUFFIXES:
            raise ValueError(
                f"init: expected a name, a Design or a checkpoint, got {os.fspath(init)!r}; to "
                "start from a result, save it as .npz and give load_result(path).design"
            )
        model = WarmStart.load(init)
    model.check_fits(_as_in_the_paper(problem))
    return model.to(problem.device)
