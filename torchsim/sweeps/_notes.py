"""What the reader of a sweep's tables must know, as `Result.notes` says it for one problem."""

import re

import numpy as np

from torchsim.model.channels._channel import Channel
from torchsim.sweeps._jobs import Job
from torchsim.sweeps._labels import describe
from torchsim.sweeps._plan import Plan
from torchsim.sweeps._sweep_data import MeasuredData, SweepData
from torchsim.sweeps._tasks import BLOCK_DROPS


def result_notes(plan: Plan, data: SweepData) -> list[str]:
    notes = _amplification(plan, data)
    if isinstance(data, MeasuredData):
        return notes + _doubtful_values(data)
    return notes + _knowing_baselines(plan) + _remarks(data)


def start_notes(plan: Plan) -> list[str]:
    """For each `init` that is a result for other drops. They are known before any work."""
    notes: dict[str, str] = {}
    for point in plan.points:
        if isinstance(point.job, Job) and _starts_from_other_drops(point.job, plan.drops):
            name = point.job.method.start.name
            notes.setdefault(
                name,
                f"init: {name} is a result for other drops than those at {describe(point.labels)}, "
                "so its designs were not made for these users.",
            )
    return list(notes.values())


def _starts_from_other_drops(job: Job, drops: int) -> bool:
    result = job.method.start.result()
    if result is None:
        return False
    if result.problem.drops < drops:  # one design that starts every drop
        return True
    return not _same_channel(result.problem.channel[:drops], job.drops.take(job.geometry, 0, drops))


def _same_channel(first: Channel, second: Channel) -> bool:
    """To single precision. Delays do not count, because not every file holds them."""
    for name in ("gain", "azimuth", "zenith", "matrix", "positions"):
        one = getattr(first, name)
        other = getattr(second, name)
        if one is None and other is None:
            continue
        if one is None or other is None or one.shape != other.shape:
            return False
        if (one.cpu() - other.cpu()).abs().max() > 1e-5 * other.abs().max().cpu():
            return False
    return True


def _amplification(plan: Plan, data: SweepData) -> list[str]:
    amplifying = [point for point in data.points if data.amplifying_drops(point)]
    if not amplifying:
        return []
    count = sum(map(data.amplifying_drops, amplifying))
    drops = sum(point.drops for point in data.points)
    worst = max(amplifying, key=lambda point: data.columns(point)["power_gain"].mean())
    note = (
        f"Power gain is above 1 in {count} of {drops} drops: the model sends out more power than "
        "was fed in, so hardware would not reach these rates."
    )
    job = next(point.job for point in plan.points if point.labels == worst.labels)
    if isinstance(job, Job):
        note += " " + job.smallest_problem().stack.energy_advice
    gain = data.columns(worst)["power_gain"].mean()
    return [
        f"{note} It happens at {len(amplifying)} of {len(data.points)} points; the mean gain is "
        f"highest at {describe(worst.labels)}, with {gain:.3g}."
    ]


def _knowing_baselines(plan: Plan) -> list[str]:
    jobs = [point.job for point in plan.points if isinstance(point.job, Job)]
    if any(job.baseline for job in jobs) and any(job.method.pilots is not None for job in jobs):
        return ["The baselines use no pilots: they know the true channel."]
    return []


def _remarks(data: SweepData) -> list[str]:
    """Those of `optimize`. Of remarks that differ only in their numbers, the first is shown."""
    notes: dict[str, str] = {}
    for point in data.points:
        texts = dict.fromkeys(point.arrays.get("remarks", np.zeros(0)).tolist())
        for remark in "\n".join(filter(None, texts)).splitlines():
            notes.setdefault(
                re.sub(r"[-\d.]+", "", remark), f"At {describe(point.labels)}: {remark}"
            )
    return list(notes.values())


def _doubtful_values(data: MeasuredData) -> list[str]:
    notes = []
    for name in data.measures:
        columns = [data.columns(point).get(name, np.zeros(0)) for point in data.points]
        count = sum(int((~np.isfinite(column)).sum()) for column in columns)
        if count:
            notes.append(f"{name} is not finite in {count} drop(s), so their points have no mean.")
    if any(_repeats(data.columns(point).get(data.main_measure)) for point in data.points):
        notes.append(
            f"{data.main_measure} repeats every {BLOCK_DROPS} drops, so the intervals are too "
            "narrow. The function must draw other drops for another first_drop."
        )
    return notes


def _repeats(values: np.ndarray | None) -> bool:
    """Few distinct values, such as those of a flag, can repeat by chance."""
    if values is None or len(values) < 2 * BLOCK_DROPS:
        return False
    varied = len(np.unique(values[:BLOCK_DROPS])) > BLOCK_DROPS // 2
    return varied and np.array_equal(values[BLOCK_DROPS:], values[:-BLOCK_DROPS])
