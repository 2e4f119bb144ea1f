"""Train your own network on the rate, and use it as a start.

The stack is made of coupled dipoles, and the drops come from your own sampler. The network only
returns phases and heights. torchsim keeps them within the limits and adds the precoder.
"""

import torch
from torch import nn

import torchsim

geometry = torchsim.Geometry(layers=2, atoms=(4, 4), antennas=2, gaps=1.0)
USERS = 2


def users_in_front(drops, seed, first_drop):
    """Any function that returns a Channel. The same arguments must give the same drops."""
    return torchsim.sample_channels(drops, USERS, seed, first_drop=first_drop, broadside=True)


class Network(nn.Module):
    """From the users' channels to each drop's phases. All drops share one shape."""

    def __init__(self, hidden=128):
        super().__init__()
        layers, atoms = geometry.layers, geometry.atoms_per_layer
        self.morph = nn.Parameter(torch.zeros(layers, atoms))
        self.phases = nn.Sequential(
            nn.Linear(2 * atoms * USERS, hidden),
            nn.GELU(),
            nn.Linear(hidden, layers * atoms),
            nn.Unflatten(1, (layers, atoms)),
        )

    def forward(self, problem):
        h = problem.channel.response(problem.geometry)  # [B, K, N]
        h = (h / h[:, :, :1]).sgn()  # only the phases, relative to the first atom
        return self.phases(torch.view_as_real(h).flatten(1).float()), self.morph


torch.manual_seed(0)
recipe = torchsim.Recipe(
    geometry,
    propagation="dipoles",
    power_dbm=25,
    bits=None,  # or the bits of your hardware; for a measured atom, give its table as `atom`
    epochs=2,  # train for longer in a real study
    learning_rate=0.005,
)
network = torchsim.train(recipe, "runs/own-network", network=Network(), channel=users_in_front)

problem = torchsim.Problem(geometry, users_in_front(8, seed=1, first_drop=0), propagation="dipoles")
for name, init in (("Zero-forcing", "zf"), ("Our network", network)):
    start = torchsim.optimize(problem, init=init, max_iterations=0)
    print(f"{name}: {start.sum_rate.mean():.2f} bit/s/Hz on new drops")
