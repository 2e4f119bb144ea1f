"""The solvers "ao", "ao-local" and "fast" on the same drops, from zero-forcing: rate and time.

Usage: python benchmarks/solvers.py [--cases FOLDER]

Each finished cell of the table is kept in the --record file, so a stopped run resumes. Delete that
file after changing a solver.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from common import hardware, interval, paper_drops, table

import torchsim
from torchsim._support._files import atomic_path

SOLVERS = ("ao", "ao-local", "fast")
ARCHITECTURES = ("rsim", "dsim", "hsim", "sfim")


def measure(problem: torchsim.Problem, solver: str, seed: int) -> dict:
    options = {"solver": solver, "init": "zf", "seed": seed, "workers": 1}
    torchsim.optimize(problem[0], max_iterations=1, **options)  # imports and compiles
    began = time.process_time()
    result = torchsim.optimize(problem, **options)
    if result.interrupted:
        raise SystemExit("Interrupted; run the same command to resume.")
    return {
        "seconds": (time.process_time() - began) / problem.drops,
        "rates": result.sum_rate.tolist(),
        "infeasible": int((~result.feasible).sum()),
        "failures": int(result.failures.sum()),
    }


def columns(cells: dict[str, dict]) -> dict[str, str]:
    row = {solver: f"{np.mean(cell['rates']):.2f}" for solver, cell in cells.items()}
    if {"ao", "ao-local"} <= cells.keys():
        row["ao-local − ao"] = interval(
            np.subtract(cells["ao-local"]["rates"], cells["ao"]["rates"])
        )
    return row | {f"{solver}, s": f"{cell['seconds']:.2f}" for solver, cell in cells.items()}


def count(text: str) -> int:
    if int(text) < 0:
        raise argparse.ArgumentTypeError(f"expected an integer >= 0, got {text}")
    return int(text)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", type=Path, help="a folder with paper_drops.npz; else drops are drawn")
    add("--seed", type=count, default=0, help="of the drawn drops and the solvers")
    add("--drops", type=count, default=32, help="in each continuous row; 0 skips them")
    add("--discrete-drops", type=count, default=16, help="in each 2-bit row; 0 skips them")
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    add("--record", type=Path, default=Path("runs/solvers.json"), help="the finished cells")
    options = parser.parse_args()
    if not (options.drops or options.discrete_drops):
        parser.error("--drops, --discrete-drops: expected at least one above 0")
    return options


def main() -> None:
    options = arguments()
    if options.cases:
        channel, source = paper_drops(options.cases), "paper_drops.npz"
    else:
        most = max(options.drops, options.discrete_drops)
        channel, source = torchsim.sample_channels(most, seed=options.seed), "sample_channels"
    options.record.parent.mkdir(parents=True, exist_ok=True)
    record = json.loads(options.record.read_text()) if options.record.exists() else {}
    rows, used = [], []
    for bits, drops in ((None, options.drops), (2, options.discrete_drops)):
        for architecture in ARCHITECTURES if drops else ():
            problem = torchsim.Problem(
                torchsim.Geometry(), channel[:drops], architecture, bits, min_rate="zf"
            )
            cells = {}
            for solver in options.solvers:
                key = f"{source} {options.seed} {problem.drops} {architecture} {bits} {solver}"
                if key not in record:
                    record[key] = measure(problem, solver, options.seed)
                    with atomic_path(options.record, overwrite=True) as partial:
                        partial.write_text(json.dumps(record))
                cells[solver] = record[key]
            used += cells.values()
            phases = "continuous" if bits is None else f"{bits} bits"
            label = {"Stack": architecture.upper(), "Phases": phases, "Drops": problem.drops}
            rows.append(label | columns(cells))
    print(table(list(rows[0]), [list(row.values()) for row in rows]))
    print(
        "\nMean sum rate in bit/s/Hz, the paired difference with its 95% interval, and CPU seconds "
        f"a drop on one core. The first drops of {source}, seed {options.seed}; default geometry "
        'and settings, 25 dBm, `min_rate="zf"`, `init="zf"`. '
        f"Infeasible results: {sum(cell['infeasible'] for cell in used)}; "
        f"failed subproblems: {sum(cell['failures'] for cell in used)}. {hardware()}."
    )


if __name__ == "__main__":
    main()
