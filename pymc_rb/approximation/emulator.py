"""A cheap stand-in for one box, or for some of its outputs.

    inputs -> logs, if positive -> asinh, if of many scales -> Gaussian process
           -> basis -> sinh -> exp, if never negative -> outputs

It is fitted for a population of *typical* points. Each output is measured by how much it changes
the log density there, so units do not matter, and an output that nothing observes has no weight.
The outputs are reduced to a few combinations, so a long curve costs little more to fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_rb.approximation.process import fit_process, kernel, tune_kernel, variance

NEGLIGIBLE = 0.01  # in log density: combinations of outputs that change it less are left out
MOST_COMBINATIONS = 100
IN_CACHE = 2**15  # kernel values that are computed at once
COMPRESSION = 6.0  # outputs count by their logarithm beyond so many sds of the noise
# The rows that are fitted, and those on which the kernel is tuned: so many, more for each input,
# and at most so many. The costs grow as their cubes.
FITTED_ROWS, TUNING_ROWS = (200, 250, 2500), (80, 30, 800)
# An input is bent if a quarter of the solves lie within this share of the typical points' range.
CROWDED = 0.02
UNBENT = 1e100


class Emulator(NamedTuple):
    """The fitted arrays. With no `knots` it is the trend alone."""

    log_inputs: np.ndarray
    centre: np.ndarray
    whiten: np.ndarray  # which includes the kernel's metric
    trend: np.ndarray
    knots: np.ndarray
    weights: np.ndarray
    basis: np.ndarray
    offset: np.ndarray
    log_outputs: np.ndarray
    roughness: float = 0.0
    level: Any = 0.0
    linear_range: Any = 1e100  # of each output, beyond which it is compressed
    floor: Any = 0.0  # added to an output before its log is taken
    bend_centre: Any = 0.0  # of each input, which is compressed beyond `bend_scale` from there
    bend_scale: Any = UNBENT
    amplitude: float = 0.0  # of the kernel, which the `nugget` is relative to
    nugget: float = 0.0

    def variance(self, inputs: np.ndarray) -> np.ndarray:
        """Return that of the error in log density which it expects of itself, at each row."""
        v = self._standardised(inputs)[0]
        return self.amplitude * variance(v, self.knots, self.roughness, self.nugget)

    def _standardised(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bent, bend = _bent(logged(inputs, self.log_inputs), self.bend_centre, self.bend_scale)
        return (bent - self.centre) @ self.whiten, bend

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return a row of outputs for each row of inputs, and a function for the chain rule.

        That function takes slopes in those outputs, and returns the slopes in the inputs.
        """
        v, bend = self._standardised(inputs)
        scores, step = self.level + v @ self.trend, IN_CACHE // (len(self.knots) + 1)
        blocks = [slice(first, first + step) for first in range(0, len(v), step)]
        for rows in blocks:
            scores[rows] += kernel(v[rows], self.knots, self.roughness) @ self.weights
        expanded = np.sinh(scores @ self.basis / self.linear_range)
        outputs = self.offset + self.linear_range * expanded
        np.exp(outputs, out=outputs, where=self.log_outputs)
        stretch = np.sqrt(1 + expanded**2) * np.where(self.log_outputs, outputs, 1.0)
        outputs -= self.floor
        is_cut = self.log_outputs & (outputs <= 0)

        def pull_back(slopes: np.ndarray) -> np.ndarray:
            slopes = np.where(is_cut, 0.0, slopes * stretch) @ self.basis.T
            in_v = slopes @ self.trend.T
            for rows in blocks:
                pulls = kernel(v[rows], self.knots, self.roughness, slope=True)
                pulls *= slopes[rows] @ self.weights.T
                in_v[rows] += pulls @ self.knots - pulls.sum(axis=1)[:, None] * v[rows]
            return in_v @ self.whiten.T * bend / np.where(self.log_inputs, inputs, 1.0)

        return np.where(is_cut, 1e-6 * self.floor, outputs), pull_back


class Typical(NamedTuple):
    """Rows of inputs and outputs, and the change in log density for a unit of each output."""

    inputs: np.ndarray
    outputs: np.ndarray
    sensitivity: np.ndarray


def fit_line(inputs: np.ndarray, outputs: np.ndarray, positive: np.ndarray, rank: int) -> Emulator:
    """Return the plane through the first point that best fits the others.

    `positive` marks the inputs that always are. They span at most `rank` directions.
    """
    log_outputs = (outputs > 0).all(axis=0)
    u, w = logged(inputs, positive), logged(outputs, log_outputs)
    whiten = _whitening(u[1:] - u[0], rank)
    slopes = np.linalg.lstsq((u[1:] - u[0]) @ whiten, w[1:] - w[0])[0]
    trend, none = np.eye(len(slopes)), np.zeros((0, len(slopes)))
    return Emulator(positive, u[0], whiten, trend, none, none, slopes, w[0], log_outputs)


def fit_emulator(
    inputs: np.ndarray, outputs: np.ndarray, positive: np.ndarray, rank: int, typical: Typical
) -> Emulator:
    """Return the emulator of some solves that serves the typical points best."""
    solved, usual = logged(inputs, positive), logged(typical.inputs, positive)

    def standardised(*bend: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        bent = _bent(usual, *bend)[0]
        centre = bent.mean(axis=0)
        rotation = _partial_whitening(bent - centre, rank)
        v, usual_v = (_bent(solved, *bend)[0] - centre) @ rotation, (bent - centre) @ rotation
        return v, usual_v, centre, rotation

    scale = _OutputScale.of(outputs, typical)
    t = scale.standardised(outputs)

    far_input = _beyond(*standardised(0.0, UNBENT)[:2])
    far_output = _beyond(t, scale.standardised(typical.outputs))
    # A solve that is typical in its inputs alone corrects a false promise, so it must stay.
    latest_first = np.arange(len(t))[::-1]
    rows = latest_first[np.argsort(np.minimum(far_input, far_output)[::-1], kind="stable")]
    rows = rows[: _count(FITTED_ROWS, rank)]
    solved, t, remote = solved[rows], t[rows], (far_output * (1 + far_input))[rows]
    tuned_on = np.argsort((1 + remote) * np.random.default_rng(0).random(len(t)))
    tuned_on = tuned_on[: _count(TUNING_ROWS, rank)]

    weighted = t[tuned_on] / np.sqrt(len(tuned_on) * (1 + remote[tuned_on, None]))
    _, sizes, axes = np.linalg.svd(weighted, full_matrices=False)
    axes = axes[: np.clip(np.sum(sizes > NEGLIGIBLE), 1, MOST_COMBINATIONS)]
    values, bends = t @ axes.T, _bends_to_try(solved, usual)
    kernels = [
        tune_kernel(standardised(*bend)[0][tuned_on], values[tuned_on], remote[tuned_on])
        for bend in bends
    ]
    tuned, bend = min(zip(kernels, bends, strict=True), key=lambda pair: pair[0].loss)
    v, _, centre, rotation = standardised(*bend)
    process = fit_process(v, values, remote, tuned)
    return Emulator(
        positive,
        centre,
        rotation @ process.metric,
        process.trend,
        process.knots,
        process.weights,
        np.where(np.ptp(t, axis=0) > NEGLIGIBLE / 1000, axes / scale.weight, 0.0),
        scale.offset,
        scale.is_logged,
        process.roughness,
        process.level,
        scale.linear_range,
        scale.floor,
        bend[0],
        bend[1],
        tuned.amplitude,
        tuned.nugget,
    )


def _bends_to_try(solved: np.ndarray, usual: np.ndarray) -> list[tuple[Any, Any]]:
    """Return no bend, and one about where the solves crowd, as at a step beside a long shelf."""
    ordered, quarter = np.sort(solved, axis=0), len(solved) // 4
    widths = ordered[quarter:] - ordered[: len(solved) - quarter]
    centre = ordered[widths.argmin(axis=0) + quarter // 2, np.arange(solved.shape[1])]
    width = widths.min(axis=0)
    is_crowded = (width > 0) & (width < CROWDED * np.ptp(usual, axis=0))
    if not is_crowded.any():
        return [(0.0, UNBENT)]
    return [(0.0, UNBENT), (is_crowded * centre, np.where(is_crowded, 2 * width, UNBENT))]


def _bent(inputs: np.ndarray, centre: Any, scale: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return inputs that are compressed far from the centre, and the slopes of that."""
    ratio = (inputs - centre) / scale
    return scale * np.arcsinh(ratio), 1 / np.sqrt(1 + ratio**2)


class _OutputScale(NamedTuple):
    """The scale on which outputs are fitted. A unit changes the log density by about 1."""

    is_logged: np.ndarray
    floor: np.ndarray
    offset: np.ndarray
    weight: np.ndarray
    linear_range: np.ndarray

    @classmethod
    def of(cls, outputs: np.ndarray, typical: Typical) -> "_OutputScale":
        is_logged = (outputs >= 0).all(axis=0) & (typical.outputs >= 0).all(axis=0)
        # The floor spares the fit the many decades of a curve that is too small to matter.
        size = np.abs(typical.outputs).max(axis=0) + np.median(np.abs(outputs), axis=0)
        least_change = 1 / np.quantile(typical.sensitivity, 0.9, axis=0, method="higher")
        floor = is_logged * (
            np.clip(least_change / 10, 1e-4 * np.median(typical.outputs, axis=0), size) + 1e-300
        )
        w = logged(typical.outputs + floor, is_logged)
        stretch = np.where(is_logged, typical.outputs + floor, 1.0)
        weight = np.quantile(typical.sensitivity * stretch, 0.75, axis=0, method="higher")
        weight, (low, offset, high) = (
            np.clip(weight, 1e-90, 1e90),
            np.quantile(w, [0.16, 0.5, 0.84], 0),
        )
        return cls(
            is_logged, floor, offset, weight, COMPRESSION * np.maximum(1 / weight, (high - low) / 2)
        )

    def standardised(self, outputs: np.ndarray) -> np.ndarray:
        change = logged(outputs + self.floor, self.is_logged) - self.offset
        ratio = np.clip(change / self.linear_range, -1e100, 1e100)
        return self.weight * self.linear_range * np.arcsinh(ratio)


def logged(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return a copy with the logs of some columns."""
    return np.log(values, out=values.astype(np.float64), where=where, dtype=np.float64)


def _count(rule: tuple[int, int, int], rank: int) -> int:
    least, per_input, most = rule
    return min(least + per_input * rank, most)


def _beyond(rows: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Return the square of how far each row is beyond most typical ones, as a multiple of those."""
    reach = np.quantile(np.linalg.norm(typical, axis=1), 0.9) + 1
    return np.clip(np.linalg.norm(rows, axis=1) / reach - 1, 0, 1e3) ** 2


def _principal_axes(centred: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the columns' scales, and at most `rank` axes of their correlations, with their sds."""
    scale = np.sqrt(np.mean(centred**2, axis=0))
    scale[np.ptp(centred, axis=0) <= 1e-13 * np.minimum(scale, 1)] = np.inf  # a constant input
    _, sizes, axes = np.linalg.svd(centred / scale / np.sqrt(len(centred)), full_matrices=False)
    kept = np.flatnonzero(sizes > 1e-6)[:rank]
    return scale[:, None], axes[kept].T, sizes[kept]


def _whitening(centred: np.ndarray, rank: int) -> np.ndarray:
    """Return the matrix that takes rows to at most `rank` coordinates with a mean square of 1."""
    scale, axes, sizes = _principal_axes(centred, rank)
    return axes / sizes / scale


def _partial_whitening(centred: np.ndarray, rank: int) -> np.ndarray:
    """Go halfway to that. A solver bends in its own inputs, and across the posterior's ridges."""
    scale, axes, sizes = _principal_axes(centred, rank)
    turned = axes / np.sqrt(sizes)
    varies = np.isfinite(scale[:, 0])
    return (turned @ axes[varies].T if len(sizes) == varies.sum() else turned) / scale
