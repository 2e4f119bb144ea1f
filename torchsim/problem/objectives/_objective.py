"""What makes one design better than another: the interface of an objective."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim._support._tensors import has_values


class Objective(ABC):
    """A number to maximise in each drop. Subclass it and write `value`.

    Pass an instance as `objective=` to `Problem`. If you need no weights and no label, pass a plain
    function of the rates instead. The fast solver gets the gradient from autograd, and always
    uses the whole power budget, so the value must not fall when a rate rises.
    """

    # If set, the objective is the power sum (Σ (scale·rate)^exponent)^(1/exponent) or its limit,
    # which the solver has in closed form.
    _exponent: float | None = None
    _saves_power = False

    @property
    def name(self) -> str:
        """The name in summaries and saved results; by default that of the class."""
        return type(self).__name__

    @property
    def label(self) -> str:
        """What `Result.history` holds, with its unit, for the axis of a plot."""
        return self.name

    @property
    def _is_minimum(self) -> bool:
        return self._exponent is not None and self._exponent < 0

    @abstractmethod
    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        """The objective; higher is better.

        The solver calls it on any selection of drops, so each row must depend on that row only.

        Args:
            rates: [B, K] bit/s/Hz.
            weights: [B, K], the problem's weights; ones by default.

        Returns:
            [B].
        """

    def _merit(self, rates: Tensor, weights: Tensor, power_dbm: Tensor) -> Tensor:
        """[B]: what designs are ranked by, once they meet the minimum rates."""
        found = self.value(rates, weights)
        if not isinstance(found, Tensor) or found.shape != rates.shape[:1] or found.is_complex():
            got = f"{found.dtype} {list(found.shape)}" if isinstance(found, Tensor) else found
            raise ValueError(
                f"objective: expected {self.name} to turn rates {list(rates.shape)} into a real "
                f"tensor [{len(rates)}], one value per drop, got {got}"
            )
        if self._exponent is None and has_values(found):
            wrong = (found.isnan() | found.isposinf()) & rates.isfinite().all(1)
            if wrong.any():
                shown = [float(f"{rate:.3g}") for rate in rates[wrong][0].tolist()]
                raise ValueError(
                    f"objective: expected a number from {self.name}, got "
                    f"{found[wrong][0].item()} for the rates {shown}"
                )
        return found.to(rates.dtype)

    def _figure(self, rates: Tensor, weights: Tensor, power_dbm: Tensor) -> Tensor:
        """[B]: what `Result.history` shows."""
        return self._merit(rates, weights, power_dbm)

    def _rate_scales(self, weights: Tensor, min_rates: Tensor) -> Tensor:
        """[B, K]: the scales of the power sum; 0 leaves a user out."""
        return weights

    def _check(self, users: int, weights: Tensor | None, min_rates: Tensor | str | None) -> None:
        """Refuse what cannot be optimised. A custom objective is tried on made-up rates."""
        if self._exponent is not None:
            return
        # The number of rows differs from K, so that a sum over the wrong axis shows.
        rates = torch.linspace(1, 3, (users + 1) * users, dtype=torch.float64, device="cpu")
        with torch.inference_mode(False), torch.enable_grad():
            rates = rates.clone().view(-1, users).requires_grad_()
            found = self._merit(rates, torch.ones_like(rates), torch.zeros_like(rates[:, 0]))
        if not found.requires_grad:
            raise ValueError(
                f"objective: expected {self.name} to be a differentiable torch function of the "
                "rates, got a result without a gradient"
            )


@dataclass(frozen=True)
class RateFunction(Objective):
    """A user's function from rates [B, K] to [B]."""

    function: Callable[[Tensor], Tensor]

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return self.function(rates)

    def _check(self, users: int, weights: Tensor | None, min_rates: Tensor | str | None) -> None:
        if weights is not None:
            raise ValueError(
                f"weights: expected None with the objective function {self.name}, which gets only "
                "the rates; apply the weights inside it"
            )
        super()._check(users, weights, min_rates)
