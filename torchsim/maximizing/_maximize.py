"""`maximize`: it joins a user's function, the starts and the runs."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._runtime import one_torch_thread, plain_tensors, progress_bar
from torchsim._support._signals import stop_on_interrupt
from torchsim.maximizing._function import Inputs, StackFunction, checked_function
from torchsim.maximizing._goal import FunctionGoal, Point, made_valid
from torchsim.maximizing._memory import chunks_for
from torchsim.maximizing._outcome import joined, result_of
from torchsim.maximizing._result import MaximizeResult
from torchsim.maximizing._schedule import adam_rule, stages_for
from torchsim.maximizing._start import first_point, of_drops, with_random_phases
from torchsim.maximizing._try_out import try_out
from torchsim.problem._own_model import check_linear
from torchsim.problem._stack import Stack
from torchsim.solvers.driver._driver import Driver
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._restarts import Ending, better_of, ending_of

_ON_THE_WAY = (
    "This happened after the start. The steps of maximize also visit points that break the "
    "constraints, so your functions must take any free variables: for a power, use a square."
)


class _Search(NamedTuple):
    """The arguments of `maximize` that steer the runs."""

    effort: float
    limit: int | None  # iterations in each restart
    restarts: int
    seed: int
    warm: bool  # the user gave the start
    compiled: bool
    stop: threading.Event
    advance: Callable[[float], None]  # moves the progress bar


def maximize(
    value: Callable[..., Tensor],
    stacks: Sequence[Stack] | Stack,
    data: Mapping[str, check.ArrayLike] | None = None,
    free: Mapping[str, check.ArrayLike] | None = None,
    constraints: Callable[..., Tensor] | None = None,
    *,
    init: Any = None,
    effort: float = 1.0,
    max_iterations: int | None = None,
    restarts: int = 1,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool | None = None,
    max_memory_gb: float | None = None,
) -> MaximizeResult:
    """Choose the phases and shapes of several stacks for the highest value of your function.

    Each drop is solved on its own. The scale of the function or of a constraint does not matter.
    Ctrl-C returns the best designs so far, marked as interrupted.

    Args:
        value: A differentiable torch function `value(g, **data, **free)` that gives [B]. `g[i]` is
            the G of stack i: [B, K, M], or [B, F, K, M] over a band. It gets any selection of
            drops, in double precision and in true amplitudes.
        stacks: They may differ in everything but the number of drops.
        data: Constants [B, ...] of each drop, by name. Arrays of integers or of truth values stay
            so, for indices and masks.
        free: The first values [B, ...] of further variables, real or complex, by name. Their size
            sets the size of the steps; for zeros it is 1.
        constraints: A function of the same arguments that gives [B, C]. Each must be 0 or more.
            The steps may break them on the way.
        init: By default flat layers with zero phases. `"random"` draws the phases. A result of
            `maximize` goes on from its designs and its free variables. A list has a `Result`, a
            `Design`, a pair `(phases, morph)` or `None` for each stack.
        effort: Scales the work before the last stage, as in `FastSolver`.
        max_iterations: The limit for each restart; one iteration is 20 steps. 0 returns the start,
            moved within the limits and scored.
        restarts: The number of runs for each drop; the best is kept. Each run after the first
            begins with random phases.
        seed: The seed of the random starts. The same seed gives the same result.
        device: Where to compute; by default where the first stack's channel is.
        progress: Show a bar; by default on a terminal, once the run has taken a second.
        max_memory_gb: Refuse a request estimated above this; by default the free memory.

    Returns:
        The designs with their values.

    Example:
        >>> from torchsim import Geometry, capacity, sample_channels
        >>> stack = Stack(Geometry(layers=2), sample_channels(2), "rsim")
        >>> found = maximize(lambda g: capacity(g[0]), [stack], max_iterations=3)
        >>> found.value > found.history[:, 0]
        tensor([True, True])
    """
    began = time.perf_counter()
    effort = check.number("effort", effort, above=0)
    if max_iterations is not None:
        max_iterations = check.integer("max_iterations", max_iterations, 0)
    restarts = check.integer("restarts", restarts)
    seed = check.integer("seed", seed, 0)
    if progress is not None:
        check.flag("progress", progress)
    with plain_tensors(), one_torch_thread():
        function = checked_function(value, constraints, stacks, data, free, device)
        compiled = all(stack.can_use_kernels for stack in function.stacks)
        warm = not (init is None or isinstance(init, str))
        chunks = chunks_for(function, stages_for(function, effort, warm), compiled, max_memory_gb)
        start = first_point(function, init, seed)
        _check_before_work(function, start, chunks)
        runs = function.drops * restarts
        with stop_on_interrupt() as stop, progress_bar(runs, progress) as bar:
            search = _Search(effort, max_iterations, restarts, seed, warm, compiled, stop, bar)
            parts = [_solve_chunk(function, start, drops, search) for drops in chunks]
        return joined(function, parts, time.perf_counter() - began)


def _check_before_work(function: StackFunction, start: Point, chunks: list[slice]) -> None:
    for stack, channel in zip(function.stacks, function.channels, strict=True):
        check_linear(stack, [channel], row_by_row=False)
    for drops in chunks:
        point = of_drops(start, drops)
        g = function.cascades(point.angles, point.morph, drops)
        chunk = function if len(chunks) == 1 else function[drops]
        try_out(chunk, Inputs(g, point.free), drops.start)


def _solve_chunk(
    function: StackFunction, start: Point, drops: slice, search: _Search
) -> MaximizeResult:
    """The best of all restarts."""
    if drops != slice(0, function.drops):
        function = function[drops]
    start = of_drops(start, drops)
    goal = FunctionGoal(function, start, search.compiled)
    first = goal.start
    best = _run(function, goal, search, restart=0)
    for restart in range(1, search.restarts):
        if search.limit == 0 or search.stop.is_set():
            break
        drawn = with_random_phases(start, drops.start, search.seed, restart)
        goal.begin_at(made_valid(function, drawn))
        best = better_of(best, _run(function, goal, search, restart))
    return result_of(function, goal, best, first)


def _run(function: StackFunction, goal: FunctionGoal, search: _Search, restart: int) -> Ending:
    stages = stages_for(function, search.effort, warm=search.warm and restart == 0)
    limit = search.limit
    if limit is None:
        limit = sum(stage.iterations for stage in stages)
    engine = Engine(goal, search.compiled, adam_rule(goal.variables))
    driver = Driver(engine, search.seed + restart, search.stop, search.advance)
    try:
        found = driver.solve(stages, limit)
    except (ValueError, torch.linalg.LinAlgError) as error:
        error.add_note(_ON_THE_WAY)
        raise
    return ending_of(found)._replace(stalled=goal.met_nan)
