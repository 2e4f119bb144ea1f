"""Time to a target rate for Plain Adam, "ao" and "fast"; the kernel's speed; threads under load.

Usage: python benchmarks/speed.py [--cases FOLDER]
"""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import numba
import numpy as np
import torch
from common import RESULTS, add_drop_options, chosen_drops, hardware, table, warm_up
from matplotlib.figure import Figure
from plain_adam import plain_adam

import torchsim
from torchsim._simd import splat, total
from torchsim.solvers.fast._numba_engine import NumbaEngine
from torchsim.solvers.fast._qos import set_demands
from torchsim.solvers.fast._state import LANES, initial_state
from torchsim.solvers.fast._torch_engine import TorchEngine

# Counted in the kernel's source, per entry of a gap: building it with its slope, and per user,
# the two sweeps and the height gradient. Steering, rates and the step itself are left out.
BUILD_FLOPS, FLOPS_PER_USER = 64, 24
SINGLE_DROPS = 8


def timed(call: Callable[[], object], repeats: int = 3) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def fast_curve(problem: torchsim.Problem, limits: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each point is a whole call of `optimize`, with its set-up and float64 scoring."""

    def solve(limit):
        return torchsim.optimize(problem.replace(), init="zf", max_iterations=limit, workers=1)

    seconds = [timed(lambda limit=limit: solve(limit)) for limit in limits]
    return np.array(seconds), np.array([solve(limit).sum_rate.mean() for limit in limits])


def time_to(target: float, seconds: np.ndarray, rates: np.ndarray) -> float:
    return seconds[rates >= target].min(initial=np.inf)


def race(problem: torchsim.Problem) -> None:
    seconds, sums = plain_adam(problem)
    adam = seconds, sums.mean(1)
    fast = fast_curve(problem, [1, 2, 3, 4, 6, 8, 12, 20, 32, 100])
    result = torchsim.optimize(problem, solver="ao", init="zf", workers=1)
    # Drops run one after another, so the time of an iteration is its share of all of them.
    done = np.minimum(np.arange(result.history.shape[1])[:, None], result.iterations.numpy()).sum(1)
    ao = result.seconds * done[1:] / done[-1], result.history.mean(0)[1:].numpy()

    def row(case, target, rival, ours):
        theirs, mine = time_to(target, *rival), time_to(target, *ours)
        return [case, target, 1e3 * theirs, 1e3 * mine, theirs / mine]

    singles = []
    for drop in range(min(SINGLE_DROPS, problem.drops)):
        seconds, sums = plain_adam(problem[drop])
        curve = fast_curve(problem[drop], [1, 2, 3, 4, 6, 8, 12, 32])
        singles.append(row("", 0.99 * sums[-1, 0], (seconds, sums[:, 0]), curve)[1:])
    slowest = min(single[-1] for single in singles)
    rows = [
        row(f"{problem.drops} drops, 99% of Plain Adam's rate", 0.99 * adam[1][-1], adam, fast),
        [
            f"One drop, the same (median of {len(singles)}; worst {slowest:.0f}×)",
            *np.median(singles, 0),
        ],
        row(f'{problem.drops} drops, the rate that `"ao"` ends with', ao[1][-1], ao, fast),
    ]
    header = ["SFIM", "Target, bit/s/Hz", "Rival, ms", '`"fast"`, ms', "Ratio"]
    print(
        table(
            header, [[a, f"{b:.2f}", f"{c:.0f}", f"{d:.1f}", f"{e:.0f}×"] for a, b, c, d, e in rows]
        )
    )

    figure = Figure(figsize=(5.2, 3.4), layout="constrained")
    axes = figure.subplots()
    for (x, y), name, style in ((fast, "fast", "o-"), (adam, "Plain Adam", "--"), (ao, "ao", ":")):
        axes.semilogx(1e3 * x / problem.drops, y, style, label=name, markersize=3)
    axes.set(xlabel="Time per drop (ms)", ylabel="Mean sum rate (bit/s/Hz)")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(RESULTS / "speed.png", dpi=130)


@numba.njit
def multiply_add_chains(rounds: int, factor: float) -> float:
    """Twelve independent vector multiply-adds a round: all that one core can do."""
    x = splat(factor)
    a, b, c, d, e, f = x + 1.0, x + 2.0, x + 3.0, x + 4.0, x + 5.0, x + 6.0
    g, h, i, j, k, m = x + 7.0, x + 8.0, x + 9.0, x + 10.0, x + 11.0, x + 12.0
    for _ in range(rounds):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
        g, h, i, j, k, m = g * x + x, h * x + x, i * x + x, j * x + x, k * x + x, m * x + x
    return total(a + b + c + d + e + f + g + h + i + j + k + m)


def step_seconds(problem: torchsim.Problem, engine: type, steps: int) -> float:
    """Per drop, of one evaluation of the value and gradient with its Adam step and projection."""
    state = initial_state(
        problem, torchsim.optimize(problem, init="random", max_iterations=0).design
    )
    set_demands(problem, state)
    stepper, rates = engine(problem), torch.full((steps, state.x.shape[1]), 0.01)
    seconds = timed(lambda: stepper.adam(state, rates, any(problem.limits.moving)))
    return seconds / (steps + 1) / problem.drops


def kernel_speed(problem: torchsim.Problem) -> None:
    rounds = 10**8
    peak = rounds * 12 * 2 * LANES / timed(lambda: multiply_add_chains(rounds, 0.5))
    rows, kernel = [], {}
    for name in ("rsim", "dsim", "hsim", "sfim", "sfim, passive"):
        case = problem.replace(architecture=name[:4], passive=len(name) > 4)
        kernel[name] = step_seconds(case, NumbaEngine, 200)
        eager = [step_seconds(part, TorchEngine, 20) for part in (case, case[0])]
        rows.append([name, *(f"{1e6 * seconds:.0f}" for seconds in (kernel[name], *eager))])
    print(table(["µs per drop and step", "Kernel", "Torch, in the batch", "Torch, one drop"], rows))
    geometry, atoms = problem.geometry, problem.geometry.atoms_per_layer
    entries = atoms * geometry.antennas + (geometry.layers - 1) * atoms**2
    speed = entries * (BUILD_FLOPS + FLOPS_PER_USER * problem.users) / kernel["sfim"]
    print(
        f"\nThe SFIM kernel does {speed / 1e9:.0f} GFLOP/s, {speed / peak:.0%} of one core's "
        f"measured float32 peak of {peak / 1e9:.0f} GFLOP/s."
    )


def threads_under_load(problem: torchsim.Problem) -> None:
    def row(name):
        def seconds(workers):
            return timed(lambda: torchsim.optimize(problem, init="zf", workers=workers))

        return [name, f"{seconds(1):.2f}", f"{seconds(2):.2f}"]

    rows = [row("Idle machine")]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as hog:
        try:
            rows.append(row("Another process holds a core"))
        finally:
            hog.kill()
    print(table([f"Seconds for {problem.drops} SFIM drops", "One thread", "Two threads"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_drop_options(parser, drops=32)
    channel, source = chosen_drops(parser.parse_args())
    torch.set_num_threads(1)
    problem = torchsim.Problem(torchsim.Geometry(), channel)
    warm_up()
    plain_adam(problem[0], 3)
    torchsim.optimize(problem[0], solver="ao", init="zf", max_iterations=1)
    for part in (race, kernel_speed, threads_under_load):
        part(problem)
        print(flush=True)
    print(f"{source}. {hardware()}.")


if __name__ == "__main__":
    main()
