"""The designs that a run begins from."""

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsim._support import _checks as check
from torchsim._support._runtime import warn_caller
from torchsim._support._tensors import has_values
from torchsim.model._design import Design, choose_designs
from torchsim.problem._buildable import design_at, made_buildable
from torchsim.problem._constraints import TOLERANCE
from torchsim.problem._hold import with_held
from torchsim.problem._plain_designs import flat_start, random_start
from torchsim.problem._problem import Problem
from torchsim.problem._saving import RESULT_SUFFIXES
from torchsim.problem._score import beats, score
from torchsim.warmstart._carried_over import as_in_the_paper, carried_over
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._own import completed, own_proposal
from torchsim.warmstart._shipped import shipped_network, shipped_start_serves
from torchsim.warmstart.one_geometry._network import Network, WarmStart

_NAMES = ("auto", "zf", "random", "learned")


@dataclass(frozen=True)
class Start:
    """`build(chunk, drops)` gives the valid start of the problem's `drops`, which are `chunk`."""

    name: str
    warm: bool
    build: Callable[[Problem, slice], Design]
    remarks: Sequence[str] = ()  # for the result's notes; `build` may add to them


def resolve_start(
    problem: Problem, init: Any, seed: int, hold: tuple[str, ...] = (), searched: bool = False
) -> Start:
    """Check `init` against the whole problem, before any work. A `Design` must be `fitted`.

    `searched` tells that a whole run of the fast solver follows.
    """
    if isinstance(init, Design):
        return _given_start(problem, init, hold)
    if isinstance(init, str) and init in _NAMES:
        if init == "random":
            return Start("random", False, lambda chunk, drops: random_start(chunk, drops, seed))
        if init == "auto" and shipped_start_serves(problem):
            return _automatic_start(problem, hold, searched)
        if init != "learned":
            return Start("zf", False, lambda chunk, _: flat_start(chunk))
    elif callable(init) and not isinstance(init, Network):
        return _own_start(problem, init, hold)
    return _learned_start(problem, _network(problem, init))


# A design, or a user's function that gives one


def on_table(problem: Problem, given: Design, remarks: list[str]) -> Design:
    """A design for other atoms is carried over to a table by the nearest states."""
    stack = problem.stack
    if not stack.is_discrete or stack.bits is not None:
        return given
    if has_values(given.phases) and not stack.controls.can_set(given.phases).all():
        remarks.append("The start's phases were rounded to the nearest states of the table.")
    return design_at(problem, stack.angles_of(given), given.morph, given.precoder)


def _changed_shape(problem: Problem, design: Design) -> str | None:
    """A remark, if the problem cannot take the design's shape."""
    if not has_values(design.morph) or problem.limits.violation(design.morph).max() <= TOLERANCE:
        return None
    change = "flattened" if problem.architecture == "rsim" else "moved to the nearest valid shape"
    kind = problem.architecture.upper()
    return f"The start has a shape that {kind} cannot take, so it was {change}."


def _given_start(problem: Problem, given: Design, hold: tuple[str, ...]) -> Start:
    def build(chunk: Problem, drops: slice) -> Design:
        return with_held(made_buildable(chunk, given[drops]), given[drops], hold)

    remarks = []
    if changed := _changed_shape(problem, given):
        remarks.append(f"{changed} hold=('morph',) (--hold morph) keeps a shape as it is.")
    return Start("given", True, build, remarks)


def _own_start(
    problem: Problem, function: Callable[[Problem], Any], hold: tuple[str, ...]
) -> Start:
    # It is called once, so that it sees the drops as its user numbers them.
    proposed = own_proposal(problem, function)

    def build(chunk: Problem, drops: slice) -> Design:
        return completed(chunk, proposed._replace(design=proposed.design[drops]))

    remarks = []
    # A function may rely on the projection, but who holds its shape expects that very shape.
    if "morph" in hold and (changed := _changed_shape(problem, proposed.design)):
        remarks.append(f"{changed} To hold a shape as it is, give a Design as init.")
    return Start("own", True, build, remarks)


# The library's networks


def _automatic_start(problem: Problem, hold: tuple[str, ...], searched: bool) -> Start:
    """For each drop, the better of the shipped network's design and the flat stack."""
    # A whole run of the fast solver ends no higher from a finished start than from a brief one.
    # Rounding and passive gaps make up less well for a weak start, and a held part not at all.
    brief = searched and not (problem.stack.is_discrete or problem.passive or hold)
    network = shipped_network(brief)

    def build(chunk: Problem, _: slice) -> Design:
        relative = as_in_the_paper(chunk)
        learned = carried_over(chunk, network(relative))
        # The solver soon passes the flat stack's sum rate, but may miss constraints that it meets.
        if brief and relative is chunk and chunk.min_rate is None:
            return learned
        flat = flat_start(chunk)
        flat_wins = beats(score(chunk, flat), score(chunk, learned), chunk.drops_per_group)
        return choose_designs(flat_wins, flat, learned)

    return Start("learned", True, build, network._remarks(problem))


def _learned_start(problem: Problem, network: Network) -> Start:
    """Who asked for this start hears its remarks as warnings, and not only in the notes."""
    remarks = []
    if isinstance(network, GeneralWarmStart):
        remarks = list(network._remarks(problem))
    if not shipped_start_serves(problem):
        remarks.append(
            "The start designs for the paper's model, so it may be weak with "
            f"propagation={problem.stack.model.name!r}. A network of your own can be trained there."
        )
    for remark in remarks:
        warn_caller(remark)

    def build(chunk: Problem, _: slice) -> Design:
        relative = as_in_the_paper(chunk)
        if type(network) is not GeneralWarmStart:  # a subclass may have its own `forward`
            return carried_over(chunk, network(relative))
        design, remark = network._design_and_remark(relative)
        if remark is not None and remark not in remarks:
            remarks.append(remark)
            warn_caller(remark)
        return carried_over(chunk, design)

    return Start("learned", True, build, remarks)


def _network(problem: Problem, init: Any) -> Network:
    """From `"learned"`, a network or the path of a checkpoint."""
    if isinstance(init, Network):
        network = copy.deepcopy(init)  # the caller's stays where it is
    elif not isinstance(init, str | os.PathLike):
        kinds = "a name, a Design, a function, a module or a checkpoint's path"
        raise TypeError(f"init: expected {kinds}, got {type(init).__name__}")
    elif init == "learned":
        if not shipped_start_serves(problem):
            what = f"'zf', 'random' or a Design with propagation={problem.stack.model.name!r}"
            why = "the learned start is for the paper's model"
            raise check.expected("init", f"{what} ({why})", init)
        return shipped_network(brief=False)
    else:
        network = _load(init)
    network.check_fits(as_in_the_paper(problem))
    return network.to(problem.device)


def _load(path: str | os.PathLike[str]) -> Network:
    is_misspelled_name = isinstance(path, str) and not (Path(path).suffix or Path(path).exists())
    if is_misspelled_name:
        check.choice("init", path, _NAMES)
    if Path(path).suffix.lower() in RESULT_SUFFIXES:
        raise ValueError(
            f"init: expected a name, a Design or a checkpoint, got {os.fspath(path)!r}; to "
            "start from a result, save it as .npz and give load_result(path).design"
        )
    return WarmStart.load(path)
