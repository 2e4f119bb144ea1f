"""Receivers at points, as a CSV with one row per point."""

import re

import numpy as np

from torchsim.io._csv_text import NumberReader, find_table
from torchsim.io._guards import Refusal, as_refusal
from torchsim.io._path_csv import Column, Label, by_drop_and_user, label_in, meaning
from torchsim.model.channels._channel import Channel

_COORDINATE = re.compile(r"([xyz])(?:[\W_]+([^\W\d_]+)\W*)?")
_WAVELENGTHS = (None, "λ", "lambda", "wavelength", "wavelengths")


def _axis(title: str) -> str:
    match = _COORDINATE.fullmatch(title[:80].lower())
    return match[1] if match else ""


def _coordinates(cells: list[str]) -> int:
    """3 for the header of a list of points; a path list may have x, y and z as well."""
    is_path_list = any(meaning(cell)[0] in ("azimuth", "zenith") for cell in cells)
    return 3 * (not is_path_list and set("xyz") <= set(map(_axis, cells)))


def read_point_csv(text: str) -> Channel | None:
    """`None` if the text has no header with x, y and z."""
    if (table := find_table(text, _coordinates)) is None:
        return None
    (header_line, header), rows = table
    columns = _columns(header, header_line)
    numbers, points = NumberReader(), dict[Label, dict[Label, list[complex]]]()
    for line, cells in rows:
        drop = points.setdefault(label_in("drop", columns.get("drop"), cells, line), {})
        user = label_in("user", columns["user"], cells, line) if "user" in columns else len(drop)
        if user in drop:
            raise Refusal(f"line {line}: expected one row for each user of a drop, got a second")
        drop[user] = []
        for column in (columns[name] for name in (*"xyz", "gain") if name in columns):
            cell, where = cells[column.index], f"line {line}, {column.title}"
            drop[user].append(value := numbers.read(cell, where))
            if value.imag and column is not columns.get("gain"):
                raise Refusal(f"{where}: expected a real number, got {cell!r}")
    if not points:
        raise Refusal("expected one row per point under the header, got none")
    values = np.array(by_drop_and_user(points, "give each drop a row for each user"))
    with as_refusal():
        return Channel.from_points(values[..., :3].real, values[..., 3] if "gain" in columns else 1)


def _columns(header: list[str], line: int) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for index, title in enumerate(header):
        name = _axis(title) or meaning(title)[0]
        if (match := _COORDINATE.fullmatch(title.lower())) and match[2] not in _WAVELENGTHS:
            raise Refusal(f"line {line}: expected {name} in wavelengths, got {title!r}")
        if name not in ("", *"xyz", "drop", "user", "gain") or name in columns:
            raise Refusal(
                f"line {line}: expected x, y, z and perhaps drop, user and a complex gain, each "
                f"once, got {title!r}"
            )
        if name:
            columns[name] = Column(index, title, "")
    return columns
