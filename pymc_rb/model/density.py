"""The model's log density as a function of a block's flat vector."""

import math
import signal
import sys
import threading
import traceback
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numba
import numpy as np
from pytensor.compile.mode import get_mode
from pytensor.graph.traversal import toposort
from pytensor.link.numba.linker import NumbaLinker

from pymc_rb.boxes.dispatcher import Arrays, Box
from pymc_rb.boxes.errors import TimedOut, Untrustworthy
from pymc_rb.boxes.own_ops import calls_python
from pymc_rb.model.block import Block, Point
from pymc_rb.model.cut import CallBoxes, Cut, NoResult, NotANumber
from pymc_rb.model.graphs import (
    compile_for,
    data_behind,
    is_random,
    logp_terms,
    of_flat_vector,
    total_of,
)
from pymc_rb.model.native_density import NativeDensity
from pymc_rb.numerics.pytensor_function import Compiled, on_black_box

# Two log densities that stand for kinds of rejection, so that those can be counted. They are not
# the lowest float, which `np.nan_to_num` makes of an ordinary -inf.
FAILED = math.nextafter(-sys.float_info.max, 0)
"""The density was NaN or +inf, or a box's output made a parameter invalid."""

RAISED = math.nextafter(FAILED, 0)
"""It raised one of `reject_on`, or timed out. Any value above this is a real one."""

FAILED_AT = "The log density was being evaluated at "

_native_failure = threading.local()


class SolverExit(RuntimeError):
    """The likelihood called `sys.exit`, which must end its chain and not pass for the run's end."""


class Evaluation(NamedTuple):
    """A log density, the boxes' outputs behind it, and any exception that it stands for."""

    logp: float
    outputs: Arrays = ()
    error: BaseException | None = None


def call_here(boxes: list[Box], inputs: list[Arrays]) -> list[Arrays]:
    """Make the calls one after another, in this process."""
    return [box.op.call(box.bound.all_inputs(own)) for box, own in zip(boxes, inputs, strict=True)]


class Density:
    """Evaluates the log density: natively if Numba `compiles` it whole, and else by its `cut`."""

    def __init__(
        self,
        block: Block,
        point: Point,
        compile_kwargs: dict[str, Any],
        reject_on: tuple[type[BaseException], ...] = (),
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
        self._shared = data_behind(terms)
        self._data: list[Any] | None = None  # their values when last read
        self.companions: list[Any] = []  # other native functions, to be kept current with this
        self.cut: Cut | None = None
        self.invalid_parameters: set[str] = set()  # the conditions that boxes' outputs have broken
        if not self._compile_whole(terms, point):
            self.cut = Cut(block, terms, compile_kwargs)
            self.condition_on(point)
        self.compiles = self.cut is None
        self.boxes = [] if self.cut is None else self.cut.boxes

    def __call__(self, x: np.ndarray) -> float:
        """Return the log density at x."""
        if self.cut is not None:
            return self.evaluate(x).logp
        assert self._native is not None
        logp = self._native(x)
        return self.raise_failure() if logp == np.inf else logp

    def evaluate(self, x: np.ndarray, call: CallBoxes = call_here) -> Evaluation:
        """Evaluate it with the boxes' calls made by `call`."""
        if self.cut is None:
            return Evaluation(self(x))
        try:
            found = _through(self.cut, x, call)
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            return Evaluation(self._instead_of(error, x), (), error)
        if found.error is not None:
            self.invalid_parameters.add(str(found.error))
        return found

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
        if self._data is None:  # just unpickled
            self.refresh()
        return self._has_new_data()

    def refresh(self) -> None:
        """Read the model's data."""
        if self.cut is not None:
            self.cut.others = self._other_values
            if self._has_new_data():
                self.cut.read_data()
        else:
            function = self._whole.function
            if self._native is None:
                self._native = NativeDensity(function.vm.jit_fn, self.block.size, self.recover)
            data = [cell.storage[0] for cell in function.input_storage[1 + len(self._others) :]]
            self._native.bind([*self._other_values, *data])
            for companion in self.companions:
                companion.bind(self._other_values)
        self._data = [variable.container.storage[0] for variable in self._shared]

    def raise_failure(self) -> NoReturn:
        """Raise the exception that made the native function return +inf in this thread."""
        raise _native_failure.error

    def values_at(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return each free variable on its own scale; or if that fails, as PyMC samples it."""
        try:
            values = self._own_values(x, *self._other_values)
        except Exception:  # a transform's bounds may come from the very black box that failed
            return {name: rows[0] for name, rows in self.block.unflatten(x[None]).items()}
        pairs = zip(self.block.model.free_RVs, values, strict=True)
        return {rv.name: np.asarray(value) for rv, value in pairs}

    def describe(self, x: np.ndarray) -> str:
        """Return those values in words."""
        return ", ".join(
            f"{name} = {value.tolist() if value.size <= 100 else value}"
            for name, value in self.values_at(x).items()
        )

    @cached_property
    def _own_values(self) -> Compiled:
        model = self.block.model
        x, values = of_flat_vector(self.block, model.replace_rvs_by_values(model.free_RVs))
        return compile_for(model, [x, *self.block.others], values, mode="FAST_COMPILE")

    def _has_new_data(self) -> bool:
        return self._data is None or any(
            variable.container.storage[0] is not seen
            for variable, seen in zip(self._shared, self._data, strict=True)
        )

    def _compile_whole(self, terms: list[Any], point: Point) -> bool:
        """Return whether Numba can."""
        mode = self.compile_kwargs.get("mode") or "NUMBA"
        is_numba = isinstance(get_mode(mode).linker, NumbaLinker)
        if not is_numba or any(calls_python(node.op) for node in toposort(terms)):
            return False
        x, total = of_flat_vector(self.block, [total_of(terms)])
        options = self.compile_kwargs | {"mode": mode}
        try:
            with on_black_box("error"):
                self._whole = compile_for(
                    self.block.model, [x, *self.block.others], total, **options
                )
            self.condition_on(point)
        except (UserWarning, NotImplementedError, numba.NumbaError):
            return False
        return True

    def _instead_of(self, error: BaseException, x: np.ndarray) -> float:
        """Return the log density that an exception stands for, or raise it."""
        if isinstance(error, Untrustworthy) or (
            isinstance(error, SystemExit) and _from_signal_handler(error)
        ):
            raise error
        if isinstance(error, (*self.reject_on, TimedOut)):
            return RAISED
        if isinstance(error, SystemExit):
            cause, error = error, SolverExit(f"The likelihood called sys.exit, with {error!r}.")
            error.__cause__ = cause
        error.add_note(f"{FAILED_AT}{self.describe(x)}.")
        raise error

    def recover(self, x: np.ndarray) -> float:
        """Return what a native function should, after an exception at x."""
        assert self._native is not None
        try:
            try:
                self._native.unguarded(x)
            except np.linalg.LinAlgError:
                return np.nan  # Numba's answer to NaN, which other backends return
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
        return vars(self) | {"_native": None, "_data": None}


def _through(cut: Cut, x: np.ndarray, call: CallBoxes) -> Evaluation:
    try:
        # No box is called where the rest of the model already rules the point out.
        if not -math.inf < (logp := cut.free_terms(x)) < math.inf:
            return Evaluation(logp)
        outputs = cut.outputs(x, call)
        logp += cut.paid_terms(x, outputs)
    except NotANumber:
        return Evaluation(math.nan)
    except NoResult as bare:
        return Evaluation(bare.args[0])
    if logp != -math.inf:
        return Evaluation(logp, outputs)
    # PyMC's densities are -inf at a parameter that is NaN or invalid, which would hide the failure.
    if not all((output < math.inf).all() for output in outputs):
        return Evaluation(math.nan, outputs)
    is_meant = any((output == -math.inf).any() for output in outputs)
    fault = None if is_meant else cut.invalid_parameter(x, outputs)
    return Evaluation(logp if fault is None else math.nan, outputs, fault)


def _from_signal_handler(error: BaseException) -> bool:
    """Return whether it was raised by a handler that interrupted the likelihood, as on SIGTERM."""
    numbers = signal.valid_signals()
    handlers = [getattr(signal.getsignal(number), "__code__", None) for number in numbers]
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def point_of(error: BaseException) -> str:
    """Return the sentence that says where the density was when it raised, if it was anywhere."""
    return "".join([n for n in getattr(error, "__notes__", ()) if n.startswith(FAILED_AT)][-1:])
