"""The modules' kernels, imported at first use: Numba takes half a second to import."""

import functools
from types import ModuleType


@functools.cache  # an import statement in each step of a user's loop would be slower
def chain_kernels() -> ModuleType:
    from torchsim.kernels import _chain

    return _chain


@functools.cache
def rigid_layer_kernels() -> ModuleType:
    from torchsim.kernels import _rigid_layer

    return _rigid_layer
