"""Tables as people save them: any encoding, separator and decimal mark."""

import cmath
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator

from torchsim.io._guards import Refusal

Row = tuple[int, list[str]]  # the line number and the cells
Table = tuple[Row, Iterator[Row]]  # the header and the rows under it

_SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_WITHIN = 100  # lines from the top
_HEADER_SPAN = 12  # lines, as quoted titles can hold line breaks
_COMMENT = re.compile(r"^[#%]( |$)")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_NUMBER = re.compile(r"[-+0-9.ej]+")


def split_rows(lines: list[str], separator: str, first_line: int) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first_line
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield line, cells
        line = first_line + reader.line_num


def _data_rows(rows: Iterator[Row], header: list[str], separator: str) -> Iterator[Row]:
    for line, cells in rows:
        if any("\n" in cell and cell.count(separator) >= len(header) - 1 for cell in cells):
            raise Refusal(f"line {line}: a quotation mark is not closed in this row")
        is_note = cells[0].startswith(("#", "```")) and not any(cells[1:])
        if is_note or _COMMENT.match(cells[0]) or cells == header:
            continue
        if any(cells[len(header) :]):
            raise Refusal(
                f"line {line}: expected {len(header)} cells like the header, got {len(cells)}; "
                "decimal commas need semicolons between the cells"
            )
        yield line, cells + [""] * (len(header) - len(cells))


def _from_header(lines: list[str]) -> list[str]:
    """NumPy writes its header as a comment."""
    return [_COMMENT.sub("", lines[0]), *lines[1:]]


def find_table(text: str, known_columns: Callable[[list[str]], int]) -> Table | None:
    """The header, which is the early line with the most known columns, and the rows under it."""
    lines = io.StringIO(text, newline=None).readlines()
    most, start, separator = 0, 0, ""
    for trial, index in itertools.product(_SEPARATORS, range(min(len(lines), HEADER_WITHIN))):
        # Each line is tried on its own, so that a stray quote in a title hides nothing.
        _, cells = next(
            split_rows(_from_header(lines[index : index + _HEADER_SPAN]), trial, 0), (0, [])
        )
        if (count := known_columns(cells)) > most:
            most, start, separator = count, index, trial
    if most < 2:
        return None
    rows = split_rows(_from_header(lines[start:]), separator, start + 1)
    header = next(rows)
    return header, _data_rows(rows, header[1], separator)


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


def parsed(cell: str) -> complex | None:
    """`1.5`, `1,5`, `1+2i`, `1 - 2j` or `(1+2j)`; `None` for anything else."""
    text = cell.lower().replace(",", ".").replace("i", "j").removeprefix("'")
    if not _PLAIN_NUMBER.fullmatch(text):
        if text.startswith("(") and text.endswith("j)"):  # to an accountant, (2) is negative
            text = text[1:-1].strip()
        text = re.sub(r" ?([-+]) ?", r"\1", text)
        if not _PLAIN_NUMBER.fullmatch(text):
            return None
    try:
        value = complex(text.replace("+-", "-"))
    except ValueError:
        return None
    return value if cmath.isfinite(value) and any(map(str.isdigit, text)) else None
