"""The model's prior on the scale that PyMC samples, as far as warm-up needs it."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_rb.model.block import Block, Kind
from pymc_rb.model.families import has_dims, transform_name
from pymc_rb.model.graphs import compile_for, has_black_box, of_flat_vector

MOST_ALIKE = 4  # components, whose 24 orders can still all be found
_ROWS = pt.lscalar("rows")


class ModelPrior:
    """Draws each variable given its parents. One with no draws is spread around the given start.

    That covers improper priors, distributions with only a density, and those whose parameters
    come from a black box, which would have to be paid for.
    """

    def __init__(self, block: Block, dequantised: bool) -> None:
        self._block, self._draws = block, dict[int, _Draw]()
        for rv in block.model.free_RVs:  # parents first
            index = block.variables.index(block.model.rvs_to_values[rv])
            self._draws[index] = _Draw(block, rv)
        self.whole, self.unordered = block.kinds != Kind.REAL, block.kinds == Kind.LABEL
        self.dequantised = dequantised
        names = [transform_name(block.transform(variable)) for variable in block.variables]
        transforms = np.repeat(names, [where.stop - where.start for where in block.slices])
        self.saturates = np.concatenate([_saturates(block, i) for i in range(len(names))])
        self.exchanges = _exchanges(block)
        self.circular = transforms == "circular"

    def log_density(self, points: np.ndarray) -> np.ndarray | None:
        """Return the prior's part of the log density; None if that is all of it, or needs a box."""
        try:
            return self._log_density and np.array([self._log_density(x.copy())[0] for x in points])
        except Exception:  # an index out of range, say, which the density's limits keep out
            return None

    @cached_property
    def _log_density(self) -> Any:
        model = self._block.model
        logp = model.logp(model.free_RVs)
        if not (model.observed_RVs or model.potentials) or has_black_box(logp):
            return None
        x, outputs = of_flat_vector(self._block, [logp])
        return compile_for(model, [x], outputs, mode="FAST_COMPILE")

    def draw(self, rng: np.random.Generator, count: int, start: np.ndarray) -> np.ndarray:
        """Return `count` points."""
        block = self._block
        reach = 10 ** rng.uniform(-0.5, 1, (count, 1)) * np.maximum(np.abs(start), 1)
        points = start + reach * rng.standard_normal((count, block.size))
        for index, draw in self._draws.items() if count else ():
            own = points[:, block.slices[index]]
            if not block.variables[index].dtype.startswith("float"):
                np.round(own, out=own)
            try:
                with np.errstate(all="ignore"):
                    drawn = draw(rng, count, block.unflatten(points)).reshape(own.shape)
            except Exception:  # PyMC has no one way to say that it cannot draw
                continue
            usable = (np.abs(drawn, dtype=float) < 1e100).all(axis=1)
            own[usable] = drawn[usable]
        if self.dequantised:
            points[:, self.whole] += rng.random((count, self.whole.sum()))
        return points


def _saturates(block: Block, index: int) -> np.ndarray:
    """Return whether each of a variable's coordinates is the log-odds between two bounds."""
    variable, where = block.variables[index], block.slices[index]
    transform, rv = block.transform(variable), block.model.values_to_rvs[variable]
    has_two_bounds = transform_name(transform) in ("logodds", "interval")
    if transform_name(transform) == "interval" and hasattr(transform, "args_fn"):
        # With one bound, the interval transform is a logarithm.
        has_two_bounds = not any(
            bound is None or (isinstance(bound, Constant) and np.isinf(bound.data).all())
            for bound in transform.args_fn(*rv.owner.inputs)
        )
    return np.full(where.stop - where.start, has_two_bounds)


def _exchanges(block: Block) -> list[np.ndarray]:
    """Return, for each short length of axis, the swaps of neighbours along all such first axes."""
    orders = []
    for length in sorted({shape[0] for shape in block.shapes if shape and shape[0] <= MOST_ALIKE}):
        for first in range(length - 1):
            order = np.arange(block.size)
            for shape, where in zip(block.shapes, block.slices, strict=True):
                if shape[:1] == (length,):
                    rows = order[where].reshape(length, -1)
                    rows[[first, first + 1]] = rows[[first + 1, first]]
            orders.append(order)
    return orders


class _Draw:
    """One variable's prior. The functions are interpreted, as each runs only briefly."""

    def __init__(self, block: Block, rv: Any) -> None:
        self._function, self._at_once = None, False
        model, fresh = block.model, rv.owner.clone().outputs[rv.owner.outputs.index(rv)]
        transform = model.rvs_to_transforms.get(rv)
        try:
            if not has_dims(rv) and set(model.basic_RVs).isdisjoint(ancestors(rv.owner.inputs)):
                fresh, self._at_once = change_dist_size(fresh, (_ROWS,), expand=True), True
            if "ordered" in transform_name(transform):
                fresh = pt.sort(fresh, axis=-1)
            value = fresh if transform is None else transform.forward(fresh, *rv.owner.inputs)
            (value,) = model.replace_rvs_by_values([value])
            if has_black_box(value):
                return
            inputs = list(graph_inputs([value]))
            # The model's own generators must stay as they are.
            rngs = {v: v.type() for v in inputs if isinstance(v.type, RandomType)}
            parents = [variable for variable in block.variables if variable in inputs]
            self._parents, self._rngs = [parent.name for parent in parents], len(rngs)
            arguments = [_ROWS, *rngs.values(), *parents]
            value = clone_replace(value, rngs)
            self._function = compile_for(model, arguments, value, mode="FAST_COMPILE")
        except Exception:
            return

    def __call__(self, rng: np.random.Generator, count: int, values: dict[str, Any]) -> np.ndarray:
        def once(row: int) -> np.ndarray:
            if self._function is None:
                raise NotImplementedError
            rngs = map(np.random.default_rng, rng.integers(2**62, size=self._rngs))
            parents = (values[name][row, ...] for name in self._parents)
            return self._function(np.array(count), *rngs, *parents)

        return once(0) if self._at_once else np.array([once(row) for row in range(count)])
