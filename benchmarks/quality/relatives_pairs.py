"""Pairs of a problem and a known design: that of an easier relative, which is valid for it too.

Each relation takes a drawn problem, and may change it so that the relation applies.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch

import torchsim
from benchmarks.common import finished
from benchmarks.quality import relatives_problems as problems
from benchmarks.quality.relatives_problems import Draw

_ADAM_STEPS = 200
_ADAM_RATES = {"phases": 0.15, "morph": 0.02, "precoder": 0.03}
_ROOM = 0.97  # limits that are set from a known design leave it this much room


class Pair(NamedTuple):
    problem: torchsim.Problem
    known: torchsim.Design


def solved(problem: torchsim.Problem) -> torchsim.Result:
    return finished(torchsim.optimize(problem, workers=1))


def _with_geometry(problem: torchsim.Problem, **changes) -> torchsim.Problem:
    return problem.replace(geometry=dataclasses.replace(problem.geometry, **changes))


def _bending(draw: Draw, problem: torchsim.Problem) -> torchsim.Problem:
    if problem.architecture != "rsim":
        return problem
    return problem.replace(architecture=draw.pick("dsim", "hsim", "sfim"))


def fewer_states(draw: Draw, problem: torchsim.Problem) -> Pair:
    """Fewer bits, or only the strongest row of a table in each sector of the phase."""
    if problem.atom is None and problem.bits is None and draw.chance(0.4):
        problem = problem.replace(atom=problems.drawn_table(draw))
    if problem.atom is None:
        if problem.bits == 1:
            problem = problem.replace(bits=2)
        fewer = 3 if problem.bits is None else problem.bits - 1
        design = solved(problem.replace(bits=fewer)).design
        return Pair(problem, torchsim.Design(design.phases, design.morph, design.precoder))
    s21 = problem.atom.s21
    sectors = min(draw.pick(4, 8), len(s21) // 2)
    sector = (s21.angle() * sectors / (2 * np.pi)).round() % sectors
    rows = torch.stack([(s21.abs() * (sector == each)).argmax() for each in sector.unique()])
    design = solved(problem.replace(atom=torchsim.AtomTable(s21[rows]))).design
    return Pair(problem, dataclasses.replace(design, states=rows[design.states]))


def less_power(draw: Draw, problem: torchsim.Problem) -> Pair:
    """The design gets the larger budget too, unless that could break a limit or cost energy."""
    decibels = draw.pick(3, 10, 20)
    design = solved(problem).design
    counts_power = isinstance(problem.objective, torchsim.EnergyEfficiency)
    if not (counts_power or problem.objective == "min-power" or problem.max_probe_dbm is not None):
        design = dataclasses.replace(design, precoder=10 ** (decibels / 20) * design.precoder)
    return Pair(problem.replace(power_dbm=problem.power_dbm + decibels), design)


def less_range(draw: Draw, problem: torchsim.Problem) -> Pair:
    problem = _bending(draw, problem)
    shorter = draw.between(0.3, 0.8) * problem.geometry.morph_range
    return Pair(problem, solved(_with_geometry(problem, morph_range=shorter)).design)


def stiffer(draw: Draw, problem: torchsim.Problem) -> Pair:
    """A stiffer architecture, or power control in place of a full precoder."""
    can_be_diagonal = problem.precoding == "full" and problem.users <= problem.geometry.antennas
    if can_be_diagonal and draw.chance(0.2):
        return Pair(problem, solved(problem.replace(precoding="diagonal")).design)
    problem = _bending(draw, problem)
    architecture = "rsim"
    if problem.architecture == "sfim":
        architecture = draw.pick("hsim", "hsim", "dsim", "rsim")
    return Pair(problem, solved(problem.replace(architecture=architecture)).design)


def tighter_limit(draw: Draw, problem: torchsim.Problem) -> Pair:
    limits = (problem.min_rate, problem.max_probe_dbm, problem.min_probe_dbm)
    if all(limit is None for limit in limits):
        if problem.objective != "capacity" and (not draw.goes_beyond or draw.chance(0.3)):
            problem = problems.with_min_rate(draw, problem)
        else:
            side = draw.pick("max_probe_dbm", "min_probe_dbm")
            problem = problems.with_probe_limit(draw, problem, side)
    decibels = draw.pick(1, 3, 10)
    if problem.max_probe_dbm is not None:
        tighter = {"max_probe_dbm": [float(level) - decibels for level in problem.max_probe_dbm]}
    elif problem.min_probe_dbm is not None:
        tighter = {"min_probe_dbm": [float(problem.min_probe_dbm[0]) + min(decibels, 3), None]}
    else:
        tighter = {"min_rate": 1.1 * problem.thresholds}
    return Pair(problem, solved(problem.replace(**tighter)).design)


def other_objective(draw: Draw, problem: torchsim.Problem) -> Pair:
    """Half of the time, the minimum rates are set just under those of the other design."""
    others = [name for name in ("sum-rate", "max-min") if name != problem.objective]
    found = solved(problem.replace(objective=draw.pick(*others)))
    if problem.objective != "capacity" and draw.chance(0.5):
        # The least power needs a positive rate, also in a drop that serves no user.
        problem = problem.replace(min_rate=(_ROOM * found.rates).clamp(min=1e-12))
    return Pair(problem, found.design)


def other_channel(draw: Draw, problem: torchsim.Problem) -> Pair:
    """One subcarrier, or one user on it, is zero. The relative has the whole channel."""
    geometry = problem.geometry
    drawn = torchsim.sample_rayleigh(geometry, 3 * problem.drops, problem.users, draw.seed)
    whole = drawn.matrix.unflatten(0, (problem.drops, 3))
    holed = whole.clone()
    holed[:, draw.whole(0, 2), draw.pick(slice(None), 0)] = 0
    problem = problem.replace(
        channel=torchsim.Channel.from_matrix(whole), band=problems.BAND, propagation="diffraction"
    )
    known = solved(problem).design
    return Pair(problem.replace(channel=torchsim.Channel.from_matrix(holed)), known)


def plain_adam(draw: Draw, problem: torchsim.Problem) -> Pair:
    """What a user would write: Adam from the flat stack, with a free precoder of the whole budget.

    It knows no states, limits or groups, so the problem loses them. Where the objective needs
    minimum rates, Adam climbs the lowest rate, and the limit is set just under what it reached.
    """
    needs_rates = problem.objective == "min-power" or isinstance(
        problem.objective, problems.Contrast
    )
    lost = dict.fromkeys(("bits", "atom", "min_probe_dbm", "max_probe_dbm", "group_size"))
    problem = _with_geometry(problem.replace(shared=(), **lost), max_step=None)
    if not needs_rates:
        problem = problem.replace(min_rate=None)
        return Pair(problem, _adam_design(problem))
    known = _adam_design(problem.replace(objective="max-min"))
    rates = torchsim.evaluate(problem, known).rates
    return Pair(problem.replace(min_rate=_ROOM * rates), known)


def _link(problem: torchsim.Problem, design: torchsim.Design) -> torchsim.Link:
    subcarriers = 1 if problem.band is None else problem.band.subcarriers
    model = {"passive": problem.passive, "propagation": problem.propagation, "band": problem.band}

    def over_band(matrix):
        return matrix.reshape(problem.drops, subcarriers, *matrix.shape[-2:])

    def through_stack(channel):
        stack = design.phases, design.morph
        return over_band(torchsim.cascaded_channel(problem.geometry, channel, *stack, **model))

    g = through_stack(problem.channel)
    probe_g = g[:, :, :0] if problem.probes is None else through_stack(problem.probes)
    noise_dbm = torch.as_tensor(problem.noise_dbm, dtype=torch.float64)
    noise_w = (10 ** (noise_dbm / 10 - 3)).expand(problem.drops, problem.users)
    return torchsim.Link(
        channel=g,
        precoder=over_band(design.precoder),
        probe_channel=probe_g,
        noise_w=noise_w,
        weights=problem.user_weights,
        probe_noise_w=noise_w.amin(1, keepdim=True).expand(-1, probe_g.shape[2]),
        atoms=design.phases[0].numel(),
    )


def _value(objective, link: torchsim.Link) -> torch.Tensor:
    if isinstance(objective, torchsim.Objective):
        return objective.score(link)
    if callable(objective):
        return objective(link.rates)
    if objective == "sum-rate":
        return (link.weights * link.rates).sum(1)
    if objective == "max-min":
        return link.rates.amin(1)
    if objective == "secrecy":
        return (link.rates - link.probe_rates.amax(1)).sum(1)
    received = link.channel @ link.precoder / link.noise_w[:, None, :, None].sqrt()
    return (torch.eye(received.shape[2]) + received @ received.mH).logdet().real.mean(1)


def _adam_design(problem: torchsim.Problem) -> torchsim.Design:
    start = torchsim.optimize(problem, init="zf", max_iterations=0).design
    amplitude = 10 ** (problem.power_dbm / 20 - 1.5)
    used = torch.ones(start.precoder.shape[-2:])
    if problem.precoding == "diagonal":
        used = torch.eye(*used.shape)
    parts = {"phases": start.phases, "morph": start.morph, "precoder": start.precoder / amplitude}
    parts = {name: part.clone().requires_grad_() for name, part in parts.items()}
    groups = [{"params": [part], "lr": _ADAM_RATES[name]} for name, part in parts.items()]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-20)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _ADAM_STEPS)
    pinned = problem.channel.matrix is not None
    project = torchsim.MorphProjection(problem.geometry, problem.architecture, pinned_last=pinned)

    def design() -> torchsim.Design:
        precoder = parts["precoder"] * used
        precoder = amplitude * precoder / torch.linalg.matrix_norm(precoder, keepdim=True)
        return torchsim.Design(parts["phases"], parts["morph"], precoder)

    for _ in range(_ADAM_STEPS):
        optimizer.zero_grad()
        (-_value(problem.objective, _link(problem, design())).sum()).backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            parts["morph"].copy_(project(parts["morph"]))
    for part in parts.values():
        part.requires_grad_(False)
    return design()


# A band takes long, so the last relation comes less often.
RELATIONS = (
    fewer_states,
    less_power,
    less_range,
    stiffer,
    tighter_limit,
    other_objective,
    plain_adam,
) * 3 + (other_channel,)


def drawn_pair(seed: int) -> tuple[str, Pair]:
    """The name of the relation, and the pair."""
    draw = Draw(seed)
    relation = RELATIONS[seed % len(RELATIONS)]
    return relation.__name__.replace("_", " "), relation(draw, problems.drawn_problem(draw))
