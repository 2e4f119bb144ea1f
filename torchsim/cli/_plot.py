"""`torchsim plot`. Matplotlib is imported only once a figure is asked for."""

import argparse
from pathlib import Path

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim.fitting._result import FitResult
from torchsim.io._load_result import load_fit, load_result
from torchsim.io._load_target import is_saved
from torchsim.problem._result import Result
from torchsim.problem._saving import FIT_FORMAT


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a result of optimize or fit, saved as .npz")
    add("--out", metavar="FIGURE", help=".png, .pdf or .svg (default: FILE with .png)")
    add("--drop", type=int, default=0, metavar="N", help="which drop, counted from 0 (default 0)")
    add("--force", action="store_true", help="replace the figure if it exists")


def run(arguments: argparse.Namespace) -> int:
    result = load_any(arguments.file)
    drop = check.integer("--drop", arguments.drop, 0, len(result.phases) - 1)
    out = Path(arguments.file).with_suffix(".png") if arguments.out is None else arguments.out
    draw(result, out, drop=drop, overwrite=arguments.force)
    return 0


def load_any(path: PathLike) -> Result | FitResult:
    return load_fit(path) if is_saved(path, FIT_FORMAT) else load_result(path)


def draw(result: Result | FitResult, path: PathLike, *, drop: int, overwrite: bool) -> None:
    from torchsim.plots._fit_plot import plot_fit
    from torchsim.plots._result_plots import plot_result

    if isinstance(result, FitResult):
        plot_fit(result, path, item=drop, overwrite=overwrite)
    else:
        plot_result(result, path, drop=drop, overwrite=overwrite)
    print(f"Saved {path}")
