"""Fitting emulators where the posterior lies, until fresh calls agree with them.

Each round moves replicas on the emulated posterior, makes the real calls at their points, and
refits. A round's *fit* is Kish's effective share of the ratios of the true to the emulated density
at those points, which the emulators had not seen.

Replicas cannot show mass that the emulators lack. So each round also *probes* further out, and
around any earlier call that found a high density far away. A probe that is far higher than the
emulators said is a *surprise*, and they are not used until a round has had none.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_rb.approximation.emulated_density import EmulatedDensity
from pymc_rb.moves.emulated import EmulatedProposal
from pymc_rb.moves.replicas import Replicas
from pymc_rb.numerics.importance_weights import kish
from pymc_rb.stored.report import Emulation, Stage
from pymc_rb.warmup.emulation import bridge, tuning
from pymc_rb.warmup.emulation.solves import Solves
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.pool import Asks

REPLICAS = 32
FIRST_ROUND, PER_INPUT, GROWTH = 32, 4, 1.3  # the calls of a round: the least, and how they grow
# For every few replicas, one more point is tried twice as far out, so that the tails are learnt.
WIDER, WIDER_EVERY = 2.0, 4
OUTLIER_PROBES, SURPRISE = 16, 2.0  # in each round; and a log ratio above the usual one
# The fit to stop at, to be better than an ordinary proposal, and to give up at once.
GOOD_FIT, LEAST_FIT, HOPELESS_FIT = 0.9, 0.25, 0.08
PATIENCE, PROGRESS, MOST_ROUNDS = 3, 1.1, 14  # rounds must gain that factor within so many
USUAL_ESS = 1000  # for judging whether a round pays, if no target is given
TUNINGS = 2  # of the replicas: before the first round, and again after the last


@dataclass
class Refinement:
    """Starts from the modes in `findings`, and from a density that was linearised at one."""

    solves: Solves
    density: EmulatedDensity
    findings: Findings
    rng: np.random.Generator
    ess: float

    def __post_init__(self) -> None:
        self.modes = list(self.findings.modes)
        self._metrics = tuning.metrics_of(self.modes)
        self._points = np.zeros((0, self.solves.remainder.size))  # where the replicas are
        self._typical = np.zeros(0, int)  # the rows of calls at such points

    def run(self, most_calls: float) -> Asks[Emulation]:
        """Refine while the pool stays within so many points. If that works, fill the findings."""
        pool, fits = self.solves.pool, list[float]()
        pool.stage, count = Stage.LEARNING, max(FIRST_ROUND, PER_INPUT * self.solves.most_inputs)
        if not len(self._points):
            yield from self._start_at_the_modes(count)
        if len(self._typical) <= self.solves.most_inputs + 1:
            return Emulation.POOR_FIT
        self._refit()
        for _ in range(TUNINGS):
            self._tune()
        while True:
            rows, log_ratios, has_surprise = yield from self._round(count)
            # Points at which a box fails cost efficiency, but no emulator could do better there.
            fit = kish(log_ratios) / max(float(np.sum(log_ratios > -np.inf)), count / 2)
            fits.append(fit / 2 if has_surprise else fit)
            count = int(GROWTH * count)
            self._refit()
            self._tune()
            if self._is_done(fits, count) or pool.count + 1.5 * count > most_calls:
                break
        self.findings.efficiency = kish(log_ratios) / len(log_ratios)
        if has_surprise or self.findings.efficiency < LEAST_FIT:
            return Emulation.POOR_FIT
        return self._finish(rows, log_ratios)

    def _is_done(self, fits: list[float], next_count: int) -> bool:
        # An independence sampler needs about 2 / fit - 1 draws for each effective one.
        ess = USUAL_ESS if self.ess == math.inf else self.ess
        saving = 2 * ess * (1 / max(fits[-1], 1e-6) - 1)
        if fits[-1] > GOOD_FIT or saving < next_count or len(fits) == MOST_ROUNDS:
            return True
        is_hopeless = len(fits) >= PATIENCE and max(fits[1:]) < HOPELESS_FIT
        if is_hopeless or len(self._typical) > self.solves.most_knots:
            return True
        recent, before = fits[-PATIENCE:], fits[:-PATIENCE]
        return bool(before) and max(recent) < PROGRESS * max(before)

    def _start_at_the_modes(self, count: int) -> Asks[None]:
        metrics, size = self._metrics, self.solves.remainder.size
        modes = np.arange(count * len(metrics.step)) % len(metrics.step)
        noise = self.rng.standard_normal((len(modes), size))
        x = metrics.centre[modes] + np.array(
            [metrics.root[m] @ n for m, n in zip(modes, noise, strict=True)]
        )
        yield from self._solve(x, len(x))
        self._points = metrics.centre[modes[:REPLICAS]]

    def _round(self, count: int) -> Asks[tuple[np.ndarray, np.ndarray, bool]]:
        """Return the rows of fresh calls, the log ratios there, and if a probe was a surprise."""
        replicas, x, log_q = Replicas(self.density, self._points), [], []
        for _ in range(math.ceil(count / REPLICAS)):
            for _ in range(2):
                replicas.advance(self._metrics, self.rng)
            x.append(replicas.x.copy())
            log_q.append(replicas.logp.copy())
        self._points, points = replicas.x, np.concatenate(x)[:count]
        pool, probes = self.solves.pool, self._probes(points)
        rows = yield from self._solve(np.vstack([points, probes]), count)
        log_ratios = pool.logp[rows] - np.concatenate(log_q)[:count]
        log_ratios[~np.isfinite(log_ratios)] = -np.inf
        probed = np.arange(rows[-1] + 1, pool.count)
        excess = (
            pool.logp[probed]
            - self.density(probes)[0]
            - np.quantile(log_ratios, 0.9, method="higher")
        )
        surprises = (excess > SURPRISE) & self.solves.is_high(probed, self._typical)
        return rows, log_ratios, bool(surprises.any())

    def _probes(self, points: np.ndarray) -> np.ndarray:
        spread = points - self._centres_of(points)
        wider = (points + (WIDER - 1) * spread)[::WIDER_EVERY]
        if not len(outliers := self.solves.outliers(self._typical)):
            return wider
        far = self.solves.pool.x[self.rng.choice(outliers, OUTLIER_PROBES)]
        further = self.rng.uniform(-0.5, 0.5, (OUTLIER_PROBES, 1)) * (far - self._centres_of(far))
        return np.vstack([wider, far + further + spread[:OUTLIER_PROBES] / 2])

    def _centres_of(self, x: np.ndarray) -> np.ndarray:
        return self._metrics.centre[self._metrics.log_chances(x).argmax(axis=1)]

    def _solve(self, x: np.ndarray, count: int) -> Asks[np.ndarray]:
        """Make the calls, and return the rows of the first `count`, which are typical points."""
        rows = self.solves.pool.count + np.arange(count)
        logp = yield x
        is_usable = self.solves.pool.has_outputs(x[:count]) & (logp[:count] > -np.inf)
        self._typical = np.append(self._typical, rows[is_usable])
        return rows

    def _refit(self) -> None:
        solves = self.solves
        self.density = solves.fitted(
            self.density, self._typical, solves.pool.x[self._typical[-REPLICAS:]]
        )

    def _tune(self) -> None:
        """Some replicas start at outliers. If they cannot get away, they will fail to mix."""
        outliers = self.solves.outliers(self._typical)
        highest = outliers[np.argsort(-self.solves.pool.logp[outliers])[: REPLICAS // 8]]
        self._points[: len(highest)] = self.solves.pool.x[highest]
        replicas = Replicas(self.density, self._points)
        self._metrics = tuning.tuned(replicas, self._metrics, self.rng)
        self._points = replicas.x

    def _finish(self, rows: np.ndarray, log_ratios: np.ndarray) -> Emulation:
        solves, findings, replicas = (
            self.solves,
            self.findings,
            Replicas(self.density, self._points),
        )
        if (mixed := tuning.mixed(replicas, self._metrics, self.rng)) is None:
            return Emulation.POOR_MIXING
        metrics, run, transitions = mixed
        log_mass, findings.log_mass_error = bridge.log_mass(self.density, metrics, run, self.rng)
        emulators, shapes = list(self.density.emulators), solves.pool.shapes
        findings.emulated = EmulatedProposal(
            emulators, shapes, solves.example, metrics, transitions, log_mass
        )
        findings.bank = run.x.reshape(-1, run.x.shape[-1])
        findings.masses = (
            np.bincount(run.mode.ravel(), minlength=len(findings.modes)) / run.mode.size
        )
        findings.starts = rows, log_ratios
        return Emulation.USED
