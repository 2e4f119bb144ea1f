"""The default call against the designs of easier relatives, on problems drawn over all options.

    python -m benchmarks.quality.relatives
    python -m benchmarks.quality.relatives --part tuning --pairs 40

A relative has fewer states, less power, less range, a stiffer architecture, a tighter limit,
another objective or another channel, or it is solved by Plain Adam. Its design is valid for the
problem, so the solver should never end under it. A drop's loss is the share of that design's
objective that the solver misses, and 1 if only the solver misses a limit. A drop does not count if
the relative's design misses a limit or has no value.

The solver is tuned on the part "tuning" alone. A stopped run resumes from `--record`; delete that
file after a change to the solver. The exit status is 1 if over 1% of the drops lose more than 3%,
or if any loses more than 10%.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np

import torchsim
from benchmarks.common import (
    RESULTS,
    add_publish_option,
    destination,
    hardware,
    remembered,
    table,
    write_rows,
)
from benchmarks.quality.relatives_pairs import Pair, drawn_pair, solved
from benchmarks.quality.relatives_problems import described, merit

FIRST_SEEDS = {"tuning": 0, "reported": 100_000}
SMALL_LOSS = 0.03
LARGE_LOSS = 0.10
ALLOWED_SHARE = 0.01  # of the drops, with more than the small loss


def losses(pair: Pair, found: torchsim.Result) -> list[float]:
    """For the drops that count; negative where the solver is ahead."""
    known = merit(torchsim.evaluate(pair.problem, pair.known))
    return (1 - merit(found) / known)[known > 0].tolist()


def measured(seed: int) -> dict:
    relation, pair = drawn_pair(seed)
    began = time.process_time()
    found = solved(pair.problem)
    return {
        "seed": seed,
        "relation": relation,
        "problem": described(pair.problem),
        "cpu_s": time.process_time() - began,
        "losses": losses(pair, found),
    }


def _all_losses(rows: list[dict]) -> np.ndarray:
    return np.array([loss for row in rows for loss in row["losses"]])


def summary(name: str, rows: list[dict]) -> dict:
    lost = _all_losses(rows)
    return {
        "relative": name,
        "pairs": len(rows),
        "drops": len(lost),
        "over_3_percent": int((lost > SMALL_LOSS).sum()),
        "over_10_percent": int((lost > LARGE_LOSS).sum()),
        "largest_loss": round(float(lost.max(initial=0)), 3),
        "cpu_s": round(sum(row["cpu_s"] for row in rows), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--part", choices=FIRST_SEEDS, default="reported")
    parser.add_argument("--pairs", type=int, default=304)
    parser.add_argument("--record", type=Path, default=Path("build/relatives.json"))
    add_publish_option(parser)
    arguments = parser.parse_args()
    first = FIRST_SEEDS[arguments.part]
    rows = []
    for seed in range(first, first + arguments.pairs):
        row = remembered(arguments.record, seed, partial(measured, seed))
        rows.append(row)
        if max(row["losses"], default=0) > SMALL_LOSS:
            shown = ", ".join(f"{loss:.1%}" for loss in row["losses"])
            print(f"Seed {seed}, {row['relation']}: {row['problem']}; loses {shown}", flush=True)
    relations = dict.fromkeys(row["relation"] for row in rows)
    lines = [summary(name, [row for row in rows if row["relation"] == name]) for name in relations]
    total = summary("all", rows)
    lines.append(total)
    print(f"\n{table(list(total), [list(line.values()) for line in lines])}\n\n{hardware()}.")
    write_rows(destination(arguments, RESULTS / "relatives.csv"), lines)
    too_many = total["over_3_percent"] > ALLOWED_SHARE * total["drops"]
    raise SystemExit(too_many or total["over_10_percent"] > 0)


if __name__ == "__main__":
    main()
