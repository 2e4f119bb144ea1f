"""The checkpoint of pilots: their settings as JSON data, and the atom's table as tensors."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsim._support._checkpoints import RECORDS, CheckpointFormat
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._hardware import PROPAGATIONS
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.model.atoms._table import AtomTable

FORMAT = CheckpointFormat("torchsim pilots", {1: ("settings", *RECORDS)})
TABLE = "table."  # the prefix of the tensors of an `AtomTable`
_PLAIN = ("slots", "power_dbm", "noise_dbm", "bits", "seed", "method", "last_slot")


def model_record(model: Propagation) -> dict[str, Any]:
    """What tells one model from another. Code is never stored, so a user's own has only a name."""
    if type(model) in PROPAGATIONS.values():
        return {"name": model.name, "fields": dict(vars(model))}
    return {"name": model.name, "own": True}


def settings_of(pilots: Any) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The arguments of `pilots` as JSON data, and the tensors of their table."""
    settings = {name: getattr(pilots, name) for name in _PLAIN}
    settings["geometry"] = dataclasses.asdict(pilots.geometry)
    settings["propagation"] = model_record(pilots._hardware.given_model)
    settings["carrier_hz"] = pilots.band and pilots.band.carrier_hz
    settings["is_matrix"] = pilots._is_matrix
    settings["atom"] = None
    tensors = {}
    atom = pilots.atom
    if type(atom) is AtomTable:
        controls = None if atom.controls is None else atom.controls.tolist()
        settings["atom"] = {"name": atom.name, "controls": controls}
        tensors[TABLE + "s21"] = torch.view_as_real(atom.s21)
        if atom.s11 is not None:
            tensors[TABLE + "s11"] = torch.view_as_real(atom.s11)
        if atom.frequencies_hz is not None:
            tensors[TABLE + "frequencies_hz"] = atom.frequencies_hz
    elif atom is not None:
        settings["atom"] = {"name": atom.name, "own": True}
    return settings, tensors


def arguments_of(
    settings: Mapping[str, Any],
    tensors: Mapping[str, Tensor],
    propagation: Propagation | None,
    atom: Atom | None,
) -> dict[str, Any]:
    """The reverse of `settings_of`. `propagation` and `atom` are the user's own, if any."""
    arguments = {name: settings[name] for name in _PLAIN}
    arguments["geometry"] = Geometry(**settings["geometry"])
    if settings["carrier_hz"] is not None:
        arguments["band"] = Band(settings["carrier_hz"])
    model = settings["propagation"]
    if propagation is None:
        propagation = PROPAGATIONS[model["name"]](**model["fields"])
    if atom is None and settings["atom"] is not None:
        s11 = tensors.get(TABLE + "s11")
        atom = AtomTable(
            _complex(tensors[TABLE + "s21"]),
            None if s11 is None else _complex(s11),
            tensors.get(TABLE + "frequencies_hz"),
            settings["atom"]["controls"],
        )
    return arguments | {"propagation": propagation, "atom": atom}


def _complex(pairs: Tensor) -> Tensor:
    # A view would crash: the file aligns its numbers to 8 bytes, and complex ones need 16.
    return torch.view_as_complex(pairs.clone())


def own_names(settings: Mapping[str, Any]) -> dict[str, str]:
    """The arguments that were a user's own code, with its names."""
    records = {argument: settings[argument] or {} for argument in ("propagation", "atom")}
    return {argument: record["name"] for argument, record in records.items() if "own" in record}
