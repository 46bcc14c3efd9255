"""Turning what the user's code returns into arrays, and refusing whatever that would misread."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Variable

ROUNDING = 1e-10  # an imaginary part this small beside the real one is left by complex arithmetic
_GAPS = (
    "If they are gaps in the data, leave those out of the sum or fill them with 0, as by "
    ".filled(0). If they mark an impossible point, such as the log of a negative number, return "
    "-np.inf there."
)
IF_IT_GAVE_UP = (
    "If a solver gave up early there, return np.nan in place of its result, or -np.inf if the "
    "point is impossible."
)


@dataclass(frozen=True, eq=False)
class Declared:
    """The types that a function is to return, `several` in a sequence or one by itself."""

    name: str
    types: list[Any]
    several: bool
    remedy: str  # for a result of another shape

    def read(self, result: Any, leading: tuple[int, ...] = ()) -> list[np.ndarray]:
        """Return a function's results as new arrays, or else a list of the one bare number."""
        parts = result if self.several and isinstance(result, tuple | list) else ()
        arrays = [part for part, kind in zip(parts, self.types, strict=False) if kind.shape]
        for part in [result, *arrays] if leading in ((), (1,)) else ():
            if _is_bare_number(part):
                return [np.array(part, float)]
        if not self.several:
            return [self._read_one(result, self.types[0], leading)]
        if not (isinstance(result, tuple | list) and len(result) == len(self.types)):
            found = f"{len(result)} things" if isinstance(result, tuple | list) else "no tuple"
            raise TypeError(
                f"{self.name} returned {found}, but is declared with {len(self.types)} results. "
                "Return one each."
            )
        pairs = zip(result, self.types, strict=True)
        return [self._read_one(part, kind, leading) for part, kind in pairs]

    def read_many(self, result: Any, count: int) -> list[list[np.ndarray]]:
        """Return those of each point of a batch."""
        outputs = self.read(result, (count,))
        if not outputs[0].ndim:
            return [outputs]
        return [[output[i, ...] for output in outputs] for i in range(count)]

    def is_bare(self, outputs: Sequence[np.ndarray]) -> bool:
        """Return whether one point's outputs are a -inf or NaN that stands for the whole result."""
        return len(outputs) < len(self.types) or outputs[0].ndim < self.types[0].ndim

    def _read_one(self, result: Any, kind: Any, leading: tuple[int, ...]) -> np.ndarray:
        shape, dtype, found = leading + kind.shape, kind.numpy_dtype, "None"
        remedy = self.remedy
        if result is not None:
            is_plain = isinstance(result, float) or (
                type(result) is np.ndarray and result.dtype == dtype
            )
            plain = result if is_plain or dtype.kind == "c" else plain_numbers(result, self.name)
            try:
                value = np.array(plain, dtype=dtype, order="C")
            except ValueError:
                found = "several things of different shapes"
            else:
                if dtype.kind in "biu" and not np.array_equal(value, plain):
                    raise TypeError(
                        f"{self.name} returned values that its type, {dtype}, cannot hold."
                    )
                if value.shape == shape or _fits(value.shape, shape):
                    return value
                found = f"an array of shape {value.shape}"
                if is_shorter(value.shape, shape):
                    remedy = f"{IF_IT_GAVE_UP} Otherwise, correct the declared shape."
        raise TypeError(f"{self.name} returned {found}, where shape {shape} was expected. {remedy}")


def is_shorter(actual: tuple[int, ...], usual: tuple[int | None, ...]) -> bool:
    """Return whether an array has the usual axes, but ends early along one."""
    lengths = zip(actual, usual, strict=False)
    return len(actual) == len(usual) and any(have < (want or 0) for have, want in lengths)


def _is_bare_number(result: Any) -> bool:
    is_number = isinstance(result, float | np.floating) or (
        type(result) is np.ndarray and result.shape == () and result.dtype.kind == "f"
    )
    return is_number and not result > -np.inf


def _fits(actual: tuple[int, ...], declared: tuple[int | None, ...]) -> bool:
    lengths = zip(actual, declared, strict=False)
    return len(actual) == len(declared) and all(want in (None, have) for have, want in lengths)


def plain_numbers(result: Any, box: Any) -> Any:
    """Return real numbers, in an array or in nested lists."""
    if isinstance(result, list | tuple):
        return [plain_numbers(item, box) for item in result]
    if isinstance(result, Variable):
        raise TypeError(
            f"{box} returned a symbolic value, so it used a model variable that it was not given. "
            "Pass each as an argument: by itself, or in a list or dict."
        )
    result = _without_unit(result.data if isinstance(result, xr.DataArray) else result, box)
    # NumPy's or Astropy's masked values. A cast would expose what lies under them.
    if (isinstance(result, np.ma.MaskedArray) or hasattr(result, "unmasked")) and np.any(
        result.mask
    ):
        raise TypeError(f"{box} returned masked values, which can mean two things. {_GAPS}")
    if isinstance(result, pd.DataFrame):
        return np.transpose([plain_numbers(column, box) for _, column in result.items()])
    nullable = getattr(getattr(result, "dtype", None), "na_value", None) is pd.NA
    if result is None or result is pd.NA or (nullable and pd.isna(result).any()):
        raise TypeError(f"{box} returned missing values (None or pandas' NA). {_GAPS}")
    array = np.asarray(result)
    if array.dtype.kind == "O":
        if array.ndim or array.item() is not result:
            return plain_numbers(array.tolist(), box)
        if hasattr(result, "__float__"):  # such as a Decimal
            return float(result)
    if array.dtype.kind == "c":
        if (
            np.abs(array.imag) > ROUNDING * np.abs(array.real[array == array]).max(initial=0)
        ).any():
            raise TypeError(
                f"{box} returned complex values. Return their real part if that is meant, or "
                "-np.inf where they mark an impossible point, such as a negative number's root."
            )
        return array.real
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{box} returned {result!r:.80}, which is not numbers. Return floats.")
    return array


def _without_unit(result: Any, box: Any) -> Any:
    """Return the number that a quantity of Astropy's, Pint's or unyt's stands for."""
    unit = getattr(result, "unit", getattr(result, "units", None))
    if unit is None or isinstance(unit, str) or not hasattr(result, "to"):
        return result
    try:
        pure = result.to("")  # km / m is a pure number, but not the one that is stored
    except Exception:
        raise TypeError(
            f"{box} returned a quantity in {unit}, and the model knows no units. Return bare "
            "numbers in the unit that you mean, as by .to_value(unit) or .m_as(unit)."
        ) from None
    return pure.magnitude if hasattr(pure, "magnitude") else pure.value
