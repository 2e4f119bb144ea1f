"""The SCA steps of Algorithm 2. Each returns a point that is no worse, and its failures."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim.model.atoms._phases import quantize
from torchsim.solvers.ao._atom_search import search_atoms
from torchsim.solvers.ao._conic import program
from torchsim.solvers.ao._drop import Drop, Point
from torchsim.solvers.ao._integer import best_levels
from torchsim.solvers.ao._settings import ConicSettings, LocalSettings, Settings
from torchsim.solvers.ao._surrogate import Surrogate

# Continuous phases are relaxed to |φ| <= 1. The term weight · Re(φ⁰ᴴφ), which is the tangent of
# weight/2 · ‖φ‖², pushes the moduli out to 1. These weights are tried in turn, until the projected
# answer is no worse. They are multiples of the objective's mean slope.
_MODULUS_PENALTIES = (0.01, 0.1, 0.4, 1.6, 6.4, 100.0)


def precoder_surrogate(drop: Drop, point: Point) -> Surrogate:
    """In W flattened by rows, or in its diagonal."""
    g = point.cascade.numpy()
    w = point.precoder.numpy()
    users = len(g)
    identity = np.eye(users)
    if drop.diagonal:
        maps = g[:, None, :users] * identity  # r_ki = G[k, i]·W[i, i]
        return Surrogate(drop, point.reception, maps, w.diagonal())
    maps = g[:, None, :, None] * identity[:, None]  # r_ki = Σ_mj G[k, m]·δ_ij·W[m, j]
    return Surrogate(drop, point.reception, maps.reshape(users, users, -1), w.ravel())


def update_precoder(drop: Drop, point: Point) -> tuple[Point, int]:
    """Problem (55)."""
    surrogate = precoder_surrogate(drop, point)
    if surrogate.is_flat:
        return point, 0
    users, _, size = surrogate.maps.shape
    problem = program("diagonal" if drop.diagonal else "precoder", users, size)
    unknowns = problem.maximise(surrogate.scaled(radius=1.0), surrogate.start)
    if unknowns is None:
        return point, 1
    shape = point.precoder.shape
    precoder = np.eye(*shape) * unknowns if drop.diagonal else unknowns.reshape(shape)
    trial = drop.with_precoder(point, torch.from_numpy(precoder))
    if trial.reception.is_no_worse_than(point.reception):
        return trial, 0
    if trial.reception.misses_qos:
        return point, 1
    return point, 0  # there was nothing to gain within the solver's tolerance


def _proposals(
    surrogate: Surrogate, bits: int | None, settings: Settings, stopped: Callable[[], bool]
) -> Iterator[np.ndarray | None]:
    """A layer's new responses, to be tried in turn; `None` is a failed solve."""
    if surrogate.is_flat:
        return
    if not isinstance(settings, ConicSettings):
        assert isinstance(settings, LocalSettings)
        yield search_atoms(surrogate, bits, settings.sweeps)
    elif bits is not None:
        yield best_levels(surrogate, bits, settings, stopped)
    else:
        users, _, atoms = surrogate.maps.shape
        relaxed = program("responses", users, atoms)
        form = surrogate.scaled(radius=atoms**0.5)
        slope = np.abs(form.log_weight @ form.growth).mean()
        for penalty in _MODULUS_PENALTIES:
            yield relaxed.maximise(form, surrogate.start, penalty * slope)


def _nearest_phases(responses: np.ndarray, bits: int | None) -> Tensor:
    angles = torch.from_numpy(np.angle(responses))
    if bits is None:
        return angles
    return quantize(angles, bits)


def update_phases(
    drop: Drop, point: Point, settings: Settings, stopped: Callable[[], bool]
) -> tuple[Point, int]:
    """Problem (68) for each layer in turn.

    The order is from the antennas on, so the channel from a layer to the users is still current.
    """
    if "phases" in drop.hold:
        return point, 0
    phases = point.phases.clone()
    failures = 0
    now = point.reception
    field = point.precoder.T[None]  # [1, stream, antenna or atom]
    for layer, gap in enumerate(point.stack.gaps):
        if stopped():
            break
        field = gap.forward(field)  # w̃ of (57)
        to_users = point.rows[layer + 1].squeeze(0)  # g̃ of (57)
        maps = to_users[:, None] * field  # r_ki = Σ_n g̃[k, n]·w̃[i, n]·φ_n
        responses = phasor(phases[0, layer])
        surrogate = Surrogate(drop, now, maps.numpy(), responses.numpy())
        for proposal in _proposals(surrogate, drop.bits, settings, stopped):
            if proposal is None:
                failures += 1
                break
            angles = _nearest_phases(proposal, drop.bits)
            projected = phasor(angles)
            trial = drop.reception(maps @ projected)
            if trial.is_no_worse_than(now):
                phases[0, layer] = angles
                responses = projected
                now = trial
                break
        field = field * responses
    rows = point.stack.rows(phasor(phases))
    return Point(phases, point.morph, point.precoder, point.stack, rows, now), failures
