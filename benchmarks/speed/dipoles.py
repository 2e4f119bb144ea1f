"""The fast solver against Plain Adam in the dipole model, one drop at a time on one core.

python -m benchmarks.speed.dipoles [--cases FOLDER] [--drops 8] [--architectures sfim]
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import torch

import torchsim
from benchmarks.common import RESULTS, add_publish_option, destination, hardware, write_rows
from torchsim.model.dipoles._polarisability import Lattice
from torchsim.model.dipoles._system import System
from torchsim.model.shapes._limits import ARCHITECTURES
from torchsim.model.shapes._projection import ColumnProjection
from torchsim.sweeps._sweep_data import mean_and_interval

STEPS = 250
SHARE = 0.99  # of Plain Adam's final rate


def plain_adam(problem: torchsim.Problem, steps: int = STEPS) -> tuple[np.ndarray, np.ndarray]:
    """For one drop, the CPU seconds at which each step was scored, and the best sum rate by then.

    This is what a user would write: complex64 autograd through `torch.linalg.solve`.
    """
    began = time.process_time()
    geometry, moves = problem.geometry, any(problem.limits.moving)
    receivers = problem.scaled_channel.to(torch.float32)._receivers(geometry)
    lattice = Lattice.of(geometry.atom_spacing, problem.stack.model.loss)
    phases = torch.zeros(1, *problem.limits.upper.shape, requires_grad=True)
    morph = torch.zeros_like(phases, requires_grad=moves)
    amplitudes = torch.full((problem.users, 1), problem.users**-0.5, requires_grad=True)
    groups = zip((phases, morph, amplitudes), (0.15, 0.02, 0.01), strict=True)
    optimizer = torch.optim.Adam([{"params": [p], "lr": lr} for p, lr in groups], betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    project = ColumnProjection(problem.limits, morph.detach())

    def responses() -> torch.Tensor:
        return torch.complex(phases.cos(), phases.sin()).unsqueeze(1)

    rigid = System.of(geometry, lattice, responses().detach(), morph.detach())  # G is built once
    antennas = rigid.polarisability.view(1, 2, -1)[..., : geometry.antennas]
    seconds, sums = [], []
    for _ in range(steps):
        if moves:
            shifts = morph.mean(2, keepdim=True).expand_as(morph)
            shape = shifts if problem.architecture == "dsim" else morph
            system = System.of(geometry, lattice, responses(), shape)
        else:
            alpha = torch.cat([antennas, lattice.polarisability(responses()).flatten(2)], 2)
            system = rigid._replace(polarisability=alpha.flatten(1))
        moments = torch.linalg.solve(system.matrix()[0], system.feeds)
        g = receivers.from_dipoles(system.positions)[0] @ moments
        uplink = g * amplitudes / amplitudes.norm()
        errors = torch.linalg.inv(torch.eye(problem.users) + uplink @ uplink.mH).diagonal().real
        rate = -errors.log().sum() / math.log(2)
        seconds.append(time.process_time() - began)
        sums.append(rate.item())
        optimizer.zero_grad()
        (-rate).backward()
        optimizer.step()
        schedule.step()
        if moves:
            with torch.no_grad():
                morph.copy_(project(morph))
    return np.array(seconds), np.maximum.accumulate(sums)


def timed(problem: torchsim.Problem, iterations: int | None = None) -> tuple[float, float]:
    """The sum rate and the CPU seconds of a whole call of `optimize`."""
    began = time.process_time()
    result = torchsim.optimize(problem, max_iterations=iterations, workers=1, progress=False)
    return result.sum_rate.item(), time.process_time() - began


def race(problem: torchsim.Problem) -> list[float]:
    """The rate, the seconds and the seconds to the target: Plain Adam's, then the fast solver's."""
    seconds, sums = plain_adam(problem)
    target, (rate, whole) = SHARE * sums[-1], timed(problem)
    sooner = math.inf
    if rate >= target:
        # The shortest run that reaches the target, with its own setup and float64 scoring.
        runs = (timed(problem, iterations) for iterations in range(1, 100))
        sooner = next((taken for reached, taken in runs if reached >= target), whole)
    return [sums[-1], seconds[-1], seconds[np.argmax(sums >= target)], rate, whole, sooner]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, help="a folder with front_drops.npz to use")
    parser.add_argument("--drops", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--architectures", nargs="+", choices=ARCHITECTURES, default=ARCHITECTURES)
    parser.add_argument("--table", type=Path, help="another file for the table")
    add_publish_option(parser)
    arguments = parser.parse_args()
    channel = torchsim.sample_channels(arguments.drops, seed=arguments.seed, broadside=True)
    if arguments.cases:
        channel = torchsim.load_channel(arguments.cases / "front_drops.npz")[: arguments.drops]
    torch.set_num_threads(1)
    base = torchsim.Problem(torchsim.Geometry(), channel, propagation="dipoles")
    timed(base[0].replace(bits=2), 4)  # loads the kernels
    plain_adam(base[0], 2)
    rows = []
    for architecture in arguments.architectures:
        problems = [base[drop].replace(architecture=architecture) for drop in range(channel.drops)]
        plain, plain_whole, plain_soon, rate, whole, soon = np.array([*map(race, problems)]).T
        rounded, rounded_whole = np.array([timed(each.replace(bits=2)) for each in problems]).T
        gain, half = mean_and_interval(100 * (rate / plain - 1))
        rows.append(
            {
                "architecture": architecture,
                "adam_rate": plain.mean(),
                "adam_seconds": plain_whole.mean(),
                "fast_rate": rate.mean(),
                "fast_seconds": whole.mean(),
                "gain_percent": gain,
                "gain_half_interval": half,
                "adam_seconds_to_99": np.median(plain_soon),
                "fast_seconds_to_99": np.median(soon),
                "times_sooner": np.median(plain_soon / soon),
                "two_bit_rate": rounded.mean(),
                "two_bit_seconds": rounded_whole.mean(),
            }
        )
    path = arguments.table or destination(arguments, RESULTS / "dipole-speed.csv")
    write_rows(path, rows)
    source = "front_drops.npz" if arguments.cases else f"seed {arguments.seed}"
    print(f"{path.read_text()}\n{channel.drops} drops of {source}; {hardware()}")


if __name__ == "__main__":
    main()
