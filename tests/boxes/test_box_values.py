"""What goes into a black box and what comes out."""

import tracemalloc
from decimal import Decimal

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from astropy.utils.masked import Masked
from helpers import assert_means, drive, potential_model
from hypothesis import given
from hypothesis.extra import numpy as arrays
from pytensor.compile import ops

import pymc_rb as rb
from pymc_rb.boxes.results import as_output

UNITS = pint.UnitRegistry()
GAP = np.ma.masked_values([1.0, -99.0], -99)
wrap_py = getattr(ops, "wrap_py", None) or ops.as_op


@pytest.mark.parametrize(
    ("result", "said"),
    [
        (GAP, "masked"),
        ([1.0, np.ma.masked], "masked"),
        (Masked([1.0, 2.0], [False, True]), "masked"),
        (np.array([1, 1j]), "complex"),
        (pd.Series([1, pd.NA], dtype="Float64"), "missing"),
        ([1.0, pd.NA], "missing"),
        ([1.0, None], "missing"),
        ([1, 2] * u.km, "in km"),
        (np.ones(2) * UNITS.km, "in kilometer"),
        (xr.DataArray(np.ones(2) * UNITS.km), "in kilometer"),
        (["1", "2"], "not numbers"),
        (np.array([1, 2], "timedelta64[D]"), "not numbers"),
        (pt.ones(2), "symbolic"),
        ((1.0, np.ones(2)), "list of shapes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_cast_would_misread_is_refused(result, said):
    with pytest.raises(TypeError, match=said):
        as_output(result, (2,), "f")


@pytest.mark.parametrize(
    "result",
    [
        np.ma.array([1000, 2000]),
        np.array([1000 + 1e-13j, 2000]),
        pd.Series([1000, 2000], dtype="Int64"),
        [1, 2] * u.km / u.m,
        np.array([1, 2]) * UNITS.km / UNITS.m,
        xr.DataArray([1000, 2000], attrs={"units": "m"}),
        [Decimal(1000), 2000],
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_is_unambiguous_is_read(result):
    np.testing.assert_array_equal(as_output(result, (2,), "f"), [1000.0, 2000.0], strict=True)


@given(arrays.arrays(float, arrays.array_shapes(min_dims=0)))
def test_floats_pass_unchanged_in_any_container(array):
    for result in (array, array.tolist(), array.astype(object), np.ma.array(array)):
        np.testing.assert_array_equal(as_output(result, array.shape, "f"), array)


def test_a_users_own_op_may_not_return_a_mask_either():
    op = wrap_py([pt.dvector], [pt.dvector])(lambda x: -((x - GAP) ** 2))
    with pytest.raises(rb.ChainError, match="masked"):
        drive(potential_model(1, lambda x: op(pt.specify_shape(pt.tile(x, 2), (None,)))))


def test_arguments_arrive_as_documented():
    table, seen, options = pd.DataFrame({"y": [1.0, 2.0]}), [], {"power": 1}
    box = rb.black_box(lambda *args, **kwargs: seen.append((args, kwargs)) or 0.0)
    a, b = pt.dscalar(), pt.dvector()
    value = box(
        a, table, "law", GAP, [a, b], None, data=table, sd=2, by={"a": a, "o": options}, name="n"
    )
    value.eval({a: 1.0, b: [2.0, 3.0]}, mode="FAST_COMPILE")
    [((x, array, law, gap, ragged, none), keywords)] = seen
    assert (type(x), type(array), array.tolist()) == (np.ndarray, np.ndarray, [[1.0], [2.0]])
    assert (law, none, ragged[1].tolist(), keywords["name"]) == ("law", None, [2.0, 3.0], "n")
    assert gap is GAP and keywords["data"] is table and keywords["by"]["o"] is options
    assert (type(keywords["sd"]), keywords["by"]["a"]) == (int, 1.0)
    assert rb.black_box(lambda x: x, [2, 3])(a, name="grid").type.shape == (2, 3)
    with pytest.warns(UserWarning, match="loses its unit"):
        box([1, 2] * u.km)


@pytest.mark.slow
def test_several_results_come_from_one_call():
    calls = []

    def fit(mu, *, y):
        calls.append(None)
        return -((y - mu) ** 2).sum() / 2, y - mu

    with pm.Model() as model:
        value, residuals = rb.black_box(fit, [(), (3,)])(pm.Normal("mu"), y=np.arange(3.0))
        pm.Potential("fit", value), pm.Deterministic("residuals", residuals)
    idata = drive(model, 500, chains=2)
    assert_means(idata, "residuals", np.arange(3) - 0.75, 0.03)
    cost = rb.summary(idata).attrs
    assert len(calls) < cost["evaluations"] + cost["warmup_evaluations"] + 20


@pytest.mark.parametrize("way", ["closure", "positional", "Data", "own Op"])
def test_large_data_are_not_copied(way):
    data = np.ones(5_000_000)

    def fit(x, held=data):
        return np.array(-((x[0] - held[0]) ** 2) / 2)

    with pm.Model() as model:
        x = pm.Normal("x", shape=1)
        more = [data] if way == "positional" else [pm.Data("d", data)] if way == "Data" else []
        box = wrap_py([x.type], [pt.dscalar])(fit) if way == "own Op" else rb.black_box(fit)
        pm.Potential("fit", box(x, *more))
    tracemalloc.start()
    try:
        step, point = rb.RBMetropolis(model=model, tune=False), model.initial_point()
        for _ in range(3):
            point = step.step(point)[0]
        assert tracemalloc.get_traced_memory()[1] < data.nbytes
    finally:
        tracemalloc.stop()


def test_a_function_may_still_write_to_a_large_argument():
    def fit(x, data):
        data -= x
        return data[0]

    x = pt.dscalar()
    value = rb.black_box(fit)(x, np.ones(100_000))
    assert [value.eval({x: 3.0}, mode="FAST_COMPILE") for _ in range(2)] == [-2, -2]
