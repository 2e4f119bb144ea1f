"""Which rows of a cell's table are states, and the symmetrical cell that stands for each."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsim import AtomTable, Band, load_atom
from torchsim.model.atoms._table_symmetry import mean_reflection, passive_reflection

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZES = [2.0, 3.0]
LIGHT_MM_GHZ = 299.792458


@pytest.fixture
def load(tmp_path):
    def from_text(text, **options):
        (tmp_path / "cell.csv").write_text(text, encoding="utf-8")
        return load_atom(tmp_path / "cell.csv", **options)

    return from_text


def grid(title, values):
    """Each size at each value. The transmission is size/10 − j·(the value's place)/10."""
    rows = [
        f"{size},{value},{size / 10}-{place / 10}j"
        for place, value in enumerate(values)
        for size in SIZES
    ]
    return "\n".join([f"size (mm),{title},S21", *rows])


@pytest.mark.parametrize(
    ("title", "control"),
    [
        ("Theta_Scan [deg]", None),
        ("Angle of incidence (°)", None),
        ("incidentAngle", None),
        ("AOI", "size"),
        ("theta", "size"),
    ],
)
def test_only_normal_incidence_is_kept(load, title, control):
    with pytest.warns(UserWarning, match="kept only normal incidence"):
        atom = load(grid(title, [20, 0, 40]), control=control)
    assert atom.controls.tolist() == SIZES
    np.testing.assert_allclose(atom.s21, [0.2 - 0.1j, 0.3 - 0.1j])


@pytest.mark.parametrize(
    ("title", "values", "control", "message"),
    [
        ("tilt", [0, 20], None, "took 'size (mm)', 'tilt' as the controls of 4 states"),
        ("tilt", [0, 20], "size", "'tilt'; rows with the same control still count"),
        ("theta", [0, 20], None, "differ in 'theta'"),
        ("AOI", [10, 20], "size", "differ in 'AOI'"),
        ("Polarisation", ["TE", "TM"], "size", "'Polarisation', which a cell cannot set"),
        ("Resonance (GHz)", [27, 29], None, "as the controls"),
        ("gap (λ)", [0.1, 0.2], None, "as the controls"),
    ],
)
def test_what_may_be_no_control_is_kept_and_named(load, title, values, control, message):
    with pytest.warns(UserWarning) as caught:
        assert len(load(grid(title, values), control=control)) == 4
    assert any(message in str(each.message) for each in caught)


def test_a_rotation_may_be_named_as_the_control(load):
    assert load("theta,S21\n0,1i\n45,-1", control="theta").controls.tolist() == [0, 45]


@pytest.mark.parametrize(
    ("control", "message"), [(None, "took 'l', 'a' as the controls"), ("l", "differ in 'a'")]
)
def test_a_grid_of_a_simulators_variables_is_named(load, control, message):
    block = '#Parameters = {{l={}; a={}}}\n#"Frequency / GHz"\t"S2,1"\n28\t0.5i\n'
    with pytest.warns(UserWarning, match=message):
        load("".join(block.format(size, a) for size in SIZES for a in (0, 30)), control=control)


@pytest.mark.parametrize("control", [None, "size"])
@pytest.mark.parametrize(
    ("title", "values"),
    [
        ("Wavelength (mm)", [LIGHT_MM_GHZ / 27, LIGHT_MM_GHZ / 29]),
        ("λ0 [µm]", [1000 * LIGHT_MM_GHZ / 27, 1000 * LIGHT_MM_GHZ / 29]),
        ("Stimulus (MHz)", [27000, 29000]),
        ("nu_GHz", [27, 29]),
    ],
)
def test_a_wavelength_or_anything_in_hertz_is_the_frequency(load, title, values, control):
    with pytest.warns(UserWarning, match="for the frequency"):
        atom = load(grid(title, values), control=control)
    np.testing.assert_allclose(atom.frequencies_hz, [27e9, 29e9])
    np.testing.assert_allclose(atom.s21, [[0.2, 0.2 - 0.1j], [0.3, 0.3 - 0.1j]])
    assert atom.controls.tolist() == SIZES


def test_wavelengths_in_other_places(load, tmp_path):
    with pytest.raises(ValueError, match="'wavelength' has no unit"):
        load(grid("wavelength", [10, 11]))
    assert load("wavelength (mm),S21\n10,1i\n10,-1").frequencies_hz is None
    with pytest.warns(UserWarning, match="ignored the column 'lambda"):
        assert len(load("f (GHz),lambda (mm),S21\n27,11.1,1i\n29,10.3,1")) == 1
    np.savez(tmp_path / "a.npz", s21=np.full((3, 2), 1j), wavelength_mm=[LIGHT_MM_GHZ / 27, 10])
    with pytest.warns(UserWarning, match="for the frequency"):
        assert load_atom(tmp_path / "a.npz").frequencies_hz[0] == 27e9


@pytest.mark.parametrize(
    "text",
    [
        "Freq (GHz),S21\n0,1\n28,-1i",
        "Freq,S21\n0,1\n28e9,-1i",
        "Freq (GHz),S21\n0.0,nan\n28,-1i",
        "S21 Freq='0GHz',S21 Freq='28GHz'\n1,-1i",
    ],
)
def test_0_hz_is_left_out(load, text):
    with pytest.warns(UserWarning, match="at 0 Hz"):
        atom = load(text)
    assert (atom.frequencies_hz.tolist(), atom.s21.tolist()) == ([28e9], [-1j])


def test_arrays_may_hold_anything_at_0_hz_only(tmp_path):
    np.savez(tmp_path / "a.npz", s21=[[np.nan, 1j]] * 3, frequencies_hz=[0, 28e9])
    with pytest.warns(UserWarning, match="at 0 Hz"):
        assert load_atom(tmp_path / "a.npz").s21.tolist() == [1j] * 3
    np.savez(tmp_path / "a.npz", s21=[[1j, np.nan]] * 3, frequencies_hz=[0, 28e9])
    with pytest.raises(ValueError, match="s21: expected finite numbers"):
        load_atom(tmp_path / "a.npz")


def test_a_column_that_every_file_repeats_is_named(tmp_path):
    paths = [tmp_path / "on.csv", tmp_path / "off.csv"]
    for path in paths:
        path.write_text("Stimulus,S21\n27,1i\n28,1")
    with pytest.warns(UserWarning, match="took 'Stimulus', the file as the controls of 4 states"):
        load_atom(paths)


def test_an_analysers_channels_stand_between_begin_and_end(load):
    block = "BEGIN CH{0}_DATA\nFreq(Hz),S{0}1(REAL),S{0}1(IMAG)\n28000000000,{1}\nEND\n\n"
    notes = "!CSV A.01.01\n!Date: Monday,  May 4; 10:00\n\n"
    atom = load(notes + block.format(1, "0.3,0") + notes + block.format(2, "0,-0.9"))
    assert (atom.s21.tolist(), atom.s11.tolist()) == ([-0.9j], [0.3])


def two_port(s11, s21, s22=None, ghz=28):
    columns = {"S11": s11, "S21": s21} | ({} if s22 is None else {"S22": s22})
    return f"f (GHz),{','.join(columns)}\n{ghz},{','.join(map(str, columns.values()))}"


def test_each_side_has_its_own_distance(load):
    near, far = np.exp(-2j * np.pi * np.array([1.5, 7]) * 28 / LIGHT_MM_GHZ)
    t, r = 0.6j, 0.7
    text = two_port(r * near**2, t * near * far, r * far**2)
    atom = load(text, port_distance_mm=[1.5, 7])
    np.testing.assert_allclose([atom.s21.item(), atom.s11.item()], [t, r])
    with pytest.warns(UserWarning, match="give both with port_distance_mm"):
        load(text, port_distance_mm=4.25)
    with pytest.raises(
        ValueError, match="port_distance_mm: expected one distance, or one for each"
    ):
        load(text, port_distance_mm=(1, 2, 3))


@pytest.mark.parametrize("has_s22", [True, False])
def test_a_lossless_cell_stays_lossless(load, has_s22):
    """A sheet with t = 0.8j and r = 0.6, whose plane is moved towards one port."""
    shift = np.exp(0.9j)
    with pytest.warns(UserWarning, match="not symmetrical"):
        atom = load(two_port(0.6 * shift, 0.8j, 0.6 / shift if has_s22 else None))
    np.testing.assert_allclose([atom.s21.item(), atom.s11.item()], [0.8j, 0.6])


@pytest.mark.parametrize("shift", [0.9, 0.002])
def test_rounding_or_a_slight_asymmetry_leaves_no_gain(load, shift):
    s11 = 0.6 * np.exp(1j * shift)
    with pytest.warns(UserWarning, match="not symmetrical"):
        atom = load(two_port(s11, 0.80002j, s11.conjugate()))
    assert abs(atom.s21 + atom.s11).item() == pytest.approx(1, abs=1e-9)
    assert atom.s21.item() == 0.80002j


def test_a_symmetrical_cell_is_taken_as_it_is(load):
    with pytest.warns(UserWarning, match="active state"):
        assert load(two_port(0.6 + 0.01j, 0.8j, 0.6 + 0.01j)).s11.item() == 0.6 + 0.01j


def test_a_lossy_cell_keeps_its_round_trip(load):
    with pytest.warns(UserWarning, match="not symmetrical"):
        assert load(two_port(0.4j, 0.5j, 0.1j)).s11.item() == pytest.approx(0.2j)


def test_wrong_units_are_not_mended_and_a_table_in_python_names_the_cause(load):
    with pytest.warns(UserWarning, match="check the units"):
        assert load(two_port(0.9j, 0.9j)).s11.item() == 0.9j
    with pytest.warns(UserWarning, match="An atom is symmetrical. If this cell is not"):
        AtomTable([0.8], [0.6])


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0, 1))
def test_any_passive_cell_gives_a_passive_atom(seed, weaker):
    unitary, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 2, 2)) @ [1, 1j])
    (s11, _), (t, s22) = unitary @ np.diag([1, weaker]) @ unitary.T
    with_s22, without = mean_reflection(s11, s22), passive_reflection(t, s11)
    for r in (with_s22, without):
        assert np.linalg.norm([[r, t], [t, r]], 2) <= 1 + 2e-6
    np.testing.assert_allclose([with_s22**2, abs(without)], [s11 * s22, abs(s11)], atol=1e-12)


def test_a_passive_table_is_passive_between_its_frequencies():
    with warnings.catch_warnings(action="error"):
        table = AtomTable([[0.8, 0.8]], [[0.6j, -0.6j]], [27e9, 29e9])
    t, r = table._at(Band(28e9, 2e9, 8))[..., 0].T
    np.testing.assert_allclose([abs(t + r), abs(t - r)], 1)
