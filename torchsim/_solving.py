"""The steps of `optimize`: chunks of drops, a start, the solver's restarts, and the result."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torchsim._starts import on_table, resolve_start
from torchsim._support._runtime import progress_bar
from torchsim._support._signals import stop_on_interrupt
from torchsim._support._tensors import has_values
from torchsim.model._design import Design, combine_designs
from torchsim.model._propagation import COMPLEX_BYTES
from torchsim.model._rates import dbm_of
from torchsim.problem._buildable import broken_limits, fitted
from torchsim.problem._hold import admitting, with_held
from torchsim.problem._memory import planned_chunks
from torchsim.problem._plain_designs import random_start
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.problem._score import Score, power_gain, score
from torchsim.problem._status import Status, unmoved
from torchsim.solvers._protocol import Outcome, Run, Solver, join_outcomes, unchanged
from torchsim.solvers._ranking import Scored, keep_better
from torchsim.solvers.fast._solver import FastSolver

_TYPICAL_ITERATIONS = 100


class Request(NamedTuple):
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


class Designed(NamedTuple):
    """The designs of all drops with their scores, and how they came about."""

    problem: Problem  # the user's, or with an architecture that admits a held shape
    best: Scored
    solver: str
    init: str
    hold: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


def solve_all(problem: Problem, request: Request) -> Designed:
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
            max_iterations=request.max_iterations,
            seed=request.seed,
            workers=request.workers,
            warm=start.warm,
            stop=stop,
            advance=bar,
            hold=request.hold,
        )
        parts = []
        for drops in chunks:
            # What a wide band's `Downlink` keeps must not outlive the run, so that gets a copy.
            is_whole = len(chunks) == 1 and not problem.stack.has_wide_band
            chunk = problem if is_whole else problem[drops]
            design = start.build(chunk, drops)
            part = _solve_chunk(method, chunk, drops, design, run, request.restarts, remarks)
            # A user's own start may well be an optimum, and so may the precoder of a held stack.
            if isinstance(method, FastSolver) and start.name != "given" and not request.hold:
                part = _stalled_where_unmoved(part)
            parts.append(part)
    said = (*start.remarks, *remarks)
    return Designed(problem, _joined(parts), method.name, start.name, request.hold, said)


def limits_broken_by(problem: Problem, design: Design, valid: torch.Tensor) -> list[str]:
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
    at_start = dataclasses.replace(
        first.outcome, design=start, history=first.outcome.history[:, :1]
    )
    best = keep_better(problem, Scored(at_start, start_score), first)
    for restart in range(1, restarts):
        if run.stop.is_set():
            interrupted = (Status.INTERRUPTED,) * problem.drops
            return Scored(dataclasses.replace(best.outcome, status=interrupted), best.score)
        drawn = random_start(problem, drops, run.seed, restart, start.morph)
        cold_run = dataclasses.replace(run, warm=False, seed=run.seed + restart)
        again = _solve_once(method, problem, with_held(drawn, start, run.hold), cold_run, remarks)
        best = keep_better(problem, best, again)
    return best


def _stalled_where_unmoved(part: Scored) -> Scored:
    """A run that has gained nothing over its start has not shown that this is an optimum."""
    outcome = part.outcome
    if not has_values(outcome.history):
        return part
    at_start = unmoved(outcome.history).tolist()
    status = tuple(
        Status.STALLED if is_unmoved and status == Status.CONVERGED else status
        for status, is_unmoved in zip(outcome.status, at_start, strict=True)
    )
    return part._replace(outcome=dataclasses.replace(outcome, status=status))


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
        for limit in limits_broken_by(problem, design, judged.buildable)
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


def scored_in_chunks(problem: Problem, design: Design) -> Score:
    chunks = _plan_chunks(problem, solver_bytes=0, max_memory_gb=None)
    return _joined_scores([score(problem[drops], design[drops]) for drops in chunks])


def _joined_scores(scores: Sequence[Score]) -> Score:
    return Score._make(torch.cat(parts) for parts in zip(*scores, strict=True))


def _joined(parts: Sequence[Scored]) -> Scored:
    outcome = join_outcomes([part.outcome for part in parts])
    return Scored(outcome, _joined_scores([part.score for part in parts]))


def assemble(asked: Problem, designed: Designed, began: float) -> Result:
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
