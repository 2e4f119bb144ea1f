"""Touchstone files: the format against circuit theory, and the headers of CST and HFSS."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsim import load_atom
from torchsim.io._touchstone import read_touchstone, renormalised

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AIR = 376.730313
T, R = 0.72 - 0.54j, 0.18 + 0.24j
CELL = np.array([[R, T], [T, R]])
# Two modes on each side, which differ in their phase and couple weakly.
MODES = np.kron(CELL, np.diag([1, 1j])) + 1e-3 * np.kron(np.ones((2, 2)), [[0, 1], [1, 0]])
CST = "".join(
    f'! Touchstone port {number} = CST MWS port {side} ("") mode {mode}\n'
    for number, (side, mode) in enumerate([("Zmax", 1), ("Zmax", 2), ("Zmin", 1), ("Zmin", 2)], 1)
)
HFSS = "".join(
    f"! Port[{number}] = FloquetPort{name}\n"
    for number, name in enumerate(["1:1", "1:2", "2:1", "2:2"], 1)
)
HFSS_TWO = "! Port[1] = FloquetPort1:1\n! Port[2] = FloquetPort2:1\n"
CST_TWO = CST.splitlines(True)[0] + CST.splitlines(True)[2].replace("port 3", "port 2")


def row(values, ghz=28):
    numbers = (f"{value.real:.17g} {value.imag:.17g}" for value in np.ravel(values) + 0j)
    return f"{ghz} {' '.join(numbers)}\n"


def version_2(values, *keywords, options="# GHz S RI R 50", ports=2):
    lines = ["[Version] 2.0", options, f"[Number of Ports] {ports}", *keywords, "[Network Data]"]
    return "\n".join(lines) + "\n" + row(values) + "[End]\n"


def scattering(z, ohms):
    """From the definition: each port in turn has a source, and all end in their resistance."""
    ohms = np.broadcast_to(ohms, len(z))
    currents = np.linalg.inv(z + np.diag(ohms))
    volts = z @ currents
    incoming, outgoing = (
        (volts + s * ohms[:, None] * currents) / np.sqrt(ohms)[:, None] for s in (1, -1)
    )
    return outgoing @ np.linalg.inv(incoming)


def at_50_ohms(s):
    one = np.eye(len(s))
    return scattering(AIR * (one + s) @ np.linalg.inv(one - s), 50.0)


def impedances(seed, ports):
    random = np.random.default_rng(seed)
    return 90 * np.eye(ports) + random.uniform(-15, 15, (ports, ports, 2)) @ [1, 1j]


@pytest.fixture
def load(tmp_path):
    def from_texts(*texts, suffix=".s2p", **options):
        paths = [tmp_path / f"run_{number}{suffix}" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return load_atom(paths, **options)

    return from_texts


@pytest.mark.parametrize("kind", "ZYHG")
def test_other_matrices_are_normalised_in_version_1_only(kind):
    z = impedances(0, 2)

    def matrix(z):
        h = np.array([[np.linalg.det(z), z[0, 1]], [-z[1, 0], 1]]) / z[1, 1]
        return {"Z": z, "Y": np.linalg.inv(z), "H": h, "G": np.linalg.inv(h)}[kind]

    old = read_touchstone(f"# GHz {kind} RI R 75\n" + row(matrix(z / 75).T), ".s2p")
    np.testing.assert_allclose(old.s[0], scattering(z, 75.0))
    keywords = "[Two-Port Data Order] 12_21", "[Reference] 75", "20 ! the second"
    new = read_touchstone(version_2(matrix(z), *keywords, options=f"# {kind} RI"), ".ts")
    np.testing.assert_allclose(new.s[0], scattering(z, [75.0, 20.0]))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from(["Upper", "Lower", "Full"]))
def test_any_layout_gives_the_matrix_at_any_reference(seed, ports, layout):
    z = impedances(seed, ports)
    z = z if layout == "Full" else z + z.T
    old, new = np.random.default_rng(seed).uniform(10, 500, (2, ports))
    s = scattering(z, old)
    is_listed = {"Upper": np.triu, "Lower": np.tril, "Full": np.array}[layout](np.ones(s.shape))
    keywords = [f"[Matrix Format] {layout}", f"[Reference] {' '.join(map(str, old))}"]
    keywords.append(f"[Two-Port Data Order] {'12_21' if layout == 'Full' else '21_12'}")
    network = read_touchstone(version_2(s[is_listed > 0], *keywords, ports=ports), ".ts")
    np.testing.assert_allclose(network.s[0], s, atol=1e-12)
    found = renormalised(network.s, network.ohms, new)
    np.testing.assert_allclose(found[0], scattering(z, new), atol=1e-12)


def polar(magnitude):
    return "28 " + " ".join(f"{magnitude(abs(z))} {np.angle(z, deg=True)}" for z in CELL.flat)


INFORMATION = "[Begin Information]", "[Number of Ports] 9", "# free 1 text", "[End Information]"


@pytest.mark.parametrize(
    "text",
    [
        "# RI R 50 S GHz\n" + row(CELL),
        "#ri\n" + row(CELL),
        "#GHz RI R50\n" + row(CELL),
        "#\n" + polar(float),
        "# db\n" + polar(lambda size: 20 * np.log10(size)),
        "# THz RI R 50 50 ! a note\n# Hz MA\n" + row(CELL, 0.028),
        "# RI\n28\n" + row(CELL, "").replace(" ", "\n"),
        "! Keysight Technologies,N5227B\n# Hz S RI R 50\n" + row(CELL, 28e9),
        version_2(CELL, *INFORMATION, "[Number of Frequencies] 1") + "a remark",
    ],
)
def test_all_that_the_format_allows_is_read(load, text):
    atom = load(text)
    np.testing.assert_allclose([atom.s21.item(), atom.s11.item()], [T, R])
    assert atom.frequencies_hz.tolist() == [28e9]


def test_a_sweep_may_begin_at_or_near_0_hz_and_end_in_noise(load):
    with pytest.warns(UserWarning, match="ignored the row at 0 Hz"):
        atom = load("# RI\n" + row(CELL, 0) + row(CELL, 9e-6) + row(CELL))
    assert atom.frequencies_hz.tolist() == [9e3, 28e9]
    with pytest.warns(UserWarning, match="noise"):
        assert load("# RI\n" + row(CELL) + "28 1.2 0.3 40 0.2\n").s21.item() == T


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# RI\n" + row(CELL.flat[:3]), "line 2: expected a frequency and 8 numbers"),
        ("# RI\n" + row(CELL.flat[:3]) + row(CELL, 29), "line 2: expected a frequency and 8"),
        ("# RI\n" + row(CELL).replace(".", ","), "line 2: expected a number such as 1.5"),
        ("# RI\n" + row(CELL * np.nan), "line 2: expected finite numbers"),
        ("# RI\n" + row(CELL) * 2, "line 3: expected one row for each frequency"),
        ("# RI\n" + row(CELL, 0), "none above 0 Hz"),
        ("# Hz RI\n" + row(CELL), "radio frequency"),
        ("# GHz T RI\n" + row(CELL), "expected options"),
        ("# RI R -5\n" + row(CELL), "resistances above 0"),
        (version_2(CELL, "[Number of Frequencies] 2"), "the file has 1"),
        (version_2(CELL, "[Mixed-Mode Order] D1,2 C1,2"), "single-ended"),
    ],
)
def test_a_wrong_file_gets_its_cause_named(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("header", "name", "out", "into"),
    [
        (CST, "SZmin(1),Zmax(1)", 2, 0),
        (CST, "SZmax(2),Zmin(2)", 1, 3),
        (CST, "S31", 2, 0),
        (re.sub(r' \(""\) mode (.)', r"(\1)", CST), "SZmin(2),Zmax(2)", 3, 1),
        (HFSS.replace(":1", ":TE(0,0)").replace(":2", ":TM(0,0)"), "S(2:2,1:2)", 3, 1),
        (HFSS, "S(FloquetPort2:1,FloquetPort1:1)", 2, 0),
        (HFSS, "S(FloquetPort2:2,FloquetPort1:2)", 3, 1),
        (HFSS, "S(4,2)", 3, 1),
        (HFSS.replace("FloquetPort1", "Top side"), "S(2:1,Top_side:1)", 2, 0),
        ("", "S31", 2, 0),
    ],
)
def test_a_port_goes_by_its_name_or_its_number(load, header, name, out, into):
    atom = load(f"{header}# RI R 376.73\n{row(MODES)}", suffix=".s4p", parameter=name)
    assert (atom.s21.item(), atom.s11.item()) == (MODES[out, into], MODES[into, into])


@pytest.mark.parametrize("header", [CST, HFSS])
def test_a_refusal_offers_names_that_give_the_transmission(load, header):
    text = f"{header}# RI R 376.73\n{row(MODES)}"
    for parameter, cause in (("S21", "a reflection into another mode"), (None, "several")):
        with pytest.raises(ValueError, match=cause) as refusal:
            load(text, suffix=".s4p", parameter=parameter)
        offered = str(refusal.value).split("'")[1]
        assert load(text, suffix=".s4p", parameter=offered).s21.item() == T


def test_four_ports_without_names_leave_a_doubt(load):
    text = f"# RI R 376.73\n{row(MODES)}"
    with pytest.warns(UserWarning) as caught:
        load(text, suffix=".s4p", parameter="S21")
    assert "S2,1 is much weaker than S3,1" in str(caught[0].message)
    with pytest.raises(ValueError, match="does not name its 4 ports"):
        load(text, suffix=".s4p", parameter="S(FloquetPort2:1,FloquetPort1:1)")


@pytest.mark.parametrize(
    ("header", "matrix", "footer"),
    [
        (HFSS_TWO, CELL, ""),
        (CST_TWO, CELL, ""),
        (HFSS, MODES, "! Port Impedance50 0 50 0 50 0 50 0"),
        ("!Data is not renormalized\n" + HFSS_TWO, CELL, "! Port Impedance 50 0 50 0"),
    ],
)
def test_renormalised_floquet_ports_are_brought_back_to_air(load, header, matrix, footer):
    text = f"{header}# RI R 50\n{row(at_50_ohms(matrix))}{footer}"
    ports = len(matrix)
    with pytest.warns(UserWarning, match="converted the Floquet ports from 50 ohms"):
        atom = load(text, suffix=f".s{ports}p", parameter=f"S{ports // 2 + 1}1")
    np.testing.assert_allclose([atom.s21.item(), atom.s11.item()], [T, R])


@pytest.mark.parametrize(
    "text",
    [
        f"{CST_TWO}! S-Parameters are not renormalized. 50 is written.\n# RI R 50\n{row(CELL)}",
        f"{CST_TWO}# RI R 0\n{row(CELL)}",
        f"{HFSS_TWO}# RI R 377\n{row(CELL)}",
        f"{HFSS_TWO}# RI\n{row(CELL)}! Port Impedance 376.7 0 376.7 0",
    ],
)
def test_ports_at_their_own_impedance_are_left_alone(load, text):
    assert load(text).s21.item() == T


@pytest.mark.parametrize(
    "text",
    [
        f"! Exported from HFSS\n# RI R 50\n{row(CELL)}",
        f"! Port[1] = Top:1\n! Port[2] = Bottom:1\n# RI R 50\n{row(CELL)}",
        f"{HFSS_TWO}# RI\n{row(CELL)}",
        f"{HFSS_TWO}# RI R 50\n{row(CELL)}! Port Impedance 376.7 0 376.7 0",
    ],
)
def test_an_unclear_impedance_is_reported(load, text):
    with pytest.warns(UserWarning, match="50 ohms"):
        assert load(text).s21.item() == T


@pytest.mark.parametrize(
    "header",
    [
        "! Parameters = {{p=5; bias={}; theta={}}}",
        "! Parameters = {{p=5;\n! bias={}; w=1;\n! theta={}}}",
        "! Variables:\n!  $bias = {}V\n!  theta = {}deg",
        "! Variation: p='5mm' bias='{}V' theta='{}deg'",
    ],
)
def test_the_headers_variables_name_the_states(load, header):
    def texts(*settings):
        return [f"{header.format(*each)}\n# RI\n{row(CELL)}" for each in settings]

    normal = texts((2.5, 0), (-1, 0))
    assert load(*normal, control="bias").controls.tolist() == [2.5, -1]
    assert load(*normal).controls.tolist() == ["run_0", "run_1"]
    with pytest.warns(UserWarning, match="kept only normal incidence"):
        assert load(*texts((4, 30)), *normal, control="bias").controls.tolist() == [2.5, -1]
    with pytest.raises(ValueError, match=r"got 'volts'; run_0\.s2p has .*bias"):
        load(*normal, control="volts")
