"""Ctrl-C and SIGTERM. Nothing here imports torch, since the command line begins with it."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any


class Termination:
    """A handler that lets SIGTERM act as one Ctrl-C; `timeout` and SLURM may send it twice."""

    received = False

    def __call__(self, *_: object) -> None:
        if not self.received:
            self.received = True
            raise KeyboardInterrupt


def _install(handlers: Mapping[Any, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, handler)


@contextmanager
def _handling(handlers: Mapping[Any, Any]) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in handlers if in_main}
    _install(handlers if in_main else {})
    try:
        yield
    finally:
        _install(before)


@contextmanager
def interrupt_on_sigterm() -> Iterator[Termination]:
    """For the command line. A program that calls the library keeps its own SIGTERM."""
    termination = Termination()
    is_default = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with _handling({signal.SIGTERM: termination} if is_default else {}):
        yield termination


@contextmanager
def stop_on_interrupt() -> Iterator[threading.Event]:
    """An event that the first interrupt sets; a second Ctrl-C raises as usual."""
    stop = threading.Event()
    raising: dict[int, Any] = {
        number: handler
        for number in (signal.SIGINT, signal.SIGTERM)
        if (handler := signal.getsignal(number)) is signal.default_int_handler
        or isinstance(handler, Termination)
    }

    def handle(number: int, frame: Any) -> None:
        stop.set()
        _install({number: raising[number]})
        with suppress(KeyboardInterrupt):
            raising[number](number, frame)

    with _handling(dict.fromkeys(raising, handle)):
        yield stop
