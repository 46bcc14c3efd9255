"""Calling a PyTensor function."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import pytensor.link.numba.dispatch.basic  # noqa: F401  its warning filters must outlast ours


class Compiled:
    """A PyTensor function that threads can share, and that raises an Op's own exception."""

    def __init__(self, function: Any) -> None:
        self.function, self._locks = function, dict[int, Any]()

    def __call__(self, *arguments: Any) -> Any:
        """Evaluate the outputs."""
        with self._locks.setdefault(os.getpid(), threading.Lock()):  # a fork may copy it held
            return self.unshared(*arguments)

    def unshared(self, *arguments: Any) -> Any:
        """Do so a little faster, where only one thread ever calls it."""
        try:
            return self.function(*arguments)
        except Exception as error:
            # PyTensor raises a copy, made from the original's message with hints appended.
            original = error.__context__
            if original is None or "Apply node that caused" not in f"{error.args}{vars(error)}":
                raise
        raise original

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.function,)


@contextmanager
def on_black_box(action: Literal["error", "ignore"]) -> Iterator[None]:
    """Raise or silence the warning by which PyTensor says that Numba must call back to Python."""
    with warnings.catch_warnings():
        warnings.filterwarnings(action, ".*object mode")
        yield
