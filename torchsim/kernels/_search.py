"""CPU kernel for the per-atom search over states in the paper's model.

G is linear in each response. With the rows R and the divisors c of `_stack`, and the field A[m, n]
that arrives at atom n of layer l from antenna m, a change δ of that atom's response gives

    G[k, m] += δ/c_l · R_{l+1}[k, n] · A[m, n].

A sweep takes the layers from the antennas on. So R, which depends on the later layers only, stays
right, and A is carried along. `search` is a `StateSearch`.
"""

from typing import Any

from numpy import ndarray

from torchsim.kernels._constants import BLOCK, IM, LANES, RE
from torchsim.kernels._rates import RateWork, sensitivity, utility
from torchsim.kernels._reference import reference
from torchsim.kernels._simd import (
    PLAIN_FALSE,
    add_product,
    entry,
    inner,
    kernel,
    pair,
    put,
    set_entry,
    zero,
)
from torchsim.kernels._stack import (
    SENSITIVITY,
    SPARE_FIELD,
    Batch,
    Stack,
    Work,
    begin_row,
    read_cascade,
    sources_of,
    steer,
    sweep_back,
    turn,
)
from torchsim.kernels._waves import forward

_ONLY_RESPONSE = 0  # the row of `search.responses`: in this model an atom has just one


@inner
def _moved(level: int, move: int, count: int) -> int:
    """(level + move) % count, without a division."""
    moved = level + move
    if moved >= count:
        moved -= count
    return moved


@inner
def _add_atom(g: ndarray, rows: ndarray, field: ndarray, n: int, change: complex) -> None:
    """G[k, m] += change · rows[k, n] · field[m, n]."""
    for k in range(g.shape[0]):
        left = change * entry(rows, k, n)
        for m in range(g.shape[1]):
            g[k, m] += left * entry(field, m, n)


@inner
def _linear_gains(g: ndarray, by_g: ndarray, rows: ndarray, field: ndarray, out: ndarray) -> None:
    """out[0, n] = Σ by_g[k, m] rows[k, n] field[m, n]: the derivative by `_add_atom`'s change."""
    for n in range(0, rows.shape[2], LANES):
        sums = zero()
        for k in range(g.shape[0]):
            mixed = zero()
            for m in range(g.shape[1]):
                mixed = add_product(mixed, *pair(field, m, n), by_g[k, RE, m], by_g[k, IM, m])
            sums = add_product(sums, *mixed, *pair(rows, k, n))
        put(out, 0, n, sums)


@inner
def _steepest_level(search: Any, level: int, by_response: complex, least_gain: float) -> int:
    """The level that gains most to first order, or `level` if none gains over `least_gain`."""
    table = search.responses[_ONLY_RESPONSE]
    best_gain = least_gain
    best_level = level
    for move in search.moves:
        trial = _moved(level, move, len(table))
        gain = (by_response * (table[trial] - table[level])).real
        if gain > best_gain:
            best_gain = gain
            best_level = trial
    return best_level


@inner
def _sweep_layer(
    work: Work, search: Any, rates: RateWork, b: int, layer: int, field: ndarray, slack: ndarray
) -> None:
    """Give each atom its best move. If `search.screened`, only the gradient's choice is tried."""
    g = rates.cascade
    share = search.share[b]
    terms = search.terms[b]
    table = search.responses[_ONLY_RESPONSE]
    rows = work.rows[layer + 1]
    scale = 1 / work.divisors[layer]
    atoms = len(slack)
    levels = search.levels[b, layer * atoms :]

    # The gradient is taken once for the layer, before any of its atoms moves.
    value = utility(rates, share, terms)
    by_g = work.fields[SENSITIVITY]
    by_change = work.fields[SPARE_FIELD]
    sensitivity(rates, share, by_g)
    _linear_gains(g, by_g, rows, field, by_change)

    for n in range(atoms):
        level = levels[n]
        least_gain = -search.scale[b] * slack[n]
        steepest = _steepest_level(search, level, scale * entry(by_change, 0, n), least_gain)
        if search.screened and steepest == level:
            continue
        best_value = value + least_gain
        best_level = level
        level_in_g = level  # G goes from trial to trial, and is put right at the end
        for move in search.moves:
            trial = _moved(level, move, len(table))
            if trial == steepest or not search.screened:
                _add_atom(g, rows, field, n, scale * (table[trial] - table[level_in_g]))
                level_in_g = trial
                trial_value = utility(rates, share, terms)
                if trial_value > best_value:
                    best_value = trial_value
                    best_level = trial
        if best_level != level_in_g:
            _add_atom(g, rows, field, n, scale * (table[best_level] - table[level_in_g]))
        if best_level != level:
            value = best_value
            levels[n] = best_level
            set_entry(work.responses, layer, n, table[best_level])


@inner
def _sweep(stack: Stack, work: Work, search: Any, rates: RateWork, b: int, slack: ndarray) -> None:
    """Visit every atom once; `slack` is [L·N]."""
    sweep_back(stack, work)
    read_cascade(work, rates.cascade)
    field = work.feeds[0]
    arriving = work.feeds[1]
    for m in range(len(field)):  # the identity: in column m, only antenna m sends
        for source in range(stack.antennas):
            field[m, RE, source] = 1.0 if m == source else 0.0
            field[m, IM, source] = 0.0
    for layer in range(len(stack.widths)):
        for m in range(0, len(field), BLOCK):
            forward(work.gaps[layer], sources_of(stack, layer), field[m:], arriving[m:])
        layer_slack = slack[layer * stack.atoms : (layer + 1) * stack.atoms]
        _sweep_layer(work, search, rates, b, layer, arriving, layer_slack)
        turn(work, layer, arriving, arriving)
        field, arriving = arriving, field


@kernel
def run_sweeps(
    stack: Stack, work: Work, batch: Batch, heights: ndarray, search: Any, rates: RateWork
) -> None:
    """Run a `StateSearch` for every row of the batch, whose `heights` are [B, L, P]."""
    stack_ref = reference(stack)
    work_ref = reference(work)
    shaping = PLAIN_FALSE
    for b in range(len(heights)):
        begin_row(stack_ref, work_ref, reference(batch), b, heights[b], shaping)
        steer(stack_ref, work_ref, batch.drop[b], heights[b])
        for layer in range(len(stack.widths)):
            for n in range(stack.atoms):
                level = search.levels[b, layer * stack.atoms + n]
                set_entry(work.responses, layer, n, search.responses[_ONLY_RESPONSE, level])
        for slack in search.slack:
            _sweep(stack_ref, work_ref, reference(search), reference(rates), b, slack)
