r"""The error of a fit, and the cost that the steps reduce.

With $u = G/\|G\|$ and $t = T/\|T\|$, the error at the best scale is $\|u - t\,(t^H u)\|^2$. In this
form it keeps its precision down to −300 dB, where $1 - |t^H u|^2$ would lose it at −160 dB.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import squared

_LEAST_NORM = 1e-300  # stands for 0 in a divisor or a logarithm
LEAST_NMSE = 1e-32  # the rounding of float64


class Comparison(NamedTuple):
    unit: Tensor  # u [..., K, M]
    norm: Tensor  # ‖G‖ [...]
    overlap: Tensor  # tᴴu [...]
    residual: Tensor  # r = u − t (tᴴu) [..., K, M]
    nmse: Tensor  # ‖r‖² [...]

    @property
    def nonzero_norm(self) -> Tensor:
        return self.norm.clamp(min=_LEAST_NORM)

    @property
    def log_norm(self) -> Tensor:
        return self.nonzero_norm.log()


def _entrywise(values: Tensor) -> Tensor:
    """One number for each matrix, shaped to multiply its entries."""
    return values[..., None, None]


def unit_matrices(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Each matrix divided by its Frobenius norm, and those norms."""
    parts = torch.view_as_real(matrices.resolve_conj())
    # Squares of very large or very small entries would leave the range of float64.
    largest = parts.abs().amax((-3, -2, -1)).clamp(min=_LEAST_NORM)
    norm = largest * torch.linalg.vector_norm(parts.flatten(-3) / largest[..., None], dim=-1)
    return matrices / _entrywise(norm.clamp(min=_LEAST_NORM)), norm


def compare(g: Tensor, unit_target: Tensor) -> Comparison:
    """G [..., B, K, M] against targets [B, K, M] of norm 1, in float64."""
    unit, norm = unit_matrices(g.to(unit_target.dtype))
    overlap = (unit_target.conj() * unit).sum((-2, -1))
    residual = unit - unit_target * _entrywise(overlap)
    nmse = squared(residual).sum((-2, -1)).clamp(LEAST_NMSE, 1)
    nmse = torch.where(norm > 0, nmse, 1)  # G = 0 misses all of the target
    return Comparison(unit, norm, overlap, residual, nmse)


class Cost(NamedTuple):
    """NMSE + deficit², an augmented Lagrangian for the least efficiency."""

    unit_target: Tensor  # t [B, K, M]
    goal: Tensor  # [B], for ln‖G‖
    stiffness: Tensor  # [B]

    def deficit(self, log_norm: Tensor) -> Tensor:
        return self.stiffness * (self.goal - log_norm).clamp(min=0)

    def value(self, g: Tensor) -> Tensor:
        """[..., B] for G [..., B, K, M]."""
        found = compare(g, self.unit_target)
        return found.nmse + self.deficit(found.log_norm).square()

    def slope(self, found: Comparison, reward: float = 0.0) -> tuple[Tensor, Tensor]:
        """The cost less `reward` · ln|tᴴG|, and S such that it changes by Re Σ S·dG.

        Each term changes by Re(vᴴ dG) / ‖G‖, where v is

            u                   for ln‖G‖,
            2 (r − NMSE·u)      for the NMSE,
            t (tᴴu) / |tᴴu|²    for ln|tᴴG|.
        """
        deficit = self.deficit(found.log_norm)
        value = found.nmse + deficit.square()
        along_u = found.nmse + self.stiffness * deficit
        v = 2 * (found.residual - _entrywise(along_u) * found.unit)
        if reward:
            matched = squared(found.overlap) + LEAST_NMSE  # |tᴴu|²
            value = value - reward * (0.5 * matched.log() + found.log_norm)
            v = v - self.unit_target * _entrywise(reward * found.overlap / matched)
        return value, v.conj() / _entrywise(found.nonzero_norm)

    def residuals(self, g: Tensor) -> Tensor:
        """[B, 2KM + 1], real: r, and then the deficit. The sum of their squares is the cost."""
        found = compare(g, self.unit_target)
        return torch.cat([_real(found.residual), self.deficit(found.log_norm)[:, None]], 1)

    def jacobian(self, g: Tensor, slopes: Tensor) -> Tensor:
        """[B, V, 2KM + 1]: the residuals' derivatives, from those of G [B, V, K, M].

        For s = dG/‖G‖, and with a·b = Re(aᴴb) as the product of real vectors,

            d ln‖G‖ = u·s   and   dr = s − t (t·s) − jt (jt·s) − r (u·s).
        """
        found = compare(g, self.unit_target)
        t = _real(self.unit_target)
        jt = _real(1j * self.unit_target)
        s = _real(slopes) / _entrywise(found.nonzero_norm)
        products = s @ torch.stack([t, jt, _real(found.unit)], 2)
        directions = torch.stack([t, jt, _real(found.residual)], 1)
        of_residual = s.baddbmm_(products, directions, alpha=-1)  # in place, as s is large

        _, _, of_log_norm = products.split(1, dim=2)
        binding = self.stiffness * (self.deficit(found.log_norm) > 0)
        of_deficit = -_entrywise(binding) * of_log_norm
        return torch.cat([of_residual, of_deficit], 2)


def _real(matrices: Tensor) -> Tensor:
    """[..., K, M] complex as [..., 2KM] real."""
    return torch.view_as_real(matrices).flatten(-3)
