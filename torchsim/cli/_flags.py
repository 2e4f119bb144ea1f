"""Reading flags, and the flags of the geometry and of the model."""

import argparse
import re
from collections.abc import Iterable
from typing import Any

from torchsim._support import _checks as check
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import PROPAGATIONS
from torchsim.model.dipoles._model import Dipoles
from torchsim.model.shapes._limits import ARCHITECTURES

NUMBER: dict[str, Any] = {"type": float, "metavar": "X"}
COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
NUMBERS: dict[str, Any] = {"nargs": "+", "metavar": "X"}
POINTS: dict[str, Any] = {"action": "append", "nargs": 3, "type": float, "metavar": ("X", "Y", "Z")}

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
_MIN_RATE_WORDS = {"zf": "zf", "none": None}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that the library's own defaults hold for the rest."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def refuse(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    for name in given(arguments, *names):
        raise ValueError(f"{flag(name)} {reason}")


def given_numbers(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, words in given(arguments, *names).items():
        text = " ".join(words)
        if name == "min_rate" and text.lower() in _MIN_RATE_WORDS:
            found[name] = _MIN_RATE_WORDS[text.lower()]
            continue
        try:
            values = [float(word) for word in text.replace(",", " ").split()]
        except ValueError:
            what = "zf or numbers" if name == "min_rate" else "numbers"
            raise check.expected(flag(name), what, text) from None
        found[name] = values[0] if len(values) == 1 else values
    return found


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
    changes = given(arguments, "layers", "antennas", *_LENGTHS) | given_numbers(arguments, "gaps")
    if arguments.atoms is not None:
        changes["atoms"] = grid_from(arguments, "atoms")
    # `replace` would let each of the two displace the other without a word.
    both = {"gaps", "thickness"} <= changes.keys()
    return Geometry(**changes) if saved is None or both else saved.replace(**changes)


def _bits(text: str) -> int | str:
    try:
        return "continuous" if text.lower() == "continuous" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected an integer or continuous, got {text!r}"
        ) from None


def add_model(group: Any, architecture: str = "sfim") -> None:
    add = group.add_argument
    add("--architecture", type=str.lower, choices=ARCHITECTURES, help=f"(default {architecture})")
    add("--bits", type=_bits, metavar="N", help="bits of each phase, or continuous (default)")
    add("--passive", action=argparse.BooleanOptionalAction, help="limit each gap's gain to 1")
    add(
        "--propagation",
        type=str.lower,
        choices=list(PROPAGATIONS),
        help="the paper's model (default), or coupled dipoles, which conserve energy",
    )
    summary = f"an atom's ohmic resistance / radiation resistance (default {Dipoles().loss:g})"
    add("--dipole-loss", **NUMBER, help=summary)


def model_from(
    arguments: argparse.Namespace, saved_propagation: Any = "diffraction"
) -> dict[str, Any]:
    """`propagation`, and those of `architecture`, `bits` and `passive` that were given."""
    model = given(arguments, "architecture", "bits", "passive")
    if model.get("bits") == "continuous":
        model["bits"] = None
    return model | {"propagation": _propagation(arguments, saved_propagation)}


def _propagation(arguments: argparse.Namespace, saved: Any) -> Any:
    saved_dipoles = saved == "dipoles" or isinstance(saved, Dipoles)
    if arguments.propagation != "dipoles" and (arguments.propagation or not saved_dipoles):
        refuse(arguments, ["dipole_loss"], "applies to --propagation dipoles")
        return arguments.propagation or saved
    if arguments.dipole_loss is not None:
        return Dipoles(check.number("--dipole-loss", arguments.dipole_loss, at_least=0))
    return saved if saved_dipoles else "dipoles"
