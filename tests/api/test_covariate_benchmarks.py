"""benchmarks(): against refits without each covariate, and a confounder of known strength."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.api.adjusted_people import COVARIATES, figures, people

PEOPLE = people()
DISCRETE = ["smoker", "region", "noise"]
ROW = ["value", "lower", "upper"]
ANALYSES = {
    "logistic": ({}, lambda s: s.logistic()),
    "poisson": ({"weight": "w"}, lambda s: s.poisson(level=0.9)),
    "linear": ({}, lambda s: s.linear()),
    "cox": ({"time": "t"}, lambda s: s.cox()),
    "mantel-haenszel": ({}, lambda s: s.mantel_haenszel("RD")),
    "rates": ({"time": "t"}, lambda s: s.mantel_haenszel("IRD")),
    "standardize": ({}, lambda s: s.standardize("RD", method="strata")),
    "horizon": ({"time": "t"}, lambda s: s.standardize("RR", at=5, method="strata")),
    "propensity": ({}, lambda s: s.propensity_weights(to="exposed").poisson()),
    "survey": ({"sampling_strata": "half", "cluster": "set"}, lambda s: s.logistic()),
    "matched": ({"matched": "set"}, lambda s: s.logistic()),
    "matched tables": ({"matched": "set"}, lambda s: s.mantel_haenszel()),
}


def evalue_of(factor):
    factor = max(factor, 1 / factor)
    return factor + np.sqrt(factor * (factor - 1))


def test_the_wilms_tumour_study(shared):
    """R's glm, and the E-value as in tipr."""
    children = pd.read_csv(shared / "data" / "nwtco.csv")
    estimate = children.qba.study("central", "relapse", ["stage", "age"]).logistic()
    table = estimate.benchmarks(rare=False)[["value", "evalue"]]
    assert table.to_numpy().ravel() == pytest.approx(
        [6.3685255, 1.2074775, 5.7949235, 1.1541693], 1e-5
    )


@pytest.mark.parametrize("name", ANALYSES)
def test_each_row_is_the_analysis_without_that_covariate(name):
    options, analysis = ANALYSES[name]
    frame = PEOPLE.assign(set=PEOPLE.index // 10, half=PEOPLE.index // 750)
    table = analysis(frame.qba.study("x", "y", DISCRETE, **options)).benchmarks(rare=False)
    assert table.index.tolist() == DISCRETE
    for covariate in DISCRETE:
        others = [other for other in DISCRETE if other != covariate]
        expected = figures(analysis(frame.qba.study("x", "y", others, **options)))
        assert table.loc[covariate, ROW].tolist() == pytest.approx(expected, rel=1e-6)
    assert (table["evalue"] >= 1).all()


@pytest.mark.parametrize("protective", [False, True])
def test_the_evalue_is_of_the_move_in_the_nearer_limit(protective):
    study = PEOPLE.qba.study("x", "y", COVARIATES, exposed=int(not protective))
    estimate, side = study.poisson(), "upper" if protective else "lower"
    table = estimate.benchmarks()
    moves = table[side] / getattr(estimate, side)
    assert table["evalue"].tolist() == pytest.approx([evalue_of(move) for move in moves])
    assert table["needed"].tolist() == pytest.approx([estimate.evalue().limit] * 4)


def test_a_difference_is_judged_by_its_ratio_and_a_mean_by_its_spread():
    study = PEOPLE.qba.study("x", "y", COVARIATES)
    difference, ratio = (study.standardize(measure).benchmarks() for measure in ("RD", "RR"))
    assert difference["evalue"].equals(ratio["evalue"])
    estimate = PEOPLE.qba.study("x", "score", COVARIATES).linear()
    pd.testing.assert_frame_equal(
        estimate.benchmarks(), estimate.benchmarks(sd=PEOPLE.score.std(ddof=0))
    )
    assert estimate.benchmarks(sd=2)["needed"].iloc[0] == pytest.approx(estimate.evalue(sd=2).limit)


def test_predicted_means_do_not_shrink_that_spread():
    frame = PEOPLE.assign(score=PEOPLE.score.where(PEOPLE.index % 2 == 0))
    estimate = (
        frame.qba.study("x", "score", COVARIATES).loss_to_follow_up(mean_difference=0).linear()
    )
    pd.testing.assert_frame_equal(
        estimate.benchmarks(), estimate.benchmarks(sd=frame.score.std(ddof=0))
    )


def test_it_finds_a_confounder_of_known_strength():
    # Risk ratios of 3 with both, and a prevalence of 1 among the exposed, reach the bound.
    cells = pd.DataFrame({"x": [1, 0, 0], "u": [1, 1, 0], "people": [3e8, 1e8, 2e8]})
    risk = 0.05 * 2**cells.x * 3**cells.u
    frame = pd.concat(
        [cells.assign(y=1, n=cells.people * risk), cells.assign(y=0, n=cells.people * (1 - risk))]
    ).round()
    table = frame.qba.study("x", "y", "u", count="n").poisson().benchmarks()
    assert table.loc["u", "evalue"] == pytest.approx(3, rel=1e-3)


def test_a_covariate_takes_its_curves_and_products_along():
    study = PEOPLE.qba.study("x", "y", terms="bs(age, df=4) + age:smoker + smoker + region")
    row = study.logistic().benchmarks("age", rare=False).loc["age", ROW]
    assert row.tolist() == pytest.approx(
        figures(PEOPLE.qba.study("x", "y", ["smoker", "region"]).logistic())
    )


@pytest.mark.parametrize(
    "analysis",
    [
        lambda study, terms: study.standardize("RR", terms=f"x * ({terms})"),
        lambda study, terms: study.propensity_weights(terms=terms).poisson(),
    ],
)
def test_so_it_does_in_the_terms_of_an_estimator(analysis):
    table = analysis(PEOPLE.qba.study("x", "y"), "age * smoker").benchmarks()
    assert table.index.tolist() == ["age", "smoker"]
    expected = figures(analysis(PEOPLE.qba.study("x", "y"), "smoker"))
    assert table.loc["age", ROW].tolist() == pytest.approx(expected)


def test_a_cox_model_loses_the_strata_too():
    estimate = PEOPLE.qba.study("x", "y", ["age", "region"], time="t").cox(strata="region")
    expected = figures(PEOPLE.qba.study("x", "y", "age", time="t").cox())
    assert estimate.benchmarks(rare=True).loc["region", ROW].tolist() == pytest.approx(expected)


def test_groups():
    estimate = PEOPLE.qba.study("x", "y", COVARIATES).poisson()
    named = estimate.benchmarks({"person": ["age", "smoker"], "place": "region"})
    listed = estimate.benchmarks([["age", "smoker"], "region"])
    assert listed.index.tolist() == ["age + smoker", "region"]
    assert named.to_numpy() == pytest.approx(listed.to_numpy())
    expected = PEOPLE.qba.study("x", "y", ["region", "noise"]).poisson()
    assert named.loc["person", ROW].tolist() == pytest.approx(figures(expected))


def test_the_people_and_the_corrections_stay_the_same():
    frame = PEOPLE.assign(age=PEOPLE.age.where(PEOPLE.index % 5 > 0))
    study = frame.qba.study("x", "y", ["age", "smoker"], missing="drop").misclassification(
        "x", sensitivity=qba.By("smoker", {0: 0.9, 1: 0.95}), specificity=0.95
    )
    estimate = study.poisson().bias_factor(1.1)
    table = estimate.benchmarks()
    for covariate, other in (("age", "smoker"), ("smoker", "age")):
        refit = study.records().qba.study("x", "y", other, count="qba_weight").poisson()
        assert table.loc[covariate, "value"] == pytest.approx(refit.value / 1.1)
        assert table.loc[covariate, "evalue"] == pytest.approx(
            evalue_of(refit.value / 1.1 / estimate.value)
        )
    assert table[["lower", "upper"]].isna().all(axis=None)
    assert table["needed"].iloc[0] == pytest.approx(estimate.evalue().point)


@pytest.mark.parametrize("form", ["error_sd", "replicates", "validated"])
def test_a_mismeasured_covariate_takes_its_error_along(form):
    rng = np.random.default_rng(1)
    frame = PEOPLE.assign(
        **{f"{c}2": PEOPLE[c] + rng.normal(0, 0.4, 1500) for c in ("age", "hidden")}
    )

    def estimate(columns):
        value = 0.3 if form == "error_sd" else {column: f"{column}2" for column in columns}
        return (
            frame.qba.study("x", "score", columns)
            .measurement_error(columns, **{form: value})
            .linear()
        )

    table = estimate(["age", "hidden"]).benchmarks()
    assert table["value"].tolist() == pytest.approx(
        [estimate([c]).value for c in ("hidden", "age")]
    )


@given(copies=st.integers(2, 5))
def test_a_covariate_that_is_balanced_moves_nothing(copies):
    frame = pd.concat([PEOPLE[:300].assign(copy=number) for number in range(copies)])
    table = frame.qba.study("x", "y", ["age", "copy"]).logistic().benchmarks(rare=True)
    assert table.loc["copy", "evalue"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda s: qba.Estimate(2, measure="RR").benchmarks(), "needs the records"),
        (lambda s: PEOPLE.qba.study("x", "y").poisson().benchmarks(), "adjusted for covariates"),
        (lambda s: s.standardize("RD").negative_control(0.01).benchmarks(), "before the formula"),
        (lambda s: s.prevalence().benchmarks(), "needs an effect"),
        (lambda s: s.logistic().benchmarks(), "rare=True"),
        (lambda s: s.poisson().benchmarks({"a": ["aeg"]}), "Did you mean 'age'"),
        (lambda s: s.poisson().benchmarks({"a": []}), "needs covariates"),
        (lambda s: s.linear().confounding(like="age").benchmarks(), "before confounding"),
        (lambda s: s.fit(lambda r, w: w @ r.y / w.sum(), measure="RR").benchmarks(), "built-in"),
        (lambda s: qba.plot.benchmarks(s.poisson().summary()), "estimate.benchmarks"),
    ],
)
def test_refusals(mistake, words):
    with pytest.raises(qba.ParameterError, match=words):
        mistake(PEOPLE.qba.study("x", "y", COVARIATES))


def test_the_plot_ranks_the_covariates_beside_what_is_needed():
    table = PEOPLE.qba.study("x", "y", COVARIATES).poisson().benchmarks()
    ax = qba.plot.benchmarks(table)
    ranked = table["evalue"].sort_values(ascending=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == ranked.index.tolist()
    dots, line = ax.lines
    assert dots.get_xdata() == pytest.approx(ranked.to_numpy())
    assert line.get_xdata()[0] == table["needed"].iloc[0]
