"""The default solve as a share of a long run of an earlier version, on many kinds of problem.

Usage: python benchmarks/quality.py --baseline FOLDER [--part reported] [--init auto]

FOLDER holds the earlier version, as from `git worktree add FOLDER e045d30`. Both versions take
turns on each problem, so that their CPU times compare. Finished solves are kept in the --record
file, and a stopped run resumes. The exit status is 1 if more freedom costs over 1% on average.
"""

import argparse
import csv
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import problems
from common import RESULTS, Worker, hardware, interval, table

from torchsim._support._files import atomic_path

LONG_RUN = {"effort": 4, "restarts": 4}
LARGEST_COST = 0.01
PAIRS = 12  # drawn problems in each comparison of freedoms
# The first setting of each allows all that the second does.
FREEDOMS = {
    "SFIM against HSIM": ({"architecture": "sfim"}, {"architecture": "hsim"}),
    "No minimum rate against 0.3": ({"min_rate": None}, {"min_rate": 0.3}),
    "3 bits against 2": ({"bits": 3}, {"bits": 2}),
    "Continuous against 3 bits": ({"bits": None}, {"bits": 3}),
}
Solve = Callable[..., dict]


def recording(worker: Worker, path: Path) -> Solve:
    """`worker.solve`, which first looks in the file at `path`."""

    def solve(case: dict, **options) -> dict:
        record = json.loads(path.read_text()) if path.exists() else {}
        key = json.dumps([worker.version, case, options], sort_keys=True)
        if key not in record:
            record[key] = worker.solve(case, **options)
            with atomic_path(path, overwrite=True) as partial:
                partial.write_text(json.dumps(record))
        return record[key]

    return solve


def rates(solved: dict) -> np.ndarray:
    """A drop that misses its minimum rates counts as zero."""
    return np.multiply(solved["rates"], solved["feasible"])


def compare(case: dict, new: Solve, old: Solve, init: str) -> dict[str, float]:
    long, before, after = rates(old(case, **LONG_RUN)), old(case), new(case, init=init)
    solvable = long > 0
    if not solvable.any():
        return {}
    return {
        "long run": long.mean(),
        "baseline": rates(before)[solvable].sum() / long.sum(),
        "share": rates(after)[solvable].sum() / long.sum(),
        "worst drop": (rates(after)[solvable] / long[solvable]).min(),
        "baseline seconds": before["seconds"],
        "seconds": after["seconds"],
    }


def summary(found: dict[str, dict[str, float]]) -> str:
    def row(name, each):
        shares = (f"{each[key]:.1%}" for key in ("baseline", "share", "worst drop"))
        return [name, *shares, f"{each['seconds'] / each['baseline seconds']:.2f}×"]

    rows = [row(name, each) for name, each in found.items() if name in problems.KINDS]
    drawn = [each for name, each in found.items() if name not in problems.KINDS]
    mean = {key: np.mean([each[key] for each in drawn]) for key in drawn[0]}
    mean["worst drop"] = min(each["worst drop"] for each in drawn)
    rows.append(row(f"{len(drawn)} drawn problems", mean))
    shares = np.array([each["share"] for each in drawn])
    times = np.array([each["seconds"] / each["baseline seconds"] for each in drawn])
    header = ["Problem", "Baseline", "This version", "Its worst drop", "Time against baseline"]
    return (
        f"{table(header, rows)}\n\nOf the drawn problems, {(shares >= 0.97).sum()} reach 97% and "
        f"{(shares >= 0.99).sum()} reach 99%; the lowest is {shares.min():.1%}. "
        f"{(times <= 2).sum()} take at most twice the baseline's time, and the slowest "
        f"{times.max():.1f}×."
    )


def freedom_ratios(cases: list[dict], settings: tuple[dict, dict], new: Solve, init: str) -> list:
    ratios = []
    for case in cases:
        free, bound = (
            rates(new(case | {"problem": case["problem"] | changes}, init=init))
            for changes in settings
        )
        if bound.any():
            ratios.append(free[bound > 0].sum() / bound.sum())
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, required=True)
    parser.add_argument("--part", choices=problems.PARTS, default="reported")
    parser.add_argument("--init", default="auto", help="of this version; the baseline uses 'auto'")
    parser.add_argument("--record", type=Path, default=Path("runs/quality.json"))
    parser.add_argument("--no-freedoms", action="store_true", help="skip the second table")
    options = parser.parse_args()
    for folder in (options.record.parent, RESULTS):
        folder.mkdir(parents=True, exist_ok=True)
    cases, rows, holds = problems.cases(options.part), [], True
    with Worker() as ours, Worker(options.baseline) as theirs:
        new, old = recording(ours, options.record), recording(theirs, options.record)
        found = {name: compare(case, new, old, options.init) for name, case in cases.items()}
        found = {name: each for name, each in found.items() if each}
        print(summary(found), flush=True)
        path = RESULTS / f"quality-{options.part}-{options.init}.csv"
        with path.open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["problem", *next(iter(found.values()))])
            writer.writerows([name, *np.round([*each.values()], 4)] for name, each in found.items())
        drawn = [case for name, case in cases.items() if name not in problems.KINDS]
        for index, (name, settings) in enumerate({} if options.no_freedoms else FREEDOMS.items()):
            ratios = freedom_ratios(
                drawn[index :: len(drawn) // PAIRS], settings, new, options.init
            )
            holds &= np.mean(ratios) >= 1 - LARGEST_COST
            rows.append([name, len(ratios), interval(np.array(ratios), 3), f"{min(ratios):.3f}"])
    if rows:
        print("\n" + table(["More freedom", "Problems", "Ratio of rates", "Lowest"], rows))
    print(f"\nPart {options.part!r}, init={options.init!r}, one thread. {hardware()}.")
    raise SystemExit(not holds)


if __name__ == "__main__":
    main()
