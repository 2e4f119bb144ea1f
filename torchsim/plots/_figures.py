"""What all figures share. The user's rcParams stay as they are."""

import io
import math
import sys
import threading
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure, FigureBase

from torchsim._support import _checks as check
from torchsim._support._files import FIGURE_SUFFIXES, PathLike, atomic_path, check_writable
from torchsim._support._runtime import in_notebook

RATE_LABEL = "Sum rate (bit/s/Hz)"
# The first four differ in lightness as well as hue, and each has its own marker, for greyscale.
COLOURS = ("#08306b", "#c4420a", "#3aa981", "#a9a9a9", "#7b3294", "#e6ab02", "#56b4e9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
ARCHITECTURE_ORDER = ("sfim", "hsim", "dsim", "rsim")  # of the first colours
_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # IEEE refuses the default, Type 3
_SAVING = threading.RLock()  # all threads share rcParams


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
    """A figure that a notebook shows once, and that is saved with fonts that journals take."""

    def savefig(self, fname: Any, *args: Any, **options: Any) -> None:
        # `PdfPages` embeds its fonts when it closes, so the user's own setting must hold for it.
        fonts = {} if isinstance(fname, PdfPages) else _TRUETYPE
        with _SAVING, matplotlib.rc_context(fonts):
            super().savefig(fname, *args, **options)

    def _repr_png_(self) -> bytes:
        """Jupyter shows a plain `Figure` as a picture only once pyplot has drawn something."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()

    def _repr_mimebundle_(self, **_: Any) -> None:
        """Jupyter is showing this figure, so pyplot must not show it again after the cell."""
        if self.canvas.manager is not None and "inline" in matplotlib.get_backend():
            sys.modules["matplotlib.pyplot"].close(self)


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
    """Save the figure. Without a path, pyplot shows it as one of its own."""
    if path is None:
        _hand_to_pyplot(figure)
    else:
        with atomic_path(path, overwrite=overwrite) as partial:
            figure.savefig(partial, dpi=dpi)
    return figure


def _hand_to_pyplot(figure: Figure) -> None:
    """Pyplot keeps its figures for ever, and may open windows: so only where it is in use."""
    in_use = in_notebook() or "matplotlib.pyplot" in sys.modules
    if not in_use or threading.current_thread() is not threading.main_thread():
        return
    from matplotlib import pyplot

    current = pyplot.gcf() if pyplot.get_fignums() else None
    existing: Any = lambda *_, **__: figure  # noqa: E731
    pyplot.figure(FigureClass=existing)
    if current is not None:  # the user's next `pyplot.plot` still goes to their own figure
        pyplot.figure(current)
