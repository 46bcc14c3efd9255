"""`sojourns`: the paper's view of a chain."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_rb.results.draws import whole_posterior


def sojourns(idata: Any) -> pd.DataFrame:
    """Return a row for each accepted value whose whole stay is among the draws.

    An accepted proposal starts a new sojourn even when it equals the last value.

    Returns
    -------
    DataFrame
        ``chain`` and ``draw`` label the first draw. ``n`` is the holding time and ``xi`` its
        Rao-Blackwellization; both have mean 1/p(z). ``alpha0`` has mean p(z), and is NaN without
        the control variate. ``evaluations`` counts the density evaluations spent there.
        Where a draw is a sweep, ``xi`` equals ``n`` and ``alpha0`` is NaN.
    """
    draws = whole_posterior(idata)
    record = draws.run.records[0]
    if len(draws.run.records) > 1 or record.beside.any():
        raise ValueError(
            "Other steps moved between these draws, so there are no sojourns. Let one "
            "RBMetropolis sample every variable."
        )
    if not record.is_exact:
        raise ValueError("With exact=False no draw is rejected, so there are no sojourns.")
    if record.thinned:
        raise ValueError("Thinning has broken up the sojourns. Pass consecutive draws.")
    if record.swept:  # a row is the outcome of its sweep, and the first stay began unseen
        chain, last = np.nonzero(record.accepted[:, 1:])
        n = np.where(np.diff(chain, prepend=-1), last + 2, np.diff(last, prepend=0))
    else:
        chain, last = np.nonzero(record.accepted)
        n = record.age[chain, last]
    first = last - n + 1
    breaks = np.pad(np.cumsum(~record.consecutive, axis=1), ((0, 0), (1, 0)))
    whole = (first >= 0) & (breaks[chain, last] == breaks[chain, first.clip(0)])
    chain, first, n = chain[whole], first[whole], n[whole]
    starts = chain * record.draw.shape[1] + first
    edges = np.column_stack([starts, starts + n]).ravel()

    def total(rows: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.append(rows, 0), edges)[::2]

    return pd.DataFrame(
        {
            "chain": draws.data["chain"].values[chain],
            "draw": draws.data["draw"].values[first],
            "n": n,
            "xi": total(record.weight),
            "alpha0": record.alpha0[chain, first + n - 1],
            "evaluations": total(record.evaluations),
        }
    )
