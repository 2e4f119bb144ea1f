"""A Touchstone file as one state of a unit cell, with what CST and HFSS say in its comments.

Each mode of a Floquet port is a port of the file. So a port has a number, and perhaps a name such
as Zmax(2), which is a side of the cell and a mode.
"""

import itertools
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsim.io._cell_curves import Curve, checked_hertz, parsed_settings
from torchsim.io._cell_titles import (
    Request,
    is_reflection,
    port_named,
    settings_in,
    spelled_with_modes,
)
from torchsim.io._csv_text import Column
from torchsim.io._guards import Refusal, listed, report
from torchsim.io._touchstone import DEFAULT_OHMS, Network, read_touchstone, renormalised

_AIR_OHMS = 376.730313
_SAME_OHMS = 0.005  # relative; 377 and 120π also stand for air
_MUCH_STRONGER = 10  # in amplitude

_CST_PORT = re.compile(
    r"Touchstone port\s*(?P<number>\d+)\s*=.*?port\s+(?P<side>\w+)"
    r"(?:(?:.*mode\s*|\()(?P<mode>\d+))?.*",  # `Zmax ("") mode 2` or `Zmax(2)`
    re.IGNORECASE,
)
_HFSS_PORT = re.compile(
    r"Port\s*\[?(?P<number>\d+)\]?\s*=\s*(?P<side>[^:]+?)\s*(?::\s*(?P<mode>.+))?", re.IGNORECASE
)
_FLOQUET = re.compile(r"floquet|^z(max|min)$", re.IGNORECASE)
_SIMULATOR = re.compile(r"\b(HFSS|Ansys|Ansoft|CST|FEKO|COMSOL|Floquet)", re.IGNORECASE)
_NOT_RENORMALISED = re.compile(r"\bnot (re-?)?normali[sz]ed", re.IGNORECASE)
_PORT_IMPEDANCE = re.compile(r"Port Impedance\W*?([-+]?\d[-+.\deE]*)", re.IGNORECASE)
_CST_VARIABLES = re.compile(r"Parameters\s*=\s*\{([^}]*)", re.IGNORECASE)
_HFSS_VARIABLE = re.compile(r"([$\w]+)\s*=\s*([^={}]+)")  # on a line of its own
_HFSS_VARIATION = re.compile(r"[$\w]+='[^']*'")  # `l='1mm' w='2mm'`


class _Port(NamedTuple):
    name: str  # as in a `Parameter`
    is_floquet: bool
    has_mode: bool  # only a simulator lists modes


def touchstone_curves(file: Path, text: str, request: Request | None) -> list[Curve]:
    network = read_touchstone(text, file.suffix)
    count = network.s.shape[1]
    ports = _named_ports(network.comments, count)
    s = _in_air(network, ports)
    names = _names_for(request, [port.name for port in ports], s)
    hertz = checked_hertz(Column("frequency", network.hertz), "hz").tolist()
    variables = parsed_settings(_variables(network.comments))
    return [
        Curve(
            parameter=(names[out], names[into]),
            part="complex",
            title=file.name,
            file=file,
            settings=variables,
            values=dict(zip(hertz, s[:, out, into].tolist(), strict=True)),
            is_named_by_file=True,
        )
        for into, out in itertools.product(range(count), repeat=2)
    ]


def _named_ports(comments: list[str], count: int) -> list[_Port]:
    """Empty unless the comments give each port a name of its own."""
    by_number: dict[int, _Port] = {}
    modes_by_side = Counter[str]()
    for comment in comments:
        match = _CST_PORT.fullmatch(comment) or _HFSS_PORT.fullmatch(comment)
        if match is None or int(match["number"]) in by_number:
            continue
        side = match["side"]
        mode = match["mode"]
        modes_by_side[side] += 1
        if mode is not None and not mode.isdecimal():  # such as TE(0,0)
            mode = str(modes_by_side[side])
        is_floquet = bool(_FLOQUET.search(side))
        by_number[int(match["number"])] = _Port(port_named(side, mode), is_floquet, bool(mode))
    ports = [by_number[number] for number in range(1, count + 1) if number in by_number]
    return ports if len({port.name for port in ports}) == count else []


def _variables(comments: list[str]) -> dict[str, str]:
    variables: dict[str, str] = {}
    for comment in comments:
        if _HFSS_VARIATION.search(comment):
            variables |= settings_in(comment)
        elif match := _HFSS_VARIABLE.fullmatch(comment):
            variables[match[1]] = match[2].strip("';")
    if match := _CST_VARIABLES.search(" ".join(comments)):  # the list may take several lines
        variables |= settings_in(match[1])
    return variables


def _in_air(network: Network, ports: list[_Port]) -> np.ndarray:
    """S between plane waves in air. A network analyser's 50 Ω is matched to air by its antennas."""
    is_floquet = np.array([port.is_floquet for port in ports], bool)
    ohms = _imposed_ohms(network, has_floquet_ports=bool(is_floquet.any()))
    if ohms is None:
        return network.s
    is_air = np.isclose(ohms, _AIR_OHMS, rtol=_SAME_OHMS)
    stated = listed(f"{each:g}" for each in dict.fromkeys(ohms[~is_air]))
    if is_floquet.any():
        if is_air[is_floquet].all():
            return network.s
        report(
            f"converted the Floquet ports from {stated} ohms to the impedance of air at normal "
            "incidence; to avoid this, export without renormalising"
        )
        return renormalised(network.s, ohms, np.where(is_floquet, _AIR_OHMS, ohms))
    names_a_simulator = any(map(_SIMULATOR.search, network.comments))
    has_modes = any(port.has_mode for port in ports)
    if stated and (names_a_simulator or has_modes or network.kind != "s"):
        report(
            f"took the ports' impedance of {stated} ohms as it is. That is wrong for plane waves; "
            "export those without renormalising, or at 376.73 ohms"
        )
    return network.s


def _imposed_ohms(network: Network, has_floquet_ports: bool) -> np.ndarray | None:
    """[P], the resistances that S refers to; `None` if it refers to the modes' own impedances."""
    if network.kind != "s":
        return network.ohms
    ohms = network.ohms
    if ohms is None or not ohms.any():
        ohms = np.full(network.s.shape[1], DEFAULT_OHMS)
    is_stated = ohms is network.ohms
    # HFSS lists the impedances that it used after each row. The first port's is telling enough.
    matches = filter(None, map(_PORT_IMPEDANCE.match, network.comments))
    used_ohms = {float(match[1]) for match in matches}
    if used_ohms == {ohms[0]}:
        return ohms
    if any(map(_NOT_RENORMALISED.search, network.comments)):
        return None
    if used_ohms:
        if is_stated and not np.allclose(list(used_ohms), ohms[0], rtol=_SAME_OHMS):
            report(
                f"took the values as not renormalised, as the comments on the ports' impedance "
                f"say, though the file also states {ohms[0]:g} ohms"
            )
        return None
    if network.ohms is None and has_floquet_ports:
        report(
            "took the values as not renormalised, as the file states no impedance. If they are "
            "for the format's default of 50 ohms, add R 50 to the line with #"
        )
    return ohms if is_stated else None


def _names_for(request: Request | None, names: list[str], s: np.ndarray) -> list[str]:
    """What to call the ports: their numbers or their `names`, whichever the user goes by."""
    count = s.shape[1]
    numbers = [str(number) for number in range(1, count + 1)]
    if request is None:
        if len(names) > 1 and all(is_reflection((names[0], name)) for name in names):
            raise Refusal(
                "all ports are on one side, so the cell is reflective; to use it as if it "
                "transmitted, name the parameter, such as parameter='S1,1'"
            )
        return names if names and count > 2 else numbers
    if request.is_by_number:
        if set(request.parameter) <= set(numbers):
            out, into = map(numbers.index, request.parameter)
            _check_entry(out, into, names, s)
            return numbers
        return names or numbers
    if not names and count > 2:
        raise Refusal(
            f"the file does not name its {count} ports, and each Floquet mode is a port of its "
            "own; choose by their numbers, such as parameter='S3,1'"
        )
    return names or numbers


def _check_entry(out: int, into: int, names: list[str], s: np.ndarray) -> None:
    """Two different numbers look like a transmission, but may be two modes on one side."""
    if out == into:
        return
    entry = f"S{out + 1},{into + 1}"
    if not names:
        strengths = np.abs(s[:, :, into]).mean(0)
        strengths[into] = 0
        if strengths.max() > _MUCH_STRONGER * strengths[out]:
            report(
                f"{entry} is much weaker than S{strengths.argmax() + 1},{into + 1}. Each Floquet "
                "mode is a port, so it may be a cross-polar reflection"
            )
    elif is_reflection((names[out], names[into])):
        by_name = spelled_with_modes((names[out], names[into]))
        doubt = f"{entry} is {by_name}, a reflection into another mode"
        from_there = [(name, names[into]) for name in names]
        through = [repr(spelled_with_modes(each)) for each in from_there if not is_reflection(each)]
        if through:
            raise Refusal(f"{doubt}; choose a transmission with parameter: {listed(through)}")
        report(doubt)
