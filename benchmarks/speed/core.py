"""Rates and CPU times of built-in and user-written parts, beside those of another checkout.

    python -m benchmarks.speed.core                      # this tree alone
    python -m benchmarks.speed.core --against FOLDER     # such as a `git worktree` of a release

Each tree runs in a process of its own, on one thread, and they take turns case by case. A time is
the least of several runs, so loading the kernels does not count.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SEED = 7


def cases():
    """For each name, a function that runs the case and gives its figure."""
    import numpy as np
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    import torchsim as ts

    def solving(drops, init="zf", geometry=None, broadside=False, limit=None, **options):
        channel = ts.sample_channels(drops, seed=SEED, broadside=broadside)
        problem = ts.Problem(geometry or ts.Geometry(), channel, **options)
        run = {"init": init, "workers": 1, "max_iterations": limit}
        return lambda: ts.optimize(problem, **run).sum_rate.mean().item()

    def dft():
        line = (np.arange(4) - 1.5) / 2
        ports = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
        sizes = {"atom_spacing": 4 / 9, "atom_area": (4 / 9) ** 2, "gaps": 12 / 9}
        geometry = ts.Geometry(9, (15, 15), antenna_positions=ports, **sizes)
        outputs = ts.Channel.from_points(np.insert(ports, 1, 12 / 9, axis=1))
        target = np.kron(*[np.fft.fft(np.eye(4))] * 2)
        return ts.fit(geometry, outputs, target).nmse_db.item()

    def first_run():
        """`torchsim optimize` with no compiled kernel; the figure is its exit status."""
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "torchsim", "optimize"]
            settings = os.environ | {"NUMBA_CACHE_DIR": cache}
            return subprocess.run(command, cwd=cache, env=settings, capture_output=True).returncode

    class Operations(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += not function.is_view
            return function(*args, **(kwargs or {}))

    def operations():
        problem = ts.Problem(ts.Geometry(), ts.sample_channels(1, seed=SEED))
        with Operations() as counter:
            ts.optimize(problem, init="zf", solver=ts.FastSolver(backend="torch"), max_iterations=5)
        return counter.count

    large = ts.Geometry(layers=4, atoms=(16, 16), gaps=1.0)
    found = {
        "batch": solving(16),
        "default start": solving(16, "auto"),
        "default start, sum as a function": solving(16, "auto", objective=lambda r: r.sum(1)),
        "default start, sum of logarithms": solving(16, "auto", objective=lambda r: r.log().sum(1)),
        "one drop": solving(1),
        "one drop, default start": solving(1, "auto"),
        "2 bits": solving(8, bits=2),
        "passive": solving(8, passive=True),
        "rigid": solving(16, architecture="rsim"),
        "dipoles": solving(4, broadside=True, propagation="dipoles"),
        "large dipoles, 2 iterations": solving(
            1, geometry=large, broadside=True, limit=2, propagation="dipoles", architecture="rsim"
        ),
        "4x4 DFT fit (dB)": dft,
        "first run": first_run,
        "torch operations": operations,
    }
    if not hasattr(ts, "Atom"):
        return found

    class PhaseShift(ts.Atom):
        def response(self, phases, frequency_ratio):
            return torch.exp(1j * phases)

    class Subclass(ts.Dipoles):
        pass

    probes = ts.sample_channels(16, users=2, seed=SEED + 1)
    return found | {
        "own atom": solving(16, atom=PhaseShift()),
        "subclass of Dipoles": solving(4, broadside=True, propagation=Subclass()),
        "energy efficiency": solving(16, objective=ts.EnergyEfficiency(2.0, 0.35)),
        "capacity": solving(16, objective="capacity"),
        "secrecy": solving(16, objective="secrecy", probes=probes),
        "most probe power": solving(16, probes=probes, max_probe_dbm=-115),
        "least probe power": solving(16, probes=probes, min_probe_dbm=-95),
    }


def cpu_seconds():
    """Of this process and of the children that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def serve():
    """Answer each name on standard input with the figure and the CPU time of one run."""
    known = cases()
    print(json.dumps(list(known)), flush=True)
    for line in sys.stdin:
        began = cpu_seconds()
        figure = known[line.strip()]() if line.strip() in known else None
        print(json.dumps([figure, cpu_seconds() - began]), flush=True)


def started(tree):
    environment = os.environ | {"PYTHONPATH": str(tree.resolve()), "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def asked(worker, name):
    print(name, file=worker.stdin)
    return json.loads(worker.stdout.readline())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout")
    parser.add_argument("--only", nargs="+", help="these cases")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve()
    workers = [started(tree) for tree in (ROOT, arguments.against) if tree]
    names, *_ = (json.loads(worker.stdout.readline()) for worker in workers)
    table = csv.writer(sys.stdout)
    table.writerow(
        ["case", "figure", "cpu_s", "other_figure", "other_cpu_s"][: 1 + 2 * len(workers)]
    )
    for name in arguments.only or names:
        runs = [[asked(worker, name) for worker in workers] for _ in range(arguments.repeats)]
        row = [name]
        for own in zip(*runs, strict=True):
            figure, seconds = own[0][0], min(seconds for _, seconds in own)
            row += ["", ""] if figure is None else [f"{figure:.5g}", f"{seconds:.3f}"]
        table.writerow(row)
        sys.stdout.flush()
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    main()
