"""The objectives and models that a word names: in flags, in sweeps and in saved files."""

import dataclasses

from torchsim.model._hardware import PROPAGATIONS
from torchsim.model.dipoles._wires import Wires
from torchsim.problem.objectives._named import OBJECTIVES

BUILT_INS: dict[str, dict[str, type]] = {
    "objective": {word: type(objective) for word, objective in OBJECTIVES.items()},
    "propagation": {**PROPAGATIONS, "wires": Wires},
}


def parameters_of(kind: type) -> list[dataclasses.Field]:
    """The fields that a user sets. `passive` is none of them, as it is an option of the problem."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [field for field in fields if field.init and field.name != "passive"]


def problem_takes(word: str) -> bool:
    """Whether the word can stand for an instance with its defaults."""
    return word in OBJECTIVES or word in PROPAGATIONS
