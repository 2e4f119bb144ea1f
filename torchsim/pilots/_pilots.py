"""`Pilots`: the stack's settings while the users send, and the estimators of the channel."""

import copy
import hashlib
import json
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsim._support import _checks as check
from torchsim._support._checkpoints import RECORDS, Stored, load_weights, reporting_damage
from torchsim._support._complex import phasor, squared
from torchsim._support._files import PathLike
from torchsim.kernels._constants import TWO_PI
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import Hardware
from torchsim.model._propagation import Propagation
from torchsim.model._rates import DEFAULT_NOISE_DBM
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._scenario import uniform_draws
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.pilots import _estimators as estimators
from torchsim.pilots import _storing as storing
from torchsim.pilots._aperture import Aperture
from torchsim.pilots._beams import beam_sweep
from torchsim.pilots._grid import Grid
from torchsim.pilots._paths import as_channel, joined_drops
from torchsim.pilots._prior import Prior
from torchsim.pilots._sensing import heard_from

SHAPE_TOLERANCE = 1e-5  # wavelengths; wide enough for a shape in float32
_MOST_SLOTS = 1024
_USERS_AT_ONCE = 128  # in `estimate`, which needs up to 3 MB for each
_LOUDEST_DB = 300  # of the pilots' power over the noise, either way; its square must fit float32
# These keep the noise and the random phases apart from the draws of `sample_channels`.
_NOISE_STREAM = 2**31 + 16
_PHASE_STREAM = 2**31 + 17
# The paths of an estimate may miss this share of the error that the noise alone would cause.
_MISSED_ERROR = 0.05
_SIGNAL_SETTINGS = ("power_dbm", "noise_dbm", "method", "last_slot")


class Pilots(nn.Module):
    r"""Uplink pilots through the stack, and estimators of the channel from them.

    In each of T slots the stack holds one set of phases, and the K users send K orthogonal symbols,
    each with the power $p$. All slots have one shape. Waves go alike both ways, so in slot $t$
    the antennas hear from user $k$

    $$y_{kt} = G_t[k, :] + n, \qquad n \sim \mathcal{CN}\Big(0, \frac{\sigma^2}{K p} I\Big).$$

    The estimators find a gain for each direction of a grid. `train` trains the phases and the
    estimator together, and `optimize(problem, pilots=...)` designs on the estimate.

    Args:
        geometry: The stack.
        slots: T.
        power_dbm: The power $p$ of each user's pilots.
        noise_dbm: The noise power $\sigma^2$ at each antenna.
        propagation: As in `Problem`.
        bits: As in `Problem`.
        atom: As in `Problem`.
        prior: Past drops, which show where users and scatterers are and how strong. Without them,
            users are expected anywhere in front, at any distance.
        seed: The seed of the estimator's first weights, and of random phases.
        phases: `"beams"`, a sweep of beams over the prior's users; `"random"`; or your own,
            [T, L, N] radians.
        morph: The shape in all slots, [L, N] wavelengths. By default it is flat, which every
            architecture can be.
        method: The estimator of `optimize`, and the default of `estimate`.
        last_slot: After the design, `optimize` measures G through the designed stack in one more
            slot. It then solves the precoder again, on an estimate from all slots.
        passive: As in `Problem`.
        band: A `Band` of one subcarrier, for the carrier of a table with several frequencies.

    Attributes:
        morph: [L, N] wavelengths: the shape in all slots.
        metadata: After training, its scenario, recipe and validation figures.

    Example:
        >>> from torchsim import sample_channels
        >>> pilots = Pilots(Geometry(layers=2), slots=3, prior=sample_channels(100, seed=1))
        >>> heard = pilots.measure(sample_channels(5))
        >>> heard.shape, pilots.estimate(heard).drops
        (torch.Size([5, 4, 3, 6]), 5)
    """

    morph: Tensor
    directions: Tensor
    _series: tuple[int, int] | None = None  # the seed and the first drop; see `_in_series`

    def __init__(
        self,
        geometry: Geometry,
        slots: int = 4,
        power_dbm: float = 20.0,
        noise_dbm: float = DEFAULT_NOISE_DBM,
        propagation: str | Propagation = "diffraction",
        bits: int | None = None,
        atom: Atom | None = None,
        prior: Channel | None = None,
        seed: int = 0,
        *,
        phases: str | check.ArrayLike = "beams",
        morph: check.ArrayLike = None,
        method: str = "learned",
        last_slot: bool = False,
        passive: bool = False,
        band: Band | None = None,
    ) -> None:
        super().__init__()
        parts: dict[str, Any] = {
            "bits": bits,
            "passive": passive,
            "propagation": propagation,
            "atom": atom,
            "band": band,
        }
        self._hardware = Hardware(geometry, **parts)
        self._hardware.require_gradient("Pilots")
        refuse_band(self._hardware.band)
        self._hardware.check(None)
        self.geometry = geometry
        self.propagation = self._hardware.given_model
        self.bits = None if bits is None else int(bits)
        self.atom = atom
        self.band = band
        self.slots = check.integer("slots", slots, 1, _MOST_SLOTS)
        self.seed = check.integer("seed", seed, 0)
        self._set_signal(power_dbm, noise_dbm, method, last_slot)
        self.metadata: dict[str, Any] = {}
        shape = _checked_shape(geometry, morph)
        self._is_bent = bool(shape.any())
        self.register_buffer("morph", shape, persistent=self._is_bent)

        self._aperture = Aperture(geometry, self.propagation)
        if prior is not None:
            self._check_channel("prior", prior)
            prior = prior.detach().to("cpu", torch.float64)
            check.finite("prior", prior.values)
        grid = Grid.of(self._aperture, prior)
        self._use_grid(grid)
        if prior is not None:
            self.prior.fit(grid, prior)
        self.angles = nn.Parameter(self._first_angles(phases, parts))

    def _set_signal(self, power_dbm: float, noise_dbm: float, method: str, last_slot: bool) -> None:
        self.power_dbm = check.number("power_dbm", power_dbm)
        self.noise_dbm = check.number("noise_dbm", noise_dbm)
        if abs(self.power_dbm - self.noise_dbm) > _LOUDEST_DB:
            what = f"a power in dBm within {_LOUDEST_DB} dB of noise_dbm={self.noise_dbm:g}"
            raise check.expected("power_dbm", what, power_dbm)
        self.method = check.choice("method", method, estimators.METHODS)
        self.last_slot = check.flag("last_slot", last_slot)

    def _check_channel(self, name: str, channel: Channel) -> None:
        check.instance(name, channel, Channel)
        if channel._has_subcarriers:
            raise check.expected(name, "one frequency, since pilots do not serve a band", channel)
        if channel.matrix is not None and self.morph[-1].any():
            raise check.expected(name, "paths or points, as morph bends the last layer", channel)
        self._hardware.check(channel, name)

    def _use_grid(self, grid: Grid) -> None:
        """Make all that has a value for each direction."""
        self.register_buffer("directions", grid.directions)
        self._is_matrix = grid.is_matrix
        # Without past drops, the levels of power lie around an SNR of 0 dB.
        self.prior = Prior(grid.directions, self.noise_dbm - self.power_dbm)
        self.estimator = estimators.LearnedEstimator(len(grid.directions), self.seed)

    def _first_angles(self, phases: str | check.ArrayLike, parts: dict[str, Any]) -> Tensor:
        """[T, L, N]: what training moves. For ideal atoms these are the phases."""
        shape = self.slots, self.geometry.layers, self.geometry.atoms_per_layer
        if not isinstance(phases, str):
            given = check.tensor("phases", phases)
            if given.shape != shape:
                what = "shape [T={}, L={}, N={}]".format(*shape)
                raise check.expected("phases", what, list(given.shape))
            given = given.detach().to("cpu", torch.float64, copy=True)
            return self._hardware.controls.angles_of(given)
        if check.choice("phases", phases, ("beams", "random")) == "beams":
            return beam_sweep(self._grid, self.prior, self.slots, self.morph, parts).clone()
        random = np.random.default_rng([self.seed, _PHASE_STREAM])
        return torch.from_numpy(random.uniform(0, TWO_PI, shape))

    def replace(self, **changes: Any) -> "Pilots":
        """A copy with another `power_dbm`, `noise_dbm`, `method` or `last_slot`."""
        settings = {name: getattr(self, name) for name in _SIGNAL_SETTINGS}
        changed = copy.deepcopy(self, {id(part): part for part in (self.atom, self.propagation)})
        changed._set_signal(**settings | check.table("replace", changes, _SIGNAL_SETTINGS))
        return changed

    def _in_series(self, seed: int, first_drop: int) -> "Pilots":
        """A copy for a part of a long series: its noise is that of `seed`, from `first_drop` on.

        A sweep gives `optimize` a seed for each block of drops, on which the noise must not depend.
        """
        part = copy.copy(self)
        part._series = seed, first_drop
        return part

    def extra_repr(self) -> str:
        return f"slots={self.slots}, power_dbm={self.power_dbm:g}, {self.propagation.name}"

    @property
    def phases(self) -> Tensor:
        """[T, L, N] radians: each slot's phases, on the levels of `bits` or of the table."""
        phases, _ = self._hardware.controls.setting(self.angles.detach())
        return phases.remainder(TWO_PI)

    @property
    def states(self) -> Tensor | None:
        """[T, L, N]: each atom's level or row of the table; `None` for continuous phases."""
        return self._hardware.controls.setting(self.angles.detach())[1]

    @property
    def _grid(self) -> Grid:
        return Grid(self.geometry, self.directions, self._is_matrix)

    def _deviation(self, users: int) -> float:
        """Of the noise in `heard`."""
        return 10 ** ((self.noise_dbm - self.power_dbm) / 20) / math.sqrt(users)

    def _through_slots(self, *channels: Channel) -> list[Tensor]:
        """For each channel, G of all slots side by side: [B, K, T·M]."""
        like = check.common_type(channels[0].values)
        angles = self._hardware.controls.rounded(self.angles.to(like[0]).remainder(TWO_PI))
        kind = "sfim" if self._is_bent else "rsim"  # flat gaps are quicker
        limits = ShapeLimits.of(self.geometry, kind, self._is_matrix)
        return heard_from(self._hardware, channels, angles.to(*like), self.morph.to(*like), limits)

    def _noise(self, like: Tensor, seed: int, first_drop: int, *stream: int) -> Tensor:
        """For `like` [B, K, ...]. Drop `i` depends only on `seed` and `i`."""
        if self._series is not None:
            seed, first_of_part = self._series
            first_drop += first_of_part
        count = like[0].numel()
        draws = uniform_draws(seed, first_drop, len(like), 2 * count, _NOISE_STREAM, *stream)
        power, turns = torch.from_numpy(draws).view(*like.shape, 2).unbind(-1)
        # A complex Gaussian has an exponential power and a uniform phase.
        noise = (-(-power).log1p()).sqrt() * phasor(TWO_PI * turns)
        return check.cast(self._deviation(like.shape[1]) * noise, *check.common_type(like))

    def measure(self, channel: Channel, seed: int = 0, first_drop: int = 0) -> Tensor:
        """What the antennas hear. It is differentiable in the channel and in the phases.

        Args:
            channel: B drops of K users.
            seed: The seed of the noise. Drop `i` depends only on `seed` and `i`.
            first_drop: The index `i` of the first drop, to measure a long series in parts.

        Returns:
            [B, K, T, M], complex: each slot's G with noise, in the channel's precision.
        """
        self._check_channel("channel", channel)
        (exact,) = self._through_slots(channel)
        heard = exact + self._noise(exact, seed, first_drop)
        return heard.unflatten(2, (self.slots, -1))

    def estimate(self, heard: check.ArrayLike, method: str | None = None) -> Channel:
        """The channel that `heard` speaks for.

        Args:
            heard: [B, K, T, M] or [K, T, M], as from `measure`.
            method: `"least-squares"`, which uses no prior; `"lmmse"`; `"sparse"`, the posterior
                mean of one strong path over diffuse ones; or `"learned"`, which is `"sparse"` until
                it is trained. By default the pilots' own.

        Returns:
            B drops as paths, or as a matrix if the prior is one.
        """
        axes = {"K": None, "T": self.slots, "M": self.geometry.antennas}
        heard = check.batched("heard", heard, complex_valued=True, **axes).flatten(2)
        if method is None:
            method = self.method
        method = check.choice("method", method, estimators.METHODS)
        grid = self._grid.to(*check.common_type(heard))
        (sensing,) = self._through_slots(grid.receivers())
        parts = heard.split(max(_USERS_AT_ONCE // heard.shape[1], 1))
        channels = [self._channel(self._gains(sensing[0], part, method), part) for part in parts]
        return joined_drops(channels)

    def forward(self, channel: Channel, seed: int = 0) -> Channel:
        """`estimate(measure(channel, seed))`."""
        return self.estimate(self.measure(channel, seed))

    def _gains(self, sensing: Tensor, heard: Tensor, method: str) -> Tensor:
        """[B, K, D] from `sensing` [D, n] and `heard` [B, K, n], both in true amplitudes."""
        deviation = self._deviation(heard.shape[1])
        sensing = sensing / deviation
        users = heard.flatten(0, 1) / deviation
        if method == "least-squares":
            gains = estimators.least_squares(sensing, users)
        else:
            by_name: dict[str, estimators.Estimator] = {
                "lmmse": estimators.lmmse,
                "sparse": estimators.sparse,
                "learned": self.estimator,
            }
            gains = estimators.at_each_level(by_name[method], sensing, users, self.prior)
        return gains.unflatten(0, heard.shape[:2])

    def _channel(self, gains: Tensor, heard: Tensor) -> Channel:
        """`gains` [B, K, D] as a channel, no more exactly than `heard` [B, K, n] deserves."""
        snr = squared(heard.detach() / self._deviation(heard.shape[1])).sum(2)
        tolerance = (_MISSED_ERROR / (1 + snr)).clamp(min=torch.finfo(snr.dtype).eps ** 0.6)
        grid = self._grid.to(*check.common_type(gains))
        return as_channel(grid, self._aperture, gains, tolerance)

    def _stored(self) -> Stored:
        settings, table = storing.settings_of(self)
        return Stored(1, self.state_dict() | table, {**self.metadata, "settings": settings})

    def _fingerprint(self) -> str:
        """The same for pilots that measure and estimate alike."""
        stored = self._stored()
        digest = hashlib.sha256(json.dumps(stored.entries["settings"], sort_keys=True).encode())
        for name in sorted(stored.tensors):
            digest.update(stored.tensors[name].numpy(force=True).tobytes())
        return digest.hexdigest()

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a `.safetensors` checkpoint. Of your own model or atom it holds only the name.

        Args:
            path: The file.
            overwrite: Replace a file that exists.
        """
        storing.FORMAT.write(path, self._stored(), overwrite)

    @classmethod
    def load(
        cls, path: PathLike, *, propagation: Propagation | None = None, atom: Atom | None = None
    ) -> "Pilots":
        """Read a checkpoint of `save` or of `train`.

        Args:
            path: The file.
            propagation: Your own model, if the pilots were made with one.
            atom: Your own `Atom`, if the pilots were made with one. A table is in the file.
        """
        stored = storing.FORMAT.read(path)
        settings = stored.entries["settings"]
        with reporting_damage(path):
            own = storing.own_names(settings)
        for argument, given in (("propagation", propagation), ("atom", atom)):
            if getattr(given, "name", given) != own.get(argument):
                what = f"your own {own[argument]!r}" if argument in own else "None"
                raise check.expected(argument, f"{what} for the pilots in {path}", given)
        with reporting_damage(path):
            arguments = storing.arguments_of(settings, stored.tensors, propagation, atom)
            weights = {k: v for k, v in stored.tensors.items() if not k.startswith(storing.TABLE)}
            pilots = cls(**arguments, phases=weights["angles"], morph=weights.get("morph"))
            directions = check.batched("directions", weights["directions"], xyz=3).double().clone()
            is_matrix = check.flag("is_matrix", settings["is_matrix"])
            pilots._use_grid(Grid(pilots.geometry, directions, is_matrix))
            load_weights(pilots, weights)
            for name, statistic in pilots.prior.named_buffers():
                if name != "typical_db":
                    check.non_negative(name, statistic)
            pilots._hardware.check(pilots._grid.receivers())
        pilots.metadata = {name: stored.entries[name] for name in RECORDS if stored.entries[name]}
        return pilots


def _checked_shape(geometry: Geometry, morph: check.ArrayLike) -> Tensor:
    size = geometry.layers, geometry.atoms_per_layer
    if morph is None:
        return torch.zeros(size, dtype=torch.float64, device="cpu")
    shape = check.tensor("morph", morph).detach().to("cpu", torch.float64, copy=True)
    if shape.shape != size:
        raise check.expected("morph", "shape [L={}, N={}]".format(*size), list(shape.shape))
    excess = ShapeLimits.of(geometry, "sfim", False).violation(shape[None]).item()
    if excess > SHAPE_TOLERANCE:
        raise ValueError(
            f"morph: expected a shape within the geometry's limits, got one {excess:.2g} "
            "wavelengths outside; project_morph gives a valid one"
        )
    return shape


def refuse_band(band: Band) -> None:
    if band.subcarriers > 1:
        what = "one subcarrier, since pilots estimate the channel at one frequency"
        raise check.expected("band", what, band.subcarriers)
