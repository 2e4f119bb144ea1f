"""A CPU kernel in autograd, with its torch form for all that the kernel cannot do."""

from typing import Any, Protocol

import torch
from numpy import ndarray
from torch import Tensor

from torchsim._support._tensors import is_plain


class KernelOperation(Protocol):
    """A function of tensors, of which some may be `None`. It holds only constants."""

    def in_torch(self, *inputs: Any) -> Tensor:
        """The same function in differentiable torch operations."""

    def forward(self, for_gradient: bool, *inputs: Any) -> tuple[Tensor, ndarray]:
        """The result, and what `backward` needs if `for_gradient`."""

    def backward(
        self, saved: ndarray, wanted: tuple[bool, ...], by_result: Tensor, *inputs: Any
    ) -> tuple[Tensor | None, ...]:
        """The gradient by each input that is `wanted`, in autograd's convention."""


def run(operation: KernelOperation, *inputs: Tensor | None) -> Tensor:
    """The result of `operation`, for inputs that are all `is_plain`."""
    if torch.is_grad_enabled():
        for tensor in inputs:
            if tensor is not None and tensor.requires_grad:
                return _apply(operation, *inputs)
    return operation.forward(False, *inputs)[0]


def packed(tensor: Tensor) -> Tensor:
    """A tensor whose memory holds just its numbers, in C order, for as long as it lives."""
    if tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg()):
        return tensor
    return tensor.resolve_conj().resolve_neg().contiguous()


def array(tensor: Tensor) -> ndarray:
    """The numbers in C order, for which the kernels are compiled."""
    return tensor.contiguous().numpy(force=True)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operation: KernelOperation, *inputs: Tensor | None) -> Tensor:
        result, saved = operation.forward(True, *inputs)
        ctx.operation = operation
        ctx.save_for_backward(torch.from_numpy(saved), *inputs)
        return result

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        saved, *inputs = ctx.saved_tensors
        wanted = ctx.needs_input_grad[1:]
        if torch.is_grad_enabled() or not is_plain(by_result):  # second or batched derivatives
            return None, *_by_autograd(ctx.operation, wanted, by_result, inputs)
        return None, *ctx.operation.backward(saved.numpy(), wanted, by_result, *inputs)


# `Function.apply` only adds the support of `torch.func`, which plain tensors do not need.
_apply = super(torch.autograd.Function, _Differentiable).apply


def _by_autograd(
    operation: KernelOperation, wanted: tuple[bool, ...], by_result: Tensor, inputs: list[Any]
) -> list[Tensor | None]:
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # One input may depend on another. Views keep autograd from following that here as well.
        inputs = [None if tensor is None else tensor.view_as(tensor) for tensor in inputs]
        result = operation.in_torch(*inputs)
    free = [tensor for tensor, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
    found = iter(
        torch.autograd.grad(result, free, by_result, create_graph=create_graph, allow_unused=True)
    )
    return [next(found) if is_wanted else None for is_wanted in wanted]
