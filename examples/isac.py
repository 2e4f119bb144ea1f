"""ISAC: the Cramér–Rao bound (CRB) of a target's direction, against two users' minimum rate.

One antenna hears the echo α·aᵀs of the known symbols s, where aᵀ = g(θ)ᵀW and α is unknown. With
d = ∂a/∂θ, the Fisher information of θ is 2·SNR·(‖d‖² − |aᴴd|²/‖a‖²), and the CRB is its inverse.
"""

import matplotlib.pyplot as plt
import torch

import torchsim

GEOMETRY = torchsim.Geometry(layers=2, atoms=(6, 6), antennas=4, gaps=1.0)
MIN_RATES = torch.tensor([1.0, 2.0, 3.0, 4.0, 5.0], dtype=torch.float64)
USER_GAIN = 5e-7  # the amplitude of each line of sight
ECHO_SNR = 10.0  # |α|² · symbols / noise, as 1 W is sent
MIN_BEAM = 2.0  # ‖a‖²; the bound alone would put the target into a null, where it is not detected
DELTA = 0.01  # radians: d is the difference between two directions beside the target's

angles = torch.tensor([-0.7, 0.6, 0.1 - DELTA, 0.1 + DELTA], dtype=torch.float64)  # users first
directions = torch.stack([angles.sin(), angles.cos(), 0 * angles], 1)
channel = torchsim.Channel.from_directions(directions.expand(len(MIN_RATES), -1, -1))


def information(g, w, min_rate):
    left, right = (g[0][:, 2:] @ w / w.norm(dim=(1, 2), keepdim=True)).unbind(1)
    a = (left + right) / 2
    d = (right - left) / (2 * DELTA)
    along_a = torch.linalg.vecdot(a, d).abs() / a.norm(dim=1)
    return 2 * ECHO_SNR * (d.norm(dim=1) ** 2 - along_a**2)


def constraints(g, w, min_rate):
    w = w / w.norm(dim=(1, 2), keepdim=True)
    rates = torchsim.rates(USER_GAIN * g[0][:, :2], w)
    on_target = (g[0][:, 2:].mean(1, keepdim=True) @ w).abs().square().sum(2)
    return torch.cat([rates - min_rate[:, None], on_target - MIN_BEAM], 1)


stack = torchsim.Stack(GEOMETRY, channel, "rsim")
free = {"w": torch.eye(4, 2, dtype=torch.cdouble).expand(len(MIN_RATES), -1, -1)}
data = {"min_rate": MIN_RATES}
found = torchsim.maximize(information, [stack], data, free, constraints, restarts=2)
print(found)

figure, axes = plt.subplots(layout="constrained")
axes.plot(MIN_RATES, found.value.rsqrt().rad2deg(), "o-")
axes.set(xlabel="Minimum rate (bit/s/Hz)", ylabel="Root of the CRB (degrees)")
figure.savefig("isac.png")
