"""A problem and its results as plain arrays and settings, and the problem from them again.

A change to what is stored needs a new `_saving.VERSION` and a fixture for it.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model.channels._channel import Channel
from torchsim.model.diffraction._model import Diffraction
from torchsim.model.dipoles._model import Dipoles
from torchsim.problem._problem import Problem
from torchsim.problem._saving import Record
from torchsim.problem._score import transmit_dbm
from torchsim.problem.objectives._named import OBJECTIVES
from torchsim.problem.objectives._objective import Objective

MATRIX_KEY = "h"
POINTS_KEY = "positions"
PATH_KEYS = ("gain", "azimuth", "zenith")
DESIGN_KEYS = ("phases", "morph", "precoder")
SCORE_KEYS = ("rates", "feasible", "iterations", "history", "power_gain", "failures")
_PER_USER_KEYS = ("noise_dbm", "min_rate", "weights")
_PLAIN_KEYS = ("architecture", "bits", "power_dbm", "precoding", "passive", "shared", "group_size")


def _not_stored(argument: str, name: str) -> ValueError:
    return ValueError(
        f"{argument}: a saved result holds only the name of your own {argument}, {name!r}; give it "
        f"again with problem.replace({argument}=...), or choose another (--{argument})"
    )


@dataclass(frozen=True)
class UnsavedPropagation(Propagation):
    """Stands for a user's own model in a loaded result, since code is never stored."""

    saved_name: str

    @property
    def name(self) -> str:
        return self.saved_name

    def cascade(self, *_: Any, **__: Any) -> Tensor:
        raise _not_stored("propagation", self.name)


@dataclass(frozen=True)
class UnsavedObjective(Objective):
    """The same for a user's objective."""

    saved_name: str
    saved_label: str

    @property
    def name(self) -> str:
        return self.saved_name

    @property
    def label(self) -> str:
        return self.saved_label

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        raise _not_stored("objective", self.name)

    def _check(self, *_: Any, **__: Any) -> None:
        pass


def channel_tensors(channel: Channel) -> dict[str, Tensor]:
    parts = {MATRIX_KEY if key == "matrix" else key: part for key, part in vars(channel).items()}
    return {key: part for key, part in parts.items() if part is not None}


def stored_channel(arrays: Mapping[str, np.ndarray]) -> Channel:
    if MATRIX_KEY in arrays:
        return Channel.from_matrix(arrays[MATRIX_KEY])
    if POINTS_KEY in arrays:
        return Channel.from_points(arrays[POINTS_KEY], arrays["gain"][..., 0])
    return Channel.from_paths(*(arrays[key] for key in PATH_KEYS), arrays.get("delay"))


def propagation_settings(model: Propagation) -> dict[str, Any]:
    if type(model) is Dipoles:
        return {"propagation": model.name, "dipole_loss": model.loss}
    if type(model) is Diffraction:
        return {"propagation": "diffraction", "passive": model.passive}
    return {"own_propagation": model.name}


def stored_propagation(settings: Mapping[str, Any]) -> str | Propagation:
    if "own_propagation" in settings:
        return UnsavedPropagation(str(settings["own_propagation"]))
    if "dipole_loss" in settings and (model := Dipoles(settings["dipole_loss"])) != Dipoles():
        return model
    return settings.get("propagation", "diffraction")


def record_of(fields: Mapping[str, Any]) -> Record:
    """The record of a `Result`, from its fields."""
    problem, design, rates = fields["problem"], fields["design"], fields["rates"]
    if rates.is_meta:
        raise ValueError("result: expected one with values, got one on the meta device")
    given = {key: getattr(problem, key) for key in (*_PLAIN_KEYS, *_PER_USER_KEYS)}
    given |= propagation_settings(problem._model)
    if "own_propagation" in given and isinstance(problem.min_rate, str):
        given["min_rate"] = problem.thresholds  # the rule needs the model
    objective = problem._objective
    if any(type(objective) is type(named) for named in OBJECTIVES.values()):
        given["objective"] = objective.name
    else:
        given |= {"own_objective": objective.name, "objective_label": objective.label}
    tensors = {
        **channel_tensors(problem.channel),
        **{key: value for key, value in given.items() if torch.is_tensor(value)},
        **{key: getattr(design, key) for key in DESIGN_KEYS},
        **{key: fields[key] for key in SCORE_KEYS},
        "sum_rate": rates.sum(1),
        "used_power_dbm": transmit_dbm(design.precoder),
        "objective_value": fields["history"][:, -1],
    }
    arrays = {key: item.numpy(force=True) for key, item in tensors.items()}
    return Record(
        arrays | {"status": np.array([str(status) for status in fields["status"]])},
        {
            "geometry": dataclasses.asdict(problem.geometry),
            "problem": {key: value for key, value in given.items() if key not in tensors},
            **{key: fields[key] for key in ("solver", "init", "seconds", "hold", "remarks")},
            "stage_names": [name for name, _ in fields["stages"]],
            "stage_starts": [first for _, first in fields["stages"]],
        },
    )


def stored_problem(record: Record) -> Problem:
    """What format 1 lacks keeps its default."""
    arrays, settings = record.arrays, record.settings["problem"]
    given = {key: settings[key] for key in (*_PLAIN_KEYS, *_PER_USER_KEYS) if key in settings}
    given |= {key: arrays[key] for key in _PER_USER_KEYS if key in arrays}
    objective = settings.get("objective", "sum-rate")
    if "own_objective" in settings:
        objective = UnsavedObjective(
            str(settings["own_objective"]), str(settings["objective_label"])
        )
    return Problem(
        Geometry(**record.settings["geometry"]),
        stored_channel(arrays),
        propagation=stored_propagation(settings),
        objective=objective,
        **given,
    )
