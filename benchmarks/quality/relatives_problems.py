"""Small problems drawn over all options of `Problem`, from far under the noise to far above it."""

import numpy as np
import torch

import torchsim

DROPS = 4
PROBES = 2
NOISE_DBM = -104.0
POWERS_DBM = (5, 60)  # sum rates from about 0.01 to 60 bit/s/Hz
BAND = torchsim.Band(28e9, 1.4e9, 3)
_SCOUTING_ITERATIONS = 3


class Draw:
    """The random choices of one pair."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.random = np.random.default_rng([seed, 1])
        # The other problems keep to the paper's model and objectives, which take a tenth as long.
        self.goes_beyond = self.chance(0.5)

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def between(self, low: float, high: float) -> float:
        return round(float(self.random.uniform(low, high)), 2)

    def whole(self, low: int, high: int) -> int:
        return int(self.random.integers(low, high + 1))


def fair_rates(rates):
    """Proportional fairness, as the geometric mean of the rates."""
    return (rates + 1e-9).log().mean(1).exp()


class SensingAndRate(torchsim.Objective):
    """The sum rate plus the rate at which the first probe could hear all streams together."""

    def score(self, link):
        sensing = (1 + link.probe_w[:, 0] / link.probe_noise_w[:, 0]).log2()
        return link.rates.sum(1) + sensing


class Contrast(torchsim.Objective):
    """The first probe's share of the power at all probes. The total power does not matter."""

    def score(self, link):
        return link.probe_w[:, 0] / link.probe_w.sum(1)


def drawn_table(draw: Draw) -> torchsim.AtomTable:
    """A cell whose loss depends on its phase, one with two resonances, or scattered states."""
    kind = draw.pick("lossy", "resonant", "scattered")
    if kind == "lossy":
        count = draw.pick(4, 8, 16, 64)
        angles = 2 * np.pi * np.arange(count) / count
        least = draw.between(0.2, 0.8)
        s21 = (least + (1 - least) * ((1 + np.sin(angles)) / 2) ** 1.6) * np.exp(1j * angles)
    elif kind == "resonant":
        detuning = np.linspace(-1, 1, draw.whole(5, 12)) * draw.between(2, 5)
        width = draw.between(1.02, 1.2)
        first = 1 / (width + 1j * detuning[:, None])
        second = 1 / (width + 1j * (detuning + 0.1))
        s21 = (1 - first - second).ravel()
    else:
        count = draw.pick(6, 12, 40, 100)
        s21 = draw.random.uniform(0.1, 1, count) * np.exp(2j * np.pi * draw.random.random(count))
    return torchsim.AtomTable(s21)


def drawn_system(draw: Draw) -> torchsim.Problem:
    """The hardware and the users, for the sum rate and without limits on the link."""
    dipoles = draw.goes_beyond and draw.chance(0.2)
    diagonal = draw.chance(0.15)
    users = draw.whole(1, 4)
    longest_side = 4 if dipoles else 5
    geometry = torchsim.Geometry(
        layers=draw.whole(1, 2 if dipoles else 4),
        atoms=(draw.whole(3, longest_side), draw.whole(3, longest_side)),
        antennas=draw.whole(users if diagonal else max(users - 1, 2), 5),
        gaps=draw.between(0.8, 2.5),
        morph_range=draw.between(0.15, 0.6),
        max_step=draw.pick(None, None, None, None, None, 0.2),
    )
    if not dipoles and draw.chance(0.2):
        channel = torchsim.sample_rayleigh(geometry, DROPS, users, draw.seed)
    else:
        broadside = dipoles or draw.chance(0.7)
        channel = torchsim.sample_channels(DROPS, users, draw.seed, broadside=broadside)
    options = {
        "architecture": draw.pick("rsim", "rsim", "dsim", "hsim", "sfim", "sfim"),
        "power_dbm": draw.whole(*POWERS_DBM),
    }
    if dipoles:
        options["propagation"] = "dipoles"
    elif draw.chance(0.2):
        options["passive"] = True
    if diagonal:
        options["precoding"] = "diagonal"
    if draw.chance(0.05 if draw.goes_beyond else 0.3):
        options["bits"] = draw.whole(1, 3)
    elif draw.goes_beyond and draw.chance(0.1):
        options["atom"] = drawn_table(draw)
    if draw.goes_beyond and draw.chance(0.1):
        options["band"] = BAND
    if draw.chance(0.15):
        options["noise_dbm"] = [NOISE_DBM + draw.whole(-10, 10) for _ in range(users)]
    if draw.goes_beyond and draw.chance(0.1):
        options["shared"] = draw.pick(("morph",), ("morph", "phases"))
        options["group_size"] = 2
    return torchsim.Problem(geometry, channel, **options)


def with_probes(draw: Draw, problem: torchsim.Problem) -> torchsim.Problem:
    if problem.probes is not None:
        return problem
    # The users' seeds stay far under this offset.
    probes = torchsim.sample_channels(DROPS, PROBES, draw.seed + 10**6, broadside=True)
    return problem.replace(probes=probes)


def _scouted(problem: torchsim.Problem, objective: str) -> torchsim.Result:
    """A short run without limits, which tells what levels are within reach."""
    plain = problem.replace(
        objective=objective, weights=None, min_rate=None, min_probe_dbm=None, max_probe_dbm=None
    )
    return torchsim.optimize(plain, max_iterations=_SCOUTING_ITERATIONS, workers=1)


def with_min_rate(draw: Draw, problem: torchsim.Problem) -> torchsim.Problem:
    fair = _scouted(problem, "max-min").rates
    lowest = fair.amin(1, keepdim=True).expand_as(fair)
    return problem.replace(min_rate=draw.between(0.2, 0.9) * lowest)


def with_probe_limit(draw: Draw, problem: torchsim.Problem, side: str) -> torchsim.Problem:
    """A limit that the design for the sum rate breaks in most drops."""
    problem = with_probes(draw, problem)
    usual_dbm = _scouted(problem, "sum-rate").probe_dbm.median(0).values
    if side == "max_probe_dbm":
        return problem.replace(max_probe_dbm=(usual_dbm - draw.whole(3, 30)).round().tolist())
    return problem.replace(min_probe_dbm=[round(float(usual_dbm[0])) + draw.whole(0, 6), None])


def with_objective(draw: Draw, problem: torchsim.Problem) -> torchsim.Problem:
    names = ["sum-rate", "sum-rate", "weighted", "max-min", "min-power"]
    if draw.goes_beyond:
        names += ["secrecy", "efficiency"] * 2 + ["capacity", "function", "sensing", "contrast"]
    name = draw.pick(*names)
    if name == "weighted":
        return problem.replace(weights=[draw.between(0.3, 3) for _ in range(problem.users)])
    if name in ("min-power", "contrast"):
        problem = with_min_rate(draw, problem)
    if name in ("secrecy", "sensing", "contrast"):
        problem = with_probes(draw, problem)
    objectives = {
        "efficiency": torchsim.EnergyEfficiency(static_w=draw.pick(0.01, 0.1, 1.0)),
        "function": fair_rates,
        "sensing": SensingAndRate(),
        "contrast": Contrast(),
    }
    return problem.replace(objective=objectives.get(name, name))


def drawn_problem(draw: Draw) -> torchsim.Problem:
    problem = with_objective(draw, drawn_system(draw))
    if problem.min_rate is None and problem.objective != "capacity" and draw.chance(0.2):
        problem = with_min_rate(draw, problem)
    if draw.goes_beyond and draw.chance(0.25):
        side = draw.pick("max_probe_dbm", "max_probe_dbm", "min_probe_dbm")
        problem = with_probe_limit(draw, problem, side)
    return problem


def described(problem: torchsim.Problem) -> str:
    """The sizes, and the options that are set."""
    geometry = problem.geometry
    objective = problem.objective
    words = [
        getattr(objective, "name", getattr(objective, "__name__", objective)),
        f"{problem.architecture} {geometry.layers}x{geometry.atoms[0]}x{geometry.atoms[1]}",
        f"K={problem.users} M={geometry.antennas} {problem.power_dbm:g} dBm",
    ]
    present = {
        "dipoles": problem.propagation == "dipoles",
        "passive": problem.passive,
        "diagonal": problem.precoding == "diagonal",
        f"{problem.bits} bits": problem.bits is not None,
        getattr(problem.atom, "name", ""): problem.atom is not None,
        "max_step": geometry.max_step is not None,
        "matrix": problem.channel.matrix is not None,
        "shared": bool(problem.shared),
    }
    for name in ("band", "weights", "min_rate", "min_probe_dbm", "max_probe_dbm"):
        present[name] = getattr(problem, name) is not None
    return ", ".join(words + [name for name, is_set in present.items() if is_set])


def merit(result: torchsim.Result) -> torch.Tensor:
    """[B]: positive, and higher for a better design; 0 where a limit is missed.

    The least power counts as 1 / watts. Drops that share a design get their group's mean.
    """
    problem = result.problem
    value = result.objective_value
    if problem.objective == "min-power":
        value = 10 ** (3 - value / 10)
    if not problem.shared:
        return value * result.feasible
    groups = (-1, problem.group_size)
    mean = value.view(groups).mean(1)
    if problem.objective == "min-power":  # a group's objective is its mean in dBm
        mean = value.log().view(groups).mean(1).exp()
    return (mean * result.feasible.view(groups).all(1)).repeat_interleave(problem.group_size)
