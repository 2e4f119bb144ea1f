"""The table of atoms that a lab builds from."""

import csv
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchsim._support._text import inert_text
from torchsim.model._band import SPEED_OF_LIGHT
from torchsim.model.atoms._table import AtomTable
from torchsim.problem._stack import Stack
from torchsim.problem._unsaved import Unsaved

_VERSION = 2


def _s21_degrees(stack: Stack, phases: Tensor) -> np.ndarray | None:
    """The phase of S21 at the carrier, in the instruments' sign and in (−180, 180]."""
    if isinstance(stack.atom, Unsaved):
        return None
    if stack.atom is not None and not isinstance(stack.atom, AtomTable):
        phases = stack.atom.response(phases, 1.0).angle()
    return 180 - (180 + np.degrees(phases.numpy(force=True))) % 360


def _columns(fields: Mapping[str, Any], frequency_hz: float) -> dict[str, Any]:
    """Each is an array [B, L, N], one value for all atoms, or `None` for empty cells."""
    stack = fields["problem"].stack
    phases = fields["phases"]
    states = None
    if stack.is_discrete:
        angles = stack.controls.angles_of(phases, fields.get("states"))
        states = stack.controls.states(angles).numpy(force=True)
    control = None
    if isinstance(stack.atom, AtomTable) and stack.atom.controls is not None:
        control = stack.atom.controls[states]
    drop, layer, atom = np.indices(phases.shape)
    atoms_per_row, _ = stack.geometry.atoms
    row, column = np.divmod(atom, atoms_per_row)
    wavelength_mm = 1e3 * SPEED_OF_LIGHT / frequency_hz
    return {
        "drop": drop,
        "layer": layer,
        "row": row,
        "column": column,
        # The second remainder catches a tiny negative phase, which the first rounds up to 2π.
        "phase_rad": phases.numpy(force=True) % math.tau % math.tau,
        "phase_level": None if stack.bits is None else states,
        # Adding zero turns −0.0 into 0.0.
        "displacement_mm": fields["morph"].numpy(force=True) * wavelength_mm + 0.0,
        "frequency_hz": f"{frequency_hz:.15g}",
        "torchsim_format": _VERSION,
        "s21_phase_deg": _s21_degrees(stack, phases),
        "state": states,
        "control": control,
        "model": "passive" if stack.passive else stack.model.name,
    }


def write_hardware_table(fields: Mapping[str, Any], frequency_hz: float, path: Path) -> None:
    """From the fields of a result, which include `problem`, `phases`, `morph` and `states`."""
    stack = fields["problem"].stack
    if not stack.model._has_stack:
        raise ValueError("path: expected .npz or .mat, got .csv for a baseline that has no atoms")
    columns = _columns(fields, frequency_hz)
    shape = fields["phases"].shape
    cells = (np.broadcast_to(np.asarray(column), shape).ravel() for column in columns.values())
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(columns)
        writer.writerows(map(inert_text, line) for line in zip(*cells, strict=True))
    if stack.has_papers_model:
        warnings.warn(
            "This table is from the paper's model, which has no coupling or reflections and does "
            "not conserve energy. Hardware may deliver far less, even where the power gain is "
            f"under 1. {stack.energy_advice}",
            stacklevel=4,  # the line that calls `save`
        )
