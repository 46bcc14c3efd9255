"""Gaussian process regression, for many outputs that share one kernel.

    kernel = linear + exp(-r^2 / 2) + roughness * (1 + 2 r) / (1 + r)^2

The second term fits a smooth function from few points. The third is a mixture of Matern (3/2)
kernels of all lengths, so it follows kinks, and a steep rise beside a long plateau. The distance r
is taken after a linear map of the inputs. That map and all the weights maximise the marginal
likelihood.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from pymc_rb.numerics import heartbeat
from pymc_rb.numerics.compiling import compiled

MOST_KNOTS = 1200  # a prediction costs about 5 ns for each
TUNING_STEPS = 40  # and two more for each input
TURNING = 0.3  # the prior sd of each entry by which the map departs from a length for each input
NEGLIGIBLE = 0.01  # an error in the values that is not worth more knots
# The most variance, for a typical row and for each unit of remoteness, that may be put down to
# noise. Otherwise a cliff counts as noise, and the land beyond it seems as good as the land above.
MOST_NOISE = np.array([0.3, 2.0])
# The starts and bounds of the logs of: a length, roughness, the linear term, and the two noises.
_LOGS = np.log(
    [[1.0, 0.003, 100.0], [0.01, 1e-7, 1e4], [3.0, 1e-3, 1e5], [1e-4, 1e-9, 10], [1e-3, 1e-9, 100]]
)


class Process(NamedTuple):
    """With u = v @ `metric`, it is `level` + u @ `trend` + kernel(u, `knots`) @ `weights`."""

    metric: np.ndarray
    roughness: float
    level: np.ndarray
    trend: np.ndarray
    knots: np.ndarray
    weights: np.ndarray


class Kernel(NamedTuple):
    """The tuned numbers. The weights are relative to the `amplitude`, and a low `loss` is good."""

    metric: np.ndarray
    roughness: float
    linear: float
    nugget: float
    growth: float
    amplitude: float
    loss: float


def kernel(
    first: np.ndarray, second: np.ndarray, roughness: float, slope: bool = False
) -> np.ndarray:
    """Return it for each pair of rows; or its `slope` in minus half their squared distance."""
    products = first @ second.T
    _from_products(
        products,
        np.square(first).sum(axis=1),
        np.square(second).sum(axis=1),
        float(roughness),
        slope,
    )
    return products


@compiled
def _from_products(
    table: np.ndarray, first: np.ndarray, second: np.ndarray, roughness: float, slope: bool
) -> None:
    """Most of an emulator's time goes here, and a call of exp would make it 4 times slower."""
    for i in range(len(first)):
        for j in range(len(second)):
            square = max(first[i] + second[j] - 2 * table[i, j], 0.0)
            smooth, small = 1.0, -min(square, 100.0) / 256
            for order in range(11, 0, -1):  # exp(-square / 2), as the 128th power of a series
                smooth = 1 + smooth * small * (1 / order)
            for _ in range(7):
                smooth *= smooth
            near = 1 / (1 + math.sqrt(square))
            table[i, j] = smooth + roughness * near * (2 * near**2 if slope else 2 - near)


def fit_process(v: np.ndarray, values: np.ndarray, remote: np.ndarray, tuned: Kernel) -> Process:
    """Fit values at standardised points.

    A row's noise has a part that is in proportion to how `remote` it is, so that far points do not
    spoil the fit where it matters. The knots are the rows that the others cannot stand in for.
    """
    metric, roughness, linear, nugget, growth, amplitude, _ = tuned
    u, sd = v @ metric, np.sqrt(max(nugget, NEGLIGIBLE**2 / amplitude) + growth * remote)[:, None]
    weighted = kernel(u, u, roughness) / sd / sd.T
    factor, order, rank, _ = lapack.dpstrf(weighted, tol=1.0, lower=True)
    order, rank = order - 1, min(rank, MOST_KNOTS)
    factor, sd = np.tril(factor[:, :rank]), sd[order]
    # What the knots leave unexplained counts as noise, as in Snelson and Ghahramani (2006).
    unexplained = np.maximum(np.diag(weighted)[order] - np.square(factor).sum(axis=1), 0)
    lines = np.sqrt(linear) * _lines(v[order])
    table = np.hstack([factor, lines / sd, values[order] / sd]) / np.sqrt(1 + unexplained)[:, None]
    count = rank + lines.shape[1]
    upper = np.linalg.qr(np.vstack([table, np.eye(count, table.shape[1])]), mode="r")[:count]
    solution = linalg.solve_triangular(upper[:, :count], upper[:, count:])
    weights = np.linalg.solve(factor[:rank].T, solution[:rank]) / sd[:rank]
    level, slopes = np.sqrt(linear) * solution[rank], solution[rank + 1 :]
    trend = np.linalg.solve(metric, slopes) * np.sqrt(linear / max(v.shape[1], 1))
    return Process(metric, roughness, level, trend, u[order[:rank]], weights)


def variance(u: np.ndarray, knots: np.ndarray, roughness: float, nugget: float) -> np.ndarray:
    """Return what the knots leave unknown at each row, relative to the amplitude."""
    jitter = nugget + 1e-10 * (1 + roughness) * (1 + 1e-4 * np.square(knots).sum(axis=1))
    root = np.linalg.cholesky(kernel(knots, knots, roughness) + np.diag(jitter))
    known = linalg.solve_triangular(
        root, kernel(knots, u, roughness), lower=True, check_finite=False
    )
    return np.maximum(1 + roughness - np.square(known).sum(axis=0), 0)


def _lines(v: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(v)), v / np.sqrt(v.shape[1])])


def tune_kernel(v: np.ndarray, values: np.ndarray, remote: np.ndarray) -> Kernel:
    """Return the kernel under which the values are most likely."""
    count, size = v.shape
    lines, usual_length = _lines(v) @ _lines(v).T, 2 * np.sqrt(size)

    def unpacked(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        turn = np.eye(size) + TURNING * logs[size + 4 :].reshape(size, size)
        return turn, usual_length * np.exp(logs[:size]), np.exp(logs[size : size + 4])

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray, float]:
        heartbeat.beat()
        turn, lengths, (roughness, linear, nugget, growth) = unpacked(logs)
        u = v @ turn / lengths
        smooth = kernel(u, u, 0)
        both = kernel(u, u, roughness)
        slope = kernel(u, u, roughness, True)
        covariance = both + linear * lines
        rounding = np.diag(covariance) * (1e-12 + 1e-14 * np.square(u).sum(axis=1))
        noise = nugget + growth * remote + rounding
        factor = np.linalg.cholesky(covariance + np.diag(noise))
        inverse = np.tril(lapack.dpotri(factor, lower=True)[0])
        inverse += np.tril(inverse, -1).T
        weights = inverse @ values
        squares = max(np.vdot(weights, values), 1e-100)
        excess = np.maximum(np.log([nugget, growth] / MOST_NOISE * squares / count), 0)
        in_squares = count * (1 + 2 * excess.sum()) / squares
        in_kernel = (inverse - in_squares * weights @ weights.T) / 2
        pulls, own = in_kernel * slope, np.diag(in_kernel)
        in_u = 2 * (pulls @ u - pulls.sum(axis=1)[:, None] * u)
        in_weights = [
            np.vdot(in_kernel, both - smooth),
            linear * np.vdot(in_kernel, lines),
            nugget * own.sum() + count * excess[0],
            growth * own @ remote + count * excess[1],
        ]
        turns = logs[size + 4 :]
        in_turns = TURNING * (v.T @ in_u / lengths).ravel() + turns
        value = count / 2 * np.log(squares) + np.log(np.diag(factor)).sum() + turns @ turns / 2
        value += count * excess @ excess / 2
        gradient = np.concatenate([-(in_u * u).sum(axis=0), in_weights, in_turns])
        return value / count, gradient / count, squares / count

    table = np.vstack([_LOGS[[0] * size], _LOGS[1:], np.tile([0.0, -10, 10], (size**2, 1))])
    options = {"maxfun": TUNING_STEPS + 2 * size, "ftol": 1e-4}
    found = optimize.minimize(
        lambda logs: loss(logs)[:2], table[:, 0], jac=True, bounds=table[:, 1:], options=options
    )
    logs = np.round(found.x, 2)  # so that the optimiser's last bits do not change the emulator
    turn, lengths, (roughness, linear, nugget, growth) = unpacked(logs)
    value, _, amplitude = loss(logs)
    return Kernel(turn / lengths, roughness, linear, nugget, growth, amplitude, round(value, 2))
