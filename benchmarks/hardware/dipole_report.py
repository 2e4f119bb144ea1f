"""The table and the figure of `dipole_study`, from its sum rates [drops] by case."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.common import share_interval
from torchsim.model.shapes._limits import ARCHITECTURES
from torchsim.plots._figures import (
    RATE_LABEL,
    architecture_style,
    new_figure,
    other_style,
    save_figure,
    tidy,
)
from torchsim.sweeps._sweep_data import mean_and_interval

LAYERS = range(1, 7)
LOSSES = (0.0, 0.02, 0.05, 0.1)
MODELS = {"dipoles": "Dipoles", "paper": "Paper's model", "passive": "Paper's, passive"}
FAULTS = {
    "phases": "Phases, 0.1 rad",
    "heights": "Heights, 0.01λ",
    0.99: "Lengths −1%",
    1.01: "Lengths +1%",
    0.95: "Lengths −5%",
    1.05: "Lengths +5%",
}
ENDS = ("rsim", "sfim")
PRECODERS = {"error": "new precoder", "unaware": "old precoder"}

Interval = tuple[float, float]  # a mean, and the half-width of its 95% interval
Rates = dict[tuple, np.ndarray]


def figures(rates: Rates) -> Iterator[tuple[str, object, object, Interval]]:
    """Each figure with its table, row and column."""

    def row(table: str, label: object, *name: object, gain: bool = False) -> Iterator[tuple]:
        rigid = rates[*name, "rsim"] if gain else 0
        for each in ARCHITECTURES[1:] if gain else ARCHITECTURES:
            yield table, label, each.upper(), mean_and_interval(rates[*name, each] - rigid)

    yield "Bare antennas", "", "", mean_and_interval(rates["bare",])
    table = "Layers, 1λ apart"
    for layers in LAYERS:
        yield from row(table, layers, "gaps", layers)
    yield from row(table, "6, gain over RSIM", "dipoles", gain=True)
    yield from row(table, "6, with 2 bits", "bits")
    yield from row(table, "6, with 2 bits, gain over RSIM", "bits", gain=True)
    for table, kind, values in (
        ("Layers within 6λ", "thickness", LAYERS),
        ("Loss", "loss", LOSSES),
    ):
        for each, value in product(ENDS, values):
            yield table, each.upper(), f"{value:g}", mean_and_interval(rates[kind, value, each])
    for model in ("paper", "passive"):
        yield from row("Designed in", f"{MODELS[model]}: claimed", model)
        yield from row("Designed in", f"{MODELS[model]}: as dipoles", "carried", model)
    for fault, each, kind in product(FAULTS, ENDS, PRECODERS):
        column = f"{each.upper()}, {PRECODERS[kind]}"
        yield "Error", FAULTS[fault], column, mean_and_interval(rates[kind, fault, each])
    for model, label in MODELS.items():
        rigid, fixed, morphing = rates[model, "rsim"], rates["fixed", model], rates[model, "sfim"]
        columns = {
            "Flat": mean_and_interval(rigid),
            "A random shape": mean_and_interval(rates["random", model]),
            "One designed shape": mean_and_interval(fixed),
            "A shape for each drop": mean_and_interval(morphing),
            "Gain kept, %": share_interval(100 * (fixed - rigid), morphing - rigid),
        }
        yield from (("One fixed shape", label, *cell) for cell in columns.items())


def rows(rates: Rates) -> Iterator[dict]:
    for table, row, column, (mean, half) in figures(rates):
        place = {"table": table, "row": row, "column": column}
        yield place | {"mean": f"{mean:.2f}", "half_interval": f"{half:.2f}"}


def draw(rates: Rates, path: Path) -> None:
    figure = new_figure(12, 7.2)
    panels = figure.subplots(2, 3, sharey=True).ravel()

    def series(axes, x, names, look, label=None, **style):
        mean, half = mean_and_interval(np.stack([rates[name] for name in names], 1))
        style = look | {"markersize": 5, "capsize": 2} | style
        axes.errorbar(x, mean, half, label=label, **style)

    def categories(axes, cases, architectures):
        """`cases` maps each label to the first part of its name."""
        for place, each in enumerate(architectures):
            x = np.arange(len(cases)) + 0.15 * (place - (len(architectures) - 1) / 2)
            names = [(*name, each) for name in cases.values()]
            series(axes, x, names, architecture_style(each), linestyle="")
        axes.set_xticks(range(len(cases)), cases, fontsize=8)
        axes.set_xlim(-0.5, len(cases) - 0.5)

    for each in ARCHITECTURES:
        look = architecture_style(each)
        series(panels[0], LAYERS, [("gaps", n, each) for n in LAYERS], look, each.upper())
        if each in ENDS:
            series(panels[1], LOSSES, [("loss", loss, each) for loss in LOSSES], look)
    categories(panels[2], {"Continuous": ("dipoles",), "2 bits": ("bits",)}, ARCHITECTURES)
    carried = {
        "Paper's model:\nclaimed": ("paper",),
        "The same\nas dipoles": ("carried", "paper"),
        "Passive:\nclaimed": ("passive",),
        "The same,\nas dipoles": ("carried", "passive"),
    }
    categories(panels[3], carried, ARCHITECTURES)
    faults = {
        text.replace(",", "").replace(" ", "\n", 1): ("error", f) for f, text in FAULTS.items()
    }
    categories(panels[4], {"None": ("dipoles",), **faults}, ENDS)
    for index, (model, label) in enumerate(MODELS.items()):
        names = (model, "rsim"), ("random", model), ("fixed", model), (model, "sfim")
        series(panels[5], range(4), names, other_style(index), label)
    panels[5].set_xticks(range(4), ["Flat", "Random", "One designed", "One per drop"], fontsize=8)
    panels[5].legend(frameon=False, loc="lower right")
    titles = {
        "(a) Layers": "Layers, 1λ apart",
        "(b) Loss in the atoms": "Ohmic over radiation resistance",
        "(c) Discrete phases": "",
        "(d) Designs from the paper's model": "",
        "(e) Errors, with the precoder solved again": "",
        "(f) One fixed shape": "",
    }
    for index, (axes, (title, x_label)) in enumerate(zip(panels, titles.items(), strict=True)):
        if index < 5:  # the paper's model has no bare antennas
            bare = rates["bare",].mean()
            axes.axhline(bare, color="0.3", linestyle=":", linewidth=1, label="Bare antennas")
        axes.set_title(title, loc="left", fontsize=10)
        tidy(axes, x_label, "" if index % 3 else RATE_LABEL)
    panels[0].set_ylim(bottom=0)
    panels[0].legend(frameon=False, ncols=2, loc="lower right")
    save_figure(figure, path, overwrite=True, dpi=110)
