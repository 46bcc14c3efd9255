"""The stages of a warm-up that emulates, as the rest of the pipeline uses them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from pymc_rb.approximation.emulated_density import EmulatedDensity
from pymc_rb.model.remainder import Remainders
from pymc_rb.numerics.importance_weights import kish, systematic_resample
from pymc_rb.stored.report import Emulation, Stage
from pymc_rb.warmup.emulation.refinement import LEAST_FIT, Refinement
from pymc_rb.warmup.emulation.search import MOST_MODES, PRIOR_DRAWS, Search
from pymc_rb.warmup.emulation.solves import Solves
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.learning.adaptive_importance import AdaptiveImportance
from pymc_rb.warmup.modes import Mode
from pymc_rb.warmup.pool import Asks, Pool, answered_by, within
from pymc_rb.warmup.search.stages import measure_noise
from pymc_rb.warmup.space import Space

MOST_MISSED = 32  # of the draws that chains come back with, to be solved at again
MOST_FREE_CALLS, TESTED = 100_000, 64  # for learning on the emulators, and then for checking them


@dataclass
class Emulating:
    """Each stage that has to give up says why in `findings.emulation`."""

    pool: Pool
    space: Space
    findings: Findings
    rng: np.random.Generator
    remainders: Remainders

    def __post_init__(self) -> None:
        self._search: Search | None = None
        self._refinement: Refinement | None = None

    def search(self, given: np.ndarray, effort: float) -> Asks[bool]:
        """Find the modes from the pool's `given` rows. Return whether no more search is needed."""
        pool, findings, first = self.pool, self.findings, self.pool.count
        pool.stage, count = Stage.SCREENING, math.ceil(PRIOR_DRAWS * effort)
        yield self.space.draw(count) if effort else pool.x[given]
        drawn = np.arange(first, first + count)
        findings.screened += count
        if not (pool.logp[pool.solved_rows] > -np.inf).any():
            return False
        yield from measure_noise(pool, findings, pool.x[pool.logp.argmax()].copy())
        if findings.noise_sd:
            findings.emulation = Emulation.NOISE
            return False
        self._search = Search(
            Solves(pool, self.space, self.remainders), self.space, findings, self.rng
        )
        return (yield from self._search.run(given, drawn, effort))

    def take_modes(self, modes: list[Mode]) -> Asks[None]:
        """Start from the modes that the ordinary search has found, if they are few and smooth."""
        findings, self._search = self.findings, None
        if findings.noise_sd:
            findings.emulation = Emulation.NOISE
            return
        if findings.population is not None or not 0 < len(modes) <= MOST_MODES:
            return
        yield (tops := np.array([mode.x for mode in modes]))
        if not len(self.pool.solved_rows):
            return
        # The findings keep their modes unless every ascent works.
        search = Search(
            Solves(self.pool, self.space, self.remainders), self.space, Findings(), self.rng
        )
        yield from search.ascend_from(list(tops))
        if len(search.reached) >= len(modes):
            findings.modes, findings.emulation = search.findings.modes, Emulation.UNFINISHED
            self._search = replace(search, findings=findings)

    def refine(self, ess: float, most_calls: float) -> Asks[None]:
        """Fit the emulators, while the pool stays within so many points."""
        findings, search = self.findings, self._search
        findings.emulation = Emulation.UNFINISHED
        if search is None or not search.tops:
            return
        if self._refinement is None or self._refinement.modes != findings.modes:
            self._refinement = Refinement(search.solves, search.best.plane, findings, self.rng, ess)
        findings.emulation = yield from self._refinement.run(most_calls)
        if findings.emulation == Emulation.POOR_MIXING:
            yield from self._learn_on(self._refinement.density, ess)

    def _learn_on(self, density: EmulatedDensity, ess: float) -> Asks[None]:
        """Learn the ordinary proposal, which can follow a funnel, on the emulated density.

        It is kept if real calls agree with the emulators at draws of that density.
        """
        findings, scratch = self.findings, Pool(self.space.size)
        learnt = Findings(modes=findings.modes)
        learning = AdaptiveImportance(scratch, self.space, learnt, self.rng, ess).learn()
        answered_by(lambda x: density(x)[0], within(MOST_FREE_CALLS, scratch, learning), scratch)
        if learnt.starts is None or learnt.efficiency < LEAST_FIT:
            return
        rows, log_weights = learnt.starts
        rows = np.unique(rows[systematic_resample(softmax(log_weights), TESTED, self.rng)])
        log_ratios = (yield scratch.x[rows]) - scratch.logp[rows]
        if (fit := kish(log_ratios) / len(rows)) > 2 * LEAST_FIT:
            findings.emulation, findings.caveats = (
                Emulation.LEARNT_FROM,
                findings.caveats | learnt.caveats,
            )
            findings.proposal, findings.masses = learnt.proposal, learnt.masses
            findings.efficiency = fit * learnt.efficiency
            findings.starts = self.pool.count - len(rows) + np.arange(len(rows)), log_ratios

    def take_in(self, x: np.ndarray) -> Asks[None]:
        """Solve at draws that the emulated posterior lacked, and ascend from the first."""
        assert self._search is not None
        yield x[:: len(x) // MOST_MISSED + 1]
        yield from self._search.ascend_from([x[0]])
