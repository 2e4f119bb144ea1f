"""An uplink with minimum rates: what the sum rate pays for serving the weakest user.

The users send with at most 20 dBm each, and the antennas behind the stack combine by MMSE. Each
user's power is a free variable: it lies `back_off`² dB under the limit, so the limit always holds.
"""

import matplotlib.pyplot as plt
import torch

import torchsim

GEOMETRY = torchsim.Geometry(layers=3, atoms=(6, 6), antennas=4, gaps=1.0)
MIN_RATES = torch.tensor([0.0, 0.4, 0.8, 1.2], dtype=torch.float64)
USERS = 4

# One drop, repeated for each minimum rate.
drop = torchsim.sample_channels(1, USERS, user_distance_m=(60, 140), broadside=True)
stack = torchsim.Stack(GEOMETRY, drop[[0] * len(MIN_RATES)], "rsim")


def rates(g, back_off):
    return torchsim.uplink_rates(g[0], power_dbm=20 - back_off.square())


found = torchsim.maximize(
    lambda g, back_off, min_rate: rates(g, back_off).sum(1),
    [stack],
    data={"min_rate": MIN_RATES},
    free={"back_off": torch.ones(len(MIN_RATES), USERS)},
    constraints=lambda g, back_off, min_rate: rates(g, back_off) - min_rate[:, None],
)
print(found)

figure, axes = plt.subplots(layout="constrained")
by_user = rates(found.channels, found.free["back_off"])
axes.stackplot(MIN_RATES, by_user.T, labels=[f"User {user}" for user in range(USERS)])
axes.set(xlabel="Minimum rate (bit/s/Hz)", ylabel="Sum rate (bit/s/Hz)", xticks=MIN_RATES)
figure.legend(loc="outside upper center", ncols=USERS)
figure.savefig("uplink.png")
