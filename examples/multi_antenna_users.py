"""A downlink to users with several antennas, each of whom decodes its own streams together.

Each antenna is one receiver of the channel. With S its own signal's covariance and Z that of the
interference and the noise, a user's rate is log₂ det(Z + S) − log₂ det Z.
"""

import matplotlib.pyplot as plt
import torch

import torchsim

GEOMETRY = torchsim.Geometry(layers=2, atoms=(6, 6), antennas=4, gaps=1.0)
DROPS = 3
USERS = 2
SNR = 10 ** ((30 + 104) / 10)  # 30 dBm are sent, and the noise has −104 dBm
PATHS = torchsim.sample_channels(DROPS, USERS, scatter_loss_db=0, broadside=True)
ARRIVAL = torch.pi * torch.rand(PATHS.gain.shape, generator=torch.Generator().manual_seed(0))


def channel_for(antennas):
    """A user's antennas are half a wavelength apart, so its paths differ only in their phases."""
    turns = torch.pi * torch.arange(antennas)[:, None] * ARRIVAL[:, :, None].cos()
    gain = (PATHS.gain[:, :, None] * torch.exp(1j * turns)).flatten(1, 2)
    angles = (each.repeat_interleave(antennas, 1) for each in (PATHS.azimuth, PATHS.zenith))
    return torchsim.Channel.from_paths(gain, *angles)


def sum_rate(g, w):
    """For a precoder w [B, users, M, streams] of any size."""
    w = w / torch.linalg.vector_norm(w, dim=(1, 2, 3), keepdim=True)
    heard = g[0].unflatten(1, (USERS, 1, -1)) @ w[:, None]  # [B, who hears, for whom, ...]
    covariances = SNR * heard @ heard.mH
    total = covariances.sum(2) + torch.eye(heard.shape[3])
    rest = total - covariances.diagonal(0, 1, 2).movedim(-1, 1)
    return (total.det().real / rest.det().real).log2().sum(1)


found = {}
for antennas in (1, 2, 4):
    stack = torchsim.Stack(GEOMETRY, channel_for(antennas), "rsim")
    w = torch.eye(4, dtype=torch.cdouble).view(USERS, 2, 4).mT.expand(DROPS, -1, -1, -1)
    found[antennas] = torchsim.maximize(sum_rate, [stack], free={"w": w})  # two streams each
    print(found[antennas])

figure, axes = plt.subplots(layout="constrained")
means = [result.value.mean().item() for result in found.values()]
axes.bar([str(antennas) for antennas in found], means)
axes.set(xlabel="Antennas of each user", ylabel="Mean sum rate (bit/s/Hz)")
figure.savefig("multi_antenna_users.png")
