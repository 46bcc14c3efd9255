"""The search for modes: restarts where the density has slopes, and else a tempered population."""

from dataclasses import replace

import numpy as np

from pymc_rb.model.noise import REPEATS, ROUGH_NOISE, noise_sd
from pymc_rb.stored.report import Caveat, Reason, Stage
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.modes import Mode, important
from pymc_rb.warmup.plateau import FLOOR
from pymc_rb.warmup.pool import Asks, Pool, together
from pymc_rb.warmup.search.candidates import Candidates
from pymc_rb.warmup.search.clusters import clusters_of, mode_of
from pymc_rb.warmup.search.laplace import laplace
from pymc_rb.warmup.search.restarts import HIGHER, Restarts
from pymc_rb.warmup.search.tempering import temper
from pymc_rb.warmup.space import Space

FIRST_DRAWS = 128  # from the prior, before any restart
MOST_BLIND_DRAWS = 20_000  # while nothing possible has been seen
FLAT_SHARE, FLAT_TRIALS = 0.9, 30  # of prior draws with one likelihood, for it to count as flat
ROUNDING = 2e-3  # of the log densities that stages see
PARTICLES_PER_COORDINATE, MOST_PARTICLES = 60, 1000
LEAST_POSSIBLE = 10  # of a population's first draws, for it to need no others


def search(
    pool: Pool,
    space: Space,
    findings: Findings,
    rng: np.random.Generator,
    effort: float,
    given: np.ndarray,
) -> Asks[None]:
    """Find the modes, from the `given` rows of the pool. An `effort` of 0 keeps to those."""
    pool.stage, findings.restarts, calls_before = Stage.SCREENING, 0, pool.count
    drawn, floor = yield from _first_draws(pool, space, findings, rng, effort)
    if not (pool.logp > -np.inf).any():
        return
    yield from measure_noise(pool, findings, pool.x[pool.logp.argmax()].copy())
    reason = Reason.NOISE if findings.noise_sd > ROUGH_NOISE else findings.reason
    reason = Reason.INTEGERS if space.prior.whole.any() else reason
    if not reason:
        restarts = Restarts(pool, space, findings, rng, Candidates(space))
        restarts.calls_before = calls_before
        above = drawn[pool.logp[drawn] > floor]
        restarts.candidates.add(pool.x[above], pool.logp[above], effort > 0)
        given = given[pool.logp[given] > floor]
        rows = given if len(given) or effort else [pool.logp.argmax()]
        yield from restarts.search([_start_at(pool, space, row) for row in rows], effort)
        if findings.modes:
            yield from measure_noise(pool, findings, findings.modes[0].x)
        reason = Reason.NOISE if findings.noise_sd > ROUGH_NOISE else reason
    if reason:
        findings.reason = reason
        yield from _by_population(pool, space, findings, rng, effort, given)


def search_from(
    pool: Pool,
    space: Space,
    findings: Findings,
    rng: np.random.Generator,
    effort: float,
    rows: np.ndarray,
) -> Asks[None]:
    """Add any optima that restarts reach from the first and the highest of some rows."""
    if findings.population is not None or not findings.has_slopes(space):
        return
    known, starts = list(findings.modes), np.unique([rows[0], rows[pool.logp[rows].argmax()]])
    restarts = Restarts(pool, space, findings, rng, Candidates(space), list(known))
    restarts.scanned = max(known, key=lambda mode: mode.logp, default=None)
    yield from restarts.restart_from([_start_at(pool, space, row) for row in starts])
    if effort:
        yield from restarts.scan_the_best(effort)
        yield from restarts.exchange()


def search_again(
    pool: Pool, space: Space, findings: Findings, rng: np.random.Generator, effort: float
) -> Asks[None]:
    """Learning has found far more than the modes explain. Climb from there, or else temper."""
    was_cut, top = findings.caveats & Caveat.SEARCH_CUT, np.array([pool.logp.argmax()])
    findings.forget_proposal()
    findings.caveats |= Caveat.SEARCH_CUT
    height = max(mode.logp for mode in findings.modes)
    yield from search_from(pool, space, findings, rng, effort, top)
    if not max(mode.logp for mode in findings.modes) > height + HIGHER:
        findings.reason, findings.minor_optima = Reason.MANY_OPTIMA, []
        yield from _by_population(pool, space, findings, rng, effort, top)
    if not was_cut:
        findings.caveats &= ~Caveat.SEARCH_CUT


def measure_modes(pool: Pool, space: Space, findings: Findings) -> Asks[None]:
    """Give each optimum its Laplace approximation. A search that was cut short may have none."""
    if not findings.modes and findings.caveats & Caveat.SEARCH_CUT and pool.logp.max() > -np.inf:
        findings.modes = [replace(_start_at(pool, space, pool.logp.argmax()), regular=False)]
    if findings.population is None and findings.has_slopes(space):
        pool.stage = Stage.RESTARTS
        measured = yield from together([laplace(mode, space) for mode in findings.modes])
        for new, old in zip(measured, findings.modes, strict=True):
            new.ridge = old.ridge or old
        findings.modes = important(measured)


def _start_at(pool: Pool, space: Space, row: int | np.integer) -> Mode:
    return Mode(pool.x[row].copy(), pool.logp[row], np.diag(space.step))


def _first_draws(
    pool: Pool, space: Space, findings: Findings, rng: np.random.Generator, effort: float
) -> Asks[tuple[np.ndarray, float]]:
    """Draw until something is possible. Return the rows, and the log density that means nothing."""
    start, first, count, floor = pool.x[0].copy(), pool.count, FIRST_DRAWS, -np.inf
    while (effort and pool.count == first) or not (pool.logp > floor).any():
        if pool.count - first > MOST_BLIND_DRAWS * max(effort, 0.1):
            return np.arange(first, pool.count), -np.inf
        widths = space.scale * 10 ** rng.uniform(-2, 0.3, (count, 1))
        near = space.rounded(start + widths * rng.standard_normal((count, space.size)))
        is_first, points = pool.count == first, space.draw(count) if effort else near
        logp = yield points
        findings.screened += count if effort else 0
        count = min(2 * count, 2048)
        if not (effort and is_first):
            continue
        if _has_steps(values := _log_likelihoods(points, logp, space)):
            findings.reason = Reason.ROUGH
        if (level := _flat_level(values)) is not None:
            findings.caveats |= Caveat.FLAT
            floor = level / 2 if level < FLOOR else floor
    return np.arange(first, pool.count), floor


def _log_likelihoods(x: np.ndarray, logp: np.ndarray, space: Space) -> np.ndarray:
    """Return its finite values at the first few of some points, in order; none if unknown."""
    log_prior = space.prior.log_density(x[:FLAT_TRIALS])
    values = np.zeros(0) if log_prior is None else logp[:FLAT_TRIALS] - log_prior
    return np.sort(values[np.isfinite(values)])


def _flat_level(values: np.ndarray) -> float | None:
    """Return the log likelihood, if it has one value at nearly all trials."""
    level = float(np.median(values)) if len(values) else 0.0
    same = np.abs(values - level) < ROUNDING + 1e-10 * abs(level)
    return level if same.sum() >= FLAT_SHARE * FLAT_TRIALS else None


def _has_steps(values: np.ndarray) -> bool:
    """Return whether many values tie, on several levels with nothing in between."""
    gaps = np.diff(values)
    ties, jumps = gaps < ROUNDING, gaps > 25 * ROUNDING
    levels = np.unique(np.cumsum(jumps)[ties])
    return bool((ties | jumps).all() and ties.sum() >= FLAT_TRIALS / 3 and len(levels) > 1)


def measure_noise(pool: Pool, findings: Findings, x: np.ndarray) -> Asks[None]:
    """Evaluate a point of the pool again, and if its value changes, several times more."""
    first = pool.logp[pool.row_of(x)]
    values = yield np.tile(x, (1, 1))
    if values[0] != first:
        values = np.append(values, (yield np.tile(x, (REPEATS - 1, 1))))
        # If only the first value stands apart, the function may remember its last call.
        findings.noise_sd = noise_sd(values) or noise_sd(np.append(values, first))


def _by_population(
    pool: Pool,
    space: Space,
    findings: Findings,
    rng: np.random.Generator,
    effort: float,
    given: np.ndarray,
) -> Asks[None]:
    """Temper from the prior, or with no `effort` from around the start. Its clusters are modes."""
    pool.stage = Stage.TEMPERING
    count = int(min(PARTICLES_PER_COORDINATE * (space.size + 2), MOST_PARTICLES) * max(effort, 0.3))
    if not effort:
        space = space.around(pool.x[pool.logp.argmax()].copy(), rng)
    # Where nearly all of the prior is impossible, the points so far may be the only possible ones.
    possible, first = np.flatnonzero(pool.logp > -np.inf), pool.count
    logp = yield space.draw_from_reference(rng, count)
    findings.screened += count if effort else 0
    rows = np.append(given, np.arange(first, pool.count))
    if np.sum(logp > -np.inf) < LEAST_POSSIBLE:
        rows = np.union1d(rows, possible)
    rows = yield from temper(pool, space, rng, rows, count)
    findings.modes = []
    yield from measure_noise(pool, findings, pool.x[rng.choice(rows)].copy())
    groups = [rows[group] for group in clusters_of(pool.x[rows], space.prior)]
    findings.modes = [mode_of(pool, group, space) for group in groups]
    findings.masses = np.array([len(group) for group in groups]) / sum(map(len, groups))
    findings.population = rows
