"""What designing for a band, a real cell, probes or capacity gains over the plain design.

    python -m benchmarks.hardware.levels
    python -m benchmarks.hardware.levels --drops FILE.npz --cell MAGNITUDE.txt PHASE.txt

The plain design is for the sum rate with ideal atoms at one frequency. Carried over to a case, it
keeps its stack and gets a new precoder. `--drops` has the arrays gain, azimuth, zenith and delay,
and probe_gain, probe_azimuth and probe_zenith; by default, four drops are drawn.
"""

import argparse
import csv
import sys

import numpy as np

import torchsim as ts


def lossy_table():
    """16 states of the model of Abeywickrama, Zhang, Wu and Yuen (2020)."""
    angles = np.arange(16) * np.pi / 8
    sizes = 0.2 + 0.8 * ((np.sin(angles - 0.43 * np.pi) + 1) / 2) ** 1.6
    return ts.AtomTable(sizes * np.exp(1j * angles))


def receivers(path):
    if path is None:
        return (ts.sample_channels(4, users, 30 + users, broadside=True) for users in (4, 2))
    with np.load(path) as file:
        names = "gain", "azimuth", "zenith"
        users = ts.Channel.from_paths(*(file[name] for name in names), file["delay"])
        return users, ts.Channel.from_paths(*(file[f"probe_{name}"] for name in names))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops")
    parser.add_argument("--cell", nargs="+", help="the files of a cell that covers 27 to 29 GHz")
    parser.add_argument("--only", nargs="+", help="these cases")
    arguments = parser.parse_args()
    channel, probes = receivers(arguments.drops)
    hardware = {"band": {"band": ts.Band(28e9, 2.8e9, 5)}, "lossy": {"atom": lossy_table()}}
    if arguments.cell:
        cell = ts.load_atom(arguments.cell)
        hardware["cell"] = {"atom": cell, "band": ts.Band(28e9)}
        hardware["cell over band"] = {"atom": cell, "band": ts.Band(28e9, 2e9, 5)}
    links = {
        "secrecy": {"probes": probes, "objective": "secrecy"},
        "most -115 dBm": {"probes": probes, "max_probe_dbm": -115},
        "least -93 dBm": {"probes": probes, "min_probe_dbm": -93},
        "capacity": {"objective": "capacity"},
    }
    table = csv.writer(sys.stdout)
    table.writerow(["model", "architecture", "case", "carried_over", "designed", "feasible"])
    for model, architecture, cases in (
        ("diffraction", "rsim", hardware | links),
        ("dipoles", "sfim", hardware),
        ("dipoles", "rsim", links),
    ):
        plain = ts.Problem(ts.Geometry(3, gaps=1.0), channel, architecture, propagation=model)
        design = ts.optimize(plain).design
        for name, options in ({"plain": {}} | cases).items():
            if arguments.only and name not in arguments.only:
                continue
            problem = plain.replace(**options)
            carried = ts.optimize(problem, init=design, hold=("morph", "phases"))
            designed = ts.optimize(problem)
            means = (f"{each.objective_value.mean():.2f}" for each in (carried, designed))
            table.writerow([model, architecture, name, *means, int(designed.feasible.sum())])
            sys.stdout.flush()


if __name__ == "__main__":
    main()
