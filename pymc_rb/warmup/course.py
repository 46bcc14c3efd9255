"""A whole model's warm-up: search for the modes, learn a proposal, and go back if chains ask."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pymc_rb.model.remainder import Remainders
from pymc_rb.numerics.angles import turned
from pymc_rb.stored.report import Caveat, Emulation, Stage
from pymc_rb.warmup.emulation.stages import Emulating
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.learning.adaptive_importance import AdaptiveImportance
from pymc_rb.warmup.modes import Mode
from pymc_rb.warmup.plateau import judge_plateau
from pymc_rb.warmup.pool import Asks, Pool, within
from pymc_rb.warmup.search import stages
from pymc_rb.warmup.search.circular import TurnedPrior, rejoin_modes, turn_for, turn_for_modes
from pymc_rb.warmup.search.clusters import clusters_of, spread_over_cells
from pymc_rb.warmup.search.warm_start import Earlier, revisit
from pymc_rb.warmup.space import Prior, Space

SHARE_FOR_SEARCH = 0.6  # of a limit on calls; a proposal is worth more than the rest of a search


@dataclass(frozen=True)
class Pipeline:
    """What a warm-up is to do. `step` is the user's scale for each coordinate."""

    prior: Prior
    step: np.ndarray
    effort: float  # of the search
    learns: bool
    earlier: Earlier | None = None
    remainders: Remainders | None = None  # if the boxes are to be emulated
    emulation: Emulation = Emulation.NO_BOXES  # or else why not
    other_starts: np.ndarray | None = None  # if several chains share it
    ess: float = np.inf  # that the chains will stop at
    most_calls: float = np.inf


class Course:
    """The stages of one warm-up, and what they share. Its pool begins with the given start."""

    def __init__(self, pipeline: Pipeline, x: np.ndarray, logp: float, seed: int) -> None:
        self._pipeline, self._rng = pipeline, np.random.default_rng(seed)
        self.pool, self.findings = Pool(len(x)), Findings()
        self.pool.add(x[None], np.array([logp]))
        self._learning: AdaptiveImportance | None = None
        earlier, circular = pipeline.earlier, pipeline.prior.circular
        self._turn(np.zeros(len(x)) if earlier is None else turn_for(earlier.x, circular))
        self._emulating: Emulating | None = None
        self._has_searched_in_full, self._most_calls = False, np.inf
        self.findings.emulation = pipeline.emulation
        if pipeline.remainders is not None:
            self._emulating = Emulating(*self._shared, pipeline.remainders)
            self.pool.keeps_outputs = True

    def begin(self) -> Asks[None]:
        """Search and learn."""
        yield from self._within(self._pipeline.most_calls, self._find(), self._learn())

    def go_back(self, x: np.ndarray, calls: float) -> Asks[None]:
        """Take in draws at which chains met what warm-up lacked, for so many calls at most."""
        pool, findings = self.pool, self.findings
        findings.caveats |= Caveat.WENT_BACK
        pool.stage = Stage.LEARNING
        if self._emulating is not None:
            yield from self._within(calls, self._emulating.take_in(x), self._learn(), pool.count)
            return
        if findings.emulation == Emulation.LEARNT_FROM:  # from here on, real calls are learnt from
            findings.emulation = Emulation.POOR_MIXING
            findings.forget_proposal()
        yield turned(x, pool.turn)
        rows = np.arange(pool.count - len(x), pool.count)
        finding = stages.search_from(*self._shared, self._pipeline.effort, rows)
        learning = self._learn_again(findings.modes_and_arms(), rows)
        yield from self._within(calls, finding, learning, pool.count)

    def _within(
        self, calls: float, finding: Asks[None], learning: Asks[None], before: int = 0
    ) -> Asks[None]:
        pool, findings = self.pool, self.findings
        self._most_calls = before + calls
        was_cut = findings.caveats & Caveat.SEARCH_CUT
        findings.caveats |= Caveat.SEARCH_CUT
        if (yield from within(before + SHARE_FOR_SEARCH * calls, pool, finding)) and not was_cut:
            findings.caveats &= ~Caveat.SEARCH_CUT
        findings.caveats |= Caveat.LEARNING_CUT
        if (yield from within(before + calls, pool, learning)):
            findings.caveats &= ~Caveat.LEARNING_CUT
        judge_plateau(pool, self._pipeline.prior, findings)

    def _turn(self, by: np.ndarray) -> None:
        self.pool.turn_by(by)
        prior = cast(Prior, TurnedPrior(self._pipeline.prior, self.pool.turn))
        self._space = Space.of(prior, self._rng, self.pool.x[0].copy(), self._pipeline.step)

    @property
    def _shared(self) -> tuple[Pool, Space, Findings, np.random.Generator]:
        return self.pool, self._space, self.findings, self._rng

    def _find(self) -> Asks[None]:
        pipeline, pool = self._pipeline, self.pool
        if pipeline.other_starts is not None:
            yield turned(pipeline.other_starts, pool.turn)
        self._given = np.arange(pool.count)
        if self._emulating is None:
            return (yield from self._search_in_full())
        if (earlier := pipeline.earlier) is not None and len(earlier.x):
            yield earlier.x[[cluster[0] for cluster in clusters_of(earlier.x, pipeline.prior)]]
        # With no search, the given start must not lead away from an earlier result's modes.
        first = len(self._given) if pool.count > len(self._given) and not pipeline.effort else 0
        if (yield from self._emulating.search(np.arange(first, pool.count), pipeline.effort)):
            return
        if self.findings.emulation == Emulation.UNFINISHED:
            self.findings.emulation = Emulation.RUGGED  # unless the full search finds few modes
        yield from self._search_in_full()
        pool.keeps_outputs = True
        yield from self._emulating.take_modes(self.findings.modes)

    def _search_in_full(self) -> Asks[None]:
        """Search with no emulator, from the given starts and from any modes so far."""
        pipeline, pool, findings = self._pipeline, self.pool, self.findings
        given = np.append(self._given, [pool.row_of(mode.x) for mode in findings.modes]).astype(int)
        findings.forget_modes()
        pool.keeps_outputs, self._has_searched_in_full = False, True
        if pipeline.earlier is None:
            yield from stages.search(*self._shared, pipeline.effort, given)
        else:
            yield from self._find_again(pipeline.earlier, given)

    def _find_again(self, earlier: Earlier, given: np.ndarray) -> Asks[None]:
        """Keep an earlier result's modes if they still fit, and the search finds no other."""
        pool, findings, prior = self.pool, self.findings, self._pipeline.prior
        x = turned(spread_over_cells(earlier.x, prior.whole & prior.dequantised), pool.turn)
        still_fit = yield from revisit(*self._shared, earlier._replace(x=x))
        old = replace(findings)
        if self._pipeline.effort or not still_fit:
            tops = np.array([np.asarray(mode.particles)[0] for mode in old.modes], int)
            findings.forget_modes()
            yield from stages.search(*self._shared, self._pipeline.effort, np.append(given, tops))
            still_fit &= all(
                any(known.is_near(mode.x) for known in old.modes)
                for mode in findings.modes_and_arms()
            )
        if still_fit:
            findings.forget_modes()
            findings.modes, findings.starts = old.modes, old.starts
            findings.predicted = old.predicted
            yield from stages.measure_noise(pool, findings, pool.x[pool.logp.argmax()].copy())
        findings.caveats |= Caveat.WARM_START if still_fit else Caveat.MOVED

    def _learn_again(self, known: list[Mode], missed: np.ndarray) -> Asks[None]:
        """Go on learning; or begin afresh, if the modes are no longer the `known` ones."""
        if self.findings.modes_and_arms() != known:
            self.findings.forget_proposal()
            self.findings.caveats &= ~Caveat.WARM_START
            self._learning = None
        yield from self._learn(missed)

    def _emulate(self, emulating: Emulating) -> Asks[bool]:
        """Return whether emulation works. If not, get ready to go on without it."""
        pool, findings = self.pool, self.findings
        if findings.emulation in (Emulation.UNFINISHED, Emulation.USED):
            findings.forget_proposal()
            yield from emulating.refine(self._pipeline.ess, self._most_calls)
        if findings.emulation == Emulation.USED:
            return True
        self._emulating, pool.keeps_outputs = None, False
        if findings.emulation == Emulation.LEARNT_FROM:
            return True
        if not self._has_searched_in_full:
            findings.caveats |= Caveat.SEARCH_CUT
            yield from self._search_in_full()
            findings.caveats &= ~Caveat.SEARCH_CUT
        return False

    def _learn(self, missed: np.ndarray | None = None) -> Asks[None]:
        """Learn a proposal. `missed` are the rows that the one so far lacks."""
        pipeline, findings = self._pipeline, self.findings
        if self._emulating is not None and (yield from self._emulate(self._emulating)):
            return
        if self._learning is None and not findings.caveats & Caveat.WARM_START:
            if (by := turn_for_modes(findings, pipeline.prior.circular, self._rng)).any():
                self._turn(by)
                yield from rejoin_modes(*self._shared, by)
            yield from stages.measure_modes(self.pool, self._space, findings)
        if not (pipeline.learns and findings.modes) or findings.caveats & Caveat.ENDLESS_MODES:
            return
        self._learning = self._learning or AdaptiveImportance(*self._shared, pipeline.ess)
        findings.caveats &= ~Caveat.NO_PROPOSAL
        if (yield from self._learning.learn(missed)):
            self._learning = None
            yield from stages.search_again(*self._shared, pipeline.effort)
            yield from self._learn()
        elif findings.proposal is None:
            findings.caveats |= Caveat.NO_PROPOSAL
