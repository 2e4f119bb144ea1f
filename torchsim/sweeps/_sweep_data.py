"""A sweep's numbers as read from its folder, and the tables made of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from torchsim.sweeps._jobs import Arrays
from torchsim.sweeps._sweep_folder import load_task, read_settings
from torchsim.sweeps._sweep_spec import Label, describe

Row = dict[str, Any]

_OBJECTIVE_COLUMNS = ("objective_value", "used_power_dbm")


def mean_and_interval(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over axis 0 and the half-width of its 95% Student interval (NaN for one sample)."""
    count, mean = len(samples), samples.mean(0)
    if count < 2:
        return mean, mean * math.nan
    return mean, stdtrit(count - 1, 0.975) * samples.std(0, ddof=1) / math.sqrt(count)


@dataclass(frozen=True)
class PointData:
    """The finished drops of one point."""

    labels: dict[str, Label]
    settings: dict[str, Any]
    arrays: Arrays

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

    @classmethod
    def load(cls, folder: Path, name: str) -> "SweepData":
        settings, points = read_settings(folder / name), []
        for point in settings["points"]:
            blocks = [block for key in point["tasks"] if (block := load_task(folder, key))]
            if blocks:
                points.append(PointData(point["labels"], point["settings"], _joined(blocks)))
        return cls(points, settings)

    @property
    def whole(self) -> bool:
        """Whether every drop of every point is there."""
        found = sum(len(point.sum_rate) for point in self.points)
        return found == self.settings["drops"] * len(self.settings["points"])

    @property
    def varied(self) -> list[str]:
        return list(self.settings["points"][0]["labels"])

    @property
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

    def first_order(self, point: PointData) -> np.ndarray | None:
        """On a single link, each drop's rate as predicted from the rigid design at range 0."""
        slope = f"slope_{point.labels.get('architecture', point.settings['architecture'])}"
        if "morph_range" in point.labels:
            for rigid in self.select(**point.labels | {"morph_range": 0}):
                paired = np.array_equal(rigid.arrays["drop"], point.arrays["drop"])
                if paired and slope in rigid.arrays:
                    # The expansion is of the received power; the slope is that of the rate.
                    rise = rigid.arrays[slope] * point.labels["morph_range"]
                    return rigid.sum_rate + np.log2(1 + math.log(2) * rise)
        return None

    def rows(self) -> Iterator[Row]:
        """One row for each point and drop."""
        other_objectives = self.objectives != {"sum-rate"}
        for point in self.points:
            names = ("power_gain", "feasible", "iterations", "status", "start")
            columns = {"drop": point.arrays["drop"], "sum_rate": point.sum_rate}
            columns |= {name: point.arrays[name] for name in names}
            kind = "stream" if point.one_user else "rate"
            columns |= {f"{kind}_{k}": rate for k, rate in enumerate(point.arrays["rates"].T)}
            if (levels := point.arrays.get("probe_dbm")) is not None:
                columns |= {f"probe_{p}_dbm": level for p, level in enumerate(levels.T)}
            if (predicted := self.first_order(point)) is not None:
                columns["first_order"] = predicted
            if other_objectives:
                columns |= {name: point.arrays[name] for name in _OBJECTIVE_COLUMNS}
            for cells in zip(*(column.tolist() for column in columns.values()), strict=True):
                yield point.labels | dict(zip(columns, cells, strict=True))

    def summary(self) -> Iterator[Row]:
        """One row for each point: means over its drops."""
        other_objectives = self.objectives != {"sum-rate"}
        for point in self.points:
            mean, interval = point.mean_and_interval(point.sum_rate)
            row: Row = {
                "drops": len(point.sum_rate),
                "sum_rate": float(mean),
                "ci95": float(interval),
            }
            for name in ("power_gain", "feasible", "iterations", "seconds"):
                row[name] = float(point.arrays[name].mean())
            if (predicted := self.first_order(point)) is not None:
                row["first_order"] = float(predicted.mean())
            if other_objectives:
                mean, interval = point.mean_and_interval(point.arrays["objective_value"])
                row |= {"objective_value": float(mean), "objective_ci95": float(interval)}
                row["used_power_dbm"] = float(point.arrays["used_power_dbm"].mean())
            yield point.labels | row

    def history_rows(self) -> Iterator[Row]:
        """One row for each point and iteration."""
        column = "sum_rate" if self.objectives == {"sum-rate"} else "objective_value"
        for point in self.points:
            means, intervals = point.mean_and_interval(point.arrays["history"])
            for step, pair in enumerate(zip(means.tolist(), intervals.tolist(), strict=True)):
                yield point.labels | {"iteration": step, column: pair[0], "ci95": pair[1]}

    def shape_rows(self) -> Iterator[Row]:
        """One row for each atom in each point's first drop."""
        for point in self.points:
            drop = int(point.arrays["drop"][0])
            for (layer, atom), height in np.ndenumerate(point.arrays["morph"][0]):
                place = {"drop": drop, "layer": layer, "atom": atom}
                yield point.labels | place | {"morph": round(float(height), 6)}


def _joined(blocks: Sequence[Arrays]) -> Arrays:
    # A block that ended early keeps its last rate.
    columns = max(block["history"].shape[1] for block in blocks)
    for block in blocks:
        missing = columns - block["history"].shape[1]
        block["history"] = np.pad(block["history"], ((0, 0), (0, missing)), "edge")
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
