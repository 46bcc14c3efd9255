"""Refusing a model whose data leave no point with a density, before a search is paid for."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_rb.model.evaluator import Evaluator
from pymc_rb.model.faults import conditions_in, names_with_gaps, term_names
from pymc_rb.model.graphs import compile_for, has_black_box, logp_terms, of_flat_vector
from pymc_rb.model.prior import ModelPrior

TRIED_POINTS = 12  # a NaN may be in data that the model skips, so it is blamed only after these
_REMEDY = "Look for a gap in its observed values or its parameters, and leave that entry out."


def refuse_impossible_data(evaluator: Evaluator, start: np.ndarray) -> int:
    """Look for a cause of the start's lack of a density. Return the evaluations that it took."""
    block = evaluator.density.block
    model, terms = block.model, logp_terms(block.model)
    for name, words, holds in conditions_in(model, terms):
        is_fixed = set(model.value_vars).isdisjoint(ancestors([holds])) and not has_black_box(holds)
        if is_fixed and not np.all(holds.eval(mode="FAST_COMPILE")):
            raise ValueError(
                f"{name!r} has no density at any point, because its distribution needs {words}. "
                f"A NaN, a zero or a negative number among the data breaks that. {_REMEDY}"
            )
    suspects = names_with_gaps(model)
    if not suspects or block.others:
        return 0
    totals = dict(zip(term_names(model), map(pt.sum, terms), strict=True))
    graphs, cut = [totals[name] for name in suspects], evaluator.density.cut
    if cut is None:
        x, graphs = of_flat_vector(block, graphs)
        function, needs_outputs = compile_for(model, [x], graphs, mode="FAST_COMPILE"), False
    else:
        function, needs_outputs, _ = cut.given_outputs(graphs)
    points = ModelPrior(block, False).draw(np.random.default_rng(0), TRIED_POINTS, start)
    points = points[block.limits().contain(points)]
    is_blamed = np.ones(len(suspects), bool)
    for count, point in enumerate(points, 1):
        try:
            outputs = evaluator.evaluate(point).outputs
            if outputs or not needs_outputs:
                with np.errstate(all="ignore"):
                    is_blamed &= ~np.isfinite(function(point, *(outputs if needs_outputs else ())))
        except Exception:  # the search, too, skips a point that raises
            continue
        if not is_blamed.any():
            return count
    raise ValueError(
        f"{suspects[is_blamed.argmax()]!r} has NaN or infinity among its data, and had no density "
        f"at any of {len(points) + 1} points. {_REMEDY}"
    )
