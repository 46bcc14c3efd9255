"""Fitting emulators where the posterior lies, until fresh calls agree with them.

Each round moves replicas on the emulated posterior, makes the real calls at their points, and
refits. A round's *fit* is Kish's effective share of the ratios of the true to the emulated density
at those points, which the emulators had not seen.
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
GOOD_FIT, LEAST_FIT = 0.9, 0.25  # to stop at, and to be better than an ordinary proposal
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
        self._metrics = tuning.metrics_of(self.findings.modes)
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
            rows, log_ratios = yield from self._round(count)
            # Points at which a box fails cost efficiency, but no emulator could do better there.
            fits.append(kish(log_ratios) / max(float(np.sum(log_ratios > -np.inf)), count / 2))
            count = int(GROWTH * count)
            self._refit()
            self._tune()
            if self._is_done(fits, count) or pool.count + 1.5 * count > most_calls:
                break
        self.findings.efficiency = kish(log_ratios) / len(log_ratios)
        if self.findings.efficiency < LEAST_FIT:
            return Emulation.POOR_FIT
        return self._finish(rows, log_ratios)

    def _is_done(self, fits: list[float], next_count: int) -> bool:
        # An independence sampler needs about 2 / fit - 1 draws for each effective one.
        ess = USUAL_ESS if self.ess == math.inf else self.ess
        saving = 2 * ess * (1 / max(fits[-1], 1e-6) - 1)
        if fits[-1] > GOOD_FIT or saving < next_count or len(fits) == MOST_ROUNDS:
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

    def _round(self, count: int) -> Asks[tuple[np.ndarray, np.ndarray]]:
        """Return the rows of fresh calls, and the log ratios there."""
        replicas, x, log_q = Replicas(self.density, self._points), [], []
        for _ in range(math.ceil(count / REPLICAS)):
            for _ in range(2):
                replicas.advance(self._metrics, self.rng)
            x.append(replicas.x.copy())
            log_q.append(replicas.logp.copy())
        self._points, points = replicas.x, np.concatenate(x)[:count]
        centres = self._metrics.centre[self._metrics.log_chances(points).argmax(axis=1)]
        wider = (centres + WIDER * (points - centres))[::WIDER_EVERY]
        rows = yield from self._solve(np.vstack([points, wider]), count)
        log_ratios = self.solves.pool.logp[rows] - np.concatenate(log_q)[:count]
        return rows, np.where(np.isfinite(log_ratios), log_ratios, -np.inf)

    def _solve(self, x: np.ndarray, count: int) -> Asks[np.ndarray]:
        """Make the calls, and return the rows of the first `count`, which are typical points."""
        rows = self.solves.pool.count + np.arange(count)
        logp = yield x
        is_usable = self.solves.has_outputs(x[:count]) & (logp[:count] > -np.inf)
        self._typical = np.append(self._typical, rows[is_usable])
        return rows

    def _refit(self) -> None:
        solves = self.solves
        self.density = solves.fitted(
            self.density, self._typical, solves.pool.x[self._typical[-REPLICAS:]]
        )

    def _tune(self) -> None:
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
