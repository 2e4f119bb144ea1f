"""Cell-free MIMO: three stacks serve four users together, each stack within its own power limit.

The precoder is a free variable. The users hear the stacks' G side by side, as one large array.
"""

import matplotlib.pyplot as plt
import torch

import torchsim

GEOMETRY = torchsim.Geometry(layers=2, atoms=(5, 5), antennas=2, gaps=1.0)
LIMITS_W = torch.tensor([0.4, 0.2, 0.1], dtype=torch.float64)
DROPS = 2
USERS = 4

channels = [torchsim.sample_channels(DROPS, USERS, seed, broadside=True) for seed in range(3)]
stacks = [torchsim.Stack(GEOMETRY, channel, "rsim") for channel in channels]


def rates(g, w):
    """[B, users] for the precoders w [B, stacks, antennas, users], in √W."""
    return torchsim.rates(torch.cat(g, 2), w.flatten(1, 2))


def spare_power(g, w):
    return LIMITS_W - w.abs().square().sum((2, 3))


first_w = torch.full((DROPS, len(stacks), GEOMETRY.antennas, USERS), 0.1 + 0j)
found = torchsim.maximize(
    lambda g, w: rates(g, w).sum(1), stacks, free={"w": first_w}, constraints=spare_power
)
print(found)

figure, axes = plt.subplots(layout="constrained")
names = [f"Stack {index}" for index in range(len(stacks))]
watts = found.free["w"][0].abs().square().sum(1)  # [stacks, users], in the first drop
for user, rate in enumerate(rates(found.channels, found.free["w"])[0]):
    label = f"User {user}: {rate:.1f} bit/s/Hz"
    axes.bar(names, watts[:, user], bottom=watts[:, :user].sum(1), label=label)
axes.plot(names, LIMITS_W, "k_", markersize=40, label="Limit")
axes.set(ylabel="Power (W)")
axes.legend(markerscale=0.5)
figure.savefig("cell_free.png")
