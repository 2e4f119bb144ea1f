import importlib.util
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)

# On Windows, ARM Linux and Python 3.14, cvxpylayers is installed only with the extra `convex`.
if importlib.util.find_spec("cvxpylayers") is None:
    collect_ignore = ["model/test_convex_projection.py"]


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_raises():
    """A background job begins with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def cases():
    """The folder of outside cases, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "cases"
    if not folder.is_dir():
        pytest.skip("the outside cases in ../shared/cases are absent")
    return folder
