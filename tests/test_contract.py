"""Atoms, models and objectives, ours and a user's, through optimize, save, load and sweep."""

from dataclasses import dataclass

import numpy as np
import own
import plain
import pytest
import torch

import torchsim
from torchsim import Band, Design, Dipoles, Geometry, Problem, Status, Sweep, evaluate, optimize
from torchsim.model.diffraction._model import Diffraction
from torchsim.problem.objectives._named import OBJECTIVES
from torchsim.solvers.driver._cascade import Cascade

STACK = {"layers": 2, "atoms": (2, 2), "antennas": 2, "gaps": 1.0}
USERS = {"users": 2, "broadside": True}
GEOMETRY, CHANNEL = Geometry(**STACK), torchsim.sample_channels(2, **USERS)
PROBES = torchsim.sample_channels(1, 1, seed=1, broadside=True).scaled(0.3)
RUN = {"init": "zf", "max_iterations": 2, "solver": torchsim.FastSolver(effort=0.1)}

ATOMS = {
    "ideal": {},
    "bits": {"bits": 2},
    "table": {"atom": torchsim.AtomTable(own.uneven_s21(5))},
    "Atom": {"atom": own.Lossy()},
}
MODELS = {
    "diffraction": "diffraction",
    "dipoles": "dipoles",
    "transfer": own.Diagonal(),
    "cascade": own.InPhases(),
}
# Each objective's arguments, and its value from the rates, G over the noise, W and the probe's G.
GOALS = {
    "sum-rate": ({"weights": [1, 2]}, lambda r, g, w, e: r @ [1, 2]),
    "max-min": ({}, lambda r, g, w, e: r.min()),
    "min-power": ({"min_rate": 0.02}, lambda r, g, w, e: 10 * np.log10(watts(w)) + 30),
    "secrecy": (
        {"probes": PROBES},
        lambda r, g, w, e: (r - plain.rates(e.repeat(2, 0), w, 30)).clip(0).sum(),
    ),
    "capacity": (
        {},
        lambda r, g, w, e: np.log2(1 + np.linalg.svd(g @ w, compute_uv=False) ** 2).sum(),
    ),
    "energy-efficiency": ({}, lambda r, g, w, e: r.sum() / (watts(w) + 1)),
    "EnergyEfficiency": (
        {"objective": torchsim.EnergyEfficiency(2, 0.5, 0.1)},
        lambda r, g, w, e: r.sum() / (2 * watts(w) + 2.8),
    ),
    "function": ({"objective": own.root_rates}, lambda r, g, w, e: np.sqrt(r + 0.1).sum()),
    "value": ({"objective": own.Satisfaction()}, lambda r, g, w, e: np.tanh(r / 3).sum()),
    "score": ({"objective": own.PerWatt()}, lambda r, g, w, e: r.sum() / (watts(w) + 1)),
}
# Every atom meets every model, and every objective meets every atom and every model. A model
# that takes phases takes no `atom`.
CASES = [
    (list(ATOMS)[(row + column) % (2 if model == "cascade" else 4)], model, goal)
    for row, goal in enumerate(GOALS)
    for column, model in enumerate(MODELS)
]


def watts(precoder):
    return np.linalg.norm(precoder) ** 2


def test_the_contract_has_every_named_objective():
    assert set(OBJECTIVES) <= set(GOALS)


def options_of(atom, model, goal):
    return {"objective": goal, "propagation": MODELS[model]} | ATOMS[atom] | GOALS[goal][0]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """The rows of one sweep with a scheme for each case. To save time, most only score a start."""
    schemes = {
        " ".join(case): options_of(*case) | ({} if case[2] == "score" else {"max_iterations": 0})
        for case in CASES
    }
    spec = Sweep("all", {"power_dbm": [40]}, STACK | USERS | RUN, schemes)
    report = torchsim.sweep(spec, out=tmp_path_factory.mktemp("sweep"), drops=2, workers=1)
    assert not report.failures
    return report.rows["all"]


@pytest.mark.parametrize(("atom", "model", "goal"), CASES)
def test_contract(tmp_path, swept, atom, model, goal):
    options, (_, value) = options_of(atom, model, goal), GOALS[goal]
    problem = Problem(GEOMETRY, CHANNEL, power_dbm=40, **options)
    result = optimize(problem, **RUN)
    assert result.feasible.all()
    gained = result.history[:, -1] - result.history[:, 0]
    assert (gained < 0).all() if goal == "min-power" else (gained > 0).all()

    hardware = {"atom": problem.atom, "propagation": problem.propagation}
    stack = result.phases, result.morph
    g, e = (
        torchsim.cascaded_channel(GEOMETRY, each, *stack, states=result.states, **hardware).numpy()
        * 10**6.7
        for each in (CHANNEL, PROBES)
    )
    for drop, w in enumerate(result.precoder.numpy()):
        plain.check_hardware(problem, *(part[drop].numpy() for part in stack))
        true = value(plain.rates(g[drop], w, 30), g[drop], w, e[drop])
        assert result.objective_value[drop].item() == pytest.approx(true) and watts(w) < 10.00001

    result.save(tmp_path / "run.npz")
    loaded = torchsim.load_result(tmp_path / "run.npz")
    assert repr(loaded) == repr(result)
    code = {
        name: given
        for name, given in options.items()
        if getattr(given, "__module__", None) == own.__name__
    }
    if code:
        with pytest.raises(ValueError, match=r"give it again with problem\.replace"):
            evaluate(loaded.problem, loaded.design)
    again = evaluate(loaded.problem.replace(**code), loaded.design)
    assert again.feasible.all()
    torch.testing.assert_close(again.objective_value, result.objective_value)

    rows = [row for row in swept if row["scheme"] == f"{atom} {model} {goal}"]
    start = optimize(problem, init="zf", max_iterations=0) if goal != "score" else result
    found = [row["objective_value"] for row in rows]
    # A sweep has seeds of its own.
    np.testing.assert_allclose(found, start.objective_value, 0.3 if start is result else 1e-7)


@pytest.mark.parametrize("atom", ["table", "Atom"])
def test_a_model_that_takes_phases_refuses_an_atom(atom):
    with pytest.raises(ValueError, match=r"atom: expected None with InPhases.*transfer"):
        Problem(GEOMETRY, CHANNEL, propagation=own.InPhases(), **ATOMS[atom])


def test_the_solver_takes_a_models_own_gradient():
    before = own.DiagonalSlopes.calls
    optimize(Problem(GEOMETRY, CHANNEL, propagation=own.Diagonal()), max_iterations=1)
    assert own.DiagonalSlopes.calls >= before + 20


class Empty(Dipoles):
    pass


@pytest.mark.parametrize("atom", ["ideal", "bits", "table"])
def test_an_empty_subclass_of_dipoles_takes_the_same_route(atom):
    problems = [
        Problem(GEOMETRY, CHANNEL, propagation=m, **ATOMS[atom]) for m in (Dipoles(), Empty())
    ]
    single = CHANNEL.to(torch.float32)
    routes = {
        type(each.stack.hardware.linearize(each.limits, single, None, True)) for each in problems
    }
    assert len(routes) == 1 and torchsim.Linearization not in routes
    ours, theirs = (optimize(each, max_iterations=2) for each in problems)
    assert ours.history.equal(theirs.history) and ours.phases.equal(theirs.phases)


def squeezed(base):
    class Squeezed(base):
        def transfer(self, geometry, channel, responses, morph):
            return super().transfer(geometry, channel, 0.9 * responses**2, morph / 2)

    return Squeezed()


def turned(base):
    class Turned(base):
        def cascade(self, geometry, channel, phases, morph):
            return super().cascade(geometry, channel, phases + phases.sin(), morph / 2)

    return Turned()


SUBCLASSES = [make(base) for make in (squeezed, turned) for base in (Dipoles, Diffraction)]


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"propagation": model} for model in [*SUBCLASSES, own.Diagonal()]]
    + [
        {"propagation": model, "atom": atom}
        for model in ("diffraction", "dipoles")
        for atom in (own.Lossy(), own.dispersive_table())
    ],
)
def test_the_solvers_gradient_is_that_of_the_models_own_physics(options, compiled):
    problem = Problem(GEOMETRY, CHANNEL, band=Band(28e9, 3e9, 2), **options)
    random = torch.Generator().manual_seed(0)
    angles, morph, *steps = torch.rand(4, 2, 2, 4, generator=random, dtype=torch.float64)
    angles, morph = 6 * angles, 0.2 * morph
    weights = torch.randn(2, 2, 2, 2, generator=random, dtype=torch.complex128)
    like = angles.float() if compiled else angles
    cascades = Cascade(
        problem.stack, problem.downlink.receivers, like.dtype, None, compiled=compiled
    )
    g, pullback = cascades(angles.to(like), morph.to(like))
    torch.testing.assert_close(
        g.to(weights), problem.downlink.cascade(angles, morph), rtol=1e-3, atol=1e-4
    )
    for index, slope in enumerate(pullback(weights.to(g))):
        step = [1e-6 * steps[part] * (part == index) for part in range(2)]
        ends = [
            problem.downlink.cascade(angles + sign * step[0], morph + sign * step[1])
            for sign in (1, -1)
        ]
        change = (weights * (ends[0] - ends[1])).real.sum() / 2
        assert (slope * step[index]).sum().item() == pytest.approx(change.item(), rel=2e-3)


@pytest.mark.parametrize("model", SUBCLASSES)
def test_a_subclass_is_optimised_for_its_own_physics(model):
    result = optimize(Problem(GEOMETRY, CHANNEL, propagation=model), init="zf", max_iterations=2)
    g = model.cascade(GEOMETRY, CHANNEL, result.phases, result.morph)
    torch.testing.assert_close(result.rates, torchsim.rates(g, result.precoder))
    assert (
        not result.problem.stack.hardware.is_papers
        and (result.sum_rate > result.history[:, 0]).all()
    )


@dataclass
class Own:
    """A solver that is one function of the problem and the start."""

    improve: object
    name = "own"

    def working_bytes(self, problem):
        return 0

    def solve(self, problem, start, run):
        design, ones = self.improve(problem, start), torch.ones(problem.drops, dtype=torch.long)
        history = torch.stack([evaluate(problem, each).sum_rate for each in (start, design)], 1)
        return torchsim.Outcome(design, (Status.CONVERGED,) * len(ones), ones, history, 0 * ones)


def plain_adam(problem, start):
    phases = start.phases.requires_grad_()
    adam = torch.optim.Adam([phases], lr=0.1)
    for _ in range(10):
        adam.zero_grad()
        g = torchsim.cascaded_channel(problem.geometry, problem.channel, phases, start.morph)
        (-torchsim.rates(g, start.precoder).sum()).backward()
        adam.step()
    return Design(phases, start.morph, start.precoder)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_users_solver_may_be_a_plain_adam_loop(mode):
    with mode():
        result = optimize(Problem(GEOMETRY, CHANNEL), solver=Own(plain_adam), init="zf")
    assert (result.sum_rate > 1.1 * result.history[:, 0]).all()
    assert not result.phases.requires_grad and not result.remarks


@pytest.mark.parametrize(
    ("options", "part", "added", "limit"),
    [
        ({}, "precoder", 1.0, "the power budget of 25 dBm"),
        ({}, "morph", 0.6, "the sfim shape's limits"),
        ({"architecture": "rsim"}, "morph", 0.1, "the rsim shape's limits"),
        ({"bits": 2}, "phases", 0.3, "the levels of bits=2"),
        (ATOMS["table"], "phases", 0.01, "the atom's states"),
        ({"precoding": "diagonal"}, "precoder", -0.01, "diagonal precoding"),
        ({"shared": "phases"}, "phases", 0.3, "the shared phases"),
    ],
)
def test_an_invalid_design_is_replaced_and_its_limit_is_named(options, part, added, limit):
    def spoil(problem, start):
        getattr(start, part)[1] += added
        return start

    problem = Problem(GEOMETRY, CHANNEL, **options)
    result = optimize(problem, solver=Own(spoil), init="zf")
    start = optimize(problem, init="zf", max_iterations=0)
    assert result.feasible.all() and result.rates.equal(start.rates)
    (remark,) = result.remarks
    assert remark.startswith(f"The solver's design breaks {limit}") and remark in repr(result)


@pytest.mark.parametrize(
    "function",
    [
        lambda rates: -rates.sum(1),
        lambda rates: rates[:, 0] - 0.1 * rates[:, 1],
        lambda rates: rates.sum(1) ** 2 / rates.square().sum(1),
        lambda rates: -(rates - 8).square().sum(1),
    ],
)
def test_an_objective_that_falls_with_a_rate_is_refused_with_what_to_use(function):
    with pytest.raises(ValueError, match=r"not to fall when a rate rises.*score\(self, link\)"):
        Problem(GEOMETRY, CHANNEL, objective=function)


def test_an_objective_that_falls_with_a_rate_works_as_a_score():
    class Exactly(torchsim.Objective):
        def score(self, link):
            return -(link.rates - link.weights).square().sum(1)

    problem = Problem(GEOMETRY, CHANNEL, "rsim", power_dbm=50, weights=[1, 2], objective=Exactly())
    result = optimize(problem, init="zf", solver=torchsim.FastSolver(effort=0.1), max_iterations=8)
    np.testing.assert_allclose(result.rates, [[1, 2]] * 2, atol=0.01)
