"""sweep, tipping_point and compare."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from pandas_qba.records.patterns import Patterns

RR = qba.Estimate(1.8, 1.2, 2.7, measure="RR")
STUDY = qba.from_counts(
    exposed_cases=60, unexposed_cases=100, exposed_noncases=940, unexposed_noncases=900
)


def confounded(ratio):
    return RR.confounding(risk_ratio=ratio, prevalence_exposed=0.6, prevalence_unexposed=0.2)


def misclassified(specificity):
    """The risks are (0.06 - f) / (1 - f) and (0.1 - f) / (1 - f), with f = 1 - specificity."""
    corrected = STUDY.misclassification("outcome", sensitivity=1, specificity=specificity)
    return corrected.mantel_haenszel("RR")


def test_the_lithium_grid():
    """Brown, Code for Quantitative Bias Analysis, 2.1, which gives 1.65 to 1.80."""

    def analysis(s01, gap):
        return qba.Estimate(1.65, 1.02, 2.68, measure="RR").selection(
            exposed_cases=s01 + gap,
            unexposed_cases=s01,
            exposed_noncases=0.8 + gap,
            unexposed_noncases=0.8,
            rare=True,
        )

    table = qba.sweep(analysis, s01=np.linspace(0.5, 0.7, 9), gap=[0, -0.05, -0.1])
    assert table.columns.tolist() == ["s01", "gap", "value", "lower", "upper", "note"]
    assert table["value"].agg(["min", "max"]).tolist() == pytest.approx([1.65, 1.8046875])
    factor = table.eval("(s01 + gap) / s01 * 0.8 / (0.8 + gap)")
    assert (table["lower"] * factor).tolist() == pytest.approx([1.02] * 27)


def test_impossible_combinations_get_a_note():
    table = qba.sweep(misclassified, specificity=[0.9, 0.98, 1.1])
    assert table["value"].tolist() == pytest.approx([np.nan, 0.5, np.nan], nan_ok=True)
    assert "must be at least 0.94" in table["note"][0]
    assert table["note"].isna().tolist() == [False, True, False]


def test_a_sweep_collapses_the_records_once(monkeypatch):
    made, original = [], Patterns.__init__

    def counted(*arguments, **keywords):
        made.append(1)
        original(*arguments, **keywords)

    monkeypatch.setattr(Patterns, "__init__", counted)
    study = qba.datasets.cohort(2000, seed=1).qba.study("treated", "event", "smoker")
    table = qba.sweep(
        lambda se: study.misclassification("event", sensitivity=se, specificity=1).logistic(),
        se=[0.7, 0.8, 0.9],
    )
    assert table["value"].nunique() == 3
    assert len(made) == 1


def test_a_sweep_warns_once():
    lopsided = qba.Estimate(2, 1.9, 9, measure="RR")
    with pytest.warns(qba.QBAWarning, match="lopsided") as caught:
        qba.sweep(lambda bias: lopsided.bias_factor(bias).simulate(5), bias=[1, 2, 3])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("analysis", "axes", "message"),
    [
        (confounded, {}, "at least one axis"),
        (lambda value: value, {"value": [1]}, "Rename"),
        (lambda x: RR.selection(odds_ratio=x), {"x": [1, 2]}, "rare=True"),
        (lambda x: RR.evalue(true=x), {"x": [1]}, "its .point or .limit"),
        (RR, {"x": [1]}, "must be a function"),
        (lambda x: STUDY, {"x": [1]}, "End a study's chain"),
    ],
)
def test_a_mistaken_sweep_is_an_error(analysis, axes, message):
    with pytest.raises(qba.QBAError, match=message):
        qba.sweep(analysis, **axes)


@given(st.floats(0.7, 1.79))
def test_the_tipping_point_is_the_closed_form(target):
    bias = 1.8 / target
    expected = 1 + (bias - 1) / (0.6 - 0.2 * bias)
    assert qba.tipping_point(confounded, 1, 50, target=target) == pytest.approx(expected)


def test_tipping_of_a_limit_and_of_a_difference():
    assert qba.tipping_point(RR.bias_factor, 1, 5, on="lower") == pytest.approx(1.2)
    assert qba.tipping_point(RR.bias_factor, 1, 5, on="upper") == pytest.approx(2.7)
    difference = qba.Estimate(0.12, measure="RD")
    assert qba.tipping_point(difference.negative_control, -0.5, 0.5) == pytest.approx(0.12)


def test_tipping_of_a_simulation_needs_a_seed():
    def analysis(seed):
        return lambda bias: RR.bias_factor(bias).simulate(200, seed=seed)

    assert qba.tipping_point(analysis(1), 1, 5, on="lower") == pytest.approx(analysis(1)(1).lower)
    with pytest.raises(qba.ParameterError, match="Pass seed="):
        qba.tipping_point(analysis(None), 1, 5, on="lower")


def test_tipping_at_the_edge_of_the_possible():
    assert qba.tipping_point(misclassified, 0.5, 1, target=0.01) == pytest.approx(1 - 0.059 / 0.99)


def test_tipping_between_ends_on_one_side():
    assert qba.tipping_point(lambda x: RR.bias_factor(3 - x**2), -1.5, 1.5) == pytest.approx(
        -(1.2**0.5)
    )


def test_tipping_beyond_an_impossible_stretch():
    def analysis(x):
        return RR.bias_factor(-1 if 1 < x < 8.8 else 1.8 ** (x / 9))

    assert qba.tipping_point(analysis, 0, 20) == pytest.approx(9)
    assert qba.tipping_point(lambda x: analysis(x if x < 10 else 10 * x), 0, 20) == pytest.approx(9)


def test_a_jump_across_the_target_is_no_tipping_point():
    with pytest.raises(qba.ParameterError, match="never reaches"):
        qba.tipping_point(lambda x: RR.bias_factor(1 if x < 2 else 3), 1, 4)


def test_without_a_tipping_point_both_ends_are_reported():
    with pytest.raises(qba.ParameterError, match=r"at 1 it is 1\.80 and at 2 it is 1\.35"):
        qba.tipping_point(confounded, 1, 2)


@pytest.mark.parametrize(
    ("analysis", "ends", "options", "message"),
    [
        (RR, (1, 5), {}, "must be a function"),
        (lambda x: np.nan, (1, 5), {}, "NaN over the whole range"),
        (confounded, (5, 1), {}, "Swap"),
        (misclassified, (0.95, 1), {"on": "lower"}, "needs a result with limits"),
        (lambda x: x, (0, 1), {}, "give target="),
        (lambda x: RR.selection(odds_ratio=x), (1, 2), {}, "rare=True"),
    ],
)
def test_a_mistaken_search_is_an_error(analysis, ends, options, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.tipping_point(analysis, *ends, **options)


def test_compare():
    result = RR.simulate(50, seed=1, level=0.9)
    table = qba.compare({"published": RR, "simulated": result, "records": misclassified(0.98)})
    assert table.loc["published"].tolist() == [1.8, 1.2, 2.7, "RR", 0.95]
    assert table.loc["simulated"].tolist() == [result.value, result.lower, result.upper, "RR", 0.9]
    assert table.loc["records", "value"] == pytest.approx(0.5)
    assert pd.isna(table.loc["records", "lower"])
    with pytest.raises(qba.ParameterError, match="'raw' is a Study"):
        qba.compare({"raw": STUDY})
    with pytest.raises(qba.ParameterError, match="needs a dict"):
        qba.compare([RR])


@pytest.mark.parametrize("high", [1e9, 1e15, 1e100])
def test_a_generous_range_costs_no_precision(high):
    assert qba.tipping_point(RR.bias_factor, 1, high) == pytest.approx(1.8, rel=1e-9)


@pytest.mark.parametrize(
    ("between", "message"), [(3, "jumps across at 2:"), (-1, "changes sides where")]
)
def test_a_result_that_changes_sides_is_not_called_robust(between, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.tipping_point(lambda x: RR.bias_factor(1 if x < 2 else between if x < 3 else 3), 1, 4)


def test_compare_drops_no_result():
    with pytest.raises(qba.ParameterError, match="Two results have the label 'a'"):
        qba.compare(pd.Series([RR, RR.bound(2)], ["a", "a"]))
