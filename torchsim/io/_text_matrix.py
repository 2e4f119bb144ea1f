"""A matrix as text, as from `numpy.savetxt`, `writematrix` or `save -ascii`."""

import io
import itertools
import math
import re
from collections import Counter

import numpy as np

from torchsim.io._csv_text import HEADER_WITHIN, NumberReader, Row, parsed, split_rows
from torchsim.io._guards import Refusal, listed, report
from torchsim.io._stored import long_axes

# A comma can also be a decimal mark, and a space can pad any other separator.
_SEPARATORS = (";", "\t", "|", ",", " ")
_NOTE = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/?[A-Z]\b)|%|```)")  # but not a spreadsheet's #DIV/0!
_SPACED_SIGN = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.ij])")
_MISSING = re.compile(r"#?n[/.]?[av]\.?|<na>|null|none|nil|missing|#.+[!?]|[-?.*]{0,3}", re.I)
_SLICE = re.compile(r"slice|block|page|drop|reali[sz]ation|:, ?:", re.IGNORECASE)
_SHAPE = re.compile(r"shape\D{0,4}(\d+)\D{1,3}(\d+)\D{1,3}(\d+)", re.IGNORECASE)
_WHOLE = re.compile(r"\d+")
_BEGINS_AS_NUMBER = re.compile(r"[-+(']*(\.?\d|(nan|inf)(?![a-z]))", re.IGNORECASE)
_NO_LABELS = "a matrix has no labels (in pandas, save it with index=False, header=False)"
_PATH_LIST = "a path list needs a header such as 'drop,user,gain,azimuth_rad,zenith_rad'"


def read_text_matrix(text: str, axes: str | None) -> np.ndarray:
    """One row for each line of numbers. Without `axes`, what may be a table is refused."""
    written = io.StringIO(text, newline=None).readlines()
    lines = ["\n" if _NOTE.match(line) else _SPACED_SIGN.sub(r"\1", line) for line in written]
    titles, rows = _titles_and_rows(lines)
    if not rows:
        begins = text.strip().partition("\n")[0].strip()[:60]
        raise Refusal(
            f"expected a matrix of numbers, got text that begins {begins!r}; {_PATH_LIST}"
        )
    rows = _without_margin(rows)
    header = titles[-1] if titles else None
    if axes is None:
        _refuse_table(header, rows)
    _refuse_index(header, rows[0])
    values = np.array(_numbers(rows))
    _refuse_counters(values)
    if empty := [str(at) for at, line in enumerate(lines, 1) if re.fullmatch(r"[,;]+\s*", line)]:
        report(f"skipped the rows without values in line {listed(empty)}")
    values = _in_blocks(values, [row.line for row in rows], written, axes)
    if values.shape[-1] == 1:  # savetxt writes a vector downwards
        values = values[..., 0]
    return values if values.imag.any() else values.real


def _titles_and_rows(lines: list[str]) -> tuple[list[Row], list[Row]]:
    """The rows of words at the top, and all that follow them."""
    separator = max(_SEPARATORS, key=lambda trial: _fit(lines[:HEADER_WITHIN], trial))
    rows = [row for at, line in enumerate(lines, 1) if (row := _row(line, separator, at))]
    width = len(rows[-1].cells) if rows else 0
    titles = list(itertools.takewhile(lambda row: _is_title(row.cells, width), rows))
    return titles, rows[len(titles) :]


def _without_margin(rows: list[Row]) -> list[Row]:
    """In a spreadsheet, a matrix need not begin in the first column."""
    margin = min(next(at for at, cell in enumerate(row.cells) if cell) for row in rows)
    return [Row(row.line, row.cells[margin:]) for row in rows]


def _in_blocks(
    values: np.ndarray, lines: list[int], written: list[str], axes: str | None
) -> np.ndarray:
    """Rows that comments or blank lines set apart in blocks are the slices of a 3-D array."""
    shape = _stated_shape(written[: lines[0] - 1], values.size)
    shape = shape or _shape_of_blocks(lines, written, values.shape[1])
    if shape is None:
        return values
    blocks, rows, columns = shape
    if blocks == 1:
        return values
    if len(axes or "") < len(long_axes(shape)):
        order = "bn" if columns == 1 else "bkn"
        raise Refusal(
            f"the text holds {blocks} blocks of {rows} rows. If they are drops, give axes "
            f"(--axes), such as {order!r}; if they are one matrix, remove the lines between them"
        )
    return values.reshape(shape)


def _stated_shape(lines_above: list[str], size: int) -> tuple[int, ...] | None:
    """From a comment such as `# Array shape: (2, 3, 4)`."""
    match = _SHAPE.search("".join(lines_above))
    if match is None:
        return None
    shape = tuple(map(int, match.groups()))
    return shape if math.prod(shape) == size else None


def _shape_of_blocks(lines: list[int], written: list[str], columns: int) -> tuple[int, ...] | None:
    """`None` unless the rows, which stand in these `lines`, form several blocks of one size."""
    is_break = (line == "\n" or bool(_NOTE.match(line)) for line in written)
    breaks_so_far = list(itertools.accumulate(is_break))
    sizes = list(Counter(breaks_so_far[line - 1] for line in lines).values())
    notes = "".join(filter(_NOTE.match, written[lines[0] : lines[-1]]))
    are_equal = len(set(sizes)) == 1
    # Blocks of one row are mere double spacing, unless a note calls them slices.
    if are_equal and len(sizes) > 1 and (sizes[0] > 1 or _SLICE.search(notes)):
        return len(sizes), sizes[0], columns
    if not are_equal or notes:
        report(f"read blocks of {listed(map(str, sizes))} rows as one matrix")
    return None


def _row(line: str, separator: str, number: int) -> Row | None:
    """Each line is split on its own, so that a stray quote in a title hides nothing."""
    for _, cells in split_rows([line], separator, number):
        while not cells[-1]:
            cells.pop()
        return Row(number, cells)
    return None


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """How many lines the separator cuts into numbers only; or, if none, how many it finds."""
    rows = [row for line in lines if (row := _row(line, separator, 0)) and len(row.cells) > 1]
    is_number = [[parsed(cell) is not None for cell in row.cells if cell] for row in rows]
    if whole_lines := sum(map(all, is_number)):
        return whole_lines, 0
    return 0, sum(map(sum, is_number))


def _is_title(cells: list[str], width: int) -> bool:
    """Mostly words. A row with faulty or missing values is an error, and never skipped."""
    if all(map(_MISSING.fullmatch, cells)):
        return False
    has_numbers = any(parsed(cell) is not None for cell in cells)
    repeats_one_word = len(cells) > 1 and len(set(cells)) == 1
    if len(cells) == width and (has_numbers or repeats_one_word):
        return False
    words = re.split(r"[\s;|]+", " ".join(cells).strip())
    numbers = [word for word in words if _BEGINS_AS_NUMBER.match(word)]
    return len(numbers) < len(words) / 2


def _refuse_index(header: Row | None, top: Row) -> None:
    """Above its index, pandas leaves an empty cell."""
    is_under_corner = header and len(header.cells) == len(top.cells) and not header.cells[0]
    if is_under_corner or top.cells[:2] == ["", "0"]:
        raise Refusal(f"line {top.line}: the first column looks like an index; {_NO_LABELS}")


def _refuse_counters(values: np.ndarray) -> None:
    """Distinct whole numbers along a row or column, among values that are mostly not whole."""
    for what, lines in (("column", values.T), ("row", values)):
        is_whole = lines == lines.round()
        for at in np.flatnonzero((is_whole & (lines.imag == 0)).all(1)):
            are_distinct = len(lines[at]) > 1 and len(set(lines[at])) == len(lines[at])
            others = np.delete(is_whole, at, 0)
            if are_distinct and others.sum() < others.size / 2:
                raise Refusal(
                    f"{what} {at + 1} looks like labels; {_NO_LABELS}. If these are values, save "
                    "the matrix as .npy or .mat"
                )


def _refuse_table(header: Row | None, rows: list[Row]) -> None:
    top = rows[0]
    remedy = f"{_NO_LABELS}. If these are values, give axes (--axes); {_PATH_LIST}"
    if len(rows) > 1 and _counts_up([cell for cell in top.cells if cell]):
        raise Refusal(f"line {top.line}: expected values, got the columns' numbers; {remedy}")
    begins_whole = all(_WHOLE.fullmatch(row.cells[0]) for row in rows)
    has_fractions = any(re.search(r"[.,ij]", cell) for row in rows for cell in row.cells)
    if begins_whole and has_fractions:
        raise Refusal(f"expected a header, as the first column looks like labels; {remedy}")
    if header is not None and len(header.cells) == len(top.cells):
        names = {re.sub(r"\d+", "", cell) for cell in header.cells}  # Var1, Var2, ... are one name
        if len(names) > 1:
            got = ", ".join(header.cells[:8])
            raise Refusal(
                f"line {header.line}: expected a matrix, got the columns {got}; {_PATH_LIST}"
            )


def _counts_up(cells: list[str]) -> bool:
    """0, 1, ... or 1, 2, ..."""
    numbers = [str(number) for number in range(len(cells) + 1)]
    return len(cells) > 1 and cells in (numbers[:-1], numbers[1:])


def _numbers(rows: list[Row]) -> list[list[complex]]:
    reader = NumberReader()
    first_line = rows[0].line
    width = len(rows[0].cells)
    values = []
    for line, cells in rows:
        values.append([reader.read(c, f"line {line}, cell {at}") for at, c in enumerate(cells, 1)])
        if len(cells) != width:
            raise Refusal(
                f"line {line}: expected {width} numbers as in line {first_line}, got {len(cells)}"
            )
    return values
