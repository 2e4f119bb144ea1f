"""`maximize` against Plain Adam, `optimize` and an exhaustive search, and how its cost grows.

    python -m benchmarks.quality.several_stacks [--cases FOLDER] [--parts links exhaustive ...]

`--cases` takes the drops from network_drops.npz, and adds the channels of An et al. in
an_two_ended_L4_K5.npz. `maximize` runs with its defaults, and was tuned on seeds from 1000 up.
Times are CPU seconds on one thread. The rivals take turns, and the median counts.
"""

import argparse
import itertools
import multiprocessing
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import torchsim as ts
from benchmarks import common
from benchmarks.quality import stack_links as links
from benchmarks.quality.stack_links import Link

MODELS = {
    "paper's model, RSIM": {"architecture": "rsim", "propagation": "diffraction"},
    "dipoles, SFIM": {"architecture": "sfim", "propagation": "dipoles"},
}
LINKS = {"Both ends": links.both_ends, "Cell-free": links.cell_free, "Uplink": links.uplink}
REPEATS = {"diffraction": 3, "dipoles": 1}  # short runs need more for a steady time
COLUMNS = "case", "drops", "feasible", "value", "seconds", "rival", "rival_value", "rival_seconds"


def compared(case: str, link: Link, rival_name: str, rival, repeats: int = 1) -> dict:
    """`rival()` gives a value for each drop."""
    ts.maximize(*link, max_iterations=1)  # loads the kernels
    ours = []
    theirs = []
    for _ in range(repeats):
        began = time.process_time()
        found = common.finished(ts.maximize(*link))
        between = time.process_time()
        values = rival()
        ours.append(between - began)
        theirs.append(time.process_time() - between)
    cells = (
        *(case, len(found.value), int(found.feasible.sum())),
        *(found.value.mean().item(), statistics.median(ours)),
        *(rival_name, float(values.mean()), statistics.median(theirs)),
    )
    return dict(zip(COLUMNS, cells, strict=True))


def against_adam(case: str, link: Link) -> dict:
    links.plain_adam(link, steps=2)
    repeats = REPEATS[link.stacks[0].propagation]
    return compared(case, link, "Plain Adam", lambda: links.plain_adam(link), repeats)


def link_rows(arguments: argparse.Namespace) -> Iterator[dict]:
    if arguments.cases:
        arrays = dict(np.load(arguments.cases / "network_drops.npz"))
    else:
        arrays = links.drawn_arrays(4, arguments.seed)
    for (model, hardware), (name, link) in itertools.product(MODELS.items(), LINKS.items()):
        yield against_adam(f"{name}; {model}", link(arrays, **hardware))


def published_rows(arguments: argparse.Namespace) -> Iterator[dict]:
    """The receiver's G leads to each of the 100 atoms of the sender's last layer."""
    if not arguments.cases:
        return
    case = np.load(arguments.cases / "an_two_ended_L4_K5.npz")
    between = case["G"].astype(complex)
    power_dbm = 10 * float(np.log10(case["power_mw"]))
    noise_dbm = 10 * float(np.log10(case["noise_mw"]))
    thickness = 0.05 / float(case["wavelength"])
    ends = {4: np.broadcast_to(np.eye(100), between.shape), 5: between.swapaxes(1, 2)}
    stacks = []
    for layers, matrix in ends.items():
        geometry = ts.Geometry(layers=layers, atoms=(10, 10), antennas=4, thickness=thickness)
        stacks.append(ts.Stack(geometry, ts.Channel.from_matrix(matrix), "rsim"))
    link = Link(lambda g: ts.capacity(g[1].mT @ g[0], power_dbm, noise_dbm), stacks, {}, {})
    yield against_adam("Both ends; the channels of An et al.", link)


def downlink_rows(arguments: argparse.Namespace) -> Iterator[dict]:
    """The paper's own problem, from a random precoder."""
    channel = ts.sample_channels(16, seed=arguments.seed)
    common.warm_up()
    for architecture in ("rsim", "sfim"):
        problem = ts.Problem(ts.Geometry(), channel, architecture)
        link = links.downlink([problem.stack], watts=10 ** (problem.power_dbm / 10 - 3))
        case = f"Downlink; paper's model, {architecture.upper()}"
        yield compared(
            case, link, "optimize", lambda problem=problem: ts.optimize(problem).sum_rate
        )


def exhaustive_rows(arguments: argparse.Namespace) -> Iterator[dict]:
    """Two stacks of 2 layers of 2×2 atoms with 1 bit, which have 65,536 settings together."""
    geometry = ts.Geometry(layers=2, atoms=(2, 2), antennas=2, gaps=1.0)
    settings = torch.tensor([*itertools.product([0, np.pi], repeat=8)], dtype=torch.float64)
    settings = settings.view(-1, 2, 4)
    arrays = links.drawn_arrays(16, arguments.seed)
    for propagation in ("diffraction", "dipoles"):
        link = links.both_ends(arrays, architecture="rsim", propagation=propagation)
        stacks = [stack.replace(geometry=geometry, bits=1) for stack in link.stacks]
        link = link._replace(stacks=stacks, data={"gain": 10 * link.data["gain"]})
        case = f"Both ends, 1 bit; {stacks[0].label}"
        yield compared(case, link, "Exhaustive", lambda link=link: best_of(link, settings))


def best_of(link: Link, settings: torch.Tensor) -> np.ndarray:
    """[B]: the highest value of any pair of the `settings` [S, L, N]."""
    pairs = torch.cartesian_prod(*[torch.arange(len(settings))] * 2).T
    best = []
    for drop, gain in enumerate(link.data["gain"]):
        g = []
        for stack, picked in zip(link.stacks, pairs, strict=True):
            each = ts.cascaded_channel(
                stack.geometry, stack.channel[drop], settings, propagation=stack.propagation
            )
            g.append(each[picked])
        best.append(link.value(g, gain).max().item())
    return np.array(best)


def cost_of_cell_free(drops: int, sites: int) -> tuple[float, float]:
    """The CPU seconds and the peak MB of the first five iterations, in a fresh process."""
    torch.set_num_threads(1)
    hardware = MODELS["paper's model, RSIM"]
    ts.maximize(*links.cell_free(links.drawn_arrays(1, 0), **hardware), max_iterations=5)
    link = links.cell_free(links.drawn_arrays(drops, 0, sites), **hardware)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_mb("VmRSS")
    seconds = common.timed(lambda: ts.maximize(*link, max_iterations=5), repeats=1)
    return seconds / 5, resident_mb("VmHWM") - before


def resident_mb(field: str) -> float:
    """From Linux's account of this process."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) / 1000 for line in lines if line.startswith(field))


def growth_rows() -> Iterator[dict]:
    for drops, sites in ((32, 3), (320, 3), (32, 30)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, megabytes = pool.submit(cost_of_cell_free, drops, sites).result()
        yield {"drops": drops, "stacks": sites, "seconds_per_iteration": seconds, "mb": megabytes}


def shown(rows: Iterator[dict]) -> list[dict]:
    kept = []
    for row in rows:
        cells = (f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in row.values())
        if not kept:
            print(" | ".join(row))
        print(" | ".join(cells), flush=True)
        kept.append(row)
    return kept


COMPARISONS = {
    "links": link_rows,
    "published": published_rows,
    "downlink": downlink_rows,
    "exhaustive": exhaustive_rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    every_part = [*COMPARISONS, "growth"]
    parser.add_argument("--parts", nargs="+", choices=every_part, default=every_part)
    parser.add_argument("--cases", type=Path, help="a folder with the two files")
    parser.add_argument("--seed", type=int, default=0)
    common.add_publish_option(parser)
    arguments = parser.parse_args()
    if arguments.publish and arguments.parts != every_part:
        parser.error("--publish needs all parts")
    torch.set_num_threads(1)
    print(common.hardware())
    chosen = [COMPARISONS[part](arguments) for part in arguments.parts if part in COMPARISONS]
    if rows := shown(itertools.chain(*chosen)):
        path = common.destination(arguments, common.RESULTS / "several-stacks.csv")
        common.write_rows(path, rows)
    if "growth" in arguments.parts:
        path = common.destination(arguments, common.RESULTS / "several-stacks-growth.csv")
        common.write_rows(path, shown(growth_rows()))


if __name__ == "__main__":
    main()
