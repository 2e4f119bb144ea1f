"""What all figures share. Nothing here touches pyplot or rcParams."""

import io
import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase

from torchsim._support import _checks as check
from torchsim._support._files import FIGURE_SUFFIXES, PathLike, atomic_path, check_writable

RATE_LABEL = "Sum rate (bit/s/Hz)"
# The first four differ in lightness as well as hue, and each has its own marker, for greyscale.
COLOURS = ("#08306b", "#c4420a", "#3aa981", "#a9a9a9", "#7b3294", "#e6ab02", "#56b4e9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
ARCHITECTURE_ORDER = ("sfim", "hsim", "dsim", "rsim")  # of the first colours


def series_style(index: int) -> dict[str, Any]:
    # The marker slips by one on each round of the colours, so that 64 series stay distinct.
    rounds, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "marker": MARKERS[(colour + rounds) % len(MARKERS)]}


def architecture_style(name: str) -> dict[str, Any]:
    """An architecture looks the same in every figure."""
    return series_style(ARCHITECTURE_ORDER.index(name))


def other_style(index: int) -> dict[str, Any]:
    """For a series beside those of architectures, in a colour that none of them has."""
    rounds, colour = divmod(index, len(COLOURS) - len(ARCHITECTURE_ORDER))
    return series_style(rounds * len(COLOURS) + len(ARCHITECTURE_ORDER) + colour)


def literal(text: str) -> str:
    """`text` so that matplotlib draws it as it is, and not as mathematics."""
    # Legends leave out labels that begin with an underscore, so a space of no width goes first.
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def axis_label(text: str) -> str:
    return literal(text[:1].upper() + text[1:])


def panel_grid(figure: FigureBase, count: int, columns: int, **options: Any) -> list[Any]:
    shape = math.ceil(count / columns), min(count, columns)
    return [figure.add_subplot(*shape, index + 1, **options) for index in range(count)]


class _NotebookFigure(Figure):
    """Jupyter shows a plain `Figure` as a picture only once pyplot has drawn something."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    figure = _NotebookFigure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def tidy(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.grid(color="0.9", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)


def check_figure_path(path: PathLike | None, overwrite: bool) -> None:
    if path is not None:
        check_writable(path, FIGURE_SUFFIXES, overwrite=check.flag("overwrite", overwrite))


def save_figure(figure: Figure, path: PathLike | None, overwrite: bool, dpi: int = 150) -> Figure:
    if path is not None:
        with atomic_path(path, overwrite=overwrite) as partial:
            figure.savefig(partial, dpi=dpi)
    return figure
