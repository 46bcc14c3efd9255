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
from pytensor.graph import Apply, Op

import pymc_rb as rb
from pymc_rb.step.metropolis import sampler_of

UNITS = pint.UnitRegistry()
GAP = np.ma.masked_values([1.0, -99.0], -99)
wrap_py = getattr(ops, "wrap_py", None) or ops.as_op


def as_output(result, shape):
    return rb.black_box(abs, shape).declared.read(result)[0]


class Stores(Op):
    """Stores whatever its function gives, whatever it declares."""

    def __init__(self, function, kind):
        self.function, self.kind = function, kind

    def make_node(self, x):
        return Apply(self, [x], [self.kind()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = self.function(inputs[0])


def own_op(way, function, kind):
    return Stores(function, kind) if way == "Op" else wrap_py([pt.dscalar], [kind])(function)


def density_at(x, term):
    with pm.Model():
        pm.Potential("fit", term(pm.Flat("x")))
        return sampler_of(rb.RBMetropolis(tune=False, mode="FAST_COMPILE")).density(np.array([x]))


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
        as_output(result, (2,))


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
    np.testing.assert_array_equal(as_output(result, (2,)), [1000.0, 2000.0], strict=True)


@given(arrays.arrays(float, arrays.array_shapes(min_dims=0)))
def test_floats_pass_unchanged_in_any_container(array):
    for result in (array, array.tolist(), array.astype(object), np.ma.array(array)):
        np.testing.assert_array_equal(as_output(result, array.shape), array)


def test_a_users_own_op_may_not_return_a_mask_either():
    op = wrap_py([pt.dvector], [pt.dvector])(lambda x: -((x - GAP) ** 2))
    with pytest.raises(rb.ChainError, match="masked"):
        drive(potential_model(1, lambda x: op(pt.specify_shape(pt.tile(x, 2), (None,)))))


@pytest.mark.parametrize("way", ["Op", "wrap_py"])
@pytest.mark.parametrize("convert", [list, pd.Series, np.float32, np.int64])
def test_its_results_are_cast_as_a_black_boxs_are(way, convert):
    op = own_op(way, lambda x: convert(x * np.arange(3)), pt.dvector)
    assert density_at(2.0, lambda x: op(x) / 4) == 1.5


@pytest.mark.parametrize("way", ["Op", "wrap_py"])
@pytest.mark.parametrize(
    ("result", "kind", "said"),
    [
        (np.ones(8), pt.dscalar, r"shape \(8,\), where shape \(\) was"),
        (np.ones((8, 1)), pt.dvector, r"shape \(8, 1\), where shape \(None,\) was"),
        (np.array(0.5), pt.lscalar, "int64, cannot hold"),
    ],
)
def test_a_result_that_is_not_as_declared_is_refused_by_name(way, result, kind, said):
    with pytest.raises(TypeError, match=f"The Op (Stores|FromFunctionOp).*{said}"):
        density_at(0.0, own_op(way, lambda x: result, kind))


@pytest.mark.parametrize("size", [2, 100_000])
@pytest.mark.parametrize("way", ["positional", "keyword", "table", "dict"])
def test_data_that_a_loop_refills_stay_as_they_were_when_the_box_was_applied(way, size):
    box = rb.black_box(lambda x, y: x * (y["fill"] if way == "dict" else np.max(np.asarray(y))))
    data = {"table": pd.DataFrame(np.zeros(size)), "dict": {}}.get(way, np.zeros(size))

    def both_groups(x):
        total = 0.0
        for fill in (1.0, 10.0):
            data["fill" if way == "dict" else slice(None)] = fill
            total += box(x, data) if way == "positional" else box(x, y=data)
        return total

    assert density_at(2.0, both_groups) == 22


def test_boxes_that_are_given_the_same_large_data_share_one_copy():
    data, box = np.ones(5_000_000), rb.black_box(lambda x, y, z: x)
    tracemalloc.start()
    try:
        terms = [box(pt.dscalar(), data[:], z=data) for _ in range(5)]
        assert terms and tracemalloc.get_traced_memory()[1] < 1.5 * data.nbytes
    finally:
        tracemalloc.stop()


def test_arguments_arrive_as_documented():
    table, seen, options = pd.DataFrame({"y": [1.0, 2.0]}), [], {"power": 1}
    box = rb.black_box(lambda *args, **kwargs: seen.append((args, kwargs)) or 0.0)
    a, b = pt.dscalar(), pt.dvector()
    value = box(
        a,
        table,
        "law",
        GAP,
        [a, b],
        None,
        data=table,
        sd=2,
        by={"a": a, "o": options},
        name="n",
        log=(log := []),
    )
    value.eval({a: 1.0, b: [2.0, 3.0]}, mode="FAST_COMPILE")
    [((x, array, law, gap, ragged, none), keywords)] = seen
    assert (type(x), type(array), array.tolist()) == (np.ndarray, np.ndarray, [[1.0], [2.0]])
    assert (law, none, ragged[1].tolist(), keywords["name"]) == ("law", None, [2.0, 3.0], "n")
    assert gap.tolist() == [1.0, None] and keywords["data"].equals(table)
    assert keywords["by"]["o"] == options and keywords["log"] is log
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
