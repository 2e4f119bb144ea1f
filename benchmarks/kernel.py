"""The time of one step in the CPU kernel and in torch; with --threads, also threads under load.

Usage: python benchmarks/kernel.py [--cases FOLDER] [--threads]
"""

import argparse
import subprocess
import sys

import numba
import torch
from common import add_drop_options, chosen_drops, hardware, table, timed, warm_up

import torchsim
from torchsim.kernels._constants import LANES
from torchsim.kernels._simd import splat, total
from torchsim.solvers.fast._numba_engine import NumbaEngine
from torchsim.solvers.fast._qos import set_demands
from torchsim.solvers.fast._state import initial_state
from torchsim.solvers.fast._torch_engine import TorchEngine

# Counted in the kernel's source, per entry of a gap: building it with its slope, and per user,
# the two sweeps and the height gradient. Steering, rates and the step itself are left out.
BUILD_FLOPS, FLOPS_PER_USER = 64, 24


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
    rounds = 2 * 10**7
    peak = rounds * 12 * 2 * LANES / timed(lambda: multiply_add_chains(rounds, 0.5))
    rows, kernel = [], {}
    for name in ("rsim", "dsim", "hsim", "sfim", "sfim, passive"):
        case = problem.replace(architecture=name[:4], passive=len(name) > 4)
        kernel[name] = step_seconds(case, NumbaEngine, 60)
        eager = [step_seconds(part, TorchEngine, 10) for part in (case, case[0])]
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
            return torchsim.optimize(problem, init="zf", workers=workers).seconds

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
    parser.add_argument("--threads", action="store_true", help="needs an idle machine")
    options = parser.parse_args()
    channel, source = chosen_drops(options)
    torch.set_num_threads(1)
    problem = torchsim.Problem(torchsim.Geometry(), channel)
    warm_up()
    kernel_speed(problem)
    if options.threads:
        threads_under_load(problem)
    print(f"\n{source}. {hardware()}.")


if __name__ == "__main__":
    main()
