"""What a user's own objective or model may do, and what it is refused for."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsim as ts
from torchsim.solvers.fast._route import choose_route

GEOMETRY = ts.Geometry(layers=2, atoms=(3, 3), antennas=3, thickness=2.0)
PROBLEM = ts.Problem(GEOMETRY, ts.sample_channels(2, users=2, broadside=True), "rsim", power_dbm=40)
PROBES = ts.sample_channels(2, users=1, seed=4)


class ChannelGain(ts.Objective):
    def score(self, link):
        return link.channel.abs().square().sum((1, 2, 3)).log()


class ProbeGain(ts.Objective):
    def score(self, link):
        return link.probe_channel.abs().square().sum((1, 2, 3)).log()


@pytest.mark.parametrize(
    "options",
    [
        {"objective": ChannelGain()},
        {"objective": ChannelGain(), "precoding": "diagonal"},
        {"objective": ChannelGain(), "min_rate": 0.5},
        {"objective": ProbeGain(), "probes": PROBES},
    ],
)
def test_a_score_of_the_channels_alone_rises_and_has_a_precoder(options):
    result = ts.optimize(PROBLEM.replace(**options), init="zf", max_iterations=4)
    assert (result.history[:, -1] > result.history[:, 0] + 0.3).all()
    assert result.feasible.all() and (result.rates > 0).all()


class Uplink(ts.Objective):
    """Each user sends 1 W, and the base station combines by MMSE."""

    def reported_rates(self, link):
        h = link.channel / link.noise_w[:, None, :, None].sqrt()
        error = torch.linalg.inv(torch.eye(h.shape[2]) + h @ h.mH)
        return -error.diagonal(0, 2, 3).real.log2()

    def score(self, link):
        return self.reported_rates(link)[:, 0, 0]  # the other user gets only its minimum


def test_min_rate_limits_the_rates_that_an_objective_reports():
    problem = PROBLEM.replace(objective=Uplink())
    free = ts.optimize(problem, init="zf", max_iterations=8)
    least = free.rates[:, 1:] + 0.3
    limited = problem.replace(min_rate=torch.cat([0 * least, least], 1))
    assert not ts.evaluate(limited, free.design).feasible.any()
    result = ts.optimize(limited, init="zf", max_iterations=12)
    assert result.feasible.all() and (result.rates[:, 1:] >= least - 1e-5).all()


def test_min_rate_is_refused_for_reported_rates_without_a_gradient():
    class Rounded(ChannelGain):
        def reported_rates(self, link):
            return link.subcarrier_rates.detach()

    PROBLEM.replace(objective=Rounded())
    with pytest.raises(ValueError, match=r"min_rate: .*without a gradient"):
        PROBLEM.replace(objective=Rounded(), min_rate=1.0)


class Mixing(ts.Propagation):
    def cascade(self, geometry, channel, phases, morph):
        g = ts.cascaded_channel(geometry, channel, phases, morph)
        return g + 0.5 * g.roll(1, 1)


class Saturating(ts.Propagation):
    def cascade(self, geometry, channel, phases, morph):
        g = ts.cascaded_channel(geometry, channel, phases, morph)
        return g / (1 + g.abs())


def test_a_model_that_mixes_receivers_has_true_rates_under_one_noise():
    result = ts.optimize(PROBLEM.replace(propagation=Mixing()), max_iterations=1)
    g = Mixing().cascade(GEOMETRY, PROBLEM.channel, result.phases, result.morph)
    torch.testing.assert_close(result.rates, ts.rates(g, result.precoder))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propagation": Mixing(), "noise_dbm": [-115, -100]}, "mixes the receivers"),
        ({"propagation": Mixing(), "probes": PROBES}, "mixes the receivers"),
        ({"propagation": Mixing(), "shared": "phases"}, "mixes the receivers"),
        ({"propagation": Saturating()}, "linear in the channel's gains"),
    ],
)
def test_a_model_that_would_get_wrong_rates_is_refused(options, message):
    problem = PROBLEM.replace(**options)
    with pytest.raises(ValueError, match=f"propagation: .*{message}"):
        ts.optimize(problem)
    with pytest.raises(ValueError, match=f"propagation: .*{message}"):
        ts.evaluate(problem, ts.optimize(PROBLEM, init="zf", max_iterations=0).design)


@settings(max_examples=20)
@given(st.sampled_from([-3.0, -1.0, 0.25, 0.5, 1.0]), st.floats(0.1, 10), st.floats(-6, 6))
def test_a_power_sum_is_recognised_inside_any_rising_function(exponent, weight, log_size):
    def utility(rates):
        inner = (rates[:, 0] ** exponent + weight * rates[:, 1] ** exponent) ** (1 / exponent)
        return 10**log_size * inner.log1p()

    found = PROBLEM.replace(objective=utility).power_sum
    assert found.exponent == exponent
    np.testing.assert_allclose((found.scales[:, 1] / found.scales[:, 0]) ** exponent, weight)


@pytest.mark.parametrize(
    "utility",
    [
        lambda rates: rates.log().sum(1),
        lambda rates: rates.log1p().sum(1),
        lambda rates: rates.amin(1),
        lambda rates: rates.clamp(max=20).sum(1),
        lambda rates: rates.square().sum(1),
        lambda rates: rates[:, 0] + rates[:, 1].sqrt(),
    ],
)
def test_other_functions_are_not_taken_for_a_power_sum(utility):
    assert PROBLEM.replace(objective=utility).power_sum is None


def test_a_sum_written_as_a_function_gets_the_kernel_and_the_sum_rates_design():
    written = PROBLEM.replace(objective=lambda rates: 3 * rates[:, 0] + rates[:, 1] - 7)
    assert choose_route(written).fused == choose_route(PROBLEM).fused
    result = ts.optimize(written)
    rival = ts.optimize(PROBLEM.replace(weights=[3, 1]))
    torch.testing.assert_close(result.objective_value, rival.objective_value - 7, rtol=0, atol=0.02)
    torch.testing.assert_close(result.history[:, -1], result.objective_value)
