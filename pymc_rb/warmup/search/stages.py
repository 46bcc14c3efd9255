"""The search for modes: prior draws, then restarts, then if need be a tempered population."""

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
from pymc_rb.warmup.search.restarts import Restarts
from pymc_rb.warmup.search.tempering import temper
from pymc_rb.warmup.space import Space

FIRST_DRAWS = 128  # from the prior, before any restart
MOST_BLIND_DRAWS = 20_000  # while nothing possible has been seen
FLAT_SHARE, FLAT_TRIALS = 0.9, 30  # of prior draws with one likelihood, for it to count as flat
ROUNDING = 2e-3  # of the log densities that stages see
PARTICLES = 1000  # 200 lost modes of a periodic signal
PARTICLES_PER_COORDINATE = 60  # where there is no sign of many optima
MOST_UNEXPLAINED = 0.03  # of a population, for the optima to stand for it


def search(
    pool: Pool,
    space: Space,
    findings: Findings,
    rng: np.random.Generator,
    effort: float,
    given: np.ndarray,
) -> Asks[None]:
    """Find the modes, from the `given` rows of the pool. An `effort` of 0 keeps to those."""
    pool.stage = Stage.SCREENING
    drawn, floor = yield from _first_draws(pool, space, findings, rng, effort)
    if not (pool.logp > -np.inf).any():
        return
    yield from measure_noise(pool, findings, pool.x[pool.logp.argmax()].copy())
    reason = Reason.NOISE if findings.noise_sd > ROUGH_NOISE else findings.reason
    reason = Reason.INTEGERS if space.prior.whole.any() else reason
    restarts = Restarts(pool, space, findings, rng, Candidates(space))
    if smooth := not reason:
        above = drawn[pool.logp[drawn] > floor]
        restarts.candidates.add(pool.x[above], pool.logp[above], effort > 0)
        given = given[pool.logp[given] > floor]
        rows = given if len(given) or effort else [pool.logp.argmax()]
        starts = [_start_at(pool, space, row) for row in rows]
        reason = yield from restarts.search(starts, effort)
        if findings.modes:
            yield from measure_noise(pool, findings, findings.modes[0].x)
        reason = Reason.NOISE if findings.noise_sd > ROUGH_NOISE else reason
    if reason:
        findings.reason = reason
        yield from _by_population(
            restarts, np.append(given, drawn), effort, smooth and reason != Reason.NOISE
        )


def search_again(
    pool: Pool, space: Space, findings: Findings, rng: np.random.Generator, effort: float
) -> Asks[None]:
    """Start over with a population, as learning has found far more than the modes explain."""
    findings.forget_modes()
    findings.reason, findings.caveats = Reason.MANY_OPTIMA, findings.caveats | Caveat.SEARCH_CUT
    restarts, top = Restarts(pool, space, findings, rng, Candidates(space)), pool.logp.argmax()
    yield from restarts.restart_from([_start_at(pool, space, top)])
    yield from _by_population(restarts, np.zeros(0, int), effort, smooth=True)
    findings.caveats &= ~Caveat.SEARCH_CUT


def measure_modes(pool: Pool, space: Space, findings: Findings) -> Asks[None]:
    """Give each optimum its Laplace approximation. A search that was cut short may have none."""
    if not findings.modes and findings.caveats & Caveat.SEARCH_CUT and pool.logp.max() > -np.inf:
        findings.modes = [replace(_start_at(pool, space, pool.logp.argmax()), regular=False)]
    if findings.population is None and not (
        space.prior.whole.any() or findings.noise_sd > ROUGH_NOISE
    ):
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
        findings.screened += count * (effort > 0)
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
    restarts: Restarts, drawn: np.ndarray, effort: float, smooth: bool
) -> Asks[None]:
    """Temper from the prior, or with no `effort` from around the start, and find the modes."""
    pool, space, findings, rng = restarts.pool, restarts.space, restarts.findings, restarts.rng
    pool.stage = Stage.TEMPERING
    count = PARTICLES if smooth else min(PARTICLES_PER_COORDINATE * (space.size + 2), PARTICLES)
    count = int(count * max(effort, 0.3))
    if not effort:
        space = space.around(pool.x[pool.logp.argmax()].copy(), rng)
    first = pool.count
    yield space.draw(max(count - len(drawn), 0))
    rows = np.append(drawn, np.arange(first, pool.count))
    findings.screened += (pool.count - first) * (effort > 0)
    rows = yield from temper(pool, space, rng, rows, count)
    x, logp = pool.x[rows], pool.logp[rows]
    if not smooth:
        findings.modes = []
        yield from measure_noise(pool, findings, x[rng.integers(len(x))])
    elif findings.reason == Reason.MANY_OPTIMA:
        still_finding = yield from restarts.restart_from_population(np.unique(rows), effort)
        findings.caveats |= Caveat.ENDLESS_MODES * still_finding

    # Optima stand for the particles near them, and for narrow modes that every particle missed.
    optima = findings.modes
    rest = ~np.any([np.zeros(len(x), bool), *(mode.explains(x, logp) for mode in optima)], axis=0)
    if optima and rest.mean() < MOST_UNEXPLAINED:
        return
    findings.masses = None
    masses = findings.mode_masses * max(1 - rest.mean(), MOST_UNEXPLAINED)
    groups = [rows[rest][group] for group in clusters_of(x[rest], space.prior)]
    clusters = [mode_of(pool, group, space) for group in groups]
    for cluster in clusters:  # one around an optimum is that mode's tail
        cluster.ridge = next((o.ridge or o for o in optima if o.is_near(cluster.x)), None)
    findings.modes = optima + clusters
    masses = np.append(masses, [len(group) / count for group in groups])
    findings.masses, findings.population = masses / masses.sum(), rows
