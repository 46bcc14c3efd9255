"""U: series of mean zero, made from the recorded proposals.

For any Metropolis-Hastings move and any G, a (G(y) - G(x)) has mean zero in equilibrium. The
Gaussian, where there is one, adds a far less noisy series per feature.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_rb.estimation.walk.features import Features
from pymc_rb.estimation.walk.gaussian_control import GaussianControl
from pymc_rb.estimation.xi import is_whole_kernel
from pymc_rb.stored.record import Record

MAX_FEATURES = 256  # bounds the regression's time
MOVES_PER_FEATURE = 10  # against overfitting


@dataclass(frozen=True)
class _BlockControls:
    record: Record
    features: Features
    gaussian: GaussianControl | None


class Controls:
    """G and U for all blocks, a row per series, computed a stretch of draws at a time."""

    def __init__(self, blocks: list[_BlockControls]) -> None:
        self._blocks = blocks
        self.count = sum(block.features.count for block in blocks)
        self.gaussian = blocks[0].gaussian  # only a lone block has one

    @classmethod
    def choose(cls, records: Sequence[Record], ess: float) -> "Controls | None":
        """Return the richest controls that the draws support, or None if they support none."""
        varying = [np.flatnonzero(np.ptp(record.position, axis=(0, 1))) for record in records]
        size = sum(map(len, varying))
        moves = min(sum(int(record.accepted.sum()) for record in records), records[0].draw.size / 3)
        room = min(moves / MOVES_PER_FEATURE, MAX_FEATURES)
        if not 0 < size <= room:
            return None
        blocks = []
        for record, coordinates in zip(records, varying, strict=True):
            if not len(coordinates):
                continue
            columns = [record.position[..., i] for i in coordinates]
            centre, scale = np.array([(column.mean(), column.std()) for column in columns]).T
            features = Features(coordinates, centre, scale, squares=2 * size <= room)
            gaussian = GaussianControl.fit(record) if is_whole_kernel(records) else None
            if gaussian is not None and features.squares:
                features = features.enriched(min(ess, moves))
            blocks.append(_BlockControls(record, features, gaussian))
        return cls(blocks)

    def values(self, chain: int, rows: slice | np.ndarray) -> np.ndarray:
        """Return G where the rows' moves began: beside other steps, just before the draw."""
        return _stack([b.features(b.record.position[chain, rows]) for b in self._blocks])

    def exposure(self, chain: int, rows: slice) -> np.ndarray | float:
        """Return how little the Gaussian vouches for the draws: 0 to 1, and halfway without one."""
        if self.gaussian is None:
            return 0.5
        return self.gaussian.shortfall(self._blocks[0].record, chain, rows) ** 2

    def series(self, chain: int, rows: slice, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return G and U."""
        values, controls = [], []
        for block in self._blocks:
            record, features, at = block.record, block.features, (chain, rows)
            x, y, acceptance = record.position[at], record.proposal[at], record.acceptance[at]
            here = features(x)
            if block.gaussian is None:  # a hopeless proposal need not even be finite
                y = np.where(acceptance[:, None] > 0, y, x)
            change = features(y) - here
            controls.append(acceptance * change[: features.basic_count])
            if block.gaussian is not None:
                controls.append(
                    block.gaussian.control(record, chain, rows, weights, features, here, change)
                )
            values.append(here)
        return _stack(values), _stack(controls)


def _stack(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
