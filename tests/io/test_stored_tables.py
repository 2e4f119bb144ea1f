"""The stored fixtures that have a table of states: result 3, fit 2 and hardware table 2."""

import csv
from pathlib import Path

import numpy as np
import own
import pytest
import torch

import torchsim

FIXTURES = Path(__file__).parent / "fixtures"


def check_table(found):
    torch.testing.assert_close(vars(found), vars(own.dispersive_table(3)))


def test_result_format_3_opens_whole_and_scores_the_same():
    loaded = torchsim.load_result(FIXTURES / "result_v3_table.npz")
    problem = loaded.problem
    check_table(problem.atom)
    assert problem.band == torchsim.Band(28.5e9, 2e9, 2) and problem.probe_noise_dbm == -100
    assert problem.objective == torchsim.EnergyEfficiency(2, 0.5)
    assert problem.probes.positions.tolist() == [[[0.5, 6, 0], [-2, 5, 1]]]
    np.testing.assert_array_equal(problem.min_probe_dbm, [-110, np.nan])
    np.testing.assert_array_equal(problem.max_probe_dbm, [np.nan, -80])
    torch.testing.assert_close(problem.channel.delay, torchsim.sample_channels(2, 2).delay)
    again = torchsim.evaluate(problem, loaded.design)
    for name in ("states", "subcarrier_rates", "probe_dbm", "objective_value", "feasible"):
        torch.testing.assert_close(getattr(again, name), getattr(loaded, name))


def test_fit_format_2_opens_whole_and_scores_the_same():
    loaded = torchsim.load_fit(FIXTURES / "fit_v2.npz")
    problem = loaded.problem
    check_table(problem.atom)
    assert problem.band == torchsim.Band(29e9) and loaded.morph.any()
    again = torchsim.fit(
        *(problem.geometry, problem.channel, problem.target, problem.architecture),
        atom=problem.atom,
        init=loaded,
        max_iterations=0,
    )
    for name in ("states", "response", "nmse_db", "efficiency"):
        torch.testing.assert_close(getattr(again, name), getattr(loaded, name))


def test_hardware_table_2_keeps_its_columns(tmp_path):
    name = "result_v3_table.csv"
    with pytest.warns(UserWarning, match="paper's model"):
        torchsim.load_result(FIXTURES / "result_v3_table.npz").save(tmp_path / name)
    stored, written = (
        list(csv.DictReader((folder / name).read_text().splitlines()))
        for folder in (FIXTURES, tmp_path)
    )
    assert len(stored) == 24 and stored[0]["torchsim_format"] == "2"
    for old, new in zip(stored, written, strict=True):
        for column, text in old.items():
            assert new[column] == text or float(new[column]) == pytest.approx(float(text))
