"""The complex values of an S-parameter, from whichever parts of it the files give."""

from collections import defaultdict, deque

import numpy as np

from torchsim.io._cell_curves import Curve
from torchsim.io._cell_titles import Parameter, spelled
from torchsim.io._csv_text import Column
from torchsim.io._guards import Refusal, listed, report
from torchsim.model.channels._channel import MAX_RADIANS

_MAX_MAGNITUDE = 1.5  # up to here, `AtomTable` warns of an active state; beyond, a unit is wrong
_MAGNITUDES = ("magnitude", "db", "loss", "value")
_PHASES = {"deg", "rad", "phase"}

Parts = dict[str, list[Curve]]  # of one parameter, named as in `Title`, with a curve for each state


def complex_values(parameter: Parameter, parts: Parts, states: list[Curve]) -> np.ndarray:
    """[S, frequencies], in the order of `states` and by rising frequency."""
    columns = {part: _aligned(curves, states) for part, curves in parts.items()}
    whole = _given_as_complex(columns) or _from_magnitude_and_phase(parameter, columns)
    sizes = Column(whole.title, abs(whole.values))
    sizes.refuse(sizes.values > _MAX_MAGNITUDE, "a magnitude up to 1", "; check its unit")
    return whole.values


def _aligned(curves: list[Curve], states: list[Curve]) -> Column:
    """[S, frequencies], with each curve in the place of the state that has its settings."""
    title = curves[0].title
    first = states[0]
    if len(curves) != len(states):
        raise Refusal(f"{first.title!r} has {len(states)} states, but {title!r} has {len(curves)}")
    by_settings = defaultdict[object, deque[Curve]](deque)
    for curve in curves:
        by_settings[frozenset(curve.settings.items())].append(curve)
    hertz = sorted(first.values)
    rows = []
    for number, state in enumerate(states):
        matches = by_settings[frozenset(state.settings.items())]
        if not matches:
            raise Refusal(f"{title!r} has no state with the settings of state {number}")
        curve = matches.popleft()
        if unshared_hertz := curve.values.keys() ^ first.values.keys():
            raise Refusal(
                f"expected the same frequencies in every state, but state {number} of "
                f"{curve.title!r} differs from state 0 at {min(unshared_hertz) / 1e9:g} GHz. If a "
                "column sets no state, name the one that does with control"
            )
        rows.append([curve.values[frequency] for frequency in hertz])
    return Column(title, np.array(rows))


def _given_as_complex(columns: dict[str, Column]) -> Column | None:
    if "re" in columns and "im" in columns:
        return Column(columns["re"].title, columns["re"].values + 1j * columns["im"].values)
    if list(columns) == ["value"] and _has_only_signs(columns["value"].values):
        return columns["value"]
    whole = columns.get("complex", columns.get("value"))
    if whole is not None and np.iscomplexobj(whole.values):
        return whole
    return None


def _from_magnitude_and_phase(parameter: Parameter, columns: dict[str, Column]) -> Column:
    part = next((part for part in _MAGNITUDES if part in columns), None)
    if part is None or not _PHASES & columns.keys():
        raise Refusal(
            f"expected a magnitude and a phase for {spelled(parameter)}, or real and imaginary "
            f"parts, got {listed(repr(column.title) for column in columns.values())}; if they "
            "are in two files, give both"
        )
    magnitudes = _linear(part, columns[part])
    return Column(columns[part].title, magnitudes * np.exp(1j * _radians(columns)))


def _has_only_signs(values: np.ndarray) -> bool:
    """Real numbers that are neither magnitudes nor dB, such as the ±0.9 of a one-bit cell."""
    real = values.real
    return not real.any() or (real.min() < 0 and real.max() > -real.min() / 2)


def _linear(part: str, column: Column) -> np.ndarray:
    if part == "loss":
        column.refuse(column.values < -1, "a loss above 0 dB")
        return 10 ** (-column.values / 20)
    if part == "db":
        return 10 ** (column.values.clip(max=1000) / 20)
    column.refuse(column.values < 0, "a linear magnitude", "; if it is in dB, say so in the title")
    return column.values


def _radians(columns: dict[str, Column]) -> np.ndarray:
    if degrees := columns.get("deg"):
        if abs(degrees.values).max() <= MAX_RADIANS and np.ptp(degrees.values) > 1:
            report(f"read {degrees.title!r} as degrees, but its values look like radians")
        return np.deg2rad(degrees.values)
    if radians := columns.get("rad"):
        if abs(radians.values).max() > MAX_RADIANS and "cang" not in radians.title:
            report(f"read {radians.title!r} as radians, but its values look like degrees")
        return radians.values
    raise Refusal(f"{columns['phase'].title!r} has no unit; add deg or rad to its title")
