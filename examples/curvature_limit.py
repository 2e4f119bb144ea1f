"""Train a stack whose layers can bend only gently: a limit on curvature, through cvxpylayers."""

import cvxpy as cp
import torch

import torchsim

geometry = torchsim.Geometry(layers=3, atoms=(4, 4), thickness=3.0)
columns, rows = geometry.atoms
MAX_CURVATURE = 0.05  # the second difference of the heights along x and z, in wavelengths


def curvature_limit(heights):
    """`heights` is a cvxpy expression [layers, atoms]."""
    layers = [cp.reshape(layer, (rows, columns), order="C") for layer in heights]
    return [cp.abs(cp.diff(y, 2, axis=axis)) <= MAX_CURVATURE for y in layers for axis in (0, 1)]


project = torchsim.MorphProjection(geometry, "sfim", constraints=curvature_limit)
channel = torchsim.sample_channels(4, users=2, seed=0)
sim = torchsim.SIM(geometry, "sfim")
optimizer = torch.optim.Adam(
    [
        {"params": [layer.phases for layer in sim.layers], "lr": 0.2},
        {"params": [layer.morph for layer in sim.layers], "lr": 0.02},
    ]
)

for step in range(31):
    # The stack takes the projected shape, and the gradient passes through the projection.
    cascade = torchsim.cascaded_channel(geometry, channel, sim.phases, project(sim.morph))
    precoder = torchsim.wmmse(cascade.detach(), iterations=10)
    sum_rate = torchsim.rates(cascade, precoder).sum(1).mean()
    optimizer.zero_grad()
    (-sum_rate).backward()
    optimizer.step()
    if step % 10 == 0:
        print(f"step {step:2}: {sum_rate:.2f} bit/s/Hz")

with torch.no_grad():
    sim.load_design(torchsim.Design(sim.phases, project(sim.morph), precoder[0]))
    surfaces = sim.morph.view(-1, rows, columns)
    curvature = max(surfaces.diff(2, dim).abs().max() for dim in (1, 2))
    print(f"largest height {surfaces.abs().max():.3f}, largest curvature {curvature:.3f}")
