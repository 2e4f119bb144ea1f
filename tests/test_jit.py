import errno

import numba
import pytest

from torchsim.kernels._jit import compiled, compiled_with_callers


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def comes_from_the_cache():
    function = compiled(double)
    assert function(21) == 42
    return bool(function.stats.cache_hits)


@pytest.mark.parametrize("kept_share", [0, 0.5])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_file_is_replaced(tmp_path, pattern, kept_share):
    assert not comes_from_the_cache()
    (path,) = tmp_path.rglob(pattern)
    content = path.read_bytes()
    path.write_bytes(content[: int(kept_share * len(content))])
    assert not comes_from_the_cache()
    assert comes_from_the_cache()


def test_a_full_disk_only_costs_the_cache(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.replace", full)
        assert not comes_from_the_cache()
    assert not comes_from_the_cache()
    assert comes_from_the_cache()


def test_a_part_has_machine_code_only_in_its_caller():
    part = compiled_with_callers(double)
    assert numba.njit(lambda x: part(x) + 1)(20) == 41
    (result,) = part.overloads.values()
    assert not result.library.get_pointer_to_function(result.fndesc.mangled_name)
