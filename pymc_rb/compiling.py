"""Compiling our own array code."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

inlined = register_jitable(forceinline=True)
"""For helpers of compiled code. A real call would count a reference to each array that it takes."""


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, free of the GIL and if possible kept on disk."""
    try:
        return numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(function, nogil=True, error_model="numpy")
