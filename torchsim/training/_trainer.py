"""Lightning's `Trainer`, with the settings that a resumable run needs."""

import inspect
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from torchsim._support import _checks as check
from torchsim._support._runtime import is_watched
from torchsim.training._loop import NO_MPS
from torchsim.training._trainee import Trainee


@contextmanager
def plain_interruptions(folder: Path) -> Iterator[None]:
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
    accelerator = options.get("accelerator", "auto")
    on_apple = MPSAccelerator.is_available()
    if accelerator == "mps" or (accelerator == "gpu" and on_apple):
        raise ValueError(f"trainer: {NO_MPS}")
    if accelerator == "auto" and on_apple:
        chosen["accelerator"] = "cpu"
    devices = options["devices"]
    plugins = _listed(options.get("plugins"))
    one_device = len(devices) == 1 if isinstance(devices, list | tuple) else str(devices) == "1"
    given = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
    if one_device and options.get("num_nodes", 1) == 1 and not given:
        # One process needs no cluster, whatever tasks and rank a SLURM job has.
        alone = LightningEnvironment()
        alone.set_global_rank(0)
        chosen["plugins"] = [*plugins, alone]
    return chosen


def new_trainer(trainee: Trainee, folder: Path, options: dict[str, Any]) -> Trainer:
    """`options` are the user's keywords, which override ours."""
    recipe = trainee.recipe
    check.table("trainer", options, inspect.signature(Trainer).parameters)
    last = _LastCheckpoint(folder, filename="last", enable_version_counter=False)
    defaults: dict[str, Any] = {
        "max_epochs": recipe.epochs,
        "devices": 1,
        "logger": TensorBoardLogger(folder, name="logs", version="", default_hp_metric=False),
        "gradient_clip_val": trainee.gradient_clip,
        "log_every_n_steps": min(10, recipe.batches_per_epoch),
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "enable_progress_bar": is_watched(),
        "inference_mode": False,
    }
    options = {**defaults, **options, "callbacks": [last, *_listed(options.get("callbacks"))]}
    try:
        return Trainer(**options | _hardware(options))
    except (MisconfigurationException, RuntimeError) as error:
        raise ValueError(f"trainer: {error}") from None
