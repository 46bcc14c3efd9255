"""The pool's solves as a table of inputs and outputs for each box, and emulators fitted to it."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from pymc_rb.approximation.emulated_density import EmulatedDensity, Part, whole_boxes
from pymc_rb.approximation.emulator import Emulator, Typical, fit_emulator, fit_line, logged
from pymc_rb.model.remainder import Remainders
from pymc_rb.warmup.emulation import earlier_solves
from pymc_rb.warmup.pool import Pool
from pymc_rb.warmup.space import Space

PRIOR_DRAWS = 200  # which show, for no calls, how the inputs depend on the point
MOST_NUMBERS = 2**25  # of the latest solves' outputs, that are fitted to at once
HOPELESS = 50.0  # so far below the highest log density, an output may be a code for failure
EARLIER_PER_INPUT = 20  # solves of a file, from which they may stand in for a search
FED_SENSITIVITY = 30.0  # in its own sds, of an output that goes on into another box
SHOWN_SENSITIVITY = 0.5  # likewise, of one that is shown


class Table:
    """A view of a pool, which must have the outputs at some possible point.

    The first `kept` rows of each box's file of solves are added to it. If it `shows_outputs`
    to the user, even those that nothing observes must be emulated well.
    """

    def __init__(
        self,
        pool: Pool,
        space: Space,
        remainders: Remainders,
        kept: Sequence[int] = (),
        shows_outputs: bool = False,
    ) -> None:
        self.pool, self._space, size = pool, space, space.size
        self._shows_outputs = shows_outputs
        z = self.with_outputs(pool.x[pool.has_outputs(pool.x) & (pool.logp > -np.inf)])
        self.example = z[0]
        self.remainder = remainder = remainders.for_outputs(pool.shapes, self.example)
        self.parts = whole_boxes(remainder)
        self._is_unused = np.isfinite(z).mean(axis=0) < 0.5  # as the density is finite all the same

        drawn = space.draw(PRIOR_DRAWS)
        inputs = np.vstack([remainder.inputs(z), self.inputs_at(drawn)])
        inputs = inputs[np.isfinite(inputs).all(axis=1)]
        self._positive, self._prior_inputs = (inputs > 0).all(axis=0), inputs
        here = self.example[:size]
        moved = self.inputs_at(np.vstack([here, np.where(np.eye(size), drawn[0] + 1e-3, here)]))
        self.moves = ~np.isclose(moved[1:], moved[0], 1e-12, 0)  # each coordinate, each input
        self.split_into(self.parts)
        self.earlier = [
            earlier_solves.rows_for(
                box,
                last,
                inputs[:, slot.inputs],
                self._positive[slot.inputs],
                slot.outputs.stop - slot.outputs.start,
            )
            for box, slot, last in zip(
                remainders.cut.boxes,
                remainder.slots,
                kept or [0] * len(remainder.slots),
                strict=True,
            )
        ]

    def latest_earlier(self, count: int) -> np.ndarray:
        """Return rows z for some of the file's last solves, or none unless each box has many."""
        slots = self.remainder.slots
        usable = [np.flatnonzero(np.isfinite(own.outputs).any(axis=1)) for own in self.earlier]
        if min(map(len, usable)) < EARLIER_PER_INPUT * (self.most_inputs + 1):
            return np.zeros((0, len(self.example)))
        z, inputs = np.tile(self.example, (count, 1)), np.empty((count, len(self._positive)))
        for slot, own, rows in zip(slots, self.earlier, usable, strict=True):
            rows = rows[np.linspace(0.75 * len(rows), len(rows) - 1, count).astype(int)]
            inputs[:, slot.inputs], z[:, slot.outputs] = own.inputs[rows], own.outputs[rows]
        z[:, : self._space.size] = earlier_solves.points_for(
            self.remainder, inputs, z, self._positive, self._space
        )
        return z

    def split_into(self, parts: list[Part]) -> None:
        """Emulate these parts from now on, and count the independent inputs of each."""
        inputs = logged(self._prior_inputs, self._positive)
        self.parts = parts
        self._ranks = [min(_rank(inputs[:, part.inputs]), self.remainder.size) for part in parts]
        self.most_inputs = max(self._ranks)

    @property
    def feeds(self) -> np.ndarray:
        """Whether each coordinate enters a box."""
        return self.moves.any(axis=1)

    def with_outputs(self, x: np.ndarray) -> np.ndarray:
        """Return the rows z for some points, with NaN for outputs that are not known."""
        unknown = np.full(self.pool.output_count, np.nan)
        return np.hstack([x, [self.pool.outputs.get(point.tobytes(), unknown) for point in x]])

    def inputs_at(self, x: np.ndarray) -> np.ndarray:
        """Return the boxes' inputs, if earlier boxes still gave the example's outputs."""
        return self.remainder.inputs(self._beside(x, self.example))

    def density_beside(self, x: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """Return the log density at points whose boxes have the same inputs as at `solved`."""
        free, paid, _ = self.remainder.terms(self._beside(x, self.with_outputs(solved[None])[0]), 1)
        return np.where(np.isfinite(free + paid), free + paid, -np.inf)

    def linearised(self, x: np.ndarray) -> EmulatedDensity | None:
        """Return the density with planes through the first point, if enough were solved."""
        z = np.where(self._is_unused, 1.0, self.with_outputs(x))
        is_solved = np.isfinite(z).all(axis=1)
        if not is_solved[0] or is_solved.sum() <= self.most_inputs:
            return None
        inputs, z = self.remainder.inputs(z[is_solved]), z[is_solved]
        positive = self._positive & (inputs > 0).all(axis=0)
        planes = [
            fit_line(inputs[:, part.inputs], z[:, part.outputs], positive[part.inputs], rank)
            for part, rank in zip(self.parts, self._ranks, strict=True)
        ]
        return EmulatedDensity(self.remainder, self.parts, planes)

    def fitted(self, typical: np.ndarray, power: float) -> EmulatedDensity:
        """Return the emulated density that best serves some rows z, at a likelihood's power."""
        typical = np.where(self._is_unused, 1.0, typical)
        typical = typical[np.isfinite(typical).all(axis=1)]
        usual_inputs = self.remainder.inputs(typical)
        sensitivity, solves = self._sensitivity(typical, power), self._solves()
        self._positive = self._positive & ~(np.vstack([solves[0], usual_inputs]) <= 0).any(axis=0)
        parts, emulators = [], []
        for part, rank in zip(self.parts, self._ranks, strict=True):
            inputs, outputs, logp = self._rows_of(part, *solves)
            positive, columns = self._positive[part.inputs], part.outputs
            usual = Typical(
                usual_inputs[:, part.inputs], typical[:, columns], sensitivity[:, columns]
            )
            is_known = np.isfinite(inputs).all(axis=1)
            has_failed = ~np.isfinite(outputs).all(axis=1) | _hold_a_code(outputs, logp)
            rows = is_known & ~has_failed
            emulators.append(fit_emulator(inputs[rows], outputs[rows], positive, rank, usual))
            rows |= is_known & ~(logp > logp.max() - HOPELESS)
            failure = _failure_emulator(
                inputs[rows], has_failed[rows], positive, rank, usual.inputs
            )
            parts.append(part._replace(failure=failure))
        return EmulatedDensity(self.remainder, parts, emulators, power)

    def _rows_of(
        self, part: Part, inputs: np.ndarray, z: np.ndarray, logp: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a part's inputs, outputs and log densities: first the file's, then the pool's."""
        slot, earlier = self.remainder.slots[part.box], self.earlier[part.box]
        outputs = earlier.outputs[:, part.outputs - slot.outputs.start]
        return (
            np.vstack([earlier.inputs[:, part.inputs - slot.inputs.start], inputs[:, part.inputs]]),
            np.vstack([np.where(self._is_unused[part.outputs], 1.0, outputs), z[:, part.outputs]]),
            np.append(np.full(len(outputs), -np.inf), logp),
        )

    def _solves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the inputs, z and log density of the points that have outputs or failed."""
        pool = self.pool
        rows = np.flatnonzero(pool.has_outputs(pool.x) | (pool.logp == -np.inf))
        rows = rows[-max(MOST_NUMBERS // self.remainder.length, PRIOR_DRAWS) :]
        z = np.where(self._is_unused, 1.0, self.with_outputs(pool.x[rows]))
        return self.remainder.inputs(z), z, pool.logp[rows]

    def _sensitivity(self, z: np.ndarray, power: float) -> np.ndarray:
        """Return the root of the log density's curvature plus its squared slope, in each output."""
        remainder, rng = self.remainder, np.random.default_rng(0)
        is_output = np.arange(remainder.length) >= remainder.size
        spread = np.median(np.abs(z - np.median(z, axis=0)), axis=0) + 1e-6 * np.abs(z)
        nudge = 1e-3 * np.minimum(spread, np.abs(z)) * is_output * rng.choice([-1, 1], z.shape)
        slope, nudged = remainder.terms(z, power)[2], remainder.terms(z + nudge, power)[2]
        curvature = np.nan_to_num(np.abs(nudged - slope) / np.abs(nudge), posinf=0.0)
        fed = np.zeros(z.shape)
        remainder.add_pulled_back(z, rng.random((len(z), len(self._positive))), fed)
        of_fed = np.nan_to_num((fed != 0) * FED_SENSITIVITY / spread, posinf=0.0)
        found = np.hypot(np.sqrt(curvature), np.nan_to_num(slope, posinf=0.0, neginf=0.0)) + of_fed
        if not self._shows_outputs:
            return found
        latest = self._solves()[1][-PRIOR_DRAWS // 4 :]
        spread = np.maximum(spread, stats.iqr(latest, axis=0, nan_policy="omit") / 2)
        return np.fmax(found, np.nan_to_num(SHOWN_SENSITIVITY / spread, posinf=0.0))

    def _beside(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.hstack([x, np.tile(z[x.shape[1] :], (len(x), 1))])


def _failure_emulator(
    inputs: np.ndarray, has_failed: np.ndarray, positive: np.ndarray, rank: int, usual: np.ndarray
) -> Emulator | None:
    """Return an emulator of where a box fails, if it has done so within reach of `usual` inputs."""
    logs, usual_logs = logged(inputs[has_failed], positive), logged(usual, positive)
    is_near = (usual_logs.min(axis=0) <= logs) & (logs <= usual_logs.max(axis=0))
    if is_near.all(axis=1).sum() < 2:
        return None
    labels = np.where(has_failed, 1.0, -1.0)[:, None]
    undecided = np.zeros((len(usual), 1))
    return fit_emulator(inputs, labels, positive, rank, Typical(usual, undecided, undecided + 0.3))


def _hold_a_code(outputs: np.ndarray, logp: np.ndarray) -> np.ndarray:
    """Return which rows hold a value such as -999: extreme, apart, repeated and hopeless."""
    found = np.zeros(len(outputs), bool)
    for values in (outputs, -outputs):
        values = np.where(np.isfinite(values), values, np.nan)
        is_top = values == np.fmax.reduce(values)
        columns = (is_top.sum(axis=0) > 1) & ~is_top[logp > logp.max() - HOPELESS].any(axis=0)
        if columns.any():
            values, is_top = values[:, columns], is_top[:, columns]
            middle, next_value = np.nanquantile(
                np.where(is_top, np.nan, values), [0.5, 0.9], axis=0
            )
            is_apart = np.fmax.reduce(values) - next_value > 10 * (next_value - middle)
            found |= is_top[:, is_apart].any(axis=1)
    return found


def _rank(values: np.ndarray) -> int:
    """Return the number of directions that some rows span, but at least 1."""
    varies = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
    centred = values[1:, varies] - values[0, varies]
    centred /= np.quantile(np.abs(centred), 0.9, axis=0) + 1e-300
    centred /= 1 + np.abs(centred).max(axis=1, keepdims=True, initial=0)  # so no row hides the rest
    return max(int(np.linalg.matrix_rank(centred, 1e-6)) if varies.any() else 0, 1)
