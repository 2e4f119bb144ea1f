"""Check that a GPU agrees with the CPU, print the speed of both, and count tensor operations.

Usage: python -m benchmarks.speed.gpu [--device cuda] [--drops 256]

With `--device cpu` the torch route runs on the CPU, which checks the script and gives the counts.
The exit status is 1 if the device disagrees with the CPU.
"""

import argparse
import time

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsim
from benchmarks.common import table

CASES = {
    "SFIM": {},
    "RSIM": {"architecture": "rsim"},
    "SFIM, passive": {"passive": True},
    "SFIM, 2 bits": {"bits": 2},
}
SCORE_TOLERANCE = 1e-6  # bit/s/Hz, between two devices' scores of one design
# Rounding sends a drop to another local optimum, so only the means can agree. With discrete
# phases the CPU kernel also has a stronger search.
RATE_TOLERANCE = 0.05
TORCH_ROUTE = torchsim.FastSolver(backend="torch")


class OperationCount(TorchDispatchMode):
    """Counts the operations that are not views; on a GPU each launches a kernel or so."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view and function is not torch.ops.aten._unsafe_view.default
        return function(*args, **(kwargs or {}))


def operations(problem: torchsim.Problem, **options) -> int:
    with OperationCount() as counter:
        torchsim.optimize(problem, solver=TORCH_ROUTE, workers=1, **options)
    return counter.count


def timed(problem: torchsim.Problem, **options) -> tuple[torchsim.Result, float]:
    torchsim.optimize(problem[0], max_iterations=4, **options)  # loads kernels and libraries
    began = time.perf_counter()
    result = torchsim.optimize(problem, **options)
    result.sum_rate.cpu()  # waits for the device
    return result, time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--drops", type=int, default=256)
    parser.add_argument("--init", default="zf")
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("--device: torch finds no GPU; pass --device cpu to count the operations")
    channel, rows, agreed = torchsim.sample_channels(options.drops), [], True
    for name, settings in CASES.items():
        problem = torchsim.Problem(torchsim.Geometry(), channel, **settings)
        cpu, cpu_seconds = timed(problem, init=options.init)
        found, seconds = timed(
            problem, init=options.init, solver=TORCH_ROUTE, device=options.device
        )
        scored = torchsim.evaluate(problem, found.design.to("cpu"))
        error = (scored.rates - found.rates.cpu()).abs().max().item()
        rates = cpu.sum_rate.mean().item(), found.sum_rate.mean().item()
        agrees = error < SCORE_TOLERANCE and rates[1] > (1 - RATE_TOLERANCE) * rates[0]
        agrees &= bool(scored.feasible.all())
        agreed &= agrees
        count = operations(problem, init=options.init, device=options.device)
        times = (f"{1e3 * each / options.drops:.1f}" for each in (cpu_seconds, seconds))
        cells = *(f"{rate:.2f}" for rate in rates), f"{error:.0e}", "yes" if agrees else "NO"
        rows.append([name, *cells, *times, f"{count:,}"])
    header = ["", "Rate, CPU kernel", "Rate, device", "Score error", "Agrees"]
    print(table([*header, "ms a drop, CPU kernel", "ms a drop, device", "Operations"], rows))
    on_gpu = options.device.startswith("cuda")
    device = torch.cuda.get_device_name(options.device) if on_gpu else options.device
    print(
        f"\n{options.drops} drops of seed 0, init={options.init!r}. Device: {device}; "
        f"{torch.get_num_threads()} CPU threads; torch {torch.__version__}."
    )
    raise SystemExit(not agreed)


if __name__ == "__main__":
    main()
