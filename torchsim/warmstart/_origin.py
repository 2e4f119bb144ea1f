"""The origin: the shape and phases from which the drops of a geometry begin.

It is found on fixed pilot drops, so it depends only on the hardware and on a coarse `Regime`. The
search has its own settings and no solver, so that tuning a solver does not change the start.
"""

import functools
import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support._runtime import one_torch_thread, plain_tensors
from torchsim._support._tensors import has_values
from torchsim.model._rates import squared
from torchsim.model.channels._channel import flat_paths
from torchsim.model.channels._receivers import FlatPaths
from torchsim.model.channels._scenario import sample_channels
from torchsim.model.diffraction._coefficient import coefficient_and_slope, phasor
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.model.shapes._projection import ColumnProjection, valid_shape
from torchsim.problem._duality import uplink
from torchsim.problem._problem import Problem
from torchsim.problem._utility import uplink_slopes

_PILOT_SEED = 3_000_000
_PILOTS, _MOST_USERS = 4, 8
_POWERS_DBM = (14.0, 25.0, 36.0)  # of the pilots
POWER_EDGES_DBM = (17.5, 32.5)
_DBM_FOR_UNIT_SNR = 26.0  # at which the paper's scenario has a mean |h|² of 1 over the noise
_SLIGHT_RATE = 0.2  # bit/s/Hz; a minimum rate under this needs no stream of its own
_MOST_STEPS, _LEAST_STEPS = 180, 12
_RIGID_STEPS = 60
_STEPS_PER_ATOM = 1.0  # of the whole stack: small stacks need few steps
_MOST_ENTRIES = 7e6  # of gap matrices, built in the whole search; this bounds its time
_FIXED_GAP_COST = 0.15  # relative to a gap that is built in every step
_RACE_SHARE = 0.3  # of the steps, after which only the best first shape goes on
_PHASE_RATE, _POWER_RATE, _LOG_POWER_RANGE = 0.3, 0.15, 5.0
_HEIGHT_RATES = {"rsim": 0.0, "dsim": 0.05, "hsim": 0.07, "sfim": 0.12}  # wavelengths
_PASSIVE_HEIGHT_FACTOR = 0.2
_NORM_SQUARINGS = 5
_MOMENTUM, _SQUARE_DECAY, _TINY = 0.85, 0.99, 1e-30


class Origin(NamedTuple):
    """`phases` in radians and a valid `morph` in wavelengths, both [L, N] in float64."""

    phases: Tensor
    morph: Tensor


class Regime(NamedTuple):
    """What the pilots are like. A shape has few strong modes at low SNR and many at high SNR."""

    users: int
    power_dbm: float


def regimes(problem: Problem) -> dict[Regime, Tensor]:
    """The regimes that occur, each with a mask [B] of its drops. It is decided drop by drop."""
    snr = squared(problem.scaled_channel.response(problem.geometry)).mean((1, 2))
    power_dbm = _DBM_FOR_UNIT_SNR + 10 * snr.log10()
    level = torch.bucketize(power_dbm, snr.new_tensor(POWER_EDGES_DBM))
    if problem.min_rate is not None:
        level = (level + (problem.thresholds.amin(1) > _SLIGHT_RATE)).clamp(max=2)
    found = level.unique().tolist() if has_values(level) else [1]
    users = min(problem.users, _MOST_USERS)
    return {Regime(users, _POWERS_DBM[index]): level == index for index in found}


def usual_regime(problem: Problem) -> Regime:
    """The regime of most drops."""
    found = regimes(problem)
    return max(found, key=lambda regime: int(found[regime].sum()))


@functools.lru_cache(maxsize=1024)
def pilot_origin(limits: ShapeLimits, passive: bool, regime: Regime) -> Origin:
    """On the CPU. The flat stack with zero phases if the stack is too large to search."""
    # The device context slows every operation, so it is entered only where it is needed.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with plain_tensors(), one_torch_thread(), on_cpu:
        geometry, shapes = limits.geometry, _first_shapes(limits, passive)
        atoms = geometry.atoms_per_layer
        costs = [1 + passive if changes else _FIXED_GAP_COST for changes in limits.changing[1:]]
        entries = sum(costs) * atoms**2
        affordable = _MOST_ENTRIES / max(entries * (1 + _RACE_SHARE * (len(shapes) - 1)), 1)
        wanted = max(_STEPS_PER_ATOM * geometry.layers * atoms, _LEAST_STEPS)
        steps = int(min(_MOST_STEPS if any(limits.moving) else _RIGID_STEPS, wanted, affordable))
        if steps < _LEAST_STEPS or atoms >= FFT_MIN_ATOMS:
            return Origin(*torch.zeros(2, geometry.layers, atoms, dtype=torch.float64))
        return _Search(limits, passive, regime, shapes).run(steps)


def _first_shapes(limits: ShapeLimits, passive: bool) -> Tensor:
    """[C, L, N]. Layers that alternately close up and open out hold the narrowest gaps."""
    geometry = limits.geometry
    row, column = np.divmod(np.arange(geometry.atoms_per_layer), geometry.atoms[0])
    alternate = (-1.0) ** np.arange(geometry.layers, 0, -1)[:, None] * np.ones_like(row)
    radius = (row - row.mean()) ** 2 + (column - column.mean()) ** 2
    bowl, flat = np.abs(alternate) * (2 * radius / max(radius.max(), 1) - 1), 0 * alternate
    if not any(limits.moving):
        shapes = [flat]
    elif limits.architecture == "dsim":
        shapes = [flat - 1, alternate, -alternate]
    elif passive:
        shapes = [flat, 0.3 * bowl]
    elif limits.architecture == "hsim":
        shapes = [flat, bowl, alternate, -alternate]
    elif limits.closed_form:
        shapes = [bowl, alternate * (-1.0) ** column, alternate * (-1.0) ** row, flat]
    else:
        shapes = [bowl, alternate * (-1.0) ** column, -alternate, flat]
    return torch.from_numpy(geometry.morph_range * np.stack(shapes)).float()


def _passive(gap: Tensor) -> tuple[Tensor, Tensor]:
    """About max(1, spectral norm), and P such that d log of it is Re Σ P·dΩ.

    A high power of the Gram matrix weighs the top singular vectors. Unlike the single top one,
    it changes smoothly where several singular values are nearly equal, as at a passive optimum.
    """
    gram = weight = gap.mH @ gap
    for _ in range(_NORM_SQUARINGS):
        weight = weight @ weight
        weight = weight / (weight.diagonal(0, -2, -1).real.sum(-1)[..., None, None] + _TINY)
    square = (weight * gram.mT).real.sum((-2, -1), keepdim=True)
    divisor = square.clamp(min=1).sqrt()
    return divisor, (gap @ weight).conj() * ((square > 1) / divisor.square())


class _Gaps(NamedTuple):
    """Each [C, gaps, N, sources], after the passive division if there is one."""

    matrix: Tensor
    slope: Tensor  # by the offset, with the divisor held
    by_norm: Tensor | None  # of the divisor's log, by `matrix`


class _Adam:
    """Ascent with one second moment for each layer."""

    def __init__(self, like: Tensor) -> None:
        self.mean, self.square = torch.zeros_like(like), torch.zeros_like(like[..., :1])

    def direction(self, gradient: Tensor, step: int) -> Tensor:
        self.mean = self.mean.lerp(gradient, 1 - _MOMENTUM)
        self.square = self.square.lerp(gradient.square().mean(-1, keepdim=True), 1 - _SQUARE_DECAY)
        unbiased = math.sqrt(1 - _SQUARE_DECAY ** (step + 1)) / (1 - _MOMENTUM ** (step + 1))
        return unbiased * self.mean / (self.square + _TINY).sqrt()

    def keep(self, index: Tensor) -> None:
        self.mean, self.square = self.mean[index], self.square[index]


class _Search:
    """C shapes side by side. Each is shared by the pilots, which have phases of their own."""

    def __init__(self, limits: ShapeLimits, passive: bool, regime: Regime, shapes: Tensor) -> None:
        self._limits, self._is_passive, geometry = limits, passive, limits.geometry
        pilots = Problem(
            geometry,
            sample_channels(_PILOTS, regime.users, _PILOT_SEED),
            power_dbm=regime.power_dbm,
        )
        paths = flat_paths(geometry, pilots.scaled_channel.to(torch.float32))
        self._paths = FlatPaths(*(part.flatten(0, 1)[None] for part in paths))
        self._laterals = [geometry.lateral_squared(layer).float() for layer in (0, 1)]
        self._projection = ColumnProjection(limits, shapes)
        self._inner = [k for k in range(1, geometry.layers) if limits.changing[k]]
        self._widths = shapes.new_tensor(geometry.layer_gaps)[:, None, None]
        self._fixed = {
            k: self._gaps([k], 0 * shapes[:1]).matrix[0, 0]
            for k in range(1, geometry.layers)
            if k not in self._inner
        }
        self.morph = self._valid(shapes)
        self.phases = shapes.new_zeros(len(shapes), _PILOTS, *shapes.shape[1:])
        self.log_power = torch.zeros(len(shapes), _PILOTS, regime.users, dtype=torch.float64)

    def _valid(self, morph: Tensor) -> Tensor:
        geometry = self._limits.geometry
        if geometry.max_step is not None and not self._limits.closed_form:
            # The mean of the two nearest envelopes keeps far more of a shape than shrinking does.
            xz = geometry.atom_xz().float() / geometry.atom_spacing
            rise = 0.999 * geometry.max_step * (xz[:, None] - xz).abs().sum(2)
            morph = ((morph[..., None] + rise).amin(2) + (morph[..., None] - rise).amax(2)) / 2
        return self._limits.shrunk(self._projection(morph))

    def _gaps(self, layers: list[int], morph: Tensor) -> _Gaps:
        """The first gap alone, or any of the later ones."""
        first, geometry = layers == [0], self._limits.geometry
        offset = morph[:, layers, :, None]
        if not first:
            offset = offset - morph[:, [k - 1 for k in layers], None, :]
        widths, area = self._widths[layers], morph.new_tensor(geometry.source_area(layers[0]))
        lateral = self._laterals[not first]
        matrix, slope = coefficient_and_slope(lateral, widths, widths % 1, offset, area)
        if not self._is_passive:
            return _Gaps(matrix, slope, None)
        divisor, by_norm = _passive(matrix)
        return _Gaps(matrix / divisor, slope / divisor, by_norm * divisor)

    def gradients(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The pilots' nats [C, pilots], and the slopes by `log_power`, `phases` and `morph`.

        Each pilot's slopes are divided by its derivative by the log of the channel's amplitude.
        """
        groups = [group for group in ([0], self._inner) if group]
        built = [self._gaps(group, self.morph) for group in groups]
        gaps = dict(self._fixed)
        for group, (matrices, _, _) in zip(groups, built, strict=True):
            gaps |= dict(zip(group, matrices.unbind(1), strict=True))
        layers, responses = (
            range(len(gaps)),
            phasor(self.phases).repeat_interleave(self.log_power.shape[2], 1),
        )
        row, h_slope = self._paths.from_layer(self.morph[:, -1])
        rows = []
        for layer in reversed(layers):
            rows.append(row * responses[:, :, layer])
            row = rows[-1] @ gaps[layer]
        after = torch.stack(rows[::-1], 1)

        g = row.unflatten(1, (_PILOTS, -1)).to(torch.complex128)
        share = (0.5 * self.log_power.log_softmax(2)).exp()
        sinr, error = uplink(g, share)
        by_cascade, by_share = uplink_slopes(g, share, error, 1 / (1 + sinr))
        radial = (share * by_share).sum(2, keepdim=True) + _TINY
        fields, arriving = [(by_cascade / radial[..., None]).flatten(1, 2).to(row.dtype)], []
        for layer in layers:
            arriving.append(fields[-1] @ gaps[layer].mT)
            fields.append(arriving[-1] * responses[:, :, layer])
        by_phase = -(after * torch.stack(arriving, 1)).imag.unflatten(2, (_PILOTS, -1)).sum(3)

        by_height = torch.zeros_like(self.morph)
        if any(self._limits.moving):
            by_height[:, -1] = (h_slope * fields[-1]).real.sum(1)
            for group, (_, slope, by_norm) in zip(groups, built, strict=True):
                by_gap = after[:, group].mT @ torch.stack([fields[k] for k in group], 1)
                if by_norm is not None:
                    by_gap = by_gap - _PILOTS * by_norm
                by_offset = (by_gap * slope).real
                by_height[:, group] += by_offset.sum(3)
                if group != [0]:
                    by_height[:, [k - 1 for k in group]] -= by_offset.sum(2)
        if self._limits.architecture == "dsim":
            by_height = by_height.mean(2, keepdim=True).expand_as(by_height)
        by_power = by_share / (share * radial) - 1
        return sinr.log1p().sum(2), by_power, by_phase.transpose(1, 2), by_height

    def run(self, steps: int) -> Origin:
        limits, race = self._limits, round(_RACE_SHARE * steps)
        rate = _HEIGHT_RATES[limits.architecture] * (_PASSIVE_HEIGHT_FACTOR**self._is_passive)
        rates = torch.full_like(self.morph[:, :1, :1], min(rate, limits.geometry.morph_range / 2))
        if limits.architecture == "sfim" and not self._is_passive:
            rates[0] /= 4  # where the gaps stay wide, a shape that changes slowly ends higher
        turning, bending = _Adam(self.phases), _Adam(self.morph)
        for step in range(steps):
            nats, by_power, by_phase, by_height = self.gradients()
            cooling = (
                0.7 ** (step / race) if step < race else 0.1 ** ((step - race) / (steps - race))
            )
            log_power = self.log_power + _POWER_RATE * by_power.clamp(-1, 1)
            self.log_power = (log_power - log_power.amax(2, True)).clamp(min=-_LOG_POWER_RANGE)
            self.phases += cooling * _PHASE_RATE * turning.direction(by_phase, step)
            if any(limits.moving):
                moved = self.morph + cooling * rates * bending.direction(by_height, step)
                self.morph = self._valid(moved)
            if step == race - 1:
                best = nats.sum(1).nan_to_num(0).argmax(0, keepdim=True)
                self.morph, self.phases = self.morph[best], self.phases[best]
                self.log_power, rates = self.log_power[best], rates[best]
                turning.keep(best)
                bending.keep(best)
        phases, morph = self.phases[0, nats[0].argmax()], self.morph.nan_to_num(0, 0, 0)
        return Origin(phases.nan_to_num(0, 0, 0).double(), valid_shape(limits, morph.double())[0])
