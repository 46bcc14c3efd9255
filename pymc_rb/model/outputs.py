"""The variables to store, as functions of a block's flat vector."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_rb.model.compiled import Compiled
from pymc_rb.model.density import Density
from pymc_rb.model.families import has_dims
from pymc_rb.model.graphs import (
    black_box_calls,
    has_black_box,
    is_random,
    of_flat_vector,
    on_black_box,
)

Arrays = dict[str, np.ndarray]


class Outputs:
    """Computes the posterior's variables and pointwise log densities, keyed "group/name".

    Those that need only black-box calls which the density makes anyway are its `by_products`.
    """

    def __init__(self, density: Density, names: Sequence[str], terms: dict[str, list[Any]]) -> None:
        block = self.block = density.block
        model = block.model
        by_name = {variable.name: variable for variable in model.unobserved_value_vars}
        graphs = {f"posterior/{name}": by_name[name] for name in names if name not in block.names}
        for group, variables in terms.items():
            graphs |= {f"{group}/{rv.name}": _pointwise(model, rv) for rv in variables}
        self.keys = list(dict.fromkeys([*(f"posterior/{name}" for name in names), *graphs]))
        if graphs and is_random(*graphs.values()):
            raise ValueError(
                "A Deterministic draws random numbers, which pymc_rb.sample cannot reproduce. "
                "Leave it out with var_names= and use pm.sample_posterior_predictive for it."
            )
        self._paid = [
            key for key, graph in graphs.items() if has_black_box(graph) and not density.compiles
        ]
        if self._paid:
            logp = model.logp()
            calls = black_box_calls(logp)
            self._paid = [key for key in self._paid if black_box_calls(logp, graphs[key]) == calls]
        self.by_products = [graphs.pop(key) for key in self._paid]
        self._own = list(graphs)
        if graphs:
            x, outputs = of_flat_vector(block, list(graphs.values()))
            with on_black_box("ignore"):
                self._compiled = Compiled(model, [x], outputs, **density.compile_kwargs)

    def __call__(
        self, positions: np.ndarray, by_products: Callable[[np.ndarray], Sequence[np.ndarray]]
    ) -> Arrays:
        """Return each output with a row per position. Repeated positions cost nothing."""
        values = {f"posterior/{name}": v for name, v in self.block.unflatten(positions).items()}
        is_new = np.append(True, (positions[1:] != positions[:-1]).any(axis=1))
        rows = np.cumsum(is_new) - 1
        for keys, compute in ((self._paid, by_products), (self._own, self._compute)):
            if keys:
                results = zip(*map(compute, positions[is_new]), strict=True)
                values |= {key: np.array(r)[rows] for key, r in zip(keys, results, strict=True)}
        return {key: values[key] for key in self.keys}

    def _compute(self, x: np.ndarray) -> Sequence[np.ndarray]:
        return self._compiled(x.copy())


def _pointwise(model: Any, rv: Any) -> Any:
    (term,) = model.logp([rv], jacobian=False, sum=False)
    if not has_dims(term):
        return term
    return term.transpose(*(dim for dim in rv.type.dims if dim in term.type.dims)).values
