"""Finding which variable gives a point no density, when the cause is not the point itself.

PyMC turns a distribution's invalid parameter into a log density of -inf. If a box's output made it
invalid, as a rate of -1e-8 does, that would cut the posterior in silence. If the data did, no point
has a density, and a search for one would be in vain.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All

from pymc_rb.boxes.function import Held
from pymc_rb.boxes.op import BoxOp

CONJUNCTIONS = All, MakeVector, DimShuffle, ScalarFromTensor, TensorFromScalar


class InvalidParameter(ValueError):
    """A box's output broke a condition of some variable's distribution. It is never raised."""


class Condition(NamedTuple):
    """A graph that is true where a variable's parameters are valid, and PyMC's words for that."""

    variable: str
    words: str
    holds: Any


def term_names(model: Any) -> list[str]:
    """Return the variable or Potential behind each of the log density's terms."""
    return [variable.name for variable in _term_variables(model)]


def conditions_in(model: Any, terms: Sequence[Any]) -> Iterator[Condition]:
    """Yield those of the log density's terms, each conjunction taken apart."""
    for name, term in zip(term_names(model), terms, strict=True) if model.check_bounds else ():
        for node in toposort([term]):
            waiting = list(node.inputs[1:]) if isinstance(node.op, CheckParameterValue) else []
            while waiting:
                holds = waiting.pop()
                if holds.owner and isinstance(holds.owner.op, CONJUNCTIONS):
                    waiting += holds.owner.inputs
                else:
                    yield Condition(name, node.op.msg, holds)


def names_with_gaps(model: Any) -> list[str]:
    """Return the variables and Potentials that have NaN among their data, or observe infinity."""
    names = []
    for variable in _term_variables(model):
        others = [rv for rv in model.basic_RVs if rv is not variable]
        observed = [model.rvs_to_values[variable]] if variable in model.observed_RVs else []
        has_nan = any(np.isnan(data).any() for data in _data_in([variable, *observed], others))
        if has_nan or any(np.isinf(data).any() for data in _data_in(observed, [])):
            names.append(variable.name)
    return names


def _term_variables(model: Any) -> list[Any]:
    return [*model.free_RVs, *model.observed_RVs, *model.potentials]


def _data_in(graphs: list[Any], blockers: list[Any]) -> Iterator[np.ndarray]:
    """Yield the arrays of floats behind some graphs, with those that their boxes hold."""
    for variable in ancestors(graphs, blockers):
        found = []
        if isinstance(variable, Constant):
            found = [variable.data]
        elif isinstance(variable, SharedVariable):
            found = [variable.get_value(borrow=True)]
        elif variable.owner and isinstance(variable.owner.op, BoxOp):
            function = variable.owner.op.function
            places = *function.positional, *function.keywords.values()
            found = [place.value for place in places if isinstance(place, Held)]
        for data in found:
            if isinstance(data, pd.Series | pd.DataFrame):
                data = pd.DataFrame(data).select_dtypes("floating").to_numpy(float, na_value=np.nan)
            if isinstance(data, np.ndarray) and data.dtype.kind == "f":
                yield data
