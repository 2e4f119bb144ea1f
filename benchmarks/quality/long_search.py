"""The default solve as a share of a long search, on many kinds of problem.

Usage: python -m benchmarks.quality.long_search [--part reported] [--init auto]

The long search is the same solver with four times the effort and four restarts, so it is not the
optimum. Finished solves are kept in the --record file, and a stopped run resumes; delete that file
after changing the solver. The exit status is 1 if more freedom costs over 1% on average.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import torchsim
from benchmarks.common import RESULTS, finished, hardware, interval, remembered, table, write_rows
from benchmarks.quality import problems

LONG_SEARCH = {"effort": 4, "restarts": 4}
LARGEST_COST = 0.01
PAIRS = 12  # drawn problems in each comparison of freedoms
# The first setting of each allows all that the second does.
FREEDOMS = {
    "SFIM against HSIM": ({"architecture": "sfim"}, {"architecture": "hsim"}),
    "No minimum rate against 0.3": ({"min_rate": None}, {"min_rate": 0.3}),
    "3 bits against 2": ({"bits": 3}, {"bits": 2}),
    "Continuous against 3 bits": ({"bits": None}, {"bits": 3}),
}
Solve = Callable[..., tuple[np.ndarray, float]]


def measure(case: dict, init: str, effort: float = 1, **options) -> tuple[list[float], float]:
    """Each drop's sum rate, or zero if it misses its minimum rates; and the CPU seconds."""
    problem, solver = problems.build(case), torchsim.FastSolver(effort=effort)
    # Compiling, loading and the learned start's set-up for the geometry are not timed.
    torchsim.optimize(problem[0], init="zf", max_iterations=5, workers=1)
    torchsim.optimize(problem.replace(), init=init, max_iterations=0, workers=1)
    began = time.process_time()
    result = finished(torchsim.optimize(problem, solver=solver, init=init, workers=1, **options))
    return (result.sum_rate * result.feasible).tolist(), time.process_time() - began


def recording(path: Path, init: str) -> Solve:
    """`measure`, which first looks in the file at `path`."""

    def solve(case: dict, **options) -> tuple[np.ndarray, float]:
        options = {"init": init} | options
        rates, seconds = remembered(path, [case, options], lambda: measure(case, **options))
        return np.array(rates), seconds

    return solve


def compare(case: dict, solve: Solve) -> dict[str, float]:
    (long, long_seconds), (rates, seconds) = solve(case, init="auto", **LONG_SEARCH), solve(case)
    solvable = long > 0
    if not solvable.any():
        return {}
    return {
        "long_search_rate": long.mean(),
        "share": rates[solvable].sum() / long.sum(),
        "worst_drop": (rates[solvable] / long[solvable]).min(),
        "seconds": seconds,
        "long_search_seconds": long_seconds,
    }


def summary(found: dict[str, dict[str, float]]) -> str:
    def row(name, each):
        time_share = each["seconds"] / each["long_search_seconds"]
        return [name, f"{each['share']:.1%}", f"{each['worst_drop']:.1%}", f"{time_share:.1%}"]

    rows = [row(name, each) for name, each in found.items() if name in problems.KINDS]
    drawn = [each for name, each in found.items() if name not in problems.KINDS]
    if drawn:
        mean = {key: np.mean([each[key] for each in drawn]) for key in drawn[0]}
        mean["worst_drop"] = min(each["worst_drop"] for each in drawn)
        rows.append(row(f"{len(drawn)} drawn problems", mean))
    return table(["Problem", "Share of the rate", "In the worst drop", "Share of the time"], rows)


def freedom_ratios(cases: list[dict], settings: tuple[dict, dict], solve: Solve) -> np.ndarray:
    ratios = []
    for case in cases:
        free, bound = (solve(case | {"problem": case["problem"] | each})[0] for each in settings)
        if bound.any():
            ratios.append(free[bound > 0].sum() / bound.sum())
    return np.array(ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=problems.PARTS, default="reported")
    parser.add_argument("--init", default="auto", help="the long search always uses 'auto'")
    parser.add_argument("--record", type=Path, default=Path("runs/long-search.json"))
    parser.add_argument("--named-only", action="store_true", help="skip the drawn problems")
    options = parser.parse_args()
    torch.set_num_threads(1)
    solve, cases = recording(options.record, options.init), problems.cases(options.part)
    if options.named_only:
        cases = {name: cases[name] for name in problems.KINDS}
    found = {name: each for name, case in cases.items() if (each := compare(case, solve))}
    print(summary(found), flush=True)
    path = RESULTS / f"quality-{options.part}-{options.init}.csv"
    write_rows(path, [{"problem": name} | each for name, each in found.items()])
    drawn = [case for name, case in cases.items() if name not in problems.KINDS]
    rows, holds = [], True
    for index, (name, settings) in enumerate(FREEDOMS.items() if drawn else ()):
        ratios = freedom_ratios(drawn[index :: len(drawn) // PAIRS], settings, solve)
        holds &= ratios.mean() >= 1 - LARGEST_COST
        rows.append([name, len(ratios), interval(ratios, 3), f"{ratios.min():.3f}"])
    if rows:
        print("\n" + table(["More freedom", "Problems", "Ratio of rates", "Lowest"], rows))
    print(f"\nPart {options.part!r}, init={options.init!r}, one thread. {hardware()}.")
    raise SystemExit(not holds)


if __name__ == "__main__":
    main()
