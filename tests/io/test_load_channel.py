import itertools
import struct
import sys

import h5py
import numpy as np
import plain
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsim import Geometry, load_channel, sample_channels

GEOMETRY = Geometry(layers=1, atoms=(4, 3), antennas=3)


def numbers(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]


def cell(*items, shape=None):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape or (1, -1), order="F")


def put_hdf5(group, name, value):
    """As MATLAB lays out a version 7.3 file."""
    if isinstance(value, dict):
        inner = group.create_group(name)
        for key, item in value.items():
            put_hdf5(inner, key, item)
        return inner
    if value.dtype == object:
        store = group.file.require_group("#refs#")
        links = [put_hdf5(store, str(len(store)), item).ref for item in value.T.flat]
        data = np.array(links, dtype=h5py.ref_dtype).reshape(value.T.shape)
    elif np.iscomplexobj(value):
        data = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
    else:
        data = value.T
    dataset = group.create_dataset(name, data=data)
    dataset.attrs["MATLAB_class"] = np.bytes_("cell" if value.dtype == object else "double")
    return dataset


def write(folder, kind, **variables):
    path = folder / f"channel.{kind.split('-')[0]}"
    if kind == "mat-7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                put_hdf5(file, name, value)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(variables)
    elif kind.startswith("mat"):
        scipy.io.savemat(path, variables, do_compression=kind == "mat-7")
    elif kind == "npy":
        np.save(path, *variables.values())
    elif kind == "npz":
        np.savez_compressed(path, **variables)
    else:
        torch.save({name: torch.tensor(value) for name, value in variables.items()}, path)
    return path


MATLAB = ["mat-5", "mat-7", "mat-7.3"]
NAMED = [*MATLAB, "npz", "pt", "h5"]


@given(
    st.sampled_from([*NAMED, "npy"]),
    st.permutations("bkn"),
    st.tuples(*[st.integers(1, 3)] * 3),
    st.booleans(),
)
def test_any_order_in_any_format_comes_back(tmp_path_factory, kind, order, shape, conjugate):
    h, axes = numbers(*shape), "".join(order)
    path = write(tmp_path_factory.mktemp("any"), kind, H=np.einsum(f"bkn->{axes}", h))
    loaded = load_channel(path, axes=axes, conjugate=conjugate).matrix
    np.testing.assert_array_equal(loaded, h.conj() if conjugate else h)


@pytest.mark.parametrize("kind", [*NAMED, "npy"])
def test_two_axes_are_users_and_atoms(tmp_path, kind):
    h = numbers(2, 12)
    np.testing.assert_array_equal(load_channel(write(tmp_path, kind, H=h)).matrix, h[None])


@pytest.mark.parametrize("dtype", ["i2", ">f8", "f2", "c8"])
def test_other_number_types(tmp_path, dtype):
    path = write(tmp_path, "npy", H=np.asfortranarray(np.arange(6).reshape(2, 3), dtype))
    assert load_channel(path).matrix.tolist() == [[[0, 1, 2], [3, 4, 5]]]


def test_tensors_with_gradients_lazy_conjugates_and_lists(tmp_path):
    h, path = torch.tensor(numbers(2, 2, 12)), tmp_path / "h.pt"
    torch.save(h.clone().requires_grad_().conj(), path)
    assert load_channel(path, axes="bkn").matrix.equal(h.conj())
    torch.save({"epoch": 3, "drops": list(h.real.bfloat16())}, path)
    assert load_channel(path, axes="bkn").matrix.real.equal(h.real.bfloat16().float())


def test_axes_of_length_one_come_and_go(tmp_path):
    h = numbers(2, 12)
    for stored, axes in ((h, "knb"), (h.reshape(2, 1, 1, 12, 1, 1), None)):
        loaded = load_channel(write(tmp_path, "npy", H=stored), axes=axes)
        np.testing.assert_array_equal(loaded.matrix, h[None])


@pytest.mark.parametrize("order", ["bkn", "knb", "nkb"])
def test_the_geometry_settles_a_usual_order(tmp_path, order):
    h = numbers(5, 2, 12)
    path = write(tmp_path, "npy", H=np.einsum(f"bkn->{order}", h))
    np.testing.assert_array_equal(load_channel(path, geometry=GEOMETRY).matrix, h)


@pytest.mark.parametrize("order", ["".join(order) for order in itertools.permutations("bkn")])
def test_geometry_and_users_settle_any_order(tmp_path, order):
    h = numbers(2, 5, 12)
    path = write(tmp_path, "npy", H=np.einsum(f"bkn->{order}", h))
    np.testing.assert_array_equal(load_channel(path, geometry=GEOMETRY, users=5).matrix, h)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((5, 2, 12), {}, r"\[5, 2, 12\].*--axes"),
        ((3, 2, 12), {"geometry": GEOMETRY}, "'bkn', 'kbn'"),
        ((2, 12, 12), {"geometry": GEOMETRY}, r"\[2, 12, 12\].*--axes"),
        ((5, 12, 2), {"geometry": GEOMETRY}, "'bnk', 'knb'"),
        ((12, 2), {"geometry": GEOMETRY}, "such as 'nk'"),
        ((2, 9), {"geometry": GEOMETRY}, "12 atoms per layer; set atoms"),
        ((2, 12), {"users": 3}, "expected 3 users"),
        ((2, 2, 2, 12), {}, "at most 3 axes"),
        ((2, 2, 12), {"axes": "kn"}, "at most 2 axes"),
        ((4, 1, 1, 12, 20, 1), {"geometry": GEOMETRY, "users": 4}, "may hold paths"),
        ((4, 1, 1, 1, 12, 1), {"geometry": GEOMETRY}, "may hold paths"),
        ((3, 1, 12, 20), {"geometry": GEOMETRY}, "subcarriers"),
        ((3, 12, 2), {"axes": "knc"}, "expected real numbers"),
        ((2, 24), {"geometry": GEOMETRY}, "side by side"),
        ((2, 12), {"axes": "kk"}, "axes: expected an order"),
    ],
)
def test_an_open_or_impossible_order_is_asked_for(tmp_path, shape, options, message):
    with pytest.raises(ValueError, match=message):
        load_channel(write(tmp_path, "npy", H=numbers(*shape)), **options)


@pytest.mark.parametrize("kind", NAMED)
def test_several_candidates_are_listed_with_their_shapes(tmp_path, kind):
    h = numbers(2, 12)
    path = write(tmp_path, kind, direct=numbers(2, 3), far=h, K=np.array([[2.0]]))
    with pytest.raises(ValueError, match=r"direct \[2, 3\], far \[2, 12\]; choose"):
        load_channel(path)
    with pytest.raises(ValueError, match="did you mean 'direct'"):
        load_channel(path, "Direct")
    np.testing.assert_array_equal(load_channel(path, "far").matrix[0], h)
    np.testing.assert_array_equal(load_channel(path, geometry=GEOMETRY).matrix[0], h)


@pytest.mark.parametrize("kind", MATLAB)
def test_cells_and_structs(tmp_path, kind):
    h = numbers(3, 2, 12)
    path = write(
        tmp_path,
        kind,
        drops=cell(*h),
        vectors=cell(*h.reshape(6, 12, 1), shape=(2, 3)),
        mixed=cell(h[0], h[1, :1]),
        data={"H": h[2]},
    )
    for variable, axes, expected in (
        ("drops", "bkn", h),
        ("drops{2}", None, h[1:2]),
        ("vectors", "kbn", h),
        ("mixed{1}", None, h[:1]),
        ("data.H", None, h[2:]),
    ):
        np.testing.assert_array_equal(load_channel(path, variable, axes).matrix, expected)
    with pytest.raises(ValueError, match=r"mixed\{1\} \[2, 12\], mixed\{2\} \[1, 12\]"):
        load_channel(path, "mixed")


def path_parts():
    channel = sample_channels(3, users=2)
    return {name: getattr(channel, name).numpy() for name in ("gain", "azimuth", "zenith")}


@pytest.mark.parametrize("kind", NAMED)
def test_path_lists(tmp_path, kind):
    parts = path_parts()
    drops_last = {name.title(): np.moveaxis(part, 0, -1) for name, part in parts.items()}
    for stored, axes in ((parts, None), (drops_last, "kib")):
        channel = load_channel(write(tmp_path, kind, **stored), axes=axes)
        for name, part in parts.items():
            np.testing.assert_array_equal(getattr(channel, name), part)


def test_a_padded_path_list_in_degrees_in_a_struct(tmp_path):
    paths = {"gain": [[1j, np.nan]], "azimuth_deg": [[90, np.nan]], "zenith_deg": [[45, np.nan]]}
    channel = load_channel(write(tmp_path, "mat-7", paths=paths))
    assert channel.gain.tolist() == [[[1j, 0]]]
    np.testing.assert_allclose([channel.azimuth, channel.zenith / 0.5], [[[[np.pi / 2, 0]]]] * 2)


def test_conjugating_paths_conjugates_the_response_of_a_morphed_layer(tmp_path):
    path, heights = write(tmp_path, "npz", **path_parts()), np.linspace(-0.4, 0.3, 12)
    given, conjugate = (
        plain.user_channels(GEOMETRY, load_channel(path, conjugate=flag), 1, heights)
        for flag in (False, True)
    )
    np.testing.assert_allclose(conjugate, given.conj(), rtol=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"azimuth": np.full((3, 2, 6), 45.0)}, "azimuth.*looks like degrees"),
        ({"zenith": np.zeros((3, 2, 5))}, "zenith: expected the shape of gain"),
        ({"zenith": np.full((3, 2, 6), np.nan)}, "zenith: expected finite numbers"),
        ({"zenith": np.zeros(0)}, "expected a path list of gain, azimuth and zenith"),
    ],
)
def test_a_wrong_path_list(tmp_path, changes, message):
    with pytest.raises(ValueError, match=f"channel.npz: .*{message}"):
        load_channel(write(tmp_path, "npz", **path_parts() | changes))


def test_real_matlab_5_file(cases):
    path = cases / "files" / "guo_user_channel.mat"
    expected = scipy.io.loadmat(path)["Hr_sig"]
    channel = load_channel(path, "Hr_sig", "knb")
    np.testing.assert_array_equal(channel.matrix[7, 2], expected[2, :, 7])
    with pytest.raises(ValueError, match=r"Hr_sig \[4, 100, 100\]"):
        load_channel(path)


def test_real_matlab_73_file(cases):
    path = cases / "files" / "G_Nx_4_L_2_Mx_5_Zeta_0_988_CST.mat"
    with h5py.File(path) as file:
        expected = complex(*file[file["G_vs_eta"][0, 0]][5, 2])
    for variable in ("G_vs_eta", "G_vs_eta{1}"):
        matrix = load_channel(path, variable).matrix
        assert matrix.shape == (1, 16, 16) and matrix[0, 2, 5] == expected


def test_real_torch_file_and_path_list(cases):
    path = cases / "files" / "risnet_channel_tx_ris_s.pt"
    assert load_channel(path, axes="nk").matrix[0].equal(torch.load(path, weights_only=True).T)
    drops = cases / "paper_drops.npz"
    np.testing.assert_array_equal(load_channel(drops).gain, np.load(drops)["gain"])


@pytest.mark.parametrize("kind", NAMED)
@pytest.mark.parametrize(
    "names", ["H_real H_imag", "Hre Him", "real_H imag_H", "HReal HImaginary", "real imag"]
)
def test_parts_named_as_a_pair_are_one_array(tmp_path, kind, names):
    h, (real, imag) = numbers(3, 12), names.split()
    path = write(tmp_path, kind, **{real: h.real, imag: h.imag})
    np.testing.assert_array_equal(load_channel(path).matrix[0], h)
    np.testing.assert_array_equal(load_channel(path, real).matrix[0], h.real)


def test_parts_in_a_struct_and_in_a_path_list(tmp_path):
    h, parts = numbers(3, 12), path_parts()
    path = write(tmp_path, "mat-7", H={"re": h.real, "im": h.imag}, other=h)
    np.testing.assert_array_equal(load_channel(path, "H").matrix[0], h)
    gain = parts.pop("gain")
    path = write(tmp_path, "npz", gain_re=gain.real, gain_im=gain.imag, **parts)
    np.testing.assert_array_equal(load_channel(path).gain, gain)
    path = write(tmp_path, "npz", gain=np.stack([gain.real, gain.imag], -1), **parts)
    np.testing.assert_array_equal(load_channel(path, axes="bkic").gain, gain)


@pytest.mark.parametrize(
    ("shape", "axes"), [((3, 12), "knc"), ((10, 12), "kcn"), ((5, 3, 12), "cbkn"), ((12,), "nc")]
)
def test_an_axis_of_parts_is_asked_for_and_joined(tmp_path, shape, axes):
    h = numbers(*shape)
    path = write(tmp_path, "pt", H=np.stack([h.real, h.imag], axes.index("c")))
    with pytest.raises(ValueError, match=f"real and imaginary parts.*{axes!r}"):
        load_channel(path, geometry=GEOMETRY)
    np.testing.assert_array_equal(load_channel(path, axes=axes).matrix.reshape(shape), h)


def test_a_real_channel_of_two_users_loads_when_that_is_said(tmp_path):
    h = numbers(10, 2, 12).real
    for options in ({"axes": "bkn"}, {"geometry": GEOMETRY, "users": 2}):
        np.testing.assert_array_equal(
            load_channel(write(tmp_path, "npy", H=h), **options).matrix, h
        )


def struct_array(**fields):
    rows = list(zip(*fields.values(), strict=True))
    array = np.empty((1, len(rows)), [(name, object) for name in fields])
    for index, row in enumerate(rows):
        array[0, index] = row
    return array


def test_one_field_of_a_struct_array(tmp_path):
    h = numbers(2, 3, 12)
    users = [struct_array(h=drop, name=["a", "b", "c"]) for drop in h]
    path = write(tmp_path, "mat-7", user=users[0], drop=struct_array(user=users))
    np.testing.assert_array_equal(load_channel(path, "user.h").matrix, h[:1])
    np.testing.assert_array_equal(load_channel(path, "user{2}.h").matrix, h[:1, 1:2])
    np.testing.assert_array_equal(load_channel(path, "drop.user.h", "bkn").matrix, h)
    parts = {name: part[0] for name, part in path_parts().items()}
    channel = load_channel(write(tmp_path, "mat-7", user=struct_array(**parts)))
    np.testing.assert_array_equal(channel.gain[0], parts["gain"])


def test_hdf5_groups_and_compound_numbers(tmp_path):
    h = numbers(3, 12)
    path = write(tmp_path, "h5", **{"run/H": np.rec.fromarrays([h.real, h.imag], names="re,im")})
    for variable in (None, "run.H", "/run/H"):
        np.testing.assert_array_equal(load_channel(path, variable).matrix[0], h)


def test_a_library_that_cannot_be_imported_is_not_a_damaged_file(tmp_path, monkeypatch):
    path = write(tmp_path, "mat-7.3", H=numbers(2, 3))
    (tmp_path / "h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    for module in ("h5py", "torchsim.io._hdf5"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    with pytest.raises(ImportError, match=r"needs h5py.*size changed"):
        load_channel(path)


def matlab_object():
    """A string, table or datetime: the opaque class, which has no shape."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    names = b"".join(element(1, word) for word in (b"note", b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))


@pytest.mark.parametrize("kind", ["mat-5", "mat-7"])
def test_matlab_objects_and_flags_beside_the_channel_are_skipped(tmp_path, kind):
    h = numbers(2, 12)
    path = write(tmp_path, kind, H=h, mask=np.ones((2, 12), bool), title="a channel")
    content = path.read_bytes()
    path.write_bytes(content[:128] + matlab_object() + content[128:] + matlab_object())
    np.testing.assert_array_equal(load_channel(path).matrix[0], h)


def test_matlab_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"H": numbers(2, 12), "title": "text"}, format="4")
    np.testing.assert_array_equal(load_channel(tmp_path / "a.mat").matrix[0], numbers(2, 12))


def test_real_matlab_file_with_strings(cases, tmp_path):
    h, strings = numbers(2, 12), cases / "files" / "matio_string_v7.mat"
    path = write(tmp_path, "mat-7", H=h)
    path.write_bytes(strings.read_bytes() + path.read_bytes()[128:])
    for variable in (None, "H"):
        np.testing.assert_array_equal(load_channel(path, variable).matrix[0], h)
    with pytest.raises(ValueError, match="got none"):
        load_channel(strings)
