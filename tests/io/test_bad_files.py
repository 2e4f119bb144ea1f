import io
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsim import load_channel, load_result

H = np.arange(35.0).reshape(5, 7) * 1j
HUGE = (60_000, 60_000)


def in_cell(value):
    cell = np.empty((1, 1), object)
    cell[0, 0] = value
    return cell


def hdf5(path, fill):
    with h5py.File(path, "w") as file:
        fill(file)


WRITERS = {
    "a.npy": lambda path: np.save(path, H),
    "a.npz": lambda path: np.savez(path, H=H),
    "a.pt": lambda path: torch.save(torch.tensor(H), path),
    "v5.mat": lambda path: scipy.io.savemat(path, {"H": H}),
    "v7.mat": lambda path: scipy.io.savemat(path, {"H": in_cell(H)}, do_compression=True),
    "v73.mat": lambda path: hdf5(path, lambda file: file.create_dataset("H", data=H)),
}


@pytest.mark.parametrize("name", WRITERS)
@given(share=st.floats(0, 0.98))
def test_a_truncated_file_is_an_error_that_names_it(tmp_path_factory, name, share):
    path = tmp_path_factory.mktemp("cut") / name
    WRITERS[name](path)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=f"{name}: .*(truncated|empty|damaged|got none)"):
        load_channel(path)


def npy_header():
    stream = io.BytesIO()
    header = {"descr": "<c16", "fortran_order": False, "shape": HUGE}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def claiming_npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("H.npy", npy_header())


def claiming_mat(value, shape=HUGE, compress=False):
    def write(path):
        scipy.io.savemat(path, {"H": value})
        content = path.read_bytes().replace(struct.pack("ii", 5, 7), struct.pack("ii", *shape))
        if compress:
            packed = zlib.compress(content[128:])
            content = content[:128] + struct.pack("II", 15, len(packed)) + packed
        path.write_bytes(content)

    return write


def looping_cell(file):
    cell = file.create_dataset("H", (1, 1), h5py.ref_dtype)
    cell[0, 0] = cell.ref


CELLS = np.full((5, 7), 1.0, object)
CLAIMS = {
    "a.npy": lambda path: path.write_bytes(npy_header()),
    "a.npz": claiming_npz,
    "a.pt": lambda path: torch.save(torch.ones(1).expand(HUGE), path),
    "array.mat": claiming_mat(H),
    "cell.mat": claiming_mat(CELLS),
    "array-in-cell.mat": claiming_mat(in_cell(H)),
    "cell-in-struct.mat": claiming_mat({"inner": CELLS}, (5000, 5000), compress=True),
    "v73.mat": lambda path: hdf5(path, lambda file: file.create_dataset("H", HUGE, "f8")),
    "v73-cell.mat": lambda path: hdf5(path, lambda f: f.create_dataset("H", HUGE, h5py.ref_dtype)),
    "v73-loop.mat": lambda path: hdf5(path, looping_cell),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_small_file_that_claims_a_huge_array_is_refused_before_allocating(tmp_path, name):
    CLAIMS[name](tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"the limit is|claims"):
            load_channel(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("name", "size"), [("a.mat", 2**31 + 2**20), ("a.csv", 33 * 2**20)])
def test_a_file_over_the_limit(tmp_path, name, size):
    with (tmp_path / name).open("wb") as stream:
        stream.truncate(size)
    with pytest.raises(ValueError, match=r"the limit is .* MiB"):
        load_channel(tmp_path / name)


class Toucher:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("suffix", ["npy", "npz", "pt"])
def test_objects_are_never_unpickled(tmp_path, suffix):
    path, witness = tmp_path / f"a.{suffix}", tmp_path / "witness"
    if suffix == "pt":
        torch.save(Toucher(witness), path)
    else:
        (np.save if suffix == "npy" else np.savez)(path, np.array([Toucher(witness)]))
    with pytest.raises(ValueError, match="pickled objects"):
        load_channel(path)
    assert not witness.exists()


def test_links_to_other_files_are_not_followed(tmp_path):
    WRITERS["v73.mat"](tmp_path / "other.mat")
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file["H"] = h5py.ExternalLink(tmp_path / "other.mat", "H")
    with pytest.raises(ValueError, match="got none"):
        load_channel(tmp_path / "a.mat")


def test_what_is_no_channel_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        load_channel(tmp_path / "absent.mat")
    with pytest.raises(IsADirectoryError, match="got a folder"):
        load_channel(tmp_path)
    for name, content, message in (
        ("a.xlsx", "1", "ending in .mat, .npy"),
        ("a.mat", "# Created by Octave 9", "save -v7"),
        ("a.npz", "\n\n<!DOCTYPE html>", "a web page"),
    ):
        (tmp_path / name).write_text(content)
        with pytest.raises(ValueError, match=message):
            load_channel(tmp_path / name)
    np.save(tmp_path / "a.npy", [[1, np.nan]])
    with pytest.raises(ValueError, match=r"a.npy: .*finite.*\[0, 0, 1\]"):
        load_channel(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.mat", "a.npz", "a.csv"])
def test_a_git_lfs_pointer_is_named(tmp_path, name):
    (tmp_path / name).write_text(
        "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n"
    )
    for load in (load_channel, load_result):
        with pytest.raises(ValueError, match=r"Git LFS pointer.*git lfs pull"):
            load(tmp_path / name)
