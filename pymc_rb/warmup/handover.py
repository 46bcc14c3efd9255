"""From warm-up's findings to where a chain starts, and how it moves."""

from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.scales import scales_for
from pymc_rb.numerics.angles import turned
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.pool import Pool

# The walk's share of the moves, by the proposal's efficiency. It reaches what the proposal misses.
WALK_SHARES = {0.02: 0.8, 0.15: 0.25, 0.6: 0.1, 0.9: 0.06}


def start_row(pool: Pool, findings: Findings, rng: np.random.Generator) -> int:
    """Return a row of the pool by its mass, so that R-hat can see modes that a walk cannot join."""
    if findings.proposal is not None:
        rows, log_weights = findings.proposal.starts
        return int(rng.choice(rows, p=softmax(log_weights)))
    if findings.population is not None:
        return int(rng.choice(findings.population))
    if not findings.modes:
        return int(pool.logp.argmax())
    mode = findings.modes[rng.choice(len(findings.modes), p=findings.mode_masses)]
    return pool.row_of(mode.x) if mode.particles is None else int(rng.choice(mode.particles))


def best_and_typical(pool: Pool) -> np.ndarray:
    """Return the highest point so far, and another possible one that is well below it."""
    rows = np.flatnonzero(pool.logp > -np.inf)
    rows = rows[np.argsort(-pool.logp[rows], kind="stable")]
    return turned(pool.x[[rows[0], rows[len(rows) // 4]]], -pool.turn)


def moves_for(
    pool: Pool, findings: Findings, walk: RandomWalk, row: int, rng: np.random.Generator
) -> Any:
    """Return the `tuned` of a chain that starts at a row, or None if nothing is known of it."""
    if (proposal := findings.proposal) is not None:
        share = np.interp(proposal.efficiency, list(WALK_SHARES), list(WALK_SHARES.values()))
        return proposal.for_chain(walk, float(share), rng)
    if not findings.modes:
        return None
    nearest = min(findings.modes, key=lambda mode: mode.squared_distance(pool.x[row]))
    return scales_for(nearest.root, walk.joint)
