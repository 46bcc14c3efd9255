"""The log density of each element of a variable whose elements are independent given the rest."""

import math
from typing import Any

import numba
import numpy as np

from pymc_rb.model.block import Kind
from pymc_rb.model.density import Density
from pymc_rb.model.graphs import compile_for, of_flat_vector
from pymc_rb.model.independence import elementwise_logp
from pymc_rb.model.native_density import NativeDensity

LEAST_IN_GROUP = 8  # fewer do not repay compiling another function


class Elementwise:
    """A native function like the density's, which writes its values just beyond the end of x."""

    def __init__(self, density: Density, coordinates: slice, logp: Any) -> None:
        block, self.coordinates, self._density = density.block, coordinates, density
        x, outputs = of_flat_vector(block, [logp])
        options = density.compile_kwargs | {"mode": density.compile_kwargs.get("mode") or "NUMBA"}
        self._function = compile_for(block.model, [x, *block.others], outputs, **options).function
        self._native: NativeDensity | None = None

    @property
    def table(self) -> np.ndarray:
        """What a compiled kernel takes in this function's place."""
        assert self._native is not None
        return self._native.table

    def __call__(self, x: np.ndarray) -> float:
        """Call the function from Python."""
        assert self._native is not None
        status = self._native(x)
        return self._density.raise_failure() if status == np.inf else status

    def bind(self, other_values: list[np.ndarray]) -> None:
        """Read other steps' values and the model's data."""
        if self._native is None:
            count, size = self.coordinates.stop - self.coordinates.start, self._density.block.size
            jitted, recover = self._function.vm.jit_fn, self._density.recover
            self._native = NativeDensity(jitted, size, recover, count)
        cells = self._function.input_storage[1 + len(other_values) :]
        self._native.bind([*other_values, *(cell.storage[0] for cell in cells)])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_native": None}


def add_elementwise(density: Density) -> list[Elementwise]:
    """Return a function for each discrete variable that has one. `density` keeps them current."""
    block = density.block
    for variable, shape, where in zip(block.variables, block.shapes, block.slices, strict=True):
        suitable = math.prod(shape) >= LEAST_IN_GROUP and block.kinds[where][0] in (
            Kind.COUNT,
            Kind.LABEL,
        )
        if not (suitable and density.compiles and not density.reject_on):
            continue
        if (logp := elementwise_logp(block.model, variable, shape)) is not None:
            density.companions.append(Elementwise(density, where, logp))
            try:
                density.refresh()
            except (NotImplementedError, numba.NumbaError):
                density.companions.pop()
    return list(density.companions)
