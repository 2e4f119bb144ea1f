"""The stages of a run when parts of the start are held."""

from dataclasses import replace

from torchsim.problem._problem import Problem
from torchsim.solvers.fast._stages import Stage


def as_planned(problem: Problem, hold: tuple[str, ...]) -> Problem:
    """A held shape is planned for as a rigid one, and held phases need no rounding."""
    if not hold:
        return problem
    architecture = "rsim" if "morph" in hold else problem.architecture
    return problem.replace(
        architecture=architecture, bits=None if "phases" in hold else problem.bits
    )


def without_phase_steps(stages: list[Stage]) -> list[Stage]:
    """The trials keep the held phases, and still differ in their shapes and the users' powers."""
    return [
        replace(
            stage,
            step_sizes=(stage.step_sizes[0], 0.0, stage.step_sizes[2]),
            trials=tuple(replace(trial, phases="kept") for trial in stage.trials),
        )
        for stage in stages
    ]
