"""A matrix as text, as from `numpy.savetxt`, `writematrix` or `save -ascii`."""

import io
import itertools
import math
import re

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
_NO_LABELS = "a matrix has no labels (in pandas, save it with index=False, header=False)"
_PATH_LIST = "a path list needs a header such as 'drop,user,gain,azimuth_rad,zenith_rad'"


def read_text_matrix(text: str, axes: str | None) -> np.ndarray:
    """One row for each line of numbers. Without `axes`, what may be a table is refused."""
    written = io.StringIO(text, newline=None).readlines()
    lines = ["\n" if _NOTE.match(line) else _SPACED_SIGN.sub(r"\1", line) for line in written]
    separator = max(_SEPARATORS, key=lambda trial: _fit(lines[:HEADER_WITHIN], trial))
    rows = [row for at, line in enumerate(lines, 1) if (row := _row(line, separator, at))]
    width = len(rows[-1][1]) if rows else 0
    first = next((at for at, (_, cells) in enumerate(rows) if not _is_title(cells, width)), None)
    if first is None:
        begins = text.strip().partition("\n")[0].strip()[:60]
        raise Refusal(
            f"expected a matrix of numbers, got text that begins {begins!r}; {_PATH_LIST}"
        )
    titles, rows = rows[:first], rows[first:]
    if not any(cells[0] for _, cells in rows):
        margin = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in rows)
        rows = [(line, cells[margin:]) for line, cells in rows]
    if axes is None:
        _refuse_table(titles, rows)
    has_corner = bool(titles) and len(titles[-1][1]) == len(rows[0][1]) and not titles[-1][1][0]
    if has_corner or rows[0][1][:2] == ["", "0"]:
        raise Refusal(f"line {rows[0][0]}: the first column looks like an index; {_NO_LABELS}")
    values = np.array(_numbers(rows))
    _refuse_counters(values)
    if empty := [str(at) for at, line in enumerate(lines, 1) if re.fullmatch(r"[,;]+\s*", line)]:
        report(f"skipped the rows without values in line {listed(empty)}")
    values = _in_blocks(values, [line for line, _ in rows], written, axes)
    if values.shape[-1] == 1:  # savetxt writes a vector downwards
        values = values[..., 0]
    return values if values.imag.any() else values.real


def _in_blocks(
    values: np.ndarray, lines: list[int], written: list[str], axes: str | None
) -> np.ndarray:
    """Rows that comments or blank lines set apart in blocks are the slices of a 3-D array."""
    breaks = list(itertools.accumulate(line == "\n" or bool(_NOTE.match(line)) for line in written))
    runs = itertools.groupby(breaks[line - 1] for line in lines)
    sizes = [len(list(run)) for _, run in runs]
    between = "".join(filter(_NOTE.match, written[lines[0] : lines[-1]]))
    stated = _SHAPE.search("".join(written[: lines[0] - 1]))
    if stated and math.prod(map(int, stated.groups())) == values.size:
        shape = list(map(int, stated.groups()))
    elif len(set(sizes)) == 1 < len(sizes) and (sizes[0] > 1 or _SLICE.search(between)):
        shape = [len(sizes), sizes[0], values.shape[1]]
    else:
        if len(set(sizes)) > 1 or between:
            report(f"read blocks of {listed(map(str, sizes))} rows as one matrix")
        return values
    if len(axes or "") < len(long_axes(tuple(shape))) and shape[0] > 1:
        order = "bn" if shape[2] == 1 else "bkn"
        raise Refusal(
            f"the text holds {shape[0]} blocks of {shape[1]} rows. If they are drops, give axes "
            f"(--axes), such as {order!r}; if they are one matrix, remove the lines between them"
        )
    return values.reshape(shape) if shape[0] > 1 else values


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


def _is_title(cells: list[str], width: int) -> bool:
    """Mostly words. A row with faulty or missing values is an error, and never skipped."""
    if all(map(_MISSING.fullmatch, cells)):
        return False
    has_numbers = any(parsed(cell) is not None for cell in cells)
    if len(cells) == width and (has_numbers or len(set(cells)) == 1 < width):
        return False
    words = re.split(r"[\s;|]+", " ".join(cells).strip())
    numeric = [re.match(r"[-+(']*(\.?\d|(nan|inf)(?![a-z]))", word, re.I) for word in words]
    return 2 * sum(map(bool, numeric)) < len(words)


def _refuse_counters(values: np.ndarray) -> None:
    """Distinct whole numbers along a row or column, among values that are not whole."""
    for what, lines in (("column", values.T), ("row", values)):
        is_whole = lines == lines.round()
        for at in np.flatnonzero((is_whole & (lines.imag == 0)).all(1)):
            others = np.delete(is_whole, at, 0)
            if len(set(lines[at])) == lines.shape[1] > 1 and 2 * others.sum() < others.size:
                raise Refusal(
                    f"{what} {at + 1} looks like labels; {_NO_LABELS}. If these are values, save "
                    "the matrix as .npy or .mat"
                )


def _refuse_table(titles: list[Row], rows: list[Row]) -> None:
    line, top = rows[0]
    remedy = f"{_NO_LABELS}. If these are values, give axes (--axes); {_PATH_LIST}"
    counted = [cell for cell in top if cell]
    for start in (0, 1):
        numbers = [str(start + n) for n in range(len(counted))]
        if len(rows) > 1 < len(counted) and counted == numbers:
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
