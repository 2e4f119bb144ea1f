"""Algorithm 2 of Magbool et al. for one drop."""

from collections.abc import Callable

import torch

from torchsim.model._design import Design
from torchsim.problem._result import Status
from torchsim.solvers._protocol import Outcome
from torchsim.solvers.ao._drop import Drop
from torchsim.solvers.ao._morphing import MorphingStep
from torchsim.solvers.ao._repair import repair
from torchsim.solvers.ao._settings import Settings
from torchsim.solvers.ao._steps import update_phases, update_precoder

# While iterations gain nothing and their morphing step is rejected, it starts ever shorter.
_STEP_SHARES = (1, 1 / 8, 1 / 64, 1 / 512)


def alternate(
    settings: Settings,
    drop: Drop,
    start: Design,
    limit: int,
    stopped: Callable[[], bool],
    advance: Callable[[float], None] = lambda drops: None,
) -> Outcome:
    """At most `limit` iterations from `start`, whose precoder has a budget of 1."""
    point = drop.point(start.phases, start.morph, start.precoder[0])
    history = [point.reception.rates.sum().item()]
    status, iterations, failures = Status.ITERATION_LIMIT, 0, 0
    if point.reception.shortfall > 0:
        point = repair(drop, point, settings, stopped)
    if point.reception.shortfall > 0:
        status = Status.QOS_NOT_MET
    update_morphing, retries = MorphingStep(settings, point, drop, stopped), 0
    while status == Status.ITERATION_LIMIT and iterations < limit and not stopped():
        before = point.reception.objective
        morphed = update_morphing(drop, point, _STEP_SHARES[retries])
        point, precoder_failures = update_precoder(drop, morphed or point)
        point, phase_failures = update_phases(drop, point, settings, stopped)
        iterations += 1
        failures += precoder_failures + phase_failures
        history.append(point.reception.rates.sum().item())
        advance(1 / limit)
        if point.reception.objective - before > settings.tolerance * min(1, before):
            retries = 0
        elif morphed is None and retries + 1 < len(_STEP_SHARES):
            retries += 1
        else:
            all_succeeded = morphed is not None and precoder_failures + phase_failures == 0
            status = Status.CONVERGED if all_succeeded else Status.STALLED
    if stopped():
        status = Status.INTERRUPTED
    if iterations == 0:
        history.append(point.reception.rates.sum().item())  # what the repair reached
    advance(1 - iterations / limit)
    return Outcome(
        design=Design(point.phases, point.morph, point.precoder),
        status=(status,),
        iterations=torch.tensor([iterations]),
        history=torch.tensor([history], dtype=torch.float64),
        failures=torch.tensor([failures]),
    )
