"""The surroundings of a run: threads, autograd mode, Ctrl-C and the progress bar."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from tqdm import tqdm


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Torch's threads spin at every small operation, and crawl when a core is taken."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _full_float32() -> Iterator[None]:
    """Matrix products in TF32 or bfloat16 would keep only three digits."""
    backends: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
    with ExitStack() as undo:
        for settings in (getattr(backend, "matmul", None) for backend in backends):
            if settings is not None and hasattr(settings, "fp32_precision"):  # from torch 2.9
                undo.callback(setattr, settings, "fp32_precision", settings.fp32_precision)
        with suppress(RuntimeError):  # raised if the caller used only the settings above
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
        yield


@contextmanager
def plain_tensors() -> Iterator[None]:
    """No graphs, inference tensors or lowered precision, whatever the caller's mode."""
    with ExitStack() as modes:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            modes.enter_context(torch.autocast(device, enabled=False))
        with torch.inference_mode(False), torch.no_grad(), _full_float32():
            yield


def warn_caller(message: str) -> None:
    """A warning that names the user's own line, however deep in torchsim it arises."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchsim."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def in_notebook() -> bool:
    """Whether this code runs in Jupyter, Colab or another front end of an IPython kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def is_watched() -> bool:
    """Whether a person sees the standard error stream as it is written."""
    return in_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


@contextmanager
def progress_bar(total: float, show: bool | None) -> Iterator[Callable[[float], None]]:
    """A thread-safe `advance`. With `show=None` the bar appears after a second, if watched."""
    lock = threading.Lock()
    with tqdm(
        total=total,
        disable=not (is_watched() if show is None else show),
        delay=0 if show else 1,
        leave=False,
        bar_format="{percentage:3.0f}%|{bar}| {elapsed} done, {remaining} left",
    ) as bar:

        def advance(amount: float) -> None:
            with lock:
                bar.update(min(amount, total - bar.n))

        yield advance
