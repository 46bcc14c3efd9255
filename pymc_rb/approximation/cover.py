"""Covering draws with Gaussians, in whose coordinates a sampler can take long steps."""

import numpy as np

MOST_GAUSSIANS = 32
CUT_LOSS = 0.1  # in mean log density, by cutting a Gaussian in two; the halves then overlap again


def split_groups(x: np.ndarray, groups: list[np.ndarray]) -> list[np.ndarray]:
    """Cut groups of rows in two, for as long as two Gaussians fit one of them clearly better."""
    size = x.shape[1]
    least_gain = (size + 1) * (
        size + 2
    ) / 2 + 10  # a little over what one more Gaussian gains by chance
    cuts = [_best_cut(x[rows], least_gain) for rows in groups]
    while len(groups) < MOST_GAUSSIANS:
        best = int(np.argmax([gain for gain, _ in cuts]))
        if cuts[best][0] < least_gain:
            break
        rows, side = groups[best], cuts.pop(best)[1]
        groups = [*groups[:best], *groups[best + 1 :], rows[side], rows[~side]]
        cuts += [_best_cut(x[rows], least_gain) for rows in groups[-2:]]
    return groups


def _best_cut(x: np.ndarray, least_gain: float) -> tuple[float, np.ndarray]:
    """Return the gain in log likelihood of the best cut at a coordinate's mean, and its sides."""
    (count, size), sides = x.shape, (x > x.mean(axis=0)).T
    least = 3 * (size + 2)
    sides = sides[(sides.sum(axis=1) >= least) & ((~sides).sum(axis=1) >= least)]
    if not len(sides) or count < least_gain:  # too few to place two Gaussians
        return -np.inf, np.zeros(count, bool)
    u = np.linalg.qr(x - x.mean(axis=0))[0] * np.sqrt(count)
    gains = np.full(len(sides), CUT_LOSS * count)
    for index, side in enumerate(sides):
        for half in (u[side], u[~side]):
            log_volume = np.linalg.slogdet(covariance(half, 0.1))[1] / 2
            gains[index] += len(half) * (np.log(len(half) / count) - log_volume)
    return float(gains.max()), sides[gains.argmax()]


def covariance(rows: np.ndarray, prior_draws: float) -> np.ndarray:
    """Return it, shrunk to the identity as if by so many more rows."""
    rows = rows - rows.mean(axis=0)
    return (rows.T @ rows + prior_draws * np.eye(rows.shape[1])) / (len(rows) + prior_draws)


def fitted_root(root: np.ndarray, x: np.ndarray, gradient: np.ndarray | None = None) -> np.ndarray:
    """Return the Cholesky factor for some draws, with an earlier `root` as the prior guess.

    Given gradients, the covariance C solves C G C = X, for the covariances G of those and X of the
    draws. That is exact for a Gaussian from any number of draws above its dimension.
    """
    prior_draws = 1 + min(x.shape[1] / 40, 1) * x.shape[1]
    found = covariance(np.linalg.solve(root, x.T).T, prior_draws)
    if gradient is not None:
        slopes = gradient @ root
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        slopes *= np.minimum(3 * np.quantile(lengths, 0.9) / lengths, 1.0)  # as beside a wall
        of_slopes = covariance(slopes, prior_draws)
        half, inverse_half = _power(of_slopes, 0.5), _power(of_slopes, -0.5)
        found = inverse_half @ _power(half @ found @ half, 0.5) @ inverse_half
    # Rounded, so that the gradients' last bits do not change the result.
    return triangular(root @ _power(found, 0.5).astype(np.float32))


def triangular(root: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor, so that a jump between like modes matches like with like."""
    lower = np.linalg.qr(root.T, mode="r").T
    return lower * np.sign(np.diag(lower))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-14 * values[-1]) ** power) @ axes.T
