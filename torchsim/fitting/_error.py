r"""The error of a fit, and the cost that the steps reduce.

With $u = G/\|G\|$ and $t = T/\|T\|$, the error at the best scale is $\|u - t\,(t^H u)\|^2$. In this
form it keeps its precision down to −300 dB, where $1 - |t^H u|^2$ would lose it at −160 dB.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import squared

_LEAST_NORM = 1e-300
LEAST_NMSE = 1e-32  # the rounding of float64


class Comparison(NamedTuple):
    unit: Tensor  # u [..., K, M]
    norm: Tensor  # ‖G‖ [...]
    overlap: Tensor  # tᴴu [...]
    residual: Tensor  # [..., K, M]
    nmse: Tensor  # [...]

    @property
    def log_norm(self) -> Tensor:
        return self.norm.clamp(min=_LEAST_NORM).log()


def _entrywise(values: Tensor) -> Tensor:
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
    nmse = torch.where(norm > 0, squared(residual).sum((-2, -1)).clamp(LEAST_NMSE, 1), 1)
    return Comparison(unit, norm, overlap, residual, nmse)


class Cost(NamedTuple):
    """NMSE + (stiffness · max(0, goal − ln‖G‖))², an augmented Lagrangian; all with B items."""

    unit_target: Tensor
    goal: Tensor
    stiffness: Tensor

    def deficit(self, log_norm: Tensor) -> Tensor:
        return self.stiffness * (self.goal - log_norm).clamp(min=0)

    def value(self, g: Tensor) -> Tensor:
        """[..., B] for G [..., B, K, M]."""
        found = compare(g, self.unit_target)
        return found.nmse + self.deficit(found.log_norm).square()

    def slope(self, found: Comparison, reward: float = 0.0) -> tuple[Tensor, Tensor]:
        """The cost less `reward` · ln|tᴴG|, and S such that it changes by Re Σ S·dG."""
        deficit, norm = self.deficit(found.log_norm), found.norm.clamp(min=_LEAST_NORM)
        value = found.nmse + deficit.square()
        radial = found.nmse + self.stiffness * deficit
        slope = 2 * (found.residual - _entrywise(radial) * found.unit)
        if reward:
            matched = squared(found.overlap) + LEAST_NMSE
            value = value - reward * (0.5 * matched.log() + norm.log())
            slope = slope - self.unit_target * _entrywise(reward * found.overlap / matched)
        return value, slope.conj() / _entrywise(norm)

    def residuals(self, g: Tensor) -> Tensor:
        """[B, 2KM + 1], real; the sum of their squares is the cost."""
        found = compare(g, self.unit_target)
        return torch.cat([_real(found.residual), self.deficit(found.log_norm)[:, None]], 1)

    def jacobian(self, g: Tensor, slopes: Tensor) -> Tensor:
        """[B, V, 2KM + 1]: the residuals' derivatives, from those of G [B, V, K, M]."""
        found = compare(g, self.unit_target)
        norm = found.norm.clamp(min=_LEAST_NORM)
        t, jt = _real(self.unit_target), _real(1j * self.unit_target)
        slopes = _real(slopes) / _entrywise(norm)
        shares = slopes @ torch.stack([t, jt, _real(found.unit)], 2)
        across = slopes.baddbmm_(shares, torch.stack([t, jt, _real(found.residual)], 1), alpha=-1)
        binding = self.stiffness * (self.deficit(found.log_norm) > 0)
        return torch.cat([across, -_entrywise(binding) * shares[..., 2:]], 2)


def _real(matrices: Tensor) -> Tensor:
    return torch.view_as_real(matrices).flatten(-3)
