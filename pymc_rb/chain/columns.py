"""The record as PyMC sampler statistics."""

from typing import Any

import numpy as np

from pymc_rb.model.block import Block
from pymc_rb.model.normalisation import Normalisation
from pymc_rb.stored import record, report
from pymc_rb.stored.record import Rows

# pm.Metropolis's own, with its dtype: PyMC stacks statistics of one name across steps.
_STOCK = ("accept", "accepted", "scaling")


class Columns:
    """The names, dtypes and shapes under which one block's record is stored."""

    def __init__(
        self, block: Block, reports: bool, more: dict[str, tuple[Any, list[int]]] | None = None
    ) -> None:
        """`more` replaces the three vectors that record a single proposal."""
        suffix = record.block_suffix(block.names) if block.others else ""
        fields: dict[str, tuple[Any, list[int]]] = {
            f: (dtype, []) for f, dtype in record.SCALARS.items()
        }
        fields |= {f: (np.float64, [block.size]) for f in record.VECTORS} if more is None else more
        fields |= {report.FIELD: (np.float32, [report.LENGTH])} if reports else {}
        self._names = {field: record.stat_name(field, suffix) for field in fields}
        self.dtypes_shapes = {self._names[field]: layout for field, layout in fields.items()}
        self.dtypes_shapes |= {name: (np.float64, []) for name in _STOCK}
        self._normalisation = None if block.others else Normalisation(block.model)
        self.dtypes_shapes |= {name: (type(value), []) for name, value in self.constants().items()}

    def constants(self) -> dict[str, np.generic]:
        """Return the statistics that describe the model, and so are the same on every draw."""
        if (found := self._normalisation) is None:
            return {}
        flags = [record.doubt_field(reason, name) for name, reason in found.doubts.items()]
        flags += map(record.renormalised_field, found.renormalised)
        fields: dict[str, np.generic] = dict.fromkeys(flags, np.True_)
        if found.renormalised:
            value, error = map(np.float64, found.log_mass())
            fields |= {record.PRIOR_MASS: value, record.PRIOR_MASS_ERROR: error}
        return {record.stat_name(field): value for field, value in fields.items()}

    def declare(self, step: Any) -> None:
        """Tell PyMC's backends. The in-memory one takes a vector only as a subarray dtype."""
        step.stats_dtypes_shapes = dict(self.dtypes_shapes)
        step.stats_dtypes = [
            {
                name: np.dtype((dtype, tuple(shape))) if shape else dtype
                for name, (dtype, shape) in self.dtypes_shapes.items()
            }
        ]

    def __call__(self, rows: Rows) -> dict[str, np.ndarray]:
        """Return the rows under their stored names."""
        columns = {name: rows[field] for field, name in self._names.items()}
        columns["accept"] = rows["acceptance"]
        columns["accepted"] = rows["accepted"].astype(np.float64)
        columns["scaling"] = rows["scaling"]
        for name, value in self.constants().items():
            columns[name] = np.full(len(rows["draw"]), value)
        return columns
