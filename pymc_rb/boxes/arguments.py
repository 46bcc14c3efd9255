"""Splitting a black box's arguments into the graph's inputs and data that stay outside it."""

import copy
import hashlib
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Constant, Variable

from pymc_rb.boxes.function import LARGE_BYTES, Container, Function, Held, Input

_ARRAYS = np.ndarray, pd.Series, pd.DataFrame, xr.DataArray, xr.Dataset
_copies: weakref.WeakValueDictionary[tuple[int, bytes], Any] = weakref.WeakValueDictionary()


def split(
    function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[Function, list[Any]]:
    """Return the function with its data as they are now, and the graph's inputs."""
    inputs: list[Any] = []
    positional = [_positional(_as_it_is_now(value), inputs) for value in args]
    keywords = {name: _place(_as_it_is_now(value), inputs) for name, value in kwargs.items()}
    return Function(function, positional, keywords), inputs


def _as_it_is_now(value: Any) -> Any:
    """Return a copy of data, since a loop may refill an array or a dict for the next box."""
    if isinstance(value, _ARRAYS) and not isinstance(value, np.memmap):
        return _shared_copy(value)
    # An empty list or dict holds no data: it is the function's log or cache.
    if type(value) is dict and value:
        return {key: _as_it_is_now(item) for key, item in value.items()}
    if (type(value) is list and value) or type(value) is tuple or _is_named_tuple(value):
        return getattr(value, "_make", type(value))(map(_as_it_is_now, value))
    return value


def _is_named_tuple(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_make")


def _shared_copy(array: Any) -> Any:
    """Return one copy for all the boxes that are given an array with the same contents."""
    digest = hashlib.sha256()
    layout = cloudpickle.dumps(array, 5, buffer_callback=lambda part: digest.update(part.raw()))
    digest.update(layout)
    key = array.ctypes.data if isinstance(array, np.ndarray) else id(array), digest.digest()
    if (found := _copies.get(key)) is None:
        found = _copies[key] = copy.deepcopy(array)
    return found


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
        return Held(value, tensor.data)
    return _place(tensor, inputs)


def _place(value: Any, inputs: list[Any]) -> Any:
    if not _holds_variable(value):
        return Held(value)
    if isinstance(value, dict):
        return Container(dict, tuple(value), tuple(_place(v, inputs) for v in value.values()))
    tensor = pt.as_tensor(value) if isinstance(value, Variable) else _tensor(value)
    if tensor is None:  # variables of different shapes, or among other things
        return Container(type(value), None, tuple(_place(item, inputs) for item in value))
    inputs.append(tensor)
    return Input(len(inputs) - 1)
