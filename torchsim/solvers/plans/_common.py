"""Trials and numbers that several kinds of stage use."""

from torchsim.solvers.driver._trials import Trial
from torchsim.solvers.driver._variables import StepSizes

# The weight of broken lateral rows, at which they hold to about a thousandth of a wavelength.
STIFF_ROWS = (1000.0, 1000.0)
# After each search over the states, L-BFGS lets the goal's own variables follow.
AFTER_SEARCH = StepSizes(own=0.3)


def random_trials(count: int) -> list[Trial]:
    """With random phases. Every second one also has random values of the goal's own variables."""
    both = Trial(phases="random"), Trial(phases="random", own="random")
    return [both[number % 2] for number in range(count)]
