"""The model's log density as a function of a block's flat vector."""

import ctypes
from typing import Any

import numba
import numpy as np
from pytensor.compile.mode import get_mode
from pytensor.link.numba.linker import NumbaLinker

from pymc_rb.sampling import native
from pymc_rb.sampling.block import Block, Point
from pymc_rb.sampling.graphs import Compiled, is_random, of_flat_vector, on_black_box


class Density:
    """Evaluates the log density, natively where the whole graph compiles with Numba."""

    def __init__(self, block: Block, compile_kwargs: dict[str, Any]) -> None:
        logp = block.model.logp()
        if is_random(logp):
            raise ValueError(
                "The model's log density is random (pm.Simulator or pm.Minibatch), so acceptance "
                "probabilities, and every weight built on them, would be wrong. Use "
                "pm.sample_smc for a Simulator, and the full data instead of a Minibatch."
            )
        x, (logp,) = of_flat_vector(block, [logp.astype("float64")])
        self._other_names = [variable.name for variable in block.others]
        self._other_values: list[np.ndarray] = []
        self._size = block.size
        self._c_function: Any = None
        self._data: tuple[np.ndarray, ...] = ()

        mode = compile_kwargs.get("mode")
        self.compiles = not block.others and (
            mode is None or isinstance(get_mode(mode).linker, NumbaLinker)
        )
        if self.compiles:
            try:
                with on_black_box("error"):
                    options = compile_kwargs | {"mode": mode or "NUMBA"}
                    self._compiled = Compiled(block.model, [x], logp, **options)
                self.refresh()
            except (UserWarning, NotImplementedError, numba.NumbaError):
                self.compiles = False
        if not self.compiles:
            with on_black_box("ignore"):
                self._compiled = Compiled(block.model, [x, *block.others], logp, **compile_kwargs)

    def __call__(self, x: np.ndarray) -> float:
        """Return the log density at x."""
        if self.compiles:
            pointer = x.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
            logp = self._native().ctypes(pointer)
            if logp == np.inf:
                self.raise_failure(x)
            return logp
        # A copy, since a black box may keep or overwrite its argument.
        return float(self._compiled(x.copy(), *self._other_values))

    @property
    def address(self) -> int:
        """The address of the compiled density, for `native`."""
        return self._native().address

    def condition_on(self, point: Point) -> None:
        """Hold the variables of other steps at their values in `point`."""
        self._other_values = [np.asarray(point[name]) for name in self._other_names]

    def refresh(self) -> None:
        """Pick up data changed by ``pm.set_data``, which the native function has built in."""
        if not self.compiles:
            return
        data = [cell.data for cell in self._compiled.function.input_storage[1:]]
        if not all(isinstance(value, np.ndarray | np.generic) for value in data):
            raise NotImplementedError("Only arrays can be built into a native function.")
        unchanged = self._c_function is not None and all(
            np.array_equal(new, old, equal_nan=True)
            for new, old in zip(data, self._data, strict=True)
        )
        if not unchanged:
            self._data = tuple(np.array(value, order="C") for value in data)
            jitted = self._compiled.function.vm.jit_fn
            self._c_function = native.as_c_function(jitted, self._size, self._data)

    def raise_failure(self, x: np.ndarray) -> None:
        """Raise the exception that the native function hit, by repeating the call in Python."""
        self._compiled(x.copy())
        raise RuntimeError(
            f"The compiled log density failed at {x}, but not when tried again. "
            'Pass mode="FAST_COMPILE" to see its error.'
        )

    def _native(self) -> Any:
        if self._c_function is None:
            self.refresh()
        return self._c_function

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_c_function": None, "_data": ()}
