"""The solver must not end far under a design that is known, and must say if it did not move."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import torchsim as ts
from benchmarks.quality import relatives
from torchsim.model.atoms._strong_rows import strong_rows

SMALL = ts.Geometry(layers=2, atoms=(4, 4), antennas=3, gaps=1.0)


def drops(count, users, seed):
    return ts.sample_channels(count, users=users, seed=seed, broadside=True)


def solved(problem, **options):
    return ts.optimize(problem, workers=1, **options)


@pytest.mark.parametrize("seed", [30, 34, 62])  # 34 needs a second attempt at its minimum rates
def test_drawn_problems_keep_up_with_their_easier_relatives(seed):
    losses = relatives.measured(seed)["losses"]
    assert losses and max(losses) < relatives.SMALL_LOSS


@given(st.integers(0, 1000), st.integers(4, 60))
def test_the_strong_rows_have_every_corner_of_the_hull(seed, count):
    random = np.random.default_rng(seed)
    t = random.uniform(0.1, 1, count) * np.exp(2j * np.pi * random.random(count))
    hull = ConvexHull(np.stack([np.append(t, 0).real, np.append(t, 0).imag], 1))
    corners = set(hull.vertices) - {count}
    rows = set(strong_rows(ts.AtomTable(t), None).tolist())
    assert corners <= rows
    angles = np.sort(np.angle(t[list(corners)]))
    if np.diff(angles, append=angles[0] + 2 * np.pi).max() < np.pi / 3:
        assert rows == corners


def test_a_weak_row_stays_if_no_other_is_near_its_phase():
    assert strong_rows(ts.AtomTable([1, 1j, -0.1, -1j]), None).tolist() == [0, 1, 2, 3]
    repeated_and_weak = ts.AtomTable([1, 1, 0.5, 0.3 + 0.3j, 1j, -1, -1j, 0])
    assert strong_rows(repeated_and_weak, None).tolist() == [0, 4, 5, 6]


def test_weak_rows_do_not_make_a_table_worse():
    detuning = np.linspace(-4, 4, 12)
    s21 = (1 - 1 / (1.05 + 1j * detuning[:, None]) - 1 / (1.05 + 1j * (detuning + 0.1))).ravel()
    sector = np.round(np.angle(s21) / (np.pi / 4)) % 8
    strongest = [max(s21[sector == each], key=abs) for each in range(8)]
    problem = ts.Problem(ts.Geometry(layers=3, atoms=(5, 5), gaps=1.0), drops(2, 3, 21), "rsim")
    whole = solved(problem.replace(atom=ts.AtomTable(s21)))
    few = solved(problem.replace(atom=ts.AtomTable(strongest)))
    assert (whole.sum_rate > 0.97 * few.sum_rate).all()


def test_a_zero_subcarrier_costs_only_its_own_rate():
    matrix = ts.sample_rayleigh(SMALL, 3, 3, seed=1).matrix[None].clone()
    band = ts.Band(28e9, 1e8, 3)
    problem = ts.Problem(SMALL, ts.Channel.from_matrix(matrix.clone()), "rsim", band=band)
    known = solved(problem).design
    matrix[:, 1] = 0
    holed = problem.replace(channel=ts.Channel.from_matrix(matrix))
    assert solved(holed).sum_rate > 0.99 * ts.evaluate(holed, known).sum_rate


def test_the_stack_nulls_the_probes_where_the_antennas_are_too_few():
    """Three antennas alone could null two probes for only one user, with 46% of this rate."""
    problem = ts.Problem(SMALL, drops(2, 3, 21), "rsim", power_dbm=60)
    limited = solved(problem.replace(probes=drops(2, 2, 22), max_probe_dbm=-110))
    assert limited.feasible.all()
    assert (limited.sum_rate > 0.75 * solved(problem).sum_rate).all()


def test_a_score_that_ignores_the_power_is_raised_under_minimum_rates():
    degrees = torch.arange(-90, 91, 3.0).double()
    wanted = ((degrees - 30).abs() <= 9).double()
    angle = degrees.deg2rad()[:, None]
    gain = torch.ones_like(angle).cdouble()
    probes = ts.Channel.from_paths(gain, -np.pi / 2 - angle, 0 * angle + np.pi / 2)

    class Match(ts.Objective):
        def score(self, link):
            return (link.probe_w @ wanted) ** 2 / (link.probe_w.square().sum(1) * wanted.sum())

    problem = ts.Problem(SMALL, drops(2, 2, 0), "rsim", objective=Match(), probes=probes)
    # With a limit on the iterations there is no second attempt, which would hide a poor first one.
    result = solved(problem.replace(min_rate=0.5), max_iterations=30)
    assert result.feasible.all() and (result.objective_value > 0.6).all()


def test_efficiency_meets_the_rates_that_max_min_can_reach():
    problem = ts.Problem(SMALL.replace(antennas=4), drops(6, 3, 21), "rsim", power_dbm=50)
    fair = solved(problem.replace(objective="max-min"))
    tight = problem.replace(objective=ts.EnergyEfficiency(0.1), min_rate=0.97 * fair.rates)
    result = solved(tight, max_iterations=40)
    assert result.feasible.all()
    assert (result.objective_value > ts.evaluate(tight, fair.design).objective_value).all()


def test_efficiency_anneals_the_states_as_the_sum_rate_does():
    """With so much static power, both objectives have the same best design."""
    problem = ts.Problem(ts.Geometry(layers=3, atoms=(5, 5)), drops(4, 1, 3), "rsim", bits=1)
    efficient = solved(problem.replace(objective=ts.EnergyEfficiency(1e3)))
    assert efficient.sum_rate.mean() > 0.96 * solved(problem).sum_rate.mean()


def test_secrecy_is_found_where_many_near_probes_hear_equally_well():
    probes = ts.sample_channels(16, 6, seed=42, user_distance_m=(10, 20))
    geometry = ts.Geometry(layers=1, atoms=(3, 3), antennas=2)
    problem = ts.Problem(geometry, ts.sample_channels(16, 2, seed=41), "rsim", power_dbm=15)
    result = solved(problem.replace(objective="secrecy", probes=probes))
    assert (result.objective_value > 0).sum() >= 7  # the others may have no secret stream at all


def test_large_passive_layers_gain_from_bending_inside():
    problem = ts.Problem(ts.Geometry(atoms=(9, 9)), ts.sample_channels(1, seed=61), passive=True)
    assert solved(problem).sum_rate > solved(problem.replace(architecture="hsim")).sum_rate


def test_a_start_that_no_race_reaches_is_still_improved():
    problem = ts.Problem(SMALL, drops(4, 3, 5), "rsim", power_dbm=55, precoding="diagonal")
    good = solved(problem)
    noise = torch.from_numpy(np.random.default_rng(0).normal(0, 0.02, good.phases.shape))
    shaken = ts.Design(good.phases + noise, good.morph, good.precoder)
    assert (ts.evaluate(problem, shaken).sum_rate < 0.997 * good.sum_rate).all()
    result = solved(problem, init=shaken, solver=ts.FastSolver(effort=0.002))
    assert (result.sum_rate > 0.998 * good.sum_rate).all()


class WholeBits(ts.Objective):
    def score(self, link):
        return (link.rates.sum(1) / 100).floor() + 1


def test_a_run_that_gains_nothing_says_so():
    problem = ts.Problem(SMALL, drops(2, 2, 0), "rsim")
    brief = {"solver": ts.FastSolver(effort=0.01)}
    stuck = solved(problem.replace(objective=WholeBits()), **brief)
    assert stuck.status == ("stalled",) * 2
    assert any("2 of 2 drops the solver gained nothing" in note for note in stuck.notes)
    given_start = solved(stuck.problem, init=stuck.design, **brief)
    assert given_start.status == ("converged",) * 2 and given_start.notes == stuck.notes
    moved = solved(problem, **brief)
    assert moved.status == ("converged",) * 2 and "gained nothing" not in repr(moved)
