"""The ways in which a run can go wrong."""

import traceback
from dataclasses import dataclass
from typing import Any

import cloudpickle

from pymc_rb.model.density import FAILED_AT, point_of


class ChainError(RuntimeError):
    """Some chains of `sample` failed.

    Attributes
    ----------
    errors : dict
        Each failed chain's own exception, by chain number. The first is also ``__cause__``.
    idata : InferenceData, DataTree or None
        The most draws that chains of equal length can hold. None if all failed in warm-up.
    partial : dict
        By chain number, all draws of each chain that `idata` cuts short or leaves out.
    """

    def __init__(
        self, errors: dict[int, Exception], idata: Any, partial: dict[int, Any] | None = None
    ) -> None:
        lines = []
        for chain, error in sorted(errors.items()):
            lines.append(
                f"In sampling, chain {chain} failed with {error!r}. {point_of(error)}".strip()
            )
        if any(FAILED_AT in line for line in lines):
            lines.append("If an exception means that a point is impossible, name it in reject_on=.")
        if idata is not None:
            lines.append("The draws so far are in this error's .idata.")
        super().__init__("\n".join(lines))
        self.errors, self.idata, self.partial = errors, idata, partial or {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ChainError, (self.errors, self.idata, self.partial)


class WorkerDied(RuntimeError):
    """A worker process ended in the middle of a task."""


class OutOfCalls(RuntimeError):
    """A chain has used up its share of `max_calls`."""

    def __init__(
        self, message: str = "max_calls ran out before there were any draws. Allow more."
    ) -> None:
        super().__init__(message)


class Halted(BaseException):
    """The whole run is ending. No Exception, so that warm-up cannot take it for a solver's."""


@dataclass
class Failure:
    """A worker's exception, in a form that is sure to survive the way back."""

    pickled: bytes | None
    text: str
    notes: list[str]

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """Pack an exception. Any that would end only the worker becomes an error."""
        if not isinstance(error, Exception | KeyboardInterrupt):
            cause, error = error, RuntimeError(f"A worker was ended by {error!r}.")
            error.__cause__, error.__notes__ = cause, getattr(cause, "__notes__", [])
        text, notes = "".join(traceback.format_exception(error)), getattr(error, "__notes__", [])
        try:
            return cls(cloudpickle.dumps(error), text, notes)
        except Exception:
            return cls(None, text, notes)

    def exception(self) -> BaseException:
        """Return the exception, or if it cannot be rebuilt one with its text."""
        try:
            error = cloudpickle.loads(self.pickled)
        except Exception:
            lines = self.text.strip().splitlines()
            error = RuntimeError(lines[-1 - sum(len(note.splitlines()) for note in self.notes)])
        error.__notes__ = [*self.notes, f"In the worker:\n{self.text}"]
        return error
