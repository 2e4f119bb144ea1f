"""What a title means in a unit cell's table, as CST, HFSS and people write it."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

TRANSMISSION = ("2", "1")
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
METRES = {"nm": 1e-9, "um": 1e-6, "μm": 1e-6, "micron": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}

_PORT = r"(z(?:max|min)|\d)(?:\((\d+)\))?"
_PORT_PREFIX = r"(?:floquet)?[_ ]?port[_ ]?"
_HFSS_PORT = rf"\s*(?:{_PORT_PREFIX})?([\w.]+)(?::(\d+))?\s*"
_BY_NUMBER = re.compile(r"\s*st?[_ ]?\(?[\d,_ ]+\)?\s*", re.IGNORECASE)
_PARAMETERS = (
    re.compile(rf"(?<![a-z])st?\({_HFSS_PORT},{_HFSS_PORT}\)", re.IGNORECASE),
    re.compile(rf"(?<![a-z])s[_ ]?{_PORT}[,_]?{_PORT}(?!\d)", re.IGNORECASE),
)
_SETTING = re.compile(r"([$\w]+) ?= ?('[^']*'|[^;,)}\s]+)")
_OTHER_QUANTITY = re.compile(r"[a-z]\([^()]*,[^()]*\)|\b[yz]\d,?\d|ref\.imp")  # such as Z(1,1)
_WORDS = {
    "re": {"re", "real"},
    "im": {"im", "imag", "imaginary"},
    "loss": {"loss", "attenuation"},
    "db": {"db"},
    "magnitude": {"mag", "magnitude", "abs", "amp", "ampl", "amplitude", "lin", "linear"},
}
_ANGLE_UNITS = {"deg": {"deg", "degree", "degrees"}, "rad": {"rad", "radian", "radians"}}
_PHASE = {"phase", "phases", "pha", "arg"}
_ANGLE = {"ang", "cang", "angle"}.union(*_ANGLE_UNITS.values())
_DOUBTFUL = {"power", "percent", "dbm", "delay", "lag", "error", "current", "squared"}
_WAVELENGTH = {"wavelength", "wavelengths", "lambda", "lam", "λ", "wl"}
_IN_AIR = {"free", "space", "vacuum", "air", "in"}
_RESONANCE = re.compile(r"res|cent|cut|\bf_?[0cr](\b|_)", re.IGNORECASE)
_DIRECTIONS = {"theta", "phi", "θ", "φ", "elevation", "azimuth"}
_OF_THE_WAVE = {"pol", "polarisation", "polarization", "omega", "ω", "wavenumber"}

Parameter = tuple[str, str]  # the port out and the port in, each with its mode unless that is 1


class Request(NamedTuple):
    """The parameter that a user asks for: by the ports' numbers, as in S21, or by their names."""

    parameter: Parameter
    is_by_number: bool


class Condition(Enum):
    """A setting that belongs to the wave, and not to the cell."""

    INCIDENCE = auto()
    ANGLE = auto()  # of incidence, or perhaps the cell's rotation
    WAVE = auto()  # such as the polarisation


@dataclass(frozen=True)
class Title:
    """`part` is a key of `_WORDS` or `_ANGLE_UNITS`, "frequency", "phase" without a unit, a bare
    parameter's "value", an "unclear" result, or "other", which may set the state."""

    part: str
    parameter: Parameter | None = None
    unit: str = ""


def settings_in(text: str) -> dict[str, str]:
    """`l='1mm' w='2mm'` from HFSS, and `{l=1; w=2}` or `(l=1)` from CST."""
    return {name: value.strip("'") for name, value in _SETTING.findall(text)}


def port_named(side: str, mode: str | None) -> str:
    """`Zmax` for mode 1 of Zmax, and `1(2)` for mode 2 of FloquetPort1."""
    name = re.sub(rf"^{_PORT_PREFIX}(?=.)", "", side, flags=re.IGNORECASE)
    name = re.sub(r"[^\w.]", "_", name).capitalize()
    return name if mode in (None, "1") else f"{name}({mode})"


def request_in(text: str) -> Request | None:
    """`None` unless the whole text is a parameter."""
    parameter, rest = parameter_in(text)
    if parameter is None or rest.strip():
        return None
    return Request(parameter, is_by_number=bool(_BY_NUMBER.fullmatch(text)))


def parameter_in(text: str) -> tuple[Parameter | None, str]:
    """`S21`, `S2,1`, `SZmax(1),Zmin(2)` or `S(FloquetPort2:1,FloquetPort1:1)`, and the rest."""
    for pattern in _PARAMETERS:
        if match := pattern.search(text):
            out = port_named(match[1], match[2])
            into = port_named(match[3], match[4])
            return (out, into), text.replace(match[0], " ")
    return None, text


def spelled(parameter: Parameter) -> str:
    """As `request_in` reads it."""
    short = "S{},{}".format(*parameter)
    if parameter_in(short) == (parameter, " "):
        return short
    return spelled_with_modes(parameter)


def spelled_with_modes(parameter: Parameter) -> str:
    """As CST or HFSS writes it, which no one takes for the numbers of two ports."""
    ports = [port if port.endswith(")") else f"{port}(1)" for port in parameter]
    if all(port.startswith(("Zmax(", "Zmin(")) for port in ports):
        return "S{},{}".format(*ports)
    return "S({},{})".format(*(port.replace("(", ":").rstrip(")") for port in ports))


def is_reflection(parameter: Parameter) -> bool:
    return len({port.partition("(")[0] for port in parameter}) == 1


def names_control(name: str, control: str | None) -> bool:
    """With or without its unit, and the $ of HFSS's project variables."""
    bare = re.sub(r"\s*[(\[/].*", "", name)
    return control in (name, bare, bare.removeprefix("$"))


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name[:200]).replace("°", " deg ")
    return set(re.findall(r"[^\W\d_]+", spaced.lower()))


def condition_in(name: str) -> Condition | None:
    words = _words(name)
    is_angle = words & (_DIRECTIONS | _ANGLE)
    if words & {"incidence", "aoi"} or (is_angle and words & {"incident", "inc", "scan"}):
        return Condition.INCIDENCE
    if words & _DIRECTIONS:
        return Condition.ANGLE
    if words & _OF_THE_WAVE:
        return Condition.WAVE
    return None


def spectral_unit(name: str) -> str | None:
    """For a name that may stand for the frequency, its key in `HERTZ` or `METRES`, or ""."""
    words = _words(name)
    if words & HERTZ.keys() and not _RESONANCE.search(name):  # a cell's resonance is a control
        return min(words & HERTZ.keys())
    # Any other word makes it a size of the cell, as in "length (λ)".
    if words & _WAVELENGTH and words <= _WAVELENGTH | _IN_AIR | METRES.keys():
        return min(words & METRES.keys(), default="")
    return None


def read_title(title: str) -> Title:
    spaced = re.sub(r"(?<=[a-z]{2})(?=S\d)", " ", _SETTING.sub("", title[:200]))  # as in magS21
    parameter, rest = parameter_in(spaced)
    rest = _with_signs_as_words(rest.lower())
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"\^2|\|2", " squared ", rest)))

    if parameter is None and _names_the_frequency(words):
        return Title("frequency", unit=min(words & HERTZ.keys(), default=""))
    if _OTHER_QUANTITY.search(rest):
        return Title("unclear")
    if words & _DOUBTFUL:  # "S21 delay" is a result, but "power" alone may set the state
        is_result = parameter or words & _PHASE
        return Title("unclear" if is_result else "other")

    part = _first_named(_WORDS, words)
    if parameter is None:
        # A lone t or r may be a thickness or a radius.
        letters_count = bool(part or words & _PHASE or "|" in rest)
        parameter = _parameter_in_words(words, letters_count)
    # An angle may be a rotation, unless it is a parameter's or has no other word beside it.
    is_bare_angle = "angle" in words and words <= _ANGLE
    if words & _PHASE or (parameter and words & _ANGLE) or is_bare_angle:
        return Title(_first_named(_ANGLE_UNITS, words) or "phase", parameter)
    if part == "loss" and "db" not in words:
        return Title("unclear")
    if part:
        return Title(part, parameter)
    return Title("value" if parameter else "other", parameter)


def _with_signs_as_words(text: str) -> str:
    return text.replace("°", " deg ").replace("∠", " phase ").replace("%", " percent ")


def _names_the_frequency(words: set[str]) -> bool:
    return any(word.startswith("freq") for word in words) or words - HERTZ.keys() == {"f"}


def _first_named(spellings: dict[str, set[str]], words: set[str]) -> str:
    """The first key that one of the `words` spells, or ""."""
    return next((key for key, own in spellings.items() if words & own), "")


def _parameter_in_words(words: set[str], letters_count: bool) -> Parameter | None:
    if words & {"transmission", "insertion"} or (letters_count and "t" in words):
        return TRANSMISSION
    if words & {"reflection", "return", "gamma"} or (letters_count and words & {"r", "γ"}):
        return ("1", "1")
    return None
