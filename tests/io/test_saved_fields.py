"""Every field of a problem survives saving, and the hardware table is right for the lab."""

import csv
import dataclasses
import math
import warnings

import numpy as np
import own
import pytest
import scipy.io
import torch

import torchsim
from torchsim import AtomTable, Band, Channel, Design, Geometry, Problem, load_fit, load_result
from torchsim.fitting._problem import FitProblem

GEOMETRY = Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=1.0)
PATHS = torchsim.sample_channels(4, users=2, broadside=True)
PORTS = Channel.from_points([[0, 2, -0.6], [0, 2, 0.6]], [1, 0.5j])
PROBED = {"probes": PORTS}
TABLE = {"atom": own.dispersive_table(), "band": Band(29e9)}

# For each field, values that are not its default, each with the other arguments that it needs.
SHARED = {
    "geometry": [
        {"geometry": Geometry(2, (2, 3), None, 3, None, 0.4, 0.6, 0.1, 0.2, 0.3, 0.35, 0.1)},
        {"geometry": GEOMETRY.replace(gaps=[1, 2], antenna_positions=[[0, 1], [1, 0]])},
    ],
    "channel": [{"channel": each} for each in (PATHS, PORTS, Channel.from_matrix(np.eye(2, 6)))],
    "architecture": [{"architecture": "dsim"}],
    "bits": [{"bits": 3}],
    "passive": [{"passive": True}],
    "propagation": [{"propagation": each} for each in ("dipoles", torchsim.Dipoles(0.3))],
    "atom": [
        TABLE,
        {"atom": AtomTable([1, 0.5, -1j], controls=["off", "=ü", "007"])},
        {"atom": AtomTable([1, -1j], frequencies_hz=3e9)},
    ],
    "band": [{"band": Band(3.5e9, 1e8)}, {"band": Band()}],
}
OF_FITS = SHARED | {
    "target": [{"target": [[[1, 2j], [3, 4]], [[0, 1], [1, 0]]]}],
    "min_efficiency": [{"min_efficiency": 0.01}, {"min_efficiency": [0.01, 0.2]}],
}
OF_LINKS = SHARED | {
    "power_dbm": [{"power_dbm": 31.5}],
    "noise_dbm": [{"noise_dbm": each} for each in (-90, [-90, -95], -90 - np.eye(4, 2))],
    "min_rate": [{"min_rate": each} for each in ("zf", 0.1, [0, 0.2], np.eye(4, 2))],
    "weights": [{"weights": [1, 3]}],
    "precoding": [{"precoding": "diagonal"}],
    "objective": [
        {"objective": "capacity"},
        {"objective": torchsim.EnergyEfficiency(2, 0.3, 4, 5)},
    ],
    "shared": [{"shared": ("morph", "precoder")}],
    "group_size": [{"group_size": 2}],
    "band": [
        *SHARED["band"],
        {
            "band": Band(5e9, 1e9, 3),
            "channel": Channel.from_matrix(np.arange(36).reshape(1, 3, 2, 6)),
        },
    ],
    "probes": [
        {"probes": each}
        for each in (PORTS, torchsim.sample_channels(4, 3, 1), Channel.from_matrix(np.eye(1, 6)))
    ],
    "min_probe_dbm": [PROBED | {"min_probe_dbm": each} for each in (-90, [None, -80])],
    "max_probe_dbm": [PROBED | {"max_probe_dbm": each} for each in (0, [-70, None])],
    "probe_noise_dbm": [PROBED | {"probe_noise_dbm": each} for each in (-99, [-70, -80])],
}


def assert_same(found, expected):
    assert type(found) is type(expected)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, torch.Tensor | np.ndarray):
        np.testing.assert_array_equal(np.asarray(found), np.asarray(expected), strict=True)
    else:
        assert found == expected


def started(**options):
    problem = Problem(**{"geometry": GEOMETRY, "channel": PATHS} | options)
    return torchsim.optimize(problem, init="random", max_iterations=0)


def fitted(**options):
    given = {"geometry": GEOMETRY, "channel": PORTS} | options
    target = np.eye(2, given["geometry"].antennas)
    return torchsim.fit(**{"target": target} | given, max_iterations=0)


@pytest.mark.parametrize(
    ("make", "load", "values", "field"),
    [
        pytest.param(make, load, values, field, id=f"{kind.__name__}.{field.name}")
        for kind, make, load, values in (
            (Problem, started, load_result, OF_LINKS),
            (FitProblem, fitted, load_fit, OF_FITS),
        )
        for field in dataclasses.fields(kind)
    ],
)
def test_every_field_survives_saving(tmp_path, make, load, values, field):
    assert field.name in values, "give the new field a value that is not its default"
    for options in values[field.name]:
        saved = make(**options)
        value = getattr(saved.problem, field.name)
        assert type(value) is not type(field.default) or value != field.default
        for suffix in ("npz", "mat"):
            saved.save(tmp_path / f"run.{suffix}", overwrite=True)
        assert_same(load(tmp_path / "run.npz"), saved)
        np.testing.assert_array_equal(
            scipy.io.loadmat(tmp_path / "run.mat")["phases"], saved.phases
        )


def table_of(result, folder, **options):
    with warnings.catch_warnings(action="ignore"):
        result.save(folder / "atoms.csv", overwrite=True, **options)
    with (folder / "atoms.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def check_carrier(result, folder, frequency_hz):
    table = table_of(result, folder)
    assert result.morph.any() and (table["frequency_hz"].astype(float) == frequency_hz).all()
    millimetres = result.morph.flatten() * 299_792_458e3 / frequency_hz
    np.testing.assert_allclose(table["displacement_mm"].astype(float), millimetres)


@pytest.mark.parametrize(
    ("options", "saving"),
    [
        ({}, {"frequency_hz": 3.5e9}),
        ({"band": Band(3.5e9)}, {}),
        ({"atom": AtomTable([1, -1j])}, {"frequency_hz": 3.5e9}),
        ({"atom": AtomTable([1, -1j], frequencies_hz=3.5e9)}, {}),
    ],
)
def test_the_carrier_stays_with_a_result_and_with_all_that_follows_from_it(
    tmp_path, options, saving
):
    started(**options).save(tmp_path / "first.npz", **saving)
    load_result(tmp_path / "first.npz").save(tmp_path / "second.npz")
    loaded = load_result(tmp_path / "second.npz")
    for result in (
        loaded,
        torchsim.evaluate(loaded.problem[1], loaded.design[1]),
        torchsim.optimize(
            loaded.problem.replace(power_dbm=30), init=loaded.design, max_iterations=1
        ),
    ):
        check_carrier(result, tmp_path, 3.5e9)


def test_the_carrier_stays_with_a_fit_and_with_its_refinement(tmp_path):
    fitted(architecture="sfim", init=started().design[0]).save(tmp_path / "a.npz", frequency_hz=5e9)
    loaded = load_fit(tmp_path / "a.npz")
    check_carrier(loaded, tmp_path, 5e9)
    check_carrier(fitted(architecture="sfim", init=loaded), tmp_path, 5e9)
    check_carrier(fitted(architecture="sfim", init=loaded, band=Band(6e9)), tmp_path, 6e9)


@pytest.mark.parametrize("options", [TABLE, {"band": Band(29e9, 1e9, 2)}])
def test_a_design_that_depends_on_its_carrier_takes_no_other(tmp_path, options):
    with pytest.raises(ValueError, match=r"frequency_hz: expected .* 2.9e\+10"):
        started(**options).save(tmp_path / "run.npz", frequency_hz=28e9)


def test_the_table_has_a_delay_and_the_instruments_phase(tmp_path):
    phases = np.radians([[0, 90, 180, 270, -90, 450], [0] * 6])
    design = Design(phases, np.zeros((2, 6)), np.zeros((2, 2)))
    table = table_of(torchsim.evaluate(Problem(GEOMETRY, PATHS[0], bits=2), design), tmp_path)
    assert list(table) == [
        *("drop", "layer", "row", "column", "phase_rad", "phase_level", "displacement_mm"),
        *("frequency_hz", "torchsim_format", "s21_phase_deg", "state", "control", "model"),
    ]
    first = {name: column[:6].tolist() for name, column in table.items()}
    assert (first["row"], first["column"]) == (list("000111"), list("012012"))
    assert first["phase_level"] == first["state"] == list("012331") and not any(first["control"])
    np.testing.assert_allclose(
        np.double(first["phase_rad"]), np.radians([0, 90, 180, 270, 270, 90])
    )
    np.testing.assert_allclose(np.double(first["s21_phase_deg"]), [0, -90, 180, 90, 90, -90])


@pytest.mark.parametrize("make", [started, fitted])
def test_the_table_gives_each_atoms_row_control_and_phase_from_the_data_sheet(tmp_path, make):
    sheet = own.dispersive_table()
    sheet = dataclasses.replace(sheet, controls=sheet.controls - 1)
    result = make(
        atom=sheet,
        band=Band(29e9),
        propagation="dipoles",
        **{"init": started().design[0]} if make is fitted else {},
    )
    table, rows = table_of(result, tmp_path), result.states.flatten()
    assert table["state"].astype(int).tolist() == rows.tolist() and len(rows.unique()) > 2
    np.testing.assert_array_equal(table["control"].astype(float), rows / 2 - 1)
    degrees = sheet.s21[rows, 3].angle().rad2deg()
    np.testing.assert_allclose(table["s21_phase_deg"].astype(float), degrees)
    np.testing.assert_allclose(table["phase_rad"].astype(float), np.radians(-degrees.numpy() % 360))
    assert set(table["model"]) == {"dipoles"} and not any(table["phase_level"])


def test_a_control_that_is_text_stays_text(tmp_path):
    table = table_of(started(atom=AtomTable([1, -1], controls=["=1+1", "a, b"])), tmp_path)
    assert set(table["control"]) == {"'=1+1", "a, b"}


def test_the_phase_of_a_users_atom_is_that_of_its_response(tmp_path):
    class Late(torchsim.Atom):
        def response(self, phases, frequency_ratio):
            return torch.exp(1j * (phases / 4 + 1))

    result = started(atom=Late())
    table = table_of(result, tmp_path)
    controls = table["phase_rad"].astype(float)
    np.testing.assert_allclose(table["s21_phase_deg"].astype(float), -np.degrees(controls / 4 + 1))
    assert controls.max() > math.pi
    result.save(tmp_path / "run.npz")
    assert not any(table_of(load_result(tmp_path / "run.npz"), tmp_path)["s21_phase_deg"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [started, fitted])
def test_hardware_from_the_papers_model_comes_with_a_warning(tmp_path, make):
    for passive in (False, True):
        with pytest.warns(UserWarning, match="paper's model.*propagation='dipoles'") as caught:
            make(passive=passive).save(tmp_path / f"{passive}.csv")
        assert caught[0].filename == __file__
    make().save(tmp_path / "run.npz")
    make(propagation="dipoles").save(tmp_path / "dipoles.csv")
