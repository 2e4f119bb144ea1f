# %% [markdown]
# # From your cell and your channels to control values
#
# You have a unit cell's table from a simulator and channels from a ray tracer. You want the control
# voltage of every atom. This tutorial designs a stack for that cell over a band, and writes them.
#
# ## The stack
#
# Four antennas send through two layers of 6×6 atoms. Lengths are in wavelengths at the carrier.
# The band is 1 GHz wide around 28 GHz, and five subcarriers stand for it.

# %%
from pathlib import Path

import numpy as np

import torchsim

geometry = torchsim.Geometry(layers=2, atoms=(6, 6), antennas=4, thickness=2.0, morph_range=0.3)
band = torchsim.Band(carrier_hz=28e9, bandwidth_hz=1e9, subcarriers=5)

# %% [markdown]
# ## The cell
#
# A cell's table gives its transmission S21 for each control value and each frequency. Yours comes
# from CST, HFSS or a network analyser. So that this page needs no other program, we make one up: a
# lossy resonator that a voltage tunes. As in those programs, its phase falls with frequency.

# %%
lines = ["Voltage (V),Frequency (GHz),|S21| (dB),S21 phase (deg)"]
for volts in range(12):
    for ghz in np.linspace(27, 29, 9):
        detuning = (ghz - 22.5 - volts) / 2
        s21 = (0.9 - 1j * detuning) / (1.1 + 1j * detuning)
        lines.append(f"{volts},{ghz},{20 * np.log10(abs(s21)):.3f},{np.angle(s21, deg=True):.2f}")
Path("cell.csv").write_text("\n".join(lines))

cell = torchsim.load_atom("cell.csv")
print(cell)

# %% [markdown]
# ## Rays from a ray tracer
#
# A ray tracer gives each ray's complex gain, its angles of departure and its delay. We trace a
# simple street here. The base station faces along +x, and each user gets a direct ray and a
# reflection from a wall. A *drop* is one placement of the users; we take two drops of three users.

# %%
wavelength = 3e8 / band.carrier_hz  # metres
random = np.random.default_rng(1)
users = random.uniform([15, -15, -12], [40, 15, -2], size=(2, 3, 3))  # metres from the stack
mirrored = users * [1, -1, 1] + [0, 40, 0]  # the wall is at y = 20 m
x, y, z = np.stack([users, mirrored], axis=2).transpose(3, 0, 1, 2)  # [drops, users, rays]

distance = np.sqrt(x**2 + y**2 + z**2)
gain = [1, -0.4] * np.exp(-2j * np.pi * distance / wavelength) * wavelength / (4 * np.pi * distance)
azimuth, zenith = np.arctan2(y, x), np.arccos(z / distance)

channel = torchsim.channel_from_rays(gain, azimuth, zenith, geometry=geometry, delay=distance / 3e8)
print(channel)

# %% [markdown]
# `channel_from_rays` converts the scene's axes and signs to those of the stack.
# [Files](../docs/files.md) has the calls for Sionna, DeepMIMO and MATLAB files.
#
# ## The design
#
# For hardware, design as dipoles. That model has the coupling and the reflections between the
# atoms. The default one has neither, and [its designs deliver far less](physics_check.py) than they
# claim. Dipoles need rays or points; a channel matrix is not enough.
#
# All layers can bend (`"sfim"`), and each user must get at least 2 bit/s/Hz over the band.
# Give the noise power of your own system: the default is the paper's −104 dBm.

# %%
problem = torchsim.Problem(
    geometry,
    channel,
    "sfim",
    power_dbm=20,
    noise_dbm=-85,
    min_rate=2.0,
    propagation="dipoles",
    atom=cell,
    band=band,
)
result = torchsim.optimize(problem)
print(result)

# %% [markdown]
# Each row is a drop. `start` and `final` are the sum rate before and after the solver, and `QoS`
# says whether all users have their minimum rate. `power gain` is the share of the power that leaves
# the stack.
#
# The design uses only the rows of the table. This cell loses most at its resonance, where its phase
# is 0°, and it cannot reach 180°. The plots are for drop 0, and layer 0 is next to the antennas.

# %%
torchsim.plot_states(result, drop=0)

# %%
torchsim.plot_shapes(result, drop=0)

# %% [markdown]
# One setting of the atoms serves the whole band, and each subcarrier has its own precoder.

# %%
torchsim.plot_spectrum(result, drop=0)

# %% [markdown]
# Each user has its own data stream. A good beam is strong at that user and weak at the others.

# %%
torchsim.plot_beams(result, drop=0)

# %% [markdown]
# ## The control values
#
# The suffix of the file picks the format. A `.csv` has one row for each atom of each drop.
# `control` is the atom's voltage, `state` is its row of the table, and `displacement_mm` is how far
# it moves. `s21_phase_deg` has the sign of the cell's table. `phase_rad` is a delay, so it has the
# other sign.

# %%
result.save("atoms.csv", overwrite=True)
print(*Path("atoms.csv").read_text().splitlines()[:4], sep="\n")

# %% [markdown]
# The precoders are not in that table. Save a `.mat` for MATLAB, or an `.npz`, which holds the whole
# problem with the cell and loads again:

# %%
result.save("street.npz", overwrite=True)
saved = torchsim.load_result("street.npz")
print(torchsim.evaluate(saved.problem, saved.design).sum_rate.numpy().round(2))

# %% [markdown]
# The [command line](../docs/cli.md) does the same with no Python. Here it takes the rays from the
# file that we saved:
#
# ```sh
# torchsim optimize --channel street.npz --atom cell.csv --propagation dipoles \
#     --frequency-ghz 28 --bandwidth-ghz 1 --subcarriers 5 \
#     --layers 2 --antennas 4 --thickness 2 --morph-range 0.3 \
#     --power-dbm 20 --noise-dbm -85 --min-rate 2 --out table.csv
# ```
