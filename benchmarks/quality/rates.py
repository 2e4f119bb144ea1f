"""The fast solver's mean sum rates with default settings, for each architecture.

Usage: python -m benchmarks.quality.rates [--cases FOLDER]
"""

import argparse
import time

import torch

import torchsim
from benchmarks.common import add_drop_options, chosen_drops, hardware, table

CASES = [
    ("Continuous", {}, "auto"),
    ('Continuous, `init="zf"`', {}, "zf"),
    ("2 bits", {"bits": 2}, "auto"),
    ("Passive", {"passive": True}, "auto"),
    ("`min_rate=1.0`", {"min_rate": 1.0}, "auto"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_drop_options(parser, drops=100)
    channel, source = chosen_drops(parser.parse_args())
    torch.set_num_threads(1)
    architectures, rows = ("rsim", "dsim", "hsim", "sfim"), []
    for name, options, init in CASES:
        cells, feasible = [], channel.drops
        for architecture in architectures:
            problem = torchsim.Problem(torchsim.Geometry(), channel, architecture, **options)
            torchsim.optimize(problem[0], init=init, max_iterations=4)  # loads the kernels
            began = time.process_time()
            result = torchsim.optimize(problem, init=init)
            milliseconds = 1e3 * (time.process_time() - began) / channel.drops
            cells.append(f"{result.sum_rate.mean():.2f} ({milliseconds:.0f} ms)")
            feasible = min(feasible, int(result.feasible.sum()))
        rows.append([name, *cells, feasible])
    header = ["bit/s/Hz (CPU time a drop)", *map(str.upper, architectures), "Fewest feasible"]
    print(table(header, rows))
    print(f"\n{source}, one thread. {hardware()}.")


if __name__ == "__main__":
    main()
