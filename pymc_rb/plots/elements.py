"""The scalar elements that a plot shows, with their labels, weights and statistics."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_rb.estimation import circular, statistics
from pymc_rb.estimation.errors import convergence
from pymc_rb.estimation.methods import check_method
from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.numerics.angles import wrapped
from pymc_rb.results import emulated
from pymc_rb.results.draws import Columns, Draws, element_labels, series_of
from pymc_rb.results.reliability import warn_if_unreliable


class Part(NamedTuple):
    """An element's draws in one mode, that mode's share, and how many of them are effective."""

    mode: int
    sample: WeightedSample
    share: float
    effective: float


def add_caveats(axes: np.ndarray, draws: Draws, method: str) -> None:
    """Warn as estimates do, and write on the figure if its draws are emulated."""
    warn_if_unreliable(draws, method, {})
    if (audit := draws.run.audit) is not None:
        names = [name for name in emulated.misfits(draws.stats, audit) if name in draws.data]
        note = f"Emulated draws: {len(audit.ratio):,} of {audit.solved.size:,} were solved."
        note += f" Emulated values: {', '.join(names)}." if names else ""
        axes.flat[0].figure.supxlabel(note, fontsize="small", parse_math=False, usetex=False)


class Elements:
    """All elements of some draws, refusing more than `most` and any that cannot be drawn."""

    def __init__(
        self, draws: Draws, labeller: Any, method: str, most: int, circ_var_names: Any = None
    ) -> None:
        check_method(method)
        self.draws, self.method = draws, method
        variables = list(draws.data.data_vars.values())
        self.series = [values for variable in variables for values in series_of(variable)]
        if not 0 < len(self.series) <= most:
            raise ValueError(
                f"That would be {len(self.series)} elements. Choose 1 to {most} with var_names= "
                "or coords=."
            )
        self.labels = [label for v in variables for label in element_labels(v, labeller)]
        if bad := [
            x for x, h in zip(self.labels, self.series, strict=True) if not np.isfinite(h).all()
        ]:
            raise ValueError(
                f"{bad} have draws that are not finite. Leave them out with var_names=."
            )
        self._angles = draws.angles(circ_var_names)
        self._circular = np.array([v.name in self._angles for v in variables for _ in series_of(v)])
        if self._angles:  # each is shown in one piece, on an axis that may go beyond pi
            rows = np.flatnonzero(self._circular)
            h = circular.unwrapped(np.array(self.series)[rows], self.means()[0][rows])
            for row, values in zip(rows, h, strict=True):
                self.series[row] = values

    def samples(self) -> list[WeightedSample]:
        """Return each element's weighted draws."""
        return [WeightedSample(h.astype(float), self._weights(h)) for h in self.series]

    def parts(self, element: int) -> list[Part]:
        """Return an element's draws in each mode that has weight."""
        h, modes = self.series[element], self.draws.modes
        weights = self._weights(h)
        if modes.any():  # a slow exchange between modes says nothing of the draws within them
            ess = len(np.unique(h)) / 2
        else:
            ess = np.fmin(convergence.mixing(h[None].astype(float)).ess[0], h.size)
        parts = []
        for mode in range(modes.max() + 1):
            if (own := weights[modes == mode]).any():
                effective = ess * own.sum() ** 2 / (own @ own) / h.size
                sample = WeightedSample(h[modes == mode].astype(float), own / own.mean())
                parts.append(Part(mode, sample, own.sum() / h.size, max(effective, 1.0)))
        return parts

    def _weights(self, h: np.ndarray) -> np.ndarray:
        fresh_noise = bool(self.draws.run.changes_while_held(h[None].astype(float))[0])
        return self.draws.estimator(self.method, fresh_noise).weights

    def means(self, method: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the means that `summary` gives, and their MCSEs."""

        def evaluate(mean: Any, names: Any) -> dict[Any, Columns]:
            return self.draws.evaluate(
                method or self.method, lambda *given: mean(*given)._asdict(), names=names
            )

        found = evaluate(statistics.mean, None)
        results = (found | (evaluate(circular.mean, self._angles) if self._angles else {})).values()
        estimate, mcse = (np.concatenate([r[key] for r in results]) for key in ("estimate", "mcse"))
        return estimate, mcse

    def references(self, ref_val: Any) -> np.ndarray:
        """Return a reference value, or NaN, for each element."""
        values = self._references(ref_val).copy()
        for row in np.flatnonzero(self._circular):
            middle = (self.series[row].min() + self.series[row].max()) / 2
            values[row] = middle + wrapped(values[row] - middle)
        return values

    def _references(self, ref_val: Any) -> np.ndarray:
        variables = self.draws.data.data_vars
        try:
            if not isinstance(ref_val, Mapping):
                return np.broadcast_to(np.asarray(ref_val, float), len(self.series))
            if set(ref_val) <= set(variables) | set(self.draws.posterior.data_vars):
                shapes = {name: variable.shape[2:] for name, variable in variables.items()}
                parts = (
                    np.broadcast_to(ref_val.get(n, np.nan), s).ravel() for n, s in shapes.items()
                )
                return np.concatenate(list(parts), dtype=float)
        except (TypeError, ValueError):
            pass
        raise ValueError(
            f"ref_val must be a number, one for each of the {len(self.series)} elements, or a dict "
            f"by the names {list(variables)} with each one's shape; got {ref_val!r}."
        )
