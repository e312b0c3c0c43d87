"""Advice from plots. What is checked is the numbers that end up in the figure."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.errors.advice import offered, refused
from tests.errors.by_hand import pasted, published


def grid(**axes):
    """Sweep a risk ratio of 2 / (a b), which no other axis changes."""
    return qba.sweep(lambda a, b=1, **_: published().bias_factor(a, b), **axes)


def curves(ax):
    lines = [line for line in ax.get_lines() if line.get_marker() not in ("None", "")]
    return [np.asarray(line.get_ydata()).tolist() for line in lines]


def marks(ax):
    """Return every horizontal position that is drawn."""
    points = [np.asarray(line.get_xdata(), dtype=float) for line in ax.get_lines()]
    return set(np.concatenate(points).round(9).tolist())


ESTIMATE = qba.Estimate(3, 2, 4.5, measure="OR")


@pytest.mark.parametrize(
    ("mistake", "cure", "cured"),
    [
        (lambda: qba.plot.forest(ESTIMATE), "its own .plot()", ESTIMATE.plot),
        (
            lambda: qba.plot.forest([ESTIMATE]),
            "the table from qba.compare",
            lambda: qba.plot.forest(qba.compare({"a": ESTIMATE})),
        ),
        (
            lambda: qba.plot.forest(ESTIMATE.summary()),
            "measure=, one of 'OR', 'RR', 'PR', 'HR', 'IRR', 'RD', 'MD'",
            lambda: qba.plot.forest(ESTIMATE.summary(), measure="OR"),
        ),
        (
            lambda: qba.plot.forest({"a": ESTIMATE}, measure="RR"),
            "Omit it",
            lambda: qba.plot.forest({"a": ESTIMATE}),
        ),
        (
            lambda: qba.plot.forest({"a": ESTIMATE, "b": published("RD")}),
            "each measure apart",
            lambda: qba.plot.forest({"a": ESTIMATE}),
        ),
    ],
)
def test_a_forest_plot(mistake, cure, cured):
    refused(mistake, cure)
    ax = cured()
    assert ax.get_xlabel() == "Odds ratio"
    assert marks(ax) >= {2, 3, 4.5}


@pytest.mark.parametrize(
    "others",
    [
        {"c": [1 / 3, 0.1]},
        {"c": ["women's", "men"]},
        {"c": [None, 1]},
        {"c": [qba.Uniform(1, 2), qba.Uniform(1, 3)]},
        {"c": [True, False], "d": [(1, 2), (3, 4)]},
    ],
)
def test_the_code_that_selects_one_value_of_other_axes(others):
    table = grid(a=[1, 2], b=[1, 4], **others)
    cured = pasted(r"that is (.*)\.$", refused(lambda: qba.plot.sweep(table)), table=table)
    ax = qba.plot.sweep(cured)
    assert (curves(ax), ax.get_ylabel()) == ([[2, 1], [0.5, 0.25]], "Risk ratio")


@pytest.mark.parametrize(
    ("options", "cure"), [({"x": "c"}, "axes: 'a', 'b'"), ({"x": "b", "by": "b"}, "two different")]
)
def test_the_axes_are_named(options, cure):
    table = grid(a=[1, 2], b=[1, 4])
    refused(lambda: qba.plot.sweep(table, **options), cure)
    assert curves(qba.plot.sweep(table, x="b", by="a")) == [[2, 0.5], [1, 0.25]]


def test_a_table_that_was_rearranged():
    table = grid(a=[1, 2])
    moved, doubled = table[["value", "lower", "upper", "a"]], pd.concat([table, table])
    refused(lambda: qba.plot.sweep(moved), "Name a column with x=")
    assert curves(qba.plot.sweep(moved, x="a")) == [[2, 1]]
    refused(lambda: qba.plot.sweep(doubled), "Keep one of each")
    assert curves(qba.plot.sweep(doubled.drop_duplicates("a"))) == [[2, 1]]


@pytest.mark.parametrize("on", ["value", "lower"])
@pytest.mark.parametrize("axes", [{}, {"c": ["one", "two"]}])
def test_a_table_without_contours_is_drawn_as_lines(axes, on):
    table = grid(a=[1, 2], **axes)
    message = refused(lambda: qba.plot.sweep(table, kind="contour", on=on))
    (kind,) = offered(message, "kind")
    kept = {} if "leave out on=" in message else {"on": on}
    assert curves(qba.plot.sweep(table, kind=kind, **kept))[0] == [2, 1]


def test_a_limit_is_drawn_as_contours():
    table = grid(a=np.linspace(1, 3, 12), b=np.linspace(1, 3, 12))
    (kind,) = offered(refused(lambda: qba.plot.sweep(table, on="upper")), "kind")
    ax = qba.plot.sweep(table, kind=kind, on="upper")
    (null,) = ax.findobj(lambda artist: artist.get_gid() == "null")
    # The upper limit of 4 reaches the null where a b = 4.
    assert null.get_paths()[0].vertices.prod(axis=1) == pytest.approx(4, rel=0.005)


def test_the_note_says_why_there_is_no_result():
    def analysis(effect):
        return qba.Estimate(0.9, measure="RD").negative_control(effect)

    table = qba.sweep(analysis, effect=[-0.5, -0.25])
    refused(lambda: qba.plot.sweep(table), "'note' says why")
    assert table["note"].str.contains("toward no effect").all()
    assert curves(qba.plot.sweep(qba.sweep(analysis, effect=[-0.05, 0])))[0] == pytest.approx(
        [0.95, 0.9]
    )


def test_a_tornado_needs_a_simulation_of_a_distribution():
    uncertain = published().bias_factor(qba.Uniform(1, 2))
    refused(lambda: qba.plot.tornado(uncertain), "Call .simulate()")
    refused(lambda: qba.plot.tornado(published().bias_factor(1.5).simulate()), "a distribution")
    ax = qba.plot.tornado(uncertain.simulate(10_000, seed=1))
    ends = [bar.get_x() + bar.get_width() for bar in ax.patches]
    assert sorted(ends) == pytest.approx([2 / 1.95, 2 / 1.05], rel=0.01)


@pytest.mark.parametrize(("bias", "expected"), [("outcome", [9, 4]), ("exposure", [3, 2])])
def test_an_evalue_without_a_curve_is_read(bias, expected):
    found = qba.Estimate(9, 4, 20, measure="RR").evalue(
        biases=f"{bias}_misclassification", rare=True
    )
    refused(found.plot, "Read .point and .limit")
    assert [found.point, found.limit] == pytest.approx(expected)
