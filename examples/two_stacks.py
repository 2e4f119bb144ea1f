"""A stack at each end of a link makes the channel diagonal, so that no stream needs a precoder.

The task is that of An et al., "Stacked Intelligent Metasurfaces for Efficient Holographic MIMO
Communications in 6G". Usage: python two_stacks.py [FILE.npz], whose array G [B, 100, 100] holds
channels from the sender's last layer to the receiver's; without a file they are drawn.
"""

import sys

import numpy as np
import torch

import torchsim
from torchsim import Channel, Geometry

sender = Geometry(layers=4, atoms=(10, 10), antennas=4, thickness=14 / 3)
receiver = sender.replace(layers=5)
if len(sys.argv) > 1:
    link = torch.from_numpy(np.load(sys.argv[1])["G"])
else:
    link = torch.randn(3, 100, 100, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
target = torch.linalg.svdvals(link)[:, :4].diag_embed()


def beyond(stack, link_from_stack, phases):
    """The channel through the link and `stack`, from the other end. Waves go alike both ways."""
    through = torchsim.cascaded_channel(stack, Channel.from_matrix(link_from_stack), phases)
    return Channel.from_matrix(through.mT)


# The ends take turns. The receiver fits the transposed target, which is the same matrix.
receiver_phases = torch.zeros(5, 100)
for turn in range(2):
    sender_phases = torchsim.fit(sender, beyond(receiver, link.mT, receiver_phases), target).phases
    found = torchsim.fit(receiver, beyond(sender, link, sender_phases), target)
    receiver_phases = found.phases
    error, share = 10 ** (found.nmse_db.max() / 10), found.scale.abs().pow(-2).mean()
    print(f"Turn {turn}: NMSE {error:.0e}, with {share:.1%} of the power of the target")
