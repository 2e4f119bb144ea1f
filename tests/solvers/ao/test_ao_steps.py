"""Each step of the algorithm against plain NumPy, finite differences or enumeration."""

import dataclasses
import itertools

import cvxpy as cp
import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsim import (
    AOSolver,
    Design,
    Geometry,
    LocalAOSolver,
    Problem,
    evaluate,
    optimize,
    sample_channels,
)
from torchsim.solvers.ao import _repair
from torchsim.solvers.ao._atom_search import search_atoms
from torchsim.solvers.ao._conic import Program
from torchsim.solvers.ao._drop import Drop
from torchsim.solvers.ao._integer import best_levels, through_cvxpy
from torchsim.solvers.ao._morphing import (
    MorphingStep,
    augmented_gradient,
    augmented_rate,
    rate_gradient,
)
from torchsim.solvers.ao._repair import balance
from torchsim.solvers.ao._steps import (
    _proposals,
    precoder_surrogate,
    update_phases,
    update_precoder,
)
from torchsim.solvers.ao._surrogate import Surrogate

SMALL = Geometry(layers=3, atoms=(3, 2), antennas=3, gaps=(1.0, 0.9, 0.9))
ONE_WATT = 30


def never():
    return False


class Case:
    """A random point of a one-drop problem at 1 W, with QoS at `share` of its rates."""

    def __init__(self, seed=0, share=0.5, geometry=SMALL, noise_dbm=-115, **options):
        channel = sample_channels(1, 3, seed)
        problem = Problem(geometry, channel, power_dbm=ONE_WATT, noise_dbm=noise_dbm, **options)
        stack = optimize(problem, init="random", seed=seed, max_iterations=0).design
        # Zero-forcing would leave so little signal that no step could move.
        w = np.random.default_rng(seed).normal(size=(3, 3, 2)) @ [1, 1j]
        start = evaluate(problem, Design(stack.phases, stack.morph, w / np.linalg.norm(w)))
        self.problem = problem.replace(min_rate=share * start.rates)
        self.drop = Drop.of(self.problem, 0)
        self.point = self.drop.point(start.phases, start.morph, start.precoder[0])
        self.weights = (problem.user_weights[0] / problem.user_weights.max()).numpy()

    def true_rates(self, point=None, **changes):
        point, problem = point or self.point, self.problem
        parts = {"phases": point.phases[0], "morph": point.morph[0], "w": point.precoder}
        phases, morph, w = map(np.asarray, (parts | changes).values())
        g = plain.cascade(problem.geometry, problem.channel, 0, phases, morph, problem.passive)
        return plain.rates(g, w, problem.noise_dbm)

    def last_layer(self):
        """The surrogate in the last layer's responses, built from the plain model."""
        problem, point = self.problem, self.point
        phases, morph = point.phases[0].numpy().copy(), point.morph[0]
        responses, phases[-1] = np.exp(1j * phases[-1]), 0
        h = plain.user_channels(problem.geometry, problem.scaled_channel, 0, morph[-1])
        arriving = plain.transfer(problem.geometry, phases, morph) @ point.precoder.numpy()
        return Surrogate(self.drop, point.reception, h[:, None] * arriving.T, responses)


@pytest.mark.parametrize("passive", [False, True])
@pytest.mark.parametrize("architecture", ["dsim", "hsim", "sfim"])
def test_the_gradient_matches_finite_differences(architecture, passive):
    geometry = Geometry(layers=5, atoms=(3, 2), antennas=3, gaps=(1, 0.9, 0.8, 0.8, 0.9))
    case = Case(geometry=geometry, architecture=architecture, passive=passive)
    factors, morph = np.array([1.0, 3.0, 0.5]), case.point.morph[0].numpy()
    step = np.random.default_rng(0).normal(0, 1e-6, morph.shape) * case.drop.limits.upper
    change = factors @ (case.true_rates(morph=morph + step) - case.true_rates(morph=morph - step))
    gradient = rate_gradient(case.drop, case.point, torch.from_numpy(factors))[0].numpy()
    assert (gradient * step).sum() == pytest.approx(change / 2, rel=1e-6)


def test_the_augmented_rate_and_its_gradient_penalise_only_the_users_who_fall_short():
    case, omega = Case(share=torch.tensor([2.0, 0.5, 1.5]), weights=[1, 2, 0.5]), 1e-3
    morph, thresholds = case.point.morph[0].numpy(), case.drop.thresholds.numpy()

    def plain_value(morph):
        rates = case.true_rates(morph=morph)
        slack = np.maximum(0, rates - thresholds)
        return case.weights @ rates - ((thresholds - rates + slack) ** 2).sum() / (2 * omega)

    assert augmented_rate(case.drop, case.point, omega) == pytest.approx(plain_value(morph))
    step = np.random.default_rng(0).normal(0, 1e-6, morph.shape)
    change = (plain_value(morph + step) - plain_value(morph - step)) / 2
    gradient = augmented_gradient(case.drop, case.point, omega)[0].numpy()
    assert (gradient * step).sum() == pytest.approx(change, rel=1e-6)


def test_a_falling_omega_rescues_morphing_steps_that_break_qos():
    def accepted(**settings):
        steps = (MorphingStep(LocalAOSolver(**settings), c.point, c.drop, never) for c in cases)
        return sum(bool(step(c.drop, c.point)) for step, c in zip(steps, cases, strict=True))

    cases = [Case(seed, 0.99, noise_dbm=-135, weights=[1, 0, 0]) for seed in range(8)]
    assert accepted(penalty=1e3, penalty_shrink=1 - 1e-9) <= 4
    assert accepted(penalty=1e3) >= 6


def test_a_step_is_kept_only_if_qos_holds_and_the_objective_has_not_fallen():
    old = Case().point.reception
    for gain, shortfall, kept in ((0, 0, True), (1, 1e-9, False), (-1e-9, 0, False)):
        new = dataclasses.replace(old, objective=old.objective + gain, shortfall=shortfall)
        assert new.is_no_worse_than(old) == kept


@given(st.integers(0, 1000), st.sampled_from([1e-3, 0.1, 1.0]), st.sampled_from([-90, -130]))
def test_the_surrogates_are_tight_and_never_above_the_true_rate(seed, size, noise_dbm):
    case = Case(seed, noise_dbm=noise_dbm, weights=[1, 2, 0.5])
    noise, phases = (
        np.random.default_rng(seed).normal(0, size, (3, 9)),
        case.point.phases[0].clone(),
    )
    phases[-1] += torch.from_numpy(noise[0, :6])
    w = case.point.precoder.numpy() + (noise[1] + 1j * noise[2]).reshape(3, 3)
    for surrogate, x, rates in (
        (case.last_layer(), np.exp(1j * phases[-1].numpy()), case.true_rates(phases=phases)),
        (precoder_surrogate(case.drop, case.point), w.ravel(), case.true_rates(w=w)),
    ):
        assert surrogate.value(surrogate.start) == pytest.approx(case.weights @ case.true_rates())
        assert surrogate.value(x) <= case.weights @ rates + 1e-12
        assert (rates >= case.drop.thresholds.numpy())[surrogate.margins(x) >= 0].all()


@pytest.mark.parametrize("share", [0, 0.99])
def test_the_precoder_step_solves_the_problem_as_the_paper_writes_it(share):
    case = Case(2, share, noise_dbm=-125, weights=[1, 2, 0.5])
    g, old = case.point.cascade.numpy(), case.point.reception.received.numpy()
    w, tau, varpi = cp.Variable((3, 3), complex=True), cp.Variable((3, 3)), cp.Variable((3, 3))
    others = 1 - np.eye(3)
    rest, old_rest = cp.sum(cp.multiply(others, varpi), 1) + 1, (others * abs(old) ** 2).sum(1) + 1
    constraints = [
        cp.norm(w, "fro") <= 1,
        cp.square(cp.abs(g @ w)) <= varpi,
        tau <= 2 * cp.real(cp.multiply(old.conj(), g @ w)) - abs(old) ** 2,
        cp.diag(tau) >= cp.multiply(2 ** case.drop.thresholds.numpy() - 1, rest),
    ]
    bound = case.weights @ (
        cp.log(cp.sum(tau, 1) + 1) - np.log(old_rest) - (rest - old_rest) / old_rest
    )
    best = cp.Problem(cp.Maximize(bound), constraints[: 4 if share else 3]).solve("CLARABEL")
    found, failures = update_precoder(case.drop, case.point)
    value = precoder_surrogate(case.drop, case.point).value(found.precoder.numpy().ravel())
    assert failures == 0 and value == pytest.approx(best / np.log(2), rel=1e-5)


def test_the_relaxed_phase_step_solves_the_papers_problem_over_the_unit_discs():
    case = Case(2, 0.9, noise_dbm=-125, weights=[1, 2, 0.5])
    surrogate, x = case.last_layer(), cp.Variable(6, complex=True)
    old, new = surrogate.maps @ surrogate.start, cp.vstack([maps @ x for maps in surrogate.maps])
    nu = 2 * cp.real(cp.multiply(old.conj(), new)) - abs(old) ** 2
    rest = cp.sum(cp.multiply(1 - np.eye(3), cp.square(cp.abs(new))), 1) + 1
    old_rest = ((1 - np.eye(3)) * abs(old) ** 2).sum(1) + 1
    bound = cp.log(cp.sum(nu, 1) + 1) - np.log(old_rest) - (rest - old_rest) / old_rest
    qos = cp.diag(nu) >= cp.multiply(2 ** case.drop.thresholds.numpy() - 1, rest)
    best = cp.Problem(cp.Maximize(case.weights @ bound), [cp.abs(x) <= 1, qos]).solve("CLARABEL")
    relaxed = Program("responses", 3, 6, "CLARABEL", None)
    found = relaxed.maximise(surrogate.scaled(6**0.5), surrogate.start)
    assert surrogate.value(found) == pytest.approx(best / np.log(2), rel=1e-5)


def test_a_rising_penalty_pushes_the_relaxed_responses_onto_the_unit_circle():
    surrogate = Case(0, 0, noise_dbm=-135).last_layer()
    first, *_, last = _proposals(surrogate, None, AOSolver(), never)
    assert abs(first).min() < 0.9 and abs(last).min() > 0.999


def enumerated_maximum(surrogate):
    choices = np.array(list(itertools.product([1, 1j, -1, -1j], repeat=len(surrogate.start))))
    return max(surrogate.value(x) for x in choices if surrogate.margins(x).min() >= 0)


@pytest.mark.parametrize(("seed", "share"), [(0, 0), (1, 0), (2, 0.9), (3, 0.5)])
def test_the_integer_step_finds_the_maximum_that_enumeration_finds(seed, share):
    case = Case(seed, share, Geometry(layers=2, atoms=(3, 2), antennas=3), -112, bits=2)
    surrogate, exact = case.last_layer(), AOSolver(integer_gap=0, integer_nodes=10**6)
    best = enumerated_maximum(surrogate)
    assert surrogate.value(best_levels(surrogate, 2, exact, never)) == pytest.approx(best, 1e-6)
    assert best > 1.02 * surrogate.objective


def test_the_route_of_other_integer_solvers_finds_it_too():
    case = Case(3, 0.2, Geometry(layers=2, atoms=(2, 2), antennas=3), -105, bits=2)
    surrogate = case.last_layer()
    found = through_cvxpy(surrogate, 2, AOSolver(integer_gap=0))
    assert surrogate.value(found) == pytest.approx(enumerated_maximum(surrogate), 1e-3)
    assert surrogate.value(found) > 1.02 * surrogate.objective


def test_the_integer_step_finds_what_the_atom_search_misses():
    gains = []
    for seed in range(4):
        case = Case(seed, 0.5, Geometry(layers=2, atoms=(4, 3), antennas=3), -112, bits=2)
        surrogate = case.last_layer()
        found = best_levels(surrogate, 2, AOSolver(), never), search_atoms(surrogate, 2, 30)
        gains.append(surrogate.value(found[0]) - surrogate.value(found[1]))
    assert min(gains) > -1e-9 and max(gains) > 1e-3


@given(st.integers(0, 1000), st.sampled_from([1, 2, 4]), st.sampled_from([0, 0.9]))
def test_no_single_atom_can_improve_on_the_atom_search(seed, bits, share):
    surrogate = Case(seed, share, bits=bits).last_layer()
    found = search_atoms(surrogate, bits, 100)
    gain = surrogate.value(found) - surrogate.objective
    assert gain >= 0 and surrogate.margins(found).min() >= -1e-12
    for atom, level in np.ndindex(6, 2**bits):
        other = np.where(np.arange(6) == atom, np.exp(2j * np.pi * level / 2**bits), found)
        if surrogate.margins(other).min() >= 0:
            assert surrogate.value(other) <= surrogate.value(found) + 0.01 * gain + 1e-12


@pytest.mark.parametrize("bits", [None, 2, 6])
@pytest.mark.parametrize("settings", [AOSolver(integer_nodes=5), LocalAOSolver()])
def test_every_step_keeps_qos_and_the_true_rate(settings, bits):
    case = Case(5, 0.9, bits=bits, weights=[1, 2, 0.5])
    drop, point, thresholds = case.drop, case.point, case.drop.thresholds.numpy()
    morphing = MorphingStep(settings, point, drop, never)
    steps = [
        lambda point: morphing(drop, point) or point,
        lambda point: update_precoder(drop, point)[0],
        lambda point: update_phases(drop, point, settings, never)[0],
    ]
    values = [case.weights @ case.true_rates()]
    for step in steps * 2:
        point = step(point)
        rates = case.true_rates(point)
        np.testing.assert_allclose(point.reception.rates, rates, rtol=1e-8)
        assert (rates >= thresholds * (1 - 1e-6)).all()
        values.append(case.weights @ rates)
    gains = np.diff(values).reshape(2, 3)
    assert gains.min() > -1e-10 and (gains.sum(0) > 1e-4).all()


def test_balancing_reaches_the_targets_exactly_when_a_cone_program_does():
    g, targets = Case(1).point.cascade.numpy(), np.array([1.0, 0.01, 0.3])
    found = balance(g, targets, diagonal=False)
    reached = 2 ** plain.rates(g, found.precoder, ONE_WATT) - 1
    np.testing.assert_allclose(reached, found.share * targets, rtol=1e-8)
    w = cp.Variable((3, 3), complex=True)
    cones = [
        cp.real(g[k] @ w[:, k]) * np.sqrt(1 + 1 / reached[k]) >= cp.norm(cp.hstack([g[k] @ w, 1]))
        for k in range(3)
    ]
    least_amplitude = cp.Problem(cp.Minimize(cp.norm(w, "fro")), cones).solve("CLARABEL")
    assert least_amplitude == pytest.approx(1, rel=1e-5)


def test_the_repair_weights_each_rate_by_its_effect_on_the_balanced_sinr(monkeypatch):
    case, seen = Case(1, noise_dbm=-105), []
    g, targets = case.point.cascade.numpy(), np.array([7.0, 0.5, 2.0])
    drop = dataclasses.replace(case.drop, thresholds=torch.from_numpy(np.log2(1 + targets)))
    found = balance(g, targets, diagonal=False)
    rates = np.log2(1 + found.share * targets)
    # The multiplier of a rate is the power that one more bit for that user would take.
    costs = [1 - balance(g, 2 ** (rates + 1e-6 * one) - 1, False).share for one in np.eye(3)]
    start = drop.with_precoder(case.point, case.point.precoder)
    monkeypatch.setattr(_repair, "update_phases", lambda d, p, *_: seen.append(d) or (p, 0))
    _repair.repair(drop, start, LocalAOSolver(repair_rounds=1), never)
    np.testing.assert_allclose(seen[0].weights, costs / np.max(costs), rtol=1e-3)
