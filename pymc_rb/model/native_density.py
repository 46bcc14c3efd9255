"""A PyTensor function as a C function, for compiled kernels to call.

Its *table* is an array of addresses: its own, that of a Python function which it calls after an
exception, then that of each input but x. So new data, or new values from other steps, need no
compilation unless a shape changes.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

_SIGNATURE = numba.float64(numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64))
_DOUBLES, _INTEGERS = ctypes.POINTER(ctypes.c_double), ctypes.POINTER(ctypes.c_int64)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, _DOUBLES)


class NativeDensity:
    """``jitted(x, *inputs)`` as ``double f(double *x, int64 *table)``.

    Compiled code cannot tell one exception from another, so after any it returns `recover(x)`.
    A density of +inf comes back as NaN, which leaves +inf free to mean a failure. A function
    with several `values` writes them just beyond the end of x.
    """

    def __init__(
        self, jitted: Any, size: int, recover: Callable[[np.ndarray], float], values: int = 0
    ) -> None:
        self._jitted, self._size, self._values = jitted, size, values
        self._recover = _CALLBACK(lambda x: recover(np.ctypeslib.as_array(x, (size,)).copy()))
        self._functions: dict[Any, Any] = {}
        self.table = np.zeros(0, np.int64)

    def bind(self, inputs: Sequence[Any]) -> None:
        """Read `inputs` from now on."""
        if not all(isinstance(value, np.ndarray | np.generic) for value in inputs):
            raise NotImplementedError("Only arrays can be passed to a native function.")
        self._inputs = [np.asarray(value, order="C") for value in inputs]  # keeps them alive
        layout = tuple((value.dtype, value.shape) for value in self._inputs)
        if layout not in self._functions:
            self._functions[layout] = _c_function(self._jitted, self._size, self._values, layout)
        self._function = self._functions[layout]
        addresses = [value.ctypes.data for value in self._inputs]
        recover = ctypes.cast(self._recover, ctypes.c_void_p).value
        self.table = np.array([self._function.address, recover, *addresses], np.int64)

    def unguarded(self, x: np.ndarray) -> float:
        """Evaluate the density so that its own exception is raised."""
        return float(self._jitted(x, *self._inputs)[0])

    def __call__(self, x: np.ndarray) -> float:
        """Call the function from Python."""
        table = self.table.ctypes.data_as(_INTEGERS)
        return self._function.ctypes(x.ctypes.data_as(_DOUBLES), table)


@intrinsic
def _call_back(_typing: Any, address: Any, x: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        function = ir.FunctionType(ir.DoubleType(), [arguments[1].type])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), arguments[1:])

    return numba.float64(address, x), generate


def _c_function(jitted: Any, size: int, values: int, layout: Any) -> Any:
    arguments_of = _argument_reader([(np.dtype(np.float64), (size,)), *layout])

    def log_density(x: Any, table: Any) -> float:
        try:
            logp = jitted(*arguments_of(x, table))[0].item()
        except Exception:
            return _call_back(table[1], x)
        return math.nan if logp == math.inf else logp

    def log_densities(x: Any, table: Any) -> float:
        try:
            found = jitted(*arguments_of(x, table))[0]
        except Exception:
            return _call_back(table[1], x)
        for i in range(values):
            x[size + i] = found[i]
        return 0.0

    return numba.cfunc(_SIGNATURE)(log_densities if values else log_density)


def _argument_reader(layout: list[tuple[np.dtype, tuple[int, ...]]]) -> Any:
    """Return a Numba intrinsic that views x and the table's entries as arrays of that layout."""
    kinds = [numba.types.Array(numba.from_dtype(dtype), len(shape), "C") for dtype, shape in layout]
    result = numba.types.Tuple(kinds)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def whole(value: int) -> Any:
            return context.get_constant(numba.intp, value)

        (x, table), views = arguments, []
        for index, (kind, (dtype, shape)) in enumerate(zip(kinds, layout, strict=True)):
            view = context.make_array(kind)(context, builder)
            address = builder.load(builder.gep(table, [ir.IntType(64)(index + 1)]))
            strides = [dtype.itemsize * math.prod(shape[i + 1 :]) for i in range(len(shape))]
            populate_array(
                view,
                data=builder.inttoptr(address, view.data.type) if index else x,
                shape=list(map(whole, shape)),
                strides=list(map(whole, strides)),
                itemsize=whole(dtype.itemsize),
                meminfo=None,
            )
            views.append(view._getvalue())
        return context.make_tuple(builder, result, views)

    return intrinsic(lambda _typing, x, table: (result(x, table), generate))
