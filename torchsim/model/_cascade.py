"""The channel through the whole stack, in any propagation model."""

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import Hardware
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel


def cascaded_channel(
    geometry: Geometry,
    channel: Channel,
    phases: check.ArrayLike,
    morph: check.ArrayLike = None,
    *,
    passive: bool = False,
    propagation: str | Propagation = "diffraction",
    atom: Atom | None = None,
    band: Band | None = None,
    states: check.ArrayLike = None,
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
        atom: An `Atom` or an `AtomTable`; ideal by default. With a table, each atom takes the state
            whose delay is nearest to its phase, with a straight-through gradient.
        band: The subcarriers; by default one.
        states: A design's `states`, to tell apart rows of a table that have the same phase.

    Returns:
        [B, K, M], complex, in linear amplitude; [B, F, K, M] over F > 1 subcarriers.

    Example:
        >>> from torchsim import sample_channels
        >>> cascaded_channel(Geometry(), sample_channels(3), torch.zeros(6, 36)).shape
        torch.Size([3, 4, 6])
    """
    hardware = Hardware(geometry, passive=passive, propagation=propagation, atom=atom, band=band)
    hardware.require_gradient("cascaded_channel")
    hardware.check(channel)
    axes = geometry.layers, geometry.atoms_per_layer
    phases = check.batched("phases", phases, L=axes[0], N=axes[1])
    if morph is None:
        morph = torch.zeros(axes, dtype=phases.dtype, device=phases.device)
    morph = check.batched("morph", morph, L=axes[0], N=axes[1])
    drops = check.common_drops(channel=channel.drops, phases=len(phases), morph=len(morph))
    like = check.common_type(channel.values, phases, morph)
    if states is not None:
        states = check.batched("states", states, L=axes[0], N=axes[1]).to(like[0], torch.long)
    angles = hardware.controls.angles_of(phases.to(*like), states)
    g = hardware.transfer([channel.to(*like)], angles, morph.to(*like))
    return g.expand(drops, -1, -1, -1).squeeze(1)
