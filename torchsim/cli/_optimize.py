"""`torchsim optimize`."""

import argparse
import shlex
from pathlib import Path

import torch

from torchsim._baselines import BASELINES, baseline
from torchsim._optimize import evaluate, optimize
from torchsim._support import _checks as check
from torchsim.cli._channel_flags import (
    DEFAULT_DROPS,
    add_channel,
    names_a_channel,
    probes_for,
    receivers_from,
    with_errors,
)
from torchsim.cli._flags import (
    COUNT,
    RUNNING,
    add_geometry,
    add_running,
    geometry_from,
    given,
    refuse,
)
from torchsim.cli._hardware_flags import (
    add_subcarriers,
    atom_from,
    band_from,
    carrier_from,
    narrow_band,
)
from torchsim.cli._option_flags import PARTS, add_options, options_from
from torchsim.cli._output_flags import add_output, check_outputs, deliver
from torchsim.cli._pilot_flags import add_pilots, pilots_from
from torchsim.io._load_result import load_result
from torchsim.model._design import Design
from torchsim.pilots._pilots import Pilots
from torchsim.problem._buildable import fitted
from torchsim.problem._options import options_of
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.problem._saving import RESULT_SUFFIXES
from torchsim.solvers._registry import SOLVERS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_channel(parser)
    add_geometry(parser)
    group = parser.add_argument_group("problem")
    add_options(group, Problem)
    add_subcarriers(group.add_argument)
    add_pilots(parser)

    group = parser.add_argument_group("solver")
    add = group.add_argument
    add("--solver", type=str.lower, choices=list(SOLVERS), help="(default fast)")
    summary = "auto (default), zf, random, learned, a .safetensors checkpoint or a saved .npz"
    add("--init", metavar="START", help=summary)
    add(
        "--from",
        dest="source",
        metavar="FILE",
        help="start from a saved .npz and take its problem too; other flags change that problem. "
        "--init FILE does the same with --hold or --propagation",
    )
    add("--hold", **PARTS, help="keep these parts of the start: morph, phases or morph,phases")
    summary = "solve a rival instead: no stack, an antenna at each atom, or random phases"
    add("--baseline", type=str.lower, choices=BASELINES, help=summary)
    add("--baseline-samples", **COUNT, help="for random: keep the best of N (default 1)")
    add("--workers", **COUNT, help="cores to use (default: all)")
    add_running(group)
    add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    check_outputs(arguments, arguments.channel, arguments.probes, *(arguments.atom or ()))
    _check_baseline(arguments)
    path, takes_problem = _saved_start(arguments)
    saved = None if path is None else load_result(path)
    saved_problem = saved.problem if saved and takes_problem else None
    problem = _problem(arguments, saved_problem, path)
    start = None
    if saved is not None:
        taken = "design, but not the problem (--from takes both),"
        if takes_problem:
            channel = "" if names_a_channel(arguments) else ", channel"
            taken = f"{'' if arguments.baseline else 'design, '}geometry{channel} and settings"
        if arguments.baseline is None:
            start = _start(saved, problem, arguments.error_samples or 1, takes_problem)
        print(f"Took the {taken} from {path}", flush=True)
    pilots = pilots_from(arguments, problem, has_saved_users=saved_problem is not None)
    result = _solved(arguments, problem, start, pilots)
    code = deliver(result, arguments)
    _suggest_dipoles(result, arguments.out)
    return code


def _solved(
    arguments: argparse.Namespace, problem: Problem, start: Design | None, pilots: Pilots | None
) -> Result:
    options = given(arguments, "solver", "workers", "hold", *RUNNING)
    if not problem.stack.model.differentiable:
        reason = f"--propagation {problem.stack.model.name} only scores a saved design as it is"
        solving = ("solver", "hold", "restarts", "max_iterations", "baseline", "pilots")
        refuse(arguments, solving, f"does not apply: {reason}")
        if start is None:
            raise ValueError(f"{reason}; design with --propagation dipoles, and name it in --from")
        return evaluate(problem, start)
    if arguments.baseline is not None:
        options |= given(arguments, "samples", prefix="baseline_")
        return baseline(problem, arguments.baseline, **options)
    return optimize(problem, init=start or arguments.init or "auto", pilots=pilots, **options)


def _check_baseline(arguments: argparse.Namespace) -> None:
    if arguments.baseline != "random":
        refuse(arguments, ["baseline_samples"], "needs --baseline random")
    if arguments.baseline is not None:
        refuse(arguments, ["init", "hold"], "does not apply to --baseline, which has its own start")
        refuse(arguments, ["pilots"], "does not apply to --baseline, which knows the channel")
    if arguments.baseline not in (None, "random") and _with_suffix(arguments.out, ".csv"):
        raise ValueError(f"--out: a .csv lists atoms, and --baseline {arguments.baseline} has none")


def _with_suffix(paths: list[str], *suffixes: str) -> list[str]:
    return [path for path in paths if Path(path).suffix.lower() in suffixes]


def _saved_start(arguments: argparse.Namespace) -> tuple[str | None, bool]:
    """The saved result to start from, and whether its problem is taken too."""
    if arguments.source is not None:
        if arguments.init is not None:
            raise ValueError("--from and --init both give the start; use one of them")
        return arguments.source, True
    if not _with_suffix([arguments.init or ""], *RESULT_SUFFIXES):
        return None, False
    return arguments.init, bool(given(arguments, "hold", "propagation"))


def _problem(arguments: argparse.Namespace, saved: Problem | None, path: str | None) -> Problem:
    before = {} if saved is None else vars(saved)
    changes = options_from(arguments, Problem, saved)
    geometry = geometry_from(arguments, before.get("geometry"))
    atom = atom_from(arguments, before.get("atom"))
    carrier_hz = carrier_from(arguments, atom, path if saved else None, arguments.channel)
    drops = DEFAULT_DROPS
    if (
        saved is not None and saved.drops > saved.drops_per_group
    ):  # else one design serves any drops
        drops = min(drops, saved.drops)
    exact, probes = receivers_from(arguments, geometry, carrier_hz, before.get("channel"), drops)
    if probes is None and arguments.probes is None:
        probes = before.get("probes")
    changes |= {
        "geometry": geometry,
        "channel": with_errors(arguments, exact),
        "probes": probes and probes_for(arguments, probes, exact.drops),
        "atom": atom,
        "band": band_from(arguments, narrow_band(carrier_hz, atom), exact, before.get("band")),
    }
    if arguments.shared:
        changes.setdefault("group_size", arguments.error_samples)
    elif changes.get("group_size") is not None and not (saved and saved.shared):
        raise ValueError("--group-size needs --shared")
    if saved is None:
        return Problem(**changes)

    # Saved settings that the flags have made void are cleared.
    if changes["propagation"] != "diffraction":
        changes.setdefault("passive", False)
    if arguments.atom is not None and atom is not None:
        changes.setdefault("bits", None)
    if probes is None:
        changes = {n: None for n, o in options_of(saved).items() if o.kind == "per probe"} | changes
    if names_a_channel(arguments) or arguments.error_samples:
        changes = {"shared": (), "group_size": None} | changes
    else:
        saved = saved[: exact.drops]
    return saved.replace(**changes)


def _start(saved: Result, problem: Problem, copies: int, takes_problem: bool) -> Design:
    """The saved design of each drop; or of each group, if there is one for all or for each drop."""
    design, drops = saved.design, problem.drops // copies
    if len(design) not in (drops, problem.drops):
        if len(by_group := design[:: saved.problem.drops_per_group]) in (1, drops):
            design = by_group
        elif len(design) < drops:
            what = f"a drop for each saved design (--drops {len(design)})"
            raise check.expected("--drops", what, drops)
        elif takes_problem:
            design = design[:drops]
    if len(design) == drops:
        design = design[torch.arange(drops).repeat_interleave(copies)]
    try:
        return fitted(problem, design, "--init", start=True)
    except ValueError as error:
        raise ValueError(f"{error}; give the drops, users and geometry of the saved run") from None


def _suggest_dipoles(result: Result, outputs: list[str]) -> None:
    """After a power gain above 1: a whole command, if there is a file for it and it can work."""
    problem, files = result.problem, _with_suffix(outputs, ".npz")
    if not (files and problem.stack.has_papers_model and (result.power_gain > 1).any()):
        return
    try:
        problem.replace(propagation="dipoles", passive=False)
    except ValueError:
        return
    file = shlex.quote("./" * files[0].startswith("-") + files[0])
    print(
        "To score this design with energy conserved (without --hold, to design it again):\n"
        f"  torchsim optimize --from {file} --propagation dipoles --hold morph,phases"
    )
