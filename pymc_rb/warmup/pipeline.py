"""A whole model's warm-up: search for the modes, then learn a proposal.

The pipeline is a function of its seed and of the log densities that it is sent. So its state is
just its pool of points, and it is restored by sending it those again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from pymc_rb.model.block import Limits
from pymc_rb.numerics.angles import turned
from pymc_rb.numerics.blas import one_thread
from pymc_rb.stored.report import Caveat, Report, Stage
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.learning.adaptive_importance import AdaptiveImportance
from pymc_rb.warmup.modes import labels_of
from pymc_rb.warmup.plateau import judge_plateau
from pymc_rb.warmup.pool import Asks, Pool, rounded_logp, within
from pymc_rb.warmup.search.circular import TurnedPrior, rejoin_modes, turn_for, turn_for_modes
from pymc_rb.warmup.search.clusters import spread_over_cells
from pymc_rb.warmup.search.stages import measure_modes, measure_noise, search, search_again
from pymc_rb.warmup.search.warm_start import Earlier, revisit
from pymc_rb.warmup.space import Prior, Space

Evaluate = Callable[[np.ndarray, bool], np.ndarray]
"""From points, and whether to put up with exceptions, to log densities: NaN where it raised."""

SHARE_FOR_SEARCH = 0.6  # of a limit on calls; a proposal is worth more than the rest of a search


@dataclass(frozen=True)
class Pipeline:
    """What a warm-up is to do. `step` is the user's scale for each coordinate."""

    prior: Prior
    step: np.ndarray
    effort: float  # of the search
    learns: bool
    earlier: Earlier | None = None
    other_starts: np.ndarray | None = None  # if several chains share it
    ess: float = np.inf  # that the chains will stop at
    most_calls: float = np.inf

    def stages(self, pool: Pool, findings: Findings, rng: np.random.Generator) -> Asks[None]:
        """Run every stage, from a pool that holds the given start."""
        most = self.most_calls
        if self.earlier is not None:
            pool.turn_by(turn_for(self.earlier.x, self.prior.circular))
        space = self._space(pool, rng)
        finding = self._find(pool, space, findings, rng)
        if (yield from within(SHARE_FOR_SEARCH * most, pool, finding)):
            findings.caveats &= ~Caveat.SEARCH_CUT
        findings.caveats |= Caveat.LEARNING_CUT
        if (yield from within(most, pool, self._learn(pool, space, findings, rng))):
            findings.caveats &= ~Caveat.LEARNING_CUT
        judge_plateau(pool, self.prior, findings)

    def _space(self, pool: Pool, rng: np.random.Generator) -> Space:
        prior = cast(Prior, TurnedPrior(self.prior, pool.turn))
        return Space.of(prior, rng, pool.x[0].copy(), self.step)

    def _find(
        self, pool: Pool, space: Space, findings: Findings, rng: np.random.Generator
    ) -> Asks[None]:
        if self.other_starts is not None:
            yield turned(self.other_starts, pool.turn)
        given = np.arange(pool.count)
        if self.earlier is not None:
            searches = self.effort > 1 or (self.earlier.lacks_modes and self.effort > 0)
            looks = self.effort > 0 and not searches
            x = spread_over_cells(self.earlier.x, self.prior.whole & self.prior.dequantised)
            earlier = self.earlier._replace(x=turned(x, pool.turn))
            if (yield from revisit(pool, space, findings, rng, earlier, looks)) and not searches:
                findings.caveats |= Caveat.WARM_START
                yield from measure_noise(pool, findings, pool.x[pool.logp.argmax()].copy())
                return
            if not searches:
                findings.caveats |= Caveat.MOVED
            tops = [
                pool.row_of(m.x) if m.particles is None else m.particles[0] for m in findings.modes
            ]
            given = np.append(given, np.array(tops, int))
            findings.forget_modes()
        yield from search(pool, space, findings, rng, self.effort, given)

    def _learn(
        self, pool: Pool, space: Space, findings: Findings, rng: np.random.Generator
    ) -> Asks[None]:
        if not findings.caveats & Caveat.WARM_START:
            if (by := turn_for_modes(findings, self.prior.circular, rng)).any():
                pool.turn_by(by)
                space = self._space(pool, rng)
                yield from rejoin_modes(pool, space, findings, rng, by)
            yield from measure_modes(pool, space, findings)
        if self.learns and findings.modes and not findings.caveats & Caveat.ENDLESS_MODES:
            learning = AdaptiveImportance(pool, space, findings, rng, self.ess)
            if (yield from learning.learn()):
                yield from search_again(pool, space, findings, rng, self.effort)
                yield from self._learn(pool, space, findings, rng)
            elif findings.proposal is None:
                findings.caveats |= Caveat.NO_PROPOSAL


class Warmup:
    """One run of a pipeline. A copy or a saved one holds only `arrays`, until it is next used."""

    def __init__(
        self,
        seed: int,
        x: np.ndarray,
        logp: np.ndarray,
        caveats: int = 0,
        spare: np.ndarray | None = None,
    ) -> None:
        """`x` and `logp` hold the start, and after it any points that this run has paid for.

        Rows of `spare` hold a point and its log density, paid for by a run that went another way.
        """
        self.seed, self._paid, self._caveats = int(seed), (x, logp), Caveat(int(caveats))
        self._spare = {row[:-1].tobytes(): row for row in (() if spare is None else spare)}
        self._stages: Asks[None] | None = None
        self.request: np.ndarray | None = None  # the next batch, or None at the end

    def note(self, caveat: Caveat) -> None:
        """Add to the caveats in its report."""
        self._caveats |= caveat

    def arrays(self) -> dict[str, Any]:
        """Return the arguments that make it again."""
        x, logp = self._paid if self._stages is None else (self.pool.asked, self.pool.exact_logp)
        spare = np.reshape(list(self._spare.values()), (-1, x.shape[1] + 1))
        return {
            "seed": self.seed,
            "x": x,
            "logp": logp,
            "caveats": int(self._caveats),
            "spare": spare,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return Warmup, tuple(self.arrays().values())

    def resume(self, pipeline: Pipeline, changed: bool = False) -> None:
        """Bring the stages as far as the points paid for take them. `pipeline` may have changed."""
        if self._stages is not None:
            return
        (x, logp), self.findings = self._paid, Findings()
        self.pool = Pool(x.shape[1])
        self.pool.add(x[:1], logp[:1])
        stages = pipeline.stages(self.pool, self.findings, np.random.default_rng(self.seed))
        self._send(stages, None)
        while self.request is not None:
            rows = slice(self.pool.count, self.pool.count + len(self.request))
            if rows.stop > len(x) or not np.allclose(self.request, x[rows], 1e-9, 0):
                break
            self._take(stages, logp[rows])
        if len(rest := np.column_stack([x, logp])[self.pool.count :]):
            # Another release or processor may ask for other points, and must pay for those.
            if not changed:
                self._caveats |= Caveat.RESTARTED
            self._spare |= {row[:-1].tobytes(): row for row in rest}
        self._stages, self._paid = stages, (x[:0], logp[:0])

    def advance(self, evaluate: Evaluate) -> int:
        """Evaluate the next batch, and return its size."""
        assert self._stages is not None and self.request is not None
        spare = [self._spare.pop(x.tobytes(), None) for x in self.request]
        logp = np.array([np.nan if row is None else row[-1] for row in spare])
        # The user did not ask to go where the search goes, but sampling goes where learning does.
        new, tolerant = np.isnan(logp), self.pool.stage != Stage.LEARNING
        logp[new] = evaluate(turned(self.request[new], -self.pool.turn), tolerant)
        if np.isnan(logp).any():
            self._caveats |= Caveat.ERRORS
        try:
            self._take(self._stages, np.where(np.isnan(logp), -np.inf, logp))
        except BaseException:  # such as an interrupt, which a generator does not survive
            self._paid, self._stages = (self.pool.asked, self.pool.exact_logp), None
            raise
        return len(logp)

    def report(self, limits: Limits) -> Report:
        """Return the report so far."""
        found = self.findings
        masses = np.sort(np.bincount(labels_of(found.modes), found.mode_masses))[::-1]
        calls = np.bincount(self.pool.stages[limits.contain(self.pool.x)], minlength=len(Stage))
        masses = masses[masses > 0]
        counts = found.restarts, found.screened, len(masses), tuple(calls.tolist())
        return Report(
            self.seed, found.caveats | self._caveats, found.reason, *counts, tuple(masses)
        )

    def _take(self, stages: Asks[None], logp: np.ndarray) -> None:
        assert self.request is not None
        self.pool.add(self.request, logp)
        self._send(stages, rounded_logp(logp))

    def _send(self, stages: Asks[None], logp: Any) -> None:
        with one_thread(), np.errstate(all="ignore"):
            try:
                self.request = stages.send(logp)
                while not len(self.request):
                    self.request = stages.send(np.zeros(0))
            except StopIteration:
                self.request = None
