# %% [markdown]
# # Checking a design against physics
#
# The paper's model is fast, but it does not conserve energy, and an optimiser exploits that. This
# tutorial designs a stack in that model, scores it in a model that obeys Maxwell's equations, and
# then designs it again there.
#
# ## A design in the paper's model
#
# We take four layers and two drops, so that the page runs in seconds. `broadside=True` puts the
# users in front of the stack.

# %%
import matplotlib.pyplot as plt
import torch

import torchsim

geometry = torchsim.Geometry(layers=4, thickness=4.0)
channel = torchsim.sample_channels(2, users=4, seed=0, broadside=True)
problem = torchsim.Problem(geometry, channel, "sfim")

claimed = torchsim.optimize(problem)
print(claimed)

# %% [markdown]
# Look at the column `power gain`. This stack sends out more power than the antennas feed in, which
# no passive hardware can do. [The model's page](../docs/model.md) explains the cause.
#
# ## The same design as dipoles
#
# With `propagation="dipoles"`, each atom is a small scatterer that couples to all other atoms and
# to the antennas. Waves are reflected, and some pass around the layers.
#
# `hold` keeps the shapes and the phases as they are. Only the precoder is solved again, as a base
# station would do after it has measured the real channel.

# %%
physical = problem.replace(propagation="dipoles")
delivered = torchsim.optimize(physical, init=claimed.design, hold=("morph", "phases"))
print(delivered)

# %% [markdown]
# The two models give their atoms different antenna gains, so their rates are not directly
# comparable. A fair reference is the antennas with no stack, in the same model.

# %%
bare = torchsim.baseline(physical, "bare")

# %% [markdown]
# ## Designing it again
#
# Without `hold`, the solver chooses the phases and the shapes in the dipole model. We also design a
# rigid stack, to see how much of the rate is due to the bending.

# %%
flexible = torchsim.optimize(physical)
rigid = torchsim.optimize(physical.replace(architecture="rsim"))

results = {
    "Antennas alone": bare,
    "Bent, designed in the paper's model": delivered,
    "Rigid, designed as dipoles": rigid,
    "Bent, designed as dipoles": flexible,
}
means = {name: result.sum_rate.mean().item() for name, result in results.items()}
for name, mean in means.items():
    print(f"{name}: {mean:.1f} bit/s/Hz")

# %%
figure, axes = plt.subplots(figsize=(7, 2.4), layout="constrained")
bars = axes.barh(list(means), list(means.values()))
axes.bar_label(bars, fmt="%.1f", padding=3)
axes.set(xlabel="Mean sum rate as dipoles (bit/s/Hz)", xmargin=0.1)
axes.invert_yaxis()
plt.show()

# %% [markdown]
# A stack helps a lot when it is designed in the model in which it is scored. Most of that gain is
# there with rigid layers already.
#
# ## Errors in the hardware
#
# Real atoms miss their phases a little. `evaluate` scores any design as it is, so we can add random
# errors to ours. Here the precoder is not solved again.

# %%
random = torch.Generator().manual_seed(0)
errors = torch.randn(flexible.phases.shape, generator=random)
for deviation in (0.0, 0.05, 0.1, 0.2):  # radians
    built = torchsim.Design(flexible.phases + deviation * errors, flexible.morph, flexible.precoder)
    rate = torchsim.evaluate(physical, built).sum_rate.mean()
    print(f"Phase errors of {deviation:.2f} rad: {rate:.1f} bit/s/Hz")

# %% [markdown]
# Two drops show the method, but they are too few for a conclusion. The dipoles are also only one
# way to build an atom: they have no substrate, no higher multipoles and one polarisation of the
# feed. [The dipole model](../docs/dipoles.md) has a larger study.
