"""`black_box`: a plain Python function inside a PyMC model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op


def black_box(function: Callable[..., Any], shape: int | tuple[int, ...] = ()) -> Any:
    """Wrap a function of NumPy arrays, so that a model can apply it to its variables.

    Parameters
    ----------
    function : callable
        Gets a copy of each argument, as an array. It returns a number, such as a log likelihood,
        or an array of the given `shape`, such as a solver's curve.
    shape : int or tuple of int, optional

    Returns
    -------
    callable
        Takes model variables, lists of scalar ones, or data. It has no gradient.

    Examples
    --------
    >>> with pm.Model():
    ...     theta = pm.Normal("theta", shape=3)
    ...     pm.Potential("fit", black_box(loglik)(theta))
    """
    if not callable(function):
        raise TypeError(
            f"black_box takes the function itself, as in black_box(f)(theta); got {function!r}."
        )
    return _Call(function, tuple(np.atleast_1d(shape).astype(int).tolist()))


class _Call(Op):
    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...]) -> None:
        self.function, self.shape = function, shape

    def make_node(self, *arguments: Any) -> Any:
        inputs = [pt.as_tensor(argument) for argument in arguments]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        result = self.function(*map(np.array, inputs))
        value = np.array(result, dtype=np.float64, order="C")
        if result is None or value.shape != self.shape:
            found = "None" if result is None else f"an array of shape {value.shape}"
            raise TypeError(
                f"{self} returned {found}, where shape {self.shape} was expected. Return one "
                "number for a log likelihood, or pass shape= to black_box."
            )
        outputs[0][0] = value

    def __str__(self) -> str:
        return f"black_box({getattr(self.function, '__name__', 'function')})"
