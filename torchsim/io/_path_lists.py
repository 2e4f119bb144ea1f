"""The names, units and padding that all sources of paths and points share."""

import math
import re
from typing import NamedTuple

import numpy as np
import torch

from torchsim.io._csv_text import Column
from torchsim.io._guards import Refusal, report
from torchsim.model.channels._channel import MAX_RADIANS, Channel

LABELS = ("drop", "user", "path")
ANGLES = ("azimuth", "zenith", "phase")
GAIN_PARTS = {"gain", "gain_re", "gain_im", "gain_db", "phase"}
_GAIN_FORMS = ({"gain"}, {"gain_re", "gain_im"}, {"gain", "phase"}, {"gain_db", "phase"})
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_TITLES = {
    **{name: f"{name}(id|idx|ind|index|no|nr|num|number)?" for name in LABELS},
    "gain": "gain(linear)?",
    "gain_re": "gainre(al)?",
    "gain_im": "gainim(ag|aginary)?",
    "gain_db": "(gain|power)db",
    **{angle: f"{angle}(angle|s(?=.))?(?P<unit>rad(ians?)?|deg(rees?)?)?" for angle in ANGLES},
    "delay": "(path)?(delays?|tau|toa)(?P<unit>[munp]?s|sec(onds?)?)?",
}
_MAX_DB = 1000.0
MAX_DELAY_S = 0.01  # 3,000 km; a longer delay is probably in another unit


class Meaning(NamedTuple):
    name: str  # a key of `_TITLES`, or "" if the title is unknown
    unit: str  # its first three letters, or ""


def meaning(title: str) -> Meaning:
    """A column's or array's name and unit, however it is spelled: `Azimuth (°)` is in deg."""
    letters = re.sub(r"[\W_]", "", title[:80].casefold().replace("°", "deg").replace("μ", "u"))
    for name, pattern in _TITLES.items():
        if match := re.fullmatch(pattern, letters):
            return Meaning(name, (match.groupdict().get("unit") or "")[:3])
    return Meaning("", "")


def _unit(column: Column) -> str:
    return meaning(column.title.rpartition(".")[2]).unit


def _radians(name: str, column: Column) -> np.ndarray:
    if _unit(column) == "deg":
        return np.deg2rad(np.fmod(column.real(), 360))
    if name != "phase" or not _unit(column):  # a phase that is said to be in rad may be unwrapped
        remedy = f", which looks like degrees; if so, name it {name}_deg"
        column.refuse(abs(column.real()) > MAX_RADIANS, "radians within ±2π", remedy)
    return column.real()


def refuse_decibels(gain: Column) -> None:
    """No passive channel has real amplitudes that are all below −10."""
    given = gain.values[np.nan_to_num(gain.values) != 0]
    if not given.imag.any() and (given.real < -10).all():
        gain.refuse(gain.values.real < -10, "a linear amplitude", ", which looks like dB")


def complex_gain(columns: dict[str, Column]) -> np.ndarray:
    form = GAIN_PARTS & set(columns)
    if form not in _GAIN_FORMS:
        got = ", ".join(repr(columns[name].title) for name in sorted(form))
        raise Refusal(
            "expected the gain in one form (a complex gain; gain_re and gain_im; gain or gain_db "
            f"with phase_rad or phase_deg), got {got or 'none'}"
        )
    if "gain_re" in form:
        return columns["gain_re"].real() + 1j * columns["gain_im"].real()
    if decibels := columns.get("gain_db"):
        decibels.refuse(decibels.real() > _MAX_DB, f"at most {_MAX_DB:g} dB")
        gain = 10 ** (decibels.real() / 20)
    else:
        refuse_decibels(columns["gain"])
        gain = columns["gain"].values
    if "phase" not in form:
        return gain
    turn = np.exp(1j * _radians("phase", columns["phase"]))
    columns["phase"].refuse(~np.isfinite(turn) & (abs(gain) > 0), "a finite number")
    repeats_the_gains_phase = np.allclose(abs(gain) * turn, gain, 1e-3, 0, equal_nan=True)
    return gain if repeats_the_gains_phase else gain * turn


def path_parts(columns: dict[str, Column]) -> dict[str, np.ndarray]:
    """The arguments of `Channel.from_paths`, in its units."""
    parts = {"gain": complex_gain(columns)}
    parts |= {name: _radians(name, columns[name]) for name in ("azimuth", "zenith")}
    if delay := columns.get("delay"):
        if not _unit(delay) and (delay.real() > MAX_DELAY_S).any():
            report(f"ignored {delay.title}, which is too long for seconds; name it like delay_ns")
        else:
            parts["delay"] = delay.real() * _SECONDS[_unit(delay)]
    return parts


def without_padding(gain: np.ndarray, **others: np.ndarray) -> dict[str, np.ndarray]:
    """Zero the paths whose gain is NaN, which pads users that have fewer paths."""
    absent = np.isnan(gain)
    parts = {"gain": np.where(absent, 0, gain)}
    for name, part in others.items():
        if part.shape != gain.shape:
            raise ValueError(
                f"{name}: expected the shape of gain, {list(gain.shape)}, got {list(part.shape)}"
            )
        is_filler = np.isnan(part) | (name == "delay")  # Sionna pads its delays with −1
        parts[name] = np.where(absent | ((gain == 0) & is_filler), 0, part)
    return parts


def conjugated(channel: Channel) -> Channel:
    """The same channel written with the other sign of j, at every shape of the last layer."""
    values = channel.values.conj().resolve_conj()
    if channel.azimuth is None or channel.zenith is None:
        return Channel.from_matrix(values)
    # Conjugating a steering vector reverses its direction. A delay is the same in either sign.
    azimuth = torch.remainder(channel.azimuth, 2 * math.pi) - math.pi
    zenith = torch.remainder(math.pi - channel.zenith, 2 * math.pi)
    return Channel.from_paths(values, azimuth, zenith, channel.delay)
