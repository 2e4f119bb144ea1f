"""Whatever a reader does not use, and could change the meaning, is refused or reported."""

import gzip
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchsim import Geometry, channel_from_deepmimo, channel_from_rays, load_channel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GEOMETRY = Geometry(layers=1, atoms=(3, 3), antennas=3)
DROPS = 1e-5 * np.random.default_rng(0).normal(size=(4, 3, 9, 2)) @ [1, 1j]
H, ONE = DROPS[0], np.ones((2, 3))
ANGLES = {"azimuth_deg": 40 * ONE, "zenith_deg": 90 * ONE}
PATHS = "user,gain,azimuth_deg,zenith_deg"


def lines(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def load(tmp_path):
    def from_content(content, suffix=".npz", **options):
        path = tmp_path / ("h.csv" if isinstance(content, str) else f"h{suffix}")
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        elif suffix == ".mat":
            scipy.io.savemat(path, content)
        else:
            np.savez(path, **content)
        return load_channel(path, **options)

    return from_content


@pytest.mark.parametrize(
    "text",
    [
        ",u1,u2,u3\n" + lines([n, *row] for n, row in enumerate(H.T)),
        ",0,1,2\n" + lines([n, *row] for n, row in enumerate(H.T)),
        ",u1,u2,u3\n" + lines([[0, *H.T[0]]]),
        lines([float(n + 1), *row] for n, row in enumerate(H.T)),
        lines([*row, 100 - 7 * n] for n, row in enumerate(H.T)),
        lines([range(3), *H.T]),
    ],
)
def test_labels_never_become_values(load, text):
    with pytest.raises(ValueError, match="a matrix has no labels"):
        load(text, axes="nk")


@pytest.mark.parametrize("matrix", [[[0, 1], [1, 0]], [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, -0.5]]])
def test_whole_values_are_no_labels(load, matrix):
    assert load(lines(matrix), axes="kn").matrix.tolist() == [matrix]


def test_spellings_of_the_imaginary_unit(load):
    matrix = load("i,-i,1 - i\n0.5-j2,1.0 + 2.0im,3*I\n").matrix
    assert matrix.tolist() == [[[1j, -1j, 1 - 1j], [0.5 - 2j, 1 + 2j, 3j]]]


@pytest.mark.parametrize("cell", ["NA", "N/A", "null", "-", "#NV", "#VALUE!", "unknown"])
def test_a_first_row_of_missing_values_is_no_title(load, cell):
    with pytest.raises(ValueError, match="line 1, cell 1"):
        load(lines([[cell] * 9, *H]))


def test_a_row_of_empty_cells_is_reported(load):
    with pytest.warns(UserWarning, match="h.csv: .*without values in line 1") as caught:
        load(lines([[""] * 9, *H]))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "comment", ["# channel gain per user", "% x y z", "#gain,user", "# gain of user path in drop"]
)
@pytest.mark.parametrize("separator", " ,")
def test_a_comment_is_no_header(load, comment, separator):
    text = f"{comment}\n" + lines(H[:, :4]).replace(",", separator)
    np.testing.assert_array_equal(load(text).matrix[0], H[:, :4])


@pytest.mark.parametrize(
    "text",
    [
        "".join(lines(drop) + "# next\n" for drop in DROPS),
        "\n".join(map(lines, DROPS)),
        "# shape: (4, 3, 9)\n" + "".join(map(lines, DROPS)),
    ],
)
def test_blocks_of_text_are_drops(load, text):
    for axes in (None, "kn"):
        with pytest.raises(ValueError, match="4 blocks of 3 rows"):
            load(text, axes=axes, geometry=GEOMETRY)
    np.testing.assert_array_equal(load(text, axes="bkn").matrix, DROPS)


def test_unequal_blocks_are_reported(load):
    with pytest.warns(UserWarning, match="blocks of 3, 2 rows"):
        assert load(lines(H) + "\n" + lines(H[:2])).users == 5


def drop_table(title):
    return f"{title},{PATHS}\n" + lines([b, k, 1e-6, 40, 90] for k in range(2) for b in range(3))


@pytest.mark.parametrize("title", ["drop_idx", "Drop No.", "drop #"])
def test_spellings_of_the_drop_column(load, title):
    assert load(drop_table(title)).gain.shape == (3, 2, 1)


@pytest.mark.parametrize(
    "text",
    [
        drop_table("mc"),
        f"realization,{PATHS}\n0,0,1,0,0\n1,0,1,0,0",
        f"{PATHS}\n0,1,0,0\n1,1,0,0\n" * 2,
        "snapshot,x,y,z\n0,0,5,0\n1,0,6,0",
    ],
)
def test_drops_are_never_merged(load, text):
    with pytest.raises(ValueError, match=r"(name it|add a column) drop"):
        load(text)


def test_other_columns_and_arrays_are_reported(load):
    with pytest.warns(UserWarning, match="ignored the columns cluster"):
        assert load(drop_table("cluster")).gain.shape == (1, 2, 3)
    with pytest.warns(UserWarning, match="ignored path_loss"):
        load({"gain": ONE, "path_loss": ONE, **ANGLES})
    with pytest.warns(UserWarning, match="read H and ignored path_loss"):
        load({"H": H, "path_loss": np.ones(3)})
    with pytest.warns(UserWarning, match="ignored H_phase"):
        load({"H_abs": abs(H), "H_phase": np.angle(H)}, variable="H_abs")
    with pytest.raises(ValueError, match="user: expected an axis"):
        load({name: np.ones(4) for name in ("gain", "azimuth", "zenith", "user")})


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "gain",
    [
        {"gain": 0.1 * ONE, "phase_deg": 90 * ONE},
        {"gain": 0.1 * ONE, "Phase": np.pi / 2 * ONE},
        {"gain_db": -20 * ONE, "phase_rad": 2.5 * np.pi * ONE},
        {"gain": 0.1j * ONE, "phase_deg": 90 * ONE},
    ],
)
def test_arrays_take_the_gain_in_the_forms_of_a_table(load, suffix, gain):
    np.testing.assert_allclose(load(gain | ANGLES, suffix).gain, 0.1j, atol=1e-15)
    points = {name: part[0] for name, part in gain.items()} | {"positions": np.ones((3, 3))}
    np.testing.assert_allclose(load(points, suffix).gain, 0.1j, atol=1e-15)


@pytest.mark.parametrize(
    ("gain", "message"),
    [
        ({"gain": ONE, "phase": 90 * ONE}, "phase.*looks like degrees"),
        ({"gain": ONE, "phase_deg": np.ones(3)}, "a phase for each path"),
        ({"gain": ONE, "phase_deg": np.nan * ONE}, "phase_deg: expected a finite"),
        ({"gain": -90 * ONE}, "looks like dB"),
    ],
)
def test_an_unclear_gain(load, gain, message):
    with pytest.raises(ValueError, match=message):
        load(gain | ANGLES)


@pytest.mark.parametrize(
    ("title", "value"), [("delay", 2e-7), ("Delay (ns)", 200), ("tau [µs]", 0.2), ("delay_s", 2e-7)]
)
@pytest.mark.parametrize("conjugate", [False, True])
def test_delays_come_in_seconds(load, title, value, conjugate):
    for content in (
        f"{PATHS},{title}\n0,1,0,0,{value}",
        {"gain": ONE, title: value * ONE} | ANGLES,
    ):
        np.testing.assert_allclose(load(content, conjugate=conjugate).delay, 2e-7, rtol=1e-15)


def test_a_delay_in_an_unknown_unit_is_not_used(load):
    with pytest.warns(UserWarning, match="too long for seconds"):
        assert load(f"{PATHS},delay\n0,1,0,0,200").delay is None


def test_a_matrix_with_subcarriers(load):
    h = np.stack([DROPS, 2 * DROPS], 1)
    channel = load({"H": np.einsum("bfkn->knfb", h)}, axes="knfb", geometry=GEOMETRY, users=3)
    np.testing.assert_array_equal(channel.matrix, h)
    np.testing.assert_array_equal(load({"H": h[0]}, axes="fkn").matrix, h[:1])
    with pytest.raises(ValueError, match="give each path a delay"):
        load({"gain": ONE} | ANGLES, axes="fki")


@pytest.mark.parametrize(("name", "what"), [("delay", "paths"), ("freqs", "subcarriers")])
def test_an_axis_of_paths_or_subcarriers_is_not_taken_for_drops(load, name, what):
    fields = {"coeff": DROPS.transpose(1, 2, 0), name: np.arange(4.0)}
    for content, variable in (({"c": fields}, None), (fields, "coeff")):
        with pytest.raises(ValueError, match=f"may hold {what}"):
            load(content, ".mat", variable=variable, geometry=GEOMETRY)


@pytest.mark.parametrize(
    ("content", "suffix"),
    [
        ({"H": scipy.sparse.csc_matrix(H), "other": H}, ".mat"),
        ({"s": {"A": scipy.sparse.csc_matrix(H), "other": abs(H)}}, ".mat"),
        ({"H": np.zeros((0, 0)), "other": H}, ".mat"),
        ({"H": H.astype(object), "other": H}, ".npz"),
        ({"H": H.astype(object), "positions": np.ones((3, 3))}, ".npz"),
        ({"H": H[:, :4], "other": H.real}, ".npz"),
    ],
)
def test_no_other_array_stands_in_for_the_channel(load, content, suffix):
    with pytest.raises(ValueError, match=r"may not be the channel|no axis has"):
        load(content, suffix, geometry=GEOMETRY)


@pytest.mark.parametrize(
    ("power", "message"), [([[1e-10, 0]], "linear powers in watts"), ([[-90, 0]], "NaN as padding")]
)
def test_deepmimo_powers_in_other_units(power, message):
    with pytest.raises(ValueError, match=message):
        channel_from_deepmimo(power, [[0, 0]], [[10, 20]], [[90, 90]])


def test_other_units_of_rays():
    with pytest.warns(UserWarning, match="look like radians"):
        channel_from_deepmimo([[-90]], [[0]], [[0.2]], [[1.5]])
    with pytest.raises(ValueError, match="looks like dB"):
        channel_from_rays([[-90]], [[0.2]], [[1.5]])
    with pytest.raises(ValueError, match="delay: expected seconds"):
        channel_from_rays([[1]], [[0.2]], [[1.5]], delay=[[0.3]])


def test_traced_delays_pass_through_without_their_padding():
    rays = channel_from_rays([[1, 0]], [[0, 0]], [[1, 0]], delay=[[2e-7, -1]])
    padded = ([[value, np.nan]] for value in (-90, 0, 0, 90))
    deepmimo = channel_from_deepmimo(*padded, delay=[[2e-7, np.nan]])
    assert rays.delay.tolist() == deepmimo.delay.tolist() == [[[2e-7, 0]]]


def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path):
    code = "import h5py, sys; f = h5py.File(sys.argv[1], 'w'); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", code, tmp_path / "h.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="in use"):
            load_channel(tmp_path / "h.h5")


def test_a_sound_file_of_another_format_is_named_or_read(tmp_path):
    path = tmp_path / "h.mat"
    for content, message in ((b"Octave-1-L\0\1", "save -v7"), (gzip.compress(b"1 2"), "unpack")):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load_channel(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(ValueError, match="a spreadsheet"):
        load_channel(path)
    with h5py.File(path, "w") as file:
        packed = file.create_dataset(
            "H", (2, 9), "f8", compression=32001, allow_unknown_filter=True
        )
        packed.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match="plugin"):
        load_channel(path)
    for save in (lambda file: np.savez(file, H=H), lambda file: torch.save(torch.tensor(H), file)):
        with path.open("wb") as file:
            save(file)
        np.testing.assert_array_equal(load_channel(path).matrix[0], H)
