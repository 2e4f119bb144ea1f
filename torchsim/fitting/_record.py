"""A fit as plain arrays and settings. A change here needs a new version and a fixture for it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsim.fitting._problem import FitProblem
from torchsim.model._geometry import Geometry
from torchsim.problem._record import (
    channel_tensors,
    propagation_settings,
    stored_channel,
    stored_propagation,
)
from torchsim.problem._saving import Record

VERSION = 1
VERSION_KEY = "torchsim_fit_format"
STACK_KEYS = ("phases", "morph")
ITEM_KEYS = ("scale", "nmse_db", "efficiency", "power_gain", "feasible", "iterations")
HISTORY_KEYS = ("history", "efficiency_history")
TENSOR_KEYS = (*STACK_KEYS, "response", *ITEM_KEYS, *HISTORY_KEYS)


def record_of(fields: Mapping[str, Any]) -> Record:
    """The record of a `FitResult`, from its fields."""
    problem: FitProblem = fields["problem"]
    tensors = channel_tensors(problem.channel) | {"target": problem.target}
    if problem.min_efficiency is not None:
        tensors["min_efficiency"] = problem.min_efficiency
    tensors |= {key: fields[key] for key in TENSOR_KEYS}
    arrays = {key: item.numpy(force=True) for key, item in tensors.items()}
    hardware = {"architecture": problem.architecture, "bits": problem.bits}
    settings = {
        "geometry": dataclasses.asdict(problem.geometry),
        "problem": hardware | propagation_settings(problem.model),
        "seconds": fields["seconds"],
    }
    return Record(arrays | {"status": np.array(fields["status"])}, settings, VERSION_KEY, VERSION)


def stored_problem(record: Record) -> FitProblem:
    arrays, settings = record.arrays, record.settings["problem"]
    return FitProblem(
        Geometry(**record.settings["geometry"]),
        stored_channel(arrays),
        arrays["target"],
        settings["architecture"],
        settings["bits"],
        arrays.get("min_efficiency"),
        settings.get("passive", False),
        stored_propagation(settings),
    )
