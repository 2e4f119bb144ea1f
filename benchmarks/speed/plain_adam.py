"""Plain Adam: what a user would write instead of the fast solver, in eager float32 autograd."""

import math
import time

import numpy as np
import torch

import torchsim
from torchsim.model.channels._channel import flat_paths
from torchsim.model.shapes._projection import ColumnProjection

STEPS = 600


def plain_adam(
    problem: torchsim.Problem, steps: int = STEPS, shape: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The CPU seconds [steps] at which each step was scored, and the best sum rates [steps, B].

    It begins from zero-forcing through the flat stack, or through `shape` [L, N].
    """
    began = time.process_time()
    geometry, moves = problem.geometry, any(problem.limits.moving)
    phases = torch.zeros(problem.drops, *problem.limits.upper.shape, dtype=torch.float64)
    morph = phases.clone() if shape is None else phases + torch.from_numpy(shape)
    morph = ColumnProjection(problem.limits, morph)(morph)
    g = torchsim.cascaded_channel(geometry, problem.channel, phases, morph, passive=problem.passive)
    unit = torchsim.zero_forcing(g, 30).to(torch.complex64)
    paths, along_y = flat_paths(geometry, problem.scaled_channel.to(torch.float32))
    laterals = [geometry.lateral_squared(layer).float() for layer in range(geometry.layers)]
    phases, morph, precoder = (p.requires_grad_() for p in (phases.float(), morph.float(), unit))
    sizes = 0.2, 0.02 if problem.passive else 0.08, 0.03
    groups = zip((phases, morph, precoder), sizes, strict=True)
    optimizer = torch.optim.Adam([{"params": [p], "lr": lr} for p, lr in groups], betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    project = ColumnProjection(problem.limits, morph.detach())

    def wave(angle):
        return torch.complex(angle.cos(), angle.sin())

    def stack(heights):
        matrices, behind = [], 0.0
        for layer, gap in enumerate(geometry.layer_gaps):
            axial = gap + heights[:, layer, :, None] - behind
            distance = (laterals[layer] + axial**2).sqrt()
            size = geometry.source_area(layer) * axial / distance**2
            matrix = torch.complex(size / (2 * math.pi * distance), -size)
            matrix, behind = matrix * wave(2 * math.pi * distance), heights[:, layer, None]
            if problem.passive:
                matrix = matrix / torch.linalg.matrix_norm(matrix, 2, keepdim=True).clamp(min=1)
            matrices.append(matrix)
        along = 2 * math.pi * along_y[..., None] * heights[:, -1, None, None]
        return matrices, (paths * wave(along)).sum(2)

    rigid = None if moves else stack(morph[:1].detach())
    seconds, sums = [], []
    for _ in range(steps):
        matrices, h = rigid or stack(morph)
        field = precoder / precoder.norm(dim=(1, 2), keepdim=True)
        for layer, matrix in enumerate(matrices):
            field = wave(phases[:, layer, :, None]) * (matrix @ field)
        power = (h @ field).abs() ** 2
        total = power.sum(2) + 1
        rates = (total / (total - power.diagonal(0, 1, 2))).log2().sum(1)
        seconds.append(time.process_time() - began)
        sums.append(rates.detach().numpy())
        optimizer.zero_grad()
        (-rates.sum()).backward()
        optimizer.step()
        schedule.step()
        if moves:
            with torch.no_grad():
                morph.copy_(project(morph))
    return np.array(seconds), np.maximum.accumulate(sums)
