import itertools
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib import pyplot
from matplotlib.colors import same_color
from matplotlib.text import Text

import pandas_qba as qba
from pandas_qba.display.axes import ratio_ticks, wrap

PUBLISHED = qba.Estimate(1.8, 1.2, 2.7, measure="RR")
# Invalid as mathematics, so that drawing fails if it is parsed.
AWKWARD = r"_cost $\nosuch$ <b> | x"


def confounded(strength, prevalence):
    return PUBLISHED.confounding(
        risk_ratio=strength, prevalence_exposed=prevalence, prevalence_unexposed=0.1
    )


def texts(ax):
    ax.figure.draw_without_rendering()
    return [text.get_text() for text in ax.findobj(Text) if text.get_visible()]


def marks(ax, marker):
    return [tuple(line.get_xydata()[0]) for line in ax.lines if line.get_marker() == marker]


@pytest.fixture(scope="module")
def grid():
    return qba.sweep(confounded, strength=[4, 1, 2], prevalence=[0.2, 0.6])


@pytest.fixture(scope="module")
def simulation():
    estimate = confounded(qba.Uniform(1.9, 2.1), qba.Uniform(0.2, 0.6, name=AWKWARD))
    return estimate.simulate(1000, seed=1)


def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys, pandas_qba.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_forest_puts_each_result_on_its_row():
    ax = qba.plot.forest({"published": PUBLISHED, AWKWARD: PUBLISHED.bias_factor(2)})
    assert marks(ax, "s") == [(1.8, 0), (0.9, 1)]
    spans = [list(line.get_xdata()) for line in ax.lines if line.get_marker() == "None"]
    assert spans == [[1, 1], [1.2, 2.7], [0.6, 1.35]]
    assert ax.yaxis_inverted()
    assert ax.get_xscale() == "log"
    assert {AWKWARD, "0.90 (0.60 to 1.35)", "Estimate (95% interval)", "1"} <= set(texts(ax))


def test_a_difference_has_a_linear_axis_with_the_null_at_zero():
    ax = qba.Estimate(0.02, 0.01, 0.03, measure="RD").plot()
    assert ax.get_xscale() == "linear"
    assert list(ax.lines[0].get_xdata()) == [0, 0]
    assert ax.get_xlim()[0] < 0


def test_an_estimate_without_limits_is_hollow():
    ax = PUBLISHED.bias_factor(qba.Uniform(1, 2)).plot()
    faces = [line.get_markerfacecolor() for line in ax.lines if line.get_marker() == "s"]
    assert [face == ax.get_facecolor() for face in faces] == [False, True]


def test_forest_names_what_differs_between_rows():
    odds = qba.Estimate(2, 1, 4, measure="OR", level=0.9)
    ax = qba.plot.forest(qba.compare({"a": PUBLISHED, "b": odds}))
    assert [t.get_text() for t in ax.get_yticklabels()] == ["a (RR) (95%)", "b (OR) (90%)"]
    assert ax.get_xlabel() == "Ratio"


def test_forest_keeps_rows_that_share_a_label():
    table = pd.concat([PUBLISHED.summary(), PUBLISHED.summary() * 2])
    assert marks(qba.plot.forest(table, measure="RR"), "s") == [(1.8, 0), (3.6, 1)]


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        ({"a": PUBLISHED, "b": qba.Estimate(0.1, measure="RD")}, {}, "cannot share an axis"),
        ({"a": PUBLISHED}, {"measure": "OR"}, "the table holds 'RR'"),
        (PUBLISHED.summary(), {}, "Pass measure="),
        (PUBLISHED.summary().iloc[:0], {"measure": "RR"}, "no rows"),
        (PUBLISHED, {}, r"its own \.plot"),
    ],
)
def test_forest_refuses(results, options, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.plot.forest(results, **options)


def test_histograms_stand_on_their_own_draws(simulation):
    ax = simulation.plot()
    for patch, (row, column) in zip(ax.patches, [(1, "systematic"), (2, "total")], strict=True):
        heights, edges, baseline = patch.get_data()
        counts, _ = np.histogram(simulation.draws[column], edges)
        assert baseline == row
        assert counts.sum() >= 990
        np.testing.assert_allclose((row - heights) / (row - heights).max(), counts / counts.max())


def test_zero_and_infinite_draws_are_counted_and_pointed_at():
    study = qba.from_counts(
        exposed_cases=2, unexposed_cases=3, exposed_noncases=30, unexposed_noncases=60
    )
    with pytest.warns(qba.QBAWarning, match="discarded"):
        result = study.mantel_haenszel().simulate(2000, seed=1)
    total, ax = result.draws["total"].dropna(), result.plot()
    beyond = total.isin([0, math.inf]).sum()
    assert f"{beyond} of {len(total):,} draws are 0 or infinite" in texts(ax)
    assert marks(ax, "<") + marks(ax, ">") == [(edge, 1) for edge in ax.get_xlim()]


def test_tornado_bars_end_at_the_importance_table(simulation):
    ax, table = qba.plot.tornado(simulation), simulation.importance()
    center = simulation.summary().loc["systematic error", "value"]
    for bars, column in zip(ax.containers, ["low", "high"], strict=True):
        np.testing.assert_allclose([bar.get_x() for bar in bars], center)
        np.testing.assert_allclose([center + bar.get_width() for bar in bars], table[column])
    assert [t.get_text() for t in ax.get_yticklabels()] == [
        AWKWARD,
        "Confounder-outcome risk ratio",
    ]
    assert {"lowest tenth", AWKWARD} <= set(texts(ax))
    with pytest.raises(qba.ParameterError, match="needs a Simulation"):
        qba.plot.tornado(PUBLISHED)


def test_sweep_draws_a_sorted_line_for_each_group(grid):
    ax = qba.plot.sweep(grid)
    null, *lines = ax.lines
    assert list(null.get_ydata()) == [1, 1]
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["0.2", "0.6"]
    for line, prevalence in zip(lines, [0.2, 0.6], strict=True):
        expected = [(x, confounded(x, prevalence).value) for x in (1, 2, 4)]
        np.testing.assert_allclose(line.get_xydata(), expected)
    assert qba.plot.sweep(grid, by="strength").get_xlabel() == "prevalence"


def test_sweep_leaves_a_gap_for_the_impossible():
    ax = qba.plot.sweep(qba.sweep(lambda p: confounded(2, p), p=[0.2, 0.6, 1.5]))
    assert np.isnan(ax.lines[1].get_ydata()).tolist() == [False, False, True]
    assert ax.get_xlim()[1] >= 1.5


def test_limits_along_named_values_are_in_view():
    ax = qba.plot.sweep(qba.sweep(lambda source: PUBLISHED, source=["claims", "registry"]))
    assert [list(line.get_ydata()) for line in ax.lines[2:]] == [[1.2, 2.7]] * 2
    assert ax.get_ylim()[1] > 2.7


def test_sweep_labels_stay_text():
    table = qba.sweep(lambda a, b: PUBLISHED, a=[AWKWARD, "x"], b=[AWKWARD + "2", "y"])
    ax = qba.plot.sweep(table.rename(columns={"a": AWKWARD + "3", "b": AWKWARD + "4"}))
    assert {AWKWARD + end for end in ("", "2", "3", "4")} <= set(texts(ax))


def test_sweep_marks_no_null_unless_it_knows_the_measure(grid):
    bare = pd.DataFrame(grid.to_dict("list"))
    ax = qba.plot.sweep(bare)
    assert (ax.get_yscale(), ax.get_ylabel(), len(ax.lines)) == ("linear", "Estimate", 2)
    assert qba.plot.sweep(bare, measure="RR").get_yscale() == "log"
    assert qba.plot.sweep(grid, measure="HR").get_ylabel() == "Hazard ratio"


@pytest.mark.parametrize("on", ["value", "lower"])
def test_the_null_contour_joins_the_tipping_points(on):
    table = qba.sweep(confounded, strength=np.linspace(1, 6, 11), prevalence=np.linspace(0, 1, 11))
    ax = qba.plot.sweep(table.sample(frac=1, random_state=1), kind="contour", on=on)
    (null,) = (contours for contours in ax.collections if contours.get_gid() == "null")
    reached = [getattr(confounded(*point), on) for point in null.get_paths()[0].vertices]
    assert len(reached) > 5
    np.testing.assert_allclose(reached, 1, atol=0.02)


def test_contours_say_where_there_is_no_result():
    table = qba.sweep(confounded, strength=[1, 1.2, 1.4], prevalence=[0.2, 0.4, 1.5])
    shown = texts(qba.plot.sweep(table, kind="contour"))
    assert "No result" in shown
    assert "Null (1)" not in shown


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(extra=range(6))[["extra", *t]], {"x": "strength", "by": "prevalence"},
         "also varies by 'extra'"),
        (lambda t: pd.concat([t, t]), {}, "Several rows"),
        (lambda t: t, {"x": "strenght"}, "not among the axes"),
        (lambda t: t, {"x": "strength", "by": "strength"}, "two different axes"),
        (lambda t: t, {"on": "lower"}, "is for kind='contour'"),
        (lambda t: t.assign(value=-1), {"measure": "RR"}, "negative values"),
        (lambda t: t.query("strength == 2"), {"kind": "contour"}, "only 'prevalence' varies"),
        (lambda t: t.astype({"strength": str}), {"kind": "contour"}, "two or more numbers"),
        (lambda t: t.assign(value=math.nan), {}, "No combination has a result"),
        (lambda t: t.assign(value=2), {"kind": "contour"}, "no contours"),
    ],
)  # fmt: skip
def test_sweep_refuses(grid, change, options, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.plot.sweep(change(grid), **options)


@pytest.mark.parametrize(("biases", "bounds"), [(["confounding"], 1), (["selection"], 2)])
def test_every_pair_on_an_evalue_curve_explains_the_ratio(biases, bounds):
    evalue = qba.Estimate(0.5, 0.3, 0.8, measure="RR").evalue(biases=biases)
    ax = evalue.plot()
    curves = [line for line in ax.lines if line.get_marker() == "None"]
    for curve, ratio in zip(curves, [2, 1.25], strict=True):
        x, y = curve.get_xydata().T
        assert len(x) > 10
        np.testing.assert_allclose((x * y / (x + y - 1)) ** bounds, ratio)
    assert marks(ax, "o") == [(evalue.point,) * 2, (evalue.limit,) * 2]


def test_evalue_plots_without_a_curve():
    assert marks(qba.Estimate(1, measure="RR").evalue().plot(), "o") == [(1, 1)]
    with pytest.raises(qba.ParameterError, match="no curve"):
        PUBLISHED.evalue(biases="outcome_misclassification").plot()


@pytest.mark.parametrize(
    ("ours", "reference"),
    [
        (qba.Beta(80, 20), scipy.stats.beta(80, 20)),
        (qba.Uniform(2, 6), scipy.stats.uniform(2, 4)),
        (qba.LogNormal(2, 0.5), scipy.stats.lognorm(0.5, scale=2)),
    ],
)
def test_the_density_is_the_distributions(ours, reference):
    heights, edges, _ = ours.plot().patches[0].get_data()
    expected = reference.pdf((edges[1:] + edges[:-1]) / 2)
    np.testing.assert_allclose(heights, expected, atol=0.002 * expected.max())
    assert heights @ np.diff(edges) > 0.995


def test_densities_share_axes():
    ax = qba.Draws([1, 2, 2, 4], name=AWKWARD).plot()
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert AWKWARD in texts(ax)
    qba.Draws([3, 3], name="constant").plot(ax)
    assert list(ax.lines[0].get_xdata()) == [3, 3]
    assert {AWKWARD, "constant"} <= set(texts(ax))


def test_every_plot_draws_on_the_axes_it_is_given(grid, simulation):
    plots = [
        PUBLISHED.plot,
        PUBLISHED.evalue().plot,
        simulation.plot,
        lambda ax: qba.plot.tornado(simulation, ax=ax),
        lambda ax: qba.plot.forest({"a": PUBLISHED}, ax=ax),
        lambda ax: qba.plot.sweep(grid, ax=ax),
        lambda ax: qba.plot.sweep(grid, kind="contour", ax=ax),
    ]
    figure, panels = pyplot.subplots(len(plots))
    for plot, ax in zip(plots, panels, strict=True):
        assert plot(ax=ax) is ax
        assert ax.has_data()
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize("view", [(0.98, 1.03), (0.6, 1.7), (0.3, 4), (0.02, 70), (1e-9, 1e12)])
def test_ratio_ticks_are_few_and_hold_the_null(view):
    ticks = ratio_ticks(*view)
    assert 1 in ticks
    assert 3 <= len(ticks) <= 9
    assert view[0] <= min(ticks) < max(ticks) <= view[1]


LONG = "a long label that somebody took from the wording of an item in a questionnaire"


def named(a, b):
    return qba.sweep(lambda a, b: PUBLISHED, a=a, b=b)


@pytest.mark.parametrize(
    "plot",
    [
        lambda: qba.plot.sweep(named([f"{LONG} {n}" for n in range(5)], [LONG, LONG * 2])),
        lambda: qba.plot.sweep(named([1, 2], np.linspace(0, 1, 40))),
        lambda: qba.plot.sweep(named([1, 2], [1, 2]).rename(columns={"a": LONG * 2, "b": LONG})),
        lambda: qba.Uniform(0, 1, name=LONG * 2).plot(),
        lambda: qba.Estimate(1.0002, 1.0001, 1.0003, measure="HR").plot(),
        lambda: qba.Estimate(2e-6, 1e-6, 3e-6, measure="RD").plot(),
    ],
)
def test_labels_fit_the_figure_and_clear_each_other(plot):
    ax = plot()
    ax.figure.draw_without_rendering()
    page = ax.figure.bbox.padded(1)
    parts = [text for text in (ax.xaxis.label, ax.yaxis.label, *ax.texts) if text.get_text()]
    parts += filter(None, [ax.get_legend()])
    assert all(page.count_contains(part.get_window_extent().corners()) == 4 for part in parts)
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    assert ax.bbox.width / ax.figure.dpi > 3


def test_wrapping_keeps_breaks_and_counts_wide_characters_twice():
    assert wrap("first\nsecond") == "first\nsecond"
    assert wrap("煙" * 6, 8) == "煙煙煙煙\n煙煙"


def test_ticks_close_to_the_null_are_told_apart():
    ax = qba.Estimate(1.000002, 1.000001, 1.000003, measure="HR").plot()
    ax.figure.draw_without_rendering()
    assert [float(t.get_text()) for t in ax.get_xticklabels()] == list(ax.get_xticks())
    assert len(ax.get_xticks()) > 1


def test_a_single_limit_is_drawn_and_written():
    table = pd.DataFrame({"value": 2, "lower": [1.5, math.nan], "upper": [math.nan, 4]})
    ax = qba.plot.forest(table, measure="RR")
    spans = [list(line.get_xdata()) for line in ax.lines if line.get_marker() == "None"]
    assert spans[1:] == [[1.5, 2], [2, 4]]
    assert {"2.00 (from 1.50)", "2.00 (up to 4.00)"} <= set(texts(ax))


def test_a_figure_without_random_error_shows_no_total_error():
    ax = confounded(qba.Uniform(1, 2), 0.5).simulate(50, seed=1, random_error=False).plot()
    assert [t.get_text() for t in ax.get_yticklabels()] == ["observed", "systematic error"]


def test_the_legend_says_which_line_is_absent():
    ax = qba.plot.sweep(qba.sweep(confounded, strength=[1, 2], prevalence=[0.2, 1.5]))
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["0.2", "1.5 (no result)"]


def test_the_key_of_the_null_contour_has_its_colour_in_a_dark_style(grid):
    with pyplot.style.context("dark_background"):
        ax = qba.plot.sweep(grid, kind="contour")
    (null,) = (contours for contours in ax.collections if contours.get_gid() == "null")
    assert same_color(ax.get_legend().get_lines()[1].get_color(), null.get_edgecolor()[0])


def test_a_small_evalue_does_not_hide_in_the_corner():
    evalue = qba.Estimate(1.002, measure="RR").evalue()
    assert math.log(evalue.point) / math.log(evalue.plot().get_xlim()[1]) > 0.2


def test_only_a_single_band_is_shaded(grid):
    (band,) = qba.plot.sweep(grid.query("prevalence == 0.2")).collections
    assert len(band.get_facecolor()) == 1
    assert [len(each.get_facecolor()) for each in qba.plot.sweep(grid).collections] == [0, 0]


def test_an_observed_curve_shows_on_top_of_a_corrected_one_that_is_the_same():
    trial = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [1, 1, 0, 1, 0, 0], "t": [2, 5, 9] * 2})
    study = trial.qba.study("x", "y", time="t").selection(probability=0.5)
    corrected, observed, *_ = study.plot_risk().lines
    assert observed.get_label().endswith("observed")
    np.testing.assert_allclose(observed.get_xydata(), corrected.get_xydata())
    assert observed.get_linewidth() < corrected.get_linewidth()
    assert not same_color(observed.get_color(), corrected.get_color())


@pytest.mark.parametrize("on", ["value", "limit"])
def test_the_labels_of_contours_cover_no_mark_and_no_other_label(on):
    study = qba.datasets.cohort(5000, seed=1).qba.study("treated", "event", "smoker")
    ax = study.linear().robustness().plot(like="smoker", on=on)
    ax.figure.draw_without_rendering()
    boxes = [each.get_window_extent() for each in (*ax.texts, *ax.lines)]
    assert len(ax.texts) > 2
    for at in range(len(ax.texts)):
        assert not boxes[at].count_overlaps(boxes[at + 1 :])


def test_figures_say_what_a_reader_could_mistake():
    twice = confounded(2, 0.4).bias_factor(1.1)
    assert [t.get_text() for t in twice.plot().get_yticklabels()][1:] == [
        "confounding",
        "and bias factor",
    ]
    together = qba.correlate(qba.Uniform(1, 3), qba.Uniform(0.2, 0.6), correlation=0.8)
    for parameters, is_said in [(together, True), ((qba.Uniform(1, 3), 0.4), False)]:
        ax = confounded(*parameters).simulate(200, seed=1).plot("tornado")
        assert ("correlated" in ax.get_legend().get_title().get_text()) == is_said
    trial = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [1, 1, 0, 1, 0, 0], "t": [2, 5, 9] * 2})
    assert (
        "time 6" in trial.qba.study("x", "y", time="t").standardize("RD", at=6).plot().get_xlabel()
    )
    with pytest.raises(qba.ParameterError, match="one simulation"):
        twice.each_bias().simulate(50, seed=1).plot("tornado")
