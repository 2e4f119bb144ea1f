"""Max-min, min-power and custom objectives, against cone programs and each other."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsim as ts
from torchsim.problem._utility import power_sum

GEOMETRY = ts.Geometry(layers=2, atoms=(4, 4), antennas=4, gaps=1.0)
CHANNEL = ts.sample_channels(2, users=3, seed=5)
BOTH = ("morph", "phases")


def problem_of(**options):
    return ts.Problem(GEOMETRY, CHANNEL, **{"power_dbm": 45} | options)


@pytest.fixture(scope="module")
def stack():
    return ts.optimize(problem_of(precoding="diagonal", min_rate=1), init="zf", max_iterations=8)


def least_dbm(stack, drop, rates, precoding):
    """The least power for these rates through a fixed stack, as a second-order cone program."""
    g = ts.cascaded_channel(GEOMETRY, CHANNEL, stack.phases, stack.morph)[drop].numpy()
    g, w = g / 10 ** ((-104 - 30) / 20), cp.Variable((4, 3), complex=True)
    limits = [cp.multiply(1 - np.eye(4, 3), w) == 0] * (precoding == "diagonal")
    for k in np.flatnonzero(rates):
        others = cp.hstack([*(g[k] @ w[:, i] for i in range(3) if i != k), 1])
        limits.append(cp.real(g[k] @ w[:, k]) >= np.sqrt(2 ** rates[k] - 1) * cp.norm(others))
    norm = cp.Problem(cp.Minimize(cp.norm(cp.vec(w, "F"))), limits).solve("CLARABEL")
    return 20 * np.log10(norm) + 30


@pytest.mark.parametrize("precoding", ["full", "diagonal"])
@pytest.mark.parametrize("min_rate", [[1.0, 1.0, 1.0], [0.2, 0.0, 1.5]])
def test_the_least_power_is_that_of_the_cone_program(stack, min_rate, precoding):
    problem = problem_of(objective="min-power", min_rate=min_rate, precoding=precoding)
    result = ts.optimize(problem, init=stack.design, hold=BOTH)
    want = [least_dbm(stack, drop, np.array(min_rate), precoding) for drop in range(2)]
    np.testing.assert_allclose(result.power_dbm, want, atol=1e-4)
    np.testing.assert_allclose(result.rates, [min_rate] * 2, atol=1e-6)
    np.testing.assert_allclose(result.history[:, -1], result.power_dbm)
    assert result.feasible.all()


@pytest.mark.parametrize("precoding", ["full", "diagonal"])
@pytest.mark.parametrize("weights", [[1.0, 1.0, 1.0], [1.0, 0.0, 2.5]])
def test_max_min_rates_are_in_proportion_and_need_all_the_power(stack, weights, precoding):
    problem = problem_of(objective="max-min", weights=weights, precoding=precoding)
    result = ts.optimize(problem, init=stack.design, hold=BOTH)
    np.testing.assert_allclose(result.rates, np.outer(result.history[:, -1], weights), atol=1e-6)
    for drop in range(2):
        rates = result.history[drop, -1].item() * np.array(weights)
        assert least_dbm(stack, drop, rates, precoding) == pytest.approx(45, abs=1e-3)


def test_max_min_keeps_a_higher_minimum_rate(stack):
    level = ts.optimize(problem_of(objective="max-min"), init=stack.design, hold=BOTH).rates[:, 0]
    floor = torch.stack([level + 0.5, 0 * level, 0 * level], 1)
    problem = problem_of(objective="max-min", min_rate=floor)
    rates = ts.optimize(problem, init=stack.design, hold=BOTH).rates
    np.testing.assert_allclose(rates[:, 0], floor[:, 0], atol=1e-6)
    np.testing.assert_allclose(rates[:, 1], rates[:, 2], atol=1e-6)
    assert least_dbm(stack, 0, rates[0].numpy(), "full") == pytest.approx(45, abs=1e-3)


@pytest.mark.parametrize(("architecture", "bits"), [("rsim", None), ("dsim", 2), ("sfim", 1)])
def test_each_objective_wins_on_its_own_measure(architecture, bits):
    problem = problem_of(architecture=architecture, bits=bits, power_dbm=30)
    total = ts.optimize(problem, init="zf")
    fair = ts.optimize(problem.replace(objective="max-min"), init="zf")
    refit = ts.optimize(fair.problem, init=total.design, hold=BOTH)
    assert fair.rates.amin(1).mean() > 1.05 * refit.rates.amin(1).mean()
    assert (total.sum_rate > fair.sum_rate).all() and (fair.history.diff() >= 0).all()
    # The max-min rate at 30 dBm needs about 30 dBm.
    least = problem.replace(objective="min-power", min_rate=fair.rates, power_dbm=40)
    found = ts.optimize(least, init="zf", restarts=2)
    assert found.feasible.all() and (found.power_dbm - 30).abs().max() < 1.5
    assert "transmit power (dBm)" in str(found) and "not served" not in str(fair)


def test_the_learned_start_serves_every_user_when_the_objective_is_fair():
    problem = ts.Problem(ts.Geometry(), ts.sample_channels(4))
    fair = problem.replace(objective="max-min")
    starts = [ts.optimize(p, init="learned", max_iterations=0).rates for p in (problem, fair)]
    assert starts[0].amin(1).mean() < 0.5 and starts[1].min() > 1


def test_a_rate_beyond_the_ceiling_is_flagged():
    problem = problem_of(objective="min-power", min_rate=[[1] * 3, [30] * 3])
    result = ts.optimize(problem, init="zf")
    assert result.status == ("converged", "QoS not met")
    assert result.power_dbm[0] < 35 and result.power_dbm[1] == pytest.approx(45)


def proportional_fairness(rates):
    return rates.log().sum(1)


def test_a_function_of_the_rates_is_maximised(stack):
    problem = problem_of(objective=proportional_fairness, power_dbm=25)
    result = ts.optimize(problem, init=stack.design, hold=BOTH)
    g = ts.cascaded_channel(GEOMETRY, CHANNEL, stack.phases, stack.morph)
    raw = ts.zero_forcing(g, 30).requires_grad_()
    plain = torch.optim.LBFGS([raw], max_iter=100, line_search_fn="strong_wolfe")

    def value():
        precoder = 10**-0.25 * raw / raw.norm(dim=(1, 2), keepdim=True)
        return proportional_fairness(ts.rates(g, precoder))

    def loss():
        plain.zero_grad()
        (found := -value().sum()).backward()
        return found

    plain.step(loss)
    np.testing.assert_allclose(result.history[:, -1], value().detach(), atol=1e-3)
    free = ts.optimize(problem, init=result.design, max_iterations=6)
    assert (proportional_fairness(free.rates) > result.history[:, -1] + 0.1).all()


def test_a_custom_sum_rate_meets_minimum_rates_at_any_scale(stack):
    class Scaled(ts.Objective):
        def value(self, rates, weights):
            return 1e4 * (weights * rates).sum(1)

    problem = problem_of(weights=[3, 1, 0.1], min_rate=1.0)
    want = ts.optimize(problem, init=stack.design, hold=BOTH)
    got = ts.optimize(problem.replace(objective=Scaled()), init=stack.design, hold=BOTH)
    assert got.feasible.all()
    np.testing.assert_allclose(got.weighted_sum_rate, want.weighted_sum_rate, rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "maxmin"}, "objective: expected one of .* did you mean 'max-min'"),
        ({"objective": 3}, "objective: expected a name, a function"),
        ({"objective": lambda r: r.sum()}, r"one value per drop, got torch.float64 \[\]"),
        ({"objective": lambda r: r.sum(0)}, r"tensor \[4\], one value per drop, got .*\[3\]"),
        ({"objective": lambda r: 1.0}, "one value per drop, got 1.0"),
        ({"objective": lambda r: r.detach().sum(1)}, "differentiable"),
        ({"objective": lambda r: (-r).log().sum(1)}, "got nan for the rates"),
        ({"objective": lambda r: (3.5 - r).sqrt().sum(1) + 9 * r.sum(1)}, "got nan for the rates"),
        ({"objective": proportional_fairness, "weights": [1, 2, 3]}, "weights: expected None"),
        ({"objective": "min-power"}, "min_rate: expected a positive rate"),
        ({"objective": "min-power", "min_rate": [[1, 1, 1], [0, 0, 0]]}, "min_rate: expected a"),
        ({"objective": "min-power", "min_rate": 1, "weights": [1, 2, 3]}, "weights: expected"),
    ],
)
def test_a_bad_objective_gets_a_clear_error(options, message):
    with pytest.raises(ValueError, match=message):
        ts.optimize(problem_of(**options), init="zf")


def test_the_papers_algorithm_refuses_other_objectives():
    with pytest.raises(ValueError, match="solver: expected 'fast' with objective='max-min'"):
        ts.optimize(problem_of(objective="max-min"), solver="ao-local")


def test_the_summary_names_the_remedies_when_a_user_is_left_out():
    result = ts.optimize(problem_of(architecture="rsim", power_dbm=10), init="zf")
    assert not result.served.all(1).any() and result.served.any(1).all()
    assert "In 2 of 2 drops a user is not served" in str(result)
    assert "--min-rate" in str(result) and "--objective max-min" in str(result)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(-12, 12), min_size=1, max_size=5), st.floats(-8, -1))
def test_the_soft_minimum_lies_just_under_the_minimum_and_has_its_slope(exponents, sharpness):
    sinr = torch.tensor([exponents], dtype=torch.float64).exp().requires_grad_()
    terms = torch.zeros(1, 3, len(exponents), dtype=torch.float64)
    terms[:, 0] = torch.arange(1, len(exponents) + 1)
    value, slope = power_sum(sinr, terms[:, 0], sharpness)
    lowest = (terms[:, 0] * sinr.log1p()).min()
    assert lowest * len(exponents) ** (1 / sharpness) * (1 - 1e-12) <= value <= lowest * (1 + 1e-12)
    torch.testing.assert_close(slope, torch.autograd.grad(value, sinr)[0])
