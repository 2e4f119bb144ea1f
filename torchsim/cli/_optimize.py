"""`torchsim optimize`."""

import argparse
import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from torchsim import _checks as check
from torchsim._optimize import optimize
from torchsim.cli._main import EXIT_INTERRUPTED
from torchsim.cli._plot import check_figure_path, draw
from torchsim.io._load_channel import load_channel
from torchsim.io._load_result import load_result
from torchsim.io._save import check_result_path, save_result
from torchsim.model._channel import Channel
from torchsim.model._geometry import Geometry
from torchsim.model._limits import ARCHITECTURES
from torchsim.model._rates import DEFAULT_NOISE_DBM, DEFAULT_POWER_DBM
from torchsim.model._rayleigh import sample_rayleigh
from torchsim.model._scenario import DEFAULT_FREQUENCY_HZ, sample_channels
from torchsim.problem._problem import PRECODINGS, Problem
from torchsim.problem._result import Result
from torchsim.problem._score import fitted
from torchsim.solvers._registry import SOLVERS

_DEFAULT_DROPS = 4
_DRAWING_FLAGS = ("broadside", "scenario", "paths")
_READING_FLAGS = ("variable", "axes", "conjugate")
_LENGTHS = {
    "thickness": "from the antennas to the last layer (default 6)",
    "atom_spacing": "centre to centre (default 0.5)",
    "antenna_spacing": "centre to centre (default 0.5)",
    "atom_area": "in square wavelengths (default 0.25)",
    "antenna_area": "in square wavelengths (default 0.25)",
    "morph_range": "how far an atom may move either way (default 0.5)",
    "min_distance": "between an atom and what lies behind it (default 0.31)",
    "max_step": "largest height difference between neighbours (default: no limit)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    number = {"type": float, "metavar": "X"}
    count = {"type": int, "metavar": "N"}
    numbers = {"nargs": "+", "metavar": "X"}

    add: Any = parser.add_argument_group("channel").add_argument
    add("--drops", **count, help=f"to draw (default {_DEFAULT_DROPS}), or the first N of a file")
    add("--users", **count, help="to draw (default 4), or how many the file has")
    add("--broadside", action="store_true", help="draw the users in front of the surface")
    add(
        "--scenario",
        type=str.lower,
        choices=("paper", "rayleigh"),
        help="what to draw: the paper's paths (default), or correlated Rayleigh fading",
    )
    add("--paths", **count, help="Rayleigh fading as N plane waves, so the last layer can morph")
    add(
        "--frequency-ghz",
        **number,
        default=DEFAULT_FREQUENCY_HZ / 1e9,
        help="for the drawn path loss and for millimetres in a .csv (default %(default)g)",
    )
    add("--channel", metavar="FILE", help="your own channels: .mat, .npy, .npz, .pt, .h5 or .csv")
    add("--variable", metavar="NAME", help="which array of the file")
    add(
        "--axes",
        metavar="ORDER",
        help="the file's order of b drops, k users, n atoms, c re/im, as in knb",
    )
    add("--conjugate", action="store_true", help="for files from code written with h^H")

    add = parser.add_argument_group("geometry, in wavelengths").add_argument
    add("--layers", **count, help="(default 6)")
    add("--atoms", nargs="+", metavar="NXxNZ", help="columns and rows of a layer (default 6x6)")
    add("--antennas", **count, help="(default 6)")
    add("--gaps", **numbers, help="instead of --thickness: one gap, or one per layer")
    for name, summary in _LENGTHS.items():
        add(f"--{name.replace('_', '-')}", **number, help=summary)

    add = parser.add_argument_group("problem").add_argument
    add("--architecture", type=str.lower, choices=ARCHITECTURES, help="(default sfim)")
    add("--bits", **count, help="of each phase (default: continuous)")
    add("--power-dbm", **number, help=f"transmit power (default {DEFAULT_POWER_DBM:g})")
    add("--noise-dbm", **numbers, help=f"one, or one per user (default {DEFAULT_NOISE_DBM:g})")
    add("--min-rate", **numbers, help="bit/s/Hz: one, one per user, or zf for the paper's rule")
    add("--weights", **numbers, help="one per user")
    add("--precoding", type=str.lower, choices=PRECODINGS, help="(default full)")
    add("--passive", action="store_true", help="let no gap amplify")

    add = parser.add_argument_group("solver").add_argument
    add("--solver", type=str.lower, choices=list(SOLVERS), help="(default fast)")
    add(
        "--init",
        default="auto",
        metavar="START",
        help="auto (default), zf, random, learned, a .safetensors checkpoint or a saved .npz",
    )
    add("--max-iterations", **count, help="per restart; 0 only scores the start")
    add("--restarts", **count, help="runs per drop, of which the best is kept (default 1)")
    add("--seed", **count, default=0, help="of the drawn drops and random starts (default 0)")
    add("--device", help="such as cpu (default) or cuda")
    add("--workers", **count, help="cores to use (default: all)")
    add("--max-memory-gb", **number, help="refuse a larger request (default: the free memory)")

    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        action="append",
        default=[],
        metavar="FILE",
        help=".npz to load again, .mat for MATLAB, .csv for hardware; can be repeated",
    )
    add("--plot", metavar="FILE", help="draw the first drop as .png, .pdf or .svg")
    add("--force", action="store_true", help="replace files that exist")


def run(arguments: argparse.Namespace) -> int:
    frequency_hz = 1e9 * check.number("--frequency-ghz", arguments.frequency_ghz, above=0)
    _check_outputs(arguments)
    geometry = _geometry(arguments)
    problem = Problem(
        geometry,
        _channel(arguments, geometry, frequency_hz),
        **_given(arguments, "architecture", "bits", "power_dbm", "precoding", "passive"),
        **_given_numbers(arguments, "noise_dbm", "min_rate", "weights"),
    )
    options = ("solver", "max_iterations", "restarts", "seed", "device", "workers", "max_memory_gb")
    result = optimize(problem, init=_start(arguments.init, problem), **_given(arguments, *options))
    _deliver(result, arguments, frequency_hz)
    return EXIT_INTERRUPTED if result.interrupted else 0


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that the library's own defaults hold for the rest."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _refuse(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    for name, value in _given(arguments, *names).items():
        if value is not False:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")


def _given_numbers(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, words in _given(arguments, *names).items():
        text = " ".join(words)
        if name == "min_rate" and text.lower() == "zf":
            found[name] = "zf"
            continue
        try:
            values = [float(word) for word in text.replace(",", " ").split()]
        except ValueError:
            what = "zf or numbers" if name == "min_rate" else "numbers"
            raise check.expected(f"--{name.replace('_', '-')}", what, text) from None
        found[name] = values[0] if len(values) == 1 else values
    return found


def _geometry(arguments: argparse.Namespace) -> Geometry:
    given = _given(arguments, "layers", "antennas", *_LENGTHS) | _given_numbers(arguments, "gaps")
    if arguments.atoms is not None:
        text = " ".join(arguments.atoms)
        sizes = re.fullmatch(r"(\d+)[ x×,]+(\d+)", text.lower())
        if sizes is None:
            raise check.expected("--atoms", "columns and rows, such as 8x4", text)
        given["atoms"] = tuple(map(int, sizes.groups()))
    return Geometry(**given)


def _channel(arguments: argparse.Namespace, geometry: Geometry, frequency_hz: float) -> Channel:
    drops = None if arguments.drops is None else check.integer("--drops", arguments.drops)
    if arguments.channel is None:
        _refuse(arguments, _READING_FLAGS, "describes a file, and there is no --channel")
        given = _given(arguments, "users", "seed") | {"frequency_hz": frequency_hz}
        drops = drops or _DEFAULT_DROPS
        if arguments.scenario == "rayleigh":
            _refuse(arguments, ["broadside"], "applies to the paper's scenario, not to rayleigh")
            return sample_rayleigh(geometry, drops, paths=arguments.paths, **given)
        _refuse(arguments, ["paths"], "applies to --scenario rayleigh")
        return sample_channels(drops, broadside=arguments.broadside, **given)
    _refuse(arguments, _DRAWING_FLAGS, "applies to drawn drops, not to those of --channel")
    reading = _given(arguments, *_READING_FLAGS, "users")
    channel = load_channel(arguments.channel, geometry=geometry, **reading)
    if drops is not None and drops > channel.drops:
        raise check.expected("--drops", f"at most the file's {channel.drops}", drops)
    print(f"Read {channel}", flush=True)
    return channel[:drops]


def _start(init: str, problem: Problem) -> Any:
    if Path(init).suffix.lower() != ".npz":
        return init
    design = load_result(init).design
    try:
        return fitted(problem, design, "--init")
    except ValueError as error:
        raise ValueError(f"{error}; give the drops, users and geometry of the saved run") from None


def _check_outputs(arguments: argparse.Namespace) -> None:
    paths = [check_result_path(path, overwrite=arguments.force) for path in arguments.out]
    if arguments.plot is not None:
        paths.append(check_figure_path(arguments.plot, overwrite=arguments.force))
    if arguments.channel is not None:
        paths.append(Path(arguments.channel).expanduser())
    places = [path.resolve() for path in paths]
    for path, place in zip(paths, places, strict=True):
        if places.count(place) > 1:
            raise ValueError(f"{path} is named twice; each output needs a file of its own")


def _deliver(result: Result, arguments: argparse.Namespace, frequency_hz: float) -> None:
    """Save before printing and drawing, and try every file, so that one failure costs no other."""
    save = partial(save_result, overwrite=arguments.force, frequency_hz=frequency_hz)
    saved, errors = [], []
    for path in arguments.out:
        try:
            save(result, path)
            saved.append(f"Saved {path}")
        except (OSError, ValueError) as error:
            errors.append(f"{path} was not saved: {error}")
    print(result, *saved, sep="\n", flush=True)
    if errors:
        raise OSError("; ".join(errors))
    if arguments.plot is not None:
        draw(result, arguments.plot, drop=0, overwrite=arguments.force)
