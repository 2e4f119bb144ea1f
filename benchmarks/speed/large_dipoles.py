"""Time and memory of one large dipole stack on one core, as a row of results/large-dipoles.csv.

    python -m benchmarks.speed.large_dipoles --layers 4 --side 16 --drops 2

The layers are one wavelength apart. Run each case in a process of its own, so that the peak memory
is that of the case. The kernels are compiled before the clock starts.
"""

import argparse
import resource
import sys
import time

import torch

import torchsim

HEADER = "architecture,layers,side,seed,drops,sum_rate,iterations,cpu_seconds_per_drop,peak_gb"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=4)
    parser.add_argument("--side", type=int, default=16, help="atoms along each edge of a layer")
    parser.add_argument("--architecture", default="rsim")
    parser.add_argument("--drops", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    torch.set_num_threads(1)
    geometry = torchsim.Geometry(layers=args.layers, atoms=(args.side, args.side), gaps=1.0)
    channel = torchsim.sample_channels(args.drops, seed=args.seed, broadside=True)
    problem = torchsim.Problem(geometry, channel, args.architecture, propagation="dipoles")
    warm_up = problem[0].replace(geometry=geometry.replace(layers=3, atoms=(12, 12)))
    torchsim.optimize(warm_up, max_iterations=1, progress=False)

    began = time.process_time()
    result = torchsim.optimize(problem)
    seconds = (time.process_time() - began) / args.drops
    unit = 1 if sys.platform == "darwin" else 1024
    peak_gb = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    print(HEADER)
    print(
        f"{args.architecture},{args.layers},{args.side},{args.seed},{args.drops},"
        f"{result.sum_rate.mean():.3f},{result.iterations.double().mean():.1f},"
        f"{seconds:.1f},{peak_gb:.2f}"
    )


if __name__ == "__main__":
    main()
