"""The concave lower bound that the precoder step and the phase step both maximise."""

from dataclasses import dataclass

import numpy as np

from torchsim.model._rates import LN2, sinr_of
from torchsim.solvers.ao._drop import Drop, Reception

_LEAST_LOG_RANGE = 1e-2
_LEAST_COST = 1e-8
_TINY = 1e-100


@dataclass(frozen=True)
class Scaled:
    """A surrogate with numbers near 1, in the step d from its start and the bounds v [K]:

    maximise    log_weight · log(1 + Re(growth d)) − cost · v
    subject to  ‖leak_start[k] + leak[k] d‖² <= v[k],   Re(own d) + qos_offset >= qos_slope * v.

    One unit of this objective is `unit` bit/s/Hz.
    """

    log_weight: np.ndarray
    growth: np.ndarray
    cost: np.ndarray
    leak_start: np.ndarray
    leak: np.ndarray
    own: np.ndarray
    qos_offset: np.ndarray
    qos_slope: np.ndarray
    unit: float


class Surrogate:
    """The paper's SCA bound around `start` [n], where user k hears stream i as maps[k, i] · x.

    It is (51) for the precoder and (61) for a layer. The slack variables are tight at any optimum,
    so they are substituted: each power in the first logarithm becomes its tangent, (52) or (62),
    and the second logarithm becomes its own tangent.
    """

    def __init__(self, drop: Drop, now: Reception, maps: np.ndarray, start: np.ndarray) -> None:
        self.maps, self.start, self.weights = maps, start, drop.weights.numpy()
        self.received, self.objective = now.received.numpy(), now.objective
        self.signal, self.rest = now.signal.numpy(), now.rest.numpy()
        # The start may lie a rounding error under a threshold, and must stay feasible.
        self.targets = np.minimum(sinr_of(drop.thresholds).numpy(), self.signal / self.rest)
        tangents = 2 * self.received.conj()[..., None] * maps
        self.growth = tangents.sum(1) / (self.signal + self.rest)[:, None]
        self.own = tangents.diagonal().T
        self.others = ~np.eye(len(maps), dtype=bool)

    def _added_interference(self, step: np.ndarray) -> np.ndarray:
        change = self.maps @ step
        return ((change.conj() * (2 * self.received + change)).real * self.others).sum(1)

    def value(self, x: np.ndarray) -> float:
        """The bound on the weighted sum rate in bit/s/Hz; −inf outside its domain."""
        growth = (self.growth @ (x - self.start)).real
        if growth.min() <= -1:
            return -np.inf
        gains = np.log1p(growth) - self._added_interference(x - self.start) / self.rest
        return self.objective + float(self.weights @ gains) / LN2

    def margins(self, x: np.ndarray) -> np.ndarray:
        """[K]: the sufficient condition for QoS, (54) or (64), is that none is negative."""
        step = x - self.start
        rest = self.rest + self._added_interference(step)
        margins = self.signal + (self.own @ step).real - self.targets * rest
        return np.where(self.targets > 0, margins, np.inf)

    def scaled(self, radius: float) -> Scaled:
        """The form for a numerical solver, where x is at most `radius` long."""
        users = len(self.maps)
        log_range = np.maximum(radius * np.linalg.norm(self.growth, axis=1), _TINY)
        # At low SNR a solver cannot resolve log(1 + s). For c >= 1, log(1 + c·s) / c is a lower
        # bound with the same tangent, and here it is within about 1% of it.
        log_factor = np.maximum(1, _LEAST_LOG_RANGE / log_range)
        leak = self.maps[self.others].reshape(users, users - 1, len(self.start))
        most_leak = radius**2 * np.square(np.abs(leak)).sum((1, 2))
        leak_unit = np.clip(most_leak, _TINY, self.rest)
        root = np.sqrt(leak_unit)[:, None]
        scale = max((self.weights * np.minimum(log_range, 1)).max(), _TINY)
        bound = self.targets > 0
        per_signal = bound / np.where(bound, self.signal, 1)
        return Scaled(
            log_weight=self.weights / (log_factor * scale),
            growth=self.growth * log_factor[:, None],
            cost=np.maximum(self.weights * leak_unit / (self.rest * scale), _LEAST_COST),
            leak_start=self.received[self.others].reshape(users, users - 1) / root,
            leak=leak / root[..., None],
            own=self.own * per_signal[:, None],
            qos_offset=1 - self.targets * per_signal,
            qos_slope=self.targets * per_signal * leak_unit,
            unit=scale / LN2,
        )
