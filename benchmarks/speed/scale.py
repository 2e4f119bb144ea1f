"""How the CPU time grows with the subcarriers, and with the antennas of the digital baseline.

    python -m benchmarks.speed.scale

Both are whole calls with the defaults, for two drops with three users.
"""

import argparse
import time
from functools import partial

import torch

import torchsim
from benchmarks.common import RESULTS, add_publish_option, destination, hardware, table, write_rows

SEED = 7


def over_band(subcarriers: int) -> torchsim.Result:
    geometry = torchsim.Geometry(layers=2, atoms=(4, 4), antennas=3, gaps=1.0)
    channel = torchsim.sample_channels(2, users=3, seed=SEED)
    band = torchsim.Band(28e9, 400e6, subcarriers)
    return torchsim.optimize(torchsim.Problem(geometry, channel, "rsim", band=band))


def digital_secrecy(antennas: int) -> torchsim.Result:
    side = round(antennas**0.5)
    drops = partial(torchsim.sample_channels, 2, broadside=True)
    problem = torchsim.Problem(
        torchsim.Geometry(layers=1, atoms=(side, side)),
        drops(users=3, seed=SEED),
        "rsim",
        objective="secrecy",
        probes=drops(users=2, seed=SEED + 1),
    )
    return torchsim.baseline(problem, "digital")


CASES = {
    "subcarriers": (over_band, (100, 330, 1000, 3300)),
    "antennas of the digital secrecy baseline": (digital_secrecy, (36, 100, 361, 1024)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_publish_option(parser)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    rows = []
    for name, (solve, sizes) in CASES.items():
        solve(sizes[0])  # loads the kernels
        for size in sizes:
            began = time.process_time()
            value = solve(size).objective_value.mean().item()
            seconds = time.process_time() - began
            rows.append({"what": name, "size": size, "rate": value, "cpu_seconds": seconds})
    write_rows(destination(arguments, RESULTS / "scale.csv"), rows)
    lines = [[row["what"], row["size"], f"{row['cpu_seconds']:.2f}"] for row in rows]
    print(table(["What", "Size", "CPU seconds"], lines), hardware(), sep="\n\n")


if __name__ == "__main__":
    main()
