"""Secrecy with a sensing limit on a public case, with the public extension points only.

Usage: python -m benchmarks.quality.secrecy FILE

FILE is output/data_secrecy/channel_K4_Nt32_M49_L3_Monte10.mat of the GitHub repository
NCT29032005/Secrecy-SIM-ISAC. It has ten drops, with its own matrices for the gaps. Each user has
one eavesdropper, and the lowest secrecy rate is to be maximised. Every user needs a minimum rate,
and a target needs a minimum power. The authors store a mean of 2.03 bit/s/Hz.

The figures printed are computed from the final designs in plain NumPy. The exit status is 1 if a
design misses a limit.
"""

import argparse
import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import torch

import torchsim
from benchmarks.common import finished, hardware, interval, table

LAYERS = 3
POWER_DBM, NOISE_DBM, TARGET_DBM, MIN_RATE = 30.0, -90.0, -10.0, 0.5
SMOOTHING = 0.1  # bit/s/Hz; the smooth minimum is under the true one by at most this times ln K
TOLERANCE = 1e-6  # relative, on each limit


@dataclass(frozen=True)
class Case:
    """The receivers are rows that multiply the field of the last layer."""

    feed: np.ndarray  # [N, M]
    gap: np.ndarray  # [N, N]
    users: np.ndarray  # [B, K, N]
    eavesdroppers: np.ndarray  # [B, K, N]
    target: np.ndarray  # [B, 1, N]

    @classmethod
    def load(cls, path: Path) -> "Case":
        drops = scipy.io.loadmat(path, simplify_cells=True)["all_channels"]
        feed, gap, *receivers = (
            np.stack([drop[name] for drop in drops]) for name in ("H", "Psi", "h", "v", "a")
        )
        if (feed != feed[0]).any() or (gap != gap[0]).any():
            raise ValueError(f"{path}: expected the same H and Psi in all drops, got several")
        rows = (np.atleast_3d(each).conj().swapaxes(1, 2) for each in receivers)
        return cls(feed[0], gap[0], *rows)


class GivenGaps(torchsim.Propagation):
    """Rigid layers with one matrix from the antennas, and another for each later gap."""

    def __init__(self, feed: np.ndarray, gap: np.ndarray) -> None:
        self.feed, self.gap = torch.from_numpy(feed), torch.from_numpy(gap)

    def transfer(self, geometry, channel, responses, morph):
        rows, gap = channel.response(geometry), self.gap.to(responses)
        for layer in reversed(range(geometry.layers)):
            behind = gap if layer else self.feed.to(responses)
            rows = (rows * responses[:, 0, layer, None]) @ behind
        return rows


class LowestSecrecy(torchsim.Objective):
    """Probe k listens to user k. The minimum is smoothed, so that every user has a gradient."""

    def score(self, link):
        secrecy = link.rates - link.probe_rates.diagonal(0, 1, 2)
        return -SMOOTHING * (-secrecy / SMOOTHING).logsumexp(1)


def problem_of(case: Case) -> torchsim.Problem:
    (atoms, antennas), users = case.feed.shape, case.users.shape[1]
    return torchsim.Problem(
        torchsim.Geometry(LAYERS, (math.isqrt(atoms),) * 2, antennas=antennas),
        torchsim.Channel.from_matrix(case.users),
        "rsim",
        power_dbm=POWER_DBM,
        noise_dbm=NOISE_DBM,
        min_rate=MIN_RATE,
        propagation=GivenGaps(case.feed, case.gap),
        objective=LowestSecrecy(),
        probes=torchsim.Channel.from_matrix(np.concatenate([case.eavesdroppers, case.target], 1)),
        min_probe_dbm=[*[None] * users, TARGET_DBM],
    )


def milliwatts(dbm: float) -> float:
    return 10 ** (dbm / 10)


def checked(case: Case, phases: np.ndarray, precoder: np.ndarray) -> dict[str, np.ndarray]:
    """Each drop's figures in NumPy, for `phases` [B, L, N] and `precoder` [B, M, K] in √W."""
    sent = precoder * math.sqrt(1000)
    field = np.exp(1j * phases[:, 0, :, None]) * (case.feed @ sent)
    for layer in range(1, LAYERS):
        field = np.exp(1j * phases[:, layer, :, None]) * (case.gap @ field)

    def rates(rows: np.ndarray) -> np.ndarray:
        received = np.abs(rows @ field) ** 2
        own = received.diagonal(0, 1, 2)
        return np.log2(1 + own / (received.sum(2) - own + milliwatts(NOISE_DBM)))

    return {
        "Lowest secrecy rate": (rates(case.users) - rates(case.eavesdroppers)).min(1).clip(0),
        "Lowest rate": rates(case.users).min(1),
        "On the target, mW": (np.abs(case.target @ field) ** 2).sum((1, 2)),
        "Sent, mW": (np.abs(sent) ** 2).sum((1, 2)),
    }


def within_limits(figures: dict[str, np.ndarray]) -> np.ndarray:
    return (
        (figures["Lowest rate"] >= (1 - TOLERANCE) * MIN_RATE)
        & (figures["On the target, mW"] >= (1 - TOLERANCE) * milliwatts(TARGET_DBM))
        & (figures["Sent, mW"] <= (1 + TOLERANCE) * milliwatts(POWER_DBM))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--effort", type=float, default=1.0, help="of the fast solver")
    options = parser.parse_args()
    case, solver = Case.load(options.file), torchsim.FastSolver(effort=options.effort)
    began = time.process_time()
    result = finished(torchsim.optimize(problem_of(case), solver=solver, workers=1))
    seconds = (time.process_time() - began) / len(case.users)
    figures = checked(case, result.phases.numpy(), result.precoder.numpy())
    columns = np.transpose(list(figures.values()))
    rows = [[drop, *(f"{cell:.4g}" for cell in row)] for drop, row in enumerate(columns)]
    print(table(["Drop", *figures], rows))
    met = within_limits(figures)
    print(
        f"\nMean lowest secrecy rate: {interval(figures['Lowest secrecy rate'])} bit/s/Hz; "
        f"{met.sum()} of {len(met)} drops meet all limits; {seconds:.1f} CPU seconds a drop; "
        f"effort {options.effort:g}, seed 0. {hardware()}."
    )
    raise SystemExit(not met.all())


if __name__ == "__main__":
    main()
