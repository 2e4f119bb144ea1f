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
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model._rates import DEFAULT_NOISE_DBM, DEFAULT_POWER_DBM, rate_of, sinr
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.problem._downlink import Downlink
from torchsim.problem._groups import PARTS
from torchsim.problem._link_constraints import LinkConstraints, MinimumRates, ProbeLimits
from torchsim.problem._options import (
    DBM,
    NON_NEGATIVE,
    Option,
    Sizes,
    check_options,
    defaults_of,
    options_of,
)
from torchsim.problem._precoders import zero_forcing
from torchsim.problem._stack import (
    ARCHITECTURE,
    ATOM,
    BAND,
    BITS,
    PASSIVE,
    PROPAGATION,
    Stack,
    stack_of,
)
from torchsim.problem._unsaved import Unsaved
from torchsim.problem.objectives._named import OBJECTIVES, resolve_objective
from torchsim.problem.objectives._objective import Objective, try_out, try_out_rates
from torchsim.problem.objectives._power_sum import PowerSum, recognised_power_sum

PRECODINGS = ("full", "diagonal")
_ZF_SINR_SHARE = 0.95  # the paper's rule for the minimum rates
_ONE_WATT_DBM = 30.0


def _of_probes(kind: Any, summary: str) -> Any:
    return Option(kind, summary, bounds=DBM, in_paper=False, limits_link=True).field()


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
    power_dbm: float = Option("number", "transmit power", DEFAULT_POWER_DBM, bounds=DBM).field()
    noise_dbm: check.ArrayLike = Option(
        "per user", "noise power", DEFAULT_NOISE_DBM, bounds=DBM
    ).field()
    min_rate: check.ArrayLike = Option(
        "per user",
        "minimum rate in bit/s/Hz, or zf for the paper's rule",
        choices=("zf",),
        bounds=NON_NEGATIVE,
    ).field()
    weights: check.ArrayLike = Option(
        "per user", "weight in the objective", bounds=NON_NEGATIVE
    ).field()
    precoding: str = Option(
        "choice", "diagonal is power control only", "full", PRECODINGS, needs_layers=True
    ).field()
    passive: bool = PASSIVE.field()
    propagation: str | Propagation = PROPAGATION.field()
    objective: str | Objective | Callable[[Tensor], Tensor] = Option(
        "object", "what to optimise", "sum-rate", tuple(OBJECTIVES)
    ).field()
    shared: tuple[str, ...] = Option("parts", "one value for a group of drops", (), PARTS).field()
    group_size: int | None = Option("count", "drops in a group; all without it").field()
    atom: Atom | None = ATOM.field()
    band: Band | None = BAND.field()
    probes: Channel | None = _of_probes("object", "receivers that are not served")
    min_probe_dbm: check.ArrayLike = _of_probes("per probe", "least signal power at a probe")
    max_probe_dbm: check.ArrayLike = _of_probes("per probe", "most signal power at a probe")
    probe_noise_dbm: check.ArrayLike = _of_probes(
        "per probe", "noise power of a probe; the users' without it"
    )

    def __post_init__(self) -> None:
        check_fits(self.geometry, self.channel)
        check.finite("channel", self.channel.values)
        vars(self).update(channel=self.channel.detach(), probes=self._checked_probes())
        check_options(self, Sizes(self.drops, self.users, self.probe_count))
        hardware = self.stack.hardware  # building the stack checks it
        if self.probes is not None:
            hardware.check(self.probes, "probes")
        self._check_combinations()
        self.criterion.check_problem(self)
        if not isinstance(self.criterion, Unsaved):
            try_out(self.criterion, lambda rows: self.downlink.typical_link(rows))
            if self.limited_objective is not None:
                try_out_rates(self.criterion, self.downlink.typical_link(1))

    def _checked_probes(self) -> Channel | None:
        if self.probes is None:
            return None
        check_fits(self.geometry, self.probes, "probes")
        check.finite("probes", self.probes.values)
        if self.probes.drops not in (1, self.drops):
            raise check.expected("probes", f"1 drop, or the channel's {self.drops}", self.probes)
        return self.probes.detach().to(self.device)

    def _check_combinations(self) -> None:
        """What no option can check alone."""
        if self.drops % (self.group_size or 1):
            what = f"a divisor of the {self.drops} drops"
            raise check.expected("group_size", what, self.group_size)
        if self.weights is not None and not (self._per_user(self.weights) > 0).any(1).all():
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

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def __getitem__(self, drops: Any) -> "Problem":
        changes: dict[str, Any] = {"channel": self.channel[drops]}
        for name in options_of(self):
            value = getattr(self, name)
            if isinstance(value, Tensor) and value.ndim == 2:  # [B, K]
                changes[name] = value[drops].reshape(-1, self.users)
        if self.probes is not None and self.probes.drops > 1:
            changes["probes"] = self.probes[drops]
        if changes["channel"].drops % (self.group_size or 1):
            changes["group_size"] = None  # a selection that is not whole groups becomes one group
        return self.replace(**changes)

    @cached_property
    def stack(self) -> Stack:
        """The stack, with the users as its receivers."""
        probes_are_a_matrix = self.probes is not None and self.probes.matrix is not None
        return stack_of(self, pinned_last=probes_are_a_matrix)

    @property
    def drops(self) -> int:
        """B, the number of drops."""
        return self.channel.drops

    @property
    def users(self) -> int:
        """K, the number of users."""
        return self.channel.users

    @property
    def probe_count(self) -> int:
        return 0 if self.probes is None else self.probes.users

    @property
    def drops_per_group(self) -> int:
        """How many consecutive drops are solved together."""
        if not self.shared:
            return 1
        return self.group_size or self.drops

    @property
    def device(self) -> torch.device:
        return self.channel.values.device

    @property
    def limits(self) -> ShapeLimits:
        """The valid shapes; with a matrix channel the last layer stays flat."""
        return self.stack.limits

    @cached_property
    def criterion(self) -> Objective:
        # The `Objective` that the argument `objective` stands for.
        return resolve_objective(self.objective)

    @cached_property
    def power_sum(self) -> PowerSum | None:
        # The closed form of a user's objective, if any. In a group, the outer function counts too.
        if not self.criterion._is_function_of_rates or self.shared:
            return None
        weights = self._per_user(1.0 if self.weights is None else self.weights)
        found = recognised_power_sum(self.criterion, weights)
        return found and found._replace(scales=found.scales.to(self.device))

    @cached_property
    def downlink(self) -> Downlink:
        return Downlink(
            self.stack,
            self.probes,
            self.power_dbm,
            self._per_user(self.noise_dbm),
            self._per_probe(self.probe_noise_dbm),
            self.user_weights,
        )

    @cached_property
    def constraints(self) -> LinkConstraints:
        least_dbm = self._per_probe(self.min_probe_dbm)
        most_dbm = self._per_probe(self.max_probe_dbm)
        limits = [ProbeLimits(least_dbm, most_dbm, self.drops, self.device)]
        rates = MinimumRates(self.thresholds, self.downlink, self.limited_objective)
        return LinkConstraints(rates, limits)

    @property
    def limited_objective(self) -> Objective | None:
        # The objective, if it reports rates of its own, to which `min_rate` then applies.
        has_own_rates = type(self.criterion).reported_rates is not Objective.reported_rates
        return self.criterion if has_own_rates and self.min_rate is not None else None

    @property
    def is_constrained(self) -> bool:
        return self.min_rate is not None or bool(self.constraints.limits)

    @cached_property
    def user_weights(self) -> Tensor:
        """[B, K] float64: the weights, ones by default."""
        return self._per_user(1.0 if self.weights is None else self.weights, self.device)

    @property
    def scaled_channel(self) -> Channel:
        """The channel in float64 times √(power/noise), so that the noise and the budget are 1."""
        return self.downlink.user_channel

    @cached_property
    def flat_cascade(self) -> Tensor:
        """G [B, K, M] of `scaled_channel` through the flat stack with zero phases.

        Over F > 1 subcarriers it is [B, F, K, M].
        """
        zeros = self.scaled_channel.values.real.new_zeros(1, *self.limits.upper.shape)
        g = self.downlink.cascade(self.stack.controls.rounded(zeros), zeros)
        return g[:, :, : self.users].squeeze(1)

    @cached_property
    def thresholds(self) -> Tensor:
        """[B, K] float64: the minimum rates in bit/s/Hz, zero where there is none."""
        if not isinstance(self.min_rate, str):
            return self._per_user(0.0 if self.min_rate is None else self.min_rate, self.device)
        # In the units of `scaled_channel`, the budget and the noise are both one watt.
        g = self.flat_cascade.flatten(0, -3)
        zf_sinr = sinr(g, zero_forcing(g, _ONE_WATT_DBM), _ONE_WATT_DBM)
        rates = rate_of(_ZF_SINR_SHARE * zf_sinr)
        return rates.unflatten(0, (self.drops, -1)).mean(1)  # over the band

    def _per_user(self, value: Any, device: torch.device | str = "cpu") -> Tensor:
        """[B, K] float64."""
        table = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        return table.to(device).expand(self.drops, self.users)

    def _per_probe(self, value: Any) -> Tensor:
        """[P] on the CPU, with NaN where there is no value."""
        value = torch.nan if value is None else value
        return torch.as_tensor(value, dtype=torch.float64, device="cpu").expand(self.probe_count)


def changed_problem(problem: Problem, **changes: Any) -> Problem:
    """`problem.replace`, with the rule `min_rate="zf"` fixed at the rates that it asks here."""
    min_rate = None if problem.min_rate is None else problem.thresholds
    return problem.replace(**{"min_rate": min_rate} | changes)


def without_link_limits(problem: Problem, **changes: Any) -> Problem:
    """Without the probes and all limits on the link, but for the minimum rates."""
    return problem.replace(**defaults_of(problem, lambda option: option.limits_link) | changes)


def with_subcarriers(problem: Problem, count: int) -> Problem:
    """The same band with another number of subcarriers, and the same minimum rates."""
    if count == problem.stack.subcarriers:
        return problem
    return changed_problem(
        problem,
        band=dataclasses.replace(problem.stack.hardware.band, subcarriers=count),
        channel=problem.channel._on_subcarriers(count),
        probes=problem.probes and problem.probes._on_subcarriers(count),
    )
