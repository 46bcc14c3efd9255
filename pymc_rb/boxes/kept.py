"""One application of a black box, and the file that keeps its solves.

The function may have been edited since they were written. So some are made again before any is used
or added to, and more now and then while calls are answered from the file.
"""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle
import numpy as np

from pymc_rb.boxes.agreement import Agreement
from pymc_rb.boxes.errors import Untrustworthy
from pymc_rb.boxes.function import Bound, Container, Function, Held, Input
from pymc_rb.stored.solves_file import Solve, SolvesFile

Arrays = Sequence[np.ndarray]
Call = Callable[[Arrays], Arrays]

VERIFIED = 4  # solves, from the first to the latest
TOLERANCE = 1e-5  # of a result's largest value, as a table may have been printed to six digits
CHECK_GROWTH = 2.0
IDLE_SECONDS = 10.0  # without a call, in which the user may have edited the function


class KeptSolves:
    """The rows of a file that have the same constant arguments as a `function`."""

    def __init__(self, file: SolvesFile, function: Function, name: str) -> None:
        self.file, self._name = file, name
        self._constants = digest_of_constants(function.positional, function.keywords)
        self.doubt()

    def doubt(self) -> None:
        """Trust nothing from now on until it has been verified again."""
        self._is_verified, self._agreement = False, Agreement(CHECK_GROWTH)
        self._used_at = time.monotonic()

    def verify(self, call: Call, data: dict[int, Any] | None = None) -> None:
        """Make a few of the calls again, of those that have these `data` among their inputs."""
        if self._is_verified:
            return
        numbers = self.file.numbers(self._constants, data)
        for stretch in np.array_split(numbers[::-1], VERIFIED):
            if solve := next(filter(_has_succeeded, self.file.read(stretch)), None):
                self._compare(solve, call(solve.inputs), call)
        self._is_verified = True

    def add(self, inputs: Arrays, outputs: Arrays) -> None:
        """Write a solve to the file."""
        self.file.append([Solve(self._constants, inputs, outputs)])
        self._used_at = time.monotonic()

    def answer(self, inputs: Arrays, call: Call) -> list[np.ndarray]:
        """Return a call's outputs, from the file if it has them and the function is not random."""
        if time.monotonic() > self._used_at + IDLE_SECONDS:
            self.doubt()
        self.verify(call)
        known = None if self._agreement.is_broken else self.file.find(self._constants, inputs)
        if known is None:
            self.add(inputs, outputs := call(inputs))
        elif self._agreement.allows_reuse():
            outputs = known.outputs
        else:
            self._compare(known, outputs := call(inputs), call)
            self._agreement.compare(outputs, outputs)
        self._used_at = time.monotonic()
        return list(outputs)

    def earlier(self, bound: Bound, last: int) -> Iterator[tuple[Arrays, Arrays]]:
        """Yield the varying inputs and the outputs of a box's rows, from number `last` back."""
        numbers = [own for own in self.file.numbers(self._constants, bound.data) if own <= last]
        for solve in self.file.read(reversed(numbers)):
            yield bound.varying(solve.inputs), solve.outputs

    def _compare(self, known: Solve, fresh: Arrays, call: Call) -> None:
        if self._agreement.is_broken or _are_close(known.outputs, fresh):
            return
        if any(not _are_close(fresh, call(known.inputs)) for _ in range(VERIFIED)):
            self._agreement.is_broken = True  # it is random
            return
        raise Untrustworthy(
            f"{self._name} has changed since the solves in {self.file.path} were made. For the "
            f"inputs {_brief(known.inputs)} it gives {_brief(fresh)}, and the file has "
            f"{_brief(known.outputs)}. The file is unchanged. Restore the function, or give "
            "solves= a new path."
        )


def digest_of_constants(positional: Sequence[Any], keywords: dict[str, Any]) -> str:
    """Return one of all that a function is given beside its positional inputs."""
    others = [_plain(place) for place in positional if not isinstance(place, Input)]
    others += [(name, _plain(keywords[name])) for name in sorted(keywords)]
    if not others:
        return ""
    try:
        return hashlib.sha256(cloudpickle.dumps(others, 4)).hexdigest()[:32]
    except Exception as error:  # pickling has no one way to fail
        raise TypeError(
            "With solves=, a call is known by its arguments, and one of these cannot be pickled "
            f"({error}). Let the function reach that object by itself."
        ) from error


def _plain(place: Any) -> Any:
    if isinstance(place, Container):
        return place.keys, list(map(_plain, place.items))
    if isinstance(place, Held):
        value = place.value if place.array is None else place.array
        is_numbers = type(value) is np.ndarray and value.dtype.kind in "biuf"
        return repr(value.shape).encode() + value.astype(float).tobytes() if is_numbers else value
    return f"input {place.index}"


def _has_succeeded(solve: Solve) -> bool:
    return all(np.isfinite(output).any() for output in solve.outputs)


def _are_close(first: Arrays, second: Arrays) -> bool:
    return [a.shape for a in first] == [a.shape for a in second] and all(
        np.allclose(a, b, 0, TOLERANCE * np.abs(a[np.isfinite(a)]).max(initial=0), equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )


def _brief(arrays: Arrays) -> str:
    return ", ".join(np.array2string(np.asarray(own), threshold=6) for own in arrays)
