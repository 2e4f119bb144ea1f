"""The learned start beside its untrained control, as shares of a released fast solver's rate.

Usage: python benchmarks/warm_start.py RELEASED [--parts default unseen ablation tenfold cost]

RELEASED is a checkout of commit e045d30. Its fast solver, from zero-forcing, gives the reference
rates. These and the cold AO runs are kept in the work folder, so the same command resumes.
"""

import argparse
import copy
import hashlib
import json
from pathlib import Path

import numpy as np
import torch
from common import Worker, hardware, table, timed
from problems import build

import torchsim
from torchsim.warmstart._origin import pilot_origin, usual_regime
from torchsim.warmstart._shipped import shipped_checkpoint

ARCHITECTURES = ("rsim", "dsim", "hsim", "sfim")
KINDS = {name.upper(): {"architecture": name} for name in ARCHITECTURES}
KINDS |= {"Passive SFIM": {"passive": True}, "SFIM, 2 bits": {"bits": 2}}
HARD = {
    "SFIM": {},
    "SFIM, 2 bits": {"bits": 2},
    "SFIM, `min_rate=1.0`": {"min_rate": 1.0},
    "SFIM, 6 users, 40 dBm": {"users": 6, "power_dbm": 40},
}
DEFAULT = KINDS | HARD
DEFAULT |= {
    "RSIM, 2 bits": {"architecture": "rsim", "bits": 2},
    "SFIM, 1 user, 10 dBm": {"users": 1, "power_dbm": 10},
    "SFIM, 60 dBm, beyond the training range": {"power_dbm": 60},
}
# Layers, atoms, antennas, gap, range, users, dBm. Neither training nor tuning saw any of them.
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
TENFOLD = {
    "Default SFIM": {},
    "Default RSIM": {"architecture": "rsim"},
    "Default SFIM, passive": {"passive": True},
    "SFIM, 4 layers": {"geometry": {"layers": 4}},
    "HSIM, 3 layers of 5×4, gaps 0.9": {
        "architecture": "hsim",
        "geometry": {"layers": 3, "atoms": (5, 4), "gaps": 0.9},
    },
    "Passive SFIM, 2 layers of 5×5, gaps 1.5": {
        "passive": True,
        "geometry": {"layers": 2, "atoms": (5, 5), "gaps": 1.5},
    },
}


def unseen_case(row: tuple) -> dict:
    geometry = dict(zip(("layers", "atoms", "antennas", "gaps", "morph_range"), row, strict=False))
    return {"geometry": geometry, "users": row[5], "power_dbm": row[6]}


def start(problem: torchsim.Problem, init: object) -> torchsim.Result:
    return torchsim.optimize(problem, init=init, max_iterations=0)


def counted(result: torchsim.Result) -> np.ndarray:
    """The sum rates; a drop that misses its minimum rates counts as zero."""
    return (result.sum_rate * result.feasible).numpy()


class Bench:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.work = arguments, arguments.work.resolve()
        self.work.mkdir(parents=True, exist_ok=True)
        self.network = torchsim.WarmStart.load(arguments.checkpoint or shipped_checkpoint())

    def case(self, options: dict, drops: int) -> dict:
        """In the form that `problems.build` takes."""
        problem = {"architecture": "sfim", **options}
        own = {name: problem.pop(name) for name in ("geometry", "users") if name in problem}
        return own | {"problem": problem, "drops": drops, "seed": self.arguments.seed}

    def path(self, case: dict, suffix: str) -> Path:
        name = hashlib.sha256(json.dumps(case, sort_keys=True).encode()).hexdigest()[:16]
        return self.work / (name + suffix)

    def references(self, cases: list[dict]) -> list[dict]:
        """The release's rates: `solved`, and on the default geometry those of its own `start`."""
        paths = [self.path(case, ".json") for case in cases]
        if missing := [pair for pair in zip(paths, cases, strict=True) if not pair[0].exists()]:
            with Worker(self.arguments.released) as worker:
                for path, case in missing:
                    runs = {"solved": worker.solve(case, init="zf")}
                    if "geometry" not in case:
                        runs["start"] = worker.solve(case, init="learned", max_iterations=0)
                    found = {
                        k: np.multiply(r["rates"], r["feasible"]).tolist() for k, r in runs.items()
                    }
                    path.write_text(json.dumps(found))
        return [json.loads(path.read_text()) for path in paths]


def share(rates: np.ndarray, reference: dict) -> float:
    return np.mean(rates) / np.mean(reference["solved"])


def default(bench: Bench) -> None:
    cases = [bench.case(options, bench.arguments.drops) for options in DEFAULT.values()]
    rows = []
    for name, case, reference in zip(DEFAULT, cases, bench.references(cases), strict=True):
        problem, solved = build(case), np.mean(reference["solved"])
        results = [start(problem, each) for each in (bench.network.untrained(), bench.network)]
        control, trained = map(counted, results)
        half = 1.96 * (trained - control).std(ddof=1) / len(trained) ** 0.5
        gap, gain = solved - control.mean(), (trained - control).mean()
        shares = [f"{share(x, reference):.1%}" for x in (reference["start"], control, trained)]
        closed = "no gap" if gap <= 0 else "all" if gain >= gap else f"{gain / gap:.0%}"
        rows.append([name, f"{solved:.2f}", *shares, f"{gain:+.2f} ± {half:.2f}", closed])
        if "min_rate" in case["problem"]:
            feasible = [int(result.feasible.sum()) for result in results]
            print(f"{name}: feasible drops, control and learned: {feasible}\n")
    header = ["Default geometry", "Reference", "Start of release 0.1", "Control", "Learned"]
    print(table([*header, "Gain from training", "Gap closed"], rows), end="\n\n", flush=True)


def unseen(bench: Bench) -> None:
    drops, rows, shares = bench.arguments.unseen_drops, [], []
    cases = [
        bench.case(unseen_case(row) | kind, drops) for row in UNSEEN for kind in KINDS.values()
    ]
    for case, reference in zip(cases, bench.references(cases), strict=True):
        networks = (bench.network, bench.network.untrained())
        shares.append([share(counted(start(build(case), n)), reference) for n in networks])
    by_geometry = 100 * np.reshape(shares, (len(UNSEEN), len(KINDS), 2))
    names = [f"{r[0]} of {r[1][0]}×{r[1][1]}, " + ", ".join(map(str, r[2:])) for r in UNSEEN]
    for name, cells in zip(
        [*names, "Mean", "Lowest"],
        [*by_geometry, by_geometry.mean(0), by_geometry.min(0)],
        strict=True,
    ):
        rows.append([name, *(f"{trained:.1f} ({control:.1f})" for trained, control in cells)])
    header = ["Layers, antennas, gap, range, users, dBm", *KINDS]
    print(table(header, rows), end="\n\n", flush=True)


def ablation(bench: Bench) -> None:
    variants = {"Whole": bench.network}
    for part in ("user", "layer", "drop"):
        variants[f"No {part} network"] = without = copy.deepcopy(bench.network)
        without.controller[f"{part}_output"].data.zero_()
    variants["No choice of heights"] = flat = copy.deepcopy(bench.network)
    flat.shape_steps = 0
    variants["Origin from pilots"] = searching = copy.deepcopy(bench.network)
    searching._stored = []
    variants["Origin from pilots, control"] = searching.untrained()
    cases = [bench.case(options, bench.arguments.drops) for options in HARD.values()]
    pairs = list(zip(map(build, cases), bench.references(cases), strict=True))
    rows = [
        [name, *(f"{share(counted(start(p, network)), reference):.1%}" for p, reference in pairs)]
        for name, network in variants.items()
    ]
    print(table(["Network", *HARD], rows), end="\n\n", flush=True)


def tenfold(bench: Bench) -> None:
    drops, rows = bench.arguments.ao_drops, []
    for name, options in TENFOLD.items():
        case = bench.case(options | {"min_rate": "zf"}, drops)
        problem, path = build(case), bench.path(case, "-ao.npz")
        if not path.exists():
            cold = torchsim.optimize(problem, solver="ao", init="zf", max_iterations=50)
            if cold.interrupted:
                raise KeyboardInterrupt
            cold.save(path)
        cold, cells = torchsim.load_result(path), []
        for network in (bench.network.untrained(), bench.network):
            rates = counted(start(problem, network))
            # AO's rate never falls from a feasible start, so a start above the target has passed.
            behind = np.flatnonzero(rates <= cold.sum_rate.numpy()).tolist()
            passed = drops - len(behind)
            if behind:
                warm = torchsim.optimize(
                    problem[behind], solver="ao", init=network, max_iterations=5
                )
                passed += int((counted(warm) > cold.sum_rate[behind].numpy()).sum())
            cells.append(f"{passed}/{drops}")
        rows.append([name, f"{cold.sum_rate.mean():.2f}", f"{rates.mean():.2f}", *cells])
    header = ["", "AO after 50", "Learned start", "Control passes", "Learned passes"]
    print(table(header, rows), end="\n\n", flush=True)


def cost(bench: Bench) -> None:
    def set_up(case: dict) -> str:
        problem = build(case)
        arguments = problem.limits, problem.passive, usual_regime(problem)
        return f"{timed(lambda: pilot_origin.__wrapped__(*arguments), 3):.2f}"

    def per_drop(case: dict) -> str:
        problem = build(case)
        return f"{1e3 * timed(lambda: start(problem.replace(), 'learned'), 5) / problem.drops:.1f}"

    largest = {"geometry": {"layers": 8, "atoms": (10, 10), "antennas": 8, "gaps": 1}, "users": 8}
    rows = [
        [name, *(measure(bench.case(kind | more, drops)) for kind in KINDS.values())]
        for name, measure, more, drops in [
            ("ms a drop, in a batch of 100", per_drop, {}, 100),
            ("ms for one drop", per_drop, {}, 1),
            ("s of set-up, default size", set_up, {}, 1),
            ("s of set-up, 8 layers of 10×10, 8 users", set_up, largest, 1),
        ]
    ]
    print(table(["CPU time", *KINDS], rows), end="\n\n", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (default, unseen, ablation, tenfold, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("released", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--checkpoint", type=Path, help="instead of the shipped one")
    parser.add_argument("--drops", type=int, default=100)
    parser.add_argument("--unseen-drops", type=int, default=12)
    parser.add_argument("--ao-drops", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--work", type=Path, default=Path("runs/warm-start"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    bench = Bench(arguments)
    for name in arguments.parts:
        parts[name](bench)
    print(f"Seed {arguments.seed}, one thread. {hardware()}.")


if __name__ == "__main__":
    main()
