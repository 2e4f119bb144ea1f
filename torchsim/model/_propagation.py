"""How waves get from the antennas to the users: the interface of a propagation model."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.shapes._limits import ShapeLimits

COMPLEX_BYTES = 16
_GRAPH_COPIES = 12  # of each matrix, that autograd keeps

Pullback = Callable[[Tensor], tuple[Tensor, Tensor]]


class Propagation(ABC):
    """A propagation model. Subclass it and write `cascade`; the other methods have defaults.

    Pass an instance as `propagation=` to `Problem`, `cascaded_channel` or `SIM`. The solver gets
    the gradient of `cascade` from autograd. Methods must follow the device and the precision of
    their arguments.
    """

    @property
    def name(self) -> str:
        """The name in summaries and saved results; by default that of the class."""
        return type(self).__name__

    @abstractmethod
    def cascade(
        self, geometry: Geometry, channel: Channel, phases: Tensor, morph: Tensor
    ) -> Tensor:
        """The cascaded channel G from the antennas to the users.

        It must be linear in the channel's gains, and each user's row must depend on that user only.

        Args:
            geometry: The stack.
            channel: B drops, or one.
            phases: [B or 1, L, N] radians.
            morph: [B or 1, L, N] wavelengths along y.

        Returns:
            [B, K, M], complex.
        """

    def radiated_power(
        self, geometry: Geometry, phases: Tensor, morph: Tensor, precoder: Tensor
    ) -> Tensor:
        """The power that leaves the stack, for `Result.power_gain`; by default NaN (unknown).

        Args:
            geometry: The stack.
            phases: [B or 1, L, N] radians.
            morph: [B or 1, L, N] wavelengths along y.
            precoder: [B, M, K].

        Returns:
            [B], in the unit of ‖precoder‖².
        """
        return torch.full_like(precoder.real[:, 0, 0], torch.nan)

    def check(self, geometry: Geometry, channel: Channel | None) -> None:  # noqa: B027
        """Raise `ValueError`, with the reason, for a stack or channel outside the model."""

    def bytes_per_drop(self, limits: ShapeLimits, channel: Channel) -> int:
        """An estimate of the peak memory for one drop, in bytes; `limits.geometry` is the stack."""
        geometry = limits.geometry
        return COMPLEX_BYTES * _GRAPH_COPIES * geometry.layers * geometry.atoms_per_layer**2

    def _cascade_within(
        self, limits: ShapeLimits, channel: Channel, phases: Tensor, morph: Tensor
    ) -> Tensor:
        """`cascade` for a shape of the kind that `limits` allows, which a model may exploit."""
        return self.cascade(limits.geometry, channel, phases, morph)

    def _linearize(
        self, limits: ShapeLimits, channel: Channel, fixed: Tensor | None
    ) -> "Linearization":
        """What a solver calls at each step. `fixed` [B, L, N] is the shape if it stays."""
        return Linearization(self, limits, channel, fixed)


class Linearization:
    """G and its derivatives along a solver's steps, here by autograd.

    A model can subclass it with closed forms. Successive points lie close together, so an
    instance may keep work from one call for the next. All arguments have the channel's B drops.
    """

    def __init__(
        self, propagation: Propagation, limits: ShapeLimits, channel: Channel, fixed: Tensor | None
    ) -> None:
        self.propagation, self.limits, self.channel = propagation, limits, channel
        self.fixed = fixed

    def __call__(self, phases: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        """G [B, K, M], and a function that may be called once, before the next point.

        That function takes S [B, K, M] and gives the derivatives of Re Σ S·G by the phases and by
        the heights, both [B, L, N]. The latter are zero where the shape is fixed or rigid.
        """
        free = [part.detach().requires_grad_() for part in (phases, morph)]
        with torch.enable_grad():
            shape = free[1] if self.fixed is None else self.fixed
            g = self.propagation.cascade(self.limits.geometry, self.channel, free[0], shape)

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            by_phase, by_height = torch.autograd.grad(
                g, free, sensitivity.conj(), materialize_grads=True
            )
            return by_phase, by_height * by_height.new_tensor(self.limits.moving)[:, None]

        return g.detach(), pullback

    def single_moves(self, phases: Tensor, trials: Tensor) -> Tensor:
        """[T, B, L, N, K, M]: G if only one atom took its phase from `trials` [T, B, L, N].

        The shape must be fixed.
        """
        assert self.fixed is not None
        geometry, moved = self.limits.geometry, []
        for trial in trials.flatten(2):
            for atom in range(trial.shape[1]):
                changed = phases.flatten(1).clone()
                changed[:, atom] = trial[:, atom]
                changed = changed.view(phases.shape)
                moved.append(self.propagation.cascade(geometry, self.channel, changed, self.fixed))
        return torch.stack(moved).unflatten(0, (len(trials), *phases.shape[1:])).movedim(3, 1)
