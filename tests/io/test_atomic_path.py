"""Writers that share a name lose nothing."""

import errno
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest

from torchsim._support._files import atomic_path


@pytest.fixture(params=["with links", "without links"])
def folder(request, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "without links":
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    return tmp_path


def test_a_file_that_appears_meanwhile_stays(folder):
    path = folder / "table.csv"
    with (
        pytest.raises(FileExistsError, match=r"table\.csv exists; use --force"),
        atomic_path(path, overwrite=False) as partial,
    ):
        partial.write_text("ours")
        path.write_text("theirs")
    assert path.read_text() == "theirs"
    assert list(folder.iterdir()) == [path]


def test_exactly_one_of_several_writers_gets_the_name(folder):
    path = folder / "table.csv"
    all_have_written = Barrier(4)

    def write(text):
        with atomic_path(path, overwrite=False) as partial:
            partial.write_text(text)
            all_have_written.wait(30)
        return text

    with ThreadPoolExecutor(4) as pool:
        calls = [pool.submit(write, text) for text in "abcd"]
    assert [call.result() for call in calls if not call.exception()] == [path.read_text()]
    assert list(folder.iterdir()) == [path]


def test_overwrite_replaces_and_a_failure_does_not(folder):
    path = folder / "table.csv"
    path.write_text("old")
    with pytest.raises(KeyError), atomic_path(path, overwrite=True) as partial:
        partial.write_text("half")
        raise KeyError
    assert path.read_text() == "old"
    with atomic_path(path, overwrite=True) as partial:
        partial.write_text("new")
    assert path.read_text() == "new"
    assert list(folder.iterdir()) == [path]
