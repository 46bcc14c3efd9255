"""`black_box`: a plain Python function inside a PyMC model."""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_rb.boxes.arguments import Arguments, copy_unless_large
from pymc_rb.boxes.memory import Memory
from pymc_rb.boxes.python_op import PythonOp
from pymc_rb.boxes.results import as_output, as_outputs

BATCH_TOLERANCE = 1e-3  # single precision may sum a batch in another order than one point
_NEEDS_TO_WRITE = re.compile("read-?only|writ(e?able)", re.IGNORECASE)


def black_box(function: Callable[..., Any], shape: Any = (), *, vectorize: bool = False) -> Any:
    """Wrap a Python function, so that a model can apply it to its variables.

    Parameters
    ----------
    function : callable
        Returns a number, such as a log likelihood, or an array, such as a solver's curve. Masked
        or missing values, complex ones and quantities with units are refused.
    shape : int, tuple of int, or list of tuples, optional
        The result's shape. With a list, such as ``[(), (8,)]``, the function returns a tuple with
        a result for each, all from one call.
    vectorize : bool, default False
        The function takes many points at once, and is given as many as are ready. Its arguments
        that depend on model variables have a leading axis of points, and so must its results.

    Returns
    -------
    callable
        Takes the function's arguments, and has no gradient. Model variables, also within lists
        and dicts, reach the function as arrays, and so do positional numbers and tables. Keywords
        and all other objects reach it as they are.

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
    shapes = [tuple(np.atleast_1d(s).astype(int).tolist()) for s in (shape if several else [shape])]
    return BlackBox(function, shapes, several, bool(vectorize))


@dataclass(eq=False)
class BlackBox:
    """A function and the shapes of its results."""

    function: Any
    shapes: list[tuple[int, ...]]
    several: bool
    vectorised: bool

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Apply the function to model variables and data."""
        name = kwargs.pop("name") if "name" in kwargs and not self._takes("name") else None
        arguments, inputs = Arguments.split(args, kwargs)
        op = Call(self, arguments)
        if self.vectorised:
            op = VectorisedCall(self, arguments, tuple(map(_varies, inputs)))
        outputs = op(*inputs, name=name, return_list=True)
        return tuple(outputs) if self.several else outputs[0]

    def _takes(self, keyword: str) -> bool:
        try:
            inspect.signature(self.function).bind_partial(**{keyword: None})
        except (TypeError, ValueError):
            return False
        return True

    def __str__(self) -> str:
        return f"black_box({getattr(self.function, '__name__', 'function')})"


class Call(PythonOp):
    """A black box with its data."""

    def __init__(self, box: BlackBox, arguments: Arguments) -> None:
        self.box, self.arguments, self.memory = box, arguments, Memory()
        self._protect: Callable[[Any], np.ndarray] = copy_unless_large
        self.output_types = [pt.TensorType("float64", shape) for shape in box.shapes]

    def call(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        """Return the outputs."""
        return self.memory.through(self._compute, inputs)

    def _compute(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        return self._checked(self._apply(inputs), ())

    def _apply(self, inputs: Sequence[Any]) -> Any:
        args, kwargs = self.arguments.filled(inputs, self._protect)
        try:
            return self.box.function(*args, **kwargs)
        except Exception as error:
            if self._protect is np.array or not _NEEDS_TO_WRITE.search(str(error)):
                raise
            self._protect = np.array  # it writes to a large argument, which it must then pay for
            return self._apply(inputs)

    def _checked(self, result: Any, leading: tuple[int, ...]) -> list[np.ndarray]:
        box, shapes = self.box, [leading + shape for shape in self.box.shapes]
        return (
            as_outputs(result, shapes, box) if box.several else [as_output(result, shapes[0], box)]
        )

    @property
    def _identity(self) -> tuple[Any, ...]:
        return self.box, self.arguments

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(Call)

    def __str__(self) -> str:
        return str(self.box)


class VectorisedCall(Call):
    """One whose function takes a leading axis of points, in the inputs that `vary`."""

    vectorised = True

    def __init__(self, box: BlackBox, arguments: Arguments, vary: tuple[bool, ...]) -> None:
        if not any(vary):
            raise ValueError(f"{box} is given no model variable, so leave out vectorize=True.")
        super().__init__(box, arguments)
        self._vary, self._compared, self._mixes_points = vary, False, False

    def common_part(self, inputs: Sequence[np.ndarray]) -> tuple[Any, ...]:
        """Return what the points of one call must have in common."""
        pairs = zip(inputs, self._vary, strict=True)
        return tuple(value.shape if varies else value.tobytes() for value, varies in pairs)

    def call_many(self, points: Sequence[Sequence[Any]]) -> list[list[np.ndarray] | None]:
        """Return each point's outputs, or None for all if the function raises."""
        if self._mixes_points:  # each point is then refused singly, also after the search
            return [None] * len(points)
        try:
            result = self._apply(self._stacked(points))
        except (Exception, SystemExit):
            return [None] * len(points)
        outputs = self._checked(result, (len(points),))
        rows: list[Any] = [[output[i, ...] for output in outputs] for i in range(len(points))]
        finite = [i for i, row in enumerate(rows) if all(np.isfinite(v).all() for v in row)]
        if len(finite) > 1 and not self._compared:
            self._compare_alone(points[finite[-1]], rows[finite[-1]])
        return [None] * len(points) if self._mixes_points else rows

    def _compare_alone(self, inputs: Sequence[Any], in_batch: list[np.ndarray]) -> None:
        """A sum that lacks its `axis` mixes the points, and may still give the right shape."""
        alone = self._compute(inputs)
        pairs = zip(alone, in_batch, strict=True)
        agree = all(np.allclose(*pair, BATCH_TOLERANCE, BATCH_TOLERANCE) for pair in pairs)
        # A function that does not even repeat its own value is only noisy.
        if not agree and all(map(np.array_equal, alone, self._compute(inputs))):
            self._mixes_points = True
        self._compared = True

    def _compute(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        if self._mixes_points:
            raise ValueError(
                f"{self.box} gives another result for a point alone than among others. With "
                "vectorize=True no point may affect another: give each sum or mean its axis."
            )
        outputs = self._checked(self._apply(self._stacked([inputs])), (1,))
        return [output[0, ...] for output in outputs]

    def _stacked(self, points: Sequence[Sequence[Any]]) -> list[Any]:
        columns = zip(zip(*points, strict=True), self._vary, strict=True)
        return [np.stack(column) if varies else column[0] for column, varies in columns]

    @property
    def _identity(self) -> tuple[Any, ...]:
        return self.box, self.arguments, self._vary


def _varies(variable: Any) -> bool:
    """Return whether a graph depends on more than constants and data."""
    return any(
        isinstance(root.type, RandomType) or not isinstance(root, Constant | SharedVariable)
        for root in graph_inputs([variable])
    )
