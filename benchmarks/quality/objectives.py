"""Max-min, least power, shared variables and robust designs, each beside its rival.

Usage: python -m benchmarks.quality.objectives [--cases FOLDER] [--parts fair shared robust scaling]
"""

import argparse
import time

import torch

import torchsim
from benchmarks.common import add_drop_options, chosen_drops, hardware, interval, table, warm_up
from torchsim import Channel, Geometry, Problem

BISECTION_STEPS = 8
RATE_RANGE, DBM_RANGE, TARGET_RATE = (0.0, 8.0), (0.0, 40.0), 2.0
TRAINING_DROPS, TRAINING_SEEDS = 48, (1, 2, 3)
ERRORS = {"gain_error_db": -10, "angle_error": 0.035}
SAMPLES, FRESH_SAMPLES = 32, 512
STACK, EVERYTHING = ("morph", "phases"), ("morph", "phases", "precoder")


def timed(call, repeats: int = 1):
    """The result, and the least CPU time of the calls."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = call()
        times.append(time.process_time() - began)
    return result, min(times)


def bisect(feasible, good: float, bad: float, drops: int) -> torch.Tensor:
    """For each drop, the value nearest to `bad` for which `feasible` held."""
    goods, bads = (torch.full((drops,), end, dtype=torch.float64) for end in (good, bad))
    for _ in range(BISECTION_STEPS):
        middle = (goods + bads) / 2
        met = feasible(middle)
        goods, bads = torch.where(met, middle, goods), torch.where(met, bads, middle)
    return goods


def fair_rows(channel: Channel, architecture: str) -> list[list[str]]:
    plain = Problem(Geometry(), channel, architecture)
    fair = plain.replace(objective="max-min")
    least = plain.replace(objective="min-power", min_rate=TARGET_RATE, power_dbm=DBM_RANGE[1])

    def meets_rate(rate):
        return torchsim.optimize(plain.replace(min_rate=rate[:, None].expand(-1, 4))).feasible

    def meets_at(dbm):  # a problem has one budget, so the noise moves instead
        noise = (plain.noise_dbm + plain.power_dbm - dbm)[:, None].expand(-1, 4)
        return torchsim.optimize(plain.replace(min_rate=TARGET_RATE, noise_dbm=noise)).feasible

    rows, unit = [], None
    for name, call in [
        ("Sum rate: its lowest rate", lambda: torchsim.optimize(plain).rates.amin(1)),
        ('`"max-min"`: rate', lambda: torchsim.optimize(fair).rates.amin(1)),
        ("Bisection: rate", lambda: bisect(meets_rate, *RATE_RANGE, channel.drops)),
        ('`"min-power"`: dBm', lambda: torchsim.optimize(least).power_dbm),
        ("Bisection: dBm", lambda: bisect(meets_at, *DBM_RANGE[::-1], channel.drops)),
    ]:
        values, seconds = timed(call, 1 if name.startswith("Bisection") else 3)
        unit = unit or seconds
        rows.append(
            [
                name,
                f"{values.mean():.3f}",
                f"{1e3 * seconds / channel.drops:.0f} ms, {seconds / unit:.1f}×",
            ]
        )
    return rows


def fair(channel: Channel) -> None:
    rigid, morphing = (fair_rows(channel[:16], name) for name in ("rsim", "sfim"))
    rows = [[*one, *other[1:]] for one, other in zip(rigid, morphing, strict=True)]
    print(table([f"First {channel[:16].drops} drops", "RSIM", "time", "SFIM", "time"], rows))


def shared(channel: Channel) -> None:
    problem = Problem(Geometry(), channel)
    rows = [
        [name, f"{torchsim.optimize(each).sum_rate.mean():.2f}"]
        for name, each in (
            ("A design for each drop", problem),
            ("Flat layers, phases for each drop", problem.replace(architecture="rsim")),
        )
    ]
    for hold in (STACK[:1], STACK):
        for drops in (TRAINING_DROPS, 1):
            rates = []
            for seed in TRAINING_SEEDS:
                training = Problem(Geometry(), torchsim.sample_channels(drops, seed=seed))
                design = torchsim.optimize(training.replace(shared=hold)).design[0]
                rates.append(torchsim.optimize(problem, init=design, hold=hold).sum_rate.mean())
            each = ", ".join(f"{rate:.2f}" for rate in rates)
            mean = f"{sum(rates) / len(rates):.2f} ({each})"
            rows.append([f"{' and '.join(hold)} from {drops} other drop(s), held", mean])
    print(table(["SFIM", f"Sum rate (seeds {TRAINING_SEEDS} of the other drops)"], rows))


def robust(channel: Channel) -> None:
    known, rows = channel[:4], []
    blind = torchsim.optimize(Problem(Geometry(), known))
    copies = Problem(Geometry(), known.perturbed(SAMPLES, **ERRORS), group_size=SAMPLES)
    aware = torchsim.optimize(copies.replace(shared=EVERYTHING)).design[::SAMPLES]
    fresh = Problem(Geometry(), known.perturbed(FRESH_SAMPLES, **ERRORS, seed=1))
    owner = torch.arange(known.drops).repeat_interleave(FRESH_SAMPLES)
    for name, design in (("For the estimate", blind.design), (f"For {SAMPLES} copies", aware)):
        exact = torchsim.evaluate(blind.problem, design).sum_rate.mean()
        rates = torchsim.evaluate(fresh, design[owner]).sum_rate.view(known.drops, -1).mean(0)
        rows.append([name, f"{exact:.2f}", interval(rates)])
    print(table([f"Design, first {known.drops} drops", "No errors", "Fresh errors"], rows))


def scaling(_: Channel) -> None:
    rows = []
    for drops in (32, 128, 512):
        problem = Problem(Geometry(), torchsim.sample_channels(drops, seed=1), shared="morph")
        _, seconds = timed(lambda p=problem: torchsim.optimize(p, init="zf", max_iterations=5))
        rows.append([drops, f"{1e3 * seconds / drops:.1f}"])
    print(table(["Drops that share a shape", "ms per drop for 5 iterations"], rows))


PARTS = {part.__name__: part for part in (fair, shared, robust, scaling)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_drop_options(parser, drops=32)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    channel, source = chosen_drops(arguments)
    torch.set_num_threads(1)
    warm_up()
    torchsim.optimize(Problem(Geometry(), channel[0]), max_iterations=1)  # loads the learned start
    print(f"{source}; CPU time on one thread; {hardware()}\n")
    for name in arguments.parts:
        PARTS[name](channel)
        print(flush=True)


if __name__ == "__main__":
    main()
