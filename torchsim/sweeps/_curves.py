"""A sweep's means as curves, for its figure and for the wide table `curves.csv`."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchsim.sweeps._labels import Label
from torchsim.sweeps._sweep_data import MeasuredData, PointData, Row, SweepData, continued

_LONGEST_NAME = 50  # MATLAB allows 63 characters, and "_ci95" and a number may follow


@dataclass(frozen=True)
class Axis:
    """The horizontal axis: the first varied setting."""

    key: str
    places: dict[Label, float]  # where each of its values lies
    has_scale: bool  # the places are the values themselves, and not 0, 1, 2, ...

    @classmethod
    def of(cls, data: SweepData) -> "Axis":
        key = data.varied[0]
        values = data.values(key)
        numbers = [value for value in values if not isinstance(value, str)]
        if key == "atoms" and not isinstance(data, MeasuredData):  # labels such as "6x6"
            numbers = [math.prod(map(int, str(value).split("x"))) for value in values]
        if len(set(numbers)) == len(values) and all(map(math.isfinite, numbers)):
            return cls(key, dict(zip(values, numbers, strict=True)), has_scale=True)
        return cls(key, {value: place for place, value in enumerate(values)}, has_scale=False)

    @property
    def is_ordered(self) -> bool:
        """Whether lines join the points. They do also for bits of 1, 2 and "continuous"."""
        numbers = [value for value in self.places if not isinstance(value, str)]
        return self.has_scale or len(numbers) > 1


@dataclass(frozen=True)
class Curve:
    """Means with the half-widths of their 95% intervals. NaN stands for a missing point."""

    labels: dict[str, Label]  # the settings that tell it from the other curves
    x: np.ndarray
    mean: np.ndarray
    interval: np.ndarray
    amplifies: np.ndarray  # where the power gain is above 1 in any drop


def _groups(data: SweepData, keys: Sequence[str]) -> Iterator[tuple[dict, list[PointData]]]:
    """Each combination of `keys` that has finished points, with those points."""
    for values in itertools.product(*map(data.values, keys)):
        labels = dict(zip(keys, values, strict=True))
        points = data.select(**labels)
        if points:
            yield labels, points


def mean_curves(data: SweepData, measure: str, keys: Sequence[str] | None = None) -> list[Curve]:
    """The measure along the axis for each combination of `keys`; by default the other settings."""
    axis = Axis.of(data)
    along = sorted(axis.places, key=axis.places.__getitem__)
    curves = []
    for labels, points in _groups(data, data.varied[1:] if keys is None else keys):
        mean = np.full(len(along), math.nan)
        interval = np.full(len(along), math.nan)
        amplifies = np.full(len(along), False)
        for point in points:
            values = data.columns(point).get(measure)
            if values is not None:
                index = along.index(point.labels[axis.key])
                mean[index], interval[index] = point.mean_and_interval(values.astype(float))
                amplifies[index] = data.amplifying_drops(point) > 0
        if not np.isnan(mean).all():
            x = np.array([axis.places[value] for value in along], float)
            curves.append(Curve(labels, x, mean, interval, amplifies))
    return curves


def history_curves(data: SweepData) -> list[Curve]:
    """The objective against the iteration, for each point."""
    length = max(point.arrays["history"].shape[1] for point in data.points)
    curves = []
    for labels, (point,) in _groups(data, data.varied):
        mean, interval = point.mean_and_interval(continued(point.arrays["history"], length))
        amplifies = np.full(length, False)
        amplifies[-1] = data.amplifying_drops(point) > 0  # only the last design's gain is known
        curves.append(Curve(labels, np.arange(length), mean, interval, amplifies))
    return curves


def naming_keys(data: SweepData, curve: Curve) -> list[str]:
    """The settings in a curve's name. One that has a single value would only lengthen it."""
    return [key for key in curve.labels if key == "scheme" or len(data.values(key)) > 1]


def wide_rows(data: SweepData, *, by_iteration: bool) -> list[Row]:
    """One row for each place on the axis, and two columns for each curve."""
    columns: dict[str, list] = {}

    def add(name: str, curve: Curve) -> None:
        name = _free_name(name, columns)
        columns[name] = curve.mean.tolist()
        columns[f"{name}_ci95"] = curve.interval.tolist()

    main = data.main_measure
    if by_iteration:
        curves = history_curves(data)
        columns["iteration"] = curves[0].x.tolist()
        further = []
    else:
        curves = mean_curves(data, main)
        columns |= _axis_columns(Axis.of(data))
        further = data.measures[1:] if isinstance(data, MeasuredData) else []
    for curve in curves:
        add(_curve_name(data, curve) or main, curve)
    for measure in further:
        for curve in mean_curves(data, measure):
            add(f"{measure} {_curve_name(data, curve)}", curve)
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def _axis_columns(axis: Axis) -> dict[str, list]:
    places = sorted(axis.places.values())
    if axis.has_scale:
        return {_free_name(axis.key, {}): places}
    # Neither reader copes with quoted commas, and TeX would run a backslash.
    texts = [re.sub(r"[^\w.=()]+", " ", str(value)).strip(" =") for value in axis.places]
    return {"position": places, _free_name(axis.key, {"position": places}): texts}


def _curve_name(data: SweepData, curve: Curve) -> str:
    words = []
    for key in naming_keys(data, curve):
        if key not in ("scheme", "architecture"):
            words.append(key)
        label = curve.labels[key]
        # "m" and "p" keep -0.5 apart from 0.5 and from 5.
        is_number = not isinstance(label, str)
        words.append(str(label).replace("-", "m").replace(".", "p") if is_number else str(label))
    return " ".join(words)


def _free_name(text: str, taken: dict[str, list]) -> str:
    """ASCII letters, digits and `_`: a name that pgfplots and MATLAB both take as it is."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", plain))
    if not stem[:1].isalpha():
        stem = f"curve_{stem}".rstrip("_")
    stem = stem[:_LONGEST_NAME]
    names = itertools.chain([stem], (f"{stem}_{count}" for count in itertools.count(2)))
    return next(name for name in names if name not in taken and f"{name}_ci95" not in taken)
