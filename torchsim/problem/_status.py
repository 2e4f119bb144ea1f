"""How a drop ended."""

from enum import StrEnum

import torch
from torch import Tensor

_ROUNDING = 1e-9  # as a share of the objective


class Status(StrEnum):
    """How one drop ended. Each status is equal to its string.

    Attributes:
        CONVERGED: `"converged"`. The solver's tolerance was met, at a local optimum at best.
        ITERATION_LIMIT: `"iteration limit"`. The solver stopped before its tolerance was met.
        QOS_NOT_MET: `"QoS not met"`. No design with all minimum rates was found, though one may
            exist. The design is the closest one found, and it meets all other limits.
        INTERRUPTED: `"interrupted"`. Ctrl-C stopped the run.
        STALLED: `"stalled"`. The fast solver gained nothing over its own start. Or a step of the
            paper's algorithm failed or was rejected, and the other steps made no progress.
        EVALUATED: `"evaluated"`. From `evaluate`: the design meets all limits.
        INVALID: `"invalid design"`. From `evaluate`: the design breaks a hardware or power limit.
        PROBES_NOT_MET: `"probe level not met"`. As `QOS_NOT_MET`, for a limit on a probe.
        CONSTRAINTS_NOT_MET: `"constraints not met"`. The same, for the constraints of `maximize`.
    """

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    QOS_NOT_MET = "QoS not met"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    EVALUATED = "evaluated"
    INVALID = "invalid design"
    PROBES_NOT_MET = "probe level not met"
    CONSTRAINTS_NOT_MET = "constraints not met"


def unmoved(history: Tensor) -> Tensor:
    """[B]: whether the objective in a `history` [B, T + 1] ends where it began."""
    return torch.isclose(history[:, -1], history[:, 0], rtol=_ROUNDING, atol=0)
