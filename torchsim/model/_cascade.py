"""The channel through the whole stack, in any propagation model."""

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.diffraction._model import Diffraction
from torchsim.model.dipoles._model import Dipoles

PROPAGATIONS: dict[str, type[Propagation]] = {"diffraction": Diffraction, "dipoles": Dipoles}


def resolve_propagation(propagation: str | Propagation, passive: bool = False) -> Propagation:
    """The model that a user's `propagation` and `passive` arguments stand for."""
    if not isinstance(propagation, Propagation):
        propagation = PROPAGATIONS[check.choice("propagation", propagation, PROPAGATIONS)]()
    if not check.flag("passive", passive):
        return propagation
    if not isinstance(propagation, Diffraction):
        raise ValueError(
            f"passive: expected False with propagation={propagation.name!r}, got True; it corrects "
            "the paper's model only, so leave it out or use propagation='diffraction'"
        )
    return Diffraction(passive=True)


def usable_morph(channel: Channel, morph: Tensor) -> Tensor:
    """`morph` [B, L, N], with a flat last layer if the channel is a matrix."""
    if channel.matrix is None:
        return morph
    return torch.cat([morph[:, :-1], torch.zeros_like(morph[:, -1:])], 1)


def cascaded_channel(
    geometry: Geometry,
    channel: Channel,
    phases: check.ArrayLike,
    morph: check.ArrayLike = None,
    *,
    passive: bool = False,
    propagation: str | Propagation = "diffraction",
) -> Tensor:
    r"""The channel G from the antennas, through the stack, to the users.

    In the paper's model, with $\Phi_l$ the diagonal matrix of layer $l$'s phase shifts and
    $\Omega_l$ the matrix of the gap before it,

    $$G = H(y)\,\Phi_L \Omega_L(y) \cdots \Phi_1 \Omega_1(y).$$

    This is equation (2) of Magbool et al., with $\Omega_l$ from (3) and $H$ from (14). It is
    differentiable in the phases, the heights $y$ and the channel, also under `torch.func`.

    Args:
        geometry: The stack.
        channel: From the last layer to the users; B drops, or one.
        phases: [B, L, N] or [L, N], radians.
        morph: [B, L, N] or [L, N], the atoms' heights along y in wavelengths; flat by default.
            With a matrix channel, the heights of the last layer are taken as zero.
        passive: Divide each Ω by max(1, its spectral norm).
        propagation: `"diffraction"` (the paper's model), `"dipoles"`, or a `Propagation`.

    Returns:
        [B, K, M], complex, in linear amplitude.

    Example:
        >>> from torchsim import sample_channels
        >>> cascaded_channel(Geometry(), sample_channels(3), torch.zeros(6, 36)).shape
        torch.Size([3, 4, 6])
    """
    check_fits(geometry, channel)
    model = resolve_propagation(propagation, passive)
    model.check(geometry, channel)
    axes = geometry.layers, geometry.atoms_per_layer
    phases = check.batched("phases", phases, L=axes[0], N=axes[1])
    if morph is None:
        morph = torch.zeros(axes, dtype=phases.dtype, device=phases.device)
    morph = check.batched("morph", morph, L=axes[0], N=axes[1])
    drops = check.common_drops(channel=channel.drops, phases=len(phases), morph=len(morph))
    like = check.common_type(channel.values, phases, morph)
    morph = usable_morph(channel, morph.to(*like))
    return model.cascade(geometry, channel.to(*like), phases.to(*like), morph).expand(drops, -1, -1)
