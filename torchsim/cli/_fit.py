"""`torchsim fit`."""

import argparse
import math
from typing import Any

import numpy as np

from torchsim._support import _checks as check
from torchsim.cli._channel_flags import add_reading
from torchsim.cli._flags import (
    NUMBER,
    NUMBERS,
    POINTS,
    READING,
    RUNNING,
    add_geometry,
    add_running,
    geometry_from,
    given,
    grid_from,
    numbers,
    refuse,
)
from torchsim.cli._hardware_flags import atom_from, carrier_from
from torchsim.cli._option_flags import add_options, options_from
from torchsim.cli._output_flags import add_output, check_outputs, deliver
from torchsim.cli._plot import load_any
from torchsim.fitting._fit import fit
from torchsim.fitting._problem import FitProblem
from torchsim.io._load_channel import load_channel
from torchsim.io._load_target import load_target
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel

_NAMED_TARGETS = ("dft", "identity")
_PORT_FLAGS = ("outputs", "output_spacing", "output_distance")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    grid: dict[str, Any] = {"nargs": "+", "metavar": "NXxNZ"}
    add = parser.add_argument_group("target, with a row for each output").add_argument
    add(
        "--target",
        default="dft",
        metavar="FILE",
        help="dft (default) over the grid of inputs, identity, or a file such as .mat or .npy",
    )
    add("--target-variable", metavar="NAME", help="which array of the file")
    add("--target-axes", metavar="ORDER", help="its order of b targets, k outputs, n inputs")

    add = parser.add_argument_group("inputs and outputs, in wavelengths").add_argument
    add("--inputs", **grid, help="a grid of antennas, instead of a line of --antennas")
    add("--outputs", **grid, help="a grid of points in front (default: as the inputs)")
    add("--output-spacing", **NUMBER, help="centre to centre (default: --antenna-spacing)")
    add("--output-distance", **NUMBER, help="from the last layer (default: the last gap)")
    summary = "instead, one output, from the last layer's centre; can be repeated"
    add("--point", **POINTS, help=summary)
    add("--channel", metavar="FILE", help="instead, a channel to the outputs, as for optimize")
    add_reading(add, "--", "b targets, k outputs, n atoms")
    add_geometry(parser)

    group = parser.add_argument_group("problem")
    add_options(group, FitProblem)
    summary = "the least share of the power to reach the outputs, such as 0.1; or one per target"
    group.add_argument("--min-efficiency", **NUMBERS, help=summary)

    group = parser.add_argument_group("solver")
    add = group.add_argument
    add("--init", metavar="FILE", help="refine the phases and shapes of a saved .npz")
    add("--effort", **NUMBER, help="multiplies the length of the search (default 1)")
    add_running(group)
    add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    named = arguments.target.lower() in _NAMED_TARGETS
    files = None if named else arguments.target, arguments.channel
    check_outputs(arguments, *files, *(arguments.atom or ()))
    geometry = geometry_from(arguments)
    inputs = grid_from(arguments, "inputs") or (1, geometry.antennas)
    if arguments.inputs is not None:
        refuse(arguments, ["antennas"], "and --inputs both give the antennas; use one of them")
        geometry = geometry.replace(antenna_positions=_grid(inputs, geometry.antenna_spacing))
    channel = _outputs(arguments, geometry, inputs)
    if named:
        refuse(arguments, ["target_variable", "target_axes"], "describes a file of --target")
        target: Any = _named_target(arguments.target.lower(), inputs, channel.users)
    else:
        target = load_target(arguments.target, arguments.target_variable, arguments.target_axes)
    if target.shape[-2:] != (channel.users, geometry.antennas):
        raise ValueError(
            f"--target: expected {channel.users} rows (outputs) and {geometry.antennas} columns "
            f"(inputs), got {target.shape[-2]} and {target.shape[-1]}; set --outputs and --inputs"
        )
    options = options_from(arguments, FitProblem) | given(arguments, "effort", *RUNNING)
    if arguments.min_efficiency is not None:
        options["min_efficiency"] = numbers("min_efficiency", arguments.min_efficiency)
    if arguments.init is not None:
        options["init"] = load_any(arguments.init)
    atom = atom_from(arguments)
    band = Band(carrier_from(arguments, atom, arguments.init, *files))
    return deliver(fit(geometry, channel, target, atom=atom, band=band, **options), arguments)


def _grid(size: tuple[int, int], spacing: float) -> np.ndarray:
    """[Nx·Nz, 2] of x, z about the axis, in the order of a layer's atoms."""
    x, z = ((np.arange(count) - (count - 1) / 2) * spacing for count in size)
    return np.stack(np.meshgrid(x, z), -1).reshape(-1, 2)


def _outputs(arguments: argparse.Namespace, geometry: Geometry, inputs: tuple[int, int]) -> Channel:
    if arguments.channel is not None:
        refuse(arguments, ["point", *_PORT_FLAGS], "and --channel both give the outputs; use one")
        channel = load_channel(arguments.channel, geometry=geometry, **given(arguments, *READING))
        if channel.values.ndim == 4:
            raise ValueError(f"--channel: expected one subcarrier for a fit, got {channel}")
        return channel
    refuse(arguments, READING, "describes a file, and there is no --channel")
    if arguments.point is not None:
        refuse(arguments, _PORT_FLAGS, "and --point both give the outputs; use one")
        return Channel.from_points(arguments.point)
    spacing, distance = geometry.antenna_spacing, geometry.layer_gaps[-1]
    if arguments.output_spacing is not None:
        spacing = check.number("--output-spacing", arguments.output_spacing, above=0)
    if arguments.output_distance is not None:
        distance = arguments.output_distance
    distance = check.number("--output-distance", distance, above=geometry.morph_range)
    places = _grid(grid_from(arguments, "outputs") or inputs, spacing)
    return Channel.from_points(np.insert(places, 1, distance, axis=1))


def _named_target(name: str, inputs: tuple[int, int], outputs: int) -> np.ndarray:
    if outputs != math.prod(inputs):
        what = f"as many outputs as inputs ({math.prod(inputs)})"
        raise check.expected(f"--target {name}", what, outputs)
    along_x, along_z = (np.fft.fft(np.eye(count)) for count in inputs)
    return np.kron(along_z, along_x) if name == "dft" else np.eye(outputs)
