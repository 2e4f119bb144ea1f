"""The SCA steps of Algorithm 2. Each returns a point that is no worse, and its failures."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim.model.atoms._phases import quantize
from torchsim.solvers.ao._atom_search import search_atoms
from torchsim.solvers.ao._conic import program
from torchsim.solvers.ao._drop import Drop, Point, Reception
from torchsim.solvers.ao._integer import best_levels
from torchsim.solvers.ao._settings import ConicSettings, LocalSettings, Settings
from torchsim.solvers.ao._surrogate import Surrogate

# The weights of the unit-modulus penalty, in multiples of the objective's mean slope.
_MODULUS_PENALTIES = (0.01, 0.1, 0.4, 1.6, 6.4, 100.0)


def precoder_surrogate(drop: Drop, point: Point) -> Surrogate:
    """In W flattened by rows, or in its diagonal."""
    g, w = point.cascade.numpy(), point.precoder.numpy()
    users = len(g)
    if drop.diagonal:
        return Surrogate(drop, point.reception, g[:, None, :users] * np.eye(users), w.diagonal())
    maps = (g[:, None, :, None] * np.eye(users)[:, None]).reshape(users, users, -1)
    return Surrogate(drop, point.reception, maps, w.ravel())


def update_precoder(drop: Drop, point: Point) -> tuple[Point, int]:
    """Problem (55)."""
    surrogate = precoder_surrogate(drop, point)
    if not surrogate.growth.any():
        return point, 0  # nobody hears anything, so the surrogate is flat
    users, _, size = surrogate.maps.shape
    found = program("diagonal" if drop.diagonal else "precoder", users, size).maximise(
        surrogate.scaled(1.0), surrogate.start
    )
    if found is None:
        return point, 1
    shape = point.precoder.shape
    precoder = np.eye(*shape) * found if drop.diagonal else found.reshape(shape)
    trial = drop.with_precoder(point, torch.from_numpy(precoder))
    if trial.reception.is_no_worse_than(point.reception):
        return trial, 0
    return point, int(trial.reception.shortfall > 0)


def _proposals(
    surrogate: Surrogate, bits: int | None, settings: Settings, stopped: Callable[[], bool]
) -> Iterator[np.ndarray | None]:
    """A layer's new responses, to be tried in turn; `None` is a failed solve."""
    if not surrogate.growth.any():
        return
    if not isinstance(settings, ConicSettings):
        assert isinstance(settings, LocalSettings)
        yield search_atoms(surrogate, bits, settings.sweeps)
    elif bits is not None:
        yield best_levels(surrogate, bits, settings, stopped)
    else:
        users, _, atoms = surrogate.maps.shape
        form = surrogate.scaled(atoms**0.5)
        slope = np.abs(form.log_weight @ form.growth).mean()
        for penalty in _MODULUS_PENALTIES:
            yield program("responses", users, atoms).maximise(
                form, surrogate.start, penalty * slope
            )


def _layer_maps(rows: Tensor, arriving: Tensor) -> Tensor:
    """[K, K, N] from g̃ [1, K, N] and w̃ [1, K, N] of (57)."""
    return rows[0, :, None] * arriving


def update_phases(
    drop: Drop, point: Point, settings: Settings, stopped: Callable[[], bool]
) -> tuple[Point, int]:
    """Problem (68) for each layer in turn.

    The order is from the antennas on, so the channel from a layer to the users is still current.
    """
    if "phases" in drop.hold:
        return point, 0
    phases, failures = point.phases.clone(), 0
    now: Reception = point.reception
    field = point.precoder.T[None]
    for layer, gap in enumerate(point.stack.gaps):
        if stopped():
            break
        field, responses = gap.forward(field), phasor(phases[0, layer])
        maps = _layer_maps(point.rows[layer + 1], field)
        surrogate = Surrogate(drop, now, maps.numpy(), responses.numpy())
        for found in _proposals(surrogate, drop.bits, settings, stopped):
            if found is None:
                failures += 1
                break
            angles = torch.from_numpy(np.angle(found))
            angles = angles if drop.bits is None else quantize(angles, drop.bits)
            projected = phasor(angles)
            trial = drop.reception(maps @ projected)
            if trial.is_no_worse_than(now):
                phases[0, layer], responses, now = angles, projected, trial
                break
        field = field * responses
    rows = point.stack.rows(phasor(phases))
    return Point(phases, point.morph, point.precoder, point.stack, rows, now), failures
