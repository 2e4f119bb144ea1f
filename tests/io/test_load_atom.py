import pickle

import numpy as np
import pytest
import scipy.io

from torchsim import load_atom

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VOLTS, GHZ = [5.0, 0.5, 2.0], [27.0, 28.5]
DB = np.array([[-1.0, -1.5], [-2.0, -2.25], [-0.5, -0.75]])
DEG = np.array([[10.0, -15.0], [-170.0, 165.0], [95.0, 70.5]])
S21 = 10 ** (DB / 20) * np.exp(1j * np.radians(DEG))
S11 = 0.1j * S21
HFSS = "S(FloquetPort2:1,FloquetPort1:1)"
TYPED = "Voltage (V);|S21| (dB);Phase (°)\n5;-1;10\n0,5;-2;-170\n2;-0,5;95\n"


def table(titles, *columns, separator=","):
    rows = zip(*(np.ravel(column) for column in columns), strict=True)
    lines = [[f'"{title}"' for title in titles], *rows]
    return "".join(separator.join(map(str, line)) + "\n" for line in lines)


def long_table(**columns):
    volts, ghz = np.meshgrid(VOLTS, GHZ, indexing="ij")
    return table(["V [V]", "Freq [GHz]", *columns], volts, ghz, *columns.values())


def wide_table(**columns):
    titles = [f"{title} - V='{volts}V' w='1mm'" for title in columns for volts in VOLTS]
    return table(["Freq [GHz]", *titles], GHZ, *(row for part in columns.values() for row in part))


def cst(title, values, order=(0, 1, 2)):
    return "".join(
        f"#Parameters = {{V={VOLTS[state]}; phase=0; d=1.8}}\n"
        f'#"Frequency / GHz"\t"SZmax(1),Zmin(1) (d=1.8) [{title}]"\n#{"-" * 30}\n'
        + "".join(f"{ghz}\t{value}\n" for ghz, value in zip(GHZ, values[state], strict=True))
        for state in order
    )


def touchstone(state):
    lines = ["! a cell", "# MHz S RI R 50"]
    for ghz, t, r in zip(GHZ, S21[state], S11[state], strict=True):
        lines.append(f"{1000 * ghz} {r.real} {r.imag} {t.real} {t.imag} 0.1 0.2 0.3 0.4")
    return "\n".join(lines)


@pytest.fixture
def load(tmp_path):
    def from_files(files, **options):
        files = files if isinstance(files, dict) else {"cell.csv": files}
        for name, content in files.items():
            if isinstance(content, str):
                (tmp_path / name).write_text(content, encoding="utf-8")
            elif name.endswith(".mat"):
                scipy.io.savemat(tmp_path / name, content)
            else:
                np.savez(tmp_path / name, **content)
        return load_atom([tmp_path / name for name in files], **options)

    return from_files


POLAR = {f"dB({HFSS}) []": DB, f"ang_deg({HFSS}) [deg]": DEG}
UNWRAPPED = {f"cang_deg({HFSS}) [deg]": np.unwrap(DEG, period=360)}
BANDS = {
    "long": long_table(**POLAR),
    "long with both phases": long_table(**POLAR, **UNWRAPPED),
    "long parts": long_table(**{"re(S(2,1)) []": S21.real, "im(S(2,1)) []": S21.imag}),
    "wide": wide_table(**{f"mag({HFSS}) []": abs(S21)}, **UNWRAPPED),
    "wide by frequency": table(
        ["V [V]", *(f"{title} - Freq='{ghz}GHz'" for title in POLAR for ghz in GHZ)],
        VOLTS,
        *DB.T,
        *DEG.T,
    ),
    "complex": long_table(S21=S21),
    "loss": long_table(**{"Insertion loss (dB)": -DB, "Phase [rad]": np.radians(DEG)}),
    "cst": {"a.txt": cst("Magnitude / dB", DB), "b.txt": cst("Phase / deg", DEG, (2, 0, 1))},
    "cst from a spreadsheet": (
        cst("Real Part", S21.real) + cst("Imaginary Part", S21.imag)
    ).replace('#"Frequency / GHz"', '"#""Frequency / GHz"""'),
    "cst in one file": cst("Real Part", S21.real) + cst("Imaginary Part", S21.imag),
    "touchstone": {f"{volts}.s2p": touchstone(state) for state, volts in enumerate(VOLTS)},
    "npz": {"a.npz": {"s21": S21, "frequencies_hz": np.multiply(GHZ, 1e9), "controls": VOLTS}},
    "mat": {"a.mat": {"cell": {"S21_dB": DB.T, "S21_deg": DEG.T, "f_GHz": GHZ, "bias": VOLTS}}},
}


@pytest.mark.parametrize("form", BANDS)
def test_every_form_gives_the_same_table_in_the_order_given(load, form):
    atom = load(BANDS[form])
    np.testing.assert_allclose(atom.s21, S21, rtol=1e-12)
    assert atom.frequencies_hz.tolist() == [27e9, 28.5e9]
    assert atom.controls.tolist() == VOLTS


@pytest.mark.parametrize(
    "text",
    [
        TYPED,
        "Phase and magnitude of my cell\n\n" + TYPED,
        TYPED.replace(",", ".").replace(";", ","),
        TYPED.replace("|S21| (dB);Phase (°)", "Amplitude [dB];∠S₂₁ / deg"),
        "Bias;|S21| (dB);Phase (°)\n5 V;-1;10°\n0,5 V;-2;-170°\n2 V;-0,5;95°",
        "Voltage (V)  |S21| (dB)  Phase (deg)\n5    -1  10\n0.5  -2 -170\n2  -0.5  95",
        "# V s21_db s21_deg\n5 -1 10\n0.5 -2 -170\n2 -0.5 95",
    ],
)
def test_a_typed_table_holds_at_every_frequency(load, text):
    atom = load(text)
    np.testing.assert_allclose(atom.s21, S21[:, 0])
    assert (atom.controls.tolist(), atom.frequencies_hz, atom.s11) == (VOLTS, None, None)


def test_the_reflection_at_the_input_port_comes_along(load):
    for files in (BANDS["touchstone"], long_table(S22=S11 / 2, S11=S11, S12=S21 / 2, S21=S21)):
        np.testing.assert_allclose(load(files).s11, S11)
    with pytest.warns(UserWarning, match="ignored the reflection"):
        assert load(long_table(S21=S21, S11_dB=DB - 20)).s11 is None


def test_an_older_cst_export_is_aligned_with_spaces(load):
    curves = [("abs,dB", DB[0]), ("arg,degrees", DEG[0])]
    text = "".join(
        f"    Frequency / GHz      S2,1/{title}\n{'-' * 40}\n    27    {a}\n    28.5    {b}\n\n"
        for title, (a, b) in curves
    )
    np.testing.assert_allclose(load(text).s21, S21[:1])


def test_controls(load):
    two = "bit a,bit b,S21\n0,on,1i\n1,off,-1\n1,off,-1i"
    with pytest.warns(UserWarning, match="took 'bit a', 'bit b' as the controls"):
        assert load(two).controls.tolist() == ["bit a=0; bit b=on", *["bit a=1; bit b=off"] * 2]
    with pytest.warns(UserWarning, match="ignored the column 'bit a'"):
        assert load(two, control="bit b").controls.tolist() == ["on", "off", "off"]
    assert load({"on.s2p": touchstone(0), "1.s2p": touchstone(1)}).controls.tolist() == ["on", "1"]
    one_bit = load("Code,S(2,1)\n01,0.9\n10,-0.9")
    assert (one_bit.controls.tolist(), one_bit.s21.tolist()) == (["01", "10"], [0.9, -0.9])
    assert load("S21\n1\n-1i").controls is None


def test_a_reflective_cell_is_read_only_when_named(load):
    text = long_table(**{"S(FloquetPort1:1,FloquetPort1:1)": S21})
    with pytest.raises(ValueError, match=r"reflective.*parameter='S1,1'"):
        load(text)
    atom = load(text, parameter="S11")
    np.testing.assert_allclose(atom.s21, S21)
    assert atom.s11 is None


def test_the_ports_distance_is_removed_from_air(load):
    """Between ports 3 mm to either side, a sheet's t and r both lag by 6 mm of air."""
    lag = np.exp(-2j * np.pi * 6 / (299.792458 / np.array(GHZ)))
    atom = load(long_table(S21=S21 * lag, S11=S11 * lag), port_distance_mm=3)
    np.testing.assert_allclose(atom.s21, S21)
    np.testing.assert_allclose(atom.s11, S11)


def test_the_other_sign_is_reported_and_can_be_turned(load):
    with pytest.warns(UserWarning, match="rises with frequency"):
        load(long_table(S21=S21.conj()))
    np.testing.assert_allclose(load(long_table(S21=S21.conj()), conjugate=True).s21, S21)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TYPED.replace("-1;", "1;"), "active"),
        (TYPED.replace("°", "rad"), "look like degrees"),
        ("|S21|,Phase (deg)\n1,0\n1,3.14", "look like radians"),
        ("Amplitude,Phase (deg)\n1,0", "took the values for the transmission"),
        ("S21,S21 delay (ns)\n1i,2\n1,3", "ignored the column 'S21 delay"),
        ({"a.s2p": touchstone(0).replace("27000", "29000")}, "where the frequency falls"),
        ("Theta [deg],S21\n0,1i\n30,1", "normal incidence"),
        ("S21,note\n1i,\n1,best", "'note', which has gaps"),
    ],
)
def test_a_doubtful_table_is_reported(load, text, message):
    with pytest.warns(UserWarning, match=message):
        load(text)


SAME_FACE = "! Port[1] = FloquetPort1:1\n! Port[2] = FloquetPort1:2\n"


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        (TYPED.replace(" (°)", ""), {}, "'Phase' has no unit"),
        (TYPED.replace(" (dB)", ""), {}, "if it is in dB"),
        ("|S21|,Phase (deg)\n89,10", {}, "magnitude up to 1, got 89"),
        (TYPED.replace("-2;", "NA;"), {}, r"line 3, \|S21\|"),
        (TYPED, {"port_distance_mm": 1}, "needs the frequency"),
        (TYPED, {"parameter": "S12"}, "expected S1,2, got the parameters 'S2,1'"),
        (TYPED, {"parameter": "through"}, "parameter: expected a name"),
        ("S21\n1i", {"control": "bias"}, "control: expected"),
        (BANDS["long"].replace(" [GHz]", ""), {}, "a unit in the title"),
        (BANDS["long"].replace("GHz", "Hz"), {}, "radio frequency"),
        (BANDS["long"].rsplit("\n", 2)[0], {}, "state 2 .* at 28.5 GHz"),
        (long_table(S21=S21, S31=S21), {}, "several transmissions"),
        (long_table(t_xx_abs=DB, t_yx_abs=DB), {}, "the same quantity"),
        (cst("Magnitude / dB", DB), {}, "two files, give both"),
        (cst("Magnitude / dB", DB) + cst("Phase / deg", DEG, (0, 1)), {}, "3 states.* has 2"),
        (cst("Magnitude / dB", DB) + cst("Phase / deg", DEG, (0, 1, 1)), {}, "of state 2"),
        ({"a.s2p": SAME_FACE + touchstone(0)}, {}, "reflective"),
        ({"a.s2p": touchstone(0).replace("#", "!")}, {}, "gives the units"),
        ({"a.npz": {"s21": S21}}, {}, "frequencies_hz"),
        (TYPED.replace("0,5;-2", "n/a;-2"), {}, r"line 3, Voltage \(V\)"),
        (long_table(**{"re(Z(2,1))": S21.real, "im(Z(2,1))": S21.imag}), {}, "titles such as"),
        ("V,S21\n1,-0.5\n2,-0.1", {}, "expected a magnitude and a phase"),
        ("1,2\n3,4", {}, "titles such as"),
        ({}, {}, "path: expected"),
    ],
)
def test_an_unclear_cell_gets_its_cause_named(load, files, options, message):
    with pytest.raises(ValueError, match=message):
        load(files, **options)


def test_a_touchstone_file_is_never_unpickled(tmp_path):
    class Toucher:
        def __reduce__(self):
            return (tmp_path / "witness").touch, ()

    (tmp_path / "a.s2p").write_bytes(pickle.dumps(Toucher()) + b"\n# GHz S RI R 50\n")
    with pytest.raises(ValueError, match=r"a\.s2p"):
        load_atom(tmp_path / "a.s2p")
    assert not (tmp_path / "witness").exists()


def polar(value):
    return 20 * np.log10(abs(complex(value))), np.angle(complex(value), deg=True)


def test_real_cst_export_and_its_matlab_copy(cases):
    cells = cases / "cells"
    atom = load_atom([cells / "tkn_cst_l1_mag_dB.txt", cells / "tkn_cst_l1_phase_deg.txt"])
    assert atom.s21.shape == (53, 1001) and atom.frequencies_hz[500] == 28e9
    assert len(set(atom.controls)) == 53 and atom.controls[0].startswith("l_1=1.313647173489; l_3")
    np.testing.assert_allclose(polar(atom.s21[0, 500]), (-0.712868, 115.121160), atol=1e-6)
    np.testing.assert_allclose(polar(atom.s21[26, 500]), (-0.412953, -4.870816), atol=1e-6)
    copy = load_atom(cells / "tkn_t_y_x.mat")
    np.testing.assert_allclose(copy.s21, atom.s21[[*range(1, 14), 0, *range(14, 53)], 500])


def test_real_reflective_cells(cases):
    touchstones = [cases / "cells" / "ris_varactor_cst" / f"{volts}.s1p" for volts in (19.8, 0.01)]
    for path in (touchstones, cases / "cells" / "wob_hfss_reflect.csv"):
        with pytest.raises(ValueError, match="reflective"):
            load_atom(path)
    varactor, patch = load_atom(touchstones, "S11"), load_atom(path, "S11")
    at_10_ghz = varactor.s21[:, varactor.frequencies_hz == 10e9].flatten()
    np.testing.assert_allclose(at_10_ghz, [0.956472 - 0.147424j, 0.211014 - 0.813384j], atol=1e-6)
    assert varactor.controls.tolist() == [19.8, 0.01]
    assert (len(patch), patch.controls[0], patch.frequencies_hz.tolist()) == (191, 1, [5.8e9])
    np.testing.assert_allclose(patch.s21[0], 0.999792 * np.exp(-1j * np.radians(124.28245)), 1e-6)
