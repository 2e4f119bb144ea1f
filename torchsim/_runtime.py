"""The surroundings of a run: threads, autograd mode, Ctrl-C and the progress bar."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from tqdm import tqdm

from torchsim._signals import stop_on_interrupt as stop_on_interrupt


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
def plain_tensors() -> Iterator[None]:
    """No graphs and no inference tensors, whatever the caller's mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


@contextmanager
def progress_bar(total: float, show: bool | None) -> Iterator[Callable[[float], None]]:
    """A thread-safe `advance`. With `show=None` the bar appears on a terminal after a second."""
    lock = threading.Lock()
    with tqdm(
        total=total,
        disable=None if show is None else not show,
        delay=0 if show else 1,
        leave=False,
        bar_format="{percentage:3.0f}%|{bar}| {elapsed} done, {remaining} left",
    ) as bar:

        def advance(amount: float) -> None:
            with lock:
                bar.update(min(amount, total - bar.n))

        yield advance
