"""CPU time to a target rate, against Plain Adam; and the time of the first run.

Usage: python -m benchmarks.speed.time_to_rate [--cases FOLDER] [--parts adam first]
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchsim
from benchmarks.common import add_drop_options, chosen_drops, hardware, table, timed, warm_up
from benchmarks.speed.plain_adam import plain_adam
from torchsim.solvers.driver._trials import trial_shapes

LIMITS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 26, None)  # of the iterations
SHORTER_ADAM = (100, 200, 350)  # steps; a shorter decay may reach the target sooner


def time_to(target: float, problem: torchsim.Problem, init: str | torchsim.Design) -> float:
    """Of the shortest whole call of `optimize`, with set-up and scoring, that reaches the rate."""
    for limit in LIMITS:

        def solve(limit=limit):
            return torchsim.optimize(problem.replace(), init=init, max_iterations=limit, workers=1)

        if solve().sum_rate.mean() >= target:
            return timed(solve)
    return np.inf


def against_plain_adam(channel: torchsim.Channel) -> str:
    sfim = torchsim.Problem(torchsim.Geometry(), channel)
    stripes = trial_shapes(sfim.stack)[0]
    warm_up()
    plain_adam(sfim[0], 3)
    rows = []
    for name, problem, shape in (
        ("SFIM, Plain Adam from the flat stack", sfim, None),
        ("SFIM, Plain Adam from our striped shape", sfim, stripes),
        ("RSIM", sfim.replace(architecture="rsim"), None),
        ("Passive SFIM", sfim.replace(passive=True)[:8], None),
    ):
        seconds, sums = plain_adam(problem, shape=shape)
        target = 0.99 * sums[-1].mean()
        runs = [(seconds, sums), *(plain_adam(problem, steps, shape) for steps in SHORTER_ADAM)]
        theirs = min(at[best.mean(1) >= target].min(initial=np.inf) for at, best in runs)
        ours = time_to(target, problem, "zf")
        times = (f"{1e3 * each / problem.drops:.1f}" for each in (theirs, ours))
        rows.append([name, problem.drops, f"{target:.2f}", *times, f"{theirs / ours:.1f}×"])
    return table(["", "Drops", "Target", "Plain Adam, ms", '`"fast"`, ms', "Ratio"], rows)


def first_run() -> str:
    root = Path(torchsim.__file__).parents[1]

    def seconds(cache: str, flags: list[str]) -> float:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, "-m", "torchsim", "optimize", *flags]
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(root)}
        subprocess.run(command, cwd=cache, env=settings, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    rows = []
    for name, flags in (("Default", []), ("`--bits 2`", ["--bits", "2"])):
        with tempfile.TemporaryDirectory() as cache:
            first, *others = (seconds(cache, flags) for _ in range(3))
        later = statistics.mean(others)
        rows.append([name, f"{first:.1f}", f"{later:.1f}", f"{first / later:.1f}×"])
    return table(["`torchsim optimize`", "First run, s", "Later run, s", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_drop_options(parser, drops=32)
    parts = ["adam", "first"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    channel, source = chosen_drops(options)
    torch.set_num_threads(1)
    if "adam" in options.parts:
        print(against_plain_adam(channel), end="\n\n", flush=True)
    if "first" in options.parts:
        print(first_run(), end="\n\n", flush=True)
    print(f"{source}. CPU time on one thread. {hardware()}.")


if __name__ == "__main__":
    main()
