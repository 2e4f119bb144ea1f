"""The sum rate against AO iterations from zero-forcing, the learned start and its control.

Usage: python -m benchmarks.paper.starts [--drops 100] [--solver ao-local]

The setting is the paper's default SFIM with its minimum rates. The control takes the learned
start's steps with the network untrained. Finished blocks of drops are kept in the --record file;
delete it after changing a start or the solver.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchsim
from benchmarks.common import RESULTS, finished, hardware, interval, remembered, table, write_rows
from torchsim.plots._figures import RATE_LABEL, new_figure, other_style, save_figure, tidy
from torchsim.sweeps._sweep_data import mean_and_interval
from torchsim.sweeps._sweep_plots import draw_band
from torchsim.warmstart._shipped import shipped_checkpoint

COLD, CONTROL, LEARNED = "Zero-forcing", "Untrained control", "Learned start"
BLOCK = 10
FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "warm-start.png"


def measure(problem: torchsim.Problem, start: str, solver: str, iterations: int) -> dict:
    init = "zf"
    if start != COLD:
        network = torchsim.WarmStart.load(shipped_checkpoint())
        init = network if start == LEARNED else network.untrained()
    began = time.process_time()
    options = {"solver": solver, "init": init, "max_iterations": iterations, "workers": 1}
    result = finished(torchsim.optimize(problem, **options))
    # A run that ended early keeps its last rate.
    missing = iterations + 1 - result.history.shape[1]
    return {
        "history": np.pad(result.history.numpy(), ((0, 0), (0, missing)), "edge").tolist(),
        "feasible": int(result.feasible.sum()),
        "seconds": time.process_time() - began,
    }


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--drops", type=int, default=100)
    add("--solver", choices=("ao-local", "ao"), default="ao-local")
    add("--iterations", type=int, default=50, help="from zero-forcing")
    add("--warm-iterations", type=int, default=10, help="from the two other starts")
    add("--record", type=Path, default=Path("runs/starts.json"))
    add("--table", type=Path, default=RESULTS / "paper" / "warm-start.csv")
    add("--figure", type=Path, default=FIGURE)
    options = parser.parse_args()
    torch.set_num_threads(1)
    channel = torchsim.sample_channels(options.drops)
    problem = torchsim.Problem(torchsim.Geometry(), channel, min_rate="zf")
    histories, rows = {}, []
    for start in (COLD, CONTROL, LEARNED):
        run = (
            start,
            options.solver,
            options.iterations if start == COLD else options.warm_iterations,
        )
        blocks = []
        for first in range(0, options.drops, BLOCK):
            part = problem[first : first + BLOCK]
            key = [*run, first, part.drops]
            blocks.append(remembered(options.record, key, partial(measure, part, *run)))
        histories[start] = history = np.concatenate([block["history"] for block in blocks])
        ahead = int((history[:, 0] > histories[COLD][:, -1]).sum())
        feasible, seconds = (sum(block[k] for block in blocks) for k in ("feasible", "seconds"))
        ends = interval(history[:, 0]), interval(history[:, -1])
        rows.append([start, *ends, ahead, feasible, f"{seconds / options.drops:.1f}"])
    header = ["Start", "At first", "At the end", "Drops that begin above zero-forcing's end"]
    print(table([*header, "Feasible at the end", "CPU s a drop"], rows))
    gain = histories[LEARNED] - histories[CONTROL]
    print(f"\nTraining gains {interval(gain[:, 0])} at first, {interval(gain[:, -1])} at the end.")
    title = f"Default SFIM, {options.solver}, {options.drops} drops; means with 95% intervals"
    print(f"{title}. Seed 0. {hardware()}.")
    draw(histories, title, options.figure)
    lines = (
        {"start": start, "iteration": step, "sum_rate": mean, "ci95": half}
        for start, history in histories.items()
        for step, (mean, half) in enumerate(zip(*mean_and_interval(history), strict=True))
    )
    write_rows(options.table, lines)


if __name__ == "__main__":
    main()
