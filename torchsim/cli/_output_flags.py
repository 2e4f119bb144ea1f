"""The flags that name output files, checking those before a run, and saving after it."""

import argparse
from pathlib import Path
from typing import Any

from torchsim._support._files import FIGURE_SUFFIXES, check_writable
from torchsim.cli._main import EXIT_INTERRUPTED
from torchsim.cli._plot import draw
from torchsim.problem._saving import RESULT_SUFFIXES


def add_output(parser: argparse.ArgumentParser) -> None:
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


def check_outputs(arguments: argparse.Namespace, *inputs: str | None) -> None:
    paths = [
        check_writable(path, RESULT_SUFFIXES, overwrite=arguments.force) for path in arguments.out
    ]
    if arguments.plot is not None:
        paths.append(check_writable(arguments.plot, FIGURE_SUFFIXES, overwrite=arguments.force))
    places = [path.resolve() for path in paths]
    places += [Path(path).expanduser().resolve() for path in inputs if path is not None]
    for path, place in zip(paths, places, strict=False):
        if places.count(place) > 1:
            raise ValueError(f"{path} is named twice; each output needs a file of its own")


def deliver(result: Any, arguments: argparse.Namespace) -> int:
    """Save before printing, and try every file, so that one failure costs no other."""
    saved, errors = [], []
    for path in arguments.out:
        try:
            result.save(path, overwrite=arguments.force)
            saved.append(f"Saved {path}")
        except (OSError, ValueError) as error:
            errors.append(f"{path} was not saved: {error}")
    print(result, *saved, sep="\n", flush=True)
    if errors:
        raise OSError("; ".join(errors))
    if arguments.plot is not None:
        draw(result, arguments.plot, drop=0, overwrite=arguments.force)
    return EXIT_INTERRUPTED if result.interrupted else 0
