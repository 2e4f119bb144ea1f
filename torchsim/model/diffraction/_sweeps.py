"""The two sweeps through a chain of gaps: from the users, and from the antennas."""

from collections.abc import Sequence

from torch import Tensor

from torchsim.model.diffraction._gaps import Gap


def seen_from_layers(gaps: Sequence[Gap], responses: Tensor, h: Tensor) -> list[Tensor]:
    """The users' channels from each plane, for the atom responses [B, L, N] and h [B, K, N].

    Item 0 is the cascaded channel [B, K, M] from the antennas, item `l + 1` is [B, K, N] from
    just after the phase shifts of layer `l`, and so the last item is `h`.
    """
    rows = [h]
    for layer in reversed(range(len(gaps))):
        rows.append(gaps[layer].backward(rows[-1] * responses[:, layer, None]))
    return rows[::-1]


def leaving_layers(gaps: Sequence[Gap], responses: Tensor, feed: Tensor) -> list[Tensor]:
    """The field that leaves each plane: item 0 is `feed` [B, C, M], item `l + 1` is [B, C, N]."""
    fields = [feed]
    for layer, gap in enumerate(gaps):
        fields.append(gap.forward(fields[-1]) * responses[:, layer, None])
    return fields
