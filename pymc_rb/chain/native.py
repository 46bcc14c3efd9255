"""The kernel compiled by Numba, and the bridge to a model's compiled log density.

The density is passed as a table that starts with the address of a C function, so one compiled
kernel serves every model and Numba can keep it on disk.
"""

import math
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, overload

from pymc_rb.chain import kernel, sweep_kernel
from pymc_rb.moves.learned import compiled_log_q
from pymc_rb.numerics.compiling import compiled


class DensityRaised(Exception):
    """The density raised; its own exception cannot cross a C call."""


@intrinsic
def _call(_typing: Any, table: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, y = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args, arguments, strict=True)
        )
        function = ir.FunctionType(ir.DoubleType(), [y.type, table.type])
        address = builder.inttoptr(builder.load(table), function.as_pointer())
        return builder.call(address, [y, table])

    return numba.float64(table, y), generate


@overload(kernel.evaluate)
def _evaluate(density, y):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    def by_address(density, y):  # type: ignore[no-untyped-def]
        logp = _call(density, y)
        if logp == math.inf:
            raise DensityRaised
        return logp

    return by_address


@overload(kernel.learned_log_q)
def _learned_log_q(proposal, y):  # type: ignore[no-untyped-def]
    return lambda proposal, y: compiled_log_q(proposal, y)


walk = compiled(kernel.walk)
sweep = compiled(sweep_kernel.sweep)
weigh = compiled(kernel.weigh)
evaluate_rows = compiled(kernel.evaluate_rows)
