"""What a title means in a unit cell's table, as CST, HFSS and people write it."""

import re
from dataclasses import dataclass

TRANSMISSION = ("2", "1")
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}

_PORT = r"(z(?:max|min)|\d)(?:\((\d+)\))?"
_HFSS_PORT = r"\s*(?:(?:floquet)?[_ ]?port[_ ]?)?([\w.]+)(?::(\d+))?\s*"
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

Parameter = tuple[str, str]  # the port out and the port in, each with its mode unless that is 1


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


def parameter_in(text: str) -> tuple[Parameter | None, str]:
    """`S21`, `S2,1`, `SZmax(1),Zmin(2)` or `S(FloquetPort2:1,FloquetPort1:1)`, and the rest."""
    for pattern in _PARAMETERS:
        if match := pattern.search(text):
            out, into = (
                port.capitalize() + f"({mode})" * (mode not in (None, "1"))
                for port, mode in (match.group(1, 2), match.group(3, 4))
            )
            return (out, into), text.replace(match[0], " ")
    return None, text


def spelled(parameter: Parameter) -> str:
    """As `parameter_in` reads it."""
    short = "S{},{}".format(*parameter)
    if parameter_in(short) == (parameter, " "):
        return short
    return "S({},{})".format(*(port.replace("(", ":").rstrip(")") for port in parameter))


def is_reflection(parameter: Parameter) -> bool:
    return len({port.partition("(")[0] for port in parameter}) == 1


def read_title(title: str) -> Title:
    spaced = re.sub(r"(?<=[a-z]{2})(?=S\d)", " ", _SETTING.sub("", title[:200]))
    parameter, rest = parameter_in(spaced)
    rest = rest.lower().replace("°", " deg ").replace("∠", " phase ").replace("%", " percent ")
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"\^2|\|2", " squared ", rest)))
    if parameter is None and (re.search(r"\bfreq", " ".join(words)) or words - set(HERTZ) == {"f"}):
        return Title("frequency", unit=min(words & set(HERTZ), default=""))
    if _OTHER_QUANTITY.search(rest) or words & _DOUBTFUL:
        is_result = parameter or words & _PHASE or _OTHER_QUANTITY.search(rest)
        return Title("unclear" if is_result else "other")
    part = next((part for part, own in _WORDS.items() if words & own), "")
    # A lone t or r may be a thickness or a radius, and an angle may be a rotation.
    letters = words if part or words & _PHASE or "|" in rest else set()
    if words & {"transmission", "insertion"} or "t" in letters:
        parameter = parameter or TRANSMISSION
    elif words & {"reflection", "return", "gamma"} or letters & {"r", "γ"}:
        parameter = parameter or ("1", "1")
    is_angle = words & _ANGLE and (parameter or (words <= _ANGLE and "angle" in words))
    if words & _PHASE or is_angle:
        part = next((unit for unit, own in _ANGLE_UNITS.items() if words & own), "phase")
    elif part == "loss" and "db" not in words:
        return Title("unclear")
    return Title(part or ("value" if parameter else "other"), parameter)
