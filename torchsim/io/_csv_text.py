"""Tables as people save them: any encoding, separator and decimal mark."""

import cmath
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchsim.io._guards import Refusal

Label = float | str
Score = Callable[[list[str]], int]  # how much a line's cells look like titles

_SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_WITHIN = 100  # lines from the top
_HEADER_SPAN = 12  # lines, as quoted titles can hold line breaks
_LEAST_SCORE = 2  # one known word may be chance
_SURE_SCORE = 3
_COMMENT = re.compile(r"^[#%]( |$)")
_WORD = re.compile(r"[^\W\d_eij]", re.IGNORECASE)
_NO_LABEL = re.compile(r"|NA|(?i:nan|inf|#?n/a|#.+[!?])")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_NUMBER = re.compile(r"[-+0-9.ej]+")


class Row(NamedTuple):
    line: int  # its number in the file
    cells: list[str]


def parsed(cell: str) -> complex | None:
    """`1.5`, `1,5`, `-i`, `1+2i`, `1 - j2`, `1+2im` or `(1+2j)`; `None` for anything else."""
    text = cell.lower().replace(",", ".").replace("i", "j").removeprefix("'")
    if not _PLAIN_NUMBER.fullmatch(text):
        text = re.sub(r"\*?jm?\*?", "j", text)
        if text.startswith("(") and text.endswith("j)"):  # to an accountant, (2) is negative
            text = text[1:-1].strip()
        text = re.sub(r" ?([-+]) ?", r"\1", text)
        if not _PLAIN_NUMBER.fullmatch(text):
            return None
    if "j" in text[:-1]:
        text = re.sub(r"(?<![\d.])j([\d.]+(e[-+]?\d+)?)$", r"\1j", text)
    try:
        value = complex(text.replace("+-", "-"))
    except ValueError:
        return None
    return value if cmath.isfinite(value) else None


class NumberReader:
    """Reads the numbers of one file; `1,234` is a decimal unless the file also has points."""

    def __init__(self) -> None:
        self.first_with: dict[str, str] = {}
        self.doubtful: str | None = None

    def read(self, cell: str, where: str) -> complex:
        value = parsed(cell)
        if value is None:
            raise Refusal(f"{where}: expected a finite number, got {cell[:40]!r}")
        for mark in ".,":
            if mark in cell:
                self.first_with.setdefault(mark, cell)
        if self.doubtful is None and _MAYBE_THOUSANDS.fullmatch(cell):
            self.doubtful = f"{cell!r} in {where}"
        if self.doubtful and len(self.first_with) > 1:
            raise Refusal(
                f"expected one decimal mark, got {' and '.join(self.first_with.values())}, so "
                f"{self.doubtful} could be thousands; save the numbers with one mark"
            )
        return value


@dataclass(frozen=True)
class Column:
    """A table's column with the lines of its values, or a named array."""

    title: str
    values: np.ndarray
    lines: Sequence[int] = ()

    def refuse(self, wrong: np.ndarray, expected: str, remedy: str = "") -> None:
        if wrong.any():
            at = int(wrong.argmax())
            where = f"line {self.lines[at]}, {self.title}" if self.lines else self.title
            raise Refusal(f"{where}: expected {expected}, got {self.values.flat[at]:g}{remedy}")

    def real(self) -> np.ndarray:
        self.refuse(self.values.imag != 0, "a real number")
        return self.values.real


@dataclass
class Table:
    """A header and the rows under it, each with as many cells."""

    line: int
    titles: list[str]
    rows: list[Row]
    reader: NumberReader = field(default_factory=NumberReader)

    def numbers(self, index: int) -> Column:
        title = self.titles[index]
        sign = "°" if re.search("°|deg", title.lower()) else ""
        values = np.array(
            [
                self.reader.read(cells[index].removesuffix(sign), f"line {line}, {title}")
                for line, cells in self.rows
            ]
        )
        lines = [line for line, _ in self.rows]
        return Column(title, values if values.imag.any() else values.real, lines)

    def labels(self, index: int) -> list[Label]:
        """Numbers by their value, and names as they are written."""
        labels = []
        for line, cells in self.rows:
            if _NO_LABEL.fullmatch(cell := cells[index]):
                where = f"line {line}, {self.titles[index]}"
                raise Refusal(f"{where}: expected a number or a name, got {cell or 'none'}")
            if _SUMMARY.fullmatch(cell):
                raise Refusal(f"line {line}: got a row of totals ({cell!r}); remove it")
            labels.append(label(cell))
        return labels


def label(cell: str) -> Label:
    number = parsed(cell)
    return " ".join(cell.split()) if number is None or number.imag else number.real


def split_rows(lines: list[str], separator: str, first_line: int) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first_line
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(line, cells)
        line = first_line + reader.line_num


def _rows(lines: list[str], separator: str, first_line: int) -> Iterator[Row]:
    """The header, which NumPy writes as a comment, and the rows that are no comments."""
    rows = split_rows([_COMMENT.sub("", lines[0]), *lines[1:]], separator, first_line)
    yield from itertools.islice(rows, 1)
    for line, cells in rows:
        is_note = cells[0].startswith(("#", "```")) and not any(cells[1:])
        if not (is_note or _COMMENT.match(cells[0])):
            yield Row(line, cells)


def _data_rows(rows: Iterator[Row], header: list[str], separator: str) -> Iterator[Row]:
    for line, cells in rows:
        if any("\n" in cell and cell.count(separator) >= len(header) - 1 for cell in cells):
            raise Refusal(f"line {line}: a quotation mark is not closed in this row")
        if any(cells[len(header) :]):
            raise Refusal(
                f"line {line}: expected {len(header)} cells like the header, got {len(cells)}; "
                "decimal commas need semicolons between the cells"
            )
        if cells != header:
            yield Row(line, cells + [""] * (len(header) - len(cells)))


class _Header(NamedTuple):
    """A line that may be the header, if it is split at `separator`."""

    points: int
    fits: bool  # it has as many cells as the row under it
    start: int  # the line's index
    separator: str


def find_table(text: str, score: Score, first_line: int = 1) -> Table | None:
    """The table under the early line whose cells `score` best as titles."""
    lines = io.StringIO(text, newline=None).readlines()
    best = max(_headers(lines, score), key=lambda one: (one.points, one.fits), default=None)
    if best is None:
        return None
    rows = _rows(lines[best.start :], best.separator, best.start + first_line)
    line, titles = next(rows)
    table = Table(line, titles, list(_data_rows(rows, titles, best.separator)))
    for line, cells in table.rows[:1]:
        if not re.search(r"\d", "".join(cells)):
            raise Refusal(f"line {line}: expected numbers, got none; units belong in the header")
    return table


def _headers(lines: list[str], score: Score) -> Iterator[_Header]:
    with_words = [at for at, line in enumerate(lines[:HEADER_WITHIN]) if _WORD.search(line)]
    for separator, start in itertools.product(_SEPARATORS, with_words):
        # Each line is tried on its own, so that a stray quote in a title hides nothing.
        rows = (cells for _, cells in _rows(lines[start : start + _HEADER_SPAN], separator, 0))
        titles = next(rows, [])
        below = next(rows, [])
        fits = len(titles) == len(below) or sum(map(bool, titles)) == sum(map(bool, below))
        points = score(titles)
        # A comment, or a line of words, may just speak of the data.
        may_be_prose = separator == " " or lines[start].startswith(("#", "%"))
        if may_be_prose:
            is_header = points >= _SURE_SCORE and fits
        else:
            is_header = points >= _SURE_SCORE or (points >= _LEAST_SCORE and fits)
        if is_header:
            yield _Header(points, fits, start, separator)
