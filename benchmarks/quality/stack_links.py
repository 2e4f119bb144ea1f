"""The links of `several_stacks`, and the loop that a user would write for them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchsim as ts
from torchsim.model.shapes._projection import ColumnProjection

GEOMETRY = ts.Geometry(layers=3, atoms=(6, 6), antennas=6, gaps=1.0)
USERS = 4
SITES = 3
PATHS = 8  # between two stacks

ADAM_STEPS = 400
_PHASE_STEP = {"diffraction": 0.2, "dipoles": 0.1}
_HEIGHT_STEP = 0.02
_FREE_STEP = 0.05
_PENALTY = 3.0  # on the square of what a constraint lacks; the best of six pairs with the margin
_MARGIN = 0.2  # such a penalty ends below its target, so it aims this much higher


class Link(NamedTuple):
    """The first arguments of `maximize`."""

    value: Callable[..., Tensor]
    stacks: list[ts.Stack]
    data: dict[str, Tensor]
    free: dict[str, Tensor]
    constraints: Callable[..., Tensor] | None = None


def drawn_arrays(drops: int, seed: int, sites: int = SITES) -> dict[str, np.ndarray]:
    """With the names and shapes of network_drops.npz."""
    random = np.random.default_rng(seed)
    arrays = {"link_gain": 2e-8 * random.normal(size=(drops, PATHS, 2)) @ [1, 1j]}
    for end in ("sender", "receiver"):
        arrays[f"{end}_azimuth"] = random.uniform(-0.8 * np.pi, -0.2 * np.pi, (drops, PATHS))
        arrays[f"{end}_zenith"] = random.uniform(0.2 * np.pi, 0.8 * np.pi, (drops, PATHS))
    users = ts.sample_channels((1 + sites) * drops, USERS, seed, broadside=True)
    for part in ("gain", "azimuth", "zenith"):
        by_stack = getattr(users, part).unflatten(0, (-1, drops)).numpy()
        arrays[f"uplink_{part}"] = by_stack[0]
        arrays[f"site_{part}"] = by_stack[1:]
    return arrays


def both_ends(arrays, **hardware) -> Link:
    """The capacity of G_receiverᵀ diag(gain) G_sender at 25 dBm."""

    def value(g, gain):
        return ts.capacity(g[1].mT @ (gain[..., None] * g[0]), power_dbm=25)

    stacks = []
    for end in ("sender", "receiver"):
        azimuth = arrays[f"{end}_azimuth"][..., None]
        zenith = arrays[f"{end}_zenith"][..., None]
        paths = ts.Channel.from_paths(np.ones_like(azimuth), azimuth, zenith)
        stacks.append(ts.Stack(GEOMETRY, paths, **hardware))
    return Link(value, stacks, {"gain": torch.from_numpy(arrays["link_gain"])}, {})


def cell_free(arrays, **hardware) -> Link:
    """The sum rate of users whom all sites serve, each site with 20 dBm."""
    sites = zip(arrays["site_gain"], arrays["site_azimuth"], arrays["site_zenith"], strict=True)
    stacks = [ts.Stack(GEOMETRY, ts.Channel.from_paths(*site), **hardware) for site in sites]
    return downlink(stacks, watts=0.1)


def downlink(stacks: list[ts.Stack], watts: float) -> Link:
    """The sum rate with a free precoder, which begins at random; each stack sends `watts`."""

    def value(g, w):
        w = w * (watts**0.5 / torch.linalg.vector_norm(w, dim=(2, 3), keepdim=True))
        return ts.rates(torch.cat(g, 2), w.flatten(1, 2)).sum(1)

    first = stacks[0]
    shape = first.drops, len(stacks), first.geometry.antennas, first.channel.users
    w = torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    return Link(value, stacks, {}, {"w": w})


def uplink(arrays, **hardware) -> Link:
    """The sum rate with MMSE combining, at most 20 dBm for each user, and a minimum rate."""
    least = 2.0 if hardware["propagation"] == "dipoles" else 0.8

    def rates(g, back_off):
        return ts.uplink_rates(g[0], power_dbm=20 - back_off.square())

    def value(g, back_off):
        return rates(g, back_off).sum(1)

    def constraints(g, back_off):
        return rates(g, back_off) - least

    parts = (arrays[f"uplink_{part}"] for part in ("gain", "azimuth", "zenith"))
    stack = ts.Stack(GEOMETRY, ts.Channel.from_paths(*parts), **hardware)
    return Link(value, [stack], {}, {"back_off": torch.ones(stack.drops, USERS)}, constraints)


def plain_adam(link: Link, steps: int = ADAM_STEPS) -> Tensor:
    """[B]: the best value among the steps that met all constraints, or −∞ if none did.

    It works in float32 on `cascaded_channel`, with a cosine schedule, from the start of `maximize`.
    """
    stacks = link.stacks
    channels = [stack.channel.to(torch.float32) for stack in stacks]
    data = {name: _in_single(part) for name, part in link.data.items()}
    free = {name: _in_single(part).requires_grad_() for name, part in link.free.items()}
    phases = [_zeros(stack) for stack in stacks]
    morph = [_zeros(stack) if any(stack.limits.moving) else None for stack in stacks]
    projections = [
        (heights, ColumnProjection(stack.limits, heights.detach()))
        for stack, heights in zip(stacks, morph, strict=True)
        if heights is not None
    ]
    groups = [
        {"params": phases, "lr": _PHASE_STEP[stacks[0].propagation]},
        {"params": [heights for heights, _ in projections], "lr": _HEIGHT_STEP},
        {"params": list(free.values()), "lr": _FREE_STEP},
    ]
    optimizer = torch.optim.Adam(groups, maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    best = torch.full((stacks[0].drops,), -torch.inf)
    for _ in range(steps):
        g = [
            ts.cascaded_channel(stack.geometry, *design, propagation=stack.propagation)
            for stack, *design in zip(stacks, channels, phases, morph, strict=True)
        ]
        value = link.value(g, **data, **free)
        reached = value.detach()
        if link.constraints is not None:
            slack = link.constraints(g, **data, **free)
            reached = reached.where((slack >= 0).all(1), -torch.inf)
            value = value - _PENALTY * (_MARGIN - slack).relu().square().sum(1)
        best = best.maximum(reached)
        optimizer.zero_grad()
        value.sum().backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            for heights, project in projections:
                heights.copy_(project(heights))
    return best.double()


def _zeros(stack: ts.Stack) -> Tensor:
    return torch.zeros(stack.drops, *stack.limits.upper.shape, requires_grad=True)


def _in_single(values: Tensor) -> Tensor:
    return values.to(torch.complex64 if values.is_complex() else torch.float32, copy=True)
