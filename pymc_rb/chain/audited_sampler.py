"""Drawing from the emulated posterior, and solving only some draws: see `estimation.audited`."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import cast

import numpy as np

from pymc_rb.chain.kernel import Path, Weights
from pymc_rb.chain.rows import rows_of
from pymc_rb.chain.sampler import Sampler
from pymc_rb.chain.state import Chain
from pymc_rb.model.density import FAILED, RAISED
from pymc_rb.moves.emulated import Emulated, EmulatedMove
from pymc_rb.stored.record import Rows
from pymc_rb.stored.report import Emulation, cannot_emulate
from pymc_rb.warmup.pipeline import Warmup


@dataclass(frozen=True)
class AuditedSampler(Sampler):
    """Every replica becomes a draw. The chain itself stays at its start."""

    # With more, the draws' own error would be small beside that of an audit of under 100 solves.
    draws_per_call = 32

    @classmethod
    def like(cls, sampler: Sampler, shows_outputs: bool) -> "AuditedSampler":
        """Return one with the same parts, or refuse if it would have no emulator."""
        if sampler.pipeline is None or not sampler.emulates:
            raise cannot_emulate(
                sampler.pipeline.emulation if sampler.pipeline else Emulation.NO_BOXES
            )
        parts = {field.name: getattr(sampler, field.name) for field in fields(Sampler)}
        parts["pipeline"] = replace(sampler.pipeline, is_exact=False, shows_outputs=shows_outputs)
        return cls(**parts)

    def take_over(self, chain: Chain, warmup: Warmup) -> None:
        """Give a chain its replicas."""
        super().take_over(chain, warmup)
        if not isinstance(chain.tuned, Emulated):
            raise cannot_emulate(warmup.report(chain.limits).emulation)
        chain.tuned.walk_share = 0.0

    def advance(
        self, chain: Chain, count: int, tuning: bool, calls: Callable[[], int] | None = None
    ) -> tuple[np.ndarray, Rows]:
        """Return the positions and the record of the next 1 to `count` draws."""
        positions, rows = super().advance(chain, count, tuning, calls)
        return positions, rows | {"solved": tuning | (rows["draw"] % self.draws_per_call == 0)}

    def look_ahead(self, chain: Chain, count: int) -> None:
        """Tell the evaluator of those among the next `count` draws that will be solved."""
        if not chain.draws:
            self._end_tuning(chain)
        if not chain.main.left:
            self._refill_main(chain)
        points = chain.main.ahead(count).moves.step
        self.evaluator.expect(points[self._to_solve(chain, len(points))])

    def emulated_outputs(self, chain: Chain, positions: np.ndarray) -> list[list[np.ndarray]]:
        """Return the emulators' outputs at each of some points."""
        density = cast(EmulatedMove, self.move_of(chain)).density(chain.tuned.proposal)
        outputs = density.remainder.outputs_in(density.with_outputs(positions))
        return [[np.array(own[row]) for own in outputs] for row in range(len(positions))]

    def _to_solve(self, chain: Chain, count: int) -> np.ndarray:
        return np.flatnonzero((chain.draws + np.arange(count)) % self.draws_per_call == 0)

    def _refill_main(self, chain: Chain) -> None:
        # Otherwise the same few replicas would be solved each time.
        chain.tuned.replicas = chain.main.rng.permutation(chain.tuned.replicas)
        super()._refill_main(chain)

    def _draw(self, chain: Chain, count: int, tuning: bool) -> tuple[np.ndarray, Rows]:
        batch = chain.main.ahead(min(count, chain.main.left))
        moves, path = batch.moves, Path.empty(batch.size, self.block.size)
        logp = moves.log_q + chain.tuned.proposal.log_mass
        solved = self._to_solve(chain, batch.size)
        self.evaluator.expect(moves.step[solved])
        logp[solved] = [self.evaluator(x.copy()) for x in moves.step[solved]]
        logp[~(logp < np.inf)] = FAILED
        path.raised[:], path.failed[:], path.evaluations[:] = logp == RAISED, logp == FAILED, 0
        path.evaluations[solved], path.acceptance[:], path.accepted[:] = 1, 1.0, True
        # Each row's proposal is its own draw.
        path.point[1:], path.log_q[1:] = moves.step, moves.log_q
        path.logp[1:], path.source[:] = (
            np.where(logp > RAISED, logp, -np.inf),
            1 + np.arange(batch.size),
        )
        chain.moved[:], chain.raised = True, chain.raised + int(path.raised.sum())
        chain.moves += batch.size
        chain.main.used += batch.size
        weights = Weights.unit(batch.size)._replace(age=np.ones(batch.size, np.int64))
        return moves.step, rows_of(path, batch, weights, 1)
