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


def write_hardware_table(fields: Mapping[str, Any], frequency_hz: float, path: Path) -> None:
    """From the fields of a result, which include `problem`, `phases`, `morph` and `states`."""
    problem, phases = fields["problem"], fields["phases"]
    if not problem.stack.model._has_stack:
        raise ValueError("path: expected .npz or .mat, got .csv for a baseline that has no atoms")
    states = None
    if problem.stack.controls.count is not None:
        angles = problem.stack.controls.angles_of(phases, fields.get("states"))
        states = problem.stack.controls.states(angles).numpy(force=True)
    controls = problem.atom.controls if isinstance(problem.atom, AtomTable) else None
    drop, layer, atom = np.indices(phases.shape)
    row, column = np.divmod(atom, problem.geometry.atoms[0])
    millimetres = 1e3 * SPEED_OF_LIGHT / frequency_hz
    columns = {
        **{"drop": drop, "layer": layer, "row": row, "column": column},
        # The second remainder catches a tiny negative phase, which the first rounds up to 2π.
        "phase_rad": phases.numpy(force=True) % math.tau % math.tau,
        "phase_level": None if problem.bits is None else states,
        "displacement_mm": fields["morph"].numpy(force=True) * millimetres + 0.0,
        "frequency_hz": f"{frequency_hz:.15g}",
        "torchsim_format": _VERSION,
        "s21_phase_deg": _s21_degrees(problem.stack, phases),
        "state": states,
        "control": None if controls is None else controls[states],
        "model": "passive" if problem.passive else problem.stack.model.name,
    }
    cells = (np.broadcast_to(np.asarray(item), phases.shape).ravel() for item in columns.values())
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(columns)
        writer.writerows(map(inert_text, line) for line in zip(*cells, strict=True))
    if problem.stack.model._is_chain:
        warnings.warn(
            "This table is from the paper's model, which has no coupling or reflections and does "
            "not conserve energy. Hardware may deliver far less, even where the power gain is "
            f"under 1. {problem.stack.energy_advice}",
            stacklevel=4,
        )
