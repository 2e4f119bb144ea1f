"""`train`: joins a recipe, its channels, the shape search and Lightning in one resumable folder."""

import hashlib
import inspect
import json
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from torchsim._optimize import optimize
from torchsim._support import _checks as check
from torchsim._support._files import PathLike, atomic_path
from torchsim._support._runtime import one_torch_thread
from torchsim.io._load_channel import load_channel
from torchsim.model.channels._channel import Channel
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._lightning import NO_MPS, WarmStartTraining
from torchsim.warmstart._recipe import Recipe
from torchsim.warmstart._shape_search import search_origin_, search_shape_
from torchsim.warmstart.one_geometry._network import Network, WarmStart

BEST = "best.safetensors"


def train(
    recipe: Recipe | PathLike, out: PathLike, *, channel: Channel | None = None, **trainer: Any
) -> Network:
    """Train a warm start.

    The same call resumes an unfinished run exactly, from the end of its last whole epoch. Ctrl-C
    raises `KeyboardInterrupt`, and SIGTERM ends the process with status 143.

    Args:
        recipe: A `Recipe` or the path of a TOML one.
        out: The run's folder, for checkpoints and TensorBoard logs.
        channel: Your own drops, instead of the recipe's scenario or file.
        **trainer: Keywords of Lightning's `Trainer`, which override those of the recipe.
            The learning rate's schedule stretches over a `max_epochs` above the recipe's `epochs`.

    Returns:
        The network with the best validation rate, which is also `out/best.safetensors`.
    """
    recipe = recipe if isinstance(recipe, Recipe) else Recipe.load(recipe)
    if channel is None and recipe.channels:
        options = {key: value for key, value in recipe.channels.items() if key != "file"}
        channel = load_channel(recipe.channels["file"], geometry=recipe.geometry, **options)
    # Lightning reads paths as URLs: it would cut one at "::", and drop a leading "file:".
    folder = Path(out).expanduser().resolve()
    if "::" in str(folder):
        raise ValueError(f"out: expected a path without '::', got {folder}")
    module = WarmStartTraining(recipe, channel, folder / BEST)
    typical = module.drops.typical()
    with one_torch_thread(), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", message=".*(exists and is not empty|LeafSpec|callbacks used to).*"
        )
        fitter = _trainer(recipe, folder, {**recipe.trainer, **trainer})
        _claim(folder, recipe, channel, fitter.world_size)
        last = folder / "last.ckpt"
        if not last.exists():
            _search(module.network, typical, recipe)
        else:
            _check_readable(last)
        with _plain_interruptions(folder):
            fitter.fit(module, ckpt_path=last if last.exists() else None, weights_only=True)
        fitter.strategy.barrier()
    return WarmStart.load(folder / BEST)


def _search(network: Network, typical: list[Problem], recipe: Recipe) -> None:
    def solve(problem: Problem, **options: Any) -> Result:
        result = optimize(problem, seed=recipe.seed, progress=False, **options)
        if result.interrupted:  # `optimize` takes the signal for itself
            raise KeyboardInterrupt
        return result

    for problem in typical:
        if isinstance(network, GeneralWarmStart):
            search_origin_(network, problem, recipe.search_rounds, solve)
        elif recipe.init is None:
            search_shape_(network, problem, recipe.search_rounds, solve)


@contextmanager
def _plain_interruptions(folder: Path) -> Iterator[None]:
    """Lightning exits with status 0 on SIGTERM. On Ctrl-C it exits too, and ignores the next."""
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        print(
            f"torchsim: SIGTERM stopped the training in {folder}; run it again to resume",
            file=sys.stderr,
        )
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        if on_ctrl_c is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_ctrl_c)
        raise KeyboardInterrupt from None


class _LastCheckpoint(ModelCheckpoint):
    """Keeps no state in the file, since `ModelCheckpoint`'s is only absolute paths here."""

    def state_dict(self) -> dict[str, Any]:
        return {}


def _listed(given: Any) -> list[Any]:
    """Lightning takes `None`, one item or several."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _hardware(options: dict[str, Any]) -> dict[str, Any]:
    """What to tell Lightning where its own guess would fail."""
    chosen: dict[str, Any] = {}
    accelerator, on_apple = options.get("accelerator", "auto"), MPSAccelerator.is_available()
    if accelerator == "mps" or (accelerator == "gpu" and on_apple):
        raise ValueError(f"trainer: {NO_MPS}")
    if accelerator == "auto" and on_apple:
        chosen["accelerator"] = "cpu"
    devices, plugins = options["devices"], _listed(options.get("plugins"))
    one_device = len(devices) == 1 if isinstance(devices, list | tuple) else str(devices) == "1"
    given = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
    if one_device and options.get("num_nodes", 1) == 1 and not given:
        # One process needs no cluster, whatever tasks and rank a SLURM job has.
        alone = LightningEnvironment()
        alone.set_global_rank(0)
        chosen["plugins"] = [*plugins, alone]
    return chosen


def _check_readable(last: Path) -> None:
    try:
        torch.load(last, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError):
        raise ValueError(f"{last} is damaged; delete it to train from the start") from None


def _trainer(recipe: Recipe, folder: Path, options: dict[str, Any]) -> Trainer:
    check.table("trainer", options, inspect.signature(Trainer).parameters)
    last = _LastCheckpoint(folder, filename="last", enable_version_counter=False)
    defaults: dict[str, Any] = {
        "max_epochs": recipe.epochs,
        "devices": 1,
        "logger": TensorBoardLogger(folder, name="logs", version="", default_hp_metric=False),
        "gradient_clip_val": 0.05,
        "log_every_n_steps": min(10, recipe.batches_per_epoch),
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "enable_progress_bar": sys.stderr.isatty(),
        "inference_mode": False,
    }
    options = {**defaults, **options, "callbacks": [last, *_listed(options.get("callbacks"))]}
    try:
        return Trainer(**options | _hardware(options))
    except (MisconfigurationException, RuntimeError) as error:
        raise ValueError(f"trainer: {error}") from None


def _claim(folder: Path, recipe: Recipe, channel: Channel | None, ranks: int) -> None:
    """Mark the folder as this run's, or refuse one that holds anything else."""
    digest = hashlib.sha256()
    parts = {} if channel is None else vars(channel)
    for part in (part for name, part in parts.items() if name != "delay"):  # training has no band
        digest.update(b"" if part is None else part.detach().cpu().resolve_conj().numpy().tobytes())
    version = 2 if recipe.init is not None or recipe.random_geometries else 1
    run = {"format_version": version, **recipe.record(), "ranks": ranks}
    if recipe.init is not None and recipe.init != "learned":
        run["init_sha256"] = hashlib.sha256(Path(recipe.init).expanduser().read_bytes()).hexdigest()
    run["channel_sha256"] = None if channel is None else digest.hexdigest()
    marker = folder / "run.json"
    if marker.exists():
        stored = json.loads(marker.read_text(encoding="utf-8"))
        if changed := [key for key in run | stored if stored.get(key) != run.get(key)]:
            raise ValueError(
                f"out: {folder} holds a run with other {', '.join(changed)}; choose another folder"
            )
        return
    folder.mkdir(parents=True, exist_ok=True)
    if any((folder / name).exists() for name in (BEST, "last.ckpt")):
        raise FileExistsError(f"out: {folder} holds other checkpoints; choose another folder")
    with atomic_path(marker, overwrite=False) as partial:
        partial.write_text(json.dumps(run, indent=1), encoding="utf-8")
