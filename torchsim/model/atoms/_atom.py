"""What an atom does to a wave: the interface of an atom."""

from abc import ABC, abstractmethod

from torch import Tensor


class Atom(ABC):
    """An atom whose response is a function of its control. Subclass it and write `response`.

    Pass an instance as `atom=` to `Problem`, `fit`, `cascaded_channel` or `SIM`, in either model.
    The solver gets the gradient from autograd, and returns controls in [0, 2π). With `bits=b` they
    are multiples of 2π/2^b.

    Example:
        >>> import torch
        >>> class Lossy(Atom):
        ...     def response(self, phases, frequency_ratio):
        ...         return (0.8 + 0.2 * phases.cos()) * torch.exp(1j * phases)
    """

    @property
    def name(self) -> str:
        """The name in summaries and saved results; by default that of the class."""
        return type(self).__name__

    @abstractmethod
    def response(self, phases: Tensor, frequency_ratio: float) -> Tensor:
        """The transmission t. Each item must depend on its own control only.

        Args:
            phases: The controls in radians, of any shape. Follow their device and precision.
            frequency_ratio: The frequency over the carrier; 1 without a `Band`.

        Returns:
            Complex, shaped like `phases`. A positive phase is a delay.
        """

    def reflection(self, phases: Tensor, frequency_ratio: float) -> Tensor | None:
        """The reflection r, as `response`; by default `None`, for 0. Only dipoles use it."""
        return None
