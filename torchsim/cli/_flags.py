"""Reading flags, and the flags of the geometry and of a run."""

import argparse
import re
from collections.abc import Iterable
from typing import Any

from torchsim._support import _checks as check
from torchsim.model._geometry import Geometry

NUMBER: dict[str, Any] = {"type": float, "metavar": "X"}
COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
NUMBERS: dict[str, Any] = {"nargs": "+", "metavar": "X"}
POINTS: dict[str, Any] = {"action": "append", "nargs": 3, "type": float, "metavar": ("X", "Y", "Z")}
SWITCH: dict[str, Any] = {"action": "store_true", "default": None}

_LENGTHS = {
    "thickness": "distance from the antennas to the last layer (default 6)",
    "atom_spacing": "distance between the centres of atoms (default 0.5)",
    "antenna_spacing": "distance between the centres of antennas (default 0.5)",
    "atom_area": "in square wavelengths (default 0.25)",
    "antenna_area": "in square wavelengths (default 0.25)",
    "morph_range": "how far an atom may move either way (default 0.5)",
    "min_distance": "least distance from an atom to those behind it (default 0.31)",
    "max_step": "largest height difference between neighbours (default: no limit)",
}
READING = ("variable", "axes", "conjugate")
RUNNING = ("max_iterations", "restarts", "seed", "device", "max_memory_gb")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(arguments: argparse.Namespace, *names: str, prefix: str = "") -> dict[str, Any]:
    """The flags that were set, so that the library's own defaults hold for the rest."""
    values = {name: getattr(arguments, prefix + name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def refuse(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    for name in given(arguments, *names):
        raise ValueError(f"{flag(name)} {reason}")


def words_in(text: str) -> list[str]:
    return text.lower().replace(",", " ").split()


def numbers(name: str, words: list[str], what: str = "numbers") -> float | list[float]:
    text = " ".join(words)
    try:
        values = [float(word) for word in words_in(text)]
    except ValueError:
        raise check.expected(flag(name), what, text) from None
    return values[0] if len(values) == 1 else values


def add_running(group: Any) -> None:
    add = group.add_argument
    add("--max-iterations", **COUNT, help="limit for each restart; 0 only scores the start")
    add("--restarts", **COUNT, help="runs, of which the best is kept (default 1)")
    add("--seed", **COUNT, default=0, help="seed of all that is drawn at random (default 0)")
    add("--device", help="torch device, such as cpu (default) or cuda")
    add("--max-memory-gb", **NUMBER, help="refuse a larger request (default: the free memory)")


def add_geometry(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("geometry, in wavelengths").add_argument
    add("--layers", **COUNT, help="(default 6)")
    add("--atoms", nargs="+", metavar="NXxNZ", help="columns and rows of a layer (default 6x6)")
    add("--antennas", **COUNT, help="(default 6)")
    add("--gaps", **NUMBERS, help="instead of --thickness: one gap, or one per layer")
    for name, summary in _LENGTHS.items():
        add(flag(name), **NUMBER, help=summary)


def grid_from(arguments: argparse.Namespace, name: str) -> tuple[int, int] | None:
    if (words := getattr(arguments, name)) is None:
        return None
    text = " ".join(words)
    sizes = re.fullmatch(r"(\d+)[ x×,]+(\d+)", text.lower())
    if sizes is None:
        raise check.expected(flag(name), "columns and rows, such as 8x4", text)
    return check.integer(flag(name), int(sizes[1])), check.integer(flag(name), int(sizes[2]))


def geometry_from(arguments: argparse.Namespace, saved: Geometry | None = None) -> Geometry:
    changes = given(arguments, "layers", "antennas", *_LENGTHS)
    if arguments.gaps is not None:
        changes["gaps"] = numbers("gaps", arguments.gaps)
    if arguments.atoms is not None:
        changes["atoms"] = grid_from(arguments, "atoms")
    # `replace` would let each of the two displace the other without a word.
    both = {"gaps", "thickness"} <= changes.keys()
    return Geometry(**changes) if saved is None or both else saved.replace(**changes)
