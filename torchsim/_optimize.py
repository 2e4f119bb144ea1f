"""`optimize` and `evaluate`: they join a problem, a start and a solver."""

import dataclasses
import os
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torchsim._starts import on_table, resolve_start
from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._runtime import one_torch_thread, plain_tensors, progress_bar
from torchsim._support._signals import stop_on_interrupt
from torchsim._support._tensors import has_values
from torchsim.model._design import Design, combine_designs
from torchsim.model._propagation import COMPLEX_BYTES
from torchsim.model._rates import dbm_of
from torchsim.pilots._designing import after_last_slot, check_pilots, estimated
from torchsim.pilots._pilots import Pilots
from torchsim.problem._buildable import broken_limits, fitted
from torchsim.problem._hold import HOLDABLE, admitting, with_held
from torchsim.problem._memory import planned_chunks
from torchsim.problem._options import checked_parts
from torchsim.problem._own_model import check_own_model
from torchsim.problem._plain_designs import random_start
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.problem._score import Score, power_gain, score
from torchsim.problem._status import Status
from torchsim.solvers._protocol import Outcome, Run, Solver, join_outcomes, unchanged
from torchsim.solvers._ranking import Scored, keep_better
from torchsim.solvers._registry import resolve_solver
from torchsim.solvers.fast._solver import FastSolver

_TYPICAL_ITERATIONS = 100


class _Request(NamedTuple):
    """The arguments of `optimize`, checked."""

    method: Solver
    init: Any
    max_iterations: int | None
    restarts: int
    seed: int
    progress: bool | None
    workers: int
    max_memory_gb: float | None
    hold: tuple[str, ...]


class _Designed(NamedTuple):
    """The designs of all drops with their scores, and how they came about."""

    problem: Problem  # the user's, or with an architecture that admits a held shape
    best: Scored
    solver: str
    init: str
    hold: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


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
    request = _Request(
        method, init, max_iterations, restarts, seed, progress, workers, max_memory_gb, hold
    )
    with plain_tensors(), one_torch_thread():
        if device is not None:
            problem = problem.replace(channel=problem.channel.to(check.usable_device(device)))
        check.signal_to_noise(problem.scaled_channel.values)
        check_own_model(problem)
        if pilots is None:
            return _assemble(problem, _design(problem, request), began)
        if isinstance(pilots, str | os.PathLike):
            pilots = Pilots.load(pilots)
        return _optimize_from_pilots(problem, pilots, request, began)


def _design(problem: Problem, request: _Request) -> _Designed:
    """From the start to the best design of each drop, one chunk of drops at a time."""
    method = request.method
    init = request.init
    remarks: list[str] = []
    if isinstance(init, Design):
        init = on_table(problem, fitted(problem, init, "init", start=True), remarks)
        problem = admitting(problem, init, request.hold)
    chunks = _plan_chunks(problem, method.working_bytes(problem), request.max_memory_gb)
    searched = isinstance(method, FastSolver) and request.max_iterations is None
    start = resolve_start(problem, init, request.seed, request.hold, searched)
    runs = problem.drops * request.restarts
    with stop_on_interrupt() as stop, progress_bar(runs, request.progress) as bar:
        run = Run(
            request.max_iterations,
            request.seed,
            request.workers,
            start.warm,
            stop,
            bar,
            request.hold,
        )
        parts = []
        for drops in chunks:
            # What a wide band's `Downlink` keeps must not outlive the run, so that gets a copy.
            is_whole = len(chunks) == 1 and not problem.stack.has_wide_band
            chunk = problem if is_whole else problem[drops]
            design = start.build(chunk, drops)
            parts.append(_solve_chunk(method, chunk, drops, design, run, request.restarts, remarks))
    said = (*start.remarks, *remarks)
    return _Designed(problem, _joined(parts), method.name, start.name, request.hold, said)


def _optimize_from_pilots(
    problem: Problem, pilots: Pilots, request: _Request, began: float
) -> Result:
    """Only the pilots and the final score read the true channel."""
    check_pilots(pilots, problem)
    known = estimated(pilots, problem, request.seed)
    designed = _design(known.problem, request)
    outcome = designed.best.outcome
    if pilots.last_slot and Status.INTERRUPTED not in outcome.status:
        known = after_last_slot(pilots, problem, known, outcome.design, request.seed)
        only_precoder = request._replace(init=outcome.design, hold=HOLDABLE, restarts=1)
        refined = _design(known.problem, only_precoder).best.outcome
        outcome = dataclasses.replace(outcome, design=refined.design)

    # The true channel decides which drops miss their minimum rates.
    status = [Status.STALLED if it == Status.QOS_NOT_MET else it for it in outcome.status]
    outcome = dataclasses.replace(outcome, status=tuple(status))
    true = admitting(problem, outcome.design, request.hold)
    chunks = _plan_chunks(true, 0, request.max_memory_gb)
    scores = [score(true[drops], outcome.design[drops]) for drops in chunks]
    on_true_channel = designed._replace(
        problem=true,
        best=Scored(outcome, _joined_scores(scores)),
        remarks=(*known.remarks, *designed.remarks),
    )
    result = _assemble(problem, on_true_channel, began)
    return dataclasses.replace(result, pilot_slots=known.slots, nmse=known.nmse)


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
        parts = []
        for drops in _plan_chunks(problem, 0, None):
            judged = score(problem[drops], design[drops])
            parts.append(Scored(unchanged(design[drops], judged.figure, Status.EVALUATED), judged))
        scored = _joined(parts)
        broken = _broken(problem, design, scored.score.buildable)
        remarks = tuple(f"The design breaks {limit}." for limit in broken)
        return _assemble(problem, _Designed(problem, scored, "none", "given", (), remarks), began)


def _broken(problem: Problem, design: Design, valid: torch.Tensor) -> list[str]:
    """The hardware's limits that any drop breaks. A drop that is `valid` [B] breaks none."""
    if not has_values(valid) or valid.all():
        return []
    return [limit for limit, where in broken_limits(problem, design).items() if where.any()]


def _plan_chunks(problem: Problem, solver_bytes: int, max_memory_gb: float | None) -> list[slice]:
    geometry = problem.geometry
    precoder_size = problem.stack.subcarriers * geometry.antennas * problem.users
    design_size = geometry.layers * geometry.atoms_per_layer + precoder_size
    # Two copies of the design and of a typical history, as the chunks are joined.
    kept = 2 * COMPLEX_BYTES * (design_size + _TYPICAL_ITERATIONS)
    # The drops of a group are in the solver together, but pass through the stack in parts.
    one_pass = problem.downlink.bytes_per_drop
    group = problem.drops_per_group
    least = solver_bytes * group + one_pass
    return planned_chunks(problem.stack, solver_bytes + one_pass, kept, max_memory_gb, least, group)


def _solve_chunk(
    method: Solver,
    problem: Problem,
    drops: slice,
    start: Design,
    run: Run,
    restarts: int,
    remarks: list[str],
) -> Scored:
    """The best of the start and of all restarts. `drops` are the chunk's in the whole problem."""
    start_score = score(problem, start)
    if run.max_iterations == 0 or run.stop.is_set():
        status = Status.INTERRUPTED if run.stop.is_set() else Status.ITERATION_LIMIT
        return Scored(unchanged(start, start_score.figure, status), start_score)

    first = _solve_once(method, problem, start, run, remarks)
    first.outcome.history[:, 0] = start_score.figure
    # A solver works in its own precision; the start stays wherever float64 says it is better.
    unmoved = dataclasses.replace(first.outcome, design=start, history=first.outcome.history[:, :1])
    best = keep_better(problem, Scored(unmoved, start_score), first)
    for restart in range(1, restarts):
        if run.stop.is_set():
            interrupted = (Status.INTERRUPTED,) * problem.drops
            return Scored(dataclasses.replace(best.outcome, status=interrupted), best.score)
        drawn = random_start(problem, drops, run.seed, restart, start.morph)
        cold_run = dataclasses.replace(run, warm=False, seed=run.seed + restart)
        again = _solve_once(method, problem, with_held(drawn, start, run.hold), cold_run, remarks)
        best = keep_better(problem, best, again)
    return best


def _solve_once(
    method: Solver, problem: Problem, start: Design, run: Run, remarks: list[str]
) -> Scored:
    """One call of the solver, whose answer is checked and scored. It may add to `remarks`."""
    # A user's solver may well be a plain Adam loop.
    needs_autograd = not isinstance(method, FastSolver) or method._needs_autograd(problem)
    with torch.enable_grad() if needs_autograd else torch.inference_mode():
        outcome = method.solve(problem, combine_designs(torch.clone, start), run)
    design = with_held(fitted(problem, outcome.design, "the solver's design"), start, run.hold)
    judged = score(problem, design)
    remarks.extend(
        f"The solver's design breaks {limit}. Where it does, the start is kept instead."
        for limit in _broken(problem, design, judged.buildable)
    )
    history = outcome.history.detach().to(judged.figure, copy=True)
    return Scored(dataclasses.replace(outcome, design=design, history=history), judged)


def _final_status(problem: Problem, outcome: Outcome, judged: Score) -> tuple[Status, ...]:
    """The solver's status, unless the design misses a constraint or cannot be built."""
    status = list(outcome.status)
    if judged.merit.is_meta:
        return tuple(status)
    for drop in judged.shortfall.nonzero().flatten().tolist():
        if status[drop] != Status.INTERRUPTED:
            first_missed = int(judged.shortfalls[drop].nonzero()[0])
            status[drop] = problem.constraints.kinds[first_missed].status
    for drop in (~judged.buildable).nonzero().flatten().tolist():
        status[drop] = Status.INVALID
    return tuple(status)


def _joined_scores(scores: Sequence[Score]) -> Score:
    return Score._make(torch.cat(parts) for parts in zip(*scores, strict=True))


def _joined(parts: Sequence[Scored]) -> Scored:
    outcome = join_outcomes([part.outcome for part in parts])
    return Scored(outcome, _joined_scores([part.score for part in parts]))


def _assemble(asked: Problem, designed: _Designed, began: float) -> Result:
    """The result for the problem that the user `asked` about."""
    problem = designed.problem
    outcome, judged = designed.best
    stack = problem.stack
    design = outcome.design
    if stack.is_discrete:
        design = Design(*design.parts, stack.controls.states(stack.angles_of(design)))
    # The sum rate's figure leaves the weights out.
    value = judged.merit if problem.criterion.structure.is_sum_rate else judged.figure
    return Result(
        problem=asked,
        design=design,
        rates=judged.rates,
        feasible=judged.buildable & (judged.shortfall == 0),
        status=_final_status(problem, outcome, judged),
        iterations=outcome.iterations,
        history=outcome.history,
        power_gain=power_gain(problem, design),
        failures=outcome.failures,
        seconds=time.perf_counter() - began,
        solver=designed.solver,
        init=designed.init,
        hold=designed.hold,
        stages=outcome.stages,
        remarks=tuple(dict.fromkeys(designed.remarks)),
        subcarrier_rates=judged.subcarrier_rates,
        probe_dbm=dbm_of(judged.probe_w),
        objective_value=value,
    )
