"""A linear solve for large matrices that avoids two faults of `torch.linalg.solve` (torch 2.13).

Its second derivatives are wrong where the inner one is taken in forward mode. And after a call of
`torch.set_num_threads`, its LU factorisation of a batch can hang on a CPU.
"""

from typing import Any

import torch
from torch import Tensor


class _Factorise(torch.autograd.Function):
    """LU factors without derivatives; on a CPU one matrix at a time, also under `vmap`."""

    @staticmethod
    def forward(matrices: Tensor) -> tuple[Tensor, Tensor]:
        if not matrices.is_cpu or matrices.shape[:-2].numel() == 1:
            return torch.linalg.lu_factor_ex(matrices)[:2]
        each = [torch.linalg.lu_factor_ex(matrix) for matrix in matrices.flatten(0, -3)]
        factors = torch.stack([found.LU.mT for found in each]).view(matrices.shape).mT
        return factors, torch.stack([found.pivots for found in each]).view(matrices.shape[:-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, matrices: Tensor) -> Any:
        return _Factorise.apply(matrices.movedim(in_dims[0], 0)), (0, 0)


class _Residual(torch.autograd.Function):
    """B − AX, or B − AᴴX. Inside a `jvp`, only a `Function` is seen by an outer forward mode."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor, sides: Tensor, guess: Tensor, adjoint: bool) -> Tensor:
        return sides - (matrices.mH if adjoint else matrices) @ guess

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        matrices, _, guess, ctx.adjoint = inputs
        ctx.save_for_backward(matrices, guess)
        ctx.save_for_forward(matrices, guess)

    @staticmethod
    def backward(ctx: Any, by_rest: Tensor) -> Any:
        matrices, guess = ctx.saved_tensors
        if ctx.adjoint:
            return -guess @ by_rest.mH, by_rest, -matrices @ by_rest, None
        return -by_rest @ guess.mH, by_rest, -matrices.mH @ by_rest, None

    @staticmethod
    def jvp(ctx: Any, of_matrices: Tensor, of_sides: Tensor, of_guess: Tensor, _: Any) -> Tensor:
        matrices, guess = ctx.saved_tensors
        rest = _Residual.apply(of_matrices, of_sides, guess, ctx.adjoint)
        return _Residual.apply(matrices, rest, of_guess, ctx.adjoint)


class _Substitute(torch.autograd.Function):
    """A⁻¹B, or A⁻ᴴB if `adjoint`. Derivatives of every order use the same factors of A."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        matrices: Tensor, sides: Tensor, factors: Tensor, pivots: Tensor, adjoint: bool
    ) -> Tensor:
        return torch.linalg.lu_solve(factors, pivots, sides, adjoint=adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        matrices, _, factors, pivots, ctx.adjoint = inputs
        ctx.save_for_backward(matrices, factors, pivots, output)
        ctx.save_for_forward(matrices, factors, pivots, output)

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> Any:
        matrices, factors, pivots, result = ctx.saved_tensors
        by_sides = _Substitute.apply(matrices, by_result, factors, pivots, not ctx.adjoint)
        by_matrices = -result @ by_sides.mH if ctx.adjoint else -by_sides @ result.mH
        return by_matrices, by_sides, None, None, None

    @staticmethod
    def jvp(ctx: Any, of_matrices: Tensor, of_sides: Tensor, *_: Any) -> Tensor:
        matrices, factors, pivots, result = ctx.saved_tensors
        sides = _Residual.apply(of_matrices, of_sides, result, ctx.adjoint)
        return _Substitute.apply(matrices, sides, factors, pivots, ctx.adjoint)


def solve(matrices: Tensor, sides: Tensor) -> Tensor:
    """matrices⁻¹ · sides, for [B, n, n] and [B, n, C]."""
    if torch.compiler.is_compiling():  # it takes first derivatives only, and no `jvp` of our own
        if not matrices.is_cpu:
            return torch.linalg.solve_ex(matrices, sides).result
        each = zip(matrices.unbind(), sides.unbind(), strict=True)
        return torch.stack([torch.linalg.solve_ex(*system).result for system in each])
    return _Substitute.apply(matrices, sides, *_Factorise.apply(matrices.detach()), False)
