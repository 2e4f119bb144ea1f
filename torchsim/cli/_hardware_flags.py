"""The flags of the atom's table and of the band."""

import argparse
from typing import Any

from torchsim._support import _checks as check
from torchsim.cli._flags import COUNT, NUMBER, NUMBERS, SWITCH, given, numbers, refuse
from torchsim.cli._plot import load_any
from torchsim.io._load_atom import load_atom
from torchsim.io._load_target import is_saved, reworded
from torchsim.model._band import DEFAULT_FREQUENCY_HZ, Band
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel
from torchsim.problem._saving import FIT_FORMAT, RESULT_FORMAT

_KEYWORDS = ("parameter", "control", "port_distance_mm", "conjugate")  # of `load_atom`
_KEYWORDS_AS_FLAGS = {
    r"\b(parameter|control)=": r"--atom-\1 ",
    r"(^|: |with )(parameter|control)\b": r"\1--atom-\2",
    "port_distance_mm": "--atom-port-distance-mm",
    "to be conjugated": "--atom-conjugate",
}


def add_atom(add: Any, summary: str) -> None:
    add("--atom", nargs="+", action="extend", metavar="FILE", help=f"{summary}, or with none")
    add("--atom-parameter", metavar="NAME", help="the S-parameter to use, such as S21")
    add("--atom-control", metavar="NAME", help="the column or variable that sets the state")
    distances = "remove the air from a port to the layer: one distance, or the input's and output's"
    add("--atom-port-distance-mm", **NUMBERS, help=distances)
    add("--atom-conjugate", **SWITCH, help="for a table in which a delay is a positive phase")


def atom_from(arguments: argparse.Namespace, saved: Atom | None = None) -> Atom | None:
    if arguments.atom in (None, ["none"]):
        keywords = [f"atom_{name}" for name in _KEYWORDS]
        refuse(arguments, keywords, "describes a file, and there is no --atom")
        return None if arguments.atom else saved
    options = given(arguments, *_KEYWORDS, prefix="atom_")
    if distances := options.get("port_distance_mm"):
        options["port_distance_mm"] = numbers("atom_port_distance_mm", distances)
    with reworded(_KEYWORDS_AS_FLAGS):
        atom = load_atom(arguments.atom, **options)
    print(f"Read {atom}", flush=True)
    return atom


def add_carrier(add: Any, _: str) -> None:
    summary = (
        "the carrier, for --atom, the drawn path loss and a .csv's millimetres "
        f"(default: that of a saved file, or {DEFAULT_FREQUENCY_HZ / 1e9:g})"
    )
    add("--frequency-ghz", **NUMBER, help=summary)


def add_subcarriers(add: Any) -> None:
    add("--bandwidth-ghz", **NUMBER, help="design for this band around the carrier")
    add("--subcarriers", **COUNT, help="how many share the band (default: those of --channel)")


def carrier_from(arguments: argparse.Namespace, atom: Atom | None, *files: str | None) -> float:
    """In Hz: the flag's, that of the first saved result among `files`, or a table's only one."""
    known, carrier_hz = getattr(atom, "frequencies_hz", None), DEFAULT_FREQUENCY_HZ
    if arguments.frequency_ghz is not None:
        carrier_hz = 1e9 * check.number("--frequency-ghz", arguments.frequency_ghz, above=0)
    elif saved := [file for file in files if file and is_saved(file, RESULT_FORMAT, FIT_FORMAT)]:
        carrier_hz = load_any(saved[0]).problem.stack.hardware.band.carrier_hz
    elif known is not None and len(known) == 1:
        carrier_hz = known.item()
    elif known is not None:
        if not known.min() <= carrier_hz <= known.max():
            raise ValueError(f"--frequency-ghz: expected a carrier for {atom}, got none")
        print(f"The carrier is {carrier_hz / 1e9:g} GHz; --frequency-ghz sets another", flush=True)
    return carrier_hz


def narrow_band(carrier_hz: float, atom: Atom | None) -> Band | None:
    return None if carrier_hz == DEFAULT_FREQUENCY_HZ and atom is None else Band(carrier_hz)


def band_from(
    arguments: argparse.Namespace, narrow: Band | None, channel: Channel, saved: Band | None
) -> Band | None:
    """`narrow`, widened by the flags, by the channel's subcarrier axis, or as the `saved` band."""
    width_hz, count = None, None
    if saved is not None and saved.subcarriers > 1:
        width_hz, count = saved.bandwidth_hz, saved.subcarriers
    if channel.values.ndim == 4:
        count = channel.values.shape[1]
        if arguments.subcarriers not in (None, count):
            raise check.expected("--subcarriers", f"the channel's {count}", arguments.subcarriers)
    if arguments.subcarriers is not None:
        count = check.integer("--subcarriers", arguments.subcarriers)
    if arguments.bandwidth_ghz is not None:
        width_hz = 1e9 * check.number("--bandwidth-ghz", arguments.bandwidth_ghz, at_least=0)
    if width_hz and count is None:
        raise ValueError("--bandwidth-ghz needs --subcarriers, such as --subcarriers 5")
    if count in (None, 1):
        return narrow
    if width_hz is None:
        raise ValueError(f"--bandwidth-ghz: expected the width of {count} subcarriers, got none")
    return Band((narrow or Band()).carrier_hz, width_hz, count)
