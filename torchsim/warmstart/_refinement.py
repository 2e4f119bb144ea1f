"""One pass of the general warm start over a batch: from the origin to each drop's own design.

An update linearises the weighted sum rate f in the cascaded channel and visits the layers from the
antennas to the users. With c_n the derivative of f by the response t_n of atom n,

    df = Re Σ_n c_n dt_n,

so the atom contributes most at the phase of conj(c_n). Each atom keeps a running mean z_n of that
direction, and its response is z_n / |z_n|:

    z_n ← (1 − size)·z_n + momentum·Δz_n + inertia·t_n + size·conj(c_n) / rms(c).

A bending last layer first exists at several heights at once. Those gaps are the same for all
drops, so every atom can compare its whole range for the price of a wider matrix product.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import phasor, squared
from torchsim.model.atoms._phases import phase_levels, phase_step, quantize
from torchsim.model.diffraction._gaps import (
    FFT_MIN_ATOMS,
    DenseGap,
    Gap,
    GapBuilder,
    build_gaps,
    made_passive,
    source_heights,
)
from torchsim.model.diffraction._sweeps import seen_from_layers
from torchsim.problem._problem import Problem
from torchsim.problem._utility import linearized_sinr
from torchsim.solvers.driver._stages import Ramp, ramp
from torchsim.warmstart._controller import Controls, Weights, controls
from torchsim.warmstart._features import Features, LayerStage
from torchsim.warmstart._origin import Origin
from torchsim.warmstart._users import Users, power_slopes

_REAL = torch.float32  # of the fields
HEIGHTS = 7  # that an atom of the last layer chooses from
_SOFTNESS = 1e-3  # an atom with no clear direction passes less than the whole wave
# Of the softmax over an atom's heights. It rises, so that one height is left when the atom chooses.
_SHARPNESS = (2.0, 30.0)
_ROUNDING_BEGINS = 0.4  # as a share of the updates; before that, the phases find their optimum
_UPDATES_AFTER_ROUNDING = 2  # for the layer that is rounded last
_ROUNDING_NOTICE = 3  # updates; the controller sees a layer's rounding come from about so far
_HARDNESS_RANGE = (-0.5, 1.5)  # the controller may push away from the levels, or past them
_TINY = 1e-30


class _Rule(NamedTuple):
    """The settings before training, from a grid search. The controller corrects them."""

    sizes: Ramp
    momentum: float
    power_rate: float


_RULES = {
    "full": _Rule(sizes=(0.55, 0.55), momentum=0.5, power_rate=0.45),
    # Here the stack itself must cancel the interference, which takes fine steps.
    "diagonal": _Rule(sizes=(0.35, 0.02), momentum=0.35, power_rate=0.1),
}


class Refined(NamedTuple):
    """The end of a pass, in float64."""

    phases: Tensor  # [B, L, N]
    morph: Tensor  # [B, L, N]
    g: Tensor  # [B, K, M]: the cascade of `scaled_channel`
    share: Tensor  # [B, K]: the users' uplink amplitudes


def _corrected(share: float, correction: Tensor) -> Tensor:
    """A number between 0 and 1, with `correction` added to its logit."""
    return (math.log(share / (1 - share)) + correction).sigmoid()


def _worth(mean: Tensor, bits: int | None) -> Tensor:
    """What an atom would contribute with its best phase: |z|·cos(the error of rounding)."""
    size = (squared(mean) + _TINY).sqrt()
    if bits is None:
        return size
    angle = mean.angle()
    return size * (angle - quantize(angle, bits)).cos()


def offset_from_levels(angles: Tensor, bits: int, weights: Tensor | float = 1.0) -> Tensor:
    """[B]: the common phase θ of `angles` [B, N] that maximises Σ w·cos(2^bits·(angle − θ)).

    A layer's common phase is free, so it is turned back by θ before it is rounded.
    """
    levels = 2**bits
    return (weights * phasor(levels * angles)).sum(1).angle() / levels


class Refinement:
    """The design in the making.

    The atoms' state is [B, R, N], with one row for each layer but the last, and then one for each
    height that the last layer can still take.
    """

    def __init__(self, problem: Problem, origin: Origin, network: Weights) -> None:
        self._problem = problem
        self._network = network
        self._rule = _RULES[problem.precoding]
        self._layers = problem.geometry.layers
        self._shape = origin.morph.to(problem.device)
        self._heights = problem.limits.heights(self._shape[None].to(_REAL))
        self._gaps = build_gaps(problem.geometry, self._heights[:-1], problem.passive)

        # Float32 fields have about unit size, and the drop's own scale stays in float64.
        h = problem.scaled_channel.response(problem.geometry, self._shape[-1])
        self._scale = (squared(h).mean((1, 2), keepdim=True) + 1e-200).sqrt()
        self._channel = problem.scaled_channel.scaled(1 / self._scale[:, 0]).to(_REAL)
        self._gain = torch.ones_like(self._scale)  # by which the controller feigns another SNR
        self._users = Users(problem)
        self._features = Features(problem, h, self._users.weights)

        self._choices = self._last_heights()
        self._last_morph = self._choices[:1]
        self._open_last_layer()

        # The last layer begins at the origin's heights, and passes nothing at the others.
        responses = phasor(origin.phases.to(problem.device, _REAL))
        others = responses.new_zeros(len(self._choices) - 1, responses.shape[1])
        self._mean = torch.cat([responses, others]).expand(problem.drops, -1, -1)
        self._velocity = torch.zeros_like(self._mean)
        self._responses = list(self._mean.split(self._row_counts, 1))
        self._rounded = [False] * self._layers

    def run(self, steps: int, shape_steps: int) -> Refined:
        """The last layer's heights stay open for the first `shape_steps` updates."""
        rounding_steps = self._rounding_steps(steps)
        last_open_step = max(min(shape_steps, steps) - 1, 1)
        for step in range(steps):
            if step == shape_steps and self._is_choosing:
                self._choose_heights()
            for layer, due in rounding_steps.items():
                if step == due:
                    self._begin_rounding(layer)
            sharpness = float(ramp(_SHARPNESS, min(step / last_open_step, 1)))
            self._update(step / steps, sharpness, self._stages(step, rounding_steps))
        if self._is_choosing:
            self._choose_heights()

        phases = quantize(self._mean.angle().nan_to_num(0).double(), self._problem.bits)
        self._responses = list(phasor(phases.to(_REAL)).split(1, 1))
        inner = self._shape[:-1].expand(len(phases), -1, -1)
        morph = torch.cat([inner, self._last_morph.expand(len(phases), -1)[:, None]], 1)
        g, _ = self._sweep_back()
        return Refined(phases, morph, g, self._users.share)

    # One update

    def _update(self, progress: float, sharpness: float, stages: list[LayerStage]) -> None:
        g, rows = self._sweep_back()
        g = g * self._gain
        share = self._users.share
        sinr, slopes_for = linearized_sinr(g, share, self._problem.precoding == "diagonal")
        state = self._users.observe(sinr, share)
        chosen = controls(
            self._network,
            self._features.of_drop(state, progress, self._is_choosing).float(),
            self._features.of_users(g, state).float(),
            self._features.of_layers(self._velocity, stages),
        )

        # For f = Σ w·ln(1 + γ), ∂f/∂γ = w / (1 + γ).
        weights = self._users.pressed_weights(state) * chosen.emphasis.exp()
        by_cascade, by_share = slopes_for(weights / (1 + sinr))
        radial, advantage = power_slopes(share, by_share)
        field = by_cascade * (self._scale / radial[..., None])
        self._sweep_forward(field.to(self._h.dtype), rows, chosen, progress, sharpness)

        power_rate = self._rule.power_rate * chosen.power_rate.exp()
        self._users.move_power(advantage, power_rate, chosen.power)
        self._gain = chosen.gain.double().exp()[..., None]

    def _sweep_back(self) -> tuple[Tensor, list[Tensor]]:
        """G in float64, and the users' channels from just after each layer."""
        *inner, last = self._responses
        # The last layer may be wider than the others, as it exists at several heights.
        rows = [self._gaps[-1].backward(self._h * last.flatten(1)[:, None])]
        if inner:
            rows = seen_from_layers(self._gaps[:-1], torch.cat(inner, 1), rows[0])
        from_antennas, *from_layers = rows
        return from_antennas.to(torch.complex128) * self._scale, [*from_layers, self._h]

    def _sweep_forward(
        self, field: Tensor, rows: list[Tensor], chosen: Controls, progress: float, sharpness: float
    ) -> None:
        """Update the layers in turn, each with the wave that the updated ones send to it.

        `field` [B, K, M] is ∂f/∂G. Sent through the stack like a wave, it meets the users' `rows`
        at each atom, and c_n = Σ_k field_kn·row_kn.
        """
        drops, _, atoms = self._mean.shape
        counts = self._row_counts
        size = _corrected(float(ramp(self._rule.sizes, progress)), chosen.size)
        new_mean = self._carried_over(size, chosen)
        hardness = (chosen.hardness + size.new_tensor(self._rounded)).clamp(*_HARDNESS_RANGE)
        # size / rms(c) = size·√(the number of slopes) / ‖c‖.
        reach = size * size.new_tensor([(count * atoms) ** 0.5 for count in counts])

        hardnesses = hardness[..., None, None].unbind(1)
        reaches = reach[..., None, None].unbind(1)
        for layer, mean in enumerate(new_mean.split(counts, 1)):
            field = self._gaps[layer].forward(field)
            slope = (field * rows[layer]).sum(1).view(drops, -1, atoms)
            as_real = torch.view_as_real(slope).view(drops, 1, -1)
            norm = torch.linalg.vector_norm(as_real, dim=2, keepdim=True).clamp(min=1e-15)
            mean.addcmul_(reaches[layer] / norm, slope.conj())  # `mean` is a view of `new_mean`
            response = self._response(mean, hardnesses[layer])
            if counts[layer] > 1:
                response *= self._presence(mean, sharpness * chosen.sharpness.exp()[..., None])
            self._responses[layer] = response
            if layer < self._layers - 1:
                field *= response
        self._velocity = new_mean - self._mean
        self._mean = new_mean

    def _carried_over(self, size: Tensor, chosen: Controls) -> Tensor:
        """(1 − size)·z + momentum·Δz + inertia·t, for all rows at once."""
        momentum = _corrected(self._rule.momentum, chosen.momentum)
        last = self._layers - 1
        layer_of_row = [*range(last), *[last] * len(self._choices)]
        by_layer = torch.stack([1 - size, momentum, chosen.inertia])
        kept, momentum, inertia = by_layer[:, :, layer_of_row, None]
        carried = kept * self._mean + momentum * self._velocity
        carried += inertia * torch.cat(self._responses, 1)
        return carried

    def _response(self, mean: Tensor, hardness: Tensor | float) -> Tensor:
        """z / |z|, drawn to the nearest level as `hardness` goes from 0 to 1."""
        soft = mean * (mean * mean.conj()).real.add_(_SOFTNESS).rsqrt()
        bits = self._problem.bits
        if bits is None:
            return soft
        nearest = phase_levels(mean.angle(), bits).to(_REAL) * phase_step(bits)
        return soft + hardness * (phasor(nearest) - soft)

    # The last layer's heights

    @property
    def _is_choosing(self) -> bool:
        return len(self._choices) > 1

    @property
    def _row_counts(self) -> list[int]:
        return [1] * (self._layers - 1) + [len(self._choices)]

    def _last_heights(self) -> Tensor:
        """[Y, N] in float64: the origin's heights, then a grid over each atom's valid range."""
        limits = self._problem.limits
        shape = self._shape
        atoms_move_alone = limits.kinds[-1] == "flexible" and limits.closed_form
        if not atoms_move_alone or shape.shape[1] >= FFT_MIN_ATOMS:
            return shape[-1:]
        lower = shape.new_tensor(limits.lower[-1])
        upper = shape.new_tensor(limits.upper[-1])
        if self._layers > 1:
            lower = lower.maximum(shape[-2] + limits.clearance[-1])
        grid = torch.linspace(0, 1, HEIGHTS - 1, dtype=shape.dtype, device=shape.device)
        return torch.cat([shape[-1:], lower.lerp(upper, grid[:, None])])

    def _last_gap(self, heights: Tensor, passive: bool) -> Gap:
        last = self._layers - 1
        builder = GapBuilder(self._problem.geometry)
        gap = builder.between(last, source_heights(self._heights, last), heights)
        return made_passive(gap) if passive else gap

    def _open_last_layer(self) -> None:
        """Its gap and the users' channel `_h` [B, K, Y·N], for all Y heights side by side."""
        choices = self._choices.to(_REAL)
        receivers = self._channel._receivers(self._problem.geometry)
        self._h = torch.cat([receivers.from_layer(each)[0] for each in choices.split(1)], 2)
        if not self._is_choosing:
            self._gaps.append(self._last_gap(self._heights[-1], self._problem.passive))
            return
        at_each_height = self._last_gap(choices, passive=False)
        assert isinstance(at_each_height, DenseGap)
        matrix = at_each_height.matrix
        if self._problem.passive:  # the origin's divisor stands in until the heights are chosen
            matrix = matrix / torch.linalg.matrix_norm(matrix[0], 2).clamp(min=1)
        self._gaps.append(DenseGap(matrix.flatten(0, 1)[None]))

    def _presence(self, mean: Tensor, sharpness: Tensor) -> Tensor:
        """[B, Y, N]: how much of each atom of the last layer is at each height. It sums to 1."""
        bits = self._problem.bits if self._rounded[-1] else None
        return (_worth(mean, bits) * sharpness).softmax(1)

    def _choose_heights(self) -> None:
        """Each atom of the last layer keeps its best height."""
        last = self._layers - 1
        best = _worth(self._mean[:, last:], self._problem.bits).argmax(1, keepdim=True)

        def at_best(rows: Tensor) -> Tensor:
            return torch.cat([rows[:, :last], rows[:, last:].gather(1, best)], 1)

        self._mean = at_best(self._mean)
        self._velocity = at_best(self._velocity)
        self._last_morph = self._choices.expand(len(best), -1, -1).gather(1, best)[:, 0]
        self._choices = self._choices[:1]
        self._gaps[last] = self._last_gap(self._last_morph.to(_REAL), self._problem.passive)
        by_height = self._h.unflatten(2, (-1, best.shape[2]))
        best_for_users = best[:, None].expand(-1, self._problem.users, -1, -1)
        self._h = by_height.gather(2, best_for_users)[:, :, 0]
        self._responses[last] = self._response(self._mean[:, last:], float(self._rounded[last]))

    # Discrete phases

    def _rounding_steps(self, steps: int) -> dict[int, int]:
        """For each layer, the update in which its rounding begins.

        The layers are rounded one after another, so that the others can compensate.
        """
        if self._problem.bits is None:
            return {}
        order = list(range(self._layers))
        if self._is_choosing:  # the choice of heights also brings the phases near the levels
            order = order[-1:] + order[:-1]
        first = _ROUNDING_BEGINS * steps
        span = max((1 - _ROUNDING_BEGINS) * steps - _UPDATES_AFTER_ROUNDING, 0)
        return {
            layer: int(first + span * order.index(layer) / max(self._layers - 1, 1))
            for layer in range(self._layers)
        }

    def _stages(self, step: int, rounding_steps: dict[int, int]) -> list[LayerStage]:
        stages = []
        for layer, rows in enumerate(self._row_counts):
            near_rounding = 0.0
            if layer in rounding_steps:
                near_rounding = math.exp(-abs(rounding_steps[layer] - step) / _ROUNDING_NOTICE)
            stages.append(LayerStage(near_rounding, self._rounded[layer], is_choosing=rows > 1))
        return stages

    def _begin_rounding(self, layer: int) -> None:
        assert self._problem.bits is not None
        self._rounded[layer] = True
        if self._row_counts[layer] > 1:
            return
        mean = self._mean[:, layer]
        offset = offset_from_levels(mean.angle(), self._problem.bits, weights=mean.abs())
        rows = torch.arange(self._mean.shape[1], device=mean.device)
        turn = phasor(-offset[:, None] * (rows == layer))[..., None]
        self._mean = self._mean * turn
        self._velocity = self._velocity * turn
        self._responses[layer] = self._responses[layer] * turn[:, layer, None]
