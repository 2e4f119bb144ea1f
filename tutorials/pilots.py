# %% [markdown]
# # From pilots to a design
#
# A design needs the channel at every atom, but the base station has only a few antennas behind the
# stack. So the users send *pilots*, and the stack changes its phases from one slot to the next.
# This tutorial estimates the channel from three slots, trains the pilots, and designs on the
# estimate. The stack is small and the training short, so that the page runs in seconds.
#
# ## What the antennas hear
#
# `Pilots` needs the stack and its model. The `prior` is a set of past drops, which shows where
# users usually are. The slots are then a sweep of beams over those directions.

# %%
import matplotlib.pyplot as plt

import torchsim

geometry = torchsim.Geometry(layers=2, atoms=(4, 4), antennas=3, gaps=1.0)
past = torchsim.sample_channels(500, users=2, seed=0, broadside=True)
channel = torchsim.sample_channels(8, users=2, seed=1, broadside=True)

settings = {"slots": 3, "power_dbm": 25, "propagation": "dipoles"}
beams = torchsim.Pilots(geometry, prior=past, **settings)
heard = beams.measure(channel)
print("Drops, users, slots, antennas:", list(heard.shape))
print(beams.estimate(heard))

# %% [markdown]
# Each user gives nine noisy numbers. The estimate is an ordinary `Channel` of paths, so the layers
# can morph for it. With real hardware, you would set `beams.phases` and give your own measurements
# to `estimate`.
#
# ## Training
#
# A `Recipe` with `pilots` trains the slots' phases and the estimator together, here on the past
# drops. Its own `power_dbm` is that of the later designs. Leave out `epochs` and
# `batches_per_epoch` for a real study.

# %%
recipe = torchsim.Recipe(geometry, power_dbm=30, pilots=settings, epochs=1, batches_per_epoch=100)
trained = torchsim.train(recipe, "runs/three-slots", channel=past, enable_progress_bar=False)

# %% [markdown]
# A design for every training drop would take too long. So the training uses the rate of a digital
# array in the stack's place. We now measure the stack's own rate.
#
# ## Designing on the estimate
#
# With `pilots=`, the solver gets only the estimate. The rates are those of the true channel. As a
# rival we add the textbook method: random phases and the LMMSE estimator.

# %%
problem = torchsim.Problem(geometry, channel, "sfim", power_dbm=30, propagation="dipoles")
textbook = torchsim.Pilots(geometry, prior=past, phases="random", method="lmmse", **settings)
choices = {"Random, LMMSE": textbook, "Beams": beams, "Trained": trained, "Known channel": None}
results = {name: torchsim.optimize(problem, pilots=pilots) for name, pilots in choices.items()}
for name, result in results.items():
    print(f"{name}: {result.sum_rate.mean():.2f} bit/s/Hz")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, result in results.items():
    axes.ecdf(result.sum_rate, label=name)
axes.set(xlabel="Sum rate (bit/s/Hz)", ylabel="Share of the drops below it")
axes.legend()
plt.show()

# %% [markdown]
# The summary says that pilots were used. It also gives the estimate's normalised mean squared
# error (NMSE). Pilots can be named by their file.

# %%
print(torchsim.optimize(problem[:2], pilots="runs/three-slots/best.safetensors"))

# %% [markdown]
# [Channel estimation](../docs/pilots.md) has the options, and figures for a larger stack.
