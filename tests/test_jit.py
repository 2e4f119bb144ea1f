import errno
import os
import subprocess
import sys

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


WITHOUT_JIT = """
import importlib, pkgutil
import torchsim, torchsim.kernels
from torchsim.kernels._constants import jit_enabled

assert not jit_enabled()
for module in pkgutil.iter_modules(torchsim.kernels.__path__, "torchsim.kernels."):
    importlib.import_module(module.name)
geometry = torchsim.Geometry(layers=2, atoms=(2, 2), antennas=2, max_step=0.1)
problem = torchsim.Problem(geometry, torchsim.sample_channels(1, 2), bits=1)
result = torchsim.optimize(problem, solver="ao-local", init="random", max_iterations=1)
assert result.feasible.all() and result.sum_rate > result.history[:, 0]
"""


def test_numba_can_be_turned_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", WITHOUT_JIT], env=environment, check=True)
