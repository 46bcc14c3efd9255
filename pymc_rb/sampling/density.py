"""The model's log density as a function of a block's flat vector."""

import ctypes
import threading
import warnings
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor.random.type import RandomType

from pymc_rb.sampling import native
from pymc_rb.sampling.block import Block, Point

_OBJECT_MODE = ".*object mode.*"


def is_random(*outputs: Any) -> bool:
    """Return whether evaluating `outputs` draws random numbers."""

    def has_generator(graphs: Any) -> bool:
        return any(isinstance(variable.type, RandomType) for variable in graph_inputs(graphs))

    # A generator may be there for a shape alone, and rewriting removes that use.
    return has_generator(outputs) and has_generator(
        rewrite_graph(list(outputs), include=("ShapeOpt", "canonicalize"), clone=True)
    )


def of_flat_vector(block: Block, outputs: list[Any]) -> tuple[Any, list[Any]]:
    """Return a float64 vector x, and `outputs` with the block's variables read from it."""
    x = pt.tensor("x", dtype="float64", shape=(block.size,))
    parts = {
        variable: variable.type.filter_variable(x[where].reshape(shape).astype(variable.dtype))
        for variable, shape, where in zip(block.variables, block.shapes, block.slices, strict=True)
    }
    return x, graph_replace(outputs, parts, strict=False)


def call_intact(function: Any, *arguments: Any) -> Any:
    """Call a PyTensor function, raising an Op's own exception instead of PyTensor's copy."""
    try:
        return function(*arguments)
    except Exception as error:
        original = error.__context__
        # The copy is the same class, made from the original's message with hints appended.
        if original is None or "Apply node that caused" not in f"{error.args}{vars(error)}":
            raise
    raise original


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

        def compile_with(**overrides: Any) -> Any:
            options = {"on_unused_input": "ignore", **compile_kwargs, **overrides}
            with block.model:  # for its check_bounds
                function = pm.compile([x, *block.others], logp, **options)
            function.trust_input = options.get("trust_input", True)
            return function

        mode = compile_kwargs.get("mode")
        self.compiles = not block.others and (
            mode is None or isinstance(get_mode(mode).linker, NumbaLinker)
        )
        self._forget_native()
        if self.compiles:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("error", _OBJECT_MODE)
                    self._function = compile_with(mode="NUMBA" if mode is None else mode)
                self.refresh()
            except (UserWarning, NotImplementedError, numba.NumbaError):
                self.compiles = False
        if not self.compiles:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", _OBJECT_MODE)
                self._function = compile_with()

    def __call__(self, x: np.ndarray) -> float:
        """Return the log density at x."""
        if self.compiles:
            pointer = x.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
            logp = self._native().ctypes(pointer)
            if logp == np.inf:
                self.raise_failure(x)
            return logp
        with self._lock:
            # A copy, since a black box may keep or overwrite its argument.
            return float(call_intact(self._function, x.copy(), *self._other_values))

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
        data = [cell.data for cell in self._function.input_storage[1:]]
        unchanged = self._c_function is not None and all(
            np.array_equal(new, old, equal_nan=True)
            for new, old in zip(data, self._data, strict=True)
        )
        if not unchanged:
            if not all(isinstance(value, np.ndarray | np.generic) for value in data):
                raise NotImplementedError("Only arrays can be built into a native function.")
            self._data = tuple(np.array(value, order="C") for value in data)
            jitted = self._function.vm.jit_fn
            self._c_function = native.as_c_function(jitted, self._size, self._data)

    def raise_failure(self, x: np.ndarray) -> None:
        """Raise the exception that the native function hit, by repeating the call in Python."""
        with self._lock:
            call_intact(self._function, x.copy())
        raise RuntimeError(
            f"The compiled log density failed at {x}, but not when tried again. "
            'Pass mode="FAST_COMPILE" to see its error.'
        )

    def _native(self) -> Any:
        if self._c_function is None:
            with self._lock:
                self.refresh()
        return self._c_function

    def _forget_native(self) -> None:
        self._c_function: Any = None
        self._data = ()
        self._lock = threading.Lock()  # a PyTensor function is not re-entrant

    def __getstate__(self) -> dict[str, Any]:
        local = ("_c_function", "_data", "_lock")
        return {name: value for name, value in vars(self).items() if name not in local}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_native()
