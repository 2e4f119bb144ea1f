"""How much of the gain from layers and from morphing a real cell keeps as the band widens.

Usage: python -m benchmarks.hardware.cell_study [--cell FILE ...] [--drops 24] [--out FOLDER]

The files are those of `load_atom`, and must cover 27 to 29 GHz. Without them, the cell is a made-up
resonator. The table is used as it stands. All stacks are dipoles, with 6×6 layers 1λ apart.

A stack fits the few subcarriers that it was designed on better than those between them. So it is
scored on others, 125 MHz apart, with new precoders. Finished cases are kept in the folder.
"""

import argparse
import hashlib
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchsim
from benchmarks.common import (
    FIGURES,
    RESULTS,
    add_publish_option,
    destination,
    finished,
    hardware,
    remembered,
    share_interval,
    table,
    write_rows,
)
from torchsim.plots._figures import (
    RATE_LABEL,
    architecture_style,
    new_figure,
    other_style,
    save_figure,
    tidy,
)
from torchsim.sweeps._sweep_data import mean_and_interval

CARRIER_HZ, SCORED_SPACING_HZ = 28e9, 125e6
IDEAL = "Ideal atoms"
BANDS = {"Cell, 0 GHz": (0.0, 1), "Cell, 1 GHz": (1e9, 3), "Cell, 2 GHz": (2e9, 5)}
BARE, ONE, RIGID, MORPHING = "No stack", "1 rigid layer", "3 rigid layers", "3 morphing layers"
STACKS = {ONE: (1, "rsim"), RIGID: (3, "rsim"), MORPHING: (3, "sfim")}
GAINS = {"Gain from layers": (RIGID, ONE), "Gain from morphing": (MORPHING, RIGID)}

Rates = dict[tuple[str, str], np.ndarray]  # by case and stack: [scored or designed, drops]


def made_up_cell(states: int = 32, quality: float = 10, loss: float = 0.03) -> torchsim.AtomTable:
    """A matched resonator, tuned to evenly spaced phases at the carrier."""
    frequencies = np.linspace(27e9, 29e9, 21)
    tuning = np.tan(np.pi * ((np.arange(states) + 0.5) / states - 0.5))
    detuning = tuning[:, None] + 2 * quality * (frequencies / CARRIER_HZ - 1)
    s21 = (loss - 1 + 1j * detuning) / (loss + 1 + 1j * detuning)
    return torchsim.AtomTable(s21, frequencies_hz=frequencies)


def measure(problem: torchsim.Problem, stack: str) -> list[list[float]]:
    """Each drop's sum rate on the scored subcarriers, and on those of the design."""
    began, dense = time.process_time(), problem
    if problem.band is not None and (width := problem.band.bandwidth_hz):
        count = round(width / SCORED_SPACING_HZ)
        dense = problem.replace(band=torchsim.Band(CARRIER_HZ, width, count))
    if stack == BARE:
        scored = designed = torchsim.baseline(dense, "bare", workers=1)
    else:
        scored = designed = finished(torchsim.optimize(problem, init="zf", workers=1))
        if dense is not problem:
            held = {"init": designed.design, "hold": ("morph", "phases")}
            scored = torchsim.optimize(dense, workers=1, **held)
    seconds = time.process_time() - began
    print(f"{stack}: {scored.sum_rate.mean():.2f}, {seconds:.0f} s", file=sys.stderr)
    return [finished(scored).sum_rate.tolist(), designed.sum_rate.tolist()]


def run(cell: torchsim.AtomTable, drops: int, seed: int, record: Path) -> Rates:
    channel, rates = torchsim.sample_channels(drops, seed=seed, broadside=True), {}
    content = cell.s21.numpy().tobytes() + cell.frequencies_hz.numpy().tobytes()
    content += b"" if cell.s11 is None else cell.s11.numpy().tobytes()
    cases = {IDEAL: {}} | {
        name: {"atom": cell, "band": torchsim.Band(CARRIER_HZ, *band)}
        for name, band in BANDS.items()
    }
    for case, settings in cases.items():
        for stack, (layers, architecture) in ({BARE: STACKS[ONE]} | STACKS).items():
            geometry = torchsim.Geometry(layers=layers, gaps=1.0)
            problem = torchsim.Problem(
                geometry, channel, architecture, propagation="dipoles", **settings
            )
            key = [hashlib.sha256(content).hexdigest(), drops, seed, case, stack]
            rates[case, stack] = np.array(remembered(record, key, partial(measure, problem, stack)))
    return rates


def rows(rates: Rates) -> Iterator[dict]:
    """Means with 95% intervals. Gains and their shares are paired by drop."""
    for index, subcarriers in enumerate(("scored", "designed")):
        for case in (IDEAL, *BANDS):
            found = {name: mean_and_interval(rates[case, name][index]) for name in (BARE, *STACKS)}
            for name, (more, less) in GAINS.items():
                gain, ideal = ((rates[c, more] - rates[c, less])[index] for c in (case, IDEAL))
                found[name] = mean_and_interval(gain)
                found[f"{name}, % left"] = share_interval(100 * gain, ideal)
            for name, (mean, half) in found.items():
                labels = {"subcarriers": subcarriers, "case": case, "figure": name}
                yield labels | {"mean": float(mean), "ci95": float(half)}


def draw(scored: dict[str, list[dict]], title: str, path: Path) -> None:
    figure = new_figure(10, 4)
    left, right = figure.subplots(1, 2)
    styles = {
        MORPHING: (left, architecture_style("sfim")),
        RIGID: (left, architecture_style("rsim")),
        ONE: (left, architecture_style("rsim") | {"linestyle": "--", "markerfacecolor": "white"}),
        BARE: (left, {"color": "0.3", "linestyle": ":"}),
        "Gain from layers": (right, other_style(0)),
        "Gain from morphing": (right, architecture_style("sfim")),
    }
    for name, (axes, style) in styles.items():
        mean, half = ([row[column] for row in scored[name]] for column in ("mean", "ci95"))
        axes.errorbar(range(len(mean)), mean, half, label=name, capsize=3, markersize=5, **style)
    for axes, label in ((left, RATE_LABEL), (right, "Gain in sum rate (bit/s/Hz)")):
        axes.set_xticks(range(1 + len(BANDS)), [IDEAL, *BANDS])
        tidy(axes, "Atom, and width of the band", label)
        axes.margins(x=0.1)
    left.set_ylim(bottom=0)
    left.legend(frameon=False, ncols=2, loc="lower center")
    right.axhline(0, color="black", linewidth=0.8)
    right.legend(frameon=False)
    figure.suptitle(title, fontsize=10)
    save_figure(figure, path, overwrite=True, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cell", type=Path, nargs="+", help="default: a made-up cell")
    parser.add_argument("--label", default="as it stands", help="words on the cell, for the figure")
    parser.add_argument("--drops", type=int, default=24)
    parser.add_argument("--seed", type=int, default=22)
    parser.add_argument("--out", type=Path, default=Path("runs/cell-study"))
    add_publish_option(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    cell = torchsim.load_atom(options.cell) if options.cell else made_up_cell()
    if cell.frequencies_hz is None:
        parser.error("--cell: expected a table over 27 to 29 GHz, got one without frequencies")
    found = list(rows(run(cell, options.drops, options.seed, options.out / "record.json")))
    write_rows(destination(options, RESULTS / "cell-study.csv", options.out), found)
    scored: dict[str, list[dict]] = {}
    for row in found:
        if row["subcarriers"] == "scored":
            scored.setdefault(row["figure"], []).append(row)
    title = (
        f"Cell: {options.label if options.cell else 'made up'}\n"
        f"Dipoles, {options.drops} drops of seed {options.seed}; means with 95% intervals"
    )
    draw(scored, title, destination(options, FIGURES / "cell-study.png", options.out))
    lines = [
        [name, *(f"{row['mean']:.2f} ± {row['ci95']:.2f}" for row in each)]
        for name, each in scored.items()
    ]
    print(f"{table(['', IDEAL, *BANDS], lines)}\n\n{title}. {hardware()}.")


if __name__ == "__main__":
    main()
