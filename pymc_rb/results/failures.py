"""`failures`: where the black boxes failed, and why."""

import json
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_rb.results.draws import Draws, element_labels, whole_posterior
from pymc_rb.stored.record import FAILURES, NOT_A_NUMBER

_RAISED = "raised an exception of reject_on, or timed out"


def failures(idata: Any) -> pd.DataFrame:
    """Return the points at which a black box raised, timed out, crashed or gave an unusable result.

    A result is unusable if it is NaN, or makes a distribution's parameter invalid.

    `sample` counts every failure, warm-up's included. It keeps the first 50 of each kind for each
    chain, in warm-up and again after it.

    `pm.sample` has no place for them. For its results you get only the proposals that failed after
    warm-up, on the scale that PyMC samples, and a warning says so.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling with `RBMetropolis`. It may come from a file.

    Returns
    -------
    DataFrame
        A row for each point, with the free variables' values, the ``cause``, and whether it was in
        ``warmup``. ``attrs["counts"]`` has the true number of each kind.

    Examples
    --------
    >>> failures(idata).query("not warmup").plot.scatter("rate", "delay")
    """
    draws = whole_posterior(idata)
    if FAILURES not in draws.stats.attrs:
        return _from_the_record(draws)
    stored = json.loads(draws.stats.attrs[FAILURES])
    rows, labels, columns = stored["rows"], list[str](), list[Any]()
    for name in rows[0]["values"] if rows else ():
        values = np.array([row["values"][name] for row in rows])
        if name in draws.data and draws.data[name].shape[2:] == values.shape[1:]:
            labels += element_labels(draws.data[name])
        else:
            labels += [f"{name}{list(i)}" if i else name for i in np.ndindex(values.shape[1:])]
        columns += list(values.reshape(len(rows), -1).T)
    causes, warmup = ([row[key] for row in rows] for key in ("cause", "warmup"))
    return _table(labels, columns, causes, warmup, stored["counts"])


def _from_the_record(draws: Draws) -> pd.DataFrame:
    warnings.warn(
        "This result keeps only the proposals that failed after warm-up, on the scale that PyMC "
        "samples. pymc_rb.sample keeps a black box's failures with their names and causes.",
        UserWarning,
        stacklevel=3,
    )
    record = draws.run.records[0]
    rows = (record.raised > 0) | (record.failed > 0)
    points = record.proposal[rows]
    causes = np.where(record.raised[rows] > 0, _RAISED, NOT_A_NUMBER).tolist()
    counts = {_RAISED: int(record.raised.sum()), NOT_A_NUMBER: int(record.failed.sum())}
    labels = [f"coordinate {i}" for i in range(points.shape[1])]
    counts = {kind: count for kind, count in counts.items() if count}
    return _table(labels, list(points.T), causes, [False] * len(causes), counts)


def _table(
    labels: list[str], columns: list[Any], causes: list[str], warmup: list[bool], counts: Any
) -> pd.DataFrame:
    columns = [*columns, pd.Series(causes, dtype=object), np.array(warmup, bool)]
    table = pd.DataFrame(dict(enumerate(columns))).set_axis([*labels, "cause", "warmup"], axis=1)
    table.attrs = {"counts": counts}
    return table
