"""The channel through the whole stack, in any propagation model."""

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import Hardware
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.diffraction._chain import chain_cascade, is_chain
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS, all_flexible, simplest_shape
from torchsim.model.shapes._limits import LayerKind, ShapeLimits, kept_limits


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
    check_fits(geometry, channel)
    axes = {"L": geometry.layers, "N": geometry.atoms_per_layer}
    phases = check.batched("phases", phases, complex_valued=False, **axes)
    like = check.common_type(channel.values, phases)
    if morph is not None:
        morph = check.batched("morph", morph, complex_valued=False, **axes)
        like = check.common_type(channel.values, phases, morph)
        morph = check.cast(morph, *like)
    if states is not None:
        states = check.batched("states", states, complex_valued=False, **axes)
        states = states.to(like[0], torch.long)
    channel = channel._like(*like)
    phases = check.cast(phases, *like)
    shapes = 1 if morph is None else morph.shape[0]
    drops = check.common_drops(channel=channel.drops, phases=phases.shape[0], morph=shapes)

    if is_chain(propagation, atom, band) and not channel._has_subcarriers:
        kinds, morph = _kinds(geometry, channel, morph)
        g = chain_cascade(geometry, channel, phases, morph, kinds, check.flag("passive", passive))
        return g if g.shape[0] == drops else g.expand(drops, -1, -1)

    hardware = Hardware(geometry, passive=passive, propagation=propagation, atom=atom, band=band)
    hardware.require_gradient("cascaded_channel")
    hardware.check(channel)
    limits = None
    if morph is None:
        limits = ShapeLimits.of(geometry, "rsim", False)
        morph = torch.zeros_like(phases[:1])
    elif not _is_worth_reading(geometry, morph) and geometry.morph_range > 0:
        limits = ShapeLimits.of(geometry, "sfim", False)
    g = hardware.transfer([channel], hardware.controls.angles_of(phases, states), morph, limits)
    return g.expand(drops, -1, -1, -1).squeeze(1)


def _is_worth_reading(geometry: Geometry, morph: Tensor) -> bool:
    """Looking for flat layers stalls a GPU. It pays for large ones, which then need no matrix."""
    return morph.is_cpu or geometry.atoms_per_layer >= FFT_MIN_ATOMS


def _kinds(
    geometry: Geometry, channel: Channel, morph: Tensor | None
) -> tuple[tuple[LayerKind, ...], Tensor | None]:
    """How each layer must be taken to move, and the heights for that."""
    if morph is None:
        return kept_limits(geometry, "rsim", ()).kinds, None
    kinds = all_flexible(geometry.layers)
    if _is_worth_reading(geometry, morph):
        kinds, morph = simplest_shape(morph)
    if channel.matrix is not None:
        kinds = (*kinds[:-1], "rigid")
    return kinds, morph
