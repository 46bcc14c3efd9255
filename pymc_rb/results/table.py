"""Printing a summary with the digits that its errors support."""

import html
import math
from typing import Any

import pandas as pd

_IN_UNITS = ("mean", "sd", "median", "mad", "hdi", "eti")
_ESS_NOTE = (
    "ess_bulk and ess_tail say how many independent draws would be as precise as the weighted "
    "estimates."
)
_NOISE_NOTE = (
    "The log density was sampled as noisy, with an sd of about {:.2g}. The estimates assume that "
    "the likelihood is an unbiased estimate."
)


def cost_in_words(warm_up: int, after: int) -> str:
    """Say what a run cost."""
    return f"Likelihood calls: {warm_up:,} in warm-up and {after:,} after."


class SummaryTable(pd.DataFrame):
    """A DataFrame at full precision, which prints rounded and names its method."""

    @property
    def _constructor(self) -> type["SummaryTable"]:
        return SummaryTable

    def __repr__(self) -> str:
        text = self._shown().to_string(max_rows=pd.get_option("display.max_rows"))
        return f"{text}\n{self._footer()}".rstrip()

    def _repr_html_(self) -> str:
        table = self._shown().to_html(max_rows=pd.get_option("display.max_rows"), notebook=True)
        footer = html.escape(self._footer()).replace("\n", "<br>")
        return f"{table}<p>{footer}</p>"

    def _footer(self) -> str:
        if "method" not in self.attrs:
            return ""
        lines = [f"Estimates are {self.attrs['method']}: {self.attrs['reason']}."]
        if self.attrs["method"] != "plain" and "ess_bulk" in (*self.columns, *self.index):
            lines.append(_ESS_NOTE)
        if "warmup_evaluations" in self.attrs:
            lines.append(cost_in_words(self.attrs["warmup_evaluations"], self.attrs["evaluations"]))
        if "noise_sd" in self.attrs:
            lines.append(_NOISE_NOTE.format(self.attrs["noise_sd"]))
        lines += [self.attrs[key] for key in ("warmup", "modes") if key in self.attrs]
        return "\n".join(lines)

    def _shown(self) -> pd.DataFrame:
        rows = [dict(zip(self.columns, row, strict=True)) for row in self.to_numpy().tolist()]
        cells = [[_format(column, row) for column in self.columns] for row in rows]
        return pd.DataFrame(cells, self.index, self.columns)


class LongSummaryTable(SummaryTable):
    """The same, with a row per statistic and element, and a column per variable."""

    @property
    def _constructor(self) -> type["LongSummaryTable"]:
        return LongSummaryTable

    def _shown(self) -> pd.DataFrame:
        shown = pd.DataFrame(self).astype(object)
        element = shown.groupby(level=0).cumcount().to_numpy()
        for position, (_, column) in enumerate(self.items()):
            if column.dtype.kind == "f" and column.name not in self.attrs.get("dims", ()):
                rows: dict[int, dict[Any, Any]] = {}
                for index, (statistic, value) in zip(element, column.items(), strict=True):
                    rows.setdefault(index, {})[statistic] = value
                cells = zip(self.index, element, strict=True)
                shown.iloc[:, position] = [_format(name, rows[index]) for name, index in cells]
        return shown


def _format(column: Any, row: dict[Any, Any]) -> str:
    value, name = row[column], str(column)
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value)
    if name.startswith("ess_") or (name == "gain" and value >= 10):
        return f"{value:.0f}"
    if name in ("r_hat", "gain"):
        return f"{value:.2f}"
    if name.startswith("mcse_"):
        return f"{float(f'{value:.2g}'):g}"  # so that 150 is not written as 1.5e+02
    error = row.get(f"mcse_{name}")
    if error is None and name.startswith(_IN_UNITS):  # interval ends are far less precise
        error = 10 * row.get("mcse_mean", row.get("mcse_median", math.nan))
    if not (isinstance(error, float) and 0 < error < math.inf and value):
        return f"{value:.4g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    text = f"{value:#.{min(max(digits, 2), 16)}g}".rstrip(".")
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text
