"""Parameters that differ by group or by record."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pandas_qba as qba

FRAME = pd.DataFrame(
    {
        "arm": ["drug", "placebo"] * 6,
        "y": [1, 1, 0, 0] * 3,
        "site": np.repeat(["c", "a", "b"], 4),
        "p": np.linspace(0.2, 0.9, 12),
    }
)
STUDY = FRAME.qba.study("arm", "y", exposed="drug")


def test_entries_are_keyed_by_the_users_labels(evaluated):
    by_arm = qba.By("arm", {"placebo": 0.4, "drug": 0.8, "unused": 0.1})
    assert evaluated(STUDY, by_arm) == pytest.approx([0.8, 0.4] * 6)
    series = FRAME.groupby(["site", "arm"])["p"].mean()
    expected = FRAME.groupby(["site", "arm"])["p"].transform("mean").to_numpy()
    assert evaluated(STUDY, series) == pytest.approx(expected)
    assert evaluated(STUDY, qba.By(["site", "arm"], series.to_dict())) == pytest.approx(expected)


def test_entries_may_be_any_parameter(evaluated):
    inner = qba.By("y", {True: qba.Uniform(0.2, 0.4), False: 0.6})
    nested = qba.By("site", {"c": "p", "a": inner, "b": qba.Logit(0)})
    assert evaluated(STUDY, nested) == pytest.approx(
        [*FRAME["p"][:4], 0.3, 0.3, 0.6, 0.6, *[0.5] * 4]
    )


def coupled(entries, correlation, size=4000):
    by = qba.By("site", dict(zip("abc", entries, strict=True)), correlation)
    estimate = STUDY.selection(probability=by).mantel_haenszel()
    return estimate.simulate(size, seed=1, random_error=False).draws.iloc[:, :-3]


@given(st.floats(-0.5, 1))
def test_correlation_is_a_gaussian_copula(correlation):
    margins = [stats.beta(2, 5), stats.uniform(0.5, 0.4), stats.beta(8, 2)]
    table = coupled([qba.Beta(2, 5), qba.Uniform(0.5, 0.9), margins[2]], correlation)
    scores = [stats.norm.ppf(m.cdf(table[c])) for m, c in zip(margins, table, strict=True)]
    assert np.cov(scores) == pytest.approx(correlation + (1 - correlation) * np.eye(3), abs=0.06)


def test_two_groups_can_move_in_opposition():
    table = coupled([qba.Uniform(0.2, 0.8), 1, qba.Uniform(0.2, 0.8)], -1, 20)
    assert table.sum(axis=1).tolist() == pytest.approx([1] * 20)


def test_matches_episensr_with_correlated_parameters():
    """episensr 2.0.0, systematic error from 400,000 draws."""

    def by_outcome(cases, noncases):
        return qba.By("outcome", {1: qba.Trapezoidal(*cases), 0: qba.Trapezoidal(*noncases)}, 0.8)

    study = qba.from_counts(
        exposed_cases=215, unexposed_cases=1449, exposed_noncases=668, unexposed_noncases=4296
    ).misclassification(
        "exposure",
        sensitivity=by_outcome((0.75, 0.85, 0.95, 1), (0.7, 0.8, 0.9, 0.95)),
        specificity=by_outcome((0.95, 0.97, 0.99, 1), (0.95, 0.97, 0.99, 1)),
    )
    result = study.mantel_haenszel().simulate(30_000, seed=1, random_error=False)
    expected = [0.8820439009, 0.74696518033, 1.037938637]
    assert [result.value, result.lower, result.upper] == pytest.approx(expected, rel=0.01)


SHARED = qba.Beta(8, 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qba.By("site", {"a": 0.5, "b": 0.5}), "no entry for site='c'"),
        (lambda: qba.By(["arm", "y"], {("drug", 1): 0.5}), "no entry for arm="),
        (lambda: qba.By(["arm", "y"], {"drug": 0.5}), "a level for each"),
        (lambda: qba.By("y", {1: 0.5, "yes": 0.6, 0: 1}), "two entries"),
        (lambda: qba.By("y", [0.5, 0.6]), "needs a dict"),
        (lambda: qba.By("y", {1: 80, 0: 1}), r"\[y=1\] must be.*write 0.8"),
        (lambda: qba.By("cite", {"a": 1}), "Did you mean 'site'"),
        (lambda: qba.By("y", {1: SHARED, 0: SHARED}, 0.8), "one unknown"),
        (lambda: qba.By("y", {1: SHARED, 0: SHARED * 0.9}, 0.8), "plain distributions"),
        (lambda: qba.By("y", {1: SHARED, 0: qba.Beta(8, 2)}, 80), "write 0.8"),
        (lambda: qba.By("site", {s: qba.Beta(8, 2) for s in "abc"}, -0.8), "at least -0.5"),
        (lambda: FRAME["p"], "index must be named"),
        (lambda: "site", "needs numbers"),
    ],
)
def test_nonsense(evaluated, make, message):
    with pytest.raises(qba.QBAError, match=message):
        evaluated(STUDY, make())


def test_an_unknown_has_one_correlation(evaluated):
    first, second = (qba.By("y", {1: SHARED, 0: qba.Beta(8, 2)}, r) for r in (0.5, 0.8))
    with pytest.raises(qba.ParameterError, match="correlated in two different ways"):
        evaluated(STUDY.selection(probability=first), second)
