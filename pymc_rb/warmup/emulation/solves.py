"""The boxes' inputs and outputs at the points that warm-up has paid for, and fits to them."""

import numpy as np

from pymc_rb.approximation.emulated_density import EmulatedDensity
from pymc_rb.approximation.emulator import fit_line, fit_process, logged, whitening
from pymc_rb.model.remainder import Remainders
from pymc_rb.warmup.pool import Pool
from pymc_rb.warmup.space import Space

PRIOR_DRAWS = 200  # which show, for no calls, how the inputs depend on the point
# The latest solves are fitted to, so many and more for each input: the cost grows as their cube.
KNOTS, KNOTS_PER_INPUT, MOST_KNOTS = 500, 80, 3000
# A solve is fitted to if its log density is within this of a typical draw's, or if its inputs are
# within so many sds of theirs, beyond twice the usual distance.
MARGIN, REACH = 10.0, 3.0


class Solves:
    """A view of a pool that keeps outputs, which must have some."""

    def __init__(self, pool: Pool, space: Space, remainders: Remainders) -> None:
        self.pool, rows = pool, pool.solved_rows
        self.example = self._with_outputs(pool.x[rows[:1]])[0]
        self.remainder = remainder = remainders.for_outputs(pool.shapes, self.example)
        self._inputs: dict[bytes, np.ndarray] = {}
        x = space.draw(PRIOR_DRAWS)
        seen = [self.inputs(pool.x[rows]), *(self._inputs_if_moved_to(point) for point in x)]
        inputs = np.vstack(seen)
        inputs = inputs[np.isfinite(inputs).all(axis=1)]
        self._positive = (inputs > 0).all(axis=0)
        self._ranks = [
            min(np.linalg.matrix_rank(_standardised(inputs[:, slot.inputs]), 1e-6), space.size)
            for slot in remainder.slots
        ]
        self.most_inputs = max(self._ranks)
        self.most_knots = min(KNOTS + KNOTS_PER_INPUT * self.most_inputs, MOST_KNOTS)
        here, base = (
            self.example[: space.size],
            self._inputs_if_moved_to(self.example[: space.size]),
        )
        self.feeds = np.array(  # whether each coordinate enters a box
            [
                (self._inputs_if_moved_to(point) != base).any()
                for point in np.where(np.eye(space.size, dtype=bool), x[0], here)
            ]
        )

    def inputs(self, x: np.ndarray) -> np.ndarray:
        """Return those of all boxes, at points that have outputs."""
        for point in x:
            if (key := point.tobytes()) not in self._inputs:
                self._inputs[key] = self.remainder.inputs(self._with_outputs(point[None]))[0]
        return np.array([self._inputs[point.tobytes()] for point in x])

    def linearised(self, x: np.ndarray) -> EmulatedDensity:
        """Return the density with each box replaced by its plane through the first point."""
        inputs, z = self.inputs(x), self._with_outputs(x)
        self._positive = self._positive & (inputs > 0).all(axis=0)
        emulators = [
            fit_line(inputs[:, slot.inputs], z[:, slot.outputs], self._positive[slot.inputs], rank)
            for slot, rank in zip(self.remainder.slots, self._ranks, strict=True)
        ]
        return EmulatedDensity(self.remainder, emulators)

    def fitted(
        self, guide: EmulatedDensity, typical: np.ndarray, at: np.ndarray
    ) -> EmulatedDensity:
        """Return the density with emulators that are fitted to the solves near the `typical` rows.

        How much each output matters is read from the slopes of the `guide` at the points `at`.
        """
        x, rows, remainder = self.pool.x, self.pool.solved_rows, self.remainder
        inputs = self.inputs(x[rows])
        self._positive = self._positive & (inputs > 0).all(axis=0)
        is_high, are_near = self.is_high(rows, typical), self._are_near(rows, typical)
        slopes = np.median(np.abs(guide.with_all_slopes(at)[1]), axis=0)
        emulators = []
        for slot, rank, is_near in zip(remainder.slots, self._ranks, are_near, strict=True):
            own, positive = inputs[:, slot.inputs], self._positive[slot.inputs]
            chosen = np.flatnonzero(is_high | is_near)
            chosen = np.sort(chosen[np.unique(own[chosen], True, axis=0)[1]])[-self.most_knots :]
            within = slice(slot.outputs.start - remainder.size, slot.outputs.stop - remainder.size)
            outputs = np.array([self.pool.outputs[p.tobytes()][within] for p in x[rows[chosen]]])
            emulators.append(
                fit_process(own[chosen], outputs, positive, rank, slopes[slot.outputs])
            )
        return EmulatedDensity(remainder, emulators)

    def is_high(self, rows: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """Return whether each row's density is high enough for mass to lie around it."""
        return self.pool.logp[rows] > np.median(self.pool.logp[typical]) - MARGIN

    def outliers(self, typical: np.ndarray) -> np.ndarray:
        """Return the rows that are high, though their inputs are far from the `typical` rows'."""
        rows = self.pool.solved_rows
        return rows[self.is_high(rows, typical) & ~np.all(self._are_near(rows, typical), axis=0)]

    def _are_near(self, rows: np.ndarray, typical: np.ndarray) -> list[np.ndarray]:
        """Return, for each box, whether each row's inputs are near the `typical` rows'."""
        inputs, usual = (
            logged(self.inputs(self.pool.x[own]), self._positive) for own in (rows, typical)
        )
        inputs, usual, are_near = inputs - usual.mean(axis=0), usual - usual.mean(axis=0), []
        for slot, rank in zip(self.remainder.slots, self._ranks, strict=True):
            whitened = inputs[:, slot.inputs] @ whitening(usual[:, slot.inputs], rank)
            are_near.append(np.linalg.norm(whitened, axis=1) < 2 * np.sqrt(rank) + REACH)
        return are_near

    def _with_outputs(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([x, [self.pool.outputs[point.tobytes()] for point in x]])

    def _inputs_if_moved_to(self, x: np.ndarray) -> np.ndarray:
        """Return the inputs at x, if earlier boxes still gave the example's outputs."""
        return self.remainder.inputs(np.append(x, self.example[len(x) :])[None])[0]


def _standardised(values: np.ndarray) -> np.ndarray:
    """Return all but the largest rows, in columns with an sd of 1 or 0."""
    values = values[np.abs(values).max(axis=1) <= np.quantile(np.abs(values).max(axis=1), 0.9)]
    spread = values.std(axis=0)
    varies = spread > 1e-12 * np.abs(values).max(axis=0)
    return (values - values.mean(axis=0)) / np.where(varies, spread, np.inf)
