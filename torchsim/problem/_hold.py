"""Parts of a start that stay exactly as they are."""

from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.model._design import Design
from torchsim.model.shapes._limits import ARCHITECTURES, ShapeLimits
from torchsim.problem._buildable import differs_in_group
from torchsim.problem._constraints import TOLERANCE
from torchsim.problem._problem import Problem

HOLDABLE = ("morph", "phases")


def holds_stack(hold: tuple[str, ...]) -> bool:
    """Whether only the precoder is left to solve for."""
    return set(hold) == set(HOLDABLE)


def with_held(design: Design, start: Design, hold: tuple[str, ...]) -> Design:
    """`design` with the parts named in `hold` taken from `start`."""
    held = {name: getattr(start, name) for name in hold}
    if "phases" in hold:
        held["states"] = start.states
    return Design(**(vars(design) | held))


def admitting(problem: Problem, start: Design, hold: tuple[str, ...]) -> Problem:
    """The problem under which the held parts of a `fitted` start are valid."""
    if not has_values(start.morph):
        return problem
    for name in set(hold) & set(problem.shared):
        if differs_in_group(problem, start, name).any():
            raise ValueError(
                f"init: expected the same {name} in each drop of a group, as they are shared and "
                "held, got different ones; pass one drop, such as design[0]"
            )
    if "phases" in hold and not problem.stack.controls.can_set(start.phases).all():
        raise ValueError(
            f"init: expected held phases on the levels of bits={problem.bits}, got others; round "
            "them with torchsim.quantize, or use bits=None"
        )
    if "morph" in hold:
        return _admitting_shape(problem, start.morph)
    return problem


def _admitting_shape(problem: Problem, morph: Tensor) -> Problem:
    """`problem` with the first architecture that allows `morph`, beginning with its own.

    A held shape does not move, so even rigid layers may be built with it: it need only be within
    the geometry's limits.
    """
    for architecture in (problem.architecture, *ARCHITECTURES):
        limits = ShapeLimits(problem.geometry, architecture, problem.limits.pinned)
        violation = limits.violation(morph).max()
        if violation <= TOLERANCE:
            return problem.replace(architecture=architecture)
    flat = ""
    if problem.limits.pinned:
        flat = ", and a flat last layer as the channel is a matrix"
    raise ValueError(
        f"init: expected a held shape within the geometry's limits{flat}, got one that breaks them "
        f"by {violation:.3g} wavelengths; correct it with torchsim.project_morph"
    )
