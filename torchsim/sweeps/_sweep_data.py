"""A sweep's numbers as read from its folder, and the tables made of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from torchsim.sweeps._labels import Label, describe
from torchsim.sweeps._measure import MEASURED, ORIGIN
from torchsim.sweeps._sweep_folder import load_tasks, read_settings
from torchsim.sweeps._tasks import Arrays

Row = dict[str, Any]

_AMPLIFYING_GAIN = 1 + 1e-6
_MEANS = ("power_gain", "feasible", "iterations", "seconds")  # in the summary, without intervals


def mean_and_interval(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over axis 0 and the half-width of its 95% Student interval (NaN for one sample)."""
    count = len(samples)
    mean = samples.mean(0)
    if count < 2:
        return mean, mean * math.nan
    with np.errstate(invalid="ignore"):  # an infinite sample gives NaN
        standard_error = samples.std(0, ddof=1) / math.sqrt(count)
    return mean, stdtrit(count - 1, 0.975) * standard_error


@dataclass(frozen=True)
class PointData:
    """The finished drops of one point."""

    labels: dict[str, Label]
    settings: dict[str, Any]
    arrays: Arrays

    @property
    def drops(self) -> int:
        return len(self.arrays["drop"])

    @property
    def sum_rate(self) -> np.ndarray:
        return self.arrays["rates"].sum(1)

    @property
    def one_user(self) -> bool:
        """Whether the rates are those of one user's streams."""
        return bool(np.any(self.arrays.get("one_user")))

    @property
    def objective(self) -> str:
        objective = self.settings.get("objective", "sum-rate")
        return objective if isinstance(objective, str) else objective["name"]

    def mean_and_interval(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of `values` [drops, ...]. Groups are independent, and the drops within one are not."""
        size = self.settings.get("group_size") or 1
        if size < len(values):
            values = values.reshape(-1, size, *values.shape[1:]).mean(1)
        return mean_and_interval(values)


@dataclass(frozen=True)
class SweepData:
    """The points of a sweep that have finished drops, and its `settings.json`."""

    points: list[PointData]
    settings: dict[str, Any]

    @staticmethod
    def load(folder: Path, name: str) -> "SweepData":
        settings = read_settings(folder / name)
        keys = [key for point in settings["points"] for key in point["tasks"]]
        return SweepData.of(settings, load_tasks(folder, keys))

    @staticmethod
    def of(settings: dict[str, Any], finished: Mapping[str, Arrays]) -> "SweepData":
        """With those of the `finished` tasks that `settings` lists."""
        points = []
        for point in settings["points"]:
            blocks = [finished[key] for key in point["tasks"] if key in finished]
            if blocks:
                points.append(PointData(point["labels"], point["settings"], _joined(blocks)))
        kind = MeasuredData if "measure" in settings else SweepData
        return kind(points, settings)

    @property
    def whole(self) -> bool:
        """Whether every drop of every point is there."""
        found = sum(point.drops for point in self.points)
        return found == self.settings["drops"] * len(self.settings["points"])

    @property
    def varied(self) -> list[str]:
        return list(self.settings["points"][0]["labels"])

    @cached_property
    def objectives(self) -> set[str]:
        return {point.objective for point in self.points}

    def values(self, key: str) -> list[Label]:
        return list(dict.fromkeys(point["labels"][key] for point in self.settings["points"]))

    def select(self, **labels: Label) -> list[PointData]:
        return [point for point in self.points if labels.items() <= point.labels.items()]

    def at(self, **labels: Label) -> PointData:
        found = self.select(**labels)
        if len(found) != 1:
            raise LookupError(f"expected one point at {describe(labels)}, got {len(found)}")
        return found[0]

    @property
    def main_measure(self) -> str:
        """The column that is drawn: the objective, or the sum rate if the objectives differ."""
        if len(self.objectives) > 1 or self.objectives == {"sum-rate"}:
            return "sum_rate"
        return "objective_value"

    @cached_property
    def measures(self) -> list[str]:
        """The columns that can be drawn."""
        names = (
            name
            for point in self.points
            for name, column in self.columns(point).items()
            if name != "drop" and column.dtype.kind in "biuf"
        )
        return list(dict.fromkeys(names))

    def columns(self, point: PointData) -> Arrays:
        """The point's part of `results.csv`."""
        arrays = point.arrays
        columns = {"drop": arrays["drop"], "sum_rate": point.sum_rate}
        for name in ("power_gain", "feasible", "iterations", "status", "start"):
            columns[name] = arrays[name]
        receiver = "stream" if point.one_user else "rate"
        for index, rate in enumerate(arrays["rates"].T):
            columns[f"{receiver}_{index}"] = rate
        if "probe_dbm" in arrays:  # format 1 has no probes
            for index, level in enumerate(arrays["probe_dbm"].T):
                columns[f"probe_{index}_dbm"] = level
        if "nmse" in arrays:
            columns["nmse"] = arrays["nmse"]
        predicted = self.first_order(point)
        if predicted is not None:
            columns["first_order"] = predicted
        if self.objectives != {"sum-rate"}:
            columns["objective_value"] = arrays["objective_value"]
            columns["used_power_dbm"] = arrays["used_power_dbm"]
        return columns

    def amplifying_drops(self, point: PointData) -> int:
        """In how many drops more power leaves the stack than was fed in."""
        gain = self.columns(point).get("power_gain", np.zeros(0))
        return int((gain > _AMPLIFYING_GAIN).sum())

    def first_order(self, point: PointData) -> np.ndarray | None:
        """On a single link, each drop's rate as predicted from the rigid design at range 0."""
        if "morph_range" not in point.labels:
            return None
        slope = f"slope_{point.labels.get('architecture', point.settings['architecture'])}"
        for rigid in self.select(**point.labels | {"morph_range": 0}):
            same_drops = np.array_equal(rigid.arrays["drop"], point.arrays["drop"])
            if same_drops and slope in rigid.arrays:
                # The expansion is of the received power, so 2^R is linear in the range y:
                # 2^R(y) = 2^R(0) · (1 + ln 2 · R'(0) · y).
                rise = rigid.arrays[slope] * point.labels["morph_range"]
                return rigid.sum_rate + np.log2(1 + math.log(2) * rise)
        return None

    def rows(self) -> Iterator[Row]:
        """One row for each point and drop."""
        for point in self.points:
            columns = self.columns(point)
            for cells in zip(*(column.tolist() for column in columns.values()), strict=True):
                yield point.labels | dict(zip(columns, cells, strict=True))

    def summary(self) -> Iterator[Row]:
        """One row for each point: means over its drops."""
        for point in self.points:
            yield point.labels | {"drops": point.drops} | self._means(point)

    def _means(self, point: PointData) -> Row:
        columns = self.columns(point)
        row = _estimate(point, "sum_rate", "ci95", point.sum_rate)
        for name in _MEANS:
            row[name] = float(point.arrays[name].mean())
        for name in ("nmse", "first_order"):
            if name in columns:
                row[name] = float(columns[name].mean())
        if "objective_value" in columns:
            row |= _estimate(point, "objective_value", "objective_ci95", columns["objective_value"])
            row["used_power_dbm"] = float(columns["used_power_dbm"].mean())
        return row

    def history_rows(self) -> Iterator[Row]:
        """One row for each point and iteration."""
        column = "sum_rate" if self.objectives == {"sum-rate"} else "objective_value"
        for point in self.points:
            means, intervals = point.mean_and_interval(point.arrays["history"])
            for step, (mean, interval) in enumerate(zip(means, intervals, strict=True)):
                cells = {"iteration": step, column: float(mean), "ci95": float(interval)}
                yield point.labels | cells

    def shape_rows(self) -> Iterator[Row]:
        """One row for each atom in each point's first drop."""
        for point in self.points:
            drop = int(point.arrays["drop"][0])
            for (layer, atom), height in np.ndenumerate(point.arrays["morph"][0]):
                place = {"drop": drop, "layer": layer, "atom": atom}
                yield point.labels | place | {"morph": round(float(height), 6)}


class MeasuredData(SweepData):
    """Of a sweep with `measure=`: the columns are the values that the user's function returned."""

    @property
    def main_measure(self) -> str:
        return self.measures[0]

    def columns(self, point: PointData) -> Arrays:
        names = [name for name in point.arrays if name != ORIGIN]
        return {name.removeprefix(MEASURED): point.arrays[name] for name in names}

    def first_order(self, point: PointData) -> None:
        return None

    def _means(self, point: PointData) -> Row:
        row: Row = {}
        for name, values in self.columns(point).items():
            if name != "drop":
                interval = "ci95" if name == self.main_measure else f"{name}_ci95"
                row |= _estimate(point, name, interval, values)
        return row


def _estimate(point: PointData, mean_name: str, interval_name: str, values: np.ndarray) -> Row:
    mean, interval = point.mean_and_interval(values)
    return {mean_name: float(mean), interval_name: float(interval)}


def continued(history: np.ndarray, length: int) -> np.ndarray:
    """[drops, length]. A run that ended early keeps its last value."""
    return np.pad(history, ((0, 0), (0, length - history.shape[1])), "edge")


def _joined(blocks: Sequence[Arrays]) -> Arrays:
    joined = {}
    for name in dict.fromkeys(name for block in blocks for name in block):
        # A user's function may leave a value out, and a task of format 2 has no remarks.
        absent = "" if name == "remarks" else math.nan
        parts = [block.get(name, np.full(len(block["drop"]), absent)) for block in blocks]
        if name == "history":
            longest = max(part.shape[1] for part in parts)
            parts = [continued(part, longest) for part in parts]
        joined[name] = np.concatenate(parts)
    return joined
