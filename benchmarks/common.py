"""What the benchmarks share: their drops, a line on the hardware, timing and output."""

import argparse
import json
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchsim
from torchsim._support._files import atomic_path
from torchsim.sweeps._sweep_data import mean_and_interval
from torchsim.sweeps._sweep_folder import processor, write_csv

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
FIGURES = ROOT / "docs" / "figures"
UNPUBLISHED = ROOT / "runs" / "benchmarks"  # git ignores it


def add_publish_option(parser: argparse.ArgumentParser) -> None:
    words = "replace the published tables and figures, in benchmarks/results and docs/figures"
    parser.add_argument("--publish", action="store_true", help=words)


def destination(arguments: argparse.Namespace, published: Path, trials: Path = UNPUBLISHED) -> Path:
    """Where a run writes: to `published` with `--publish`, and else to that name in `trials`."""
    path = published if arguments.publish else trials / published.name
    path.parent.mkdir(parents=True, exist_ok=True)
    print(f"Output: {path}", file=sys.stderr)
    return path


def hardware() -> str:
    return (
        f"{processor()}, {os.cpu_count()} cores, no GPU used; "
        f"Python {platform.python_version()}, torch {torch.__version__}, "
        f"torchsim {torchsim.__version__}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_rows(path: Path, rows: Iterable[dict]) -> None:
    """A CSV file whose numbers have five significant digits."""

    def short(cell: object) -> object:
        return float(f"{cell:.5g}") if isinstance(cell, float) else cell

    path.parent.mkdir(parents=True, exist_ok=True)
    write_csv(path, [{name: short(cell) for name, cell in row.items()} for row in rows])


def interval(values: torch.Tensor | np.ndarray, digits: int = 2) -> str:
    """The mean and the half-width of its 95% interval."""
    mean, half = mean_and_interval(np.asarray(values, dtype=float))
    return f"{mean:.{digits}f} ± {half:.{digits}f}"


def share_interval(part: np.ndarray, whole: np.ndarray) -> tuple[float, float]:
    """mean(part) / mean(whole) over the same drops, and its interval by the delta method."""
    share = part.mean() / whole.mean()
    return tuple(map(float, mean_and_interval(share + (part - share * whole) / whole.mean())))


def remembered(path: Path, key: object, measure: Callable[[], Any]) -> Any:
    """`measure()`, unless the JSON file at `path` has it already; so a stopped run resumes."""
    record = json.loads(path.read_text()) if path.exists() else {}
    name = json.dumps([torchsim.__version__, key], sort_keys=True)
    if name not in record:
        record[name] = measure()
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path, overwrite=True) as partial:
            partial.write_text(json.dumps(record))
    return record[name]


def finished(result: torchsim.Result) -> torchsim.Result:
    """After Ctrl-C, `optimize` returns what it has; a benchmark must not keep that."""
    if result.interrupted:
        raise SystemExit("Interrupted; run the same command to resume.")
    return result


def paper_drops(cases: Path) -> torchsim.Channel:
    with np.load(cases / "paper_drops.npz") as file:
        return torchsim.Channel.from_paths(file["gain"], file["azimuth"], file["zenith"])


def add_drop_options(parser: argparse.ArgumentParser, drops: int) -> None:
    parser.add_argument("--cases", type=Path, help="a folder with paper_drops.npz to use")
    parser.add_argument("--drops", type=int, default=drops)
    parser.add_argument("--seed", type=int, default=0)


def chosen_drops(arguments: argparse.Namespace) -> tuple[torchsim.Channel, str]:
    """The drops that `add_drop_options` chose, and words for them."""
    if arguments.cases:
        channel = paper_drops(arguments.cases)[: arguments.drops]
        return channel, f"{channel.drops} drops of paper_drops.npz"
    channel = torchsim.sample_channels(arguments.drops, seed=arguments.seed)
    return channel, f"{channel.drops} drops of seed {arguments.seed}"


def timed(call: Callable[[], object], repeats: int = 3) -> float:
    """The median of the CPU seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        call()
        seconds.append(time.process_time() - began)
    return statistics.median(seconds)


def warm_up() -> None:
    """Load or compile the CPU kernel, so that no timing includes it."""
    problem = torchsim.Problem(torchsim.Geometry(), torchsim.sample_channels(1, seed=1000))
    torchsim.optimize(problem, init="zf", max_iterations=1)
