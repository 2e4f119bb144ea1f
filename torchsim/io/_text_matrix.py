"""A matrix as text, as from `numpy.savetxt`, `writematrix` or `save -ascii`."""

import io
import re

import numpy as np

from torchsim.io._csv_text import HEADER_WITHIN, NumberReader, Row, parsed, split_rows
from torchsim.io._guards import Refusal

# A comma can also be a decimal mark, and a space can pad any other separator.
_SEPARATORS = (";", "\t", "|", ",", " ")
_NOTE = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|```)")  # but not a spreadsheet's #DIV/0!
_SPACED_SIGN = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.])")
_WHOLE = re.compile(r"\d+")
_PATH_LIST = "a path list needs a header such as 'drop,user,gain,azimuth_rad,zenith_rad'"


def read_text_matrix(text: str, *, is_matrix: bool) -> np.ndarray:
    """One row for each line of numbers. Unless `is_matrix`, what may be a table is refused."""
    lines = [
        "\n" if _NOTE.match(line) else _SPACED_SIGN.sub(r"\1", line)
        for line in io.StringIO(text, newline=None)
    ]
    separator = max(_SEPARATORS, key=lambda trial: _fit(lines[:HEADER_WITHIN], trial))
    rows = [row for at, line in enumerate(lines, 1) if (row := _row(line, separator, at))]
    first = next((at for at, (_, cells) in enumerate(rows) if not _is_title(cells)), None)
    if first is None:
        begins = text.strip().partition("\n")[0].strip()[:60]
        raise Refusal(
            f"expected a matrix of numbers, got text that begins {begins!r}; {_PATH_LIST}"
        )
    titles, rows = rows[:first], rows[first:]
    if not any(cells[0] for _, cells in rows):
        margin = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in rows)
        rows = [(line, cells[margin:]) for line, cells in rows]
    if not is_matrix:
        _refuse_labels(titles, rows)
    values = np.array(_numbers(rows))
    values = values[:, 0] if values.shape[1] == 1 else values  # savetxt writes a vector downwards
    return values if values.imag.any() else values.real


def _row(line: str, separator: str, number: int) -> Row | None:
    """Each line is split on its own, so that a stray quote in a title hides nothing."""
    for _, cells in split_rows([line], separator, number):
        while not cells[-1]:
            cells.pop()
        return number, cells
    return None


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """How many lines the separator cuts into numbers only, and how many numbers it finds."""
    rows = (row[1] for line in lines if (row := _row(line, separator, 0)) and len(row[1]) > 1)
    numeric = [[parsed(cell) is not None for cell in cells if cell] for cells in rows]
    whole = sum(map(all, numeric))
    return whole, 0 if whole else sum(map(sum, numeric))


def _is_title(cells: list[str]) -> bool:
    """Mostly words. A row of numbers with a faulty cell is an error, and never skipped."""
    words = re.split(r"[\s;|]+", " ".join(cells).strip())
    numeric = [re.match(r"[-+(']*(\.?\d|(nan|inf)(?![a-z]))", word, re.I) for word in words]
    return 2 * sum(map(bool, numeric)) < len(words)


def _refuse_labels(titles: list[Row], rows: list[Row]) -> None:
    line, top = rows[0]
    remedy = f"{_PATH_LIST}, and a matrix has no labels (if these are values, give axes, --axes)"
    counted = [cell for cell in top if cell]
    for start in (0, 1):
        if len(rows) > 1 < len(counted) and counted == [
            str(start + n) for n in range(len(counted))
        ]:
            raise Refusal(f"line {line}: expected values, got the columns' numbers; {remedy}")
    labelled = all(_WHOLE.fullmatch(cells[0]) for _, cells in rows)
    if labelled and any(re.search(r"[.,ij]", cell) for _, cells in rows for cell in cells):
        raise Refusal(f"expected a header, as the first column looks like labels; {remedy}")
    for line, cells in titles[-1:]:
        names = {re.sub(r"\d+", "", cell) for cell in cells}  # Var1, Var2, ... name no quantity
        if len(cells) == len(top) and len(names) > 1:
            got = ", ".join(cells[:8])
            raise Refusal(f"line {line}: expected a matrix, got the columns {got}; {_PATH_LIST}")


def _numbers(rows: list[Row]) -> list[list[complex]]:
    reader, values = NumberReader(), []
    first_line, width = rows[0][0], len(rows[0][1])
    for line, cells in rows:
        values.append([reader.read(c, f"line {line}, cell {at}") for at, c in enumerate(cells, 1)])
        if len(cells) != width:
            raise Refusal(
                f"line {line}: expected {width} numbers as in line {first_line}, got {len(cells)}"
            )
    return values
