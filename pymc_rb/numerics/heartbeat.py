"""Letting long computations give a sign of life.

A thread could do that by itself, but a worker that is forked while it writes would copy its lock.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_thread = threading.local()


def beat() -> None:
    """Tell whoever listens in this thread that work goes on."""
    if (listener := getattr(_thread, "listener", None)) is not None:
        listener()


@contextmanager
def listening(listener: Callable[[], None]) -> Iterator[None]:
    """Call a function at each beat. It may come thousands of times a second."""
    before, _thread.listener = getattr(_thread, "listener", None), listener
    try:
        yield
    finally:
        _thread.listener = before
