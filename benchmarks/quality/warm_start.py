"""The learned start beside its untrained control: alone, after the fast solver, and its time.

Usage: python -m benchmarks.quality.warm_start [--parts alone solved cost]
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import torchsim
from benchmarks.common import (
    RESULTS,
    add_publish_option,
    destination,
    finished,
    hardware,
    interval,
    table,
    timed,
    write_rows,
)
from torchsim import Geometry, Problem

CHECKPOINT = Path(__file__).parents[2] / "checkpoints" / "general.safetensors"
KINDS = {name.upper(): {"architecture": name} for name in ("rsim", "dsim", "hsim", "sfim")}
KINDS |= {
    "SFIM-passive": {"passive": True},
    "SFIM-2-bits": {"bits": 2},
    "SFIM-diagonal": {"precoding": "diagonal"},
}
# Neither training nor tuning saw these geometries.
COLUMNS = ("layers", "atoms", "antennas", "gaps", "morph_range", "users", "power_dbm")
UNSEEN = [
    (1, (8, 8), 4, 3.0, 0.5, 4, 25),
    (2, (10, 10), 8, 1.0, 0.3, 8, 30),
    (2, (6, 6), 6, 3.0, 0.5, 4, 25),
    (3, (4, 4), 2, 0.7, 0.2, 2, 20),
    (4, (6, 6), 6, 1.5, 0.5, 4, 25),
    (4, (8, 5), 4, 0.9, 0.7, 3, 15),
    (5, (4, 9), 1, 2.0, 0.4, 1, 25),
    (6, (6, 6), 6, 6.0, 0.5, 4, 35),
    (7, (7, 7), 8, 1.2, 0.1, 6, 40),
    (8, (6, 6), 6, 0.75, 0.5, 4, 25),
]


def starts() -> dict[str, object]:
    network = torchsim.GeneralWarmStart.load(CHECKPOINT)
    return {"learned": network, "control": network.untrained(), "zf": "zf"}


def rates(problem: Problem, init: object, **options) -> torch.Tensor:
    return finished(torchsim.optimize(problem, init=init, **options)).sum_rate


def alone(arguments: argparse.Namespace) -> None:
    """Each start's mean sum rate as a share of the fast solver's from zero-forcing."""
    path = arguments.table or destination(arguments, RESULTS / "learned-start.csv")
    rows, summary, inits = [], [], starts()
    for kind in arguments.kinds:
        for case in UNSEEN:
            geometry = Geometry(**dict(zip(COLUMNS[:5], case[:5], strict=True)))
            channel = torchsim.sample_channels(arguments.unseen_drops, case[5], arguments.seed)
            problem = Problem(geometry, channel, power_dbm=case[6], **KINDS[kind])
            reference = rates(problem, "zf").mean().item()
            row = {"kind": kind, **dict(zip(COLUMNS, case, strict=True)), "solver_rate": reference}
            row["atoms"] = "x".join(map(str, geometry.atoms))
            for name, init in inits.items():
                row[name] = rates(problem, init, max_iterations=0).mean().item() / reference
            rows.append(row)
        shares = {name: [row[name] for row in rows if row["kind"] == kind] for name in inits}
        means = [f"{np.mean(each):.1%}" for each in shares.values()]
        summary.append([kind, *means, f"{min(shares['learned']):.1%}"])
        write_rows(path, rows)
    print(table(["Start alone", *inits, "lowest learned"], summary), end="\n\n", flush=True)


def solved(arguments: argparse.Namespace) -> None:
    """The fast solver's final rates on the default geometry, with a paired interval."""
    channel, rows = torchsim.sample_channels(arguments.drops, seed=arguments.seed), []
    inits = starts() | {"auto": "auto"}
    for kind in ("RSIM", "SFIM"):
        problem = Problem(Geometry(), channel, **KINDS[kind])
        found = {name: rates(problem, init) for name, init in inits.items()}
        means = [f"{each.mean():.2f}" for each in found.values()]
        rows.append([kind, *means, interval(found["learned"] - found["control"])])
    print(table(["After the solver", *inits, "learned - control"], rows), end="\n\n", flush=True)


def cost(arguments: argparse.Namespace) -> None:
    """CPU milliseconds a drop on the default geometry."""
    channel = torchsim.sample_channels(arguments.drops, seed=arguments.seed)

    def per_drop(parts: list[torchsim.Channel], **options) -> str:
        def solve() -> list[torchsim.Result]:
            return [torchsim.optimize(Problem(Geometry(), part), **options) for part in parts]

        torchsim.optimize(Problem(Geometry(), channel), **options)  # loads what is loaded once
        return f"{1e3 * timed(solve, 1) / sum(part.drops for part in parts):.0f}"

    single = [channel[drop] for drop in range(min(channel.drops, 24))]
    calls = {"start alone": {"max_iterations": 0}, "default": {}, "from zf": {"init": "zf"}}
    rows = [
        [name, *(per_drop(parts, **options) for options in calls.values())]
        for name, parts in (("one drop", single), ("a batch", [channel]))
    ]
    print(table(["ms a drop", *calls], rows), end="\n\n", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (alone, solved, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), help="for alone")
    parser.add_argument("--drops", type=int, default=100, help="on the default geometry")
    parser.add_argument("--unseen-drops", type=int, default=8, help="on each other geometry")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--table", type=Path, help="another file for the table of alone")
    add_publish_option(parser)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.parts:
        parts[name](arguments)
    print(f"Seed {arguments.seed}, one thread. {hardware()}.")


if __name__ == "__main__":
    main()
