"""CPU kernel for `ColumnProjection`."""

import math

from numpy import ndarray

from torchsim.kernels._constants import LANES
from torchsim.kernels._simd import inner, kernel, load, maximum, minimum, splat, store


@inner
def project(bounds: ndarray, heights: ndarray, out: ndarray) -> None:
    """From `heights` [L, P] to `out`; see `ColumnProjection.kernel_bounds`."""
    layers = bounds.shape[1]
    for n in range(0, heights.shape[1], LANES):
        rest = splat(0.0)
        for layer in range(layers):
            rest += load(heights, (layer, n)) - load(bounds, (0, layer, n))
            store(out, (layer, n), -math.inf)
        for first in range(layers):
            block, least = rest, load(bounds, (2, first, n))
            for last in range(layers - 1, first - 1, -1):
                mean = maximum(block * (1 / (last - first + 1)), load(bounds, (1, last, n)))
                least = minimum(least, mean)
                store(out, (last, n), maximum(load(out, (last, n)), least))
                block -= load(heights, (last, n)) - load(bounds, (0, last, n))
            rest -= load(heights, (first, n)) - load(bounds, (0, first, n))
        for layer in range(layers):
            height = load(out, (layer, n)) + load(bounds, (0, layer, n))
            height = maximum(height, load(bounds, (3, layer, n)))
            store(out, (layer, n), minimum(height, load(bounds, (4, layer, n))))


@kernel
def project_all(bounds: ndarray, heights: ndarray, out: ndarray) -> None:
    for b in range(len(heights)):
        project(bounds, heights[b], out[b])
