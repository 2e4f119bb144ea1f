"""Training a user's own module on the rate."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._checkpoints import RECORDS, CheckpointFormat, Stored, reporting_damage
from torchsim.model._design import Design, by_subcarrier
from torchsim.model._rates import rate_of, root_watts
from torchsim.model.atoms._table import AtomTable
from torchsim.problem._buildable import made_buildable
from torchsim.problem._duality import sinr_for
from torchsim.problem._problem import Problem
from torchsim.problem._score import judge_precoder
from torchsim.training._recipe import Recipe
from torchsim.training._trainee import Figures
from torchsim.training.starts._drops import StartDrops
from torchsim.training.starts._gains import ROUNDED_WEIGHT
from torchsim.training.starts._start import StartTrainee, on_device
from torchsim.warmstart._own import Proposal, completed, evaluating, proposal, shares_for

# The tensors are the module's `state_dict`, so `safetensors.torch.load_file` gives that back.
# safetensors has no complex type for every precision: such a tensor gets a last axis (real, imag).
_FORMAT = CheckpointFormat("torchsim own network", {1: ("network", *RECORDS)})


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Dropout, for one, then resumes exactly, and leaves the caller's random state alone."""
    accelerators = [] if device.type == "cpu" else [device]
    kind = "cuda" if device.type == "cpu" else device.type  # unused without accelerators
    with torch.random.fork_rng(accelerators, device_type=kind):
        torch.default_generator.manual_seed(seed)
        for each in accelerators:
            torch.get_device_module(each).manual_seed(seed)
        yield


def _sum_rate(problem: Problem, proposed: Proposal) -> Tensor:
    """The mean over the drops. The gradient passes the projection, and the rounding unchanged."""
    design = made_buildable(problem, proposed.design)
    angles = design.phases
    if isinstance(problem.atom, AtomTable):
        # The rate is that of the curve through the table's states. The slopes at the states
        # themselves, which are that curve's corners, lead to a far lower rate.
        angles = proposed.design.phases
    g = problem.downlink.cascade(angles, design.morph)
    if proposed.has_precoder:
        precoder = by_subcarrier(design.precoder) / root_watts(problem.power_dbm)
        return judge_precoder(problem, g, precoder).rates.sum(1).mean()
    # At the best shares the rate does not change with them, so they need no gradient.
    share = shares_for(problem, g[:, 0].detach())
    return rate_of(sinr_for(g[:, 0], share, problem.precoding == "diagonal")).sum(1).mean()


class OwnNetworkTrainee(StartTrainee):
    def __init__(self, recipe: Recipe, drops: StartDrops, network: nn.Module) -> None:
        check.instance("network", network, nn.Module)
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise ValueError("network: expected a module with parameters to train, got none")
        recipe.refuse_warm_start_keys("network", but=("bits",))
        super().__init__(recipe, drops, network)
        self._try_out()

    def _try_out(self) -> None:
        """Fail before the folder is made. This also gives lazy modules their sizes."""
        problem = self._validations[0][:2]
        problem = on_device(problem, next(self.network.parameters()).device)
        with evaluating(self.network), torch.enable_grad(), _seeded(0, problem.device):
            design = self._proposal(problem).design
        if not any(part.requires_grad for part in design.parts):
            raise ValueError(
                "network: expected an output that depends on its parameters, got one without a "
                "gradient"
            )

    def _proposal(self, problem: Problem) -> Proposal:
        return proposal(problem, self.network(problem), "network")

    def design(self, problem: Problem) -> Design:
        with _seeded(self.recipe.seed, problem.device):
            return completed(problem, self._proposal(problem))

    def loss(self, batch: int, device: torch.device) -> tuple[Tensor, Figures]:
        random = self.drops.random(batch)
        # The network may read the channel itself, so the power stays out of it.
        problem = self.drops.problem(self.drops.channel(batch).to(device))
        problem = problem.replace(power_dbm=self.drops.random_power_dbm(random))
        with _seeded(int(random.integers(2**62)), device), self._naming_the_users(problem):
            sum_rate = _sum_rate(problem, self._proposal(problem))
            gain = sum_rate
            if self.recipe.bits is not None:
                rounded = problem.replace(bits=self.recipe.bits)
                gain = gain + ROUNDED_WEIGHT * _sum_rate(rounded, self._proposal(rounded))
        return -gain, {"sum_rate": sum_rate.item()}

    @contextmanager
    def _naming_the_users(self, problem: Problem) -> Iterator[None]:
        """A network with an input of fixed size fails on the recipe's default range of users."""
        try:
            yield
        except (RuntimeError, ValueError, IndexError) as error:
            usual = self._validations[0].users
            if problem.users != usual:
                error.add_note(
                    f"This batch has {problem.users} users. If the network takes only {usual}, "
                    f"put users={usual} in the recipe."
                )
            raise

    def identity(self) -> dict[str, Any]:
        shapes = {name: list(part.shape) for name, part in self.network.state_dict().items()}
        return {"network": {"class": type(self.network).__name__, "shapes": shapes}}

    def _complex_names(self) -> list[str]:
        return [name for name, part in self.network.state_dict().items() if part.is_complex()]

    def save(self, path: Path, records: dict[str, Any]) -> None:
        tensors = self.network.state_dict()
        for name in self._complex_names():
            tensors[name] = torch.view_as_real(tensors[name].resolve_conj())
        content = Stored(1, tensors, records | self.identity())
        _FORMAT.write(path, content, overwrite=True)

    def load(self, path: Path) -> nn.Module:
        tensors = _FORMAT.read(path).tensors
        with reporting_damage(path):
            for name in self._complex_names():
                tensors[name] = torch.complex(*tensors[name].unbind(-1))
            self.network.load_state_dict(tensors)
        return self.network
