"""CPU kernel for the per-atom search over states in the paper's model."""

from typing import Any

from numpy import ndarray

from torchsim.kernels._constants import BLOCK, LANES
from torchsim.kernels._rates import RateWork, sensitivity, utility
from torchsim.kernels._reference import reference
from torchsim.kernels._simd import add_product, entry, inner, kernel, pair, put, zero
from torchsim.kernels._stack import (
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


@inner
def _add_atom(g: ndarray, rows: ndarray, field: ndarray, n: int, change: complex) -> None:
    for k in range(g.shape[0]):
        left = change * entry(rows, k, n)
        for m in range(g.shape[1]):
            g[k, m] += left * entry(field, m, n)


@inner
def _linear_gains(g: ndarray, by_g: ndarray, rows: ndarray, field: ndarray, out: ndarray) -> None:
    """If c is added to atom n's response, the value gains about Re(c · out[0, n])."""
    for n in range(0, rows.shape[2], LANES):
        sums = zero()
        for k in range(g.shape[0]):
            mixed = zero()
            for m in range(g.shape[1]):
                mixed = add_product(mixed, *pair(field, m, n), by_g[k, 0, m], by_g[k, 1, m])
            sums = add_product(sums, *mixed, *pair(rows, k, n))
        put(out, 0, n, sums)


@inner
def _sweep_layer(
    work: Work, search: Any, rates: RateWork, b: int, layer: int, field: ndarray, slack: ndarray
) -> None:
    """Give each atom its best move. If `search.screened`, only the gradient's choice is tried."""
    g, share, terms, table = rates.cascade, search.share[b], search.terms[b], search.responses[0]
    rows, scale, atoms = work.rows[layer + 1], 1 / work.divisors[layer], len(slack)
    value = utility(rates, share, terms)
    sensitivity(rates, share, work.fields[0])
    _linear_gains(g, work.fields[0], rows, field, work.fields[1])
    for n in range(atoms):
        level, allowed = search.levels[b, layer * atoms + n], -search.scale[b] * slack[n]
        linear, steepest, preferred = scale * entry(work.fields[1], 0, n), allowed, level
        for move in search.moves:
            trial = level + move - len(table) * (level + move >= len(table))
            gain = (linear * (table[trial] - table[level])).real
            if gain > steepest:
                steepest, preferred = gain, trial
        if search.screened and preferred == level:
            continue
        best, chosen, current = value + allowed, level, level
        for move in search.moves:
            trial = level + move - len(table) * (level + move >= len(table))
            if trial == preferred or not search.screened:
                _add_atom(g, rows, field, n, scale * (table[trial] - table[current]))
                current, found = trial, utility(rates, share, terms)
                if found > best:
                    best, chosen = found, trial
        if chosen != current:
            _add_atom(g, rows, field, n, scale * (table[chosen] - table[current]))
        if chosen != level:
            value, search.levels[b, layer * atoms + n] = best, chosen
            _set_response(work, layer, n, table[chosen])


@inner
def _set_response(work: Work, layer: int, n: int, value: complex) -> None:
    work.responses[layer, 0, n], work.responses[layer, 1, n] = value.real, value.imag


@inner
def _sweep(stack: Stack, work: Work, search: Any, rates: RateWork, b: int, slack: ndarray) -> None:
    sweep_back(stack, work)
    read_cascade(work, rates.cascade)
    field, arriving, atoms = work.feeds[0], work.feeds[1], stack.atoms
    for m in range(len(field)):
        for source in range(stack.antennas):
            field[m, 0, source], field[m, 1, source] = m == source, 0
    for layer in range(len(stack.widths)):
        for m in range(0, len(field), BLOCK):
            forward(work.gaps[layer], sources_of(stack, layer), field[m:], arriving[m:])
        _sweep_layer(
            work, search, rates, b, layer, arriving, slack[layer * atoms : (layer + 1) * atoms]
        )
        turn(work, layer, arriving, arriving)
        field, arriving = arriving, field


@kernel
def run_sweeps(
    stack: Stack, work: Work, batch: Batch, heights: ndarray, search: Any, rates: RateWork
) -> None:
    """Run a `StateSearch` for every row of the batch, whose `heights` are [B, L, P]."""
    fixed, scratch = reference(stack), reference(work)
    for b in range(len(heights)):
        begin_row(fixed, scratch, reference(batch), b, heights[b], b < 0)
        steer(fixed, scratch, batch.drop[b], heights[b])
        for layer in range(len(stack.widths)):
            for n in range(stack.atoms):
                level = search.levels[b, layer * stack.atoms + n]
                _set_response(scratch, layer, n, search.responses[0, level])
        for slack in search.slack:
            _sweep(fixed, scratch, reference(search), reference(rates), b, slack)
