import itertools
import sys

import numpy as np
import pytest
import xarray as xr
from helpers import drive, group, normal_model, with_group
from matplotlib import pyplot
from matplotlib.text import Text

import pymc_rb as rb


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("plot", [rb.plot_posterior, rb.plot_estimates, rb.plot_running])
def test_labels_stay_text(idata, plot):
    axes = plot(idata, "mu")
    assert [ax.get_title() for ax in axes] == ["mu[north]", "mu[$outh_$]"]
    axes[0].figure.canvas.draw()  # would fail if the label were read as mathematics


def test_density_is_the_weighted_one(idata):
    rate = idata["posterior"]["rate"]
    idata["sample_stats"]["rb_weight"] = rate  # size-biases Gamma(8, 2) into Gamma(9, 2)
    with_group(idata, "posterior", group(idata, "posterior").assign(high=rate > 4))
    curve, bars = rb.plot_posterior(idata, ["rate", "high"], method="rb")
    x, density = curve.lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(x * density, x) == pytest.approx(np.average(rate, weights=rate), abs=0.02)
    assert bars.patches[1].get_height() == pytest.approx(np.average(rate > 4, weights=rate))


def test_estimates_and_running_end_at_expectations_values(idata):
    result = rb.expectation(idata, "rate")
    (ax,) = rb.plot_estimates(idata, "rate")
    assert ax.get_yticklabels()[-1].get_text() == "calibrated (auto)"
    (bar,) = ax.containers[-1].lines[2][0].get_segments()
    ends = float(result["estimate"]) + np.array([-1.96, 1.96]) * float(result["mcse"])
    np.testing.assert_allclose(bar[:, 0], ends)
    (ax,) = rb.plot_running(idata, "rate")
    np.testing.assert_allclose(ax.lines[-1].get_xydata()[-1], [3000, result["estimate"]])


def test_weight_diagnostic_on_the_users_axes(idata):
    _, axes = pyplot.subplots(2)
    histogram, curve = rb.plot_weights(idata, ax=axes)
    assert histogram is axes[0]
    assert sum(bar.get_height() for bar in histogram.patches) == 12_000
    assert curve.lines[0].get_ydata()[1] == pytest.approx(float(rb.weights(idata).max()) / 12_000)


def test_refusals(idata, monkeypatch):
    posterior = group(idata, "posterior")
    wide = posterior["rate"] * xr.DataArray(np.ones(99), dims="i")
    with_group(idata, "posterior", posterior.assign(wide=wide))
    with pytest.raises(ValueError, match="var_names"):
        rb.plot_posterior(idata)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        rb.plot_weights(idata)


@pytest.mark.parametrize("plot", [rb.plot_posterior, rb.plot_estimates, rb.plot_running])
def test_numbers_far_from_zero_are_told_apart(idata, plot):
    posterior = group(idata, "posterior")
    with_group(idata, "posterior", posterior.assign(year=1987 + posterior["rate"] / 10))
    (ax,) = plot(idata, "year")
    ax.figure.canvas.draw()
    axis = ax.yaxis if plot is rb.plot_running else ax.xaxis
    labels = axis.get_ticklabels()
    np.testing.assert_allclose([float(t.get_text()) for t in labels], axis.get_ticklocs(), 1e-12)
    assert not axis.get_offset_text().get_text()
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    if plot is rb.plot_posterior:
        assert "[1987." in ax.get_legend().get_texts()[0].get_text()


PLOTS = [rb.plot_posterior, rb.plot_forest, rb.plot_pair, rb.plot_estimates, rb.plot_running]


class Greek:
    def make_label_flat(self, name, selection, indices):
        return {(): r"$\alpha_1$", (0,): r"$\nonsense$", (1,): "5$ & <b>_"}[tuple(indices.values())]


@pytest.mark.parametrize("plot", [*PLOTS, rb.plot_weights])
def test_shared_arguments_and_mathematics(idata, plot):
    idata = idata.isel(draw=slice(300))
    own = {} if plot is rb.plot_weights else {"var_names": ["rate", "mu"], "ref_val": {"rate": 4}}
    figure = np.ravel(plot(idata, labeller=Greek(), figsize=(7, 5), hdi_prob=0.8, **own))[0].figure
    figure.canvas.draw()
    assert tuple(figure.get_size_inches()) == (7, 5)
    texts = [text for text in figure.findobj(Text) if text.get_visible() and "$" in text.get_text()]
    texts = [text for text in texts if "mathdefault" not in text.get_text()]  # log ticks
    assert any("alpha" in text.get_text() for text in texts)
    assert all(text.get_parse_math() == ("alpha" in text.get_text()) for text in texts)


def test_the_forest_shows_the_summarys_numbers(idata):
    (ax,) = rb.plot_forest(idata, ci_prob=0.9, ci_kind="eti", ref_val=[0, 1, 2, 3])
    table = rb.summary(idata, ci_prob=0.9, ci_kind="eti")
    outer, _, references = (np.array(lines.get_segments())[..., 0] for lines in ax.collections)
    np.testing.assert_allclose(outer, table.iloc[:, 2:4])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["mean"])
    np.testing.assert_array_equal(references[:, 0], [0, 1, 2, 3])
    with pytest.raises(ValueError, match="ref_val must be"):
        rb.plot_forest(idata, ref_val={"nope": 1})


def test_the_pairs_contours_enclose_their_share_of_the_weight(idata):
    mu = idata["posterior"]["mu"]
    idata["sample_stats"]["rb_weight"] = np.exp(mu[..., 0] * 1.5)  # moves the mean by one sd
    axes = rb.plot_pair(idata, "mu", method="rb", ci_prob=0.9)
    weights, points = rb.weights(idata, "rb").values.ravel(), mu.values.reshape(-1, 2)
    shares = [
        np.average(path.contains_points(points), weights=weights)
        for path in axes[1, 0].collections[-1].get_paths()
    ]
    np.testing.assert_allclose(shares, [0.9, 0.5], atol=0.03)


def test_the_contours_of_a_normal_are_smooth_at_the_default_number_of_draws():
    """A circle turns once in all, and each wiggle adds to that."""
    axes = rb.plot_pair(drive(normal_model(4), 1000, chains=4))
    turns = []
    for panel in axes[np.tril_indices(4, -1)]:
        outer = max(panel.collections[-1].get_paths()[0].to_polygons(), key=len)
        steps = np.diff(outer, axis=0)
        steps = steps[np.hypot(*steps.T) > 1e-4]  # a point repeated at a grid node has no direction
        directions = np.unwrap(np.arctan2(*steps.T))
        turns.append(np.abs(np.diff(directions)).sum() / (2 * np.pi))
    assert np.median(turns) < 1.2  # the cross-validated bandwidth itself gives about 1.4
