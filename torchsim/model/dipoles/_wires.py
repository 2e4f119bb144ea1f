"""The check of the dipole model: every atom as wires of finite size, solved by NEC-2."""

import hashlib
import itertools
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._files import PathLike, atomic_path
from torchsim._support._tensors import is_constant, widened
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import COMPLEX_BYTES, Propagation
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._plane_waves import PlaneWaves
from torchsim.model.channels._points import Points
from torchsim.model.dipoles import _nec as nec
from torchsim.model.dipoles._model import Dipoles
from torchsim.model.dipoles._system import System, point_count
from torchsim.model.shapes._limits import ShapeLimits

# Below these, the segments are too thick for NEC. Above, the wires are no longer small.
_SIZES = {"dipole_length": (0.03, 0.5), "loop_side": (0.02, 0.25)}
_LEAST_POLARISABILITY = 1e-9  # the ports of a transparent atom are open


@dataclass(frozen=True)
class Wires(Propagation):
    """Scores a design as real wires, with the program `nec2c`. It works in `evaluate` only.

    Each antenna and atom is a wire dipole along z and a square loop in the y–z plane, loaded so
    that alone they have the polarisabilities of `Dipoles`. Over a `Band`, the wires keep their
    size, and the loads are set for each subcarrier. NEC runs once for each drop and subcarrier.

    Args:
        dipole_length: In wavelengths at the carrier, from 0.03 to 0.5.
        loop_side: In wavelengths at the carrier, from 0.02 to 0.25.
        loss: As in `Dipoles`.
        decks: A folder that keeps the input of each run, as `stack-001.nec` and so on. Each file
            takes the first free number, so none is replaced. A saved result does not hold this.

    Example:
        >>> Wires(dipole_length=0.1, loop_side=0.05).name
        'wires'
    """

    differentiable: ClassVar[bool] = False
    conserves_energy: ClassVar[bool] = True

    dipole_length: float = 0.2
    loop_side: float = 0.1
    loss: float = Dipoles.loss
    decks: PathLike | None = field(default=None, compare=False)
    _frequency_ratio: float = field(default=1.0, init=False, repr=False, compare=False)
    # For each stack that NEC has solved, Q [M, M], such that a beam w radiates wᴴQw.
    _radiation: dict[bytes, ndarray] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        for name, (least, most) in _SIZES.items():
            size = vars(self)[name] = check.number(name, getattr(self, name))
            if not least <= size <= most:
                raise check.expected(name, f"{least:g} to {most:g} wavelengths", size)
        vars(self).update(loss=self._dipoles.loss)
        if self.decks is not None:
            if not isinstance(self.decks, str | os.PathLike) or Path(self.decks).is_file():
                raise check.expected("decks", "the path of a folder", self.decks)
            vars(self).update(decks=Path(self.decks).expanduser())

    @property
    def name(self) -> str:
        return "wires"

    @property
    def _dipoles(self) -> Dipoles:
        return Dipoles(self.loss)

    @property
    def _element(self) -> nec.Element:
        sizes = self.dipole_length, self.loop_side, nec.RADIUS, nec.OFFSET
        return nec.Element(*(self._frequency_ratio * size for size in sizes))

    def transfer(
        self, geometry: Geometry, channel: Channel, responses: Tensor, morph: Tensor
    ) -> Tensor:
        receivers = channel._receivers(geometry)
        assert isinstance(receivers, PlaneWaves | Points)
        kind: type[nec.NearProbes | nec.FarProbes]
        if isinstance(receivers, Points):
            kind = nec.NearProbes
            places = receivers._from_atom_0.unsqueeze(2)
        else:
            kind = nec.FarProbes
            places = -receivers._cosines
        stacks = self._stacks(geometry, responses, morph)
        places = places.expand(max(len(stacks), channel.drops), -1, -1, -1)
        by_stack = np.split(places.double().numpy(force=True), len(stacks))
        fields = []
        for stack, own in zip(stacks, by_stack, strict=True):
            probes = kind(own.reshape(-1, 3))
            output = self._run(*stack, geometry.antennas, probes.cards())
            fields.append(probes.read(output, geometry.antennas).T)
        by_path = torch.from_numpy(np.concatenate(fields)).reshape(*places.shape[:3], -1)
        return (channel.values.unsqueeze(-1) * by_path.to(channel.values)).sum(2)

    def radiated(
        self, geometry: Geometry, responses: Tensor, morph: Tensor, precoder: Tensor
    ) -> Tensor:
        forms = []
        for stack in self._stacks(geometry, responses, morph):
            if self._key(*stack) not in self._radiation:
                self._run(*stack, geometry.antennas, [])
            forms.append(self._radiation[self._key(*stack)])
        form = torch.from_numpy(np.stack(forms)).to(precoder)
        return (precoder.conj() * (form @ precoder)).real.sum((1, 2))

    def _stacks(
        self, geometry: Geometry, responses: Tensor, morph: Tensor
    ) -> list[tuple[ndarray, ndarray]]:
        """The positions [P, 3] and α [2P] of each drop, or of all."""
        if not (is_constant(responses) and is_constant(morph)):
            raise ValueError(
                "propagation: expected plain numbers with 'wires', which has no gradient; use "
                "propagation='dipoles', and pass the design to evaluate"
            )
        lattice = self._dipoles._lattice(geometry)
        system = System.of(geometry, lattice, widened(responses.cpu()), widened(morph.cpu()))
        drops = max(len(responses), len(morph))
        positions = system.positions.expand(drops, -1, -1).numpy()
        if any(map(self._element.touches, positions)):
            raise ValueError(
                f"dipole_length, loop_side: expected wires that do not touch, got "
                f"{self.dipole_length:g} and {self.loop_side:g}; make them smaller than the "
                "spacing of the atoms and of the antennas, and than the gaps"
            )
        return list(zip(positions, system.polarisability.expand(drops, -1).numpy(), strict=True))

    def _key(self, positions: ndarray, alpha: ndarray) -> bytes:
        # Vectorised maths may round an atom differently in another batch; adding 0 unsigns zeros.
        numbers = np.concatenate([self._element, positions.ravel(), alpha]).round(10) + 0
        return hashlib.sha256(numbers.tobytes()).digest()

    def _run(self, positions: ndarray, alpha: ndarray, antennas: int, requests: list[str]) -> str:
        """NEC's output, with each antenna fed in turn."""
        element = self._element
        points = len(positions)
        impedances = np.array(nec.port_impedances(element))
        resistances = np.repeat(impedances.real, points)
        inverse = 1 / np.where(abs(alpha) < _LEAST_POLARISABILITY, _LEAST_POLARISABILITY, alpha)
        loads = np.conj(1j * resistances * inverse) - resistances
        # Each port has half of the available power, and their waves add forwards.
        volts = 2 * np.sqrt(resistances) * np.kron([1, -1j], np.eye(antennas, points))
        deck = element.deck(positions, -1j * impedances.imag, loads, volts, requests)
        self._keep(deck)
        output = nec.run(deck)
        currents = nec.port_currents(output, points, antennas)
        # What the sources give, less what the loads take, is radiated.
        form = (volts - loads.real * currents) @ currents.conj().T / 2
        self._radiation[self._key(positions, alpha)] = form
        return output

    def _keep(self, deck: str) -> None:
        if self.decks is None:
            return
        folder = Path(self.decks)
        ratio = self._frequency_ratio
        folder.mkdir(parents=True, exist_ok=True)
        ending = ".nec" if ratio == 1 else f"-at-{ratio:.6g}.nec"
        for number in itertools.count(1):
            path = folder / f"stack-{number:03}{ending}"
            if path.exists():
                continue
            with suppress(FileExistsError):  # another run took this number first
                with atomic_path(path, overwrite=False) as partial:
                    partial.write_text(deck, "ascii")
                return

    def check(self, geometry: Geometry, channel: Channel | None) -> None:
        self._dipoles.check(geometry, channel)

    def bytes_per_drop(self, limits: ShapeLimits, channel: Channel) -> int:
        return COMPLEX_BYTES * (nec.SEGMENTS * point_count(limits.geometry)) ** 2

    def _for_real_atoms(self) -> Propagation:
        return self._with(loss=0.0)

    def _at_frequency(self, ratio: float) -> Propagation:
        return self._with(_frequency_ratio=ratio)

    def _notes(self, channel: Channel, real_atoms: bool) -> list[str]:
        return self._dipoles._notes(channel, real_atoms)
