"""The stages of a run when parts of the start are held."""

from dataclasses import replace

from torchsim.problem._problem import Problem
from torchsim.solvers.fast._plan import Stage


def as_planned(problem: Problem, hold: tuple[str, ...]) -> Problem:
    """A held shape is planned for as a rigid one, and held phases need no rounding."""
    if not hold:
        return problem
    architecture = "rsim" if "morph" in hold else problem.architecture
    return problem.replace(
        architecture=architecture, bits=None if "phases" in hold else problem.bits
    )


def without_phase_steps(stages: list[Stage]) -> list[Stage]:
    """One scout with random phases stays, with the held ones, as it resets the users' powers."""
    first = next((index for index, stage in enumerate(stages) if stage.scramble), None)
    kept = [stage for index, stage in enumerate(stages) if not stage.scramble or index == first]
    return [replace(s, pace=(s.pace[0], 0.0, s.pace[2]), scramble=False) for s in kept]
