"""Solving one task, on whichever machine."""

from typing import Any

import numpy as np
import torch

from torchsim._baselines import baseline
from torchsim._optimize import evaluate, optimize
from torchsim._support._runtime import one_torch_thread
from torchsim.analysis._perturbation import flexibility_gain
from torchsim.model._design import Design
from torchsim.problem._groups import grouped
from torchsim.problem._result import Result
from torchsim.sweeps._jobs import METHOD, Arrays, Task

_TEST_SAMPLES = 100  # copies of a drop, with errors that its design has not seen
_DESIGN = "design_"
_SCORES = ("rates", "objective_value", "probe_dbm")


def solve_task(task: Task) -> Arrays:
    job = task.job
    # Another machine may have another release, and a file may change while the sweep runs.
    for name, found in job.describe().items():
        # The user's objects may change their own attributes as they run.
        if found != (planned := job.description.get(name)) and name not in job.fingerprints:
            raise RuntimeError(f"expected {name} {planned} as when the sweep began, got {found}")
    # `optimize` counts drops from 0, so with one seed all blocks would share their random starts.
    seed = int(np.random.default_rng([job.drops.seed, task.first_drop]).integers(2**30))
    with one_torch_thread():
        exact = job.problem_on(task.first_drop, task.drops)
        problem = job.with_errors(exact, seed)
        copies = problem.drops // task.drops
        run: dict[str, Any] = {"seed": seed, "workers": 1, "progress": False}
        if job.baseline:
            result = scored = baseline(problem, **job.baseline, **run)
        else:
            start = job.start_on(task.first_drop, task.drops, copies)
            run |= {name: getattr(job, name) for name in METHOD} | {"init": start}
            result = scored = optimize(problem, **run)
        if result.interrupted:
            raise KeyboardInterrupt
        if job.errors:
            unseen = exact.channel.perturbed(_TEST_SAMPLES, seed=seed + 1, **job.errors)
            rows = torch.arange(0, problem.drops, copies).repeat_interleave(_TEST_SAMPLES)
            tested = result.problem[rows].replace(channel=unseen, shared=(), group_size=None)
            scored = evaluate(tested, result.design[rows])
        arrays = _arrays(task, result, scored) | ({} if job.errors else _first_order_slopes(result))
        if job.fingerprints:
            parts = {} if job.baseline else vars(result.design[::copies])
            arrays |= {_DESIGN + k: part.numpy() for k, part in parts.items() if part is not None}
            arrays["scores"] = _scores(task, arrays)
        return arrays


def still_holds(task: Task, arrays: Arrays) -> bool:
    """Whether the user's code, as it is here and now, gives the numbers of a finished task."""
    if not task.job.fingerprints:
        return True
    try:
        return np.allclose(_scores(task, arrays), arrays["scores"], 1e-7, 0, equal_nan=True)
    except Exception:  # solving the task will report it
        return False


def _scores(task: Task, arrays: Arrays) -> np.ndarray:
    """Of the stored design, and of a random one: a penalty is zero at a design made under it."""
    problem = task.job.problem_on(task.first_drop, task.drops)
    results = [optimize(problem, init="random", max_iterations=0, progress=False)]
    if parts := {k.removeprefix(_DESIGN): v for k, v in arrays.items() if k.startswith(_DESIGN)}:
        results.append(evaluate(problem, Design(**parts)))
    return np.column_stack([getattr(each, name).numpy() for each in results for name in _SCORES])


def _arrays(task: Task, result: Result, scored: Result) -> Arrays:
    """One item per drop: the mean over its copies, where it has several."""
    copies = result.problem.drops // task.drops
    means = {name: getattr(scored, name) for name in _SCORES} | {"history": result.history}
    firsts = {name: getattr(result, name) for name in ("iterations", "power_gain", "failures")}
    firsts |= {"used_power_dbm": result.power_dbm, "morph": result.morph.float()}
    feasible, drops = grouped(result.feasible, copies).numpy(), np.arange(task.drops)
    statuses = np.array([str(status) for status in result.status]).reshape(task.drops, copies)
    return {
        **{name: grouped(v, len(v) // task.drops).mean(1).numpy() for name, v in means.items()},
        **{name: values[::copies].numpy() for name, values in firsts.items()},
        "feasible": feasible.all(1),
        "drop": task.first_drop + drops,
        "status": statuses[drops, feasible.argmin(1)],
        "start": np.full(task.drops, result.init),
        "seconds": np.full(task.drops, result.seconds / task.drops),
        "one_user": np.full(task.drops, result.problem.criterion.structure.one_user),
    }


def _first_order_slopes(result: Result) -> Arrays:
    """For a rigid single link: each architecture's gain in rate per wavelength of range."""
    problem = result.problem
    if (problem.architecture, problem.geometry.antennas, problem.users) != ("rsim", 1, 1):
        return {}
    papers = problem.stack.hardware.is_papers and problem.criterion.structure.is_sum_rate
    papers &= problem.probes is None
    if not papers or problem.shared or problem.channel.positions is not None or result.morph.any():
        return {}
    unit_range = problem.replace(geometry=problem.geometry.replace(morph_range=1))
    return {
        f"slope_{name}": flexibility_gain(
            unit_range.replace(architecture=name), result.design
        ).rate.numpy()
        for name in ("sfim", "dsim")
    }
