"""Each plot draws the numbers that the fit's tables hold."""

import numpy as np
import pytest

import composae as ca


@pytest.fixture(scope="module")
def rates(welfare_fit):
    return welfare_fit.estimates.query("target == 'error_rate'")


def row_labels_of(axis):
    return [label.get_text() for label in axis.get_yticklabels()]


def ends(axis):
    return np.array(axis.collections[-1].get_segments())[:, :, 0]


def test_scatter_plots(welfare_fit, rates):
    for plot, columns in ((ca.plots.shrinkage, ["direct", "mean"]), (ca.plots.precision, ["direct_se", "sd"])):
        np.testing.assert_allclose(plot(welfare_fit).axes[0].lines[0].get_xydata(), rates[columns])


def test_intervals_and_thresholds(welfare_fit, rates):
    expected, axis = rates.query("year == 2024").sort_values("mean"), ca.plots.intervals(welfare_fit).axes[0]
    assert row_labels_of(axis) == expected["state"].tolist()
    np.testing.assert_allclose(ends(axis), expected[["lower", "upper"]])
    for axis, threshold in zip(ca.plots.thresholds(welfare_fit).axes, (6, 8, 10), strict=True):
        np.testing.assert_allclose([bar.get_width() for bar in axis.patches], expected[f"p_above_{threshold}"])


def test_ranks(welfare_fit):
    expected = welfare_fit.ranks().query("year == 2024").sort_values("expected_rank")
    axis = ca.plots.ranks(welfare_fit).axes[0]
    assert row_labels_of(axis) == expected["state"].tolist()
    np.testing.assert_allclose(axis.lines[0].get_xdata(), expected["expected_rank"])
    np.testing.assert_allclose(ends(axis), expected[["rank_lower", "rank_upper"]])


def test_spread(welfare_fit, rates):
    for axis, column in zip(ca.plots.spread(welfare_fit).axes, ("direct", "mean", "constrained"), strict=True):
        *bars, outline = axis.patches
        expected = np.histogram(rates.query("year == 2024")[column], outline.get_data().edges)[0]
        assert [bar.get_height() for bar in bars] == expected.tolist()


def test_trends(welfare_fit, rates):
    for axis, state in zip(ca.plots.trends(welfare_fit, units=["S02", "S05"]).axes, ["S02", "S05"], strict=True):
        assert axis.get_title() == state
        np.testing.assert_allclose(
            axis.lines[0].get_xydata(), rates.query("state == @state")[["year", "median"]].astype(float)
        )


def test_residuals_and_explanation(ward_fit):
    expected = ward_fit.checks.residuals.query("source == 'reported'").sort_values("residual")
    shown = ca.plots.residuals(ward_fit).axes[1].collections[0].get_offsets()
    np.testing.assert_allclose(shown, expected[["expected", "residual"]])
    shown = ca.plots.explanation(ward_fit).axes[1].lines[0].get_xydata()
    np.testing.assert_allclose(shown.T, [ca.example("wards")["bias_se"], ward_fit.explain()["weight_bias"]])


def test_pit_and_trace(ward_fit):
    grid, gap = ca.plots.pit(ward_fit).axes[0].lines[0].get_data()
    pit = ward_fit.checks.residuals.query("source == 'reported'")["pit"].to_numpy()
    np.testing.assert_allclose(gap, (pit[:, None] < grid).mean(axis=0) - grid)
    paths = [line.get_ydata() for line in ca.plots.trace(ward_fit).axes[0].lines]
    np.testing.assert_allclose(paths, ward_fit.parameters[:, :, 0])
