"""The concave lower bound that the precoder step and the phase step both maximise.

The unknown x is the precoder or one layer's responses. User k hears stream i with the amplitude
r_ki = maps[k, i]·x, and the noise is 1. With T_k = 1 + Σ_i |r_ki|² and I_k = 1 + Σ_{i≠k} |r_ki|²,
its rate in nats is ln T_k − ln I_k. Around a start x⁰, for the step d = x − x⁰,

    |r_ki|² ≥ |r⁰_ki|² + 2 Re(conj(r⁰_ki)·maps[k, i]·d)       (52) or (62)
    ln I_k  ≤ ln I⁰_k + (I_k − I⁰_k) / I⁰_k.

So the rate gains at least ln(1 + Re(growth[k]·d)) − (I_k − I⁰_k) / I⁰_k, which is concave in d.
This is (51) or (61), with the slack variables substituted, as they are tight at any optimum.
"""

from dataclasses import dataclass

import numpy as np

from torchsim.model._rates import LN2, sinr_of
from torchsim.solvers.ao._drop import Drop, Reception

_LEAST_LOG_RANGE = 1e-2  # a solver cannot resolve log(1 + s) if |s| stays under this
_LEAST_COST = 1e-8  # so that no bound v is free to grow
_TINY = 1e-100


@dataclass(frozen=True)
class Scaled:
    """A surrogate with numbers near 1, in the step d from its start and the bounds v [K]:

    maximise    log_weight · log(1 + Re(growth d)) − cost · v
    subject to  ‖leak_start[k] + leak[k] d‖² <= v[k],   Re(own d) + qos_offset >= qos_slope * v.

    One unit of this objective is `unit` bit/s/Hz.
    """

    log_weight: np.ndarray  # [K]
    growth: np.ndarray  # [K, n]
    cost: np.ndarray  # [K]
    leak_start: np.ndarray  # [K, K − 1]: the other users' streams
    leak: np.ndarray  # [K, K − 1, n]
    own: np.ndarray  # [K, n]
    qos_offset: np.ndarray  # [K]
    qos_slope: np.ndarray  # [K]
    unit: float


class Surrogate:
    """The bound for `maps` [K, K, n] around `start` [n], where the users get `now`."""

    def __init__(self, drop: Drop, now: Reception, maps: np.ndarray, start: np.ndarray) -> None:
        self.maps = maps
        self.start = start
        self.weights = drop.weights.numpy()
        self.objective = now.objective
        self.received = now.received.numpy()  # r⁰
        self.signal = now.signal.numpy()  # |r⁰_kk|²
        self.rest = now.rest.numpy()  # I⁰
        # The least SINRs. The start may lie a rounding error under one, and must stay feasible.
        self.targets = np.minimum(sinr_of(drop.thresholds).numpy(), self.signal / self.rest)
        tangents = 2 * self.received.conj()[..., None] * maps  # of each |r_ki|²
        self.growth = tangents.sum(1) / (self.signal + self.rest)[:, None]  # of T_k / T⁰_k
        self.own = tangents.diagonal().T  # of |r_kk|²
        self._others = ~np.eye(len(maps), dtype=bool)  # where i ≠ k

    @property
    def is_flat(self) -> bool:
        """Whether the first logarithm is constant, as when nobody hears anything."""
        return not self.growth.any()

    def _added_interference(self, step: np.ndarray) -> np.ndarray:
        """I − I⁰ [K], from |r + c|² − |r|² = Re(conj(c)·(2r + c))."""
        change = self.maps @ step
        added = (change.conj() * (2 * self.received + change)).real
        return (added * self._others).sum(1)

    def value(self, x: np.ndarray) -> float:
        """The bound on the weighted sum rate in bit/s/Hz; −inf outside its domain."""
        step = x - self.start
        growth = (self.growth @ step).real
        if growth.min() <= -1:
            return -np.inf
        gains = np.log1p(growth) - self._added_interference(step) / self.rest
        return self.objective + float(self.weights @ gains) / LN2

    def margins(self, x: np.ndarray) -> np.ndarray:
        """[K]: the tangent of |r_kk|² less target·I_k. If none is negative, QoS holds.

        That is the condition (54) or (64).
        """
        step = x - self.start
        rest = self.rest + self._added_interference(step)
        margins = self.signal + (self.own @ step).real - self.targets * rest
        return np.where(self.targets > 0, margins, np.inf)

    def scaled(self, radius: float) -> Scaled:
        """The form for a numerical solver, where x is at most `radius` long."""
        users = len(self.maps)

        # For c >= 1, log(1 + c·s) / c is a lower bound of log(1 + s) with the same tangent. At low
        # SNR it takes its place, with a c that keeps it within about 1%.
        log_range = np.maximum(radius * np.linalg.norm(self.growth, axis=1), _TINY)
        log_factor = np.maximum(1, _LEAST_LOG_RANGE / log_range)
        objective_unit = max((self.weights * np.minimum(log_range, 1)).max(), _TINY)

        # v counts a user's interference in units of I⁰, or of the most it can be if that is less.
        leak = self.maps[self._others].reshape(users, users - 1, len(self.start))
        leak_start = self.received[self._others].reshape(users, users - 1)
        most_leak = radius**2 * np.square(np.abs(leak)).sum((1, 2))
        leak_unit = np.clip(most_leak, _TINY, self.rest)
        amplitude_unit = np.sqrt(leak_unit)[:, None]

        # A user's margin is divided by its signal. Without a target, its row reads 1 >= 0.
        has_target = self.targets > 0
        per_signal = np.zeros(users)
        per_signal[has_target] = 1 / self.signal[has_target]

        return Scaled(
            log_weight=self.weights / (log_factor * objective_unit),
            growth=self.growth * log_factor[:, None],
            cost=np.maximum(self.weights * leak_unit / (self.rest * objective_unit), _LEAST_COST),
            leak_start=leak_start / amplitude_unit,
            leak=leak / amplitude_unit[..., None],
            own=self.own * per_signal[:, None],
            qos_offset=1 - self.targets * per_signal,
            qos_slope=self.targets * per_signal * leak_unit,
            unit=objective_unit / LN2,
        )
