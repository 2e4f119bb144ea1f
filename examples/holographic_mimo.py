"""Holographic MIMO: the capacity of a link with a stack at each end, rigid against morphing.

Each path leaves the sender in one direction, and reaches the receiver from another. Waves go alike
both ways, so the receiver is a stack that sends, with its G transposed. The model is that of
coupled dipoles, in which morphing cannot win by amplifying.
"""

import matplotlib.pyplot as plt
import numpy as np

import torchsim

GEOMETRY = torchsim.Geometry(layers=2, atoms=(4, 4), antennas=4, gaps=1.0)
POWER_DBM = np.array([10.0, 20.0, 30.0])
PATHS = 8

# One link, repeated as one drop for each power.
random = np.random.default_rng(0)
directions = random.uniform([-1, 1, -1], [1, 1, 1], (2, 1, PATHS, 3)).repeat(len(POWER_DBM), 1)
ends = [torchsim.Channel.from_directions(own) for own in directions]
gain = 1e-7 * random.normal(size=(1, PATHS, 2)).repeat(len(POWER_DBM), 0) @ [1, 1j]


def capacity(g, gain, power_dbm):
    sender, receiver = g  # each [B, paths, antennas]
    return torchsim.capacity(receiver.mT @ (gain[..., None] * sender), power_dbm)


found = {}
for name, architecture in {"Rigid": "rsim", "Morphing": "sfim"}.items():
    stacks = [torchsim.Stack(GEOMETRY, end, architecture, propagation="dipoles") for end in ends]
    found[name] = torchsim.maximize(capacity, stacks, data={"gain": gain, "power_dbm": POWER_DBM})
    print(found[name])

figure, axes = plt.subplots(layout="constrained")
axes.plot(POWER_DBM, found["Rigid"].history[:, 0], "o:", color="grey", label="Flat, zero phases")
for name, result in found.items():
    axes.plot(POWER_DBM, result.value, "o-", label=name)
axes.set(xlabel="Power (dBm)", ylabel="Capacity (bit/s/Hz)", ylim=0)
axes.legend()
figure.savefig("holographic_mimo.png")
