"""Named tuples by reference.

Numba passes a tuple of arrays as hundreds of separate numbers, in every call. One pointer
compiles several times faster, and the fields read the same.
"""

import zlib
from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from torchsim.kernels._simd import intrinsic


class _ReferenceType(types.Type):
    """A pointer to a named tuple of the type `target`."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"torchsim_reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """A checksum stands for the long name in the symbols of the compiled functions."""
        return f"reference_{zlib.crc32(self.name.encode()):x}", ()


@register_model(_ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        pointer = manager.lookup(front_type.target).get_value_type().as_pointer()
        super().__init__(manager, front_type, pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, kind: Any, name: str) -> Any:  # type: ignore[override]
        fields = kind.target.fields
        if name not in fields:
            return None
        return kind.target[fields.index(name)]


@lower_getattr_generic(_ReferenceType)
def _field(context: Any, builder: Any, kind: Any, pointer: Any, name: str) -> Any:
    position = kind.target.fields.index(name)
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, position))


@intrinsic
def reference(_: Any, value: Any) -> Any:
    """A pointer to a copy of the named tuple, valid until the calling function returns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _ReferenceType(value)(value), emit
