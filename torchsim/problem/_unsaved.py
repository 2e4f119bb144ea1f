"""Stand-ins for a user's own code in a loaded result, since code is never stored."""

from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.problem.objectives._objective import Objective, Structure


@dataclass(frozen=True)
class Unsaved:
    """It has the name of what it stands for, and refuses all work."""

    argument: ClassVar[str]  # the field of `Problem` that it fills
    saved_name: str
    saved_label: str = ""
    chooses_power: bool = False

    @property
    def name(self) -> str:
        return self.saved_name

    @property
    def label(self) -> str:
        return self.saved_label

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            f"{self.argument}: a saved result holds only the name of your own {self.argument}, "
            f"{self.name!r}; give it again with problem.replace({self.argument}=...), or choose "
            f"another (--{self.argument})"
        )


class UnsavedPropagation(Unsaved, Propagation):
    argument = "propagation"
    transfer = Unsaved._refuse


class UnsavedObjective(Unsaved, Objective):
    argument = "objective"
    value = Unsaved._refuse

    @property
    def structure(self) -> Structure:
        return Structure(by_duality=not self.chooses_power, chooses_power=self.chooses_power)


class UnsavedAtom(Unsaved, Atom):
    argument = "atom"
    response = Unsaved._refuse


STAND_INS = {kind.argument: kind for kind in (UnsavedPropagation, UnsavedObjective, UnsavedAtom)}
