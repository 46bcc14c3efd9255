"""The kernel compiled by Numba, and the bridge to a model's compiled log density.

The density is passed as the address of a C function, so one compiled kernel serves every
model and Numba can keep it on disk.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from pymc_rb.sampling import kernel


class DensityRaised(Exception):
    """The density raised at the point ``args[0]``; its own exception cannot cross a C call."""


@intrinsic
def _call(_typing: Any, address: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        function = ir.FunctionType(ir.DoubleType(), [data.type])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), [data])

    return numba.float64(address, y), generate


@overload(kernel.evaluate)
def _evaluate(density, y):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    def by_address(density, y):  # type: ignore[no-untyped-def]
        logp = _call(density, y)
        if logp == math.inf:
            raise DensityRaised(y)
        return logp

    return by_address


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(function, nogil=True, error_model="numpy")


walk = _compile(kernel.walk)
weigh = _compile(kernel.weigh)


def as_c_function(jitted: Any, size: int, data: tuple[np.ndarray, ...]) -> Any:
    """Wrap PyTensor's ``jitted(x, *data)`` as ``double f(double *x)``, with `data` built in.

    An exception comes back as +inf, and a true +inf as NaN.
    """

    def log_density(pointer: Any) -> float:
        arguments = (numba.carray(pointer, size),) + data  # noqa: RUF005  Numba cannot unpack here
        try:
            logp = jitted(*arguments)[0].item()
        except Exception:
            return math.inf
        return math.nan if logp == math.inf else logp

    return numba.cfunc(numba.float64(numba.types.CPointer(numba.float64)))(log_density)
