"""What the benchmarks share: a line on the hardware, and Markdown tables."""

import argparse
import hashlib
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch

import torchsim
from torchsim.sweeps._sweep_data import mean_and_interval
from torchsim.sweeps._sweep_folder import processor

RESULTS = Path(__file__).parent / "results"


class Worker(subprocess.Popen):
    """A process that solves cases with the torchsim in `folder`; by default this one."""

    def __init__(self, folder: Path | None = None) -> None:
        folder = (folder or Path(torchsim.__file__).parents[1]).resolve()
        files = sorted([*folder.glob("torchsim/**/*.py"), *folder.glob("checkpoints/*")])
        if not files:
            raise SystemExit(f"--baseline: expected a folder with torchsim in it, got {folder}")
        self.version = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:12]
        super().__init__(
            [sys.executable, Path(__file__).with_name("solve_cases.py")],
            env=os.environ | {"PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def solve(self, case: dict, effort: float = 1, **options) -> dict:
        """The CPU `seconds`, each drop's sum rate as `rates`, and `feasible`."""
        request = {"case": case, "options": options, "effort": effort}
        print(json.dumps(request), file=self.stdin, flush=True)
        if not (answer := self.stdout.readline()):
            raise SystemExit("The solving process ended; its message is above.")
        return json.loads(answer)


def hardware() -> str:
    return (
        f"{processor()}, {os.cpu_count()} cores, no GPU used; "
        f"Python {platform.python_version()}, torch {torch.__version__}, "
        f"torchsim {torchsim.__version__}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def interval(values: torch.Tensor | np.ndarray, digits: int = 2) -> str:
    """The mean and the half-width of its 95% interval."""
    mean, half = mean_and_interval(np.asarray(values, dtype=float))
    return f"{mean:.{digits}f} ± {half:.{digits}f}"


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
