"""`fit` on the DFTs of An et al., and the power that can pass at a given error.

The stacks are those of "Two-Dimensional Direction-of-Arrival Estimation Using Stacked Intelligent
Metasurfaces". Times are CPU seconds on one thread.

Usage: python -m benchmarks.quality.fit dft|trade-off
"""

import argparse
import math
import time

import numpy as np
import torch

import torchsim
from benchmarks.common import hardware, table
from torchsim.model.diffraction._gaps import build_gaps
from torchsim.model.diffraction._sweeps import seen_from_layers

STACKS = {  # ports along a side, layers, atoms along a side, gap, atom spacing
    "2×2": (2, 7, 11, 9 / 7, 1 / 2),
    "4×4": (4, 9, 15, 12 / 9, 4 / 9),
    "2×2, small": (2, 4, 7, 9 / 7, 1 / 2),
    "2×2, small, close": (2, 4, 7, 0.6, 1 / 2),
}
MODELS = {"paper": {}, "passive": {"passive": True}, "dipoles": {"propagation": "dipoles"}}
TRADE_OFFS = {
    "2×2": ["paper"],
    "2×2, small": ["paper", "dipoles"],
    "2×2, small, close": ["paper", "passive", "dipoles"],
}
ERROR_DB = -20.0
REFINEMENTS = 4


def dft_task(name: str) -> tuple[torchsim.Geometry, torchsim.Channel, torch.Tensor]:
    """Square grids of ports, half a wavelength apart, one gap before and after the stack."""
    side, layers, atoms, gap, spacing = STACKS[name]
    line = (np.arange(side) - (side - 1) / 2) / 2
    ports = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    sizes = {"atom_spacing": spacing, "atom_area": spacing**2, "antenna_area": spacing**2}
    geometry = torchsim.Geometry(layers, (atoms, atoms), gaps=gap, antenna_positions=ports, **sizes)
    dft = np.fft.fft(np.eye(side))
    channel = torchsim.Channel.from_points(np.insert(ports, 1, gap, axis=1))
    return geometry, channel, torch.from_numpy(np.kron(dft, dft))


def plain_lbfgs(name: str, seed: int, seconds: float) -> tuple[float, float]:
    """The NMSE in dB and the efficiency from torch's L-BFGS on the error in dB, by autograd."""
    geometry, channel, target = dft_task(name)
    shape = 1, geometry.layers, geometry.atoms_per_layer
    flat = [torch.zeros(1, 1, dtype=torch.float64)] * geometry.layers
    gaps, h = build_gaps(geometry, flat, False), channel.response(geometry)
    phases = torch.tensor(
        np.random.default_rng(seed).uniform(0, math.tau, shape), requires_grad=True
    )
    optimizer = torch.optim.LBFGS([phases], history_size=10, line_search_fn="strong_wolfe")
    seen = [(0.0, 0.0)]

    def error() -> torch.Tensor:
        optimizer.zero_grad()
        g = seen_from_layers(gaps, (1j * phases).exp(), h)[0][0]
        scale = (g.conj() * target).sum() / g.norm() ** 2
        nmse_db = 20 * ((scale * g - target).norm() / target.norm()).log10()
        nmse_db.backward()
        seen.append((nmse_db.item(), g.norm().item() ** 2 / geometry.antennas))
        return nmse_db

    end = time.process_time() + seconds
    while time.process_time() < end and min(seen)[0] > -200:
        optimizer.step(error)
    return min(seen)


def dfts(seeds: int) -> str:
    rows = []
    for name, allowed in (("2×2", 2.0), ("4×4", 10.0)):
        for method in ("fit", "plain L-BFGS", "fit, 2 bits", "fit, 4 bits")[
            : 4 if "2" in name else 2
        ]:
            runs = []
            for seed in range(seeds):
                began = time.process_time()
                if method == "plain L-BFGS":
                    figures = plain_lbfgs(name, seed, allowed)
                else:
                    bits = {"fit, 2 bits": 2, "fit, 4 bits": 4}.get(method)
                    found = torchsim.fit(*dft_task(name), bits=bits, seed=seed)
                    figures = found.nmse_db.item(), found.efficiency.item()
                runs.append((figures[0], 100 * figures[1], time.process_time() - began))
            columns = zip(np.min(runs, 0), np.max(runs, 0), (".0f", ".3g", ".1f"), strict=True)
            rows.append([name, method, *(f"{a:{form}} to {b:{form}}" for a, b, form in columns)])
    return table(["DFT", "Method", "NMSE (dB)", "Efficiency (%)", "CPU time (s)"], rows)


def most_efficient(name: str, architecture: str, model: str) -> torchsim.FitResult:
    """The most efficient design found within `ERROR_DB`, by a secant search on `min_efficiency`."""
    task, terms = (*dft_task(name), architecture), MODELS[model]
    best = exact = torchsim.fit(*task, **terms)
    # A run gives up power for accuracy, and so passes this error on its way.
    least = exact.efficiency_history[exact.history <= ERROR_DB].max().item()
    found, before = None, (exact.efficiency.item(), 0.0)
    for _ in range(REFINEMENTS):
        found = torchsim.fit(*task, min_efficiency=least, init=found, max_iterations=100, **terms)
        if found.nmse_db <= ERROR_DB and found.efficiency > best.efficiency:
            best = found
        # The root of the NMSE is nearly linear in the efficiency; aim just under the limit.
        now = found.efficiency.item(), 10 ** ((found.nmse_db.item() - ERROR_DB) / 20)
        if 0.97 < now[1] <= 1:
            break
        step = (0.985 - now[1]) * abs((now[0] - before[0]) / (now[1] - before[1]))
        least, before = now[0] + np.clip(step, -0.2 * now[0], 0.2 * now[0]), now
    return best


def trade_offs(names: list[str]) -> str:
    rows = []
    for name in names:
        for model in TRADE_OFFS[name]:
            for architecture in ("rsim", "sfim"):
                found = most_efficient(name, architecture, model)
                scoring = {"propagation": "dipoles", "init": found, "max_iterations": 0}
                built = torchsim.fit(*dft_task(name), architecture, **scoring)
                figures = (
                    f"{found.nmse_db.item():.1f}",
                    f"{100 * found.efficiency.item():.1f}",
                    f"{found.power_gain.item():.2f}",
                    f"{built.nmse_db.item():.1f}",
                )
                rows.append([name, model, architecture.upper(), *figures])
    figures = ["NMSE (dB)", "Efficiency (%)", "Power gain", "NMSE as dipoles (dB)"]
    return table(["Stack", "Model", "Layers", *figures], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("dft", "trade-off"))
    parser.add_argument("--seeds", type=int, default=3, help="for dft")
    parser.add_argument("--stacks", nargs="+", choices=list(TRADE_OFFS), default=list(TRADE_OFFS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torchsim.fit(*dft_task("2×2, small"), max_iterations=5, seed=1000)  # imports are not timed
    plain_lbfgs("2×2, small", 1000, 0.01)
    print(hardware(), end="\n\n")
    print(dfts(arguments.seeds) if arguments.part == "dft" else trade_offs(arguments.stacks))


if __name__ == "__main__":
    main()
