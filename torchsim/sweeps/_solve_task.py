"""Solving one task of a `Job`, on whichever machine."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim._baselines import baseline
from torchsim._optimize import evaluate, optimize
from torchsim._support._runtime import one_torch_thread
from torchsim.analysis._perturbation import flexibility_gain
from torchsim.model._design import Design
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.sweeps._jobs import Job
from torchsim.sweeps._own_functions import seeded_generators
from torchsim.sweeps._tasks import Arrays, Task, block_seed

_TEST_SAMPLES = 100  # copies of a drop, with errors that its design has not seen
_DESIGN = "design_"  # begins the names of a stored design's parts
_SCORES = ("rates", "objective_value", "probe_dbm")
_SAME_WITHIN = 1e-7  # relative: above the rounding of another processor, below any real change


def solve_task(task: Task) -> Arrays:
    job: Job = task.job
    _check_unchanged(job)
    # `optimize` counts drops from 0, so with one seed all blocks would share their random starts.
    seed = block_seed(job.drops.seed, task.first_drop)
    with one_torch_thread(), seeded_generators(seed):
        exact = job.problem_on(task.first_drop, task.drops)
        result = _solved(task, job.errors.added_to(exact, seed), seed)
        if result.interrupted:
            raise KeyboardInterrupt
        if job.errors.sizes:
            arrays = _arrays(task, result, _on_unseen_errors(job, exact, result, seed + 1))
        elif result.nmse is not None:  # designed from pilots
            arrays = _arrays(task, result, result) | {"nmse": result.nmse.numpy(force=True)}
        else:
            arrays = _arrays(task, result, result) | _first_order_slopes(result)
        if job.fingerprints:  # what `still_holds` needs
            if not job.baseline:
                arrays |= _design_arrays(result.design[:: job.errors.copies])
            arrays["scores"] = _scores(task, arrays)
    return arrays


def _check_unchanged(job: Job) -> None:
    """Another machine may have another release, and a file may change while the sweep runs."""
    for name, found in job.describe().items():
        planned = job.description.get(name)
        # The user's objects may change their own attributes as they run.
        if found != planned and name not in job.fingerprints:
            raise RuntimeError(f"expected {name} {planned} as when the sweep began, got {found}")


def _solved(task: Task, problem: Problem, seed: int) -> Result:
    job: Job = task.job
    run: dict[str, Any] = {"seed": seed, "device": job.device, "workers": 1, "progress": False}
    if job.baseline:
        return baseline(problem, **job.baseline, **run)
    method = job.method.arguments(job.drops.seed, task.first_drop, task.drops, job.errors.copies)
    return optimize(problem, **method, **run)


def _on_unseen_errors(job: Job, exact: Problem, result: Result, seed: int) -> Result:
    """Each drop's design, scored on new copies of that drop."""
    unseen = exact.channel.perturbed(_TEST_SAMPLES, seed=seed, **job.errors.sizes)
    first_copies = torch.arange(exact.drops) * job.errors.copies
    rows = first_copies.repeat_interleave(_TEST_SAMPLES)
    problem = result.problem[rows].replace(
        channel=unseen.to(result.problem.device), shared=(), group_size=None
    )
    return evaluate(problem, result.design[rows])


def _arrays(task: Task, result: Result, scored: Result) -> Arrays:
    """One item for each drop, also where the results hold several copies of it."""

    def by_copy(values: Tensor | np.ndarray) -> np.ndarray:
        """[drops · copies, ...] as [drops, copies, ...]."""
        array = values.numpy(force=True) if isinstance(values, Tensor) else values
        return array.reshape(task.drops, len(array) // task.drops, *array.shape[1:])

    def for_all(value: Any) -> np.ndarray:
        return np.full(task.drops, value)

    feasible = by_copy(result.feasible)
    statuses = by_copy(np.array([str(status) for status in result.status]))
    worst_copy = feasible.argmin(1)  # the first that is not feasible, if there is one
    return {
        "drop": task.first_drop + np.arange(task.drops),
        **{name: by_copy(getattr(scored, name)).mean(1) for name in _SCORES},
        "history": by_copy(result.history).mean(1),
        "feasible": feasible.all(1),
        "status": statuses[np.arange(task.drops), worst_copy],
        # The copies of a drop have one design, so the first stands for all.
        "iterations": by_copy(result.iterations)[:, 0],
        "power_gain": by_copy(result.power_gain)[:, 0],
        "failures": by_copy(result.failures)[:, 0],
        "used_power_dbm": by_copy(result.power_dbm)[:, 0],
        "morph": by_copy(result.morph.float())[:, 0],
        "start": for_all(result.init),
        "remarks": for_all("\n".join(result.remarks)),
        "seconds": for_all(result.seconds / task.drops),
        "one_user": for_all(result.problem.criterion.structure.one_user),
    }


def _first_order_slopes(result: Result) -> Arrays:
    """For a rigid single link: each architecture's gain in rate per wavelength of range."""
    if not _has_first_order(result):
        return {}
    problem = result.problem
    unit_range = problem.replace(geometry=problem.geometry.replace(morph_range=1))
    slopes = {}
    for architecture in ("sfim", "dsim"):
        gain = flexibility_gain(unit_range.replace(architecture=architecture), result.design)
        slopes[f"slope_{architecture}"] = gain.rate.numpy(force=True)
    return slopes


def _has_first_order(result: Result) -> bool:
    """The paper expands the rate of one far link in its own model, around a flat stack."""
    problem = result.problem
    is_one_link = problem.geometry.antennas == 1 and problem.users == 1 and problem.probes is None
    is_flat = problem.architecture == "rsim" and not result.morph.any()
    is_papers = problem.stack.hardware.is_papers and problem.criterion.structure.is_sum_rate
    is_far = problem.channel.positions is None
    return is_one_link and is_flat and is_papers and is_far and not problem.shared


def still_holds(task: Task, arrays: Arrays) -> bool:
    """Whether the user's code, as it is here and now, gives the numbers of a finished task."""
    if not task.job.fingerprints:
        return True
    try:
        scores = _scores(task, arrays)
        return np.allclose(scores, arrays["scores"], _SAME_WITHIN, 0, equal_nan=True)
    except Exception:  # solving the task will report it
        return False


def _design_arrays(design: Design) -> Arrays:
    parts = {name: part for name, part in vars(design).items() if part is not None}
    return {_DESIGN + name: part.numpy(force=True) for name, part in parts.items()}


def _stored_design(arrays: Arrays) -> Design | None:
    names = [name for name in arrays if name.startswith(_DESIGN)]
    if not names:
        return None
    return Design(**{name.removeprefix(_DESIGN): arrays[name] for name in names})


def _scores(task: Task, arrays: Arrays) -> np.ndarray:
    """[drops, any]: numbers that are quick to get, and that all of the user's code has a part in.

    The stored design alone would not do: a penalty is zero at a design that was made under it.
    """
    job: Job = task.job
    with seeded_generators(0):
        problem = job.problem_on(task.first_drop, task.drops)
        results = [optimize(problem, init="random", max_iterations=0, progress=False)]
        design = _stored_design(arrays)
        if design is not None:
            results.append(evaluate(problem, design))
        start = job.method.start.given
        if callable(start):
            results.append(optimize(problem, init=start, max_iterations=0, progress=False))
    scores = [getattr(result, name) for result in results for name in _SCORES]
    return np.column_stack([score.numpy(force=True) for score in scores])
