"""Run the sweeps behind docs/reproduction.md, and write its tables and figures.

    python -m benchmarks.paper.reproduce run fast      # also: ao, passive
    python -m benchmarks.paper.reproduce report

A run that was stopped resumes where it was. The report covers the sweeps that have been run.
"""

import argparse
import dataclasses
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torchsim
from benchmarks.common import (
    FIGURES,
    RESULTS,
    ROOT,
    add_publish_option,
    destination,
    share_interval,
    write_rows,
)
from benchmarks.paper.claims import CLAIMS, Results
from benchmarks.paper.figures import RUN_TITLES, flexibility_figure, runs_figure
from torchsim.plots._figures import save_figure
from torchsim.sweeps._paper_sweeps import PAPER_SWEEPS, paper_sweep
from torchsim.sweeps._sweep_data import SweepData
from torchsim.sweeps._sweep_folder import SETTINGS_FILE
from torchsim.sweeps._sweep_plots import shapes_figure

SETTINGS: dict[str, dict[str, Any]] = {
    "ao": {"solver": "ao-local"},
    "fast": {},
    "passive": {"passive": True},
}
# Not in the paper: smooth layers, and the other reading of its distance between layers.
VARIANTS = {
    "max-step": {"max_step": [0.1], "architecture": ["sfim", "rsim"]},
    "gaps": {"gaps": [6], "architecture": ["sfim", "hsim", "rsim"]},
}
SWEEPS = (*PAPER_SWEEPS, *VARIANTS)

Runs = dict[str, dict[str, SweepData]]


def sweep_of(name: str, run: str) -> torchsim.Sweep:
    if name in VARIANTS:
        return torchsim.Sweep(name, VARIANTS[name], {"min_rate": "zf"})
    sweep = paper_sweep(name)
    if name == "morph-range" and run != "ao":  # no claim is about its 2-bit curves
        return dataclasses.replace(sweep, vary={**sweep.vary, "bits": [None]})
    return sweep


def run(arguments: argparse.Namespace) -> int:
    failed = False
    for name in arguments.only or (SWEEPS if arguments.run == "fast" else PAPER_SWEEPS):
        done = torchsim.sweep(
            sweep_of(name, arguments.run),
            out=arguments.runs / arguments.run,
            drops=arguments.drops,
            workers=arguments.workers,
            scheduler=arguments.scheduler,
            overwrite=arguments.force,
            max_iterations=arguments.max_iterations,
            **SETTINGS[arguments.run],
        )
        print(f"{name}: {done.totals}", flush=True)
        failed |= bool(done.failures)
    return int(failed)


def load_runs(root: Path) -> Runs:
    runs: Runs = {folder: {} for folder in SETTINGS}
    for folder, sweeps in runs.items():
        for name in SWEEPS:
            if (root / folder / name / SETTINGS_FILE).exists():
                sweeps[name] = data = SweepData.load(root / folder, name)
                if not data.whole:
                    raise ValueError(f"{root / folder / name} is incomplete; run it again")
    if not any(runs.values()):
        raise FileNotFoundError(f"--runs: expected finished sweeps in {root}, got none")
    return runs


def verdict_rows(runs: Runs) -> Iterator[dict]:
    """One row for each claim, with four columns for each run that has its sweep."""
    for claim in CLAIMS:
        row = {"sweep": claim.sweep, "claim": claim.text, "paper": claim.paper, "rule": claim.rule}
        for run, sweeps in runs.items():
            if data := sweeps.get(claim.sweep):
                found = claim.judge(Results(data))._asdict() | {"drops": data.settings["drops"]}
                row |= {f"{run}_{column}": cell for column, cell in found.items()}
        yield row


def summary_rows(runs: Runs, name: str) -> Iterator[dict]:
    """Each point's means, and its paired gain over the rigid stack with the same settings."""
    for run, sweeps in runs.items():
        if data := sweeps.get(name):
            for point, row in zip(data.points, data.summary(), strict=True):
                del row["seconds"]  # wall time, which depends on the machine's load
                for rigid in data.select(**point.labels | {"architecture": "rsim"}):
                    gain = share_interval(100 * (point.sum_rate - rigid.sum_rate), rigid.sum_rate)
                    row["gain_percent"], row["gain_ci95"] = gain
                yield {"run": run} | row


def write_figures(runs: Runs, folder: Path) -> None:
    figures, fast, passive = {}, runs["fast"], runs["passive"]
    for name in PAPER_SWEEPS:
        found = {run: sweeps[name] for run, sweeps in runs.items() if name in sweeps}
        if name != "shapes" and found:
            figures[name] = runs_figure(found, by_iteration=name == "convergence")
        elif "fast" in found:
            figures[name] = shapes_figure(found["fast"])
    if "morph-range" in fast and "morph-range" in passive:
        figures["flexibility"] = flexibility_figure(fast["morph-range"], passive["morph-range"])
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.png", overwrite=True, dpi=130)


def report(arguments: argparse.Namespace) -> int:
    runs = load_runs(arguments.runs)
    verdicts = list(verdict_rows(runs))
    tables = arguments.tables or destination(arguments, RESULTS / "paper")
    figures = arguments.figures or destination(arguments, FIGURES)
    write_rows(tables / "verdicts.csv", verdicts)
    for name in SWEEPS:
        if rows := list(summary_rows(runs, name)):
            write_rows(tables / f"{name}.csv", rows)
    write_figures(runs, figures)
    for run, title in RUN_TITLES.items():
        counts = Counter(row.get(f"{run}_verdict", "not run") for row in verdicts)
        print(f"{title}: " + ", ".join(f"{word} {count}" for word, count in counts.most_common()))
    print(f"The tables are in {tables}, and the figures in {figures}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    runner = commands.add_parser("run", help="solve one run's sweeps")
    add = runner.add_argument
    add("run", choices=SETTINGS)
    add("--only", nargs="+", choices=SWEEPS, help="these sweeps, in this order")
    add("--drops", type=int, default=100)
    add("--max-iterations", type=int, help="for a quick trial; default: the solver's own")
    add("--workers", type=int, help="default: one per core")
    add("--scheduler", help="the address of a Dask scheduler")
    add("--force", action="store_true", help="replace tables made with other settings")
    reporter = commands.add_parser("report", help="write the verdicts, tables and figures")
    reporter.add_argument("--tables", type=Path, help="another folder for the tables")
    reporter.add_argument("--figures", type=Path, help="another folder for the figures")
    add_publish_option(reporter)
    for command, action in ((runner, run), (reporter, report)):
        command.add_argument("--runs", type=Path, default=ROOT / "runs" / "reproduction")
        command.set_defaults(action=action)
    arguments = parser.parse_args(argv)
    try:
        return arguments.action(arguments)
    except (ValueError, OSError, ImportError) as error:
        print(f"reproduce: error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
