"""A whole model's warm-up: search for the modes, learn a proposal, and go back if chains ask."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pymc_rb.model.remainder import Remainders
from pymc_rb.numerics.angles import turned
from pymc_rb.stored.report import Caveat, Emulation, Stage
from pymc_rb.warmup.emulation.curves import Curves
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.learning.adaptive_importance import AdaptiveImportance, SearchRefuted
from pymc_rb.warmup.loop import Rounds, Surrogate, draws_needed
from pymc_rb.warmup.plateau import judge_plateau
from pymc_rb.warmup.pool import Asks, Pool, within
from pymc_rb.warmup.search.circular import TurnedPrior, rejoin_modes, turn_for, turn_for_modes
from pymc_rb.warmup.search.clusters import clusters_of, spread_over_cells
from pymc_rb.warmup.search.stages import Search, measure_noise
from pymc_rb.warmup.search.warm_start import Earlier, revisit
from pymc_rb.warmup.space import Prior, Space

SHARE_FOR_SEARCH = 0.6  # of a limit on calls; a proposal is worth more than the rest of a search
POOR_EMULATOR = 0.2  # an efficiency that fitted maps may well beat
MANY_MODES, MODE_MATTERS = 4, 0.02  # so many, each of this mass, call for a full search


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
    kept: Sequence[int] = ()  # the length of each box's file of solves
    is_exact: bool = True  # or else most draws are to come from the emulators
    shows_outputs: bool = False  # whether Deterministics are then made of their outputs


class Course:
    """The stages of one warm-up, and what they share. Its pool begins with the given start."""

    def __init__(self, pipeline: Pipeline, x: np.ndarray, logp: float, seed: int) -> None:
        self._pipeline, self._rng = pipeline, np.random.default_rng(seed)
        self.pool, self.findings = Pool(len(x)), Findings()
        self.pool.add(x[None], np.array([logp]))
        self.surrogate: Surrogate | None = None  # the one that is being learnt, or was kept
        self.rounds: Rounds | None = None
        self._most_calls = pipeline.most_calls
        earlier, circular = pipeline.earlier, pipeline.prior.circular
        self._turn(np.zeros(len(x)) if earlier is None else turn_for(earlier.x, circular))

    def begin(self) -> Asks[None]:
        """Search and learn."""
        yield from self._search_within(SHARE_FOR_SEARCH, self._find())
        yield from self._learn_within_limit(self._learn())

    def go_back(self, x: np.ndarray, calls: float) -> Asks[None]:
        """Take in draws at which chains met what warm-up lacked, for so many calls at most."""
        pool, findings = self.pool, self.findings
        findings.caveats |= Caveat.WENT_BACK
        pool.stage, known = Stage.LEARNING, findings.modes_and_arms()
        yield turned(x, pool.turn)
        rows, self._most_calls = np.arange(pool.count - len(x), pool.count), pool.count + calls
        yield from self._search_within(SHARE_FOR_SEARCH, self._search.from_rows(rows))
        if self.surrogate is not self._curves and findings.modes[:1] != known[:1]:
            self._forget_maps()  # which were weighed against a lesser mode
        yield from self._learn_within_limit(self._learn(rows))

    def _search_within(self, share: float, search: Asks[None]) -> Asks[None]:
        """Run a search on a share of the calls that are left. Until it ends, it counts as cut."""
        pool, findings = self.pool, self.findings
        was_cut = findings.caveats & Caveat.SEARCH_CUT
        findings.caveats |= Caveat.SEARCH_CUT
        has_ended = yield from within(
            pool.count + share * (self._most_calls - pool.count), pool, search
        )
        if not has_ended and self._search.is_brief:  # it has seen no sign of many modes
            findings.caveats |= Caveat.SHORT_SEARCH
        if (has_ended or self._search.is_brief) and not was_cut:
            findings.caveats &= ~Caveat.SEARCH_CUT

    def _learn_within_limit(self, learning: Asks[None]) -> Asks[None]:
        findings = self.findings
        findings.caveats &= ~(
            Caveat.UNSETTLED | Caveat.STILL_GROWING | Caveat.NO_PROPOSAL | Caveat.LEARNING_CUT
        )
        if not (yield from within(self._most_calls, self.pool, learning)):
            findings.caveats |= Caveat.LEARNING_CUT
        judge_plateau(self.pool, self._pipeline.prior, findings)

    def _turn(self, by: np.ndarray) -> None:
        pipeline = self._pipeline
        self.pool.turn_by(by)
        prior = cast(Prior, TurnedPrior(pipeline.prior, self.pool.turn))
        self._space = Space.of(prior, self._rng, self.pool.x[0].copy(), pipeline.step)
        self._curves = (
            Curves(*self._shared, pipeline.remainders, pipeline.kept, pipeline.shows_outputs)
            if pipeline.remainders
            else None
        )
        self._search = Search(*self._shared, pipeline.effort, self._curves, not pipeline.is_exact)

    @property
    def _shared(self) -> tuple[Pool, Space, Findings, np.random.Generator]:
        return self.pool, self._space, self.findings, self._rng

    def _find(self) -> Asks[None]:
        pipeline, pool, earlier = self._pipeline, self.pool, self._pipeline.earlier
        if pipeline.other_starts is not None:
            yield turned(pipeline.other_starts, pool.turn)
        given = np.arange(pool.count)
        if earlier is not None and self._curves is None:
            return (yield from self._find_again(earlier, given))
        if earlier is not None and len(earlier.x):
            yield earlier.x[[cluster[0] for cluster in clusters_of(earlier.x, pipeline.prior)]]
            # With no search, the given start must not lead away from an earlier result's modes.
            given = np.arange(0 if pipeline.effort else len(given), pool.count)
        yield from self._search.run(given, SHARE_FOR_SEARCH * pipeline.most_calls)

    def _find_again(self, earlier: Earlier, given: np.ndarray) -> Asks[None]:
        """Keep an earlier result's modes if they still fit, and the search finds no other."""
        pool, findings, prior = self.pool, self.findings, self._pipeline.prior
        x = turned(spread_over_cells(earlier.x, prior.whole & prior.dequantised), pool.turn)
        still_fit = yield from revisit(*self._shared, earlier._replace(x=x))
        old = replace(findings)
        if self._pipeline.effort or not still_fit:
            tops = np.array([np.asarray(mode.particles)[0] for mode in old.modes], int)
            findings.forget_modes()
            yield from self._search.run(np.append(given, tops))
            still_fit &= all(
                any(known.is_near(mode.x) for known in old.modes)
                for mode in findings.modes_and_arms()
            )
        if still_fit:
            findings.forget_modes()
            findings.modes, findings.predicted = old.modes, old.predicted
            yield from measure_noise(pool, findings, pool.x[pool.logp.argmax()].copy())
        findings.caveats |= Caveat.WARM_START if still_fit else Caveat.MOVED

    def _learn(self, missed: np.ndarray | None = None) -> Asks[None]:
        """Learn a proposal. `missed` are the rows that the one so far lacks."""
        pipeline, findings = self._pipeline, self.findings
        if self.surrogate is None and not findings.caveats & Caveat.WARM_START:
            if (by := turn_for_modes(findings, pipeline.prior.circular, self._rng)).any():
                self._turn(by)
                yield from rejoin_modes(*self._shared, by)
            yield from self._search.measure_modes()
        if not (pipeline.learns and findings.modes) or findings.caveats & Caveat.ENDLESS_MODES:
            return
        if self.surrogate is None:
            self.surrogate = self._maps() if findings.reason else self._curves or self._maps()
        try:
            yield from self._run_rounds(self.surrogate, missed)
            if self.surrogate is self._curves:
                yield from self._go_beyond_emulators()
        except SearchRefuted:
            self._forget_maps()
            yield from self._search_within(1.0, self._search.again())
            return (yield from self._learn())
        if findings.proposal is None:
            findings.caveats |= Caveat.NO_PROPOSAL

    def _run_rounds(self, surrogate: Surrogate, missed: np.ndarray | None = None) -> Asks[None]:
        """Run the loop on the surrogate that is in use, whose old proposal is no rival."""
        if missed is not None:
            self.pool.stage = Stage.LEARNING
            yield from surrogate.take_in(missed)
        self.findings.proposal = surrogate.proposal
        self.rounds = Rounds(self.pool, self.findings, self._pipeline.ess, self._most_calls)
        yield from self.rounds.run(surrogate)

    def _go_beyond_emulators(self) -> Asks[None]:
        """Search on if they show many modes, and try fitted maps if they fit poorly."""
        pool, findings, ess = self.pool, self.findings, self._pipeline.ess
        assert self._curves is not None
        modes = np.sum(findings.proposal.masses > MODE_MATTERS) if findings.proposal else 0
        if modes >= MANY_MODES and self._search.is_brief:
            yield from self._search_within(SHARE_FOR_SEARCH, self._search.in_full())
            yield from self._run_rounds(self._curves)
        efficiency = 0.0 if findings.proposal is None else findings.proposal.efficiency
        if efficiency < POOR_EMULATOR and self._pipeline.is_exact:
            # Maps are not worth more calls than all the draws would take with the emulators.
            most_calls = min(pool.count + draws_needed(ess, efficiency), self._most_calls)
            maps, self.rounds = self._maps(), Rounds(pool, findings, ess, most_calls)
            yield from self.rounds.run(maps, findings.proposal)
            if findings.proposal is maps.proposal:
                self.surrogate = maps

    def _maps(self) -> AdaptiveImportance:
        draws = self.findings.population
        if draws is None and self._curves is not None:
            draws = self._curves.draws()
        return AdaptiveImportance(*self._shared, self._pipeline.ess, draws)

    def _forget_maps(self) -> None:
        self.findings.forget_proposal()
        self.findings.caveats &= ~Caveat.WARM_START
        self.surrogate = None
