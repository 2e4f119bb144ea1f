"""The users' scales and the power budget inside the solver, and the solver without Numba."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from torchsim import FastSolver, Geometry, Problem, optimize, sample_channels

GEOMETRY = Geometry(layers=2, atoms=(4, 4), antennas=3, gaps=1.0)
CHANNEL = sample_channels(4, users=3, broadside=True)
QUICK = {"init": "zf", "solver": FastSolver(effort=0.3)}


def test_least_power_for_unequal_rates_is_no_more_than_max_min_needs():
    """The rates of a max-min design at 20 dBm prove that 20 dBm are enough for them."""
    problem = Problem(GEOMETRY, CHANNEL, "rsim", power_dbm=20)
    known = optimize(problem.replace(objective="max-min", weights=[0.1, 1, 3]), **QUICK)
    saving = problem.replace(objective="min-power", min_rate=known.rates, power_dbm=45)
    result = optimize(saving, **QUICK)
    assert result.feasible.all() and result.power_dbm.mean() < 20.5


def test_rates_out_of_reach_give_the_fairest_design_within_the_budget():
    problem = Problem(GEOMETRY, CHANNEL, "rsim", power_dbm=25)
    fair = optimize(problem.replace(objective="max-min"), **QUICK)
    result = optimize(problem.replace(objective="min-power", min_rate=8), **QUICK)
    assert result.status == ("QoS not met",) * 4
    np.testing.assert_allclose(result.power_dbm, 25, atol=1e-6)
    assert result.rates.amin(1).mean() > 0.9 * fair.rates.amin(1).mean()


@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
def test_shared_phases_serve_the_groups_mean_and_not_each_drop_alike(objective):
    """The second drop is so weak that the best design for the pair is that for the first."""
    channel = sample_channels(2, users=1, user_azimuth=(-1.2, 1.2), broadside=True, scatterers=0)
    channel = channel.scaled(torch.tensor([[0.1], [0.01]]))
    problem = Problem(GEOMETRY, channel, "rsim", objective=objective, shared="phases")
    alone, together = (optimize(each, **QUICK) for each in (problem[0], problem))
    assert together.sum_rate.sum() > 0.98 * alone.sum_rate


WITHOUT_JIT = """
import numba, torchsim

assert numba.config.DISABLE_JIT
geometry = torchsim.Geometry(layers=2, atoms=(2, 2), antennas=2, gaps=1.0)
channel = torchsim.sample_channels(1, 2, broadside=True)
for options in ({"bits": 2}, {"propagation": "dipoles"}):
    result = torchsim.optimize(torchsim.Problem(geometry, channel, **options), max_iterations=2)
    assert result.feasible.all() and result.sum_rate > result.history[:, 0]
found = torchsim.fit(geometry, channel, [[1, 1], [1, -1]], max_iterations=2)
assert found.nmse_db < found.history[:, 0]
"""


def test_the_default_solver_and_fit_run_with_numba_turned_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", WITHOUT_JIT], env=environment, check=True)
