"""The BER of 16-QAM against the SNR, and the rate's CDF: python examples/ber_and_cdf.py [DROPS]

A stack of dipoles serves one user over Rician fading. The figures are written to runs/ber.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import torchsim

GEOMETRY = torchsim.Geometry(layers=2, atoms=(4, 4), antennas=2, gaps=1.0)
SYMBOLS = 20_000  # in each drop, of 4 bits each
LEVELS = np.array([-3, -1, 1, 3]) / np.sqrt(10)  # on each axis, for a mean symbol energy of 1
GRAY_BITS = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])  # of each level


def simulated_ber(gain, generator):
    """Send symbols through y = gain · s + noise of power 1, and count the wrong bits."""
    sent = generator.integers(4, size=(SYMBOLS, 2))  # the level on each axis
    noise = generator.normal(size=(SYMBOLS, 2)) @ [1, 1j] / np.sqrt(2)
    equalised = (gain * (LEVELS[sent] @ [1, 1j]) + noise) / gain
    on_axes = np.stack([equalised.real, equalised.imag], axis=1)
    decided = np.abs(on_axes[..., None] - LEVELS).argmin(-1)
    return np.mean(GRAY_BITS[sent] != GRAY_BITS[decided])


def exact_ber(snr):
    """Of Gray-coded 16-QAM in Gaussian noise; `snr` is the symbol's energy over the noise's."""
    x = np.sqrt(snr / 5)
    return (3 * norm.sf(x) + 2 * norm.sf(3 * x) - norm.sf(5 * x)) / 4


def link(drops, seed, first_drop, snr_db, architecture):
    """`snr_db` is the transmit power times the mean gain of one atom's channel, over the noise."""
    channel = torchsim.sample_rayleigh(
        GEOMETRY, drops, 1, seed, first_drop=first_drop, paths=8, k_db=3, path_loss_exponent=0
    )
    channel = channel.scaled(4 * np.pi / (299_792_458 / 28e9))  # takes out the loss (λ / 4π)²
    problem = torchsim.Problem(
        GEOMETRY, channel, architecture, power_dbm=30 + snr_db, noise_dbm=30, propagation="dipoles"
    )
    result = torchsim.optimize(problem, solver=torchsim.FastSolver(effort=0.2), progress=False)
    g = torchsim.cascaded_channel(
        GEOMETRY, channel, result.phases, result.morph, propagation="dipoles"
    )
    gains = (g @ result.precoder).flatten().numpy()
    generator = np.random.default_rng([seed, first_drop])
    return {
        "ber": [simulated_ber(gain, generator) for gain in gains],
        "formula": exact_ber(2 ** result.sum_rate.numpy() - 1),
        "rate": result.sum_rate,
    }


study = torchsim.Sweep(
    "ber", {"snr_db": [-8, -5, -2, 1, 4], "architecture": ["sfim", "rsim"]}, measure=link
)
report = torchsim.sweep(study, drops=int(sys.argv[1]) if sys.argv[1:] else 50, out="runs")
print(report)

# The count of wrong bits is close to a Poisson variable, whose variance is its mean.
for point in report.summary["ber"]:
    bits = 4 * SYMBOLS * point["drops"]
    expected = point["formula"] * bits
    assert abs(point["ber"] * bits - expected) < 5 * np.sqrt(expected) + 3, point

with plt.rc_context({"figure.figsize": (3.5, 2.8), "font.size": 8, "axes.grid": True}):
    figure = report.figure("ber", log=True, title="16-QAM; crosses show the formula")
    for name in study.vary["architecture"]:
        curve = [point for point in report.summary["ber"] if point["architecture"] == name]
        formula = [point["formula"] for point in curve]
        figure.axes[0].plot(study.vary["snr_db"], formula, "kx", markersize=8, markeredgewidth=0.7)
    figure.savefig("runs/ber/ber.pdf")

with plt.rc_context({"figure.figsize": (3.5, 2.4), "font.size": 8, "pdf.fonttype": 42}):
    cdf, axes = plt.subplots(layout="constrained")
    for name, dashes in [("sfim", "-"), ("rsim", "--")]:
        rows = [row for row in report.rows["ber"] if row["architecture"] == name]
        rates = [row["rate"] for row in rows if row["snr_db"] == 1]
        axes.ecdf(rates, linestyle=dashes, label=name.upper())
    axes.set(xlabel="Rate at an SNR of 1 dB (bit/s/Hz)", ylabel="CDF")
    axes.legend()
    cdf.savefig("runs/ber/cdf.pdf")
