"""The learned warm start for every geometry."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._checkpoints import load_weights, reporting_damage
from torchsim._support._files import PathLike
from torchsim.model._design import Design, join_designs
from torchsim.model._geometry import Geometry
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._problem import Problem
from torchsim.warmstart._checkpoint import (
    GENERAL_FORMAT,
    Checkpoint,
    read_checkpoint,
    write_checkpoint,
)
from torchsim.warmstart._controller import Weights, first_weights
from torchsim.warmstart._hardware import check_papers_system, far_from_training, physical
from torchsim.warmstart._origin import Origin, Regime, pilot_origin, regimes
from torchsim.warmstart._precoding import with_precoder
from torchsim.warmstart._refinement import Refinement

MOST_STEPS, MOST_HIDDEN = 1000, 1024


class _Stored(NamedTuple):
    limits: ShapeLimits
    passive: bool
    regime: Regime
    origin: Origin

    def serves(self, problem: Problem) -> bool:
        own, asked = self.limits, problem.limits
        same = (own.architecture, own.pinned) == (asked.architecture, asked.pinned)
        same &= self.passive == problem.passive
        return same and physical(own.geometry) == physical(asked.geometry)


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
        >>> from torchsim import sample_channels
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
        self._stored: list[_Stored] = []

    def untrained(self) -> "GeneralWarmStart":
        """The control: the same steps from the same origins, with no learned correction."""
        twin = GeneralWarmStart(steps=self.steps, shape_steps=self.shape_steps, hidden=self.hidden)
        twin._stored = list(self._stored)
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
            if stored.regime == regime and stored.serves(problem):
                phases, morph = stored.origin
                if problem.limits.violation(morph[None]) > 1e-12:  # a file may hold anything
                    morph = valid_shape(problem.limits, morph[None])[0]
                return Origin(phases, morph)
        return pilot_origin(problem.limits, problem.passive, regime)

    def _store_origin(self, problem: Problem, regime: Regime, origin: Origin) -> None:
        others = [s for s in self._stored if not (s.regime == regime and s.serves(problem))]
        self._stored = [*others, _Stored(problem.limits, problem.passive, regime, origin)]

    @torch.no_grad()
    def _refined(
        self, problem: Problem, origin: Origin, weights: Weights | None = None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The phases, the shape, the cascade of `scaled_channel` and the uplink amplitudes."""
        given = (weights or self.controller).items()
        network = {name: part.to(problem.device, torch.float32) for name, part in given}
        current = Refinement(problem, origin, network)
        with torch.inference_mode():  # a fifth faster for one drop
            found = *current.run(self.steps, self.shape_steps), current.share
        phases, morph, g, share = (part.clone() for part in found)  # which autograd may use
        return phases, morph, g, share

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
        self.check_fits(problem)
        found = regimes(problem)
        if len(found) == 1:
            return self._from(problem, self._origin(problem, *found))
        apart = problem.replace(shared=(), group_size=None)
        drops = {regime: mask.nonzero()[:, 0].cpu() for regime, mask in found.items()}
        parts = [self._from(apart[drops[each]], self._origin(problem, each)) for each in found]
        return join_designs(parts)[torch.cat(list(drops.values())).argsort()]

    def _origins_as_data(self) -> tuple[list[dict[str, Any]], dict[str, Tensor]]:
        entries = [
            dataclasses.asdict(stored.limits)
            | {"passive": stored.passive}
            | stored.regime._asdict()
            for stored in self._stored
        ]
        return entries, {
            f"origins.{index}.{name}": part
            for index, stored in enumerate(self._stored)
            for name, part in stored.origin._asdict().items()
        }

    def _restore_origins(self, entries: list[dict[str, Any]], tensors: dict[str, Tensor]) -> None:
        self._stored = []
        for index, entry in enumerate(entries):
            geometry = Geometry(**entry["geometry"])
            phases, morph = (tensors[f"origins.{index}.{name}"].cpu() for name in Origin._fields)
            for part in (phases, morph):
                if part.shape != (geometry.layers, geometry.atoms_per_layer):
                    raise ValueError("an origin is not of its geometry's size")
                check.finite("origin", part)
            limits = ShapeLimits(geometry, entry["architecture"], tuple(entry["pinned"]))
            origin = Origin(phases.double(), morph.double())
            regime = Regime(entry["users"], entry["power_dbm"])
            passive = check.flag("passive", entry["passive"])
            self._stored.append(_Stored(limits, passive, regime, origin))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a safetensors checkpoint of format 2.

        Args:
            path: The file.
            overwrite: Replace a file that exists.
        """
        entries, tensors = self._origins_as_data()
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
            model._restore_origins(entries, tensors)
            load_weights(model, {k: v for k, v in tensors.items() if not k.startswith("origins.")})
        model.metadata = metadata
        return model
