"""Calling a PyTensor function from several threads and processes."""

import os
import threading
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm

from pymc_rb.boxes.python_op import PythonOp, answered_by, ones, replaced_by
from pymc_rb.model.graphs import black_boxes


class Compiled:
    """A PyTensor function that threads can share, and that raises an Op's own exception."""

    _borrowed: tuple[Any, dict[PythonOp, PythonOp]] | None = None  # code, and our Ops for its own

    def __init__(self, model: Any, inputs: list[Any], outputs: Any, **compile_kwargs: Any) -> None:
        options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        with model:  # for its check_bounds
            self.function = pm.compile(inputs, outputs, **options)
        self._locks: dict[int, Any] = {}

    @property
    def python_ops(self) -> list[PythonOp] | None:
        """Its black boxes, if `answered_by` reaches them all."""
        ops = black_boxes(*self.function.maker.fgraph.outputs)
        return ops if all(isinstance(op, PythonOp) for op in ops) else None

    def prepare(self, *arguments: Any) -> None:
        """Have Numba compile now what it would on the first call, if that needs no paid call."""
        if self._calls_ops_by_number:
            with suppress(Exception), answered_by(ones):
                self(*arguments)

    def borrow_code(self, twin: "Compiled") -> None:
        """Run our own Ops and data through the code of a twin, unpickled from the same bytes.

        Numba would otherwise compile the graph again for each of an executor's threads.
        """
        if self._calls_ops_by_number:
            pairs = zip(twin.python_ops or (), self.python_ops or (), strict=True)
            self._borrowed = twin.function.vm.jit_fn, dict(pairs)

    @property
    def _calls_ops_by_number(self) -> bool:
        by_numba = hasattr(getattr(self.function.vm, "jit_fn", None), "py_func")
        return by_numba and self.python_ops is not None

    def __call__(self, *arguments: Any) -> Any:
        """Evaluate the outputs."""
        if self._borrowed is not None:
            code, copies = self._borrowed
            data = (cell.storage[0] for cell in self.function.input_storage[len(arguments) :])
            with replaced_by(copies):
                return [np.asarray(output) for output in code(*arguments, *data)]
        try:
            with self._locks.setdefault(os.getpid(), threading.Lock()):  # a fork may copy it held
                return self.function(*arguments)
        except Exception as error:
            # PyTensor raises a copy, made from the original's message with hints appended.
            original = error.__context__
            if original is None or "Apply node that caused" not in f"{error.args}{vars(error)}":
                raise
        raise original

    def __getstate__(self) -> Any:
        return self.function

    def __setstate__(self, function: Any) -> None:
        self.function, self._locks = function, {}
