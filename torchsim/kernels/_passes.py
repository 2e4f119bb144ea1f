"""The two passes of `_stack` over a batch, for any responses and any derivative by G.

Both take `responses` [B, L, N] complex and `heights` [B, L, P]. The first leaves each row's
`work.rows` in `kept` for the second. Unless `shaping`, the heights count as constants.
"""

from numpy import ndarray

from torchsim.kernels._constants import LANES
from torchsim.kernels._reference import reference
from torchsim.kernels._simd import entry, inner, kernel, pair, put, set_entry
from torchsim.kernels._stack import (
    SENSITIVITY,
    Batch,
    Stack,
    Work,
    begin_row,
    clear_sensitivity,
    read_cascade,
    reshape,
    steer,
    sweep_back,
    sweep_forward,
)


@inner
def _set_point(
    stack: Stack,
    work: Work,
    batch: Batch,
    b: int,
    responses: ndarray,
    heights: ndarray,
    shaping: bool,
) -> None:
    """Put the gaps and the responses of row `b` into `work`."""
    begin_row(stack, work, batch, b, heights, shaping)
    if shaping:
        reshape(stack, work, batch, b, heights)
    for layer in range(len(responses)):
        for n in range(stack.atoms):
            set_entry(work.responses, layer, n, responses[layer, n])


@inner
def _copy_rows(out: ndarray, rows: ndarray) -> None:
    for plane in range(len(rows)):
        for k in range(rows.shape[1]):
            for n in range(0, rows.shape[3], LANES):
                put(out[plane], k, n, pair(rows[plane], k, n))


@kernel
def cascades(
    stack: Stack,
    work: Work,
    batch: Batch,
    responses: ndarray,
    heights: ndarray,
    shaping: bool,
    kept: ndarray,
    g: ndarray,
) -> None:
    """Fill G [B, K, M]."""
    stack_ref = reference(stack)
    work_ref = reference(work)
    for b in range(len(g)):
        _set_point(stack_ref, work_ref, reference(batch), b, responses[b], heights[b], shaping)
        steer(stack_ref, work_ref, batch.drop[b], heights[b])
        sweep_back(stack_ref, work_ref)
        read_cascade(work_ref, g[b])
        _copy_rows(kept[b], work.rows)


@kernel
def gradients(
    stack: Stack,
    work: Work,
    batch: Batch,
    responses: ndarray,
    heights: ndarray,
    shaping: bool,
    kept: ndarray,
    sensitivity: ndarray,
    by_response: ndarray,
    by_height: ndarray,
) -> None:
    """For `sensitivity` [B, K, M], fill `by_response` and add to `by_height`."""
    stack_ref = reference(stack)
    work_ref = reference(work)
    field = work.fields[SENSITIVITY]
    for b in range(len(sensitivity)):
        _set_point(stack_ref, work_ref, reference(batch), b, responses[b], heights[b], shaping)
        _copy_rows(work.rows, kept[b])
        clear_sensitivity(work_ref)
        for k in range(sensitivity.shape[1]):
            for m in range(stack.antennas):
                set_entry(field, k, m, sensitivity[b, k, m])
        sweep_forward(stack_ref, work_ref, by_height[b], shaping)
        for layer in range(by_response.shape[1]):
            for n in range(stack.atoms):
                by_response[b, layer, n] = entry(work.by_response, layer, n)
