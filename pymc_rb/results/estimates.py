"""`weights`, `expectation` and `quantile`."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rb.estimation import statistics
from pymc_rb.estimation.errors import convergence
from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.methods import check_method
from pymc_rb.estimation.statistics import Estimate
from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.results.arviz_versions import get_group
from pymc_rb.results.draws import Columns, Draws, element_labels, whole_posterior, without_draws
from pymc_rb.results.reading import require_record
from pymc_rb.results.reliability import warn_if_unreliable

Quantity = str | list[str] | xr.DataArray | Callable[[xr.Dataset], xr.DataArray]
_QUANTITY = "the quantity h"  # a name that no coordinate has


def weights(idata: Any, method: str = "auto") -> xr.DataArray:
    """Return each draw's weight: non-negative, with mean 1.

    Weights belong to the draws that they were computed on. After selecting chains or draws,
    call this again instead of slicing them.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling with `RBMetropolis`.
    method : {"auto", "plain", "rb", "rb_cv", "calibrated"}
        "auto" calibrates where that is safe and otherwise averages plainly.

    Returns
    -------
    DataArray
        Over (chain, draw). ``attrs["method"]`` and ``attrs["reason"]`` say what was used and why.
    """
    check_method(method)
    draws = whole_posterior(idata)
    result = draws.per_draw(draws.estimator(method).weights, "weight")
    warn_if_unreliable(draws, method, {})
    return result


def expectation(idata: Any, h: Quantity, method: str = "auto") -> xr.Dataset:
    """Estimate the posterior mean of `h`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling with `RBMetropolis`.
    h : str, list of str, DataArray or callable
        A posterior variable's name, or several; numbers or booleans over chain and draw, from any
        group; or a function that makes those from the posterior Dataset.
    method : {"auto", "plain", "rb", "rb_cv", "calibrated"}
        As for `weights`.

    Returns
    -------
    Dataset
        Over the other dimensions of `h`: ``estimate``, its standard error ``mcse``, ``ess``,
        and ``gain``, the plain average's squared MCSE over this method's. For a list of names,
        over the dimension ``variable``, which has `summary`'s label for each element.

    Examples
    --------
    >>> expectation(idata, lambda posterior: posterior["slope"] > 0.5)
    """
    draws = draws_of(idata, h, method)
    result, columns = _estimate(draws, method, statistics.mean, isinstance(h, list | tuple))
    warn_if_unreliable(draws, method, columns)
    return result


def quantile(idata: Any, h: Quantity, q: Any, method: str = "auto") -> xr.Dataset:
    """Estimate the posterior quantile of `h` at the probability `q`.

    The other arguments, and the result, are those of `expectation`. If `q` is a list, the result
    has the further dimension ``quantile``.

    Examples
    --------
    >>> quantile(idata, "slope", [0.05, 0.95])
    """
    probabilities = list(q) if np.ndim(q) == 1 and len(q) else [q]
    for probability in probabilities:
        check_probability("q", probability)

    def estimate(probability: float, estimator: Estimator, series: np.ndarray) -> Estimate:
        samples = [WeightedSample(values, estimator.weights) for values in series]
        return statistics.quantile(estimator, series, samples, probability)

    draws, several = draws_of(idata, h, method), isinstance(h, list | tuple)
    found = [_estimate(draws, method, partial(estimate, p), several) for p in probabilities]
    warn_if_unreliable(draws, method, found[0][1])
    if not np.ndim(q):
        return found[0][0]
    return xr.concat([result for result, _ in found], pd.Index(probabilities, name="quantile"))


def check_probability(name: str, value: Any) -> None:
    """Refuse anything but one number strictly between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a number between 0 and 1, like 0.95; got {value!r}.")


def draws_of(idata: Any, h: Quantity, method: str) -> Draws:
    """Return the draws of a quantity, in any of the forms that `expectation` takes."""
    check_method(method)
    require_record(idata)  # the first thing to tell a user who has no record
    names = [h] if isinstance(h, str) else h
    if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
        posterior = get_group(idata, "posterior")
        if missing := [name for name in names if name not in posterior.data_vars]:
            raise KeyError(
                f"The posterior has no variable {missing[0]!r}. Choose from "
                f"{list(posterior.data_vars)}, or pass a DataArray from another group."
            )
        return Draws(idata, posterior[list(names)])
    function = h if callable(h) else None
    if function is not None:
        h = function(get_group(idata, "posterior"))
    if not isinstance(h, xr.DataArray):
        raise TypeError(
            "h must be a variable's name, a list of names, a DataArray with chain and draw, or a "
            f"function that returns one; got {type(h).__name__}."
        )
    draws = Draws(idata, h.to_dataset(name=_QUANTITY))
    draws.function = function
    return draws


def _estimate(
    draws: Draws, method: str, estimate: Callable[[Estimator, np.ndarray], Estimate], flat: bool
) -> tuple[xr.Dataset, dict[Any, Columns]]:
    def compute(estimator: Estimator, h: np.ndarray) -> Columns:
        result = estimate(estimator, h)
        baseline = result if estimator.method == "plain" else estimate(estimator.plain(), h)
        gain = statistics.gain(baseline.mcse, result.mcse)
        chains = convergence.mixing(h)
        own = {"gain": gain, "chain_ess": chains.ess, "chain_r_hat": chains.r_hat}
        return result._asdict() | own

    results, variables = draws.evaluate(method, compute), list(draws.data.data_vars.values())
    arrays = {}
    for name in (*Estimate._fields, "gain"):
        values = np.concatenate([columns[name] for columns in results.values()])
        if flat:
            labels = [label for variable in variables for label in element_labels(variable)]
            arrays[name] = xr.DataArray(values, {"variable": labels}, "variable")
        else:
            arrays[name] = without_draws(variables[0], values)
    return xr.Dataset(arrays, attrs=draws.attrs), results
