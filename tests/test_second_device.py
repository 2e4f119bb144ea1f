"""Runs `on_second_device.py` in a process of its own, since its device changes torch for good."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch has no devices that are written in Python",
)
def test_everything_on_a_second_device():
    cases = Path(__file__).with_name("on_second_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", cases]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=cases.parents[1])
    assert finished.returncode == 0, finished.stdout + finished.stderr
