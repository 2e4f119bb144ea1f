"""`fit`: it joins the targets, the starts and the runs."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._runtime import one_torch_thread, plain_tensors, progress_bar
from torchsim._support._signals import stop_on_interrupt
from torchsim.fitting._error import compare, unit_matrices
from torchsim.fitting._goal import FitGoal
from torchsim.fitting._problem import FitProblem
from torchsim.fitting._result import EFFICIENCY_NOT_MET, FitResult
from torchsim.fitting._schedule import DEFAULT_ITERATIONS, kept_bytes, schedule, working_bytes
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel
from torchsim.problem._memory import planned_chunks
from torchsim.problem._status import Status
from torchsim.solvers.driver._driver import Driver
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._restarts import Ending, better_of, ending_of, join_endings
from torchsim.solvers.driver._stepper import RESONANT_RULE
from torchsim.solvers.driver._variables import Variables

_START_SPREAD = 0.1  # radians; equal phases would keep the symmetries of the stack
_START_STREAM = 3  # keeps these draws apart from others that have the same seed


class _Search(NamedTuple):
    """What the runs of all items share."""

    effort: float
    limit: int  # iterations in each restart
    restarts: int
    seed: int
    stop: threading.Event
    advance: Callable[[float], None]  # moves the progress bar


class _Start(NamedTuple):
    angles: Tensor  # [B, L, N]
    morph: Tensor  # [B, L, N]


def fit(
    geometry: Geometry,
    channel: Channel,
    target: check.ArrayLike,
    architecture: str = "rsim",
    bits: int | None = None,
    min_efficiency: check.ArrayLike = None,
    *,
    passive: bool = False,
    propagation: str | Propagation = "diffraction",
    init: Any = None,
    effort: float = 1.0,
    max_iterations: int | None = None,
    restarts: int = 1,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool | None = None,
    max_memory_gb: float | None = None,
    atom: Atom | None = None,
    band: Band | None = None,
) -> FitResult:
    r"""Choose the phases and shapes with which the stack applies a given matrix.

    The M antennas are the inputs, and the channel's K users are the outputs. For each target $T$,
    with $G$ from `cascaded_channel` and the Frobenius norm:

    $$\min_{c,\,\Phi,\,y} \frac{\|cG - T\|^2}{\|T\|^2} \quad\text{such that}\quad
    \frac{\|G\|^2}{M} \ge \eta_{\min}.$$

    The complex scale $c$ is free, so a design with a small error may pass almost no power: read
    `efficiency`. A run ends at −200 dB or when it converges. Ctrl-C returns the best designs so
    far, marked as interrupted.

    Args:
        geometry: The stack.
        channel: From the last layer to the outputs, such as `Channel.from_points`; B drops, or one.
        target: T, [B, K, M] or [K, M], real or complex.
        architecture: `"rsim"` (rigid), `"dsim"` (layers shift), `"hsim"` (the first and last
            layers morph) or `"sfim"` (all do).
        bits: Phases are multiples of 2π/2^bits; `None` for continuous phases.
        min_efficiency: The least ‖G‖²/M, a number or [B]. It is a ratio of powers: 0.1 is 10%. An
            item that does not reach it is not `feasible`.
        passive: Divide each gap's matrix by max(1, its spectral norm).
        propagation: `"diffraction"` (the paper's model), `"dipoles"`, or a `Propagation`.
        init: A `FitResult`, `Result` or `Design` whose phases and shapes are refined; B items, or
            one. By default a run begins with flat layers and small random phases.
        effort: Multiplies the length of the search. More gives a higher efficiency or a lower
            error.
        max_iterations: The limit for each restart, by default 300 times `effort`. 0 returns the
            start, moved within the limits and scored.
        restarts: The number of runs for each item; only the first begins from `init`. The best is
            kept. Among exact fits, that is the most efficient one.
        seed: The seed of the random starts. The same seed gives the same result.
        device: Where to compute; by default where the channel or the target is.
        progress: Show a bar; by default on a terminal, once the run has taken a second.
        max_memory_gb: Refuse a request estimated above this; by default the free memory.
        atom: An `AtomTable` or your own `Atom`; ideal by default.
        band: A `Band` of one subcarrier, which picks the frequency of a table; by default the
            carrier of `init`.

    Returns:
        The designs with their errors and efficiencies.

    Example:
        >>> geometry = Geometry(layers=3, atoms=(4, 4), antennas=2, gaps=1.2)
        >>> ports = Channel.from_points([[0, 1.2, -0.4], [0, 1.2, 0.4]])
        >>> found = fit(geometry, ports, [[1, 1], [1, -1]], min_efficiency=0.03)
        >>> bool(found.nmse_db < -150), bool(found.efficiency >= 0.03)
        (True, True)
    """
    began = time.perf_counter()
    effort = check.number("effort", effort, above=0)
    limit = math.ceil(DEFAULT_ITERATIONS * effort)
    if max_iterations is not None:
        limit = check.integer("max_iterations", max_iterations, 0)
    restarts = check.integer("restarts", restarts)
    seed = check.integer("seed", seed, 0)
    if progress is not None:
        check.flag("progress", progress)
    if band is None:
        band = _carrier_of(init)
    with plain_tensors(), one_torch_thread():
        problem = FitProblem(
            geometry,
            channel,
            target,
            architecture,
            bits,
            min_efficiency,
            passive,
            propagation,
            atom,
            band,
        )
        problem.stack.hardware.require_gradient("fit")
        if device is not None:
            problem = problem.to(check.usable_device(device))
        given = None if init is None else _checked_start(problem, init)
        working = working_bytes(problem)
        chunks = planned_chunks(
            problem.stack, working, kept_bytes(problem), max_memory_gb, least=working
        )
        with stop_on_interrupt() as stop, progress_bar(len(problem) * restarts, progress) as bar:
            search = _Search(effort, limit, restarts, seed, stop, bar)
            parts = [_best_of_restarts(problem, items, given, search) for items in chunks]
        return _assemble(problem, chunks, parts, began)


def _carrier_of(init: Any) -> Band | None:
    """The carrier alone, if `init` is a result that has a band."""
    problem = getattr(init, "problem", None)
    band = getattr(problem, "band", None)
    if band is None:
        return None
    return Band(band.carrier_hz)


def _checked_start(problem: FitProblem, init: Any) -> _Start:
    if not (hasattr(init, "phases") and hasattr(init, "morph")):
        kinds = "a FitResult, a Result or a Design"
        raise TypeError(f"init: expected {kinds}, got {type(init).__name__}")
    phases = _checked_part(problem, init, "phases")
    morph = _checked_part(problem, init, "morph")
    if problem.bits is not None:
        return _Start(phases, morph)
    states = getattr(init, "states", None)
    if states is not None:
        states = states.to(problem.device)
    return _Start(problem.stack.controls.angles_of(phases, states), morph)


def _checked_part(problem: FitProblem, init: Any, name: str) -> Tensor:
    """[B, L, N], in the target's precision and on its device."""
    layers, atoms = problem.limits.upper.shape
    part = check.batched(f"init.{name}", getattr(init, name), L=layers, N=atoms).detach()
    if len(part) not in (1, len(problem)):
        raise check.expected("init", f"1 item, or one per target ({len(problem)})", len(part))
    return part.to(problem.target.real).expand(len(problem), -1, -1).contiguous()


def _random_start(problem: FitProblem, items: slice, seed: int, restart: int) -> _Start:
    """Small phases on flat layers; each item has a random stream of its own."""
    draws = []
    for index in range(items.start, items.stop):
        random = np.random.default_rng([seed, index, restart, _START_STREAM])
        draws.append(random.normal(0, _START_SPREAD, problem.limits.upper.shape))
    angles = torch.from_numpy(np.stack(draws)).to(problem.target.device)
    return _Start(angles, torch.zeros_like(angles))


def _best_of_restarts(
    problem: FitProblem, items: slice, given: _Start | None, search: _Search
) -> Ending:
    chunk = problem[items]

    def from_random(restart: int) -> Ending:
        start = _random_start(problem, items, search.seed, restart)
        return _run(chunk, start, search, restart, warm=False)

    if given is None:
        best = from_random(restart=0)
    else:
        start = _Start(given.angles[items], given.morph[items])
        best = _run(chunk, start, search, restart=0, warm=True)
    for restart in range(1, search.restarts):
        if search.limit == 0 or search.stop.is_set():
            break
        best = better_of(best, from_random(restart))
    return best


def _run(problem: FitProblem, start: _Start, search: _Search, restart: int, warm: bool) -> Ending:
    """One run of the driver through the stages. A `warm` start is the user's."""
    compiled = problem.stack.can_use_kernels
    stages = schedule(problem, warm, search.effort, search.limit)
    goal = FitGoal(problem, start.angles, start.morph, compiled)
    # This rule sizes the steps per variable, as the atoms near the ports matter far more than those
    # at the rim.
    engine = Engine(goal, compiled, RESONANT_RULE)
    driver = Driver(engine, search.seed + restart, search.stop, search.advance)
    found = driver.solve(stages, search.limit)
    exact = goal.finished(found.best, stages[-1])
    ending = ending_of(found)
    return ending._replace(
        converged=ending.converged | exact, interrupted=ending.interrupted & ~exact
    )


def _status(interrupted: bool, short: bool, converged: bool) -> str:
    if interrupted:
        return Status.INTERRUPTED.value
    if short:
        return EFFICIENCY_NOT_MET
    if converged:
        return Status.CONVERGED.value
    return Status.ITERATION_LIMIT.value


def _best_scale(problem: FitProblem, response: Tensor) -> Tensor:
    """[B]: c = GᴴT / ‖G‖² = conj(tᴴu) ‖T‖/‖G‖, in the terms of `_error`; 0 where G is."""
    compared = compare(response, problem.unit_target)
    _, target_norm = unit_matrices(problem.target)
    scale = compared.overlap.conj() * (target_norm / compared.norm)
    return scale.where(compared.norm > 0, 0)


def _assemble(
    problem: FitProblem, chunks: list[slice], parts: list[Ending], began: float
) -> FitResult:
    found = join_endings(parts)
    (layers,) = Variables([problem.stack], {}).stacks
    angles = layers.angles(found.x).contiguous()
    morph = layers.heights(found.x).contiguous()
    responses = []
    power_gains = []
    for items in chunks:
        responses.append(problem.response(angles[items], morph[items], items))
        power_gains.append(problem.stack.mean_power_gain(angles[items], morph[items]))
    response = torch.cat(responses)
    phases, states = problem.stack.controls.setting(angles)
    short = found.shortfall > 0
    status = map(_status, found.interrupted.tolist(), short.tolist(), found.converged.tolist())
    nmse, efficiency = found.history.unbind(2)
    nmse_db = 10 * nmse.log10()
    return FitResult(
        problem=problem,
        phases=phases,
        morph=morph,
        response=response,
        scale=_best_scale(problem, response),
        nmse_db=nmse_db[:, -1].clone(),
        efficiency=efficiency[:, -1].clone(),
        power_gain=torch.cat(power_gains),
        feasible=found.shortfall == 0,
        status=tuple(status),
        iterations=found.iterations,
        history=nmse_db,
        efficiency_history=efficiency.clone(),
        seconds=time.perf_counter() - began,
        states=states,
    )
