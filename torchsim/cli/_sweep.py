"""`torchsim sweep`."""

import argparse
import sys
import tomllib
from typing import Any

from torchsim._support import _checks as check
from torchsim.problem.objectives._named import OBJECTIVES
from torchsim.solvers._registry import SOLVERS
from torchsim.sweeps._jobs import SETTINGS
from torchsim.sweeps._paper_sweeps import PAPER_SWEEPS

_SETTING_FLAGS = ("solver", "init", "passive", "max_iterations", "seed", "propagation", "objective")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", help=f"{', '.join(PAPER_SWEEPS)}, all, or a .toml file")
    add("--out", required=True, metavar="DIR", help="finished work in this folder is reused")
    add("--drops", type=int, default=100, metavar="N", help="drops at each point (default 100)")
    add("--solver", metavar="NAME", help=f"{', '.join(SOLVERS)} (default fast)")
    add("--init", metavar="START", help="zf (default), random, learned, auto or a checkpoint")
    add("--passive", action="store_true", default=None, help="limit each gap's gain to 1")
    add("--propagation", metavar="NAME", help="diffraction (default) or dipoles")
    add("--objective", metavar="NAME", help=f"{', '.join(OBJECTIVES)} (default sum-rate)")
    add("--max-iterations", type=int, metavar="N", help="default: the solver's own limit")
    add("--seed", type=int, metavar="N", help="seed of the drops and random starts (default 0)")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="fix any other setting, such as gaps=6 or 'atoms=[8,8]'; may be repeated",
    )
    add("--workers", type=int, metavar="N", help="local processes (default: one per core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers instead")
    add("--force", action="store_true", help="replace tables and figures of other settings")
    add("--quiet", action="store_true", help="print failures only")


def run(arguments: argparse.Namespace) -> int:
    from torchsim.sweeps._sweep import sweep  # imports matplotlib, which --help does not need

    flags = [(key, getattr(arguments, key)) for key in _SETTING_FLAGS]
    settings = {key: value for key, value in flags if value is not None}
    for key, value in map(_assignment, arguments.set):
        if key in settings:
            raise ValueError(f"--set: expected each setting once, got {key} twice")
        settings[key] = value
    report = sweep(
        arguments.name,
        out=arguments.out,
        drops=arguments.drops,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=False if arguments.quiet else None,
        overwrite=arguments.force,
        **settings,
    )
    if not arguments.quiet:
        print(report if len(report.summary) == 1 else report.totals)
    if report.failures:
        count = len(report.failures)
        print(f"torchsim sweep: {count} task(s) failed; run it again to retry", file=sys.stderr)
    return 1 if report.failures else 0


def _assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is read as TOML, or else is plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise check.expected("--set", "KEY=VALUE", text)
    if key not in SETTINGS:
        error = check.expected("--set", "the name of a setting", key)
        raise ValueError(f"{error}{check.suggestion(key, SETTINGS)}")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
