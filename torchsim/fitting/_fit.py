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
from torchsim._support._tensors import where_rows
from torchsim.fitting._error import compare, unit_matrices
from torchsim.fitting._goal import FitGoal
from torchsim.fitting._problem import FitProblem
from torchsim.fitting._result import EFFICIENCY_NOT_MET, FitResult
from torchsim.fitting._schedule import DEFAULT_ITERATIONS, schedule, working_bytes
from torchsim.kernels._constants import jit_enabled
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel
from torchsim.problem._memory import planned_chunks
from torchsim.problem._score import is_better
from torchsim.problem._status import Status
from torchsim.solvers._protocol import padded_history
from torchsim.solvers.driver._driver import Driver
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._stepper import RESONANT_RULE

_START_SPREAD = 0.1  # radians; equal phases would keep the symmetries of the stack


class _Terms(NamedTuple):
    effort: float
    limit: int  # iterations in each restart
    restarts: int
    seed: int
    stop: threading.Event
    advance: Callable[[float], None]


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
    restarts, seed = check.integer("restarts", restarts), check.integer("seed", seed, 0)
    if progress is not None:
        check.flag("progress", progress)
    if band is None and (earlier := getattr(getattr(init, "problem", None), "band", None)):
        band = Band(earlier.carrier_hz)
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
        kept = 32 * (problem.limits.upper.size + problem.target[0].numel() + DEFAULT_ITERATIONS)
        working = working_bytes(problem)
        chunks = planned_chunks(problem.stack, working, kept, max_memory_gb, working)
        with stop_on_interrupt() as stop, progress_bar(len(problem) * restarts, progress) as bar:
            terms = _Terms(effort, limit, restarts, seed, stop, bar)
            parts = [_best_of_restarts(problem, items, given, terms) for items in chunks]
        return _assemble(problem, chunks, parts, began)


def _checked_start(problem: FitProblem, init: Any) -> Tensor:
    """[B, 2, L, N]: the atoms' angles and the shapes."""
    if not (hasattr(init, "phases") and hasattr(init, "morph")):
        kinds = "a FitResult, a Result or a Design"
        raise TypeError(f"init: expected {kinds}, got {type(init).__name__}")
    layers, atoms = problem.limits.upper.shape
    parts = []
    for name in ("phases", "morph"):
        part = check.batched(f"init.{name}", getattr(init, name), L=layers, N=atoms).detach()
        if len(part) not in (1, len(problem)):
            raise check.expected("init", f"1 item, or one per target ({len(problem)})", len(part))
        parts.append(part.to(problem.target.real).expand(len(problem), -1, -1))
    if (states := getattr(init, "states", None)) is not None:
        states = states.to(problem.device)
    if problem.bits is None:
        parts[0] = problem.stack.controls.angles_of(parts[0], states)
    return torch.stack(parts, 1)


def _random_start(problem: FitProblem, items: slice, seed: int, restart: int) -> Tensor:
    """[B, 2, L, N]; each item has a random stream of its own."""
    start = np.zeros((items.stop - items.start, 2, *problem.limits.upper.shape))
    for index, (phases, _) in enumerate(start, items.start):
        random = np.random.default_rng([seed, index, restart, 3])
        phases[:] = random.normal(0, _START_SPREAD, phases.shape)
    return torch.from_numpy(start).to(problem.target.device)


def _best_of_restarts(
    problem: FitProblem, items: slice, given: Tensor | None, terms: _Terms
) -> "_Fits":
    chunk, (effort, limit, restarts, seed, stop, advance) = problem[items], terms
    compiled = problem.device.type == "cpu" and jit_enabled()

    def run(restart: int) -> _Fits:
        start = None if restart or given is None else given[items]
        stages = schedule(chunk, start is not None, effort, limit)
        if start is None:
            start = _random_start(problem, items, seed, restart)
        goal = FitGoal(chunk, start[:, 0], start[:, 1], compiled)
        # Per variable, as the atoms near the ports matter far more than those at the rim.
        driver = Driver(Engine(goal, compiled, RESONANT_RULE), seed + restart, stop, advance)
        found = driver.solve(stages, limit)
        best, exact = found.best, goal.finished(found.best, stages[-1])
        angles = goal.layers.angles(best.x)
        morph = goal.layers.heights(best.x)
        ending = found.converged | exact, ~exact & found.interrupted
        return _Fits(
            angles, morph, best.shortfall, best.merit, found.iterations, *ending, found.history
        )

    best = run(0)
    for restart in range(1, restarts if limit else 1):
        if stop.is_set():
            break
        best, other = _equally_long([best, run(restart)])
        wins = is_better(other.shortfall, other.merit, best.shortfall, best.merit)
        best = _Fits._make(where_rows(wins, *pair) for pair in zip(other, best, strict=True))
        best = best._replace(interrupted=best.interrupted | other.interrupted)
    return best


class _Fits(NamedTuple):
    """The best valid design of each item."""

    angles: Tensor
    morph: Tensor
    shortfall: Tensor
    merit: Tensor
    iterations: Tensor
    converged: Tensor
    interrupted: Tensor
    history: Tensor  # [B, T + 1, 2]: the NMSE and the efficiency after each iteration


def _equally_long(parts: list[_Fits]) -> list[_Fits]:
    columns = max(part.history.shape[1] for part in parts)
    return [part._replace(history=padded_history(part.history, columns)) for part in parts]


def _status(interrupted: bool, short: bool, converged: bool) -> str:
    if interrupted:
        return Status.INTERRUPTED.value
    if short:
        return EFFICIENCY_NOT_MET
    return (Status.CONVERGED if converged else Status.ITERATION_LIMIT).value


def _assemble(
    problem: FitProblem, chunks: list[slice], parts: list[_Fits], began: float
) -> FitResult:
    found = _Fits._make(map(torch.cat, zip(*_equally_long(parts), strict=True)))
    responses, radiated = [], []
    each_input = torch.eye(problem.geometry.antennas).to(problem.target)
    for items in chunks:
        stack = found.angles[items], found.morph[items]
        responses.append(problem.response(*stack, items))
        radiated.append(
            problem.stack.hardware.radiated(*stack, each_input.expand(len(stack[0]), 1, -1, -1))
        )
    response = torch.cat(responses)
    compared = compare(response, problem.unit_target)
    scale = compared.overlap.conj() * (unit_matrices(problem.target)[1] / compared.norm)
    phases, states = problem.stack.controls.setting(found.angles)
    flags = found.interrupted, found.shortfall > 0, found.converged
    history = 10 * found.history[..., 0].log10()
    return FitResult(
        problem=problem,
        phases=phases,
        morph=found.morph,
        response=response,
        scale=scale.where(compared.norm > 0, 0),
        nmse_db=history[:, -1].clone(),
        efficiency=found.history[:, -1, 1].clone(),
        power_gain=torch.cat(radiated) / problem.geometry.antennas,
        feasible=found.shortfall == 0,
        status=tuple(map(_status, *(flag.tolist() for flag in flags))),
        iterations=found.iterations,
        history=history,
        efficiency_history=found.history[..., 1].clone(),
        seconds=time.perf_counter() - began,
        states=states,
    )
