"""The tables and the figure of `dipole_study`, from its sum rates [drops] by case."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import interval, share_interval, table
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

Rates = dict[tuple, np.ndarray]


def share_of_gain(rates: np.ndarray, rigid: np.ndarray, morphing: np.ndarray) -> str:
    """mean(rates − rigid) / mean(morphing − rigid) in %, with its interval by the delta method."""
    share, half = share_interval(rates - rigid, morphing - rigid)
    return f"{100 * share:.0f} ± {100 * half:.0f}"


def tables(rates: Rates) -> Iterator[str]:
    def row(label: str, *name: object) -> list[str]:
        found = (rates.get((*name, architecture)) for architecture in ARCHITECTURES)
        return [label, *("" if each is None else interval(each) for each in found)]

    def gains(label: str, *name: object) -> list[str]:
        rigid = rates[*name, "rsim"]
        return [label, "", *(interval(rates[*name, each] - rigid) for each in ARCHITECTURES[1:])]

    header = [architecture.upper() for architecture in ARCHITECTURES]
    yield f"Bare antennas: {interval(rates['bare',])}"
    rows = [row(str(layers), "gaps", layers) for layers in LAYERS]
    rows += [gains("6, gain over RSIM", "dipoles")]
    rows += [row("6, with 2 bits", "bits"), gains("6, with 2 bits, gain over RSIM", "bits")]
    yield table(["Layers, 1λ apart", *header], rows)
    rows = [
        [each.upper(), *(interval(rates["thickness", n, each]) for n in LAYERS)] for each in ENDS
    ]
    yield table(["Layers within 6λ", *LAYERS], rows)
    rows = [[each.upper(), *(interval(rates["loss", x, each]) for x in LOSSES)] for each in ENDS]
    yield table(["Loss", *(f"{loss:g}" for loss in LOSSES)], rows)
    rows = []
    for model in ("paper", "passive"):
        rows += [row(f"{MODELS[model]}: claimed", model), row("as dipoles", "carried", model)]
    yield table(["Designed in", *header], rows)
    cases = [(kind, each) for each in ENDS for kind in ("error", "unaware")]
    rows = [
        [label, *(interval(rates[kind, fault, each]) for kind, each in cases)]
        for fault, label in FAULTS.items()
    ]
    names = [
        f"{each.upper()}, {'new' if kind == 'error' else 'old'} precoder" for kind, each in cases
    ]
    yield table(["Error", *names], rows)
    rows = []
    for model, label in MODELS.items():
        rigid, morphing = rates[model, "rsim"], rates[model, "sfim"]
        fixed = rates["fixed", model]
        shown = map(interval, (rigid, rates["random", model], fixed, morphing))
        rows.append([label, *shown, share_of_gain(fixed, rigid, morphing)])
    names = [
        "Flat",
        "A random shape",
        "One designed shape",
        "A shape for each drop",
        "Gain kept, %",
    ]
    yield table(["Model", *names], rows)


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
