"""`modes`, and noticing a mean that lies between them."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_rb.estimation import statistics
from pymc_rb.results.draws import Draws, element_labels, numeric_draws, series_of, whole_posterior
from pymc_rb.results.naming import listed
from pymc_rb.results.reliability import warn_if_unreliable
from pymc_rb.results.warmup_report import MATTERS

WITHIN = 0.025, 0.975  # a mean is in a mode if it lies between these quantiles of the mode's draws


def modes(idata: Any) -> pd.DataFrame:
    """Return a row for each mode of the posterior, the heaviest first.

    Two peaks count as separate modes if the draws clearly thin out between them. A mode that is too
    light to have any draw is not listed. `sample`, or `attach`, stores each draw's row in
    ``sample_stats["rb_mode"]``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling with `RBMetropolis`.

    Returns
    -------
    DataFrame
        ``share`` is the mode's posterior probability, and ``mcse_share`` its standard error. The
        other columns hold the mean, within the mode, of each element that `summary` lists.

    Examples
    --------
    >>> modes(idata)[["share", "mcse_share", "period"]]
    """
    draws = whole_posterior(idata)
    estimator, labels = draws.estimator("auto"), draws.modes
    is_in = labels == np.arange(labels.max() + 1)[:, None, None]
    share = statistics.mean(estimator, is_in)
    weights = (is_in * estimator.weights).reshape(len(is_in), -1)
    names, columns = ["share", "mcse_share"], [share.estimate, share.mcse]
    for variable in numeric_draws(draws.data).values():
        names += element_labels(variable)
        with np.errstate(invalid="ignore"):  # reweighting may have ruled a mode out
            columns += [weights @ h.ravel() / weights.sum(axis=1) for h in series_of(variable)]
    warn_if_unreliable(draws, "auto", {})
    table = pd.DataFrame(np.transpose(columns), columns=names).rename_axis("mode")
    table.attrs = draws.attrs
    return table


def note_on_means(draws: Draws) -> str | None:
    """Return a sentence for a summary, if some of its means are typical of no mode."""
    if not draws.modes.any():
        return None
    weights = draws.estimator("auto").weights
    shares = np.bincount(draws.modes.ravel(), weights.ravel()) / weights.size
    heavy, between = [draws.modes == mode for mode in np.flatnonzero(shares > MATTERS)], []
    for variable in numeric_draws(draws.data).values() if len(heavy) > 1 else ():
        for label, h in zip(element_labels(variable), series_of(variable), strict=True):
            if h.dtype.kind == "f" and np.isfinite(h).all():
                low, high = np.transpose([np.quantile(h[rows], WITHIN) for rows in heavy])
                mean, slack = np.mean(weights * h), 1e-9 * np.abs(h).max()
                if not ((low - slack <= mean) & (mean <= high + slack)).any():
                    between.append(label)
    if not between:
        return None
    return (
        f"The mean of {listed(between)} lies between modes, where the posterior has little mass. "
        "pymc_rb.modes(idata) gives each mode's own."
    )
