"""`torchsim`: finds the subcommand and turns errors into one line."""

import argparse
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NoReturn, TextIO

from torchsim._support._signals import interrupt_on_sigterm
from torchsim._version import __version__

# Each is a module `_<name>` with `add_arguments(parser)` and `run(arguments) -> exit code`.
_COMMANDS = {
    "optimize": "design a stack for the paper's scenario or for your own channels",
    "fit": "make the stack apply a given matrix, such as a DFT",
    "plot": "draw a saved result",
    "sweep": "run a figure of the paper, or a sweep of your own",
    "train": "train a warm start",
}
_DESCRIPTION = """\
Design stacked intelligent metasurfaces (SIM) whose layers can move or bend.
A base station sends through the layers to several users, and torchsim chooses
the precoder, the phases of the atoms and the shapes of the layers."""
_EXAMPLES = """\
examples:
  torchsim optimize --drops 10 --bits 2 --out run.npz --plot run.png
  torchsim optimize --channel H.mat --axes knb --atoms 10x10 --out atoms.csv
  torchsim sweep power --drops 20 --out runs

torchsim COMMAND --help lists the options of a command."""
EXIT_INTERRUPTED = 130
EXIT_TERMINATED = 143


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # argparse takes -1e2 and -104,-100 for flags. No flag of ours begins like a number.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


class _Output:
    """A stream whose reader may leave early, as `head` does. The command still does its work."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")  # a Windows code page lacks λ
    words = list(sys.argv[1:] if argv is None else argv)
    name = " ".join(["torchsim", *words[:1]])
    with interrupt_on_sigterm() as termination:
        try:
            out, err = (stream and _Output(stream) for stream in (sys.stdout, sys.stderr))
            with redirect_stdout(out), redirect_stderr(err):
                code = _run(words, name)
        except KeyboardInterrupt:
            code = EXIT_INTERRUPTED
            if not termination.received:
                print(f"{name}: interrupted", file=sys.stderr)
    if termination.received:
        print(f"{name}: stopped by SIGTERM before it finished", file=sys.stderr)
        return EXIT_TERMINATED
    return code


def _run(words: list[str], full_name: str) -> int:
    # Abbreviated flags would stop working whenever a release adds a flag.
    parser = _Parser(
        prog="torchsim",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchsim {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        if words[:1] == [name]:
            command = importlib.import_module(f"torchsim.cli._{name}")
            command.add_arguments(subparser)
            subparser.set_defaults(run=command.run)
    arguments = parser.parse_args(words)
    if arguments.command is None:
        parser.print_help()
        return 0

    def say(kind: str, message: object) -> None:
        print(f"{full_name}: {kind}: {' '.join(str(message).split())}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            return arguments.run(arguments)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        say("error", error)
        return 2
