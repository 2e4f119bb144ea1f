"""How waves get from the antennas to the users: the interface of a propagation model."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsim._support._complex import phasor
from torchsim._support._kept import untraced
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.shapes._limits import ShapeLimits

COMPLEX_BYTES = 16
_GRAPH_COPIES = 12  # of each matrix, that autograd keeps

Pullback = Callable[[Tensor], tuple[Tensor, Tensor]]


class Propagation:
    """A propagation model. Subclass it and write `transfer`; the other methods have defaults.

    Pass an instance as `propagation=` to `Problem`, `fit`, `cascaded_channel` or `SIM`. A model
    that needs no `atom` may write `cascade` instead. The gradient comes from autograd unless you
    also write `linearize`. Methods must follow the device and the precision of their arguments.
    Over a `Band`, they are called for each subcarrier, with all lengths in its wavelengths.

    Attributes:
        differentiable: If false, the model only scores designs, in `evaluate`.
        conserves_energy: Whether a power gain above 1 can come from an active atom only.
        resonant: Whether some atoms have far larger gradients than the rest, and the transparent
            flat stack is the best start. The solver then makes one long run with a step size for
            each variable.
        step_cost: The time of a gradient for each atom, over that of the paper's model.
    """

    differentiable: ClassVar[bool] = True
    conserves_energy: ClassVar[bool] = False
    resonant: ClassVar[bool] = False
    step_cost: ClassVar[float] = 1.0
    # The paper's chain of gaps, which its algorithm, the learned start and the fused kernel assume.
    _is_chain: ClassVar[bool] = False
    _has_stack: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The name in summaries and saved results; by default that of the class."""
        return type(self).__name__

    def transfer(
        self, geometry: Geometry, channel: Channel, responses: Tensor, morph: Tensor
    ) -> Tensor:
        """The cascaded channel G from the antennas to the users.

        It must be linear in the channel's gains, and each user's row must depend on that user only.

        Args:
            geometry: The stack.
            channel: B drops, or one.
            responses: [B or 1, C, L, N], complex. Item 0 of the second axis is each atom's
                transmission. Item 1, if C is 2, is its reflection.
            morph: [B or 1, L, N] wavelengths along y.

        Returns:
            [B, K, M], complex.
        """
        raise TypeError(f"propagation: expected {self.name} to have transfer or cascade, got none")

    def cascade(
        self, geometry: Geometry, channel: Channel, phases: Tensor, morph: Tensor
    ) -> Tensor:
        """`transfer` for ideal atoms with `phases` [B or 1, L, N] in radians."""
        return self.transfer(geometry, channel, phasor(phases).unsqueeze(1), morph)

    def radiated(
        self, geometry: Geometry, responses: Tensor, morph: Tensor, precoder: Tensor
    ) -> Tensor:
        """The power that leaves the stack, for `Result.power_gain`; by default NaN (unknown).

        Args:
            geometry: The stack.
            responses: As in `transfer`.
            morph: [B or 1, L, N] wavelengths along y.
            precoder: [B, M, K].

        Returns:
            [B], in the unit of ‖precoder‖².
        """
        return torch.full_like(precoder.real[:, 0, 0], torch.nan)

    def radiated_power(
        self, geometry: Geometry, phases: Tensor, morph: Tensor, precoder: Tensor
    ) -> Tensor:
        """`radiated` for ideal atoms. A model that writes `cascade` writes this one."""
        return self.radiated(geometry, phasor(phases).unsqueeze(1), morph, precoder)

    def linearize(
        self, limits: ShapeLimits, channel: Channel, fixed: Tensor | None, compiled: bool
    ) -> "Linearization":
        """What the solver calls at each step. Return your own to give a faster gradient.

        Args:
            limits: `limits.geometry` is the stack, and `limits.moving` tells which layers move.
            channel: B drops.
            fixed: The shape [B, L, N], if it stays the same in all steps.
            compiled: Whether CPU kernels may be used.
        """
        return Linearization(self, limits, channel, fixed)

    def check(self, geometry: Geometry, channel: Channel | None) -> None:
        """Raise `ValueError`, with the reason, for a stack or channel outside the model."""

    def bytes_per_drop(self, limits: ShapeLimits, channel: Channel) -> int:
        """An estimate of the peak memory for one drop, in bytes; `limits.geometry` is the stack."""
        geometry = limits.geometry
        return COMPLEX_BYTES * _GRAPH_COPIES * geometry.layers * geometry.atoms_per_layer**2

    def _dense_bytes(self, geometry: Geometry) -> int:
        """The least memory for `single_moves` or autograd, where `bytes_per_drop` is less."""
        return 0

    def _memory_advice(self, limits: ShapeLimits) -> str:
        return "use fewer atoms, layers or users"

    def _notes(self, channel: Channel, real_atoms: bool) -> list[str]:
        """What a reader of this model's results should know."""
        return []

    def _step_scale(self, geometry: Geometry, phases: Tensor) -> Tensor | float:
        """A factor on the step of each phase, for a `resonant` model."""
        return 1.0

    def _with(self, **changes: Any) -> Self:
        """A copy with other attributes. Unlike `dataclasses.replace`, it suits any subclass."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _made_passive(self) -> "Propagation":
        raise ValueError(
            f"passive: expected False with propagation={self.name!r}, got True; it corrects "
            "the paper's model only, so leave it out or use propagation='diffraction'"
        )

    def _for_real_atoms(self) -> "Propagation":
        """The model for responses that hold the atoms' loss themselves."""
        return self

    def _at_frequency(self, ratio: float) -> "Propagation":
        """The model for a subcarrier, if it has lengths of its own."""
        return self

    def _without_stack(self, geometry: Geometry, channel: Channel, at_last_layer: bool) -> Tensor:
        """G [B, K, M] from the antennas alone, where they are or in the last layer's plane."""
        raise ValueError(
            f"propagation: expected 'diffraction' or 'dipoles' for antennas without a stack, got "
            f"{self.name!r}"
        )

    def _transfer_within(
        self, limits: ShapeLimits, channel: Channel, responses: Tensor, morph: Tensor
    ) -> Tensor:
        """`transfer` for a shape of the kind that `limits` allows, which a model may exploit."""
        return self.transfer(limits.geometry, channel, responses, morph)


def overrides(model: Propagation, method: str, other: str) -> bool:
    """Whether the model's `method` comes from a subclass of the class that has its `other`."""
    return untraced(_overrides, type(model), method, other)


def _overrides(model: type, method: str, other: str) -> bool:
    for kind in model.__mro__:
        if other in vars(kind):
            return False
        if method in vars(kind):
            return True
    return False


class StateSearch(NamedTuple):
    """The arguments of a kernel's search over the states of B drops."""

    responses: np.ndarray  # [C, S] complex, by level
    moves: np.ndarray  # the changes of level to try
    screened: bool  # try a move only if the gradient speaks for it
    levels: np.ndarray  # [B, L·N]; changed in place
    share: np.ndarray  # [B, K]: the users' amplitudes
    terms: np.ndarray  # [B, 3, K]: see `penalty`
    slack: np.ndarray  # [sweeps, L·N]: a move may lose this much, times `scale`
    scale: np.ndarray  # [B]

    def of_rows(self, rows: slice) -> "StateSearch":
        names = "levels", "share", "terms", "scale"
        return self._replace(**{name: getattr(self, name)[rows] for name in names})


class Linearization:
    """G and its derivatives along a solver's steps, here by autograd.

    Subclass it, write `__call__` with your closed forms, and return it from
    `Propagation.linearize`. Successive points lie close together, so an instance may keep work
    from one call for the next. All arguments have the channel's B drops.

    Args:
        propagation: The model.
        limits: As in `Propagation.linearize`.
        channel: As in `Propagation.linearize`.
        fixed: As in `Propagation.linearize`.
    """

    # A kernel that runs a `StateSearch` for the fixed shape, given a `RateWork`.
    _search_states: Callable[[StateSearch, Any], None] | None = None

    def __init__(
        self, propagation: Propagation, limits: ShapeLimits, channel: Channel, fixed: Tensor | None
    ) -> None:
        self.propagation = propagation
        self.limits = limits
        self.channel = channel
        self.fixed = fixed

    def __call__(self, responses: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        """G, and the pull-back of a derivative by G.

        Args:
            responses: [B, C, L, N], as in `Propagation.transfer`.
            morph: [B, L, N].

        Returns:
            G [B, K, M], and a function that may be called once, before the next point. It takes S
                [B, K, M] and gives `by_response`, complex like `responses`, and `by_height`, real
                like `morph`, such that Re Σ S·dG = Re Σ by_response·d responses + Σ by_height·d
                morph. Nothing is conjugated.
        """
        free = [part.detach().requires_grad_() for part in (responses, morph)]
        with torch.enable_grad():
            shape = free[1] if self.fixed is None else self.fixed
            g = self.propagation.transfer(self.limits.geometry, self.channel, free[0], shape)

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            by_response, by_height = torch.autograd.grad(
                g, free, sensitivity.conj(), materialize_grads=True
            )
            return by_response.conj(), by_height

        return g.detach(), pullback

    def single_moves(self, responses: Tensor, trials: Tensor) -> Tensor:
        """G if only one atom changed, for the search over states. The shape is fixed.

        Args:
            responses: [B, C, L, N].
            trials: [T, B, C, L, N], T other responses for each atom.

        Returns:
            [T, B, L, N, K, M].
        """
        assert self.fixed is not None
        geometry = self.limits.geometry
        moved = []
        for trial in trials.flatten(3):
            for atom in range(trial.shape[2]):
                changed = responses.flatten(2).clone()
                changed[..., atom] = trial[..., atom]
                changed = changed.view(responses.shape)
                moved.append(self.propagation.transfer(geometry, self.channel, changed, self.fixed))
        return torch.stack(moved).unflatten(0, (len(trials), *responses.shape[2:])).movedim(3, 1)


def suits_kernels(channel: Channel, compiled: bool) -> bool:
    """Kernels work on a CPU in single precision."""
    return compiled and channel.values.is_cpu and channel.values.dtype == torch.complex64
