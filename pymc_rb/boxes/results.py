"""Turning what a black box returns into floats, and refusing whatever that would misread."""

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


def as_outputs(result: Any, shapes: list[tuple[int, ...]], box: Any) -> list[np.ndarray]:
    """Return a function's several results as arrays."""
    if not (isinstance(result, tuple | list) and len(result) == len(shapes)):
        found = f"{len(result)} things" if isinstance(result, tuple | list) else "no tuple"
        raise TypeError(f"{box} returned {found}, but shape= lists {len(shapes)}. Return one each.")
    return [as_output(part, shape, box) for part, shape in zip(result, shapes, strict=True)]


def as_output(result: Any, shape: tuple[int, ...], box: Any) -> np.ndarray:
    """Return one result as a new float64 array."""
    if result is None:
        found = "None"
    else:
        plain = result if isinstance(result, float) else _plain(result, box)
        try:
            value = np.array(plain, dtype=np.float64, order="C")
        except ValueError:
            found = "several things of different shapes"
        else:
            if value.shape == shape:
                return value
            found = f"an array of shape {value.shape}"
    raise TypeError(
        f"{box} returned {found}, where shape {shape} was expected. Return one number for a log "
        "likelihood, or with vectorize=True one for each point. Or pass shape= to black_box: a "
        "list of shapes for several results."
    )


def refuse_masked(value: Any, box: Any) -> None:
    """Refuse masked values, of NumPy's or Astropy's. A cast would expose what lies under them."""
    if (isinstance(value, np.ma.MaskedArray) or hasattr(value, "unmasked")) and np.any(value.mask):
        raise TypeError(f"{box} returned masked values, which can mean two things. {_GAPS}")


def _plain(result: Any, box: Any) -> Any:
    """Return real numbers, in an array or in nested lists."""
    if isinstance(result, list | tuple):
        return [_plain(item, box) for item in result]
    if isinstance(result, Variable):
        raise TypeError(
            f"{box} returned a symbolic value, so it used a model variable that it was not given. "
            "Pass each as an argument: by itself, or in a list or dict."
        )
    result = _without_unit(result.data if isinstance(result, xr.DataArray) else result, box)
    refuse_masked(result, box)
    if isinstance(result, pd.DataFrame):
        return np.transpose([_plain(column, box) for _, column in result.items()])
    nullable = getattr(getattr(result, "dtype", None), "na_value", None) is pd.NA
    if result is None or result is pd.NA or (nullable and pd.isna(result).any()):
        raise TypeError(f"{box} returned missing values (None or pandas' NA). {_GAPS}")
    array = np.asarray(result)
    if array.dtype.kind == "O":
        if array.ndim or array.item() is not result:
            return _plain(array.tolist(), box)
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
