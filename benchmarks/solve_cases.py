"""Solves cases of `problems.py` on request, with whichever torchsim is on the path.

Each line of input is a JSON request, and gets one line of JSON back. `common.Worker` starts it.
"""

import json
import sys
import time

import problems
import torch

import torchsim


def solve(case: dict, options: dict, effort: float) -> dict:
    problem, solver = problems.build(case), torchsim.FastSolver(effort=effort)
    # Compiling, loading and the learned start's set-up for the geometry are not timed.
    init = options.get("init", "auto")
    torchsim.optimize(problem[0], init="zf", max_iterations=5, workers=1)
    torchsim.optimize(problem.replace(), init=init, max_iterations=0, workers=1)
    began = time.process_time()
    result = torchsim.optimize(problem, solver=solver, workers=1, **options)
    if result.interrupted:
        raise SystemExit("Interrupted; run the same command to resume.")
    return {
        "seconds": time.process_time() - began,
        "rates": result.sum_rate.tolist(),
        "feasible": result.feasible.tolist(),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    for line in sys.stdin:
        print(json.dumps(solve(**json.loads(line))), flush=True)
