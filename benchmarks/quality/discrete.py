"""Discrete stacks against the optimum of an exhaustive search, and against a long search.

    python -m benchmarks.quality.discrete exhaustive
    python -m benchmarks.quality.discrete long

The solver was tuned on seeds from 1000 up.
"""

import argparse
import csv
import itertools
import sys
import time

import numpy as np
import torch

import torchsim as ts

THREE_STATES = ts.AtomTable([0.95, 0.6 * np.exp(-2j), 0.85 * np.exp(2.3j)])


def two_user_rates(g, steps=64):
    """[...]: the best sum rate of G [..., 2, M] at unit power and noise, by duality and a grid."""
    first, second = np.moveaxis((np.abs(g) ** 2).sum(-1), -1, 0)[..., None]
    overlap = np.abs((g[..., 0, :] * g[..., 1, :].conj()).sum(-1))[..., None] ** 2
    p = np.linspace(0, 1, steps + 1)
    q = 1 - p
    sinrs = (
        p * (first - q * overlap / (1 + q * second)),
        q * (second - p * overlap / (1 + p * first)),
    )
    return np.log2((1 + sinrs[0]) * (1 + sinrs[1])).max(-1)


def exhaustive_optimum(problem):
    """[B]: the best sum rate over every setting of a rigid stack with two users."""
    geometry, table = problem.geometry, problem.atom
    levels = np.arange(2**problem.bits) * 2 * np.pi / 2**problem.bits if table is None else None
    delays = levels if table is None else -table.s21.angle().numpy()
    atoms = geometry.layers * geometry.atoms_per_layer
    settings = np.array(list(itertools.product(delays, repeat=atoms)))
    phases = torch.from_numpy(settings).view(len(settings), geometry.layers, -1)
    scale, model = 10 ** ((problem.power_dbm - problem.noise_dbm) / 20), problem.propagation
    # All drops' users pass through each setting together.
    parts = problem.channel.gain, problem.channel.azimuth, problem.channel.zenith
    users = ts.Channel.from_paths(*(part.flatten(0, 1) for part in parts))
    best = []
    for part in phases.split(1024):
        g = ts.cascaded_channel(geometry, users, part, propagation=model, atom=table)
        best.append(two_user_rates(scale * g.unflatten(1, (-1, 2)).numpy()).max(0))
    return np.max(best, 0)


def small_problems(drops, seed):
    channel = ts.sample_channels(drops, 2, seed, broadside=True)
    for model in ("diffraction", "dipoles"):
        for name, layers, atoms, options in (
            ("12 atoms, 1 bit, 40 dBm", 2, (2, 3), {"bits": 1, "power_dbm": 40}),
            ("16 atoms, 1 bit", 4, (2, 2), {"bits": 1}),
            ("8 atoms, 2 bits", 2, (2, 2), {"bits": 2, "power_dbm": 35}),
            ("9 atoms, 3 states", 3, (3, 1), {"atom": THREE_STATES, "power_dbm": 40}),
        ):
            geometry = ts.Geometry(layers, atoms, antennas=2, gaps=1.0)
            yield (
                f"{model}, {name}",
                ts.Problem(geometry, channel, "rsim", propagation=model, **options),
            )


def larger_problems(drops, seed):
    """The dipoles, which are slower, get half the drops."""
    front = ts.sample_channels(max(2, drops // 4 * 2), 3, seed, broadside=True)
    small = ts.Problem(ts.Geometry(2, (4, 4), 3, gaps=1.0), front, "rsim", propagation="dipoles")
    for bits in (1, 2):
        yield f"dipoles, {bits} bit(s), diagonal", small.replace(bits=bits, precoding="diagonal")
        shared = {"shared": ("morph", "phases"), "group_size": 2}
        yield f"dipoles, {bits} bit(s), shared", small.replace(bits=bits, **shared)
    rigid = ts.Geometry(4, antennas=4)
    fading = ts.sample_rayleigh(rigid, drops, seed=seed)
    yield (
        "4 rigid layers, 2 bits, diagonal",
        ts.Problem(rigid, fading, "rsim", 2, 50.0, precoding="diagonal"),
    )
    deep = ts.Geometry(7, (5, 6))
    yield "7 DSIM layers", ts.Problem(deep, ts.sample_channels(drops, seed=seed), "dsim")
    yield "7 DSIM layers, 2 bits", ts.Problem(deep, ts.sample_channels(drops, seed=seed), "dsim", 2)


def long_search(problem):
    solver = ts.FastSolver(effort=4)
    return ts.optimize(problem, solver=solver, init="zf", restarts=3, seed=99).sum_rate.numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", choices=["exhaustive", "long"])
    parser.add_argument("--drops", type=int, default=8)
    parser.add_argument("--seed", type=int, default=5)
    arguments = parser.parse_args()
    exhaustive = arguments.reference == "exhaustive"
    problems = small_problems if exhaustive else larger_problems
    table = csv.writer(sys.stdout)
    table.writerow(["case", "rate", "reference", "share", "least_share", "cpu_s"])
    for name, problem in problems(arguments.drops, arguments.seed):
        best = exhaustive_optimum(problem) if exhaustive else long_search(problem)
        began = time.process_time()
        found = ts.optimize(problem).sum_rate.numpy()
        figures = found.mean(), best.mean(), found.sum() / best.sum(), (found / best).min()
        table.writerow([name, *(f"{x:.3f}" for x in (*figures, time.process_time() - began))])
        sys.stdout.flush()


if __name__ == "__main__":
    main()
