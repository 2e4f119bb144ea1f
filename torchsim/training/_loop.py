"""The `LightningModule` that trains any `Trainee`."""

import math
import textwrap
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torchsim.training._summary import closing_table
from torchsim.training._trainee import Figures, Trainee
from torchsim.warmstart._own import evaluating

NO_MPS = "training needs float64, which Apple's GPUs (mps) do not have; use accelerator 'cpu'"
_WARMUP_SHARE = 0.03  # of the steps; Adam's first estimates of the gradient's size are poor
_SCENARIO_KEYS = ("users", "power_dbm", "noise_dbm", "scenario", "channels")


class Training(LightningModule):
    """The trainee draws its own drops, so a loader need only count the batches."""

    def __init__(self, trainee: Trainee, best_path: Path | None) -> None:
        super().__init__()
        self.trainee = trainee
        self.recipe = trainee.recipe
        self.network = trainee.network
        self.drops = trainee.drops
        self._best_path = best_path
        self._first: Figures = {}  # before any batch
        self._best: Figures = {trainee.criterion: -math.inf}
        self._validated_step: int | None = None

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(f"trainer: {NO_MPS}")

    def train_dataloader(self) -> list[int]:
        return list(range(self.recipe.batches_per_epoch))

    def val_dataloader(self) -> list[int]:
        return [0]

    def batch_number(self, batch: int) -> int:
        """The number in the whole run of what this rank takes as the epoch's `batch`."""
        done = self.current_epoch * self.recipe.batches_per_epoch + batch
        return done * self.trainer.world_size + self.global_rank

    def on_train_start(self) -> None:
        # A run that is resumed with more epochs must not keep the rate at which it had ended.
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group["initial_lr"] * self._rate_factor(self.global_step)
        if self.global_step == 0:
            self._validate_outside_an_epoch()

    def training_step(self, batch: int) -> Tensor:
        loss, figures = self.trainee.loss(self.batch_number(batch), self.device)
        for name, value in figures.items():
            self.log(f"train/{name}", value, batch_size=self.recipe.batch_size)
        # DDP wants a gradient for every parameter, also those that an architecture leaves unused.
        return loss + 0 * sum(parameter.sum().real for parameter in self.parameters())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

    def validation_step(self, batch: int) -> None:
        for name, value in self._validate().items():
            self.log(f"validation/{name}", value, prog_bar=True, batch_size=1, sync_dist=True)

    def on_fit_end(self) -> None:
        if self._validated_step != self.global_step:  # `max_steps`, for one, ends within an epoch
            self._validate_outside_an_epoch()
        if self._best_path is not None and self.trainer.is_global_zero:
            self._report()

    def _validate_outside_an_epoch(self) -> None:
        """Here Lightning neither sets the network's mode nor lets `self.log` choose the step."""
        with evaluating(self.network):
            figures = self._validate()
        named = {f"validation/{name}": value for name, value in figures.items()}
        for logger in self.loggers:
            logger.log_metrics(named, self.global_step)
            logger.save()

    @torch.no_grad()
    def _validate(self) -> Figures:
        """Also keeps the network if it is the best so far."""
        figures = self.trainee.validate(self.device)
        self._validated_step = self.global_step
        if self.global_step == 0:
            self._first = figures
        if isinstance(self.logger, TensorBoardLogger):
            for name, picture in self.trainee.pictures(self.device).items():
                self.logger.experiment.add_image(name, picture, self.global_step)
        criterion = self.trainee.criterion
        if figures[criterion] > self._best[criterion]:
            self._best = figures
            self._save_best()
        return figures

    def _save_best(self) -> None:
        if self._best_path is None or not self.trainer.is_global_zero:
            return
        recipe = self.recipe.record()
        conditions = self.trainee.validation_conditions()
        records = {
            "scenario": {key: recipe[key] for key in _SCENARIO_KEYS},
            "recipe": recipe,
            "validation": self._best | conditions | {"batches": self.global_step},
        }
        self.trainee.save(self._best_path, records)

    @torch.no_grad()
    def _report(self) -> None:
        rivals = self.trainee.rivals()
        rows = rivals | {"Before the batches": self._first, "After training": self._best}
        table = closing_table(rows, self.trainee.columns, self.trainee.validation_conditions())
        print(table)
        if isinstance(self.logger, TensorBoardLogger):
            as_code = textwrap.indent(table, "    ")  # TensorBoard reads Markdown
            self.logger.experiment.add_text("summary", as_code, self.global_step)
        for logger in self.loggers:
            logger.finalize("success")
        if advice := self.trainee.advice(self._best, rivals):
            warnings.warn(advice, stacklevel=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best_rate"] = self._best[self.trainee.criterion]
        checkpoint["best_figures"] = self._best
        checkpoint["first_figures"] = self._first
        checkpoint.update(self.trainee.extra_state())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Only `best_rate` is needed to resume. The figures are for the closing table.
        self._best = checkpoint.get("best_figures", {})
        self._best[self.trainee.criterion] = checkpoint["best_rate"]
        self._first = checkpoint.get("first_figures", {})
        self.trainee.restore_extra_state(checkpoint)

    def _rate_factor(self, step: int) -> float:
        """The schedule stretches over a run that is longer than the recipe's, or else repeats."""
        steps: float = self.recipe.epochs * self.recipe.batches_per_epoch
        if self._trainer is not None and self.trainer.estimated_stepping_batches < math.inf:
            steps = max(steps, self.trainer.estimated_stepping_batches)
        progress = (step % steps + 1) / (steps + 1)
        return min(progress / _WARMUP_SHARE, 0.5 + 0.5 * math.cos(math.pi * progress))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.trainee.parameter_groups())
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, self._rate_factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
