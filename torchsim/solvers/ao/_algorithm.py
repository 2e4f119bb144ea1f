"""Algorithm 2 of Magbool et al. for one drop."""

from collections.abc import Callable

import torch

from torchsim.model._design import Design
from torchsim.problem._result import Status
from torchsim.solvers._protocol import Outcome
from torchsim.solvers.ao._drop import Drop, Point
from torchsim.solvers.ao._morphing import MorphingStep
from torchsim.solvers.ao._repair import repair
from torchsim.solvers.ao._settings import Settings
from torchsim.solvers.ao._steps import update_phases, update_precoder

# While iterations gain nothing and their morphing step is rejected, it starts ever shorter.
_STEP_SHARES = (1, 1 / 8, 1 / 64, 1 / 512)


def _has_gained(before: Point, after: Point, tolerance: float) -> bool:
    """R_after − R_before > ε̄ · min(1, R_before): the tolerance is relative below a rate of 1."""
    old = before.reception.objective
    return after.reception.objective - old > tolerance * min(1, old)


def alternate(
    settings: Settings,
    drop: Drop,
    start: Design,
    limit: int,
    stopped: Callable[[], bool],
    advance: Callable[[float], None] = lambda drops: None,
) -> Outcome:
    """At most `limit` iterations from `start`, whose precoder has a budget of 1.

    `advance` is told each share of this drop's work that is done.
    """
    point = drop.point(start.phases, start.morph, start.precoder[0])
    history = [point.reception.sum_rate]
    if point.reception.misses_qos:
        point = repair(drop, point, settings, stopped)
    status = Status.ITERATION_LIMIT  # until there is another reason to stop
    if point.reception.misses_qos:
        status = Status.QOS_NOT_MET

    update_morphing = MorphingStep(settings, point, drop, stopped)
    iterations = failures = retries = 0
    while status == Status.ITERATION_LIMIT and iterations < limit and not stopped():
        before = point
        morphed = update_morphing(drop, point, _STEP_SHARES[retries])
        shape_rejected = morphed is None
        point, precoder_failures = update_precoder(drop, morphed or point)
        point, phase_failures = update_phases(drop, point, settings, stopped)
        iterations += 1
        failures += precoder_failures + phase_failures
        history.append(point.reception.sum_rate)
        advance(1 / limit)

        if _has_gained(before, point, settings.tolerance):
            retries = 0
        elif shape_rejected and retries + 1 < len(_STEP_SHARES):
            retries += 1
        elif shape_rejected or precoder_failures + phase_failures > 0:
            status = Status.STALLED
        else:
            status = Status.CONVERGED

    if stopped():
        status = Status.INTERRUPTED
    if iterations == 0:
        history.append(point.reception.sum_rate)  # what the repair reached
    advance(1 - iterations / limit)
    return Outcome(
        design=Design(point.phases, point.morph, point.precoder),
        status=(status,),
        iterations=torch.tensor([iterations]),
        history=torch.tensor([history], dtype=torch.float64),
        failures=torch.tensor([failures]),
    )
