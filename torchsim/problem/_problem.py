"""What is to be optimised."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._band import Band
from torchsim.model._design import Design
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model._rates import (
    DEFAULT_NOISE_DBM,
    DEFAULT_POWER_DBM,
    rate_of,
    root_watts,
    sinr,
)
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel, check_fits, joined_receivers
from torchsim.problem._constraints import ProbeLimits
from torchsim.problem._groups import PARTS
from torchsim.problem._link import Link
from torchsim.problem._memory import drop_slices
from torchsim.problem._options import Option, options_of
from torchsim.problem._precoders import unit_power, zero_forcing
from torchsim.problem._setup import ARCHITECTURE, ATOM, BAND, BITS, PASSIVE, PROPAGATION, Setup
from torchsim.problem._unsaved import Unsaved
from torchsim.problem.objectives._named import OBJECTIVES, resolve_objective
from torchsim.problem.objectives._objective import Objective, try_out

PRECODINGS = ("full", "diagonal")
_ZF_SINR_SHARE = 0.95
_TYPICAL_SNR = 3.0  # a rate of 2 bit/s/Hz


@dataclass(frozen=True, eq=False)
class Problem(Setup):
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
            `"min-power"`, the least ‖W‖² that meets `min_rate`, up to `power_dbm`; `"secrecy"`,
            against the probes; `"capacity"`, where the K receivers are the antennas of one user;
            an `EnergyEfficiency`; a differentiable function from rates [B, K] to a value [B] to
            maximise; or an `Objective`.
        shared: Any of `"morph"`, `"phases"` and `"precoder"`. Each has one value for a whole
            group of drops, chosen for the group's mean objective. `min_rate` holds in each drop.
        group_size: The number of consecutive drops in a group; `None` for all of them.
        atom: An `AtomTable` or your own `Atom`; by default the ideal one, t = exp(jφ).
        band: The subcarriers; by default one. Rates, powers and probe levels are means over them.
        probes: P receivers that are not served, with B drops or one for all.
        min_probe_dbm: The least signal power at a probe: a number, or [P] with `None` for no limit.
        max_probe_dbm: The most signal power at a probe, in the same form.
        probe_noise_dbm: The probes' noise power: a number or [P]; by default the users' lowest.

    Example:
        >>> from torchsim import sample_channels
        >>> Problem(Geometry(), sample_channels(2), min_rate=1.0).thresholds.shape
        torch.Size([2, 4])
    """

    geometry: Geometry
    channel: Channel
    architecture: str = ARCHITECTURE.field()
    bits: int | None = BITS.field()
    power_dbm: float = Option("number", "transmit power", DEFAULT_POWER_DBM).field()
    noise_dbm: check.ArrayLike = Option("per user", "noise power", DEFAULT_NOISE_DBM).field()
    min_rate: check.ArrayLike = Option(
        "per user", "minimum rate in bit/s/Hz, or zf for the paper's rule", choices=("zf",)
    ).field()
    weights: check.ArrayLike = Option("per user", "weight in the objective").field()
    precoding: str = Option("choice", "diagonal is power control only", "full", PRECODINGS).field()
    passive: bool = PASSIVE.field()
    propagation: str | Propagation = PROPAGATION.field()
    objective: str | Objective | Callable[[Tensor], Tensor] = Option(
        "object", "what to optimise", "sum-rate", tuple(OBJECTIVES)
    ).field()
    shared: tuple[str, ...] = Option("parts", "one value for a group of drops", (), PARTS).field()
    group_size: int | None = Option("count", "drops in a group; all without it").field()
    atom: Atom | None = ATOM.field()
    band: Band | None = BAND.field()
    probes: Channel | None = Option("object", "receivers that are not served").field()
    min_probe_dbm: check.ArrayLike = Option("per probe", "least signal power at a probe").field()
    max_probe_dbm: check.ArrayLike = Option("per probe", "most signal power at a probe").field()
    probe_noise_dbm: check.ArrayLike = Option(
        "per probe", "noise power of a probe; the users' without it"
    ).field()

    def __post_init__(self) -> None:
        check_fits(self.geometry, self.channel)
        check.finite("channel", self.channel.values)
        vars(self).update(channel=self.channel.detach(), probes=self._checked_probes())
        self._check_options(self._probe_count)
        if self.probes is not None:
            self._hardware.check(self.probes, "probes")
        if self.drops % (self.group_size or 1):
            raise check.expected(
                "group_size", f"a divisor of the {self.drops} drops", self.group_size
            )
        if self.weights is not None and not (self._table(self.weights, 1, "cpu") > 0).any(1).all():
            got = torch.atleast_2d(torch.as_tensor(self.weights)).tolist()
            raise check.expected("weights", "a positive weight in every drop", got)
        if self.precoding == "diagonal" and self.users > self.geometry.antennas:
            raise ValueError(
                f"precoding: 'diagonal' expects an antenna for each user, got {self.users} users "
                f"and {self.geometry.antennas} antennas"
            )
        if (self._per_probe(self.min_probe_dbm) > self._per_probe(self.max_probe_dbm)).any():
            what = f"at most max_probe_dbm={self.max_probe_dbm} at each probe"
            raise check.expected("min_probe_dbm", what, self.min_probe_dbm)
        self._objective.check_problem(self)
        if not isinstance(self._objective, Unsaved):
            try_out(self._objective, self._typical_link)

    def _checked_probes(self) -> Channel | None:
        if self.probes is None:
            return None
        check_fits(self.geometry, self.probes, "probes")
        check.finite("probes", self.probes.values)
        if self.probes.drops not in (1, self.drops):
            raise check.expected("probes", f"1 drop, or the channel's {self.drops}", self.probes)
        return self.probes.detach().to(self.device)

    def __getitem__(self, drops: Any) -> "Problem":
        per_drop: dict[str, Any] = {
            name: value[drops].reshape(-1, self.users)
            for name in options_of(self)
            if isinstance(value := getattr(self, name), Tensor) and value.ndim == 2
        }
        if self.probes is not None and self.probes.drops > 1:
            per_drop["probes"] = self.probes[drops]
        channel = self.channel[drops]
        # A selection that is not whole groups becomes one group.
        size = None if channel.drops % (self.group_size or 1) else self.group_size
        return self.replace(channel=channel, group_size=size, **per_drop)

    def _without_probes(self, **changes: Any) -> "Problem":
        names = (name for name, option in options_of(self).items() if option.kind == "per probe")
        return self.replace(**dict.fromkeys(("probes", *names)), **changes)

    def _with_subcarriers(self, count: int) -> "Problem":
        """The same band with other subcarriers, and the minimum rates of this one."""
        if count == self._subcarriers:
            return self
        return self.replace(
            band=dataclasses.replace(self._hardware.band, subcarriers=count),
            channel=self.channel._on_subcarriers(count),
            probes=self.probes and self.probes._on_subcarriers(count),
            min_rate=None if self.min_rate is None else self.thresholds,
        )

    @property
    def drops(self) -> int:
        """B, the number of drops."""
        return self.channel.drops

    @property
    def users(self) -> int:
        """K, the number of users."""
        return self.channel.users

    @property
    def _probe_count(self) -> int:
        return 0 if self.probes is None else self.probes.users

    @property
    def _channels(self) -> tuple[Channel, ...]:
        return (self.channel,) if self.probes is None else (self.channel, self.probes)

    @cached_property
    def _objective(self) -> Objective:
        return resolve_objective(self.objective)

    @property
    def _group(self) -> int:
        """How many consecutive drops are solved together."""
        return (self.group_size or self.drops) if self.shared else 1

    @cached_property
    def _bytes_per_drop(self) -> int:
        """For one subcarrier."""
        return sum(self._hardware.bytes_per_drop(self.limits, each) for each in self._receivers)

    def _table(
        self, value: Any, default: float, device: torch.device | str | None = None
    ) -> Tensor:
        table = torch.as_tensor(
            default if value is None else value, dtype=torch.float64, device="cpu"
        )
        return table.to(device or self.device).expand(self.drops, self.users)

    def _per_probe(self, value: Any) -> Tensor:
        """[P] on the CPU, with NaN where there is no value."""
        value = torch.nan if value is None else value
        return torch.as_tensor(value, dtype=torch.float64, device="cpu").expand(self._probe_count)

    @cached_property
    def user_weights(self) -> Tensor:
        """[B, K] float64: the weights, ones by default."""
        return self._table(self.weights, 1.0)

    @cached_property
    def _probe_limits(self) -> ProbeLimits:
        least, most = map(self._per_probe, (self.min_probe_dbm, self.max_probe_dbm))
        return ProbeLimits.of(least, most, self.device)

    @cached_property
    def _root_noise(self) -> Tensor:
        """[B, K + P] in √W, of the users and then the probes."""
        users, own = self._table(self.noise_dbm, 0.0), self._per_probe(self.probe_noise_dbm)
        own = own.to(self.device)
        probes = torch.where(own.isnan(), users.amin(1, keepdim=True), own)
        return root_watts(torch.cat([users, probes], 1))

    @cached_property
    def scaled_channel(self) -> Channel:
        """The channel in float64 times √(power/noise), so that the noise and the budget are 1."""
        factor = root_watts(self.power_dbm) / self._root_noise[:, : self.users]
        return self.channel.to(torch.float64).scaled(factor)

    @cached_property
    def _receivers(self) -> tuple[Channel, ...]:
        """`scaled_channel`, and the probes scaled in the same way."""
        if self.probes is None:
            return (self.scaled_channel,)
        probes = self.probes._map(lambda part: part.expand(self.drops, *part.shape[1:]))
        factor = root_watts(self.power_dbm) / self._root_noise[:, self.users :]
        return joined_receivers(self.scaled_channel, probes.to(torch.float64).scaled(factor))

    def _angles(self, design: Design) -> Tensor:
        return self._controls.angles_of(design.phases, design.states)

    def _cascade(self, angles: Tensor, morph: Tensor) -> Tensor:
        """G [B, F, K + P, M] of `_receivers` for float64 [B or 1, L, N], in chunks of drops."""
        parts = []
        for drops in drop_slices(self.drops, self._bytes_per_drop, device=self.device):
            own, shape = (part if len(part) == 1 else part[drops] for part in (angles, morph))
            parts.append(
                self._hardware.transfer([each[drops] for each in self._receivers], own, shape)
            )
        return torch.cat(parts)

    def _link(self, g: Tensor, unit_precoder: Tensor, drop: Any = slice(None)) -> Link:
        """In watts, from G as `_cascade` gives it and W for a budget of 1; `drop` picks rows."""
        return self._link_with(g, unit_precoder, self._root_noise[drop], self.user_weights[drop])

    def _link_with(self, g: Tensor, precoder: Tensor, root_noise: Tensor, weights: Tensor) -> Link:
        amplitude, users, noise = root_watts(self.power_dbm), self.users, root_noise.square()
        g = g * (root_noise[:, None, : g.shape[2], None] / amplitude)
        return Link(
            channel=g[:, :, :users],
            precoder=amplitude * precoder,
            probe_channel=g[:, :, users:],
            noise_w=noise[:, :users],
            weights=weights,
            probe_noise_w=noise[:, users:],
            atoms=self.limits.upper.size if self._model._has_stack else 0,
        )

    def _typical_link(self, rows: int, weights: Tensor | None = None) -> Link:
        """A made-up link with moderate rates: on the CPU, or where `weights` [rows, K] are."""
        if weights is None:
            weights = torch.ones(rows, self.users, dtype=torch.float64, device="cpu")
        receivers, antennas = self.users + self._probe_count, self.geometry.antennas
        own = torch.eye(receivers, antennas, dtype=torch.complex128, device=weights.device)
        own[self.users :] = 0
        g = (own + 0.02) * (_TYPICAL_SNR * self.users) ** 0.5
        precoder = unit_power(own[None, : self.users].mT + 0.02)
        noise_dbm = self._table(self.noise_dbm, 0.0, "cpu").mean().item()
        root_noise = weights.new_full((rows, receivers), root_watts(noise_dbm))
        g, precoder = (part.expand(rows, self._subcarriers, -1, -1) for part in (g, precoder))
        return self._link_with(g, precoder, root_noise, weights)

    @cached_property
    def flat_cascade(self) -> Tensor:
        """G [B, K, M] of `scaled_channel` through the flat stack with zero phases.

        Over F > 1 subcarriers it is [B, F, K, M].
        """
        zeros = self.scaled_channel.values.real.new_zeros(1, *self.limits.upper.shape)
        return self._cascade(self._controls.rounded(zeros), zeros)[:, :, : self.users].squeeze(1)

    @cached_property
    def thresholds(self) -> Tensor:
        """[B, K] float64: the minimum rates in bit/s/Hz, zero where there is none."""
        if not isinstance(self.min_rate, str):
            return self._table(self.min_rate, 0.0)
        one_watt, g = 30.0, self.flat_cascade.flatten(0, -3)
        rates = rate_of(_ZF_SINR_SHARE * sinr(g, zero_forcing(g, one_watt), one_watt))
        return rates.unflatten(0, (self.drops, -1)).mean(1)
