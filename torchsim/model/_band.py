"""The frequencies of a link."""

from dataclasses import dataclass

import numpy as np

from torchsim._support import _checks as check

SPEED_OF_LIGHT = 299_792_458.0
DEFAULT_FREQUENCY_HZ = 28e9
MAX_SUBCARRIERS = 16_384  # four times the widest carrier of 5G or Wi-Fi


@dataclass(frozen=True)
class Band:
    r"""Equally spaced subcarriers around a carrier, as in OFDM.

    Subcarrier $i$ of $F$ is at $f = \text{carrier} + \text{bandwidth}\,((i + ½)/F - ½)$. It sees
    the same stack with every length times $f/\text{carrier}$, which gives beam squint. Each
    subcarrier has its own precoder within the whole budget, against the whole noise.

    Args:
        carrier_hz: The frequency at which the geometry's lengths are wavelengths.
        bandwidth_hz: The width of the whole band.
        subcarriers: F, at most 16,384. The time of a design grows in proportion to it.

    Example:
        >>> Band(10e9, 2e9, 2).frequencies_hz
        (9500000000.0, 10500000000.0)
    """

    carrier_hz: float = DEFAULT_FREQUENCY_HZ
    bandwidth_hz: float = 0.0
    subcarriers: int = 1

    def __post_init__(self) -> None:
        vars(self).update(
            carrier_hz=check.number("carrier_hz", self.carrier_hz, above=0),
            bandwidth_hz=check.number("bandwidth_hz", self.bandwidth_hz, at_least=0),
            subcarriers=check.integer("subcarriers", self.subcarriers, 1, MAX_SUBCARRIERS),
        )
        if self.bandwidth_hz >= 2 * self.carrier_hz:
            what = f"less than twice the carrier of {self.carrier_hz:g} Hz"
            raise check.expected("bandwidth_hz", what, self.bandwidth_hz)

    @property
    def frequencies_hz(self) -> tuple[float, ...]:
        """The frequency of each subcarrier."""
        return tuple(self._frequency_hz(index) for index in range(self.subcarriers))

    @property
    def ratios(self) -> tuple[float, ...]:
        """Each subcarrier's frequency over the carrier."""
        return tuple(self._ratio(index) for index in range(self.subcarriers))

    def _frequency_hz(self, index: int) -> float:
        return self.carrier_hz + self.bandwidth_hz * ((index + 0.5) / self.subcarriers - 0.5)

    def _ratio(self, index: int) -> float:
        return self._frequency_hz(index) / self.carrier_hz


def nearest_subcarriers(given: int, wanted: int) -> list[int]:
    """For each of `wanted` subcarriers, the nearest of `given` ones over the same band."""
    return ((np.arange(wanted) + 0.5) * given / wanted).astype(int).tolist()
