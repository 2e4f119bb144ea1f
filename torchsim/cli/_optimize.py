"""`torchsim optimize`."""

import argparse
from pathlib import Path
from typing import Any

import torch

from torchsim._optimize import optimize
from torchsim._support import _checks as check
from torchsim.cli._channel_flags import add_channel, channel_from, names_a_channel, with_errors
from torchsim.cli._flags import (
    COUNT,
    NUMBER,
    NUMBERS,
    add_geometry,
    add_model,
    geometry_from,
    given,
    given_numbers,
    model_from,
)
from torchsim.cli._main import EXIT_INTERRUPTED
from torchsim.cli._output_flags import add_output, check_outputs, deliver
from torchsim.cli._plot import draw
from torchsim.io._load_result import load_result
from torchsim.model._band import DEFAULT_FREQUENCY_HZ
from torchsim.model._design import Design
from torchsim.model._rates import DEFAULT_NOISE_DBM, DEFAULT_POWER_DBM
from torchsim.problem._buildable import fitted
from torchsim.problem._problem import PRECODINGS, Problem
from torchsim.problem._result import Result
from torchsim.problem.objectives._named import OBJECTIVES
from torchsim.solvers._registry import SOLVERS

_PLAIN_FLAGS = ("power_dbm", "precoding", "objective", "shared", "group_size")


def _parts(text: str) -> list[str]:
    return [part for part in text.lower().replace(",", " ").split() if part != "none"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parts: dict[str, Any] = {"type": _parts, "metavar": "PARTS", "action": "extend"}
    add_channel(parser)
    add_geometry(parser)

    group = parser.add_argument_group("problem")
    add = group.add_argument
    add_model(group)
    add("--power-dbm", **NUMBER, help=f"transmit power (default {DEFAULT_POWER_DBM:g})")
    add(
        "--noise-dbm", **NUMBERS, help=f"for all users, or one each (default {DEFAULT_NOISE_DBM:g})"
    )
    add("--min-rate", **NUMBERS, help="bit/s/Hz: one, one per user, zf (the paper's rule) or none")
    add("--weights", **NUMBERS, help="one per user")
    add("--precoding", type=str.lower, choices=PRECODINGS, help="(default full)")
    summary = "maximise the sum rate (default) or the lowest rate, or minimise the power"
    add("--objective", type=str.lower, choices=list(OBJECTIVES), help=summary)
    add("--shared", **parts, help="one value for a group of drops: any of morph,phases,precoder")
    add("--group-size", **COUNT, help="drops in a group (default: --error-samples, or all)")

    add = parser.add_argument_group("solver").add_argument
    add("--solver", type=str.lower, choices=list(SOLVERS), help="(default fast)")
    add(
        "--init",
        metavar="START",
        help="auto (default), zf, random, learned, a .safetensors checkpoint or a saved .npz",
    )
    add(
        "--from",
        dest="source",
        metavar="FILE",
        help="start from a saved .npz and take its problem too; other flags change that problem. "
        "--init FILE does the same with --hold or --propagation",
    )
    add("--hold", **parts, help="keep these parts of the start: morph, phases or morph,phases")
    add("--max-iterations", **COUNT, help="limit for each restart; 0 only scores the start")
    add("--restarts", **COUNT, help="runs per drop, of which the best is kept (default 1)")
    add("--seed", **COUNT, default=0, help="seed of the drops and the random starts (default 0)")
    add("--device", help="torch device, such as cpu (default) or cuda")
    add("--workers", **COUNT, help="cores to use (default: all)")
    add("--max-memory-gb", **NUMBER, help="refuse a larger request (default: the free memory)")

    add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    check_outputs(arguments, arguments.channel)
    path, takes_problem = _saved_start(arguments)
    saved, frequency_hz = None if path is None else load_result(path), DEFAULT_FREQUENCY_HZ
    if saved is not None and takes_problem:
        frequency_hz = saved.problem._hardware.band.carrier_hz
    if arguments.frequency_ghz is not None:
        frequency_hz = 1e9 * check.number("--frequency-ghz", arguments.frequency_ghz, above=0)
    problem = _problem(arguments, saved.problem if saved and takes_problem else None, frequency_hz)
    init: Any = arguments.init or "auto"
    if saved is not None:
        init = _start(saved, problem, arguments.error_samples or 1, takes_problem)
        taken = "design, but not the problem (--from takes both),"
        if takes_problem:
            channel = "" if names_a_channel(arguments) else ", channel"
            taken = f"design, geometry{channel} and settings"
        print(f"Took the {taken} from {path}", flush=True)
    options = ("solver", "max_iterations", "restarts", "seed", "device", "workers", "max_memory_gb")
    result = optimize(problem, init=init, **given(arguments, *options, "hold"))
    deliver(result, arguments, frequency_hz)
    if arguments.plot is not None:
        draw(result, arguments.plot, drop=0, overwrite=arguments.force)
    return EXIT_INTERRUPTED if result.interrupted else 0


def _saved_start(arguments: argparse.Namespace) -> tuple[str | None, bool]:
    """The saved result to start from, and whether its problem is taken too."""
    if arguments.source is not None:
        if arguments.init is not None:
            raise ValueError("--from and --init both give the start; use one of them")
        return arguments.source, True
    if Path(arguments.init or "").suffix.lower() != ".npz":
        return None, False
    return arguments.init, bool(given(arguments, "hold", "propagation"))


def _problem(arguments: argparse.Namespace, saved: Problem | None, frequency_hz: float) -> Problem:
    geometry = geometry_from(arguments, None if saved is None else saved.geometry)
    exact = channel_from(
        arguments, geometry, frequency_hz, None if saved is None else saved.channel
    )
    changes = given(arguments, *_PLAIN_FLAGS)
    changes |= model_from(arguments, "diffraction" if saved is None else saved.propagation)
    changes |= given_numbers(arguments, "noise_dbm", "min_rate", "weights")
    changes |= {"geometry": geometry, "channel": with_errors(arguments, exact)}
    if arguments.shared:
        changes.setdefault("group_size", arguments.error_samples)
    elif arguments.group_size is not None and not (saved and saved.shared):
        raise ValueError("--group-size needs --shared")
    if saved is None:
        return Problem(**changes)
    if changes["propagation"] != "diffraction":
        changes.setdefault("passive", False)
    if names_a_channel(arguments) or arguments.error_samples:
        changes = {"shared": (), "group_size": None} | changes  # the saved groups are gone
    else:
        saved = saved[: exact.drops]
    return saved.replace(**changes)


def _start(saved: Result, problem: Problem, copies: int, takes_problem: bool) -> Design:
    """The saved design of each drop; or of each group, if there is one for all or for each drop."""
    design, drops = saved.design, problem.drops // copies
    if len(design) not in (drops, problem.drops):
        if len(by_group := design[:: saved.problem._group]) in (1, drops):
            design = by_group
        elif takes_problem:
            design = design[:drops]
    if len(design) == drops:
        design = design[torch.arange(drops).repeat_interleave(copies)]
    try:
        return fitted(problem, design, "--init")
    except ValueError as error:
        raise ValueError(f"{error}; give the drops, users and geometry of the saved run") from None
