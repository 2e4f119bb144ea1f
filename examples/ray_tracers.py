"""Channels from DeepMIMO and Sionna.

Neither package is needed: the arrays here are made up, with the shapes and units that each gives.
The comments show the lines that produce the real ones.
"""

import numpy as np

import torchsim

rng = np.random.default_rng(0)
columns, rows = 4, 3
geometry = torchsim.Geometry(layers=2, atoms=(columns, rows), antennas=2, thickness=2.0)


def report(source, channel):
    result = torchsim.optimize(torchsim.Problem(geometry, channel), init="zf", max_iterations=20)
    print(f"{source}: {channel}, {result.sum_rate.mean():.2f} bit/s/Hz")


# DeepMIMO: dataset.power, .phase, .aod_az, .aod_el and .delay are [receivers, paths],
# padded with NaN. The delays count only in a problem with a band.
power = rng.uniform(-125, -105, (50, 5))  # dBW
phase = rng.uniform(-180, 180, power.shape)
aod_az = rng.uniform(40, 140, power.shape)
aod_el = rng.uniform(80, 110, power.shape)  # from the zenith
delay = rng.uniform(1e-7, 3e-7, power.shape)  # seconds
for array in (power, phase, aod_az, aod_el, delay):
    array[::2, 3:] = np.nan

picks = rng.choice(len(power), size=(3, 2), replace=False)  # 3 drops of 2 users
deepmimo = torchsim.channel_from_deepmimo(
    power[picks],
    phase[picks],
    aod_az[picks],
    aod_el[picks],
    rotation=(0, 0, 90),
    geometry=geometry,
    origin="corner",
    delay=delay[picks],
)
report("DeepMIMO", deepmimo)

# Sionna's rays, traced with one isotropic antenna at each end and synthetic arrays:
#   a, tau = paths.cir(normalize_delays=False, out_type="numpy")
#   theta_t, phi_t = paths.theta_t.numpy(), paths.phi_t.numpy()
# a is [rx, rx antennas, tx, tx antennas, paths, times], and the others are [rx, tx, paths].
a = 1e-6 * (rng.normal(size=(2, 1, 1, 1, 4, 1)) + 1j * rng.normal(size=(2, 1, 1, 1, 4, 1)))
theta_t = rng.uniform(1.3, 1.9, (2, 1, 4))
phi_t = rng.uniform(-0.8, 0.8, (2, 1, 4))
tau = rng.uniform(1e-7, 3e-7, (2, 1, 4))

sionna_rays = torchsim.channel_from_rays(
    a[:, 0, 0, 0, :, 0],
    phi_t[:, 0],
    theta_t[:, 0],
    orientation=(0, 0, 0),
    geometry=geometry,
    delay=tau[:, 0],
)
report("Sionna rays", sionna_rays)

# Sionna's matrix, traced with PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", ...):
#   h = paths.cfr(frequencies=[0.0], normalize_delays=False, out_type="numpy")
# h is [rx, rx antennas, tx, tx antennas, times, frequencies]. Here it is built from the same rays.
column, row = np.divmod(np.arange(columns * rows), rows)
y, z = (column - (columns - 1) / 2) / 2, ((rows - 1) / 2 - row) / 2
turns = (np.sin(theta_t) * np.sin(phi_t))[..., None] * y + np.cos(theta_t)[..., None] * z
h = np.einsum("ki,kin->kn", a[:, 0, 0, 0, :, 0], np.exp(2j * np.pi * turns[:, 0]))
h = h[:, None, None, :, None, None]

# Sionna counts down each column from the corner opposite atom 0, and has the other sign of j.
grid = h[:, 0, 0, :, 0, 0].reshape(-1, columns, rows)[:, ::-1, ::-1]
sionna_matrix = torchsim.Channel.from_matrix(grid.transpose(0, 2, 1).reshape(len(h), -1).conj())
report("Sionna matrix", sionna_matrix)
