"""The scalar elements that a plot shows, with their labels, weights and statistics."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_rb.estimation import statistics
from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.methods import check_method
from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.reporting.draws import Columns, Draws, element_labels, series_of


class Elements:
    """All elements of some draws, refusing more than `most` and any that cannot be drawn."""

    def __init__(self, draws: Draws, labeller: Any, method: str, most: int) -> None:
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

    def samples(self) -> list[WeightedSample]:
        """Return each element's weighted draws."""
        found = []
        for values in self.series:
            h = values[None].astype(float)
            fresh_noise = bool(self.draws.run.changes_while_held(h)[0])
            found.append(WeightedSample(h, self.draws.estimator(self.method, fresh_noise).weights))
        return found

    def means(self, method: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the means that `summary` gives, and their MCSEs."""

        def compute(estimator: Estimator, h: np.ndarray) -> Columns:
            return statistics.mean(estimator, h)._asdict()

        results = self.draws.evaluate(method or self.method, compute).values()
        estimate, mcse = (np.concatenate([r[key] for r in results]) for key in ("estimate", "mcse"))
        return estimate, mcse

    def references(self, ref_val: Any) -> np.ndarray:
        """Return a reference value, or NaN, for each element."""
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
