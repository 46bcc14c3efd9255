"""`black_box`: a plain Python function inside a PyMC model."""

import inspect
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_rb.boxes import arguments
from pymc_rb.boxes.kept import KeptSolves
from pymc_rb.boxes.op import BoxOp
from pymc_rb.boxes.results import Declared
from pymc_rb.stored.solves_file import SolvesFile

_REMEDY = (
    "Return one number for a log likelihood, or with vectorize=True one for each point. Or pass "
    "shape= to black_box: a list of shapes for several results."
)


def black_box(
    function: Callable[..., Any],
    shape: Any = (),
    *,
    vectorize: bool = False,
    solves: str | os.PathLike[str] | None = None,
) -> Any:
    """Wrap a Python function, so that a model can apply it to its variables.

    Parameters
    ----------
    function : callable
        Returns a number, such as a log likelihood, or an array, such as a solver's curve. Masked
        or missing values, complex ones and quantities with units are refused. In place of any
        result it may return ``-np.inf`` for an impossible point, or ``np.nan`` for a failure.
    shape : int, tuple of int, or list of tuples, optional
        The result's shape. A length of None, as in ``(None,)``, follows the data, so that
        `pm.set_data` can change it for a forecast. With a list, such as ``[(), (8,)]``, the
        function returns a tuple with a result for each, all from one call.
    vectorize : bool, default False
        The function takes many points at once, and is given as many as are ready. Its arguments
        that depend on model variables have a leading axis of points, and so must its results.
    solves : str or path, optional
        A file that keeps every call, for this function alone. Later runs and models that name it
        learn from them, and PyMC's own functions are answered from it. See `Solves`.

    Returns
    -------
    callable
        Takes the function's arguments, and has no gradient. Model variables, also within lists
        and dicts, reach the function as arrays, and so do positional numbers and tables. Keywords
        and all other objects keep their type. Data are copied as they are when it is applied.

    Examples
    --------
    >>> with pm.Model():
    ...     theta = pm.Normal("theta", shape=3)
    ...     pm.Potential("fit", black_box(loglik)(theta, data=table))
    """
    if not callable(function):
        raise TypeError(
            f"black_box takes the function itself, as in black_box(f)(theta); got {function!r}."
        )
    if vectorize not in (True, False):
        raise ValueError(f"black_box's vectorize must be True or False; got {vectorize!r}.")
    several = isinstance(shape, list) and any(isinstance(s, tuple | list) for s in shape)
    shapes = list(map(_lengths, shape if several else [shape]))
    name = f"black_box({getattr(function, '__name__', 'function')})"
    declared = Declared(name, [pt.TensorType("float64", s) for s in shapes], several, _REMEDY)
    file = None if solves is None else SolvesFile(solves)
    if file is not None:
        file.append([])  # so that a bad path is refused before anything is paid for
    return BlackBox(function, declared, bool(vectorize), file)


def _lengths(shape: Any) -> tuple[int | None, ...]:
    return tuple(None if length is None else int(length) for length in np.atleast_1d(shape))


@dataclass(eq=False)
class BlackBox:
    """A function and the shapes of its results."""

    function: Any
    declared: Declared
    vectorised: bool
    file: SolvesFile | None = None

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Apply the function to model variables and data."""
        name = kwargs.pop("name") if "name" in kwargs and not self._takes("name") else None
        function, inputs = arguments.split(self.function, args, kwargs)
        stacked = list(map(_varies, inputs)) if self.vectorised else []
        if self.vectorised and not any(stacked):
            raise ValueError(f"{self} is given no model variable, so leave out vectorize=True.")
        kept = None if self.file is None else KeptSolves(self.file, function, str(self))
        op = BoxOp(function, self.declared, self, stacked, uuid.uuid4().int, kept)
        outputs = op(*inputs, name=name, return_list=True)
        return tuple(outputs) if self.declared.several else outputs[0]

    def _takes(self, keyword: str) -> bool:
        try:
            inspect.signature(self.function).bind_partial(**{keyword: None})
        except (TypeError, ValueError):
            return False
        return True

    def __str__(self) -> str:
        return self.declared.name


def _varies(variable: Any) -> bool:
    """Return whether a graph depends on more than constants and data."""
    return any(
        isinstance(root.type, RandomType) or not isinstance(root, Constant | SharedVariable)
        for root in graph_inputs([variable])
    )
