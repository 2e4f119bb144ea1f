"""The table with which a training ends."""

from collections.abc import Mapping, Sequence

from torchsim._support._text import aligned


def closing_table(
    rows: Mapping[str, Mapping[str, float]],
    columns: Sequence[tuple[str, str]],
    conditions: Mapping[str, float],
) -> str:
    """`columns` pairs the name of a figure with its title. Rows without figures are left out."""
    heading = f"On {conditions['drops']} validation drops"
    if "power_dbm" in conditions:
        heading += f" (K = {conditions['users']}, {conditions['power_dbm']:g} dBm)"
    cells = [[heading, *(title for _, title in columns)]]
    for label, figures in rows.items():
        if figures:
            values = [f"{figures[name]:.2f}" if name in figures else "-" for name, _ in columns]
            cells.append([label, *values])
    return "\n".join(aligned(cells))
