"""A way round a fault of `torch.compile` on a CPU (torch 2.13), which gives wrong gradients.

The gradient by the heights is a long formula for each pair of atoms, and then a sum over one of
them. Where the compiler fuses both into one loop, that loop can read a result before it is written.
"""

import torch
from torch import Tensor


@torch.library.custom_op("torchsim::unfused", mutates_args=())
def _copy(values: Tensor) -> Tensor:
    return values.clone(memory_format=torch.contiguous_format)


_copy.register_fake(lambda values: values.new_empty(values.shape))
_copy.register_autograd(lambda _, by_values: _copy(by_values))


def unfused(by_pair: Tensor) -> Tensor:
    """The same values. The compiler fuses nothing across them, or across their gradient."""
    if not torch.compiler.is_dynamo_compiling() or not by_pair.is_cpu:
        return by_pair
    if not by_pair.requires_grad or torch._C._are_functorch_transforms_active():
        return by_pair  # the transforms of `torch.func` cannot differentiate such an operator
    return _copy(by_pair)
