"""The Touchstone format, versions 1.0 to 2.1, as S-parameters.

scikit-rf is not used: up to 2.3 it misreads triangular two-ports and version 1's Y, H and G.
"""

import io
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchsim.io._cell_titles import HERTZ
from torchsim.io._guards import Refusal, report

SUFFIX = re.compile(r"\.(?:s(?P<ports>\d+)p|ts)", re.IGNORECASE)

DEFAULT_OHMS = 50.0

_KEYWORD = re.compile(r"\[([^]]*)\](.*)")
_NUMBERS_IN_A_NOISE_ROW = 5
# For each port, +1 if the matrix gives its voltage, and −1 if it gives its current.
_GIVES_VOLTAGE = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}


class Network(NamedTuple):
    """P ports at F frequencies. A row at 0 Hz is left out."""

    hertz: np.ndarray  # [F]
    s: np.ndarray  # [F, P, P]: the port out, then the port in
    ohms: np.ndarray | None  # [P], the references; `None` if unstated, 0 for the ports' own
    kind: str  # what the file holds: "s", "z", "y", "h" or "g"
    comments: list[str]


class _Row(NamedTuple):
    line: int
    numbers: list[float]

    @property
    def frequency(self) -> float:
        return self.numbers[0]


@dataclass
class _Sections:
    """A file's lines, sorted by what they are. Keywords are in lower case."""

    options: list[str] | None = None
    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[_Row] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)

    @property
    def is_version_1(self) -> bool:
        return self.keywords.get("version", "1").startswith("1")


@dataclass
class _Options:
    """The line that begins with #. Its items come in any order, and these are the defaults."""

    unit: str = "ghz"
    kind: str = "s"
    form: str = "ma"
    ohms: list[float] = field(default_factory=list)


def read_touchstone(text: str, suffix: str) -> Network:
    sections = _sections(text)
    options = _options(sections)
    ports = _port_count(sections, suffix)
    layout = sections.keywords.get("matrix format", "full")
    records = _records(sections, ports, layout)
    hertz, values = _checked_values(records, options)

    matrices = _matrices(values, ports, layout)
    if ports == 2 and "12_21" not in sections.keywords.get("two-port data order", ""):
        matrices = matrices.swapaxes(1, 2)  # only a two-port is listed column by column
    ohms = _reference(sections, options, ports)
    if options.kind != "s":
        if ohms is None or not ohms.any():
            ohms = np.full(ports, DEFAULT_OHMS)
        # Version 1 holds these matrices normalised, and version 2 in ohms and siemens.
        scale = np.ones(ports) if sections.is_version_1 else ohms
        matrices = _scattering(matrices, options.kind, scale)
    return Network(hertz, matrices, ohms, options.kind, sections.comments)


def _sections(text: str) -> _Sections:
    found = _Sections()
    keyword = ""  # the latest
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        content, _, comment = line.partition("!")
        content = content.strip().lower()
        if not content:
            found.comments.append(comment.strip())
        elif match := _KEYWORD.match(content):
            name = " ".join(match[1].replace("_", " ").split())
            if keyword != "begin information" or name == "end information":
                keyword = name
                found.keywords[keyword] = match[2].strip()
        elif keyword in ("begin information", "noise data", "end"):
            continue
        elif content.startswith("#"):
            if found.options is None:  # the specification ignores later ones
                found.options = re.sub(r"\br(?=\d)", "r ", content[1:]).split()
        elif keyword == "reference" and not _has_all_references(found):
            found.keywords[keyword] += f" {content}"
        elif found.options is None:
            break
        else:
            found.rows.append(_Row(number, _numbers(content, f"line {number}")))
    if "mixed-mode order" in found.keywords:
        raise Refusal("expected single-ended ports, got [Mixed-Mode Order]")
    if "noise data" in found.keywords:
        report("ignored [Noise Data]")
    return found


def _has_all_references(sections: _Sections) -> bool:
    """[Reference] may go on over several lines."""
    given = len(sections.keywords["reference"].split())
    return str(given) == sections.keywords.get("number of ports")


def _numbers(text: str, where: str) -> list[float]:
    numbers = []
    for word in text.split():
        try:
            numbers.append(float(word))
        except ValueError:
            raise Refusal(f"{where}: expected a number such as 1.5, got {word[:40]!r}") from None
    return numbers


def _options(sections: _Sections) -> _Options:
    if sections.options is None:
        raise Refusal("expected a line that gives the units, such as '# GHz S RI R 50'")
    options = _Options()
    for at, word in enumerate(sections.options):
        if word in HERTZ:
            options.unit = word
        elif word == "s" or word in _GIVES_VOLTAGE:
            options.kind = word
        elif word in ("ri", "ma", "db"):
            options.form = word
        elif "r" in sections.options[:at]:
            options.ohms += _numbers(word, "the line with #")
        elif word != "r":
            raise Refusal(f"expected options such as '# GHz S RI R 50', got {word[:40]!r}")
    return options


def _port_count(sections: _Sections, suffix: str) -> int:
    in_name = SUFFIX.fullmatch(suffix)
    count = sections.keywords.get("number of ports") or (in_name and in_name["ports"]) or ""
    if not count.isdecimal() or int(count) == 0:
        raise Refusal("expected [Number of Ports], or a name that gives it, such as cell.s2p")
    return int(count)


def _reference(sections: _Sections, options: _Options, ports: int) -> np.ndarray | None:
    ohms = _numbers(sections.keywords.get("reference", ""), "[Reference]") or options.ohms
    if not ohms:
        return None
    if not any(ohms):  # CST writes R 0 for the ports' own impedances
        return np.zeros(ports)
    if len(ohms) not in (1, ports) or not all(0 < each < np.inf for each in ohms):
        raise Refusal(f"expected 1 or {ports} reference resistances above 0, got {ohms}")
    return np.full(ports, ohms)


def _records(sections: _Sections, ports: int, layout: str) -> list[_Row]:
    """Each frequency with its pairs of numbers, which may span several lines."""
    if layout not in ("full", "upper", "lower"):
        raise Refusal(f"[Matrix Format]: expected Full, Upper or Lower, got {layout!r}")
    entries = ports**2 if layout == "full" else ports * (ports + 1) // 2
    length = 1 + 2 * entries
    may_have_noise = sections.is_version_1 and ports == 2
    records: list[_Row] = []
    for row in sections.rows:
        if records and len(records[-1].numbers) < length:
            records[-1].numbers.extend(row.numbers)
        elif records and may_have_noise and _begins_noise(row, records[-1]):
            report("ignored the rows from where the frequency falls, which are meant for noise")
            break
        else:
            records.append(row)
    for record in records:
        if len(record.numbers) != length:
            raise Refusal(
                f"line {record.line}: expected a frequency and {length - 1} numbers for {ports} "
                f"ports, got {len(record.numbers) - 1}"
            )
    stated = sections.keywords.get("number of frequencies")
    if stated and _numbers(stated, "[Number of Frequencies]") != [len(records)]:
        raise Refusal(f"[Number of Frequencies] is {stated}, but the file has {len(records)}")
    return records


def _begins_noise(row: _Row, previous: _Row) -> bool:
    if len(row.numbers) == _NUMBERS_IN_A_NOISE_ROW:
        return row.frequency <= previous.frequency
    return row.frequency < previous.frequency


def _checked_values(records: list[_Row], options: _Options) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies above 0 in Hz [F], and the complex values at each [F, entries]."""
    if any(record.frequency == 0 for record in records):
        report("ignored the row at 0 Hz")
        records = [record for record in records if record.frequency != 0]
    if not records:
        raise Refusal("expected one row of finite numbers for each frequency, got none above 0 Hz")
    pairs = np.array([record.numbers[1:] for record in records])
    values = _complex(pairs[:, ::2], pairs[:, 1::2], options.form)
    first_lines: dict[float, int] = {}
    for record, is_finite in zip(records, np.isfinite(values).all(1), strict=True):
        if not is_finite:
            raise Refusal(f"line {record.line}: expected finite numbers, got NaN or infinity")
        first_line = first_lines.setdefault(record.frequency, record.line)
        if first_line != record.line:
            raise Refusal(
                f"line {record.line}: expected one row for each frequency, got that of line "
                f"{first_line} again"
            )
    return np.array(list(first_lines)) * HERTZ[options.unit], values


def _complex(first: np.ndarray, second: np.ndarray, form: str) -> np.ndarray:
    with np.errstate(all="ignore"):  # what is not finite is refused afterwards
        if form == "ri":
            return first + 1j * second
        magnitudes = 10 ** (first / 20) if form == "db" else first
        return magnitudes * np.exp(1j * np.radians(second))


def _matrices(values: np.ndarray, ports: int, layout: str) -> np.ndarray:
    """[F, P, P] from values that are listed row by row. A triangle is mirrored."""
    if layout == "full":
        return values.reshape(-1, ports, ports)
    rows, columns = np.triu_indices(ports) if layout == "upper" else np.tril_indices(ports)
    matrices = np.zeros((len(values), ports, ports), complex)
    matrices[:, rows, columns] = values
    matrices[:, columns, rows] = values
    return matrices


def _scattering(matrices: np.ndarray, kind: str, ohms: np.ndarray) -> np.ndarray:
    """S from a Z, Y, H or G matrix.

    With the waves a and b, a port has V/√R = a + b and I·√R = a − b. So the normalised matrix m
    maps a − Db to a + Db, where D = diag(`_GIVES_VOLTAGE`), and S = D (m + 1)⁻¹ (m − 1).
    """
    ports = len(ohms)
    if kind in "hg" and ports != 2:
        raise Refusal(f"expected two ports for {kind.upper()}-parameters, got {ports}")
    signs = np.broadcast_to(_GIVES_VOLTAGE[kind], ports)
    scale = ohms ** (-signs / 2)
    normalised = matrices * np.outer(scale, scale)
    one = np.eye(ports)
    return signs[:, None] * np.linalg.solve(normalised + one, normalised - one)


def renormalised(s: np.ndarray, old_ohms: np.ndarray, new_ohms: np.ndarray) -> np.ndarray:
    """S [F, P, P] for other reference resistances [P].

    With Γ = (new − old)/(new + old) and k = 1/√(1 − Γ²), the waves become a′ = k(a − Γb) and
    b′ = k(b − Γa). So S′ = k (S − Γ)(1 − ΓS)⁻¹ k⁻¹.
    """
    gamma = (new_ohms - old_ohms) / (new_ohms + old_ohms)
    k = 1 / np.sqrt(1 - gamma**2)
    incoming = np.eye(len(gamma)) - gamma[:, None] * s
    outgoing = s - np.diag(gamma)
    return k[:, None] * (outgoing @ np.linalg.inv(incoming)) / k
