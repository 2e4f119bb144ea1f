"""Designs from pilots against the known channel: the table and the figure of docs/pilots.md.

python -m benchmarks.quality.pilots [--out FOLDER] [--drops 48] [--publish]

Each training and each design is kept in the folder, so the script can be stopped and started again.
"""

import argparse
import dataclasses
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torchsim
from benchmarks.common import (
    FIGURES,
    RESULTS,
    ROOT,
    add_publish_option,
    destination,
    finished,
    hardware,
    remembered,
    share_interval,
    table,
    write_rows,
)
from torchsim import Pilots, Problem, Recipe
from torchsim.plots._figures import RATE_LABEL, new_figure, save_figure, series_style, tidy
from torchsim.sweeps._sweep_data import mean_and_interval
from torchsim.training._drops import Drops

RECIPE = Recipe.load(ROOT / "train" / "pilots.toml")
MODELS = {"dipoles": "Dipoles", "diffraction": "Paper's model"}
CURVES = {  # the slots of each kind of phases
    "trained": (2, 4, 8),
    "beams": (2, 4, 8, 16),
    "random": (2, 4, 8, 16),
}
LABELS = {"trained": "Trained", "beams": "Sweep of beams", "random": "Random phases"}
SECTORS = {"inside": {}, "outside": {"user_azimuth": (math.radians(45), math.radians(75))}}
PRIOR_DROPS = 2000  # as many as a training's prior has


class Case(NamedTuple):
    model: str
    phases: str = "known"  # or a key of CURVES, or "no prior" for beams over all directions
    slots: int = 0
    method: str = ""
    last_slot: bool = False
    architecture: str = "sfim"
    users: str = "inside"

    @property
    def known(self) -> "Case":
        """The same users and stack, without pilots."""
        return Case(self.model, architecture=self.architecture, users=self.users)


def on_curve(model: str, phases: str, slots: int = 4) -> Case:
    """With the best estimator that these phases have."""
    return Case(model, phases, slots, "learned" if phases == "trained" else "sparse")


def cases() -> Iterator[Case]:
    for model in MODELS:
        yield Case(model)
        for phases, counts in CURVES.items():
            yield from (on_curve(model, phases, slots) for slots in counts)
        yield on_curve(model, "random")._replace(method="lmmse")
        trained = on_curve(model, "trained")
        yield trained._replace(method="sparse")
        yield trained._replace(last_slot=True)
        for case in (Case(model), trained):
            yield case._replace(architecture="rsim")
        for case in (Case(model), trained, on_curve(model, "no prior")):
            yield case._replace(users="outside")


class Study:
    def __init__(self, folder: Path, drops: int, seed: int) -> None:
        self._folder = folder
        self._drops = drops
        self._seed = seed

    def _recipe(self, case: Case) -> Recipe:
        pilots = {**RECIPE.pilots, "slots": case.slots, "propagation": case.model}
        return dataclasses.replace(RECIPE, pilots=pilots, propagation=case.model)

    def _run_folder(self, case: Case) -> Path:
        return self._folder / f"{case.model}-{case.slots}"

    def training_seconds(self, case: Case) -> float:
        """Trains the case's pilots, unless they are trained."""
        recipe = self._recipe(case)

        def train() -> float:
            began = time.process_time()
            torchsim.train(recipe, self._run_folder(case), enable_progress_bar=False)
            return time.process_time() - began

        return remembered(self._folder / "trainings.json", recipe.record(), train)

    def _pilots(self, case: Case) -> Pilots | None:
        if case.phases == "known":
            return None
        recipe = self._recipe(case)
        settings = recipe.pilot_settings()
        if case.phases == "trained":
            self.training_seconds(case)
            pilots = Pilots.load(self._run_folder(case) / "best.safetensors")
        elif case.phases == "no prior":
            pilots = Pilots(recipe.geometry, **settings)
        else:
            prior = Drops(recipe, None).past(PRIOR_DROPS)
            pilots = Pilots(recipe.geometry, prior=prior, phases=case.phases, **settings)
        return pilots.replace(method=case.method, last_slot=case.last_slot)

    def measured(self, case: Case) -> dict[str, np.ndarray]:
        """Each drop's `rate`, and its `nmse` if there are pilots."""

        def design() -> dict[str, list[float]]:
            print(case, file=sys.stderr, flush=True)
            scenario = {**RECIPE.scenario, **SECTORS[case.users]}
            channel = torchsim.sample_channels(self._drops, seed=self._seed, **scenario)
            problem = Problem(RECIPE.geometry, channel, case.architecture, propagation=case.model)
            result = finished(torchsim.optimize(problem, pilots=self._pilots(case)))
            found = {"rate": result.sum_rate.tolist()}
            if result.nmse is not None:
                found["nmse"] = result.nmse.tolist()
            return found

        key = [self._drops, self._seed, case]
        found = remembered(self._folder / "designs.json", key, design)
        return {name: np.array(values) for name, values in found.items()}

    def rates(self, case: Case) -> np.ndarray:
        return self.measured(case)["rate"]

    def row(self, case: Case) -> dict[str, object]:
        """Every interval is the half-width at 95%. Those of differences and shares are paired."""
        found = self.measured(case)
        rates = found["rate"]
        known = self.rates(case.known)
        figures = {"rate": mean_and_interval(rates)}
        if case != case.known:
            figures["percent_of_known"] = share_interval(100 * rates, known)
            figures["below_known"] = mean_and_interval(known - rates)
        if case == on_curve(case.model, "trained", case.slots):
            beams = self.rates(on_curve(case.model, "beams", case.slots))
            figures["above_beams"] = mean_and_interval(rates - beams)
        if case.architecture == "rsim":
            morphing = self.rates(case._replace(architecture="sfim"))
            figures["morphing_adds"] = mean_and_interval(morphing - rates)

        row: dict[str, object] = case._asdict()
        for name in ("rate", "percent_of_known", "below_known", "above_beams", "morphing_adds"):
            row[name], row[f"{name}_interval"] = figures.get(name, ("", ""))
        row["nmse_db"] = 10 * math.log10(found["nmse"].mean()) if "nmse" in found else ""
        row["training_seconds"] = self.training_seconds(case) if "above_beams" in figures else ""
        return row

    def draw(self, path: Path) -> None:
        figure = new_figure(8, 3.4)
        for axes, model in zip(figure.subplots(1, 2, sharey=True), MODELS, strict=True):
            known = self.rates(Case(model))
            axes.axhline(known.mean(), color="black", linestyle="--", label="Known channel")
            for index, (phases, counts) in enumerate(CURVES.items()):
                rates = [self.rates(on_curve(model, phases, slots)) for slots in counts]
                means = [each.mean() for each in rates]
                paired = [mean_and_interval(known - each)[1] for each in rates]
                style = series_style(index) | {"label": LABELS[phases], "markersize": 4}
                axes.errorbar(counts, means, paired, capsize=3, **style)
            axes.set_xscale("log", base=2)
            axes.set_xticks(CURVES["random"], map(str, CURVES["random"]))
            axes.set_title(MODELS[model])
            tidy(axes, "Pilot slots", RATE_LABEL)
            axes.label_outer()
        figure.axes[0].set_ylim(bottom=0)
        figure.axes[0].legend(frameon=False, loc="lower right")
        save_figure(figure, path, overwrite=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/pilots-study"))
    parser.add_argument("--drops", type=int, default=48)
    parser.add_argument("--seed", type=int, default=77)
    add_publish_option(parser)
    arguments = parser.parse_args()
    study = Study(arguments.out, arguments.drops, arguments.seed)
    rows = [study.row(case) for case in cases()]
    study.draw(destination(arguments, FIGURES / "pilots.png", arguments.out))
    write_rows(destination(arguments, RESULTS / "pilots.csv", arguments.out), rows)
    cells = [[f"{x:.2f}" if isinstance(x, float) else x for x in row.values()] for row in rows]
    print(table(list(rows[0]), cells))
    print(f"{arguments.drops} drops of seed {arguments.seed}; {hardware()}")


if __name__ == "__main__":
    main()
