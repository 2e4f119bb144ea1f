"""`optimize` and `evaluate`: they join a problem, a start and a solver."""

import dataclasses
import os
import time
from collections.abc import Sequence
from typing import Any

import torch

from torchsim._solving import (
    Designed,
    Request,
    assemble,
    limits_broken_by,
    scored_in_chunks,
    solve_all,
)
from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._runtime import one_torch_thread, plain_tensors
from torchsim.model._design import Design
from torchsim.pilots._designing import after_last_slot, check_pilots, estimated
from torchsim.pilots._pilots import Pilots
from torchsim.problem._buildable import fitted
from torchsim.problem._hold import HOLDABLE, admitting
from torchsim.problem._options import checked_parts
from torchsim.problem._own_model import check_own_model
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.problem._status import Status
from torchsim.solvers._protocol import Outcome, Solver, unchanged
from torchsim.solvers._ranking import Scored
from torchsim.solvers._registry import resolve_solver


def optimize(
    problem: Problem,
    *,
    solver: str | Solver = "fast",
    init: Any = "auto",
    max_iterations: int | None = None,
    restarts: int = 1,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    max_memory_gb: float | None = None,
    hold: Sequence[str] | str = (),
    pilots: Pilots | PathLike | None = None,
) -> Result:
    """Choose each drop's precoder, phases and shapes for the problem's objective.

    Ctrl-C returns the best designs so far, marked as interrupted.

    Args:
        problem: What to optimise.
        solver: `"fast"`, `"ao"` (the paper's algorithm), `"ao-local"`, a settings object such as
            `FastSolver(effort=4)`, or your own `Solver`.
        init: `"zf"` (flat, zero phases, zero-forcing), `"random"`, `"learned"`, `"auto"` (learned
            in the paper's model, else `"zf"`), a `Design`, a `WarmStart` or the path of a
            checkpoint. A `Design` with one drop serves every drop. It may also be a function or a
            module that takes the `Problem` and returns phases, `(phases, morph)` or a `Design`.
        max_iterations: The limit for each restart; by default the solver's own. 0 returns the
            start, moved within the limits and scored.
        restarts: The number of runs for each drop; the best is kept. Each run after the first
            begins with the start's shape and random phases.
        seed: The seed of the random starts. The same seed gives the same result.
        device: Where to compute, by default where the channel is. The device needs float64.
        progress: Show a bar; by default on a terminal, once the run has taken a second.
        workers: Cores to use; by default `torch.get_num_threads()`.
        max_memory_gb: Refuse a request estimated above this; by default the free memory.
        hold: `"morph"`, `"phases"` or both: these parts of the start are kept exactly. With both,
            only the precoder is solved for. Any architecture can hold a bent shape.
        pilots: `Pilots`, or the path of their checkpoint. The design then knows only their estimate
            of the channel, with the noise of `seed`. The rates and `feasible` are those of the true
            channel.

    Returns:
        The designs with their rates, computed in float64.

    Example:
        >>> from torchsim import Geometry, sample_channels
        >>> problem = Problem(Geometry(layers=2), sample_channels(2), min_rate="zf")
        >>> optimize(problem).feasible
        tensor([True, True])
    """
    began = time.perf_counter()
    check.instance("problem", problem, Problem)
    method = resolve_solver(solver)
    if max_iterations is not None:
        max_iterations = check.integer("max_iterations", max_iterations, 0)
    restarts = check.integer("restarts", restarts)
    seed = check.integer("seed", seed, 0)
    workers = torch.get_num_threads() if workers is None else check.integer("workers", workers)
    if progress is not None:
        check.flag("progress", progress)
    hold = checked_parts("hold", hold, HOLDABLE)
    problem.stack.hardware.require_gradient("optimize")
    if hasattr(method, "check"):
        method.check(problem)
    request = Request(
        method, init, max_iterations, restarts, seed, progress, workers, max_memory_gb, hold
    )
    with plain_tensors(), one_torch_thread():
        if device is not None:
            problem = problem.replace(channel=problem.channel.to(check.usable_device(device)))
        check.signal_to_noise(problem.scaled_channel.values)
        check_own_model(problem)
        if pilots is None:
            return assemble(problem, solve_all(problem, request), began)
        if isinstance(pilots, str | os.PathLike):
            pilots = Pilots.load(pilots)
        return _from_pilots(problem, pilots, request, began)


def _from_pilots(problem: Problem, pilots: Pilots, request: Request, began: float) -> Result:
    """Only the pilots and the final score read the true channel, which `problem` has."""
    check_pilots(pilots, problem)
    estimate = estimated(pilots, problem, request.seed)
    designed = solve_all(estimate.problem, request)
    outcome = designed.best.outcome
    if pilots.last_slot and Status.INTERRUPTED not in outcome.status:
        estimate = after_last_slot(pilots, problem, estimate, outcome.design, request.seed)
        outcome = _with_new_precoder(estimate.problem, outcome, request)
    on_true_channel = _rescored(problem, designed, outcome)
    result = assemble(problem, on_true_channel, began)
    return dataclasses.replace(
        result,
        remarks=(*estimate.remarks, *result.remarks),
        pilot_slots=estimate.slots,
        nmse=estimate.nmse,
    )


def _with_new_precoder(problem: Problem, outcome: Outcome, request: Request) -> Outcome:
    only_precoder = request._replace(init=outcome.design, hold=HOLDABLE, restarts=1)
    return dataclasses.replace(
        outcome, design=solve_all(problem, only_precoder).best.outcome.design
    )


def _rescored(problem: Problem, designed: Designed, outcome: Outcome) -> Designed:
    """For designs that were made on another channel. This one decides which drops are feasible."""
    status = [Status.STALLED if it == Status.QOS_NOT_MET else it for it in outcome.status]
    outcome = dataclasses.replace(outcome, status=tuple(status))
    problem = admitting(problem, outcome.design, designed.hold)
    return designed._replace(
        problem=problem, best=Scored(outcome, scored_in_chunks(problem, outcome.design))
    )


def evaluate(problem: Problem, design: Design) -> Result:
    """Score `design` as it is, in float64; `feasible` says whether it meets the constraints.

    To solve the precoder again for this problem, use `optimize` with `hold` instead.

    Args:
        problem: The stack, the users and the constraints.
        design: A design for each drop, or one design that is used for all drops.

    Returns:
        The design with its rates.
    """
    began = time.perf_counter()
    check.instance("problem", problem, Problem)
    with plain_tensors(), one_torch_thread():
        design = fitted(problem, design)
        check_own_model(problem)
        judged = scored_in_chunks(problem, design)
        scored = Scored(unchanged(design, judged.figure, Status.EVALUATED), judged)
        broken = limits_broken_by(problem, design, judged.buildable)
        remarks = tuple(f"The design breaks {limit}." for limit in broken)
        return assemble(problem, Designed(problem, scored, "none", "given", (), remarks), began)
