"""`Solves`: reading and adding to the file of a black box's solves."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_rb.boxes.function import LARGE_BYTES, Held, Input
from pymc_rb.boxes.kept import digest_of_constants
from pymc_rb.boxes.results import plain_numbers
from pymc_rb.stored.solves_file import Solve, SolvesFile


class Solves:
    """The solves that ``black_box(function, solves=path)`` keeps. ``len`` gives their number.

    Parameters
    ----------
    path : str or path
        The file is made when the first solve is added.

    Examples
    --------
    >>> Solves("growth.solves").add([rates], curves)  # from a cluster's earlier runs
    >>> Solves("growth.solves").to_xarray()
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._file = SolvesFile(path)

    def __len__(self) -> int:
        return len(self._file)

    def __repr__(self) -> str:
        return f"Solves({str(self._file.path)!r}), with {len(self):,}"

    def add(self, inputs: Sequence[Any], outputs: Any, /, **keywords: Any) -> None:
        """Add solves that were made elsewhere. If anything is wrong with them, none is added.

        Parameters
        ----------
        inputs : list of arrays
            One for each positional argument of the function, with a first axis of solves.
        outputs : array, or tuple of arrays
            With that axis too. A tuple is for a function with several results. NaN marks a failure.
        **keywords
            The function's keyword arguments, which were the same in all these solves.
        """
        if not (isinstance(inputs, list | tuple) and inputs):
            raise TypeError(
                "inputs must be a list with an array for each argument of the function, as in "
                f"add([rates], curves); got {type(inputs).__name__}."
            )
        arguments = list(map(_table, inputs))
        results = list(map(_table, outputs if isinstance(outputs, tuple) else [outputs]))
        if len({own.shape[:1] for own in arguments + results}) > 1 or not results[0].ndim:
            raise ValueError(
                "Every array needs a first axis of solves, of one length. The inputs have shapes "
                f"{[own.shape for own in arguments]}, and the outputs "
                f"{[own.shape for own in results]}. Transpose any that has a column for each "
                "solve, and repeat an argument that was the same in all."
            )
        if any(np.isnan(own).any() for own in arguments):
            raise ValueError("Some inputs are NaN. Leave those solves out.")
        solves = [
            _solve([own[row] for own in arguments], [own[row] for own in results], keywords)
            for row in range(len(results[0]))
        ]
        if solves:
            self._refuse_other_shapes(solves[0])
            self._file.append(solves)

    def to_xarray(self) -> xr.Dataset:
        """Return all solves, as ``input_0``, ``output_0`` and so on along a dimension ``solve``.

        Shorter arrays, and the results of a failure, are filled with NaN. The coordinate
        ``constants`` is equal for solves whose other arguments, such as keywords, were equal.
        """
        solves, arrays = list(self._file.read(self._file.numbers())), {}
        for kind, rows in [
            ("input", [own.inputs for own in solves]),
            ("output", [own.outputs for own in solves]),
        ]:
            for index in range(max(map(len, rows), default=0)):
                name = f"{kind}_{index}"
                values = _stacked([row[index] if index < len(row) else np.nan for row in rows])
                dims = [f"{name}_dim_{axis}" for axis in range(values.ndim - 1)]
                arrays[name] = ["solve", *dims], values
        constants = np.array([own.constants for own in solves], str)
        return xr.Dataset(
            arrays, {"solve": np.arange(len(solves)), "constants": ("solve", constants)}
        )

    def _refuse_other_shapes(self, new: Solve) -> None:
        def axes(solve: Solve) -> list[Any]:
            return [[np.shape(own) for own in side] for side in solve[1:]]

        old = self._file.read(self._file.numbers(new.constants))
        shapes = {repr(axes(own)) for own in old if np.isfinite(own.outputs[0]).any()}
        if shapes and repr(axes(new)) not in shapes:
            raise ValueError(
                f"Each of these solves has inputs and outputs of shapes {axes(new)}, and those in "
                f"{self._file.path} have {min(shapes)}. Reshape them, or choose another path."
            )


def _table(values: Any) -> np.ndarray:
    try:
        return np.array(plain_numbers(values, "The table"), np.float64)
    except ValueError:
        raise ValueError("A table's rows differ in length. Fill short ones with NaN.") from None


def _solve(
    arguments: list[np.ndarray], results: list[np.ndarray], keywords: dict[str, Any]
) -> Solve:
    """Large arguments are constants, as they are to a black box."""
    places = [Held(own, own) if own.nbytes > LARGE_BYTES else Input(0) for own in arguments]
    constants = digest_of_constants(places, {name: Held(own) for name, own in keywords.items()})
    return Solve(constants, [own for own in arguments if own.nbytes <= LARGE_BYTES], results)


def _stacked(rows: list[Any]) -> np.ndarray:
    axes = max(map(np.ndim, rows))
    shape = np.max([np.shape(own) for own in rows if np.ndim(own) == axes], axis=0).astype(int)
    table = np.full(
        (len(rows), *shape), np.nan, np.result_type(float, *{np.asarray(own).dtype for own in rows})
    )
    for index, own in enumerate(rows):
        where: tuple[Any, ...] = (index, *map(slice, np.shape(own)))
        table[where] = own
    return table
