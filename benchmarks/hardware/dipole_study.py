"""What layers and morphing gain in the dipole model: the table and the figure of docs/dipoles.md.

python -m benchmarks.hardware.dipole_study [--out FOLDER] [--drops 24] [--figure FILE]

Each finished run is kept in the folder, so the script can be stopped and started again.
"""

import argparse
import hashlib
import sys
import time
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
    write_rows,
)
from benchmarks.hardware.dipole_report import LAYERS, LOSSES, MODELS, draw, rows
from torchsim import Design, Dipoles, Geometry, Problem
from torchsim._support._files import atomic_path
from torchsim.model.dipoles._polarisability import Lattice
from torchsim.model.shapes._limits import ARCHITECTURES

BOTH = ("morph", "phases")
SETTINGS = dict(zip(MODELS, ({"propagation": "dipoles"}, {}, {"passive": True}), strict=True))


def resized(geometry: Geometry, design: Design, factor: float) -> tuple[Geometry, Design]:
    """The same atoms, with their loads unchanged, at `factor` times all distances."""
    lengths = "thickness", "atom_spacing", "antenna_spacing", "morph_range", "min_distance"
    larger = geometry.replace(**{name: factor * getattr(geometry, name) for name in lengths})
    # A phase stands for a load only at one spacing, so find the phase of the same load.
    old, new = (Lattice.of(each.atom_spacing, 0.0) for each in (geometry, larger))
    sine, cosine = (design.phases / 2).sin(), (design.phases / 2).cos()
    cosine = ((old.offset - new.offset).real * sine + old.width * cosine) / new.width
    return larger, Design(2 * torch.atan2(sine, cosine), factor * design.morph, design.precoder)


class Study:
    """`rates` maps the name of each case to its sum rates [drops]."""

    def __init__(self, folder: Path, drops: int, seed: int, geometry: Geometry) -> None:
        self.rates: dict[tuple, np.ndarray] = {}
        self._geometry, self._seed = geometry, seed
        self._channel = torchsim.sample_channels(drops, seed=seed, broadside=True)
        setting = repr((drops, seed, geometry, torchsim.__version__)).encode()
        self._folder = folder / hashlib.sha256(setting).hexdigest()[:12]
        self._folder.mkdir(parents=True, exist_ok=True)

    def _problem(self, architecture: str, model: str = "dipoles", **changes) -> Problem:
        problem = Problem(self._geometry, self._channel, architecture, **SETTINGS[model])
        return problem.replace(**changes)

    def _solve(self, name: tuple, problem: Problem, **options) -> Design:
        path = self._folder / ("-".join(map(str, name)) + ".npz")
        if not path.exists():
            began = time.process_time()
            # No learned start, so that all models begin alike.
            result = finished(
                torchsim.optimize(problem, progress=False, **{"init": "zf"} | options)
            )
            with atomic_path(path, overwrite=True) as partial:
                np.savez(partial, rates=result.sum_rate, **vars(result.design))
            seconds = time.process_time() - began
            print(f"{path.stem}: {result.sum_rate.mean():.2f}, {seconds:.0f} s", file=sys.stderr)
        with np.load(path) as file:
            self.rates[name] = file["rates"]
            return Design(file["phases"], file["morph"], file["precoder"])

    def _flat(self) -> Design:
        zeros = torch.zeros(self._geometry.layers, self._geometry.atoms_per_layer)
        return Design(zeros, zeros, torch.eye(self._geometry.antennas, self._channel.users) / 10)

    def run(self) -> None:
        self.rates["bare",] = torchsim.baseline(self._problem("rsim"), "bare").sum_rate.numpy()
        designs = {}
        for architecture in ARCHITECTURES:
            for model in MODELS:
                design = self._solve((model, architecture), self._problem(architecture, model))
                designs[model, architecture] = design
                if model != "dipoles":
                    name = "carried", model, architecture
                    self._solve(name, self._problem(architecture), init=design, hold=BOTH)
            self._solve(("bits", architecture), self._problem(architecture, bits=2))
            self._layers(architecture)
        for architecture in ("rsim", "sfim"):
            self._losses(architecture)
            self._errors(architecture, designs["dipoles", architecture])
        for model in MODELS:
            self._fixed_shapes(model)

    def _layers(self, architecture: str) -> None:
        whole = self._geometry
        kinds = {"gaps": {"gaps": whole.layer_gaps[0]}}
        if architecture in ("rsim", "sfim"):
            kinds["thickness"] = {}
        for kind, change in kinds.items():
            for layers in LAYERS:
                name, geometry = (
                    (kind, layers, architecture),
                    whole.replace(layers=layers, **change),
                )
                if layers == whole.layers:
                    self.rates[name] = self.rates["dipoles", architecture]
                else:
                    self._solve(name, self._problem(architecture, geometry=geometry))

    def _losses(self, architecture: str) -> None:
        for loss in LOSSES:
            name = "loss", loss, architecture
            if loss == Dipoles().loss:
                self.rates[name] = self.rates["dipoles", architecture]
            else:
                self._solve(name, self._problem(architecture, propagation=Dipoles(loss)))

    def _errors(self, architecture: str, design: Design) -> None:
        random = np.random.default_rng([self._seed, 7])
        noise = torch.from_numpy(random.normal(size=(2, *design.phases.shape)))
        phases, morph, precoder = design.parts
        # The limits are widened only so that a shape with errors counts as one that can be held.
        loose = self._geometry.replace(morph_range=1.0, min_distance=0.1)
        faulty = {
            "phases": (loose, Design(phases + 0.1 * noise[0], morph, precoder)),
            "heights": (loose, Design(phases, morph + 0.01 * noise[1], precoder)),
        }
        faulty |= {size: resized(loose, design, size) for size in (0.95, 0.99, 1.01, 1.05)}
        for fault, (geometry, built) in faulty.items():
            problem = self._problem("sfim", geometry=geometry)
            self._solve(("error", fault, architecture), problem, init=built, hold=BOTH)
            unaware = torchsim.evaluate(problem, built).sum_rate.numpy()
            self.rates["unaware", fault, architecture] = unaware

    def _fixed_shapes(self, model: str) -> None:
        """One shape from other drops, held; and as its control, a random one."""
        others = torchsim.sample_channels(
            2 * self._channel.drops, seed=self._seed + 1, broadside=True
        )
        problem, flat = self._problem("sfim", model), self._flat()
        found = self._solve(("training", model), problem.replace(channel=others, shared=("morph",)))
        drawn = np.random.default_rng([self._seed, 8]).uniform(-1, 1, flat.morph.shape)
        random = torchsim.project_morph(self._geometry, drawn * self._geometry.morph_range)
        for kind, shape in (("fixed", found.morph[0]), ("random", random)):
            start = Design(flat.phases, shape, flat.precoder)
            self._solve((kind, model), problem, init=start, hold=("morph",))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/dipole-study"))
    parser.add_argument("--drops", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--atoms", type=int, nargs=2, default=Geometry().atoms)
    parser.add_argument("--figure", type=Path, help="default: dipoles.png in the folder")
    add_publish_option(parser)
    arguments = parser.parse_args()
    study = Study(arguments.out, arguments.drops, arguments.seed, Geometry(atoms=arguments.atoms))
    study.run()
    figure = arguments.figure or destination(arguments, FIGURES / "dipoles.png", arguments.out)
    draw(study.rates, figure)
    path = destination(arguments, RESULTS / "dipole-study.csv", arguments.out)
    write_rows(path, rows(study.rates))
    print(f"{arguments.drops} drops of seed {arguments.seed}; {hardware()}")


if __name__ == "__main__":
    main()
