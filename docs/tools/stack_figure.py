"""Draw the README's picture, a bent stack with its beams: python docs/tools/stack_figure.py"""

from pathlib import Path

import numpy as np
from matplotlib.colors import LightSource, to_rgb

import torchsim
from torchsim.plots._beams import beam_pattern, path_angles
from torchsim.plots._figures import new_figure

COLOURS = ("#d9480f", "#1971c2", "#2f9e44")
TURNS, TILTS = np.radians([80, 170, 285]), np.radians([27, 16, 24])  # the users' directions
BEAM_LENGTH = 6.5
LIGHT = LightSource(20, -40)

geometry = torchsim.Geometry(layers=3, atoms=(8, 8), antennas=3, thickness=6.0, max_step=0.15)
azimuth, zenith = (angle[:, None] for angle in path_angles(TURNS, TILTS))
channel = torchsim.Channel.from_paths(np.full((3, 1), 1e-6), azimuth, zenith)
problem = torchsim.Problem(geometry, channel, propagation="dipoles", objective="max-min")
result = torchsim.optimize(problem)
print(result)

# The picture's axes are the stack's y, x and z, so the waves run from left to right.
figure = new_figure(9, 3.7)
figure.set_layout_engine("none")
axes = figure.add_axes((0, -1.0, 1, 3.0), projection="3d", computed_zorder=False)
x, z = (geometry.atom_xz().numpy() - geometry.centre_xz).T.reshape(2, *geometry.atoms)
depths = np.cumsum(geometry.layer_gaps)
heights = (np.arange(3) - 1) * geometry.antenna_spacing
axes.scatter(0, 0, heights, c="0.15", marker="<", s=110, depthshade=False)
for layer, depth in enumerate(depths):
    y = depth + result.morph[0, layer].numpy().reshape(x.shape)
    phases = result.phases[0, layer].numpy() % (2 * np.pi)
    sheet = {"color": "#dfe8f3", "edgecolor": "#54657a", "shade": False, "alpha": 0.92}
    axes.plot_surface(y, x, z, linewidth=0.5, zorder=2 * layer + 2, **sheet)
    atoms = {"cmap": "twilight", "vmin": 0, "vmax": 2 * np.pi, "edgecolors": "0.3", "s": 16}
    axes.scatter(y, x, z, c=phases, linewidths=0.3, depthshade=False, zorder=2 * layer + 3, **atoms)

turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 181), np.linspace(0, np.pi / 2, 91))
powers = beam_pattern(problem, result.design, *path_angles(turn, tilt))


def towards(turn, tilt, length):
    across = length * np.sin(tilt)
    return depths[-1] + length * np.cos(tilt), across * np.cos(turn), across * np.sin(turn)


for user, colour in enumerate(COLOURS):
    lobe = towards(turn, tilt, BEAM_LENGTH * powers[user] / powers.max())
    pale = 0.35 + 0.65 * np.array(to_rgb(colour))
    smooth = {"rstride": 1, "cstride": 1, "linewidth": 0, "antialiased": False}
    axes.plot_surface(*lobe, color=pale, lightsource=LIGHT, zorder=20, **smooth)
    place = np.array(towards(TURNS[user], TILTS[user], 1.08 * BEAM_LENGTH))
    axes.scatter(*place, color=colour, marker="*", s=170, zorder=21)
    label = f"User {user}\n{result.rates[0, user]:.1f} bit/s/Hz"
    axes.text(*(place + np.array([0.5, 0, 0])), label, color=colour, va="center", zorder=22)
axes.text(-0.3, 0, -1.2, "Antennas", ha="center")
axes.text(
    depths[1], 0, -2.75, "Bent layers; each dot is an atom with its phase", ha="center", va="center"
)
axes.set(xlim=(-1, 14), ylim=(-4, 4), zlim=(-4, 4), proj_type="ortho")
axes.set_box_aspect((15, 8, 8), zoom=1.08)
axes.view_init(10, -70)
axes.set_axis_off()
figure.savefig(Path(__file__).parents[1] / "figures" / "stack.png", dpi=135)
