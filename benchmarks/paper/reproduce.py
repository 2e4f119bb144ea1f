"""Run the sweeps behind docs/reproduction.md, and write its tables and figures.

    python -m benchmarks.paper.reproduce run fast      # also: ao, passive, variants
    python -m benchmarks.paper.reproduce report

A run that was stopped resumes where it was.
"""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import torchsim
from benchmarks.common import table
from benchmarks.paper.claims import CLAIMS, Results
from benchmarks.paper.figures import (
    RUN_TITLES,
    VARIANT_SWEEPS,
    flexibility_figure,
    gain_over_rigid,
    runs_figure,
    variant_points,
    variants_figure,
)
from torchsim._support._files import atomic_path
from torchsim.plots._figures import save_figure
from torchsim.sweeps._paper_sweeps import ARCHITECTURES, PAPER_SWEEPS
from torchsim.sweeps._sweep_data import SweepData, mean_and_interval
from torchsim.sweeps._sweep_folder import SETTINGS_FILE, write_csv
from torchsim.sweeps._sweep_plots import shapes_figure

ROOT = Path(__file__).resolve().parents[2]
TABLES_PAGE = "reproduction-tables.md"
SETTINGS: dict[str, dict[str, Any]] = {
    "ao": {"solver": "ao-local"},
    "fast": {},
    "passive": {"passive": True},
}
VARIANTS = [
    torchsim.Sweep(name, {key: values, "architecture": ARCHITECTURES}, {"min_rate": "zf"})
    for name, key, values in zip(
        VARIANT_SWEEPS, ("max_step", "gaps"), ([None, 0.25, 0.1], [6]), strict=True
    )
]

Runs = dict[str, dict[str, SweepData]]


def run(arguments: argparse.Namespace) -> int:
    # The variants go beside the fast and passive runs, whose default point they share.
    jobs: list[tuple[str, Any]] = [(arguments.run, name) for name in arguments.only or ["all"]]
    if arguments.run == "variants":
        jobs = [(folder, spec) for folder in ("fast", "passive") for spec in VARIANTS]
    usual_drops = 20 if arguments.run == "ao" else 100
    failed = False
    for folder, what in jobs:
        done = torchsim.sweep(
            what,
            out=arguments.runs / folder,
            drops=usual_drops if arguments.drops is None else arguments.drops,
            workers=arguments.workers,
            scheduler=arguments.scheduler,
            overwrite=arguments.force,
            progress=True,
            max_iterations=arguments.max_iterations,
            **SETTINGS[folder],
        )
        print(done.totals)
        failed |= bool(done.failures)
    return int(failed)


def load_runs(root: Path) -> Runs:
    runs: Runs = {folder: {} for folder in SETTINGS}
    for folder, sweeps in runs.items():
        for name in (*PAPER_SWEEPS, *VARIANT_SWEEPS):
            if (root / folder / name / SETTINGS_FILE).exists():
                sweeps[name] = data = SweepData.load(root / folder, name)
                if not data.whole:
                    raise ValueError(f"{root / folder / name} is incomplete; run it again")
    if not any(runs.values()):
        raise FileNotFoundError(f"--runs: expected finished sweeps in {root}, got none")
    return runs


def runs_table(runs: Runs) -> str:
    rows = []
    for folder, sweeps in runs.items():
        groups: dict[tuple[Any, ...], list[str]] = {}
        for name, data in sweeps.items():
            record, used = data.settings, data.points[0].settings
            terms = (
                f"`{used['solver']['name']}`, start `{used['init']}`, "
                f"iteration limit {used['max_iterations'] or 'default'}",
                f"{record['drops']}, seed {used['seed']}",
                f"{record['machine']['processor']}, {record['machine']['cores']} cores",
                ", ".join(f"{key} {record['versions'][key]}" for key in ("torchsim", "torch")),
            )
            groups.setdefault(terms, []).append(name)
        for terms, names in groups.items():
            points = {str(p.settings): p.arrays for name in names for p in sweeps[name].points}
            missed = sum((~arrays["feasible"]).sum() for arrays in points.values())
            rows.append([RUN_TITLES[folder], ", ".join(names), *terms, len(points), missed])
    header = ["Run", "Sweeps", "Solver", "Drops", "Machine", "Versions", "Distinct points"]
    return table([*header, "Designs that miss QoS"], rows)


def claims_table(runs: Runs) -> str:
    rows, verdicts = [], {folder: list[bool]() for folder in runs}
    for claim in CLAIMS:
        cells, holding = [], []
        for folder, sweeps in runs.items():
            if claim.sweep not in sweeps:
                cells.append("not run")
                continue
            shown, holds = claim.judge(Results(sweeps[claim.sweep]))
            cells.append(f"**{shown}**" if holds else shown)
            holding += [folder.replace("ao", "AO")] * bool(holds)
            verdicts[folder].append(bool(holds))
        verdict = ", ".join(holding) or ("not run" if set(cells) == {"not run"} else "none")
        rows.append([f"`{claim.sweep}`", claim.text, claim.paper, *cells, claim.rule, verdict])
    header = ["Sweep", "Claim", "Paper", *(RUN_TITLES[folder] for folder in runs), "Rule"]
    counts = [f"{RUN_TITLES[f]}: {sum(v)} of {len(v)}" for f, v in verdicts.items() if v]
    return f"Rows that hold. {'; '.join(counts)}.\n\n" + table([*header, "Holds for"], rows)


def first_order_table(runs: Runs) -> str:
    rows = []
    for folder in (folder for folder, sweeps in runs.items() if "siso" in sweeps):
        results = Results(runs[folder]["siso"])
        for name in ("sfim", "dsim"):
            margins = [f"{results.least_margin(name, linear):.2f}" for linear in (False, True)]
            with np.errstate(divide="ignore", invalid="ignore"):
                errors = [f"{results.prediction_error(name, each):.0f}%" for each in (False, True)]
            rows.append([RUN_TITLES[folder], name.upper(), *margins, *errors])
    figures = [f"{what}, {how}" for what in ("Least margin", "Error") for how in ("power", "rate")]
    return table(["Run", "Stack", *figures], rows)


def variants_table(runs: Runs) -> str:
    rows = []
    for folder, model in (("fast", "paper's"), ("passive", "passive")):
        for title, points in variant_points(runs[folder]).items():
            cells = []
            for name, point in points.items():
                mean, interval = mean_and_interval(point.sum_rate)
                gain = f" ({gain_over_rigid(point, points['rsim'])})" * (name != "rsim")
                cells.append(f"{mean:.2f} ± {interval:.2f}{gain}")
            power_gain = points["sfim"].arrays["power_gain"].mean()
            rows.append([model, title, *cells, f"{power_gain:.2f}"])
    return table(["Model", "Geometry", *map(str.upper, ARCHITECTURES), "SFIM power gain"], rows)


def write_tables(runs: Runs, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for name in (*PAPER_SWEEPS, *VARIANT_SWEEPS):
        rows = [
            {"run": run} | {k: float(f"{v:.5g}") if type(v) is float else v for k, v in row.items()}
            for run, sweeps in runs.items()
            if name in sweeps
            for row in sweeps[name].summary()
        ]
        if rows:
            write_csv(folder / f"{name}.csv", rows)


def write_figures(runs: Runs, folder: Path) -> dict[str, str]:
    """Draw whatever the finished sweeps allow; returns each figure's Markdown by name."""
    figures, fast, passive = {}, runs["fast"], runs["passive"]
    for name in PAPER_SWEEPS:
        found = {run: sweeps[name] for run, sweeps in runs.items() if name in sweeps}
        if name != "shapes" and found:
            figures[name] = runs_figure(found, by_iteration=name == "convergence")
        elif "fast" in found:
            figures[name] = shapes_figure(found["fast"])
    if "morph-range" in fast and "morph-range" in passive:
        figures["flexibility"] = flexibility_figure(fast["morph-range"], passive["morph-range"])
    if variant_points(fast) and variant_points(passive):
        figures["variants"] = variants_figure(fast, passive)
    folder.mkdir(exist_ok=True)
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.png", overwrite=True, dpi=130)
    return {name: f"![{name}](figures/{name}.png)" for name in figures}


def filled(page: str, blocks: dict[str, str]) -> str:
    """`page` with the text between each block's two marker comments replaced."""
    for name, text in blocks.items():
        found = re.search(f"<!-- begin {name} -->(.*?)<!-- end {name} -->", page, re.DOTALL)
        if found is None:
            raise ValueError(f"{TABLES_PAGE}: expected the markers of {name!r}, got none")
        page = f"{page[: found.start(1)]}\n\n{text}\n\n{page[found.end(1) :]}"
    return page


def report(arguments: argparse.Namespace) -> int:
    runs, path = load_runs(arguments.runs), arguments.docs / TABLES_PAGE
    page = path.read_text(encoding="utf-8")
    write_tables(runs, arguments.docs / "reproduction")
    images = write_figures(runs, arguments.docs / "figures")
    figures = [
        f"### `{name}` ([table](reproduction/{name}.csv))\n\n{images[name]}"
        for name in PAPER_SWEEPS
        if name in images
    ]
    variants = f"{images['variants']}\n\n{variants_table(runs)}" if "variants" in images else ""
    blocks = {
        "runs": runs_table(runs),
        "first-order": first_order_table(runs),
        "variants": variants or "Not run.",
        "claims": claims_table(runs),
        "figures": "\n\n".join(figures),
    }
    with atomic_path(path, overwrite=True) as partial:
        partial.write_text(filled(page, blocks), encoding="utf-8")
    print(f"Wrote {path}, its tables and {len(images)} figures")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    runner = commands.add_parser("run", help="solve one run's sweeps")
    add = runner.add_argument
    add("run", choices=[*SETTINGS, "variants"])
    add("--only", nargs="+", choices=PAPER_SWEEPS, help="these of the paper's sweeps")
    add("--drops", type=int, help="default: 20 for ao, else 100")
    add("--max-iterations", type=int, help="for a quick trial; default: the solver's own")
    add("--workers", type=int, help="default: one per core")
    add("--scheduler", help="the address of a Dask scheduler")
    add("--force", action="store_true", help="replace tables made with other settings")
    reporter = commands.add_parser("report", help="write the page's tables and figures")
    reporter.add_argument("--docs", type=Path, default=ROOT / "docs")
    for command, action in ((runner, run), (reporter, report)):
        command.add_argument("--runs", type=Path, default=ROOT / "runs" / "reproduction")
        command.set_defaults(action=action)
    arguments = parser.parse_args(argv)
    try:
        return arguments.action(arguments)
    except (ValueError, OSError, ImportError) as error:
        print(f"reproduce.py: error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
