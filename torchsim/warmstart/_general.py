"""The learned warm start for every geometry."""

import warnings
from typing import Any

import torch
from torch import nn

from torchsim._support import _checks as check
from torchsim._support._checkpoints import load_weights, reporting_damage
from torchsim._support._files import PathLike
from torchsim._support._tensors import has_values
from torchsim.model._design import Design, choose_designs, join_designs
from torchsim.problem._groups import group_mean
from torchsim.problem._problem import Problem
from torchsim.problem._score import beats, score
from torchsim.warmstart._checkpoint import (
    GENERAL_FORMAT,
    Checkpoint,
    read_checkpoint,
    write_checkpoint,
)
from torchsim.warmstart._controller import Weights, first_weights
from torchsim.warmstart._hardware import check_papers_system, far_from_training
from torchsim.warmstart._origin import Origin, Regime, pilot_origin, regimes
from torchsim.warmstart._precoding import with_precoder
from torchsim.warmstart._refinement import Refined, Refinement
from torchsim.warmstart._stored_origins import (
    TENSOR_PREFIX,
    StoredOrigin,
    origins_as_data,
    origins_from_data,
)

# A checkpoint could ask for any size.
MOST_STEPS = 1000
MOST_HIDDEN = 1024
_CALLER_OF_MODULE = 4  # torch calls `forward` through two frames of its own


class GeneralWarmStart(nn.Module):
    r"""Proposes a valid design for each drop, on any geometry; pass it to `optimize` as `init`.

    `init="learned"` uses a trained one. All drops of a geometry begin at one shape and one set of
    phases, the origin, which a short search on fixed pilot drops finds. Each update then gives atom
    $n$, layer by layer, the phase $\arg z_n$ with

    $$z_n \leftarrow (1 - a)\,z_n + a\,c_n^* / \mathrm{rms}(c) + m\,\Delta z_n,$$

    where $c_n$ is the derivative of the weighted sum rate by the atom's response and $\Delta z_n$
    is the previous change. A small network corrects $a$, $m$ and the users' weights and powers in
    each update. It serves the paper's model, with full or diagonal precoding.

    Args:
        steps: The number of updates of the phases.
        shape_steps: During how many of them the atoms of a bending last layer choose their heights.
        hidden: The width of the network.
        seed: The seed of the first weights. An untrained network makes no corrections.

    Example:
        >>> from torchsim import Geometry, sample_channels
        >>> GeneralWarmStart()(Problem(Geometry(layers=2), sample_channels(2), bits=2))
        Design(phases=[2, 2, 36], morph=[2, 2, 36], precoder=[2, 6, 4])
    """

    def __init__(
        self, *, steps: int = 28, shape_steps: int = 16, hidden: int = 6, seed: int = 0
    ) -> None:
        super().__init__()
        self.steps = check.integer("steps", steps, 0, MOST_STEPS)
        self.shape_steps = check.integer("shape_steps", shape_steps, 0)
        self.hidden = check.integer("hidden", hidden, 1, MOST_HIDDEN)
        self.metadata: dict[str, Any] = {}  # of a checkpoint: scenario, recipe and validation
        self.controller = nn.ParameterDict(
            first_weights(self.hidden, check.integer("seed", seed, 0))
        )
        self._stored: list[StoredOrigin] = []
        # The origin that a user's training found. It is also tried on nearby problems.
        self._adapted: StoredOrigin | None = None

    def untrained(self) -> "GeneralWarmStart":
        """The control: the same steps from the same origins, with no learned correction."""
        twin = GeneralWarmStart(steps=self.steps, shape_steps=self.shape_steps, hidden=self.hidden)
        twin._stored = list(self._stored)
        twin._adapted = self._adapted
        return twin

    def check_fits(self, problem: Problem) -> None:
        check_papers_system(problem)

    def _remarks(self, problem: Problem) -> tuple[str, ...]:
        far = far_from_training(problem)
        if not far or any(stored.serves(problem) for stored in self._stored):
            return ()
        return (
            f"The problem is far outside the learned start's range ({'; '.join(far)}). The start "
            "is valid but may be weak; `torchsim train` can adapt it.",
        )

    def _origin(self, problem: Problem, regime: Regime) -> Origin:
        for stored in self._stored:
            if stored.is_for(problem, regime):
                return stored.within(problem.limits)
        return pilot_origin(problem.limits, problem.passive, regime)

    def _store_origin(self, problem: Problem, regime: Regime, origin: Origin) -> None:
        others = [stored for stored in self._stored if not stored.is_for(problem, regime)]
        self._stored = [*others, StoredOrigin(problem.limits, problem.passive, regime, origin)]

    def _find_adapted_origin(self, recipe: Any) -> None:
        """From the record of the latest training. A search appends its origin to the others."""
        self._adapted = None
        if not self._stored or not isinstance(recipe, dict) or recipe.get("random_geometries"):
            return
        has_only_shipped_ones = recipe.get("init") == "learned" and not recipe.get("search_rounds")
        if not has_only_shipped_ones:
            self._adapted = self._stored[-1]

    @torch.no_grad()
    def _refined(self, problem: Problem, origin: Origin, weights: Weights | None = None) -> Refined:
        """`weights` stand in for the controller's own."""
        given = (weights or self.controller).items()
        network = {name: part.to(problem.device, torch.float32) for name, part in given}
        current = Refinement(problem, origin, network)
        with torch.inference_mode():  # a fifth faster for one drop
            found = current.run(self.steps, self.shape_steps)
        return Refined(*(part.clone() for part in found))  # autograd may use the copies

    def _from(self, problem: Problem, origin: Origin) -> Design:
        return with_precoder(problem, *self._refined(problem, origin))

    def forward(self, problem: Problem) -> Design:
        """Design each drop.

        Args:
            problem: A problem of the paper's model, with ideal atoms at one frequency. `optimize`
                also carries the design over to other atoms, a band and probe levels.

        Returns:
            A float64 design within every limit. Power moves to users under their minimum rate,
            which is not always enough to reach it.
        """
        design, remark = self._design_and_remark(problem)
        if remark is not None:
            warnings.warn(remark, stacklevel=_CALLER_OF_MODULE)
        return design

    def _design_and_remark(self, problem: Problem) -> tuple[Design, str | None]:
        """The remark says that most drops had no use for the adapted origin."""
        self.check_fits(problem)
        found = regimes(problem)
        if len(found) == 1:
            design, served = self._in_regime(problem, *found)
        else:
            apart = problem.replace(shared=(), group_size=None)
            drops = {regime: mask.nonzero()[:, 0].cpu() for regime, mask in found.items()}
            parts = [self._in_regime(apart[drops[regime]], regime) for regime in found]
            as_given = torch.cat(list(drops.values())).argsort()
            design = join_designs([design for design, _ in parts])[as_given]
            served = sum(count for _, count in parts)
        if self._adapted is None or 2 * served >= problem.drops:
            return design, None
        return design, (
            "The start's trained origin is not used in most drops, which loses most of what the "
            f"training gained. It was made for {self._adapted.made_for(problem)}. Train again for "
            "this problem."
        )

    def _in_regime(self, problem: Problem, regime: Regime) -> tuple[Design, int]:
        """The design, and in how many drops it comes from the adapted origin."""
        usual = self._from(problem, self._origin(problem, regime))
        adapted = self._adapted
        if adapted is None or not adapted.has_size_of(problem):
            return usual, 0
        if adapted.is_for(problem, regime) or not has_values(usual.phases):
            return usual, problem.drops
        # No rule tells how near a problem must be, so each drop tries both origins.
        carried = self._from(problem, adapted.within(problem.limits))
        apart = problem.replace(shared=(), group_size=None)
        wins = beats(score(apart, carried), score(apart, usual))
        if problem.shared:  # the drops of a group must begin alike
            wins = group_mean(wins.double(), problem.drops_per_group) > 0.5
        return choose_designs(wins, carried, usual), int(wins.sum())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a safetensors checkpoint of format 2.

        Args:
            path: The file.
            overwrite: Replace a file that exists.
        """
        entries, tensors = origins_as_data(self._stored)
        arguments = {name: getattr(self, name) for name in ("steps", "shape_steps", "hidden")}
        content = Checkpoint(
            GENERAL_FORMAT,
            self.state_dict() | tensors,
            arguments | {"origins": entries},
            self.metadata,
        )
        write_checkpoint(path, content, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "GeneralWarmStart":
        """Read a checkpoint of format 2. `WarmStart.load` reads every format.

        Args:
            path: The file.
        """
        version, tensors, arguments, metadata = read_checkpoint(path)
        if version != GENERAL_FORMAT:
            raise ValueError(
                f"{path}: expected a general warm start, got one for a single geometry; "
                "use WarmStart.load"
            )
        with reporting_damage(path):
            entries = arguments.pop("origins")
            model = cls(**arguments)
            model._stored = origins_from_data(entries, tensors)
            weights = [name for name in tensors if not name.startswith(TENSOR_PREFIX)]
            load_weights(model, {name: tensors[name] for name in weights})
        model.metadata = metadata
        model._find_adapted_origin(metadata["recipe"])
        return model
