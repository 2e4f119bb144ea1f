# %% [markdown]
# # Training a warm start
#
# A solver improves a starting design step by step. The paper starts from flat layers, zero phases
# and zero-forcing. A *warm start* is a network that computes a much better start from the channel.
# torchsim comes with one. This tutorial adapts it to your own channels and compares the starts.
#
# ## Channels for training and for testing
#
# Our users are in front of the stack, which is not the paper's scenario. The test drops have
# another seed, so the network never sees them. Channels from `load_channel` work in the same way.

# %%
import matplotlib.pyplot as plt

import torchsim

geometry = torchsim.Geometry(layers=3, atoms=(4, 4), antennas=4, thickness=3.0)
training = torchsim.sample_channels(200, users=3, seed=0, broadside=True)
testing = torchsim.sample_channels(20, users=3, seed=1, broadside=True)
problem = torchsim.Problem(geometry, testing, "sfim", power_dbm=30)

# %% [markdown]
# ## Training
#
# A `Recipe` says what to train. With `init="learned"`, training begins from the network that comes
# with torchsim. It first searches for one stack that suits all training drops, and then trains the
# steps that adapt this stack to each drop. No solved examples are needed, because the loss comes
# from the rates themselves.
#
# This recipe is very short, so that the page runs in seconds. Use more epochs for a real study.

# %%
recipe = torchsim.Recipe(
    geometry, power_dbm=30, init="learned", search_rounds=1, epochs=1, batches_per_epoch=5
)
network = torchsim.train(recipe, "runs/in-front", channel=training, enable_progress_bar=False)

# %% [markdown]
# The folder holds the best network as `best.safetensors`, and logs for TensorBoard. If a run is
# stopped, the same call continues it. For another recipe, give another folder.
#
# ## The starts alone
#
# `max_iterations=0` scores a start without running the solver. The last line is the fast solver's
# final result, for comparison.

# %%
starts = {"Zero-forcing": "zf", "Built-in network": "learned", "Our network": network}
for name, init in starts.items():
    start = torchsim.optimize(problem, init=init, max_iterations=0)
    print(f"{name}: {start.sum_rate.mean():.2f} bit/s/Hz")

solved = torchsim.optimize(problem, init="zf")
print(f"Fast solver: {solved.sum_rate.mean():.2f} bit/s/Hz")

# %% [markdown]
# Most of the gain over zero-forcing is there without any training of your own. In a run as short as
# ours, the rest comes mainly from the search for a stack that suits these users.
#
# ## The paper's algorithm from each start
#
# A good start matters most for a slow solver. We run the paper's alternating optimisation on four
# test drops. `history` holds the sum rate of each drop after each iteration.

# %%
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, init in starts.items():
    run = torchsim.optimize(problem[:4], solver="ao-local", init=init, max_iterations=20, workers=1)
    axes.plot(run.history.mean(0), label=name)
    print(f"{name}: from {run.history[:, 0].mean():.2f} to {run.sum_rate.mean():.2f} bit/s/Hz")
axes.axhline(solved.sum_rate[:4].mean(), color="grey", linestyle=":", label="Fast solver")
axes.set(xlabel="Iteration", ylabel="Mean sum rate (bit/s/Hz)", xticks=range(0, 21, 5))
axes.legend()
plt.show()

# %% [markdown]
# Our network starts above the rate that the algorithm reaches from zero-forcing in 20 iterations.
#
# To use your network later, pass its file: `init="runs/in-front/best.safetensors"`.
# [Learned starts](../docs/warm-start.md) describes the network and measures it on many geometries.
