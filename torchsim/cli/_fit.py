"""`torchsim fit`."""

import argparse
import math
from typing import Any

import numpy as np

from torchsim._support import _checks as check
from torchsim.cli._flags import (
    COUNT,
    NUMBER,
    NUMBERS,
    POINTS,
    add_geometry,
    add_model,
    geometry_from,
    given,
    given_numbers,
    grid_from,
    model_from,
    refuse,
)
from torchsim.cli._main import EXIT_INTERRUPTED
from torchsim.cli._output_flags import add_output, check_outputs, deliver
from torchsim.cli._plot import draw, load_any
from torchsim.fitting._fit import fit
from torchsim.io._load_channel import load_channel
from torchsim.io._load_target import load_target
from torchsim.model._band import DEFAULT_FREQUENCY_HZ
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel

_NAMED_TARGETS = ("dft", "identity")
_PORT_FLAGS = ("outputs", "output_spacing", "output_distance")
_OPTIONS = ("effort", "max_iterations", "restarts", "seed", "device", "max_memory_gb")
_READING = ("variable", "axes", "conjugate")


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
    add("--variable", metavar="NAME", help="which array of that file")
    add("--axes", metavar="ORDER", help="its order of b targets, k outputs, n atoms")
    add("--conjugate", action="store_true", default=None, help="conjugate the file's channel")
    add_geometry(parser)

    group = parser.add_argument_group("problem")
    add_model(group, architecture="rsim")
    summary = "the least share of the power to reach the outputs, such as 0.1; or one per target"
    group.add_argument("--min-efficiency", **NUMBERS, help=summary)

    add = parser.add_argument_group("solver").add_argument
    add("--init", metavar="FILE", help="refine the phases and shapes of a saved .npz")
    add("--effort", **NUMBER, help="multiplies the length of the search (default 1)")
    add("--max-iterations", **COUNT, help="limit for each restart; 0 only scores the start")
    add("--restarts", **COUNT, help="runs per target, of which the best is kept (default 1)")
    add("--seed", **COUNT, help="seed of the random starts (default 0)")
    add("--device", help="torch device, such as cpu (default) or cuda")
    add("--max-memory-gb", **NUMBER, help="refuse a larger request (default: the free memory)")
    carrier = DEFAULT_FREQUENCY_HZ / 1e9
    summary = f"for millimetres in a .csv (default {carrier:g})"
    add("--frequency-ghz", **NUMBER, default=carrier, help=summary)
    add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    frequency_hz = 1e9 * check.number("--frequency-ghz", arguments.frequency_ghz, above=0)
    named = arguments.target.lower() in _NAMED_TARGETS
    check_outputs(arguments, arguments.channel, None if named else arguments.target)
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
    result = fit(
        geometry,
        channel,
        target,
        init=None if arguments.init is None else load_any(arguments.init),
        **model_from(arguments),
        **given_numbers(arguments, "min_efficiency"),
        **given(arguments, *_OPTIONS),
    )
    deliver(result, arguments, frequency_hz)
    if arguments.plot is not None:
        draw(result, arguments.plot, drop=0, overwrite=arguments.force)
    return EXIT_INTERRUPTED if result.interrupted else 0


def _grid(size: tuple[int, int], spacing: float) -> np.ndarray:
    """[Nx·Nz, 2] of x, z about the axis, in the order of a layer's atoms."""
    x, z = ((np.arange(count) - (count - 1) / 2) * spacing for count in size)
    return np.stack(np.meshgrid(x, z), -1).reshape(-1, 2)


def _outputs(arguments: argparse.Namespace, geometry: Geometry, inputs: tuple[int, int]) -> Channel:
    if arguments.channel is not None:
        refuse(arguments, ["point", *_PORT_FLAGS], "and --channel both give the outputs; use one")
        return load_channel(arguments.channel, geometry=geometry, **given(arguments, *_READING))
    refuse(arguments, _READING, "describes a file, and there is no --channel")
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
