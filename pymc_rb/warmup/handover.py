"""From warm-up's findings to where a chain starts, and how it moves."""

import numpy as np
from scipy.special import softmax

from pymc_rb.moves.emulated import REPLICAS, SPARE_REPLICAS, Emulated
from pymc_rb.moves.learned import Learned
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.scales import Scales, scales_for
from pymc_rb.numerics.angles import turned
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.pool import Pool

# The walk's share of the moves, by the proposal's efficiency. It reaches what the proposal misses.
WALK_SHARES = {0.02: 0.8, 0.15: 0.25, 0.6: 0.1, 0.9: 0.06}


def start_row(pool: Pool, findings: Findings, rng: np.random.Generator) -> int:
    """Return a row of the pool by its mass, so that R-hat can see modes that a walk cannot join."""
    if findings.starts is not None:
        rows, log_weights = findings.starts
        return int(rng.choice(rows, p=softmax(log_weights)))
    if findings.population is not None:
        return int(rng.choice(findings.population))
    if findings.modes:
        return pool.row_of(
            findings.modes[rng.choice(len(findings.modes), p=findings.mode_masses)].x
        )
    return int(pool.logp.argmax())


def best_and_typical(pool: Pool) -> np.ndarray:
    """Return the highest point so far, and another possible one that is well below it."""
    rows = np.flatnonzero(pool.logp > -np.inf)
    rows = rows[np.argsort(-pool.logp[rows], kind="stable")]
    return turned(pool.x[[rows[0], rows[len(rows) // 4]]], -pool.turn)


def moves_for(
    pool: Pool, findings: Findings, walk: RandomWalk, row: int, rng: np.random.Generator
) -> Emulated | Learned | Scales | None:
    """Return the moves for a chain that starts at a row, or None if nothing is known of them."""
    share = float(np.interp(findings.efficiency, list(WALK_SHARES), list(WALK_SHARES.values())))
    if findings.emulated is not None and findings.bank is not None:
        metrics = findings.emulated.metrics
        scales = scales_for(metrics.root[metrics.log_weight.argmax()], walk.joint)
        replicas = rng.choice(findings.bank, REPLICAS + SPARE_REPLICAS, replace=False)
        # An emulator is right further out than a fitted density is, so the walk is needed less.
        return Emulated(
            findings.emulated, replicas[:REPLICAS], replicas[REPLICAS:], scales, share / 2
        )
    if findings.proposal is not None:
        proposal = findings.proposal._replace(turn=pool.turn)
        return Learned(proposal, scales_for(findings.walk_root, walk.joint), share)
    if not findings.modes:
        return None
    nearest = min(findings.modes, key=lambda mode: mode.squared_distance(pool.x[row]))
    return scales_for(nearest.root, walk.joint)
