"""Time and peak memory as drops and atoms grow. Each case runs in a process of its own.

Usage: python -m benchmarks.speed.scaling [--large]
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torchsim
from benchmarks.common import hardware, table


def measure(architecture: str, drops: int, side: int, layers: int) -> list[str]:
    """A whole default solve."""
    geometry = torchsim.Geometry(layers=layers, atoms=(side, side), gaps=1.0)
    problem = torchsim.Problem(geometry, torchsim.sample_channels(drops), architecture)
    torchsim.optimize(problem[0], init="zf", max_iterations=1)  # loads the kernel
    began = time.process_time()
    result = torchsim.optimize(problem, init="zf", workers=1)
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9
    return [
        *(architecture.upper(), str(drops), f"{layers} of {side}×{side}"),
        *(f"{result.sum_rate.mean():.1f}", f"{seconds:.1f}", f"{gigabytes:.2f}"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="add cases that take minutes each")
    cases = [("sfim", 400, 6, 6), ("sfim", 1, 8, 6), ("sfim", 1, 16, 6), ("rsim", 1, 32, 6)]
    if parser.parse_args().large:
        cases += [
            ("sfim", 10_000, 6, 6),
            ("sfim", 1, 32, 6),
            ("rsim", 1, 64, 6),
            ("dsim", 1, 64, 6),
        ]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, *case).result() for case in cases]
    header = ["", "Drops", "Layers", "Sum rate", "CPU seconds", "Peak GB"]
    print(table(header, rows))
    print(f"\nSeed 0, init='zf', one thread. {hardware()}.")


if __name__ == "__main__":
    main()
