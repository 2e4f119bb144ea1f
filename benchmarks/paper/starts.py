"""What each start saves the paper's AO, in iterations and in time, against zero-forcing.

Usage: python -m benchmarks.paper.starts [--drops 100] [--checkpoint runs/mine/best.safetensors]

The setting is the paper's default SFIM with its minimum rates. With --checkpoint it is that of the
checkpoint's recipe, on new drops of its scenario; if it was trained on your own drops, give others
with --channel. Flags change the setting. The control takes the learned start's steps with the
network untrained.

A drop's target is 99% of the rate at which AO ends from zero-forcing. A start's time to the target
is its own time plus its iterations times the mean time of one. Finished blocks of drops are kept in
the --record file; delete it after changing the library.
"""

import argparse
import dataclasses
import hashlib
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchsim
from benchmarks.common import (
    FIGURES,
    RESULTS,
    add_publish_option,
    destination,
    finished,
    hardware,
    interval,
    remembered,
    table,
    write_rows,
)
from torchsim._support._runtime import one_torch_thread
from torchsim.cli._flags import add_geometry, geometry_from, given
from torchsim.model.shapes._limits import ARCHITECTURES
from torchsim.plots._figures import RATE_LABEL, new_figure, other_style, save_figure, tidy
from torchsim.sweeps._sweep_data import mean_and_interval
from torchsim.sweeps._sweep_plots import draw_band
from torchsim.warmstart._shipped import shipped_checkpoint

COLD = "Zero-forcing"
CONTROL = "Untrained control"
LEARNED = "Learned start"
OWN = "Your checkpoint"
BLOCK = 10  # drops
TARGET_SHARE = 0.99  # AO's last iterations gain almost nothing, and should not count as saved


class Runs(NamedTuple):
    """AO from one start. The times are CPU seconds for one drop."""

    history: np.ndarray  # [drops, 1 + iterations]; a run that ended early keeps its last rate
    feasible: int
    start_seconds: float
    iteration_seconds: float

    def iterations_to(self, target: np.ndarray) -> np.ndarray:
        """For each drop, or infinity where it never gets there."""
        reached = self.history >= target[:, None]
        return np.where(reached.any(1), reached.argmax(1), np.inf)

    def seconds_for(self, iterations: np.ndarray) -> np.ndarray:
        return self.start_seconds + iterations * self.iteration_seconds


def measure(problem: torchsim.Problem, init: Any, solver: str, iterations: int) -> dict:
    run = partial(torchsim.optimize, problem, solver=solver, init=init, workers=1)
    run(max_iterations=0)  # the search for an origin is made once in a process
    began = time.process_time()
    run(max_iterations=0)
    started = time.process_time()
    result = finished(run(max_iterations=iterations))
    seconds = time.process_time() - started
    missing = iterations + 1 - result.history.shape[1]
    return {
        "history": np.pad(result.history.numpy(), ((0, 0), (0, missing)), "edge").tolist(),
        "feasible": int(result.feasible.sum()),
        "iterations": int(result.iterations.sum()),
        "start_seconds": started - began,
        "solver_seconds": max(seconds - (started - began), 0),
    }


def run_in_blocks(
    problem: torchsim.Problem, init: Any, iterations: int, key: list, options: argparse.Namespace
) -> Runs:
    blocks = []
    for first in range(0, problem.drops, BLOCK):
        part = problem[first : first + BLOCK]
        place = [*key, options.solver, iterations, first, part.drops]
        work = partial(measure, part, init, options.solver, iterations)
        blocks.append(remembered(options.record, place, work))

    def total(name: str) -> float:
        return sum(block[name] for block in blocks)

    return Runs(
        history=np.concatenate([block["history"] for block in blocks]),
        feasible=int(total("feasible")),
        start_seconds=total("start_seconds") / problem.drops,
        iteration_seconds=total("solver_seconds") / max(total("iterations"), 1),
    )


def savings(runs: Runs, cold: Runs) -> list[str]:
    """How many drops reach their target, and the iterations and seconds that those save."""
    target = TARGET_SHARE * cold.history[:, -1]
    needed = runs.iterations_to(target)
    reached = np.isfinite(needed)
    if not reached.any():
        return ["0", "-", "-", "-"]
    needed = needed[reached]
    from_cold = cold.iterations_to(target)[reached]
    seconds = cold.seconds_for(from_cold) - runs.seconds_for(needed)
    counts = [f"{reached.sum()}", f"{needed.mean():.1f}"]
    return [*counts, interval(from_cold - needed, digits=1), interval(seconds)]


def setting(options: argparse.Namespace, recipe: dict) -> tuple[torchsim.Problem, dict]:
    """The problem, and plain data that tells it from any other. `recipe` is a checkpoint's."""
    saved = torchsim.Geometry(**recipe["geometry"]) if recipe else None
    geometry = geometry_from(options, saved)
    keys = ("architecture", "passive", "precoding", "noise_dbm")
    chosen = {key: recipe[key] for key in keys if key in recipe}
    drawn = dict(recipe.get("scenario", {}))
    if recipe:
        chosen["power_dbm"] = float(np.mean(recipe["power_dbm"]))
        drawn["users"] = int(np.ceil(np.mean(recipe["users"])))
    chosen |= given(options, "architecture", "power_dbm")
    drawn |= given(options, "users", "broadside")
    described = {"geometry": dataclasses.asdict(geometry), **chosen}
    if options.channel is None:
        channel = torchsim.sample_channels(options.drops, **drawn)
        described |= drawn
    else:
        channel = torchsim.load_channel(options.channel, geometry=geometry)[: options.drops]
        described["channel"] = digest(options.channel)
    return torchsim.Problem(geometry, channel, min_rate="zf", **chosen), described


def digest(path: Path) -> str:
    return hashlib.sha256(path.expanduser().read_bytes()).hexdigest()


def draw(histories: dict[str, np.ndarray], title: str, path: Path) -> None:
    figure = new_figure(7, 4)
    axes = figure.add_subplot()
    for index, (start, history) in enumerate(reversed(histories.items())):
        mean, half = mean_and_interval(history)
        style = other_style(index) | {"linestyle": "--" if start == CONTROL else "-"}
        axes.plot(mean, label=start, markevery=5, markersize=4, **style)
        draw_band(axes, np.arange(len(mean)), mean, half, style["color"])
    axes.set_title(title, fontsize=10)
    tidy(axes, "AO iterations", RATE_LABEL)
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False, loc="lower right")
    save_figure(figure, path, overwrite=True, dpi=120)


def read_options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--drops", type=int, default=100)
    add("--solver", choices=("ao-local", "ao"), default="ao-local")
    add("--iterations", type=int, default=50, help="from zero-forcing")
    add("--warm-iterations", type=int, default=10, help="from the other starts")
    add("--checkpoint", type=Path, help="your own warm start, to compare with the others")
    add("--channel", type=Path, help="a file of drops that training never saw")
    add("--architecture", choices=ARCHITECTURES)
    add("--users", type=int)
    add("--power-dbm", type=float)
    add("--broadside", action="store_true", default=None, help="users in front of the stack")
    add("--record", type=Path, default=Path("runs/starts.json"))
    add("--table", type=Path, help="where to write the curves")
    add("--figure", type=Path, help="where to draw them")
    add_publish_option(parser)
    add_geometry(parser)
    return parser.parse_args(arguments)


def compare(options: argparse.Namespace) -> None:
    shipped = torchsim.GeneralWarmStart.load(shipped_checkpoint())
    starts: dict[str, Any] = {COLD: "zf", CONTROL: shipped.untrained(), LEARNED: shipped}
    recipe = {}
    if options.checkpoint is not None:
        starts[OWN] = torchsim.WarmStart.load(options.checkpoint)
        recipe = starts[OWN].metadata["recipe"] or {}
    problem, described = setting(options, recipe)
    if OWN in starts:
        starts[OWN].check_fits(problem)  # before the long runs

    runs = {}
    for name, init in starts.items():
        iterations = options.iterations if name == COLD else options.warm_iterations
        key = [digest(options.checkpoint) if name == OWN else name, described]
        runs[name] = run_in_blocks(problem, init, iterations, key, options)

    cold = runs[COLD]
    rates = [
        [
            name,
            interval(each.history[:, 0]),
            interval(each.history[:, -1]),
            int((each.history[:, 0] > cold.history[:, -1]).sum()),
            each.feasible,
        ]
        for name, each in runs.items()
    ]
    ahead = "Drops that begin above zero-forcing's end"
    print(
        table(["Start", "At first", "At the end", ahead, "Feasible at the end"], rates), end="\n\n"
    )
    header = ["Start", "Drops that reach the target", "Their iterations to it", "Iterations saved"]
    saved = [[name, *savings(each, cold)] for name, each in runs.items()]
    print(table([*header, "CPU s saved a drop"], saved), end="\n\n")
    for better, worse in ((LEARNED, CONTROL), (OWN, LEARNED)):
        if better in runs:
            gain = runs[better].history - runs[worse].history
            ends = f"{interval(gain[:, 0])} at first, {interval(gain[:, -1])} at the end"
            print(f"{better} over {worse.lower()}: {ends}.")

    stack = problem.architecture.upper()
    if problem.geometry == torchsim.Geometry():
        stack = f"Default {stack}"
    title = f"{stack}, {options.solver}, {problem.drops} drops; means with 95% intervals"
    source = options.channel or "Seed 0"
    print(f"{title}. {problem.users} users, {problem.power_dbm:g} dBm. {source}. {hardware()}.")
    histories = {name: each.history for name, each in runs.items()}
    draw(histories, title, options.figure or destination(options, FIGURES / "warm-start.png"))
    lines = (
        {"start": name, "iteration": step, "sum_rate": mean, "ci95": half}
        for name, history in histories.items()
        for step, (mean, half) in enumerate(zip(*mean_and_interval(history), strict=True))
    )
    write_rows(options.table or destination(options, RESULTS / "paper" / "warm-start.csv"), lines)


def main(arguments: list[str] | None = None) -> None:
    options = read_options(arguments)
    try:
        with one_torch_thread():
            compare(options)
    except (ValueError, TypeError, OSError) as error:
        raise SystemExit(f"starts: {error}") from None


if __name__ == "__main__":
    main()
