"""What the parts of the fast solver read of a `FastSolver`."""

from typing import NamedTuple


class FastSettings(NamedTuple):
    effort: float
    tolerance: float
    backend: str
