"""Through a held stack, each objective's precoder against a solution that shares no code."""

import math

import cvxpy as cp
import numpy as np
import own
import plain
import pytest
import scipy.linalg
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from torchsim import Band, Channel, Design, EnergyEfficiency, Geometry, Problem, sample_channels

GEOMETRY = Geometry(layers=1, atoms=(3, 2), antennas=3, gaps=1.0)
PHASES = np.random.default_rng(0).uniform(0, math.tau, (1, 6))
FLAT = np.zeros((1, 6))
WIDE = {"broadside": True, "scatter_loss_db": 3, "delay_spread_s": 1e-9}
USERS, PROBES = sample_channels(2, 2, **WIDE), sample_channels(2, 2, seed=1, **WIDE)
ONE_USER = sample_channels(2, 1, **WIDE)
BAND = Band(28e9, 4e9, 2)
NOISE_W = 10**-13.4
QUICK = {"solver": torchsim.FastSolver(effort=0.1), "max_iterations": 40}


def held(channel=USERS, **options):
    problem = Problem(GEOMETRY, channel, "rsim", **{"power_dbm": 30} | options)
    start = Design(PHASES, FLAT, 0.1 * np.ones((3, channel.users)))
    return torchsim.optimize(problem, init=start, hold=("phases", "morph"), **QUICK)


def through(channel, drop, band=None):
    """G over the noise amplitude; the budget is 1 W."""
    if band is None:
        return plain.cascade(GEOMETRY, channel, drop, PHASES, FLAT) / NOISE_W**0.5
    return (
        torchsim.cascaded_channel(GEOMETRY, channel, PHASES, band=band)[drop].numpy() / NOISE_W**0.5
    )


def rates(g, w):
    return plain.rates(g, w, 30)


def water_filled(g, watts=1.0):
    gains = np.linalg.svd(g, compute_uv=False) ** 2
    level = scipy.optimize.brentq(lambda at: (at - 1 / gains).clip(0).sum() - watts, 0, 1e9)
    return np.log2(level * gains).clip(0).sum()


def searched(value, *limits, users=2, starts=3):
    """The best that SLSQP finds over all precoders within 1 W; each limit must be ≥ 0."""

    def precoder(x):
        return x.reshape(3, users, 2) @ [1, 1j]

    rules = [lambda w: 1 - np.linalg.norm(w) ** 2, *limits]
    rules = [{"type": "ineq", "fun": lambda x, rule=rule: rule(precoder(x))} for rule in rules]
    runs = [
        scipy.optimize.minimize(lambda x: -value(precoder(x)), x, method="SLSQP", constraints=rules)
        for x in np.random.default_rng(0).normal(0, 0.25, (starts, 6 * users))
    ]
    return max(-run.fun for run in runs if run.success)


def dbm(snr):
    return 10 * np.log10(snr) - 104


@pytest.mark.parametrize(
    ("users", "power_dbm", "band"), [(2, 10, None), (2, 45, BAND), (4, 45, None)]
)
def test_capacity_is_that_of_water_filling(users, power_dbm, band):
    channel, noise_dbm = sample_channels(2, users, **WIDE), np.linspace(-104, -98, users)
    options = {"power_dbm": power_dbm, "band": band, "noise_dbm": noise_dbm}
    result = held(channel, objective="capacity", **options)
    for drop in range(2):
        g = through(channel, drop, band).reshape(-1, users, 3) / 10 ** (
            (noise_dbm[:, None] + 104) / 20
        )
        best = np.mean([water_filled(each, 10 ** (power_dbm / 10 - 3)) for each in g])
        received = g @ result.precoder[drop].numpy()
        true = np.log2(
            np.linalg.det(np.eye(users) + received @ received.conj().swapaxes(1, 2)).real
        )
        found = result.objective_value[drop], result.sum_rate[drop], true.mean()
        np.testing.assert_allclose(found, best, rtol=1e-7)


@given(st.integers(0, 999), st.integers(1, 4), st.floats(-20, 60))
def test_no_precoder_has_a_sum_rate_above_its_capacity(seed, users, power_dbm):
    w = (
        np.random.default_rng(seed).normal(size=(3, users, 2))
        @ [1, 1j]
        * 10 ** (power_dbm / 20 - 2)
    )
    problem = Problem(GEOMETRY, sample_channels(1, users, seed), power_dbm=power_dbm)
    apart, jointly = (
        torchsim.evaluate(problem.replace(objective=name), Design(PHASES, FLAT, w)).sum_rate
        for name in ("sum-rate", "capacity")
    )
    assert apart <= jointly + 1e-12
    assert users > 1 or apart.item() == pytest.approx(jointly.item(), abs=1e-12)


@pytest.mark.parametrize("options", [{"propagation": "dipoles"}, {"bits": 1, "power_dbm": 0}])
def test_a_design_for_capacity_is_never_under_that_for_the_sum_rate(options):
    apart, jointly = (
        torchsim.optimize(
            Problem(GEOMETRY, USERS, objective=name, **options), init="zf", max_iterations=3
        )
        for name in ("sum-rate", "capacity")
    )
    assert (jointly.objective_value >= apart.sum_rate).all()


def sum_rates_over_powers(g, watts):
    """[powers], by brute force over the uplink powers that all best beams follow from."""
    share = np.linspace(0, 1, 101)
    uplink = watts[:, None, None] * np.stack([share, 1 - share], 1)
    (a, c), (_, b) = np.abs(g @ g.conj().T)
    p, q = uplink[..., 0], uplink[..., 1]
    sinrs = p * (a - q * c**2 / (1 + q * b)), q * (b - p * c**2 / (1 + p * a))
    return np.log2(1 + np.array(sinrs)).sum(0).max(1)


@pytest.mark.parametrize(
    ("objective", "drawn_w", "share"),
    [
        (EnergyEfficiency(0.2, 0.35, atom_w=0.01, antenna_w=0.1), lambda w: w / 0.35 + 0.56, 0.99),
        (own.PerWatt(), lambda w: w + 1, 0.97),
    ],
)
def test_energy_efficiency_reaches_the_best_of_a_grid_of_powers(objective, drawn_w, share):
    result, watts = held(objective=objective, power_dbm=45), np.geomspace(1e-3, 10**1.5, 500)
    assert (result.power_dbm < 40).all()
    for drop, w in enumerate(result.precoder.numpy()):
        g = through(USERS, drop)
        true = rates(g, w).sum() / drawn_w(np.linalg.norm(w) ** 2)
        assert result.objective_value[drop].item() == pytest.approx(true)
        assert share < true / (sum_rates_over_powers(g, watts) / drawn_w(watts)).max() < 1.001


def test_energy_efficiency_keeps_a_small_budget_and_a_minimum_rate():
    result = held(objective=EnergyEfficiency(static_w=100), power_dbm=20)
    np.testing.assert_allclose(result.power_dbm, 20, atol=0.01)
    result = held(ONE_USER, objective=EnergyEfficiency(static_w=0.01), power_dbm=50, min_rate=5)
    least = [31 / np.linalg.norm(through(ONE_USER, drop)) ** 2 for drop in range(2)]
    assert result.feasible.all()
    np.testing.assert_allclose(result.power_dbm, 10 * np.log10(least) + 30, atol=0.05)


def test_secrecy_of_one_user_is_the_largest_generalised_eigenvalue():
    """The secrecy capacity with one eavesdropper. In drop 1 the first beam has no secrecy."""
    probe = sample_channels(2, 1, seed=1, **WIDE)
    result = held(ONE_USER, objective="secrecy", probes=probe, probe_noise_dbm=-110)
    for drop in range(2):
        g, e = through(ONE_USER, drop), through(probe, drop) * 10**0.3
        best = scipy.linalg.eigvalsh(*(np.eye(3) + h.conj().T @ h for h in (g, e)))[-1]
        assert result.objective_value[drop].item() == pytest.approx(math.log2(best), rel=2e-3)


def test_weighted_secrecy_of_two_users_is_that_of_a_general_solver():
    result = held(USERS[0], objective="secrecy", probes=PROBES[0], weights=[1, 2], noise_dbm=-104)
    g, e = through(USERS, 0), through(PROBES, 0)

    def secrecy(w):
        heard = np.max([rates(np.stack([each, each]), w) for each in e], 0)
        return (rates(g, w) - heard).clip(0) @ [1, 2]

    assert result.objective_value.item() == pytest.approx(secrecy(result.precoder[0].numpy()))
    assert result.objective_value > 0.99 * searched(secrecy)


@pytest.mark.parametrize("side", ["max", "min"])
def test_a_probe_level_for_one_user_gives_the_optimum_of_a_semidefinite_program(side):
    """With three constraints or fewer, the relaxation has a solution of rank one."""
    (g,), e = through(ONE_USER, 0), through(PROBES, 0)
    most = np.linalg.norm(e, axis=1) ** 2
    levels = [0.02, 2] * most if side == "max" else [0.9, 1e-3] * most
    result = held(ONE_USER[0], probes=PROBES[0], **{f"{side}_probe_dbm": dbm(levels)})
    x, sign = cp.Variable((3, 3), hermitian=True), 1 if side == "min" else -1
    limits = [
        sign * cp.real(h @ x @ h.conj()) >= sign * at for h, at in zip(e, levels, strict=True)
    ]
    best = cp.Problem(
        cp.Maximize(cp.real(g @ x @ g.conj())), [x >> 0, cp.real(cp.trace(x)) <= 1, *limits]
    ).solve("CLARABEL")
    assert best < 0.95 * np.linalg.norm(g) ** 2 and result.feasible.all()
    assert 0.99 < result.sum_rate / math.log2(1 + best) < 1 + 1e-5
    received = np.abs(e @ result.precoder[0, :, 0].numpy()) ** 2
    np.testing.assert_allclose(result.probe_dbm[0], dbm(received))
    assert (sign * (received / levels - 1) > -1e-6).all()


def test_one_probe_is_lit_and_another_is_protected_for_two_users():
    g, e = through(USERS, 0), through(PROBES, 0)
    lit, dark = np.linalg.norm(e, axis=1) ** 2 * [0.3, 0.02]
    levels = {"min_probe_dbm": [dbm(lit), None], "max_probe_dbm": [None, dbm(dark)]}
    result = held(USERS[0], probes=PROBES[0], **levels)
    best = searched(
        lambda w: rates(g, w).sum(),
        lambda w: np.linalg.norm(e[0] @ w) ** 2 / lit - 1,
        lambda w: 1 - np.linalg.norm(e[1] @ w) ** 2 / dark,
    )
    assert result.feasible.all() and result.sum_rate > 0.99 * best


def test_a_level_out_of_reach_is_not_feasible_and_as_near_as_it_can_be():
    probe = sample_channels(2, 1, seed=1, **WIDE)
    reach = dbm([np.linalg.norm(through(probe, drop)) ** 2 for drop in range(2)])
    result = held(probes=probe, min_probe_dbm=reach.mean())
    weak = reach.argmin()
    assert result.feasible.tolist() == (reach > reach.mean()).tolist()
    assert result.status[weak] == "probe level not met"
    assert result.probe_dbm[weak].item() == pytest.approx(reach[weak], abs=0.1)
    assert not torchsim.evaluate(result.problem, result.design).feasible[weak]


def test_least_power_under_a_probe_limit_is_that_of_a_cone_program():
    g, e = through(USERS, 0), through(PROBES, 0)
    result = held(
        USERS[0],
        objective="min-power",
        min_rate=[1, 2],
        power_dbm=50,
        probes=PROBES[0],
        max_probe_dbm=[-98, None],
    )
    w = cp.Variable((3, 2), complex=True)
    limits = [
        cp.real(g[k] @ w[:, k]) >= sinr**0.5 * cp.norm(cp.hstack([g[k] @ w[:, 1 - k], 1]))
        for k, sinr in enumerate([1, 3])
    ]
    free, best = (
        20 * math.log10(cp.Problem(cp.Minimize(cp.norm(w, "fro")), limits + more).solve("CLARABEL"))
        + 30
        for more in ([], [cp.norm(e[0] @ w) <= 10**0.3])
    )
    assert result.feasible.all() and best > free + 0.3
    assert best - 1e-3 < result.power_dbm < best + 0.1


def test_least_power_over_a_band_is_that_of_water_filling():
    band = Band(28e9, 6e9, 4)
    result = held(ONE_USER, objective="min-power", min_rate=1, band=band, power_dbm=45)
    assert result.feasible.all()
    for drop in range(2):
        gains = np.linalg.norm(through(ONE_USER, drop, band)[:, 0], axis=1) ** 2
        level = scipy.optimize.brentq(
            lambda at, gains=gains: np.log2(at * gains).clip(0).mean() - 1, 1e-9, 1e9
        )
        best = 10 * math.log10((level - 1 / gains).clip(0).mean()) + 30
        assert best - 1e-3 < result.power_dbm[drop] < best + 0.05


KINDS = {
    "paths": sample_channels(2, 2, seed=2, scatterers=1),
    "points": Channel.from_points([[[1, 6, 0], [0, 9, 2]], [[0, 5, 1], [3, 4, 0]]], 1e-5),
    "matrix": Channel.from_matrix(PROBES.response(GEOMETRY)),
}


@pytest.mark.parametrize("drops", [slice(None), 1], ids=["each drop", "one for all"])
@pytest.mark.parametrize("band", [None, BAND], ids=["narrow", "wide"])
@pytest.mark.parametrize("probes", KINDS)
@pytest.mark.parametrize("users", ["paths", "points", "matrix"])
def test_probes_may_be_of_any_kind(users, probes, band, drops):
    channel, others = (USERS if users == "paths" else KINDS[users]), KINDS[probes][drops]
    problem = Problem(GEOMETRY, channel, probes=others, band=band, noise_dbm=[-104, -90])
    result = torchsim.optimize(problem, init="random", max_iterations=0)
    assert result.morph.any() == ("matrix" not in (users, probes))
    g, e = (
        torchsim.cascaded_channel(GEOMETRY, each, result.phases, result.morph, band=band)
        for each in (channel, others)
    )
    watts = (e @ result.precoder).abs().square().sum(-1).reshape(2, -1, 2).mean(1)
    torch.testing.assert_close(result.probe_dbm, 10 * watts.log10() + 30)
    true = torchsim.rates(g, result.precoder, [-104, -90])
    torch.testing.assert_close(result.subcarrier_rates.squeeze(1), true)
    second = torchsim.evaluate(problem[1], result.design[1])
    torch.testing.assert_close(second.probe_dbm, result.probe_dbm[1:])


@pytest.mark.parametrize("model", ["diffraction", "dipoles"])
def test_a_moving_stack_protects_one_point_for_all_drops(model):
    point = Channel.from_points([[0.5, 6, 0]], 1e-5)
    problem = Problem(GEOMETRY, USERS, probes=point, propagation=model)
    free = torchsim.optimize(problem, init="zf", max_iterations=3)
    limit = free.probe_dbm.min().item() - 15
    result = torchsim.optimize(problem.replace(max_probe_dbm=limit), init="zf", max_iterations=6)
    assert result.feasible.all() and (result.probe_dbm <= limit + 1e-5).all()
    assert (result.sum_rate > 0.6 * free.sum_rate).all()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"objective": "secrecy"}, "probes"),
        ({"max_probe_dbm": -100}, "max_probe_dbm"),
        ({"probes": sample_channels(3)}, "probes"),
        ({"probes": PROBES, "min_probe_dbm": [-90] * 3}, "min_probe_dbm"),
        ({"probes": PROBES, "min_probe_dbm": -90, "max_probe_dbm": [None, -95]}, "min_probe_dbm"),
        ({"probes": KINDS["matrix"], "propagation": "dipoles"}, "probes"),
        ({"objective": "capacity", "min_rate": 1}, "min_rate"),
        ({"objective": "capacity", "weights": [1, 2]}, "weights"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"^{name}: expected"):
        Problem(GEOMETRY, USERS, **options)


def test_a_summary_does_not_pass_streams_off_as_users():
    problem = Problem(GEOMETRY, USERS, objective="capacity")
    text = repr(torchsim.optimize(problem, init="zf", max_iterations=0))
    assert "one user with 2 antennas" in text and "per stream" in text and "capacity" in text
    assert "per user" not in text and "2 users" not in text and "not served" not in text


def test_a_summary_shows_the_mean_and_the_worst_subcarrier():
    result = torchsim.optimize(Problem(GEOMETRY, USERS, band=BAND), init="zf", max_iterations=0)
    title, header, first, *_ = repr(result).splitlines()
    assert "2 subcarriers over 4 GHz at 28 GHz" in title
    assert header.split()[3:7] == ["mean", "subcarrier", "worst", "subcarrier"]
    sums = result.subcarrier_rates[0].sum(1)
    assert first.split()[3:5] == [f"{sums.mean():.2f}", f"{sums.min():.2f}"]


def test_spare_antennas_null_the_probes_at_a_high_snr():
    """Steps that no receiver hears must not swamp the beam, which shrinks as the SNR grows."""
    geometry = Geometry(layers=1, atoms=(4, 4), antennas=12, gaps=1.0)
    phases = np.random.default_rng(0).uniform(0, math.tau, (1, 16))
    problem = Problem(geometry, USERS, "rsim", power_dbm=70, probes=PROBES, max_probe_dbm=-115)
    start = Design(phases, 0 * phases, np.ones((12, 2)))
    result = torchsim.optimize(problem, init=start, hold=("phases", "morph"), **QUICK)
    for drop in range(2):
        g, e = (plain.cascade(geometry, each, drop, phases, 0 * phases) for each in (USERS, PROBES))
        beams = np.linalg.pinv(np.concatenate([g, e]))[:, :2]
        nulling = 100 * beams / np.linalg.norm(beams, axis=0) / 2**0.5
        assert result.sum_rate[drop] > 0.999 * rates(g / NOISE_W**0.5, nulling).sum()
    assert result.feasible.all()


def test_without_a_secret_stream_the_result_is_zero_and_not_below():
    result = held(ONE_USER, objective="secrecy", probes=ONE_USER.scaled(2.0))
    assert result.objective_value.tolist() == [0, 0] and not result.history.any()


def test_a_stack_that_begins_with_no_secret_stream_finds_one():
    geometry = Geometry(layers=2, atoms=(3, 3), antennas=2)
    near = sample_channels(4, 2, seed=50, user_distance_m=(30, 40))
    options = {"probes": near, "objective": "secrecy", "propagation": "dipoles"}
    result = torchsim.optimize(Problem(geometry, sample_channels(4, 2), "rsim", **options), **QUICK)
    assert not result.history[2:, 0].any() and (result.objective_value > 0.3).all()


def test_a_probe_has_the_lowest_noise_of_its_drops_users():
    geometry = Geometry(layers=1, atoms=(3, 3), antennas=3)
    channel, probes = (
        torchsim.sample_channels(2, users=2),
        torchsim.sample_channels(2, users=1, seed=1),
    )
    noise_dbm = [[-120, -100], [-95, -110]]
    problem = Problem(geometry, channel, probes=probes, noise_dbm=noise_dbm, objective="secrecy")
    link = problem.downlink.link(*[torch.ones(2, 1, 3, 3, dtype=torch.complex128)] * 2)
    assert link.probe_noise_w[:, 0].tolist() == pytest.approx([1e-15, 1e-14], rel=1e-9, abs=0)
