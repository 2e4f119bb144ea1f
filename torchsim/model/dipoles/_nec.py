"""The points of a stack as loaded wires: input for the program nec2c, and reading its output.

Each point has two ports: the centre of a wire dipole along z, and a square loop in the y–z plane
with a quarter of its source in each side. Vectors over P points have 2P items, the dipoles first.
NEC's wavelength is 1 m here. Its time goes as e^{+jωt}, so its fields are conjugated.
"""

import functools
import itertools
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
        # Latin-1 takes any bytes, and the words that matter are ASCII.
        done = subprocess.run(
            command, cwd=folder, capture_output=True, encoding="latin-1", check=False
        )
        written = Path(folder, "out.txt")
        output = written.read_text("latin-1") if written.exists() else ""
    last_words = " ".join((done.stderr or output)[-200:].split()) or "no output"
    if done.returncode:
        raise OSError(f"nec2c failed with exit status {done.returncode}: {last_words}")
    if "TOTAL RUN TIME" not in output:
        raise OSError(f"nec2c failed before the end of its output: {last_words}")
    return output


def _card(name: str, *fields: float) -> str:
    return " ".join([name, *(f"{field:.9g}" for field in fields)])


def _tables(output: str, title: str, count: int, rows: int, columns: int) -> ndarray:
    """[count, rows, columns]: the last columns of each table with this title."""
    texts = output.split(title)[1:]
    if len(texts) != count:
        raise OSError(f"nec2c failed: expected {count} tables of {title}, got {len(texts)}")
    return np.array([_table(text, title, rows, columns) for text in texts])


def _table(text: str, title: str, rows: int, columns: int) -> ndarray:
    lines = (line.split() for line in text.splitlines()[1:])
    from_first_row = itertools.dropwhile(lambda words: not _is_row(words), lines)
    cells = [words[-columns:] for words in itertools.islice(from_first_row, rows)]
    try:
        table = np.array(cells, float).reshape(rows, columns)
    except ValueError:
        raise OSError(f"nec2c failed: its table of {title} is incomplete") from None
    if not np.isfinite(table).all():
        raise OSError(f"nec2c failed: its table of {title} has NaN or infinity")
    return table


def _is_row(words: list[str]) -> bool:
    return bool(words) and words[0][-1].isdigit()


def _conjugates(table: ndarray) -> ndarray:
    """Of the numbers in columns of magnitudes and degrees, which take turns."""
    return table[..., ::2] * np.exp(-1j * np.radians(table[..., 1::2]))


def port_currents(output: str, points: int, excitations: int) -> ndarray:
    """[excitations, 2P] amperes, in NEC's sign."""
    table = _tables(output, "CURRENTS AND LOCATION", excitations, SEGMENTS * points, 4)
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

    def read(self, output: str, excitations: int) -> ndarray:
        """[excitations, D]."""
        count = excitations * len(self.directions)
        table = _tables(output, "RADIATION PATTERNS", count, 1, 4).reshape(excitations, -1, 4)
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

    def read(self, output: str, excitations: int) -> ndarray:
        """[excitations, D]."""
        count = excitations * len(self.points)
        electric = _conjugates(_tables(output, "NEAR ELECTRIC FIELDS", count, 1, 6))[:, 0, 2]
        magnetic = _conjugates(_tables(output, "NEAR MAGNETIC FIELDS", count, 1, 6))[:, 0, 0]
        both = (electric + _FREE_SPACE_OHMS * magnetic).reshape(-1, len(self.points))
        return _FIELD_SCALE * math.sqrt(1.5 / 8) / (2 * math.pi) * both


def _load_cards(point: int, tuning: ndarray, loads: ndarray) -> Iterator[str]:
    """The loop's upright sides couple to the dipole, so they get only the tuning, which is fixed.

    The dipole's impedance is then the measured one, whatever the loop's load.
    """
    dipole_tuning, loop_tuning = tuning
    dipole_load, loop_load = loads
    dipole = dipole_tuning + dipole_load
    yield _card("LD", 4, 2 * point + 1, 2, 2, dipole.real, dipole.imag)
    upright = loop_tuning / 4
    level = loop_tuning / 4 + loop_load / 2
    for segment, load in enumerate([level, upright, level, upright], 1):
        yield _card("LD", 4, 2 * point + 2, segment, segment, load.real, load.imag)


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

    def deck(
        self,
        positions: ndarray,
        tuning: ndarray,
        loads: ndarray,
        volts: ndarray,
        requests: list[str],
    ) -> str:
        """For `positions` [P, 3]; `requests` follow each of `volts` [C, 2P].

        Each port has `loads` [2P] in series with `tuning` [2], which brings it to resonance.
        """
        points = len(positions)
        cards = ["CM A stack from torchsim. One metre is one wavelength.", "CE"]
        for point, centre in enumerate(positions):
            cards += self._wires(point, centre)
        # KH turns off the short cut for segments that are far apart.
        cards += ["GE 0", "FR 0 1 0 0 299.8 0", "KH 0 0 0 0 1e6"]
        for point, own_loads in enumerate(loads.reshape(2, points).T):
            cards += _load_cards(point, tuning, own_loads)
        for row in volts:
            for port in row.nonzero()[0]:
                is_loop, point = divmod(port, points)
                segments = (1, 2, 3, 4) if is_loop else (2,)
                tag = 2 * point + 1 + is_loop
                share = row[port] / len(segments)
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
        tuning = -1j * impedances.imag
        output = run(element.deck(np.zeros((1, 3)), tuning, np.zeros(2), np.eye(2), []))
        currents = port_currents(output, points=1, excitations=2).diagonal()
        if not currents.all():
            raise OSError("nec2c failed: it gave no current at a port with a source")
        impedances = 1 / currents - tuning
    if not (impedances.real > 0).all():
        raise OSError(f"nec2c failed: expected resistances above 0, got {impedances.real} ohms")
    return complex(impedances[0]), complex(impedances[1])
