"""The variables to store, as functions of a block's flat vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_rb.model.block import Block
from pymc_rb.model.graphs import Compiled, is_random, of_flat_vector, on_black_box

Arrays = dict[str, np.ndarray]


class Outputs:
    """Computes the variables to store, Deterministics included, from positions."""

    def __init__(self, block: Block, names: Sequence[str], compile_kwargs: dict[str, Any]) -> None:
        self.block, self.names = block, list(names)
        by_name = {variable.name: variable for variable in block.model.unobserved_value_vars}
        self._derived = [name for name in names if name not in block.names]
        if self._derived:
            x, outputs = of_flat_vector(block, [by_name[name] for name in self._derived])
            if is_random(*outputs):
                raise ValueError(
                    "A Deterministic draws random numbers, which pymc_rb.sample cannot reproduce. "
                    "Leave it out with var_names= and use pm.sample_posterior_predictive for it."
                )
            with on_black_box("ignore"):
                self._compiled = Compiled(block.model, [x], outputs, **compile_kwargs)

    def __call__(self, positions: np.ndarray) -> Arrays:
        """Return each variable with a row per position. Repeated positions cost nothing."""
        values = self.block.unflatten(positions)
        if self._derived:
            is_new = np.append(True, (positions[1:] != positions[:-1]).any(axis=1))
            results = [self._compiled(x.copy()) for x in positions[is_new]]
            rows = np.cumsum(is_new) - 1
            for name, distinct in zip(self._derived, zip(*results, strict=True), strict=True):
                values[name] = np.array(distinct)[rows]
        return {name: values[name] for name in self.names}
