"""The fast solver against two public optimisers, on their own channels and geometries.

Usage: python -m benchmarks.quality.peers CASES_FOLDER
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import torch

import torchsim
from benchmarks.common import hardware, table, warm_up

PEERS = {
    "an_mumiso_L2_N100": "An, SIM-2-MUMISO, 2 layers",
    "an_mumiso_L7_N100": "An, SIM-2-MUMISO, 7 layers",
    "simpy_mu_L2_N25": "galfredoJDP, SIM_optimization",
}


def dbm(watts: float) -> float:
    return 10 * math.log10(watts) + 30


def peer_case(path: Path) -> list[tuple[torchsim.Problem, torchsim.Design, dict[str, np.ndarray]]]:
    """Each drop as a problem, with the peer's design and its reported figures."""
    with np.load(path) as file:
        case = dict(file)
    wavelength, (drops, layers, atoms) = float(case["wavelength"]), case["phase"].shape
    area = float(case["area"]) / wavelength**2
    geometry = torchsim.Geometry(
        layers=layers,
        atoms=(math.isqrt(atoms),) * 2,
        gaps=float(case["gap"]) / wavelength,
        atom_spacing=float(case["atom_spacing"]) / wavelength,
        atom_area=area,
        antenna_area=area,
        antenna_positions=case["antenna_xyz"][:, :2] / wavelength,
    )
    return [
        (
            torchsim.Problem(
                geometry,
                torchsim.Channel.from_matrix(case["H"][drop]),
                architecture="rsim",
                precoding="diagonal",
                power_dbm=dbm(power),
                noise_dbm=dbm(case["noise_w"]),
            ),
            torchsim.Design(
                case["phase"][drop], np.zeros((layers, atoms)), np.diag(case["p"][drop] ** 0.5)
            ),
            {name: case[name][drop] for name in ("user_rates", "sum_rate", "cpu_s")},
        )
        for drop, power in enumerate(np.broadcast_to(case["power_w"], drops))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    cases = parser.parse_args().cases
    torch.set_num_threads(1)
    warm_up()
    rows = []
    for name, peer in PEERS.items():
        figures = []
        for problem, design, reported in peer_case(cases / f"{name}.npz"):
            error = np.abs(
                torchsim.evaluate(problem, design).rates.numpy() - reported["user_rates"]
            )
            began = time.process_time()
            ours = torchsim.optimize(problem, init="zf")
            times = [reported["cpu_s"], time.process_time() - began]
            figures.append([reported["sum_rate"], ours.sum_rate.item(), *times, error.max()])
        # This peer uses another power in each drop, so a mean would say little.
        groups = [[drop] for drop in figures] if name.startswith("simpy") else [figures]
        for group in groups:
            theirs, ours, their_time, our_time, _ = np.mean(group, 0)
            rates = [f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.2f}"]
            times = [f"{their_time:.1f}", f"{our_time:.2f}"]
            rows.append([peer, len(group), *rates, *times, f"{np.max(group, 0)[-1]:.0e}"])
    header = ["Peer", "Drops", "Its rate", "Ours", "Ratio", "Its s/drop", "Our s/drop"]
    print(table([*header, "`evaluate` error"], rows))
    print(f"\nSeed 0, init='zf', one thread. {hardware()}.")


if __name__ == "__main__":
    main()
