"""What is to be optimised."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._cascade import resolve_propagation, usable_morph
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model._rates import (
    DEFAULT_NOISE_DBM,
    DEFAULT_POWER_DBM,
    rate_of,
    root_watts,
    sinr,
)
from torchsim.model.atoms._phases import checked_bits
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.problem._groups import checked_parts
from torchsim.problem._memory import drop_slices
from torchsim.problem._precoders import zero_forcing
from torchsim.problem.objectives._named import resolve_objective
from torchsim.problem.objectives._objective import Objective

PRECODINGS = ("full", "diagonal")
_ZF_SINR_SHARE = 0.95
_MAX_ABS_DBM = 1000.0
_PER_USER_FIELDS = ("noise_dbm", "min_rate", "weights")


@dataclass(frozen=True, eq=False)
class Problem:
    r"""A stack, its users, and what to optimise. `problem[i]` and `problem[i:j]` pick drops.

    By default this is problem (20) of Magbool et al., or (21) for `"dsim"`, with weights. Each drop
    is solved on its own:

    $$\max_{W,\,\Phi,\,y} \sum_k \mu_k R_k \quad\text{such that}\quad \|W\|^2 \le P,\;
    R_k \ge R_k^{\min},$$

    with the phases on their levels and the shape $y$ within the geometry's limits.

    Args:
        geometry: The stack.
        channel: B drops of K users.
        architecture: `"rsim"` (rigid), `"dsim"` (layers shift), `"hsim"` (the first and last
            layers morph) or `"sfim"` (all do).
        bits: Phases are multiples of 2π/2^bits; `None` for continuous phases.
        power_dbm: The budget P for ‖W‖²; 25 by default.
        noise_dbm: The noise power: a number, [K] or [B, K]; −104 by default.
        min_rate: Each user's minimum rate in bit/s/Hz: a number, [K] or [B, K]. `"zf"` is the
            paper's rule: 95% of the SINR under zero-forcing through the flat stack with zero
            phases.
        weights: μ: [K] or [B, K], non-negative; ones by default.
        precoding: `"full"`, or `"diagonal"`: antenna k feeds user k, with power control only.
        passive: Divide each gap's matrix by max(1, its spectral norm).
        propagation: `"diffraction"` (the paper's model), `"dipoles"`, or a `Propagation` such as
            `Dipoles(loss=0.05)`.
        objective: `"sum-rate"`; `"max-min"`, which maximises the lowest rate / weight;
            `"min-power"`, the least ‖W‖² that meets `min_rate`, up to `power_dbm`; a
            differentiable function from rates [B, K] to a value [B] to maximise; or an
            `Objective`.
        shared: Any of `"morph"`, `"phases"` and `"precoder"`. Each has one value for a whole
            group of drops, chosen for the group's mean objective. `min_rate` holds in each drop.
        group_size: The number of consecutive drops in a group; `None` for all of them.

    Example:
        >>> from torchsim import sample_channels
        >>> Problem(Geometry(), sample_channels(2), min_rate=1.0).thresholds.shape
        torch.Size([2, 4])
    """

    geometry: Geometry
    channel: Channel
    architecture: str = "sfim"
    bits: int | None = None
    power_dbm: float = DEFAULT_POWER_DBM
    noise_dbm: check.ArrayLike = DEFAULT_NOISE_DBM
    min_rate: check.ArrayLike = None
    weights: check.ArrayLike = None
    precoding: str = "full"
    passive: bool = False
    propagation: str | Propagation = "diffraction"
    objective: str | Objective | Callable[[Tensor], Tensor] = "sum-rate"
    shared: tuple[str, ...] = ()
    group_size: int | None = None

    def __post_init__(self) -> None:
        check_fits(self.geometry, self.channel)
        check.finite("channel", self.channel.values)
        vars(self).update(
            channel=self.channel.detach(),
            architecture=self.limits.architecture,
            bits=checked_bits(self.bits),
            power_dbm=check.number("power_dbm", self.power_dbm),
            precoding=check.choice("precoding", self.precoding, PRECODINGS),
            passive=check.flag("passive", self.passive),
            shared=checked_parts("shared", self.shared),
            group_size=self._checked_group_size(),
            **{name: self._checked_per_user(name) for name in _PER_USER_FIELDS},
        )
        for name in ("power_dbm", "noise_dbm"):
            largest = torch.as_tensor(getattr(self, name), device="cpu").abs().max().item()
            if largest > _MAX_ABS_DBM:
                raise check.expected(name, f"dBm within ±{_MAX_ABS_DBM:g}", largest)
        if self.precoding == "diagonal" and self.users > self.geometry.antennas:
            raise ValueError(
                f"precoding: 'diagonal' expects an antenna for each user, got {self.users} users "
                f"and {self.geometry.antennas} antennas"
            )
        self._model.check(self.geometry, self.channel)
        weights, min_rate = (
            torch.tensor([value], device="cpu") if isinstance(value, float) else value
            for value in (self.weights, self.min_rate)
        )
        self._objective._check(self.users, weights, min_rate)

    def _checked_group_size(self) -> int | None:
        if self.group_size is None:
            return None
        size = check.integer("group_size", self.group_size)
        if self.drops % size:
            raise check.expected("group_size", f"a divisor of the {self.drops} drops", size)
        return size

    def _checked_per_user(self, name: str) -> Any:
        """`None`, `"zf"`, a float, or a float64 tensor [K] or [B, K] on the CPU."""
        value = getattr(self, name)
        if value is None and name != "noise_dbm":
            return None
        if name == "min_rate" and isinstance(value, str):
            if value != "zf":
                raise check.expected(name, "'zf', a number or one per user", value)
            return value
        given = check.tensor(name, value).detach().cpu()
        table = check.per_user(name, given, self.drops, self.users)
        if name != "noise_dbm":
            check.non_negative(name, table)
        if name == "weights" and not (table > 0).any(1).all():
            raise check.expected(name, "a positive weight in every drop", table.tolist())
        return given.item() if given.ndim == 0 else table.squeeze(0).clone()

    def __getitem__(self, drops: Any) -> "Problem":
        per_drop = {
            name: value[drops].reshape(-1, self.users)
            for name in _PER_USER_FIELDS
            if isinstance(value := getattr(self, name), Tensor) and value.ndim == 2
        }
        channel = self.channel[drops]
        # A selection that is not whole groups becomes one group.
        size = None if channel.drops % (self.group_size or 1) else self.group_size
        return self.replace(channel=channel, group_size=size, **per_drop)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)

    @property
    def drops(self) -> int:
        """B, the number of drops."""
        return self.channel.drops

    @property
    def users(self) -> int:
        """K, the number of users."""
        return self.channel.users

    @property
    def device(self) -> torch.device:
        return self.channel.values.device

    @cached_property
    def limits(self) -> ShapeLimits:
        """The valid shapes; with a matrix channel the last layer stays flat."""
        return ShapeLimits.of(self.geometry, self.architecture, self.channel.matrix is not None)

    @cached_property
    def _model(self) -> Propagation:
        return resolve_propagation(self.propagation, self.passive)

    @cached_property
    def _objective(self) -> Objective:
        return resolve_objective(self.objective)

    @property
    def _group(self) -> int:
        """How many consecutive drops are solved together."""
        return (self.group_size or self.drops) if self.shared else 1

    @cached_property
    def _bytes_per_drop(self) -> int:
        return self._model.bytes_per_drop(self.limits, self.channel)

    def _table(self, value: Any, default: float) -> Tensor:
        table = torch.as_tensor(
            default if value is None else value, dtype=torch.float64, device="cpu"
        )
        return table.to(self.device).expand(self.drops, self.users)

    @property
    def user_weights(self) -> Tensor:
        """[B, K] float64: the weights, ones by default."""
        return self._table(self.weights, 1.0)

    @cached_property
    def scaled_channel(self) -> Channel:
        """The channel in float64 times √(power/noise), so that the noise and the budget are 1."""
        factor = root_watts(self.power_dbm) / root_watts(self._table(self.noise_dbm, 0.0))
        return self.channel.to(torch.float64).scaled(factor)

    def _cascade(self, phases: Tensor, morph: Tensor, limits: ShapeLimits | None = None) -> Tensor:
        """G [B, K, M] of `scaled_channel` for float64 [B or 1, L, N], in chunks of drops."""
        per_drop = self._model.bytes_per_drop(limits or self.limits, self.channel)
        morph, parts = usable_morph(self.channel, morph), []
        for drops in drop_slices(self.drops, per_drop, device=self.device):
            stack = (part if len(part) == 1 else part[drops] for part in (phases, morph))
            parts.append(self._model.cascade(self.geometry, self.scaled_channel[drops], *stack))
        return torch.cat(parts)

    @cached_property
    def flat_cascade(self) -> Tensor:
        """G [B, K, M] of `scaled_channel` through the flat stack with zero phases."""
        zeros = self.scaled_channel.values.real.new_zeros(1, *self.limits.upper.shape)
        return self._cascade(zeros, zeros, ShapeLimits(self.geometry, "rsim"))

    @cached_property
    def thresholds(self) -> Tensor:
        """[B, K] float64: the minimum rates in bit/s/Hz, zero where there is none."""
        if not isinstance(self.min_rate, str):
            return self._table(self.min_rate, 0.0)
        one_watt = 30.0
        precoder = zero_forcing(self.flat_cascade, one_watt)
        return rate_of(_ZF_SINR_SHARE * sinr(self.flat_cascade, precoder, one_watt))
