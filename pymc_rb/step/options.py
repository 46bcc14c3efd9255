"""Checking `RBMetropolis`'s arguments, but for those that describe its move."""

import numbers
from typing import Any

import numpy as np
from pymc.util import get_value_vars_from_user_vars

from pymc_rb.model.block import Block, Point
from pymc_rb.model.normalisation import refuse_cut_angles

_OF_NUTS = ("target_accept", "max_treedepth", "nuts", "nuts_sampler", "nuts_sampler_kwargs", "init")


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int, or say what was expected of it."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and np.isfinite(float(value)) and value == int(value) and value >= least):
        raise ValueError(f"{name} must be a whole number from {least} up; got {value!r}.")
    return int(value)


def checked_k(k: Any) -> float:
    """Return k as a float, which can hold infinity."""
    if isinstance(k, numbers.Real) and k == np.inf:
        return np.inf
    try:
        return float(whole_number("k", k, 0))
    except ValueError:
        raise ValueError(f"k must be a whole number from 0 up, or np.inf; got {k!r}.") from None


def check_flags(**flags: Any) -> None:
    """Refuse any that is not True or False."""
    for name, flag in flags.items():
        if flag not in (True, False):
            raise ValueError(f"RBMetropolis's {name} must be True or False; got {flag!r}.")


def block_of(given: Any, model: Any, point: Point) -> Block:
    """Return the block of some variables, or of their names; by default of all."""
    variables = model.value_vars
    if given is not None:
        listed = list(given) if isinstance(given, list | tuple) else [given]
        known = {variable.name: variable for variable in (*model.value_vars, *model.free_RVs)}
        if unknown := [name for name in listed if isinstance(name, str) and name not in known]:
            free = [rv.name for rv in model.free_RVs]
            raise ValueError(f"The model has no free variable {unknown[0]!r}. Choose from {free}.")
        listed = [known[v] if isinstance(v, str) else v for v in listed]
        variables = get_value_vars_from_user_vars(listed, model)
    if len(set(variables)) < len(variables):
        raise ValueError("vars names a variable twice. List each one once.")
    block = Block(model, variables, point)
    if not block.size:
        raise ValueError(f"{block.names} have no elements, so there is nothing to sample.")
    refuse_cut_angles(model, [model.values_to_rvs[variable] for variable in variables])
    return block


def refuse_those_of_nuts(names: Any) -> None:
    """Explain the arguments that people bring along from `pm.sample`'s default sampler."""
    if given := [name for name in names if name in _OF_NUTS]:
        raise TypeError(
            f"{given[0]}= belongs to NUTS. RBMetropolis has no trajectories or divergences and "
            "tunes its own steps, so leave it out. For a hard posterior, raise tune= instead."
        )


def exception_classes(given: Any) -> tuple[type[BaseException], ...]:
    """Return `reject_on` as a tuple."""
    classes = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(c, type) and issubclass(c, Exception | SystemExit) for c in classes):
        raise TypeError(
            "reject_on must be an exception class, such as ArithmeticError, or a tuple of them; "
            f"got {given!r}."
        )
    return classes


def merged_compile_kwargs(mode: Any, compile_kwargs: dict[str, Any] | None) -> dict[str, Any]:
    """Return `compile_kwargs` with `mode` among them."""
    merged = dict(compile_kwargs or {})
    if mode is not None:
        if merged.get("mode") not in (None, mode):
            raise ValueError("mode and compile_kwargs['mode'] differ. Give only one of them.")
        merged["mode"] = mode
    return merged


def search_effort(explore: Any) -> float:
    """Return `explore` as a multiple of the default search."""
    if not (isinstance(explore, numbers.Real | np.bool_) and 0 <= float(explore) < np.inf):
        raise ValueError(
            "RBMetropolis's explore must be True or False, or a number from 0 up for that many "
            f"times the search; got {explore!r}."
        )
    return float(explore)
