"""The points of a stack as loaded wires: input for the program nec2c, and reading its output.

Each point has two ports: the centre of a wire dipole along z, and a square loop in the y–z plane
with a quarter of the port in each side. Vectors over P points have 2P items, the dipoles first.
NEC's wavelength is 1 m here. Its time goes as e^{+jωt}, so its fields are conjugated.
"""

import functools
import math
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

RADIUS = 0.002  # of every wire
OFFSET = 0.01  # along x, from a point to its loop, and the other way to its dipole
SEGMENTS = 7  # at each point: three of the dipole, and then four of the loop

_FREE_SPACE_OHMS = 376.73
_FIELD_SCALE = math.sqrt(2 * math.pi / _FREE_SPACE_OHMS)  # from r·E to the root of the gain
_TUNING_PASSES = 3


def program() -> str:
    path = shutil.which("nec2c")
    if path is None:
        raise FileNotFoundError(
            "Wires needs the program nec2c, and it is not on the PATH; on Debian or Ubuntu, "
            "install it with: sudo apt-get install nec2c"
        )
    return path


def run(deck: str) -> str:
    """nec2c's output for this input."""
    with tempfile.TemporaryDirectory() as folder:  # nec2c takes short file names only
        Path(folder, "in.nec").write_text(deck, "ascii")
        command = [program(), "-i", "in.nec", "-o", "out.txt"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        written = Path(folder, "out.txt")
        output = written.read_text("latin-1") if written.exists() else ""
    if done.returncode or "TOTAL RUN TIME" not in output:
        last_words = " ".join((done.stderr or output[-200:]).split())
        raise OSError(f"nec2c failed with exit status {done.returncode}: {last_words}")
    return output


def _card(name: str, *fields: float) -> str:
    return " ".join([name, *(f"{field:.9g}" for field in fields)])


def _tables(output: str, title: str, rows: int, columns: int) -> ndarray:
    """[tables, rows, columns]: the last columns of each table with this title."""
    found = []
    for text in output.split(title)[1:]:
        lines = [line.split() for line in text.splitlines()[1:]]
        numeric = [words for words in lines if words and words[0][-1].isdigit()]
        found.append([words[-columns:] for words in numeric[:rows]])
    return np.array(found, float).reshape(-1, rows, columns)


def _conjugates(table: ndarray) -> ndarray:
    """Of the numbers in columns of magnitudes and degrees, which take turns."""
    return table[..., ::2] * np.exp(-1j * np.radians(table[..., 1::2]))


def port_currents(output: str, points: int) -> ndarray:
    """[excitations, 2P] amperes, in NEC's sign."""
    table = _tables(output, "CURRENTS AND LOCATION", SEGMENTS * points, 4)
    currents = (table[..., 0] + 1j * table[..., 1]).reshape(-1, points, SEGMENTS)
    return np.concatenate([currents[..., 1], currents[..., 3:].mean(-1)], 1)


class FarProbes(NamedTuple):
    """Asks for the co-polar far field (Ludwig 3) in the unit `directions` [D, 3]."""

    directions: ndarray

    def _angles(self) -> tuple[ndarray, ndarray]:
        x, y, z = self.directions.T
        return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)

    def cards(self) -> list[str]:
        return [_card("RP", 0, 1, 1, 1000, *pair) for pair in np.degrees(self._angles()).T]

    def read(self, output: str) -> ndarray:
        """[excitations, D]."""
        table = _tables(output, "RADIATION PATTERNS", 1, 4).reshape(-1, len(self.directions), 4)
        along_zenith, along_azimuth = np.moveaxis(_conjugates(table), -1, 0)
        zenith, azimuth = self._angles()
        field_z = -np.sin(zenith) * along_zenith
        field_y = np.cos(zenith) * np.sin(azimuth) * along_zenith + np.cos(azimuth) * along_azimuth
        _, y, z = self.directions.T
        defined = y > 1e-12 - 1  # straight backwards there is no co-polar direction
        return _FIELD_SCALE * defined * (field_z - field_y * z / np.where(defined, 1 + y, 1))


class NearProbes(NamedTuple):
    """Asks what receivers at `points` [D, 3] get: those of `point_receivers`."""

    points: ndarray

    def cards(self) -> list[str]:
        return [_card(kind, 0, 1, 1, 1, *point) for point in self.points for kind in ("NE", "NH")]

    def read(self, output: str) -> ndarray:
        """[excitations, D]."""
        electric = _conjugates(_tables(output, "NEAR ELECTRIC FIELDS", 1, 6))[:, 0, 2]
        magnetic = _conjugates(_tables(output, "NEAR MAGNETIC FIELDS", 1, 6))[:, 0, 0]
        both = (electric + _FREE_SPACE_OHMS * magnetic).reshape(-1, len(self.points))
        return _FIELD_SCALE * math.sqrt(1.5 / 8) / (2 * math.pi) * both


class Element(NamedTuple):
    """The size of the wires at each point."""

    dipole_length: float
    loop_side: float
    radius: float
    offset: float

    def touches(self, positions: ndarray) -> bool:
        """Whether the boxes around the wires of any two `positions` [P, 3] overlap."""
        from scipy.spatial import KDTree

        height = max(self.dipole_length, self.loop_side)
        box = np.array([2 * self.offset, self.loop_side, height]) + 2 * self.radius
        return bool(KDTree(positions / box).query_pairs(1, p=np.inf))

    def _wires(self, point: int, centre: ndarray) -> Iterator[str]:
        """A point's dipole has the tag 2p + 1. Its loop has 2p + 2, and its moment is along +x."""
        ends = centre + [(-self.offset, 0, end * self.dipole_length / 2) for end in (-1, 1)]
        yield _card("GW", 2 * point + 1, 3, *ends.flat, self.radius)
        half = self.loop_side / 2
        corners = [(-half, -half), (half, -half), (half, half), (-half, half), (-half, -half)]
        path = centre + [(self.offset, y, z) for y, z in corners]
        for side in range(4):
            yield _card("GW", 2 * point + 2, 1, *path[side], *path[side + 1], self.radius)

    def deck(self, positions: ndarray, loads: ndarray, volts: ndarray, requests: list[str]) -> str:
        """For `positions` [P, 3] and `loads` [2P]; `requests` follow each of `volts` [C, 2P]."""
        points = len(positions)
        cards = ["CM A stack from torchsim. One metre is one wavelength.", "CE"]
        for point, centre in enumerate(positions):
            cards += self._wires(point, centre)
        # KH turns off the short cut for segments that are far apart.
        cards += ["GE 0", "FR 0 1 0 0 299.8 0", "KH 0 0 0 0 1e6"]
        for point, (dipole, loop) in enumerate(loads.reshape(2, points).T):
            cards.append(_card("LD", 4, 2 * point + 1, 2, 2, dipole.real, dipole.imag))
            cards.append(_card("LD", 4, 2 * point + 2, 1, 4, loop.real / 4, loop.imag / 4))
        for row in volts:
            for port in row.nonzero()[0]:
                is_loop, point = divmod(port, points)
                segments = (1, 2, 3, 4) if is_loop else (2,)
                tag, share = 2 * point + 1 + is_loop, row[port] / len(segments)
                cards += [_card("EX", 0, tag, at, 0, share.real, share.imag) for at in segments]
            cards += ["XQ", *requests]
        return "\n".join([*cards, "EN", ""])


@functools.lru_cache(maxsize=64)
def port_impedances(element: Element) -> tuple[complex, complex]:
    """R + jX of the dipole and of the loop of one point alone, each with the other at resonance.

    NEC prints five digits and X can be thousands of times R, so each pass cancels the last X.
    """
    impedances = np.zeros(2, complex)
    for _ in range(_TUNING_PASSES):
        loads = -1j * impedances.imag
        output = run(element.deck(np.zeros((1, 3)), loads, np.eye(2), []))
        impedances = 1 / port_currents(output, 1).diagonal() - loads
    return complex(impedances[0]), complex(impedances[1])
