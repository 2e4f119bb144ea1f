"""How the choices that Magbool et al. leave open change their algorithm's sum rate on SFIM.

Usage: python -m benchmarks.paper.ao_choices [--drops 6]
"""

import argparse
import contextlib
import time
from unittest import mock

import torchsim
from benchmarks.common import add_drop_options, chosen_drops, finished, hardware, interval, table
from torchsim.solvers.ao._morphing import MorphingStep


def restarting(self, drop, start, step):
    """Algorithm 1 as printed: every round of the penalty loop starts from the previous iterate."""
    omega = self.settings.penalty
    for _ in range(self.settings.penalty_rounds):
        point, step = self.line_search(drop, start, omega, step)
        if point.reception.shortfall == 0:
            break
        omega *= self.settings.penalty_shrink
    return point


RESTARTING = "Each penalty round restarts"
CHOICES = {
    '`"ao-local"`, defaults': {},
    RESTARTING: {},
    "ω = 1, κ = 0.001, 4 rounds": {
        "solver": torchsim.LocalAOSolver(penalty=1, penalty_shrink=1e-3, penalty_rounds=4)
    },
    "100 iterations": {"max_iterations": 100},
    '`"ao"`, defaults': {"solver": "ao"},
}


def measure(problem: torchsim.Problem, name: str) -> tuple[torchsim.Result, float]:
    """The result, and the CPU seconds for each drop."""
    options = {"solver": "ao-local", "init": "zf", "workers": 1} | CHOICES[name]
    torchsim.optimize(problem[0], **options | {"max_iterations": 1})  # imports and compiles
    patch = mock.patch.object(MorphingStep, "penalty_method", restarting)
    with patch if name == RESTARTING else contextlib.nullcontext():
        began = time.process_time()
        result = finished(torchsim.optimize(problem, **options))
    return result, (time.process_time() - began) / problem.drops


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_drop_options(parser, 6)
    channel, drops = chosen_drops(parser.parse_args())
    rows, infeasible = {name: [name] for name in CHOICES}, 0
    for bits in (None, 2):
        problem = torchsim.Problem(torchsim.Geometry(), channel, bits=bits, min_rate="zf")
        default = None
        for name, row in rows.items():
            result, seconds = measure(problem, name)
            change = "" if default is None else interval(result.sum_rate - default)
            default = result.sum_rate if default is None else default
            row += [f"{result.sum_rate.mean():.2f}", change, f"{seconds:.2f}"]
            infeasible += int((~result.feasible).sum())
    header = ["Run", "Continuous", "Change", "CPU s", "2 bits", "Change", "CPU s"]
    print(table(header, rows.values()))
    print(f"\n{drops}; {infeasible} infeasible results. {hardware()}.")


if __name__ == "__main__":
    main()
