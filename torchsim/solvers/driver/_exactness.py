"""Whether the shapes in hand are exactly valid and exactly scored."""

from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._state import State


class ShapeExactness:
    """While a shape moves, its lateral rows only nearly hold, and passive norms are only estimated.

    Attributes:
        holds: For the trials in hand.
    """

    def __init__(self, engine: Engine) -> None:
        self.holds = True
        self._engine = engine
        self._variables = engine.goal.variables
        self._holds_for_champions = True

    def shapes_move(self) -> None:
        if self._variables.has_lateral_rows or self._variables.is_passive:
            self.holds = False
            self._holds_for_champions = False

    def back_to_champions(self) -> None:
        """A new race begins from them."""
        self.holds = self._holds_for_champions

    def restore(self, trials: State) -> None:
        """With the nearest valid shapes, in place."""
        if self.holds:
            return
        for stack in self._variables.stacks:
            stack.meet_lateral_rows(trials.x)
        self._engine.fix_shape(trials)
        self.holds = True

    def mend_copy(self, copy: State) -> None:
        """Quickly, for an offer. The trials themselves stay as they are."""
        if self.holds:
            return
        for stack in self._variables.stacks:
            stack.shrink_into_lateral_rows(copy.x)
        self._engine.fix_shape(copy)
