"""Noticing that the posterior lies where the likelihood is exactly constant. It costs no calls.

That has three causes, which the rest of warm-up's points tell apart:

- The rest are impossible, and the constant is 0. That is an ordinary constraint.
- The rest vary, and are all well below it. A failure scores higher than any real solution.
- Nothing else was seen. The search may have missed where the data fit.
"""

import numpy as np

from pymc_rb.numerics.angles import turned
from pymc_rb.stored.report import Caveat
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.handover import start_row
from pymc_rb.warmup.pool import Pool
from pymc_rb.warmup.space import Prior

FLOOR = -1000.0  # a constant log likelihood below this stands for "impossible"
TYPICAL_ROWS, OTHER_ROWS = 30, 500  # of the pool, at which the likelihood is worked out
LEAST_TIES = 4  # of the typical rows
LEAST_GAP = 0.5  # a likelihood that only levels off has points nearer than this to the level


def judge_plateau(pool: Pool, prior: Prior, findings: Findings) -> None:
    """Keep the limit FLAT only if the posterior too lies on a level, and add PLATEAU if due."""
    was_flat = bool(findings.caveats & Caveat.FLAT)
    findings.caveats &= ~Caveat.FLAT
    typical = _log_likelihoods(pool, prior, _typical_rows(pool, findings))
    ties = _are_equal(typical[:, None], typical).sum(axis=1)
    if ties.max(initial=0) < LEAST_TIES:
        return
    level = typical[ties.argmax()]
    others = _log_likelihoods(pool, prior, np.arange(0, pool.count, pool.count // OTHER_ROWS + 1))
    others = np.sort(others[~_are_equal(others, level)])
    values = 1 + np.sum(~_are_equal(others[1:], others[:-1]))
    rest_vary = len(others) >= LEAST_TIES and values > 0.8 * len(others)
    if rest_vary and others[-1] < level - LEAST_GAP:
        findings.caveats |= Caveat.PLATEAU
        return
    rules_out = (pool.logp == -np.inf).any() or (others < FLOOR).any()
    is_constraint = rules_out and _are_equal(level, 0.0)
    if was_flat and ties.max() > len(typical) / 2 and not is_constraint:
        findings.caveats |= Caveat.FLAT


def _typical_rows(pool: Pool, findings: Findings) -> np.ndarray:
    """Return rows like the posterior's draws; or the highest ones, if only its modes are known."""
    if findings.proposal is None and findings.population is None:
        rows = np.argsort(-pool.logp, kind="stable")[:TYPICAL_ROWS]
    else:
        rng = np.random.default_rng(0)
        rows = np.array([start_row(pool, findings, rng) for _ in range(TYPICAL_ROWS)])
    return rows[np.unique(pool.x[rows], axis=0, return_index=True)[1]]


def _log_likelihoods(pool: Pool, prior: Prior, rows: np.ndarray) -> np.ndarray:
    """Return the finite values among some rows; none if the prior's part is unknown."""
    rows = rows[pool.logp[rows] > -np.inf]
    log_prior = prior.log_density(turned(pool.x[rows], -pool.turn))
    values = np.zeros(0) if log_prior is None else pool.exact_logp[rows] - log_prior
    return values[np.isfinite(values)]


def _are_equal(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    return np.isclose(first, second, rtol=1e-12, atol=1e-8)
