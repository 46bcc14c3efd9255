"""Splitting a black box's arguments into the graph's inputs and data that stay outside it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable

LARGE_BYTES = 2**16  # copying more would cost more than the rest of an evaluation


@dataclass(frozen=True)
class _Input:
    index: int


@dataclass(frozen=True, eq=False)
class _Held:
    """An object for the function as it is, or the large `array` that was made of it."""

    value: Any
    array: np.ndarray | None = None

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, _Held) and type(self.value) is type(other.value)):
            return False
        simple = isinstance(self.value, str | int | float)
        return self.value is other.value or (simple and self.value == other.value)

    def __hash__(self) -> int:
        return 0


@dataclass(frozen=True)
class _Container:
    kind: type
    keys: tuple[Any, ...] | None
    items: tuple[Any, ...]


@dataclass(frozen=True)
class Arguments:
    """Where each input of the graph goes in the call. Equal calls compare equal, and so merge."""

    positional: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]

    @classmethod
    def split(cls, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple["Arguments", list[Any]]:
        """Return the call's layout, and the graph's inputs."""
        inputs: list[Any] = []
        positional = tuple(_positional(value, inputs) for value in args)
        return cls(positional, tuple((k, _place(v, inputs)) for k, v in kwargs.items())), inputs

    def filled(
        self, inputs: Sequence[Any], protect: Callable[[Any], np.ndarray]
    ) -> tuple[list[Any], dict[str, Any]]:
        """Return the arguments for the function. Each array of ours passes through `protect`."""

        def fill(place: Any) -> Any:
            if isinstance(place, _Input):
                return protect(inputs[place.index])
            if isinstance(place, _Held):
                return place.value if place.array is None else protect(place.array)
            items = list(map(fill, place.items))
            if place.keys is not None:
                return dict(zip(place.keys, items, strict=True))
            return getattr(place.kind, "_make", place.kind)(items)

        return list(map(fill, self.positional)), {k: fill(place) for k, place in self.keywords}


def copy_unless_large(array: Any) -> np.ndarray:
    """Return a copy, or a read-only view of a large array."""
    array = np.asarray(array)
    if array.nbytes <= LARGE_BYTES:
        return array.copy()
    view = array.view()
    view.flags.writeable = False
    return view


def _holds_variable(value: Any) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(_holds_variable, value))
    return isinstance(value, Variable)


def _tensor(value: Any) -> Any:
    try:
        return pt.as_tensor(value)
    except Exception:  # PyTensor has no one way to say that something is no array
        return None


def _positional(value: Any, inputs: list[Any]) -> Any:
    if _holds_variable(value) or np.ma.isMaskedArray(value) or (tensor := _tensor(value)) is None:
        return _place(value, inputs)
    if not isinstance(getattr(value, "unit", getattr(value, "units", "")), str):
        message = "A positional argument of black_box loses its unit. Pass it by keyword."
        warnings.warn(message, UserWarning, stacklevel=5)
    if isinstance(tensor, Constant) and tensor.data.nbytes > LARGE_BYTES:
        return _Held(value, tensor.data)
    return _place(tensor, inputs)


def _place(value: Any, inputs: list[Any]) -> Any:
    if not _holds_variable(value):
        return _Held(value)
    if isinstance(value, dict):
        return _Container(dict, tuple(value), tuple(_place(v, inputs) for v in value.values()))
    tensor = pt.as_tensor(value) if isinstance(value, Variable) else _tensor(value)
    if tensor is None:  # variables of different shapes, or among other things
        return _Container(type(value), None, tuple(_place(item, inputs) for item in value))
    inputs.append(tensor)
    return _Input(len(inputs) - 1)
