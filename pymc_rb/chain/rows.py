"""The rows of the record that describe moves. `Chain.count_rows` adds the rest."""

import numpy as np

from pymc_rb.chain.kernel import Path, Weights
from pymc_rb.chain.state import Chain
from pymc_rb.moves.base import Batch, Moves
from pymc_rb.stored.record import MoveKind, Rows


def rows_of(path: Path, batch: Batch, weights: Weights, stride: int) -> Rows:
    """Return the record of a path. A draw of `stride` moves shows its last one."""
    last = slice(stride - 1, None, stride)
    source = path.source[last]
    return {
        "acceptance": path.acceptance[last],
        "accepted": path.accepted[last],
        "move": batch.moves.kind[last],
        "proposal_mode": np.where(batch.moves.kind >= MoveKind.LEARNED, batch.target, -1)[last],
        "logp": path.logp[source],
        "proposal_logp": path.logp[1:][last],
        "log_q": path.log_q[source],
        "proposal_log_q": batch.moves.log_q[last],
        "evaluations": path.evaluations.reshape(-1, stride).sum(axis=1),
        "raised": path.raised.reshape(-1, stride).sum(axis=1),
        "failed": path.failed.reshape(-1, stride).sum(axis=1),
        "position": path.point[source],
        "proposal": path.point[1:][last],
        "noise": batch.noise[last],
        **weights._asdict(),
    }


def standing_rows(chain: Chain, count: int) -> Rows:
    """Return tuning draws that only show where the chain stands."""
    path = Path.empty(count, len(chain.x))
    path.point[:], path.logp[:], path.log_q[:] = chain.x, chain.logp, np.nan
    path.source[:], path.acceptance[:], path.accepted[:], path.evaluations[:] = 0, 0.0, False, 0
    path.raised[:] = path.failed[:] = False
    batch = Batch.without_noise(Moves.steps(path.point[1:], path.acceptance))
    return rows_of(path, batch, Weights.unit(count), 1)
