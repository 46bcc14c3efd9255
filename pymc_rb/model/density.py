"""The model's log density as a function of a block's flat vector."""

import math
import signal
import sys
import threading
import traceback
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NoReturn

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.link.numba.linker import NumbaLinker

from pymc_rb.boxes.inheritance import Inheritance
from pymc_rb.boxes.vectorised import evaluate_together
from pymc_rb.model.block import Block, Point
from pymc_rb.model.compiled import Compiled
from pymc_rb.model.graphs import (
    black_boxes,
    has_black_box,
    is_random,
    logp_terms,
    of_flat_vector,
    on_black_box,
    raised_in_black_box,
)
from pymc_rb.model.native_density import NativeDensity

# Two log densities that stand for kinds of rejection, so that those can be counted. They are not
# the lowest float, which `np.nan_to_num` makes of an ordinary -inf.
FAILED = math.nextafter(-sys.float_info.max, 0)
"""The density was NaN or +inf."""

RAISED = math.nextafter(FAILED, 0)
"""It raised one of `reject_on`. Any value above this is a real one."""

FAILED_AT = "The log density was being evaluated at "

_native_failure = threading.local()


class SolverExit(RuntimeError):
    """The likelihood called `sys.exit`, which must end its chain and not pass for the run's end."""


class Density:
    """Evaluates the log density, natively where the whole graph compiles with Numba.

    Otherwise the terms without a black box come first, and if they rule a point out the black
    box is not called. `by_products` are graphs to compute along with the other terms.
    """

    def __init__(
        self,
        block: Block,
        point: Point,
        compile_kwargs: dict[str, Any],
        reject_on: tuple[type[BaseException], ...] = (),
        by_products: Sequence[Any] = (),
    ) -> None:
        terms = logp_terms(block.model)
        if is_random(*terms):
            raise ValueError(
                "The model's log density is random (pm.Simulator or pm.Minibatch), so acceptance "
                "probabilities, and every weight built on them, would be wrong. Use "
                "pm.sample_smc for a Simulator, and the full data instead of a Minibatch."
            )
        self.block, self.compile_kwargs, self.reject_on = block, compile_kwargs, reject_on
        self._others = {variable.name: variable.dtype for variable in block.others}
        self._native: NativeDensity | None = None
        self._cells: list[Any] | None = None
        self._gate: Compiled | None = None
        self.companions: list[Any] = []  # other native functions, to be kept current with this

        self.inheritance = Inheritance(black_boxes(*terms))

        mode = compile_kwargs.get("mode")
        is_numba = mode is None or isinstance(get_mode(mode).linker, NumbaLinker)
        self.compiles = is_numba and not by_products
        if self.compiles:
            try:
                with on_black_box("error"):
                    self._compiled = self._compile(terms, mode=mode or "NUMBA")
                self.condition_on(point)
            except (UserWarning, NotImplementedError, numba.NumbaError):
                self.compiles = False
        if not self.compiles:
            paid = [term for term in terms if has_black_box(term)] or terms
            with on_black_box("ignore"):
                self._compiled = self._compile(paid, *by_products)
                if len(paid) < len(terms):
                    self._gate = self._compile([term for term in terms if term not in paid])
            self.condition_on(point)
        self.vectorised = any(op.vectorised for op in self._compiled.python_ops or ())

    def __call__(self, x: np.ndarray) -> float:
        """Return the log density at x."""
        return self.evaluate(x)[0]

    def evaluate(self, x: np.ndarray) -> tuple[float, Sequence[np.ndarray]]:
        """Return the log density at x and, if it is finite, the by-products."""
        if self.compiles:
            assert self._native is not None
            logp = self._native(x)
            return self.raise_failure() if logp == np.inf else (logp, ())
        if self._ready and (ready := self._ready.pop(x.tobytes(), None)):
            return ready
        if self.inheritance.is_due():
            with self.inheritance.watching():
                return self._evaluate_in_python(x)
        return self._evaluate_in_python(x)

    def _evaluate_in_python(self, x: np.ndarray) -> tuple[float, Sequence[np.ndarray]]:
        try:
            return self._run_graphs(x)
        except BaseException as error:
            return self._instead_of(error, x), ()

    def _run_graphs(self, x: np.ndarray) -> tuple[float, Sequence[np.ndarray]]:
        rest = 0.0 if self._gate is None else float(self._gate(x, *self._other_values)[0])
        if not -np.inf < rest < np.inf:
            return rest, ()
        # A copy, since a black box may keep or overwrite its argument.
        logp, *by_products = self._compiled(x.copy(), *self._other_values)
        return float(logp) + rest, by_products

    def prepare(self, x: np.ndarray) -> None:
        """Finish compiling, so that workers need not each do so and no call is timed with it."""
        for part in () if self.compiles else (self._gate, self._compiled):
            if part is not None:
                part.prepare(x.copy(), *self._other_values)

    def borrow_code(self, twin: "Density") -> None:
        """As for `Compiled`."""
        for own, other in (self._gate, twin._gate), (self._compiled, twin._compiled):
            if own is not None and other is not None:
                own.borrow_code(other)

    def by_products(self, x: np.ndarray) -> Sequence[np.ndarray]:
        """Return the by-products at x, whatever the density is there."""
        return self._compiled(x.copy(), *self._other_values)[1:]

    def expect(self, points: np.ndarray) -> None:
        """Hear that these rows will all be asked for, so that they can be evaluated together."""
        if self.vectorised:
            new = {key: x for x in points if (key := x.tobytes()) not in self._ready}
            if len(new) > 1:
                with self.inheritance.watching() if self.inheritance.is_due() else nullcontext():
                    self._ready |= evaluate_together(self._run_graphs, list(new.values()))

    @property
    def table(self) -> np.ndarray:
        """What a compiled kernel takes in the density's place."""
        assert self._native is not None
        return self._native.table

    def condition_on(self, point: Point) -> None:
        """Hold other steps' variables at their values in `point`, and read the model's data."""
        self._other_values = [np.array(point[name], dtype) for name, dtype in self._others.items()]
        self.refresh()

    def data_changed(self) -> bool:
        """Return whether ``pm.set_data`` was called since the data were last read."""
        if self._cells is None:  # just unpickled
            self.refresh()
        assert self._cells is not None
        return any(cell[0] is not seen for cell, seen in zip(self._cells, self._data, strict=True))

    def refresh(self) -> None:
        """Read the model's data."""
        functions = [part.function for part in (self._compiled, self._gate) if part is not None]
        first = 1 + len(self._others)
        self._cells = [cell.storage for f in functions for cell in f.input_storage[first:]]
        self._ready: dict[bytes, Any] = {}  # results of `expect`, each to be used once
        self._data = [cell[0] for cell in self._cells]
        if self.compiles:
            if self._native is None:
                self._native = NativeDensity(functions[0].vm.jit_fn, self.block.size, self.recover)
            self._native.bind([*self._other_values, *self._data])
            for companion in self.companions:
                companion.bind(self._other_values)

    def raise_failure(self) -> NoReturn:
        """Raise the exception that made the native function return +inf in this thread."""
        raise _native_failure.error

    def describe(self, x: np.ndarray) -> str:
        """Return x in words, with each variable's name and on its own scale."""
        names = (rv.name for rv in self.block.model.free_RVs)
        try:
            values = self._own_values(x, *self._other_values)
        except Exception:  # a transform's bounds may come from the very black box that failed
            return f"{x.tolist()}, as PyMC samples {self.block.names}"
        shown = (repr(v.tolist()) if v.size <= 100 else str(v) for v in map(np.asarray, values))
        return ", ".join(map("{} = {}".format, names, shown))

    @cached_property
    def _own_values(self) -> Compiled:
        model = self.block.model
        x, values = of_flat_vector(self.block, model.replace_rvs_by_values(model.free_RVs))
        return Compiled(model, [x, *self.block.others], values, mode="FAST_COMPILE")

    def _compile(self, terms: list[Any], *more: Any, **options: Any) -> Compiled:
        total = pt.sum([pt.sum(term) for term in terms]).astype("float64")
        x, outputs = of_flat_vector(self.block, [total, *more])
        options = self.compile_kwargs | options
        return Compiled(self.block.model, [x, *self.block.others], outputs, **options)

    def _instead_of(self, error: BaseException, x: np.ndarray) -> float:
        """Return the log density that an exception stands for, or raise it."""
        if isinstance(error, np.linalg.LinAlgError) and not raised_in_black_box(error):
            return np.nan  # Numba's answer to NaN, which other backends return
        if isinstance(error, SystemExit) and _from_signal_handler(error):
            raise error
        if isinstance(error, self.reject_on):
            return RAISED
        if isinstance(error, SystemExit):
            cause, error = error, SolverExit(f"The likelihood called sys.exit({error.code!r}).")
            error.__cause__ = cause
        error.add_note(f"{FAILED_AT}{self.describe(x)}.")
        raise error

    def recover(self, x: np.ndarray) -> float:
        """Return what a native function should, after an exception at x."""
        assert self._native is not None
        try:
            try:
                self._native.unguarded(x)
            except Exception as error:
                return self._instead_of(error, x)
            raise RuntimeError(
                f"The compiled log density failed at {x}, but not when tried again. "
                'Pass mode="FAST_COMPILE" to see its error.'
            )
        except BaseException as error:  # nothing can be raised through C
            _native_failure.error = error
            return np.inf

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_native": None, "_cells": None, "_data": [], "_ready": {}}


def _from_signal_handler(error: BaseException) -> bool:
    """Return whether it was raised by a handler that interrupted the likelihood, as on SIGTERM."""
    numbers = signal.valid_signals()
    handlers = [getattr(signal.getsignal(number), "__code__", None) for number in numbers]
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def point_of(error: BaseException) -> str:
    """Return the sentence that says where the density was when it raised, if it was anywhere."""
    return "".join([n for n in getattr(error, "__notes__", ()) if n.startswith(FAILED_AT)][-1:])
