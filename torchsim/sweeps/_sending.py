"""Sending a task, with the user's code in it, to another process."""

import io
import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle

from torchsim.sweeps._own_functions import GLOBAL_GENERATORS


@dataclass(frozen=True)
class Parcel:
    """Arrives as its `content`, which then draws from the receiver's global generators.

    A plain copy would bring generators of its own, which no task seeds.
    """

    content: Any

    def __reduce__(self) -> tuple[Any, ...]:
        packed = io.BytesIO()
        _Pickler(packed).dump(self.content)
        return pickle.loads, (packed.getvalue(),)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        for name, generator in GLOBAL_GENERATORS.items():
            if item is generator:
                return _global_generator, (name,)
        return super().reducer_override(item)


def _global_generator(name: str) -> Any:
    return GLOBAL_GENERATORS[name]
