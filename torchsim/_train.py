"""`train`: joins a recipe, its drops, what it trains and Lightning in one resumable folder."""

import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from torchsim._support._files import PathLike
from torchsim._support._runtime import one_torch_thread
from torchsim.io._load_channel import load_channel
from torchsim.model.channels._channel import Channel
from torchsim.training._drops import Drops, Sampler
from torchsim.training._folder import BEST, checked_folder, claim, resume_file
from torchsim.training._loop import Training
from torchsim.training._pilots import PilotsTrainee
from torchsim.training._recipe import Recipe
from torchsim.training._trainee import Figures
from torchsim.training._trainer import new_trainer, plain_interruptions
from torchsim.training.starts._module import WarmStartTraining

# What Lightning says about things that are intended here.
_HARMLESS = ".*(exists and is not empty|LeafSpec|callbacks used to|in eval mode at the start).*"


def train(
    recipe: Recipe | PathLike,
    out: PathLike,
    *,
    channel: Channel | Sampler | None = None,
    network: nn.Module | None = None,
    **trainer: Any,
) -> Any:
    """Train a warm start, your own network, or the `Pilots` of a recipe with `pilots`.

    It ends by printing a table of what the training gained on the validation drops. The same call
    resumes an unfinished run exactly, from the end of its last whole epoch. Ctrl-C raises
    `KeyboardInterrupt`, and SIGTERM ends the process with status 143.

    Args:
        recipe: A `Recipe` or the path of a TOML one.
        out: The run's folder, for checkpoints and TensorBoard logs.
        channel: Your own drops, instead of the recipe's scenario or file. Or a sampler: a function
            that returns a `Channel` for the keywords `drops`, `seed` and `first_drop`. It also gets
            the recipe's `scenario`, `users` if it takes that, and `geometry` if it names that.
        network: Your own module, which is trained in place on the sum rate. It takes a `Problem`,
            and returns phases [B, L, N], `(phases, morph)` or a `Design`. The library projects the
            shape, rounds the phases and adds a precoder if there is none.
        **trainer: Keywords of Lightning's `Trainer`, which override those of the recipe.
            The learning rate's schedule stretches over a `max_epochs` above the recipe's `epochs`.

    Returns:
        The network or the pilots with the best validation, which are also `out/best.safetensors`.
    """
    if not isinstance(recipe, Recipe):
        recipe = Recipe.load(recipe)
    if channel is None and recipe.channels:
        options = {key: value for key, value in recipe.channels.items() if key != "file"}
        channel = load_channel(recipe.channels["file"], geometry=recipe.geometry, **options)
    folder = checked_folder(out)
    module = _module(recipe, channel, network, folder / BEST)
    trainee = module.trainee
    if fault := trainee.drops.sampler_fault():
        warnings.warn(f"channel: the sampler {fault}", stacklevel=2)
    with one_torch_thread(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=_HARMLESS)
        fitter = new_trainer(trainee, folder, {**recipe.trainer, **trainer})
        claim(folder, trainee, fitter.world_size)
        last = resume_file(folder)
        if last is None:
            trainee.prepare(_search_log(fitter))
        with plain_interruptions(folder):
            fitter.fit(module, ckpt_path=last, weights_only=True)
        fitter.strategy.barrier()
    return trainee.load(folder / BEST)


def _module(
    recipe: Recipe, channel: Channel | Sampler | None, network: nn.Module | None, best: Path
) -> Training:
    if recipe.pilots is None:
        return WarmStartTraining(recipe, channel, best, network)
    if network is not None:
        raise ValueError("pilots, network: expected one of them, got both")
    return Training(PilotsTrainee(recipe, Drops(recipe, channel)), best)


def _search_log(fitter: Trainer) -> Callable[[Figures], None]:
    """Logs the work before the first batch, whose steps have a count of their own."""
    steps = itertools.count()

    def log(figures: Figures) -> None:
        step = next(steps)
        for logger in fitter.loggers:
            logger.log_metrics({f"search/{name}": value for name, value in figures.items()}, step)

    return log
