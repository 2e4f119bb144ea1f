"""What makes one design better than another: the interface of an objective."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.problem._link import Link

_RATE_RANGE = (-2.0, 1.4)  # log₁₀ of the rates on which an objective is tried
_TRIED_ROWS = 61


class Structure(NamedTuple):
    """What a solver may assume about an objective.

    Attributes:
        by_duality: It reads only the rates and the power, and rises with every rate. The best
            precoder then follows from K numbers.
        chooses_power: It may gain from less than the whole budget.
        exponent: It is (Σ (scale·rate)^exponent)^(1/exponent), or for a negative exponent the
            minimum that this smooths, with the scales of `rate_scales`.
        saves_power: It is the least power at which that minimum is reached.
        one_user: The receivers are the antennas of one user, whose streams have the rates.
        near_sum_rate: It is the sum rate less what probes overhear, so the design for the sum rate
            is a good start.
        above_sum_rate: It is never under the sum rate, so every run begins from that design.
        is_linear: At any one power, it is a weighted sum of the rates.
    """

    by_duality: bool = False
    chooses_power: bool = False
    exponent: float | None = None
    saves_power: bool = False
    one_user: bool = False
    near_sum_rate: bool = False
    above_sum_rate: bool = False
    is_linear: bool = False

    @property
    def is_sum_rate(self) -> bool:
        return self.exponent == 1

    @property
    def is_minimum(self) -> bool:
        return self.exponent is not None and self.exponent < 0


class Objective:
    """A number to maximise in each drop. Subclass it and write `value` or `score`.

    Pass an instance as `objective=` to `Problem`. If you need no weights and no label, pass a plain
    function of the rates instead. The gradient comes from autograd. The solver calls these methods
    on any selection of drops, so each row must depend on that row only.

    Example:
        >>> class PerWatt(Objective):
        ...     def score(self, link):
        ...         return link.rates.sum(1) / (link.power_w + 1)
    """

    @property
    def name(self) -> str:
        """The name in summaries and saved results; by default that of the class."""
        return type(self).__name__

    @property
    def label(self) -> str:
        """What `Result.history` holds, with its unit, for the axis of a plot."""
        return self.name

    @property
    def structure(self) -> Structure:
        """What the solver may assume; by default that follows from the method that you wrote."""
        if type(self).score is Objective.score:
            return Structure(by_duality=True)
        return Structure(chooses_power=True)

    @property
    def _is_function_of_rates(self) -> bool:
        """Whether a user wrote it as `value`."""
        return type(self).score is Objective.score and self.structure == Structure(by_duality=True)

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        """An objective of the rates alone. It must not fall when a rate rises.

        The solver then finds the precoder in closed form, and uses the whole power budget.

        Args:
            rates: [B, K] bit/s/Hz.
            weights: [B, K], the problem's weights; ones by default.

        Returns:
            [B]; higher is better.
        """
        raise TypeError(f"objective: expected {self.name} to have value or score, got neither")

    def score(self, link: Link) -> Tensor:
        """Any objective of a `Link`; by default `value`.

        If you write it, the precoder is a free variable and may use less than the budget. A score
        of the channels alone gets the MMSE precoder with equal shares of the whole budget.

        Args:
            link: The channels, the precoder, and what follows from them.

        Returns:
            [B]; higher is better.
        """
        return self.value(link.rates, link.weights)

    def best_precoder(self, link: Link) -> Tensor | None:
        """The best precoder in closed form, if `score` has one; by default `None`.

        It is used under full precoding, unless it is shared or there are constraints on the link.

        Args:
            link: Its precoder has the whole budget on each subcarrier.

        Returns:
            [B, F, M, K], with no more power than that.
        """
        return None

    def history_value(self, link: Link, score: Tensor) -> Tensor:
        """[B]: what results show for a link with this `score`; by default that."""
        return score

    def reported_rates(self, link: Link) -> Tensor:
        """[B, F, K]: the rates that results report and `min_rate` limits; by default the link's."""
        return link.subcarrier_rates

    def rate_scales(self, weights: Tensor, min_rates: Tensor) -> Tensor:
        """[B, K]: the scales of a `structure` with an exponent; 0 leaves a user out."""
        return weights

    def check_problem(self, problem: Any) -> None:
        """Raise `ValueError`, with the reason, for a `Problem` that the objective cannot judge."""


@dataclass(frozen=True)
class RateFunction(Objective):
    """A user's function from rates [B, K] to [B]."""

    function: Callable[[Tensor], Tensor]

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return self.function(rates)

    def check_problem(self, problem: Any) -> None:
        if problem.weights is not None:
            raise ValueError(
                f"weights: expected None with the objective function {self.name}, which gets only "
                "the rates; apply the weights inside it"
            )


def checked_score(objective: Objective, link: Link, numbers: bool = True) -> Tensor:
    """The score [B] of a link. Unless `numbers`, it may be NaN."""
    found, drops = objective.score(link), len(link.weights)
    if not isinstance(found, Tensor) or found.shape != (drops,) or found.is_complex():
        got = f"{found.dtype} {list(found.shape)}" if isinstance(found, Tensor) else found
        raise ValueError(
            f"objective: expected {objective.name} to turn rates {list(link.weights.shape)} into a "
            f"real tensor [{drops}], one value per drop, got {got}"
        )
    unknown = objective.structure.exponent is None
    if numbers and unknown and has_values(found) and not (found < torch.inf).all():
        wrong = ~(found < torch.inf) & link.rates.isfinite().all(1)
        if wrong.any():
            shown = [float(f"{rate:.3g}") for rate in link.rates[wrong][0].tolist()]
            raise ValueError(
                f"objective: expected a number from {objective.name}, got "
                f"{found[wrong][0].item()} for the rates {shown}"
            )
    return found.to(link.weights.dtype)


def score_slopes(
    objective: Objective, link: Link, *inputs: Tensor, numbers: bool = True
) -> tuple[Tensor, ...]:
    """The score [B], and its derivatives by the `inputs`, from which `link` is built."""
    with torch.enable_grad():
        found = checked_score(objective, link, numbers)
        if not found.requires_grad:
            raise ValueError(
                f"objective: expected {objective.name} to be a differentiable torch function of "
                "the rates or the link, got a result without a gradient"
            )
        return found.detach(), *torch.autograd.grad(found.sum(), inputs, materialize_grads=True)


def try_out(objective: Objective, typical_link: Callable[[int], Link]) -> None:
    """Refuse an objective that cannot be optimised, by its answers to made-up links."""
    structure = objective.structure
    if structure.exponent is not None:
        return
    with torch.inference_mode(False):
        # The number of rows differs from K, so that a sum over the wrong axis shows.
        users = typical_link(1).weights.shape[1]
        link = _with_leaves(typical_link(users + 1), "precoder", "channel", "probe_channel")
        with torch.enable_grad():
            if structure.by_duality:
                rates = torch.linspace(1, 3, link.weights.numel()).to(link.weights)
                link._known(rates.view(-1, users) + 0 * link.rates, link.power_w)
        score_slopes(objective, link, link.precoder)
        if structure.by_duality:
            _require_rising(objective, typical_link(_TRIED_ROWS))


def try_out_rates(objective: Objective, link: Link) -> None:
    """Refuse `reported_rates` on which no minimum rate can be enforced."""
    with torch.inference_mode(False), torch.enable_grad():
        link = _with_leaves(link, "channel", "precoder")
        found = objective.reported_rates(link)
    shape = link.channel.shape[:3]  # [B, F, K]
    if not isinstance(found, Tensor):
        got = type(found).__name__
    elif not found.requires_grad:
        got = f"{list(found.shape)} without a gradient"
    elif found.shape != shape:
        got = f"{list(found.shape)}"
    else:
        return
    raise ValueError(
        f"min_rate: expected {objective.name}.reported_rates, to which it applies, to be a "
        f"differentiable torch function with a result {list(shape)}, got {got}"
    )


def reads_precoder(objective: Objective, link: Link) -> bool:
    """Whether the score depends on the precoder."""
    with torch.inference_mode(False), torch.enable_grad():
        link = _with_leaves(link, "precoder")
        found = objective.score(link)
        if not found.requires_grad:
            return False
        (slope,) = torch.autograd.grad(found.sum(), link.precoder, allow_unused=True)
    return slope is not None


def _with_leaves(link: Link, *names: str) -> Link:
    """A copy that autograd can use, also in inference mode, with a gradient for these parts."""
    parts = {field.name: getattr(link, field.name) for field in dataclasses.fields(link)}
    copies: dict[str, Any] = {
        name: part.clone() for name, part in parts.items() if isinstance(part, Tensor)
    }
    for name in names:
        copies[name].requires_grad_()
    return dataclasses.replace(link, **copies)


def _require_rising(objective: Objective, link: Link) -> None:
    exponents = np.random.default_rng(0).uniform(*_RATE_RANGE, link.weights.shape)
    rates = link.weights.new_tensor(10**exponents).requires_grad_()
    _, slopes = score_slopes(objective, link._known(rates, link.power_w), rates, numbers=False)
    falling = slopes < -1e-9 * slopes.abs().amax(1, keepdim=True)
    if falling.any():
        row, user = falling.nonzero()[0].tolist()
        shown = [float(f"{rate:.3g}") for rate in rates[row].tolist()]
        raise ValueError(
            f"objective: expected {objective.name} not to fall when a rate rises, got one that "
            f"falls with the rate of user {user} at {shown}; subclass torchsim.Objective and write "
            "score(self, link), with link.rates, for which the precoder and the power are free"
        )
