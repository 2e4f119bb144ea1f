"""`WarmStartTraining`: it chooses which start a recipe trains."""

from pathlib import Path

from torch import nn

from torchsim._support import _checks as check
from torchsim.model.channels._channel import Channel
from torchsim.training._drops import Sampler
from torchsim.training._loop import Training
from torchsim.training._recipe import Recipe
from torchsim.training.starts._drops import RandomDrops, StartDrops
from torchsim.training.starts._own_network import OwnNetworkTrainee
from torchsim.training.starts._start import StartTrainee
from torchsim.training.starts._warm_starts import GeneralTrainee, OneGeometryTrainee
from torchsim.warmstart._general import GeneralWarmStart
from torchsim.warmstart._shipped import shipped_start_serves
from torchsim.warmstart.one_geometry._network import Network


class WarmStartTraining(Training):
    """Trains `self.network`. It draws its own drops, so a loader need only count the batches.

    A batch depends on the recipe's seed, the step and the rank alone, which makes resuming exact
    and gives each rank other drops.

    Args:
        recipe: What to train, and how.
        channel: Your own drops or sampler, instead of the recipe's scenario.
        best_path: Where the best network so far is written.
        network: Your own module, as in `train`.
    """

    def __init__(
        self,
        recipe: Recipe,
        channel: Channel | Sampler | None = None,
        best_path: Path | None = None,
        network: nn.Module | None = None,
    ) -> None:
        super().__init__(_trainee(recipe, channel, network), best_path)


def _trainee(
    recipe: Recipe, channel: Channel | Sampler | None, network: nn.Module | None
) -> StartTrainee:
    if recipe.pilots is not None:
        raise ValueError("recipe: expected one for a start, got one with pilots; give it to train")
    if recipe.random_geometries and channel is not None:
        raise ValueError("random_geometries, channel: expected one of them, got both")
    drops = RandomDrops(recipe, None) if recipe.random_geometries else StartDrops(recipe, channel)
    if isinstance(network, Network):
        raise ValueError(
            f"network: expected a module of your own, got a {type(network).__name__}; to train "
            "it further, save it and give its path as the recipe's init"
        )
    if network is not None:
        return OwnNetworkTrainee(recipe, drops, network)
    if not shipped_start_serves(drops.validation()):
        what = "'diffraction' for a warm start; other models need pilots or your own network"
        raise check.expected("propagation", what, recipe.propagation)
    if recipe.atom is not None:
        what = "None for a warm start, whose design optimize carries over to other atoms"
        raise check.expected("atom", what, recipe.atom)
    network = recipe.network()
    if isinstance(network, GeneralWarmStart):
        return GeneralTrainee(recipe, drops, network)
    return OneGeometryTrainee(recipe, drops, network)
