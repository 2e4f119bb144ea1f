"""The dipoles that make a layer of atoms transmit t and reflect r."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import TWO_PI

_EWALD_REACH = 4  # cells each way; terms fall as exp(−π·cells²)


@functools.lru_cache(maxsize=64)
def lattice_sum(spacing: float) -> complex:
    """The sum of G_ee over an endless square lattice but its origin, by Ewald's method.

    By the lattice's symmetry G_ee may be replaced with (6π/k)(1 + ∇²/2k²) e^{jkr}/4πr, where ∇²
    acts in the plane. The sum then splits into one over diffraction orders and one over cells.
    """
    from scipy.special import erfc, erfi

    k = TWO_PI
    split = math.sqrt(math.pi) / spacing  # Ewald's parameter; with it both sums fall equally fast
    ratio = k / (2 * split)
    cells = np.arange(-_EWALD_REACH, _EWALD_REACH + 1)
    radii = np.hypot(cells[:, None], cells).ravel()

    # The far part of each term, summed over diffraction orders. There ∇²/2k² is −order/2.
    order = (radii / spacing) ** 2
    decay = -1j * k * np.sqrt(1 - order + 0j)
    orders = (erfc(decay / (2 * split)) / (2 * decay) * (1 - order / 2)).sum() / spacing**2

    # The near part is f(r)/4πr with f = Re(screened), and ∇²(f/r) = (f″ − f′/r + f/r²)/r.
    r = radii[radii > 0] * spacing
    screened = np.exp(1j * k * r) * erfc(r * split + 1j * ratio)
    gaussian = 2 * split / math.sqrt(math.pi) * np.exp(ratio**2 - (r * split) ** 2)
    slope = -k * screened.imag - gaussian
    curvature = -(k**2) * screened.real + 2 * r * split**2 * gaussian
    laplacian = curvature - slope / r + screened.real / r**2
    neighbours = ((screened.real + laplacian / (2 * k**2)) / (4 * math.pi * r)).sum()

    # The sum over orders holds the far part of the origin's own term, which this takes out.
    peak = split * math.exp(ratio**2)
    integral = peak + k * math.sqrt(math.pi) / 2 * (1j - erfi(ratio))
    origin = -(integral - peak * (split / k) ** 2) / (3 * math.pi**1.5)
    return complex(6 * math.pi / k * (orders + neighbours + origin))


def by_dipole(responses: Tensor) -> Tensor:
    """s = t + r for the electric dipole and t − r for the magnetic one, along the C axis.

    The map is symmetric, so it also carries derivatives back. With C = 1, one s serves both.
    """
    if responses.shape[-3] == 1:
        return responses
    t, r = responses.unbind(-3)
    return torch.stack([t + r, t - r], -3)


class Lattice(NamedTuple):
    """A dipole in it has 1/α = `offset` + j·`width`·(s + 1)/(s − 1); see `by_dipole` for s."""

    offset: complex  # Δ − j(1 + loss)
    width: float  # Γ

    @classmethod
    def of(cls, spacing: float, loss: float) -> "Lattice":
        """Without loss, an endless flat layer then has exactly the response that s stands for."""
        return cls(complex(lattice_sum(spacing).real, -1 - loss), 3 / (4 * math.pi * spacing**2))

    def polarisability(self, responses: Tensor) -> Tensor:
        """α [..., (electric, magnetic), L, N] for responses [..., C, L, N]. It is 0 at s = 1."""
        s = by_dipole(responses)
        alpha = (s - 1) / (self.offset * (s - 1) + 1j * self.width * (s + 1))
        return alpha.expand(*alpha.shape[:-3], 2, -1, -1)

    def phase_per_own_phase(self, phases: Tensor) -> Tensor:
        """dφ/dψ, where the atom alone would have 1/α = cot(ψ/2) − j(1 + loss)."""
        # From cot(ψ/2) = Δ + Γ·cot(φ/2).
        sine = (phases / 2).sin()
        cosine = (phases / 2).cos()
        detuning = self.offset.real * sine + self.width * cosine
        return (sine.square() + detuning.square()) / self.width
