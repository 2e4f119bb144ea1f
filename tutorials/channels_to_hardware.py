# %% [markdown]
# # From your channels to a hardware table
#
# You have channels from a ray tracer or from MATLAB, and you want the setting of every atom. This
# tutorial reads the channels, designs a stack with 2-bit phases, and writes the table.
#
# ## The stack
#
# Four antennas send through three layers of 6×6 atoms. Lengths are in wavelengths.

# %%
from pathlib import Path

import numpy as np
import scipy.io

import torchsim

geometry = torchsim.Geometry(layers=3, atoms=(6, 6), antennas=4, thickness=4.5, morph_range=0.3)

# %% [markdown]
# ## Rays from a ray tracer
#
# A ray tracer gives each ray's complex gain and its angles of departure. So that this page needs no
# other program, we trace a simple street here. The base station faces along +x, and each user gets
# a direct ray and a reflection from a wall. A *drop* is one placement of the users; we take four
# drops of three users.

# %%
wavelength = 3e8 / 28e9  # metres
random = np.random.default_rng(1)
users = random.uniform([15, -15, -12], [40, 15, -2], size=(4, 3, 3))  # metres from the stack
mirrored = users * [1, -1, 1] + [0, 40, 0]  # the wall is at y = 20 m
x, y, z = np.stack([users, mirrored], axis=2).transpose(3, 0, 1, 2)  # [drops, users, rays]

distance = np.sqrt(x**2 + y**2 + z**2)
gain = [1, -0.4] * np.exp(-2j * np.pi * distance / wavelength) * wavelength / (4 * np.pi * distance)
azimuth, zenith = np.arctan2(y, x), np.arccos(z / distance)

channel = torchsim.channel_from_rays(gain, azimuth, zenith, geometry=geometry)
print(channel)

# %% [markdown]
# `channel_from_rays` converts the scene's axes and signs to those of the stack.
# [Files](../docs/files.md#ray-tracers) has the exact calls for Sionna and DeepMIMO.
#
# ## Or a matrix from MATLAB
#
# MATLAB code often holds the channel from the atoms to the users as an array `H(k, n, b)`. We write
# such a file and read it back. `axes` gives the order: users, atoms, drops.

# %%
scipy.io.savemat("street.mat", {"H": channel.response(geometry).permute(1, 2, 0).numpy()})

matrix = torchsim.load_channel("street.mat", variable="H", axes="knb")
print(matrix)

# %% [markdown]
# Either channel works in the rest of this page. But a matrix does not say how the channel changes
# when the last layer bends, so that layer would stay flat. We go on with the rays.
#
# ## The design
#
# All layers can bend (`"sfim"`), each atom has four phase levels, and each user must get at least
# 2 bit/s/Hz. Give the noise power of your own system: the default is the paper's −104 dBm.

# %%
problem = torchsim.Problem(
    geometry, channel, "sfim", bits=2, power_dbm=20, noise_dbm=-85, min_rate=2.0
)
result = torchsim.optimize(problem)
print(result)

# %% [markdown]
# Each row is a drop. `start` and `final` are the sum rate before and after the solver, and `QoS`
# says whether all users have their minimum rate. `power gain` is the power that leaves the stack
# divided by the power that is fed in. Above 1 it is not physical, so
# [check such a design](physics_check.py) before you build it.
#
# These are the shapes and the phases for drop 0. Layer 0 is next to the antennas.

# %%
torchsim.plot_shapes(result, drop=0)

# %%
torchsim.plot_phases(result, drop=0)

# %% [markdown]
# Each user has its own data stream. A good beam is strong at that user and weak at the others. In
# this drop, users 1 and 2 lie in almost the same direction. So their streams also use the
# reflection from the wall, which is the bright spot on the left.

# %%
torchsim.plot_beams(result, drop=0)

# %% [markdown]
# ## The table
#
# The suffix of the file picks the format. A `.csv` has one row for each atom of each drop, with its
# phase level and its displacement. The carrier frequency converts wavelengths to millimetres.

# %%
result.save("atoms.csv", frequency_hz=28e9, overwrite=True)
print(*Path("atoms.csv").read_text().splitlines()[:5], sep="\n")

# %% [markdown]
# The precoder is not in that table. Save a `.mat` for MATLAB, or an `.npz`, which holds the whole
# problem and loads again:

# %%
result.save("street.npz", overwrite=True)
saved = torchsim.load_result("street.npz")
print(torchsim.evaluate(saved.problem, saved.design).sum_rate.numpy().round(2))

# %% [markdown]
# The [command line](../docs/cli.md) does the same from a file, with no Python:
#
# ```sh
# torchsim optimize --channel street.mat --axes knb --layers 3 --antennas 4 --thickness 4.5 \
#     --morph-range 0.3 --bits 2 --power-dbm 20 --noise-dbm -85 --min-rate 2 --out table.csv
# ```
