"""The engine for CPUs: lays a problem out for the Numba kernels."""

import sys
import threading
from typing import Any

import numpy as np
import torch
from numba.core import event
from torch import Tensor

from torchsim.kernels._constants import BLOCK, LANES, MEMORY
from torchsim.kernels._jit import collector_paused
from torchsim.kernels._search import run_sweeps
from torchsim.kernels._stack import Stack, Work
from torchsim.kernels._steps import ADAM, GRADIENT, LBFGS, run_steps
from torchsim.model.shapes._projection import isotonic_bounds
from torchsim.problem._problem import Problem
from torchsim.solvers._stepper import PLAIN_RULE
from torchsim.solvers.fast._state import State, padded, row_length

_FIRST_CALL = threading.Lock()
_ALIGNMENT = 16  # float32 numbers in a cache line


class _CompileNotice(event.Listener):
    """Explains the pause on a terminal. Loading from the cache raises no such event."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is self._kernel and sys.stderr and sys.stderr.isatty():
            print("torchsim: compiling a CPU kernel, once per installation", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


def _zeros(*shape: int) -> np.ndarray:
    """float32 on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    flat = np.zeros(size + _ALIGNMENT, np.float32)
    skip = -(flat.ctypes.data // flat.itemsize) % _ALIGNMENT
    return flat[skip : skip + size].reshape(shape)


def _stack(problem: Problem, length: int) -> Stack:
    geometry, limits, atoms = problem.geometry, problem.limits, problem.geometry.atoms_per_layer
    shift, lower, upper = isotonic_bounds(limits)
    bounds = np.stack([shift.repeat(atoms, 1), lower, upper, limits.lower, limits.upper])
    areas = np.array([[geometry.source_area(layer)] for layer in range(geometry.layers)])
    rows = limits.lateral_rows
    high, low = (side + (1 + geometry.layers) * atoms for side in (rows.high, rows.low))
    return Stack(
        atoms=atoms,
        antennas=geometry.antennas,
        levels=0 if problem.bits is None else 2**problem.bits,
        diagonal=problem.precoding == "diagonal",
        whole_layers=problem.architecture == "dsim",
        # The padding lies off the axis, so that no distance in it is zero.
        first_lateral=padded(geometry.lateral_squared(0).T, length, 1.0).numpy(),
        lateral=padded(geometry.lateral_squared(1), length, 1.0).numpy(),
        area=padded(torch.from_numpy(areas.repeat(atoms, 1)), length).numpy(),
        widths=np.array(geometry.layer_gaps),
        moves=np.array(limits.moving),
        changes=np.array(limits.changing),
        bounds=padded(torch.from_numpy(bounds), length).numpy(),
        row_atoms=np.stack([*np.divmod(high, atoms), *np.divmod(low, atoms)], 1).astype(np.uint32),
        row_bounds=rows.bound.astype(np.float32),
    )


def _work(problem: Problem, length: int) -> Work:
    layers, users, antennas = problem.geometry.layers, problem.users, problem.geometry.antennas
    columns, feeds = (-(-count // BLOCK) * BLOCK for count in (users, antennas))
    changing_norms = problem.passive and any(problem.limits.moving)
    assert length % LANES == 0
    return Work(
        gaps=_zeros(layers, length, 4, length),
        divisors=np.ones(layers),
        responses=_zeros(layers, 2, length),
        rows=_zeros(layers + 1, columns, 2, length),
        fields=_zeros(2, columns, 2, length),
        feeds=_zeros(2, feeds, 2, length),
        h_slope=_zeros(columns, 2, length),
        vectors=_zeros(layers, 2, BLOCK, 2, length) if changing_norms else None,
        plane=_zeros(2, length),
        spare=_zeros(4, 2 * layers + 1, length),
        shares=np.zeros(MEMORY),
        cascade=np.zeros((users, antennas), complex),
        small=np.zeros((3, columns, columns), complex),
        share=np.zeros(users),
        sinr=np.zeros(users),
        by_sinr=np.zeros(users),
        by_share=np.zeros(users),
        exponent=problem._objective._exponent or 1.0,
    )


class NumbaEngine:
    """An `Engine` for one thread. Its kernels release the GIL."""

    adam_rule = PLAIN_RULE

    def __init__(self, problem: Problem) -> None:
        length = row_length(problem)
        self._stack, self._work = _stack(problem, length), _work(problem, length)
        self._ready: set[Any] = set()

    def _call(self, kernel: Any, state: State, *arguments: Any) -> None:
        arrays = State._make(part.numpy() for part in state)
        if kernel in self._ready:
            kernel(self._stack, self._work, arrays, *arguments)
            return
        # An empty batch loads or compiles the kernel, and so holds the lock for nothing else.
        notice = event.install_listener("numba:compile", _CompileNotice(kernel))
        with _FIRST_CALL, notice, collector_paused():
            kernel(self._stack, self._work, State._make(part[:0] for part in arrays), *arguments)
        self._ready.add(kernel)
        self._call(kernel, state, *arguments)

    def _steps(self, state: State, method: int, shaping: bool, sizes: Tensor, out: Tensor) -> None:
        self._call(run_steps, state, method, shaping, sizes.contiguous().numpy(), out.numpy())

    def gradient(self, state: State, shaping: bool) -> Tensor:
        gradients = torch.empty_like(state.x)
        self._steps(state, GRADIENT, shaping, state.x[0], gradients)
        return gradients

    def adam(self, state: State, rates: Tensor, shaping: bool) -> None:
        self._steps(state, ADAM, shaping, rates, state.x)

    def lbfgs(self, state: State, scales: Tensor, steps: int, shaping: bool) -> None:
        self._steps(state, LBFGS, shaping, scales.expand(steps, -1), state.x)

    def search(self, state: State, slack: Tensor, scale: Tensor) -> None:
        self._call(run_sweeps, state, slack.flatten(1).numpy(), scale.contiguous().numpy())
        self.gradient(state, False)
