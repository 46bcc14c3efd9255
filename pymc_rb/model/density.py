"""The model's log density as a function of a block's flat vector."""

import threading
from collections.abc import Callable
from typing import Any, NoReturn

import numba
import numpy as np
from pytensor.compile.mode import get_mode
from pytensor.link.numba.linker import NumbaLinker

from pymc_rb.model.block import Block, Point
from pymc_rb.model.graphs import (
    Compiled,
    is_random,
    of_flat_vector,
    on_black_box,
    raised_in_black_box,
)
from pymc_rb.model.native_density import NativeDensity

_native_failure = threading.local()


class Density:
    """Evaluates the log density, natively where the whole graph compiles with Numba."""

    def __init__(self, block: Block, point: Point, compile_kwargs: dict[str, Any]) -> None:
        logp = block.model.logp()
        if is_random(logp):
            raise ValueError(
                "The model's log density is random (pm.Simulator or pm.Minibatch), so acceptance "
                "probabilities, and every weight built on them, would be wrong. Use "
                "pm.sample_smc for a Simulator, and the full data instead of a Minibatch."
            )
        x, (logp,) = of_flat_vector(block, [logp.astype("float64")])
        inputs = [x, *block.others]
        self._others = {variable.name: variable.dtype for variable in block.others}
        self._size, self.compile_kwargs = block.size, compile_kwargs
        self._native: NativeDensity | None = None
        self._cells: list[Any] | None = None
        self._data: list[Any] = []

        mode = compile_kwargs.get("mode")
        self.compiles = mode is None or isinstance(get_mode(mode).linker, NumbaLinker)
        if self.compiles:
            try:
                with on_black_box("error"):
                    options = compile_kwargs | {"mode": mode or "NUMBA"}
                    self._compiled = Compiled(block.model, inputs, logp, **options)
                self.condition_on(point)
            except (UserWarning, NotImplementedError, numba.NumbaError):
                self.compiles = False
        if not self.compiles:
            with on_black_box("ignore"):
                self._compiled = Compiled(block.model, inputs, logp, **compile_kwargs)
            self.condition_on(point)

    def __call__(self, x: np.ndarray) -> float:
        """Return the log density at x."""
        if not self.compiles:
            return self._in_python(x)
        assert self._native is not None
        logp = self._native(x)
        if logp == np.inf:
            self.raise_failure()
        return logp

    def expect(self, points: np.ndarray) -> None:
        """Hear that these rows will all be asked for, so that workers could start on them."""

    def map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        """Apply a function that evaluates the density, where workers could do so side by side."""
        return [function(item) for item in items]

    @property
    def table(self) -> np.ndarray:
        """What a compiled kernel takes in the density's place."""
        assert self._native is not None
        return self._native.table

    def condition_on(self, point: Point) -> None:
        """Hold other steps' variables at their values in `point`, and read the model's data."""
        self._other_values = [np.array(point[name], dtype) for name, dtype in self._others.items()]
        self.refresh()

    def data_changed(self) -> bool:
        """Return whether ``pm.set_data`` was called since the data were last read."""
        if self._cells is None:  # just unpickled
            self.refresh()
        assert self._cells is not None
        return any(cell[0] is not seen for cell, seen in zip(self._cells, self._data, strict=True))

    def refresh(self) -> None:
        """Read the model's data."""
        function = self._compiled.function
        self._cells = [cell.storage for cell in function.input_storage[1 + len(self._others) :]]
        self._data = [cell[0] for cell in self._cells]
        if self.compiles:
            if self._native is None:
                self._native = NativeDensity(function.vm.jit_fn, self._size, self._recover)
            self._native.bind([*self._other_values, *self._data])

    def raise_failure(self) -> NoReturn:
        """Raise the exception that made the native function return +inf in this thread."""
        raise _native_failure.error

    def _in_python(self, x: np.ndarray) -> float:
        try:
            # A copy, since a black box may keep or overwrite its argument.
            return float(self._compiled(x.copy(), *self._other_values))
        except np.linalg.LinAlgError as error:
            if raised_in_black_box(error):
                raise
            return np.nan

    def _recover(self, x: np.ndarray) -> float:
        assert self._native is not None
        try:
            self._native.unguarded(x)
            raise RuntimeError(
                f"The compiled log density failed at {x}, but not when tried again. "
                'Pass mode="FAST_COMPILE" to see its error.'
            )
        except np.linalg.LinAlgError:  # Numba's answer to NaN, where other backends return NaN
            return np.nan
        except BaseException as error:  # nothing can be raised through C
            _native_failure.error = error
            return np.inf

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_native": None, "_cells": None, "_data": []}
