"""CPU kernel for `ColumnProjection`.

The atoms behind each other form a column. Less a shift, its heights v must not fall from layer to
layer. The nearest such heights are a bounded isotonic regression:

    z[i] = max over s ≤ i of min over t ≥ i of clip(mean(v[s..t]), lower[t], upper[s]).
"""

import math

from numpy import ndarray

from torchsim.kernels._constants import LANES
from torchsim.kernels._simd import inner, kernel, load, maximum, minimum, splat, store

# The rows of `ColumnProjection.kernel_bounds` [5, L, P].
_SHIFT = 0
_SHIFTED_LOWER = 1
_SHIFTED_UPPER = 2
_LOWER = 3
_UPPER = 4


@inner
def project(bounds: ndarray, heights: ndarray, out: ndarray) -> None:
    """From `heights` [L, P] to `out`, which must be another array."""
    layers = bounds.shape[1]
    for n in range(0, heights.shape[1], LANES):
        tail_sum = splat(0.0)  # of v[s..], for the s below
        for layer in range(layers):
            tail_sum += load(heights, (layer, n)) - load(bounds, (_SHIFT, layer, n))
            store(out, (layer, n), -math.inf)
        for s in range(layers):
            block_sum = tail_sum  # of v[s..t]
            least = load(bounds, (_SHIFTED_UPPER, s, n))
            # As t falls, `least` is the minimum over all later t, which z[t] needs.
            for t in range(layers - 1, s - 1, -1):
                mean = block_sum * (1 / (t - s + 1))
                least = minimum(least, maximum(mean, load(bounds, (_SHIFTED_LOWER, t, n))))
                store(out, (t, n), maximum(load(out, (t, n)), least))
                block_sum -= load(heights, (t, n)) - load(bounds, (_SHIFT, t, n))
            tail_sum -= load(heights, (s, n)) - load(bounds, (_SHIFT, s, n))
        for layer in range(layers):
            height = load(out, (layer, n)) + load(bounds, (_SHIFT, layer, n))
            # This only removes rounding, so that rigid layers are exactly flat.
            height = maximum(height, load(bounds, (_LOWER, layer, n)))
            store(out, (layer, n), minimum(height, load(bounds, (_UPPER, layer, n))))


@kernel
def project_all(bounds: ndarray, heights: ndarray, out: ndarray) -> None:
    """`project` for `heights` [B, L, P]."""
    for b in range(len(heights)):
        project(bounds, heights[b], out[b])
