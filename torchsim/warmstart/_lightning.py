"""The `LightningModule` that trains a warm start on the rate itself."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.problem._plain_designs import flat_start
from torchsim.problem._problem import Problem
from torchsim.problem._score import score
from torchsim.warmstart._drops import Drops, RandomDrops
from torchsim.warmstart._gains import fixed_gain, general_gain
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._recipe import Recipe

NO_MPS = "training needs float64, which Apple's GPUs (mps) do not have; use accelerator 'cpu'"
_WARMUP_SHARE = 0.03
_SLOWER = {"morph": 0.1, "policy.update_weight": 0.25, "policy.read_weight": 0.25}
_SLOWER_CONTROLLER, _SLOWER_WHEN_TRAINED = 0.2, 0.5


class WarmStartTraining(LightningModule):
    """Trains `self.network`. It draws its own drops, so a loader need only count the batches.

    A batch depends on the recipe's seed, the step and the rank alone, which makes resuming exact
    and gives each rank other drops.

    Args:
        recipe: What to train, and how.
        channel: Your own drops, instead of the recipe's scenario.
        best_path: Where the best network so far is written.
    """

    def __init__(
        self, recipe: Recipe, channel: Channel | None = None, best_path: Path | None = None
    ) -> None:
        super().__init__()
        self.recipe, self.network = recipe, recipe.network()
        if recipe.random_geometries and channel is not None:
            raise ValueError("random_geometries, channel: expected one of them, got both")
        self.drops = (RandomDrops if recipe.random_geometries else Drops)(recipe, channel)
        self._best_path = best_path
        self._best_rate = -math.inf
        self._validated_step: int | None = None

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(f"trainer: {NO_MPS}")

    def train_dataloader(self) -> list[int]:
        return list(range(self.recipe.batches_per_epoch))

    def val_dataloader(self) -> list[int]:
        return [0]

    def _here(self, problem: Problem) -> Problem:
        return problem.replace(channel=problem.channel.to(self.device))

    def batch_number(self, batch: int) -> int:
        """Which of `Drops.training` this rank takes as the epoch's `batch`."""
        done = self.current_epoch * self.recipe.batches_per_epoch + batch
        return done * self.trainer.world_size + self.global_rank

    def training_step(self, batch: int) -> Tensor:
        number = self.batch_number(batch)
        if isinstance(self.network, GeneralWarmStart):
            problem, *rest = self.drops.lesson(number)
            gain, sum_rate = general_gain(self.network, self._here(problem), *rest)  # type: ignore[arg-type]
        else:
            problem = self.drops.training(number)
            gain, sum_rate = fixed_gain(self.network, self._here(problem), self.recipe.bits)
        self.log("train/sum_rate", sum_rate.float(), batch_size=problem.drops)
        # DDP wants a gradient for every parameter, also those that an architecture leaves unused.
        return 0 * sum(parameter.sum() for parameter in self.parameters()) - gain

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

    def on_train_start(self) -> None:
        # A run that is resumed with more epochs must not keep the rate at which it had ended.
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group["initial_lr"] * self._rate_factor(self.global_step)
        if self.recipe.init is not None and self._best_rate == -math.inf:
            self._keep_if_best(*self._validated()[:2])  # so that training never ends lower

    def on_fit_end(self) -> None:
        if self._validated_step != self.global_step:  # `max_steps`, for one, ends within an epoch
            self._keep_if_best(*self._validated()[:2])

    @torch.no_grad()
    def _validated(self) -> tuple[dict[str, float], list[Problem], Tensor]:
        """The mean rates, their problems, and the first drop's shape."""
        problems = [self._here(problem) for problem in self.drops.validations()]

        def mean_sum(rates: list[Tensor]) -> float:
            return torch.cat([each.sum(1) for each in rates]).mean().item()

        designs = [self.network(problem) for problem in problems]
        pairs = zip(problems, designs, strict=True)
        figures = {"sum_rate": mean_sum([score(*pair).rates for pair in pairs])}
        flat = mean_sum([score(problem, flat_start(problem)).rates for problem in problems])
        figures["gain_over_zero_forcing"] = figures["sum_rate"] - flat
        if self.recipe.bits is not None:
            rounded = [problem.replace(bits=self.recipe.bits) for problem in problems]
            figures["rounded_sum_rate"] = mean_sum(
                [score(p, self.network(p)).rates for p in rounded]
            )
        return figures, problems, designs[0].morph[0]

    def validation_step(self, batch: int) -> None:
        figures, problems, morph = self._validated()
        for name, value in figures.items():
            self.log(f"validation/{name}", value, True, batch_size=1, sync_dist=True)
        if isinstance(self.logger, TensorBoardLogger):
            picture = self._picture(problems[0].geometry, morph)
            self.logger.experiment.add_image("shapes", picture, self.global_step)
        self._keep_if_best(figures, problems)

    def _picture(self, geometry: Geometry, morph: Tensor) -> Tensor:
        """The layers side by side, from black at the back of the range to white at its front."""
        grey = 0.5 + morph / (2 * geometry.morph_range or 1)
        tiles = torch.nn.functional.pad(grey.unflatten(1, geometry.atoms[::-1]), (0, 1), value=0.5)
        return torch.cat(list(tiles), 1).repeat_interleave(16, 0).repeat_interleave(16, 1)[None]

    def _keep_if_best(self, figures: dict[str, float], problems: list[Problem]) -> None:
        self._validated_step = self.global_step
        if not figures["sum_rate"] > self._best_rate:
            return
        self._best_rate = figures["sum_rate"]
        if self._best_path is None or not self.trainer.is_global_zero:
            return
        record = self.recipe.record()
        where: dict[str, float] = {"drops": sum(problem.drops for problem in problems)}
        if len(problems) == 1:
            where |= {"users": problems[0].users, "power_dbm": problems[0].power_dbm}
        self.network.metadata = {
            "scenario": {
                k: record[k] for k in ("users", "power_dbm", "noise_dbm", "scenario", "channels")
            },
            "recipe": record,
            "validation": figures | where | {"batches": self.global_step},
        }
        self.network.save(self._best_path, overwrite=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best_rate"] = self._best_rate
        if isinstance(self.network, GeneralWarmStart):
            checkpoint["origins"] = self.network._origins_as_data()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best_rate = checkpoint["best_rate"]
        if isinstance(self.network, GeneralWarmStart):
            self.network._restore_origins(*checkpoint["origins"])

    def _rate_factor(self, step: int) -> float:
        """The schedule stretches over a run that is longer than the recipe's, or else repeats."""
        steps: float = self.recipe.epochs * self.recipe.batches_per_epoch
        if self._trainer is not None and self.trainer.estimated_stepping_batches < math.inf:
            steps = max(steps, self.trainer.estimated_stepping_batches)
        progress = (step % steps + 1) / (steps + 1)
        return min(progress / _WARMUP_SHARE, 0.5 + 0.5 * math.cos(math.pi * progress))

    def configure_optimizers(self) -> Any:
        recipe = self.recipe
        rate = recipe.learning_rate * (1.0 if recipe.init is None else _SLOWER_WHEN_TRAINED)
        if isinstance(self.network, GeneralWarmStart):
            rate *= _SLOWER_CONTROLLER
        optimizer = torch.optim.Adam(
            {"params": [parameter], "lr": rate * _SLOWER.get(name, 1.0)}
            for name, parameter in self.network.named_parameters()
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, self._rate_factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
