"""A cheap stand-in for one box: a linear trend plus a Gaussian process.

    inputs -> logs, if positive -> standardised -> trend + process -> basis -> exp, if positive

The outputs share one kernel, which has a length for each input. They are reduced to the
few combinations that the log density is sensitive to, so a long curve costs little more to fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import distance

NEGLIGIBLE = 1e-3  # in log density: combinations of outputs that change it less are left out
MOST_COMBINATIONS = 64
TUNING_POINTS, PER_INPUT = 250, 12  # on which the kernel is tuned, at a cost like their cube
# The lengths are in sds of the inputs. The nugget is for jumps and for a solver's tolerance.
LOG_LENGTHS, LOG_NUGGET = (np.log(0.2), np.log(300.0)), (np.log(1e-9), 0.0)


class Emulator(NamedTuple):
    """The fitted arrays. With no `knots` it is the trend alone."""

    log_inputs: np.ndarray
    centre: np.ndarray
    whiten: np.ndarray  # which also divides by the kernel's lengths
    trend: np.ndarray
    knots: np.ndarray
    weights: np.ndarray
    basis: np.ndarray
    offset: np.ndarray
    log_outputs: np.ndarray

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return a row of outputs for each row of inputs, and a function for the chain rule.

        That function takes slopes in those outputs, and returns the slopes in the inputs.
        """
        v = (logged(inputs, self.log_inputs) - self.centre) @ self.whiten
        kernel = _kernel(v, self.knots)
        outputs = self.offset + (v @ self.trend + kernel @ self.weights) @ self.basis
        np.exp(outputs, out=outputs, where=self.log_outputs)

        def pull_back(slopes: np.ndarray) -> np.ndarray:
            slopes = np.where(self.log_outputs, slopes * outputs, slopes) @ self.basis.T
            pulls = kernel * (slopes @ self.weights.T)
            slopes = slopes @ self.trend.T + pulls @ self.knots - pulls.sum(axis=1)[:, None] * v
            return slopes @ self.whiten.T / np.where(self.log_inputs, inputs, 1.0)

        return outputs, pull_back


def fit_line(inputs: np.ndarray, outputs: np.ndarray, positive: np.ndarray, rank: int) -> Emulator:
    """Return the plane through the first point that best fits the others.

    `positive` marks the inputs that always are. They span at most `rank` directions.
    """
    log_outputs = (outputs > 0).all(axis=0)
    u, w = logged(inputs, positive), logged(outputs, log_outputs)
    whiten = whitening(u[1:] - u[0], rank)
    slopes = np.linalg.lstsq((u[1:] - u[0]) @ whiten, w[1:] - w[0])[0]
    trend, none = np.eye(len(slopes)), np.zeros((0, len(slopes)))
    return Emulator(positive, u[0], whiten, trend, none, none, slopes, w[0], log_outputs)


def fit_process(
    inputs: np.ndarray, outputs: np.ndarray, positive: np.ndarray, rank: int, slopes: np.ndarray
) -> Emulator:
    """Return the trend and the process. `slopes` say how much each output matters."""
    log_outputs = (outputs > 0).all(axis=0)
    u, w = logged(inputs, positive), logged(outputs, log_outputs)
    centre, offset = u.mean(axis=0), w.mean(axis=0)
    w -= offset
    whiten = whitening(u - centre, rank)
    if whiten.shape[1] == u.shape[1]:  # a solver bends in some of its own inputs, not in mixtures
        whiten = np.diag(1 / u.std(axis=0))
    v = (u - centre) @ whiten
    scores, basis = _combinations(w, slopes * np.where(log_outputs, np.exp(offset), 1.0))
    trend = np.linalg.lstsq(v, scores)[0]
    rest, every = scores - v @ trend, len(v) // (TUNING_POINTS + PER_INPUT * v.shape[1]) + 1
    lengths, nugget = _tuned_kernel(v[::every], rest[::every])
    knots = v / lengths
    covariance = _kernel(knots, knots) + nugget * np.eye(len(v))
    weights = linalg.cho_solve(linalg.cho_factor(covariance), rest)
    trend, whiten = trend * lengths[:, None], whiten / lengths
    return Emulator(positive, centre, whiten, trend, knots, weights, basis, offset, log_outputs)


def whitening(centred: np.ndarray, rank: int) -> np.ndarray:
    """Return the matrix that takes rows to at most `rank` coordinates with a mean square of 1."""
    scale = np.sqrt(np.mean(centred**2, axis=0))
    scale[scale < 1e-13] = np.inf  # an input that is constant, but for rounding
    _, sizes, axes = np.linalg.svd(centred / scale / np.sqrt(len(centred)), full_matrices=False)
    kept = np.flatnonzero(sizes > 1e-6)[:rank]
    return axes[kept].T / sizes[kept] / scale[:, None]


def logged(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return a copy with the logs of some columns."""
    return np.log(values, out=values.astype(np.float64), where=where, dtype=np.float64)


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * distance.cdist(first, second, "sqeuclidean"))


def _combinations(centred: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal components' scores, in units of log density, and the way back."""
    weighted = centred * np.minimum(np.nan_to_num(slopes), 1e100)
    variances, axes = np.linalg.eigh(weighted @ weighted.T)
    # Rounding in that product hides any variance far below the largest.
    least = max(NEGLIGIBLE**2 * len(centred), 1e-14 * variances[-1])
    kept = np.flatnonzero(variances > least)[-MOST_COMBINATIONS:]
    sizes = np.sqrt(variances[kept])
    return axes[:, kept] * sizes, (axes[:, kept] / sizes).T @ centred


def _tuned_kernel(v: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the lengths and the nugget of greatest marginal likelihood, for a shared amplitude."""
    count, size = v.shape
    if not values.any():
        return np.ones(size), 1.0

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        knots, nugget = v / np.exp(logs[:-1]), np.exp(logs[-1])
        kernel = _kernel(knots, knots)
        factor = linalg.cho_factor(kernel + nugget * np.eye(count))
        inverse = linalg.cho_solve(factor, np.eye(count))
        weights = inverse @ values
        squares = np.vdot(weights, values)
        in_kernel = (inverse - count / squares * weights @ weights.T) / 2
        pulls = in_kernel * kernel
        in_lengths = 2 * (pulls.sum(axis=1) @ knots**2 - np.sum(knots * (pulls @ knots), axis=0))
        value = count / 2 * np.log(squares) + np.log(np.diag(factor[0])).sum()
        return value / count, np.append(in_lengths, nugget * np.trace(in_kernel)) / count

    start = np.append(np.full(size, np.log(2 * np.sqrt(size))), np.log(1e-5))
    bounds, options = [*[LOG_LENGTHS] * size, LOG_NUGGET], {"maxfun": 40, "ftol": 1e-4}
    logs = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x
    # Rounded, so that the optimiser's last bits do not change the emulator.
    *lengths, nugget = np.exp(np.round(logs, 2))
    return np.array(lengths), nugget
