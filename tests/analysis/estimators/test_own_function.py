"""fit(), with the user's own estimator."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import root
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg

import pandas_qba as qba


def difference(records, weights):
    risks = [np.average(records["y"], weights=weights * (records["a"] == a)) for a in (1, 0)]
    return risks[0] - risks[1]


def cox(records, weights):
    """Maximise Breslow's weighted partial likelihood, written out."""
    columns, events = records[["a", "x"]].to_numpy(float), records["y"].to_numpy() == 1
    years = records["years"].to_numpy()
    at_risk = 1.0 * (years >= years[events, None])

    def score(coefficients):
        risk = weights * np.exp(columns @ coefficients)
        means = at_risk @ (risk[:, None] * columns) / (at_risk @ risk)[:, None]
        return weights[events] @ (columns[events] - means)

    return np.exp(root(score, np.zeros(2)).x[0])


def test_a_weighted_cox_model_recovers_the_hazard_ratio():
    rng, n = np.random.default_rng(5), 3000
    x = rng.binomial(1, 0.5, n)
    a = rng.binomial(1, expit(x - 0.7))
    time = rng.exponential(1 / (0.2 * 3**a * 2**x))
    years, y = np.minimum(time, 2), (time < 2).astype(int)
    measured = rng.binomial(1, np.where(a == 1, 0.8, 0.1))
    frame = pd.DataFrame({"a": measured, "x": x, "y": y, "years": years})
    study = frame.qba.study("a", "y", "x", time="years")
    estimate = study.misclassification("a", sensitivity=0.8, specificity=0.9).fit(cox, measure="HR")
    truth, naive = (np.exp(PHReg(years, np.c_[e, x], y).fit().params[0]) for e in (a, measured))
    assert estimate.observed.value == pytest.approx(naive, rel=1e-4)
    assert naive < 0.75 * truth
    assert estimate.value == pytest.approx(truth, rel=0.1)


def test_a_cox_model_can_be_simulated(people):
    study = people[:200].assign(x=people["age"]).qba.study("a", "y", "x", time="years")
    estimate = study.selection(probability=qba.By("y", {1: 1, 0: 0.5})).fit(cox, measure="HR")
    result = estimate.simulate(8, seed=1)
    assert result.discarded == 0
    assert result.lower < estimate.value < result.upper


def test_the_function_sees_the_corrected_records(people):
    study = people.qba.study("a", "y", count="n", weight="w")
    study = study.misclassification("y", sensitivity=0.9, specificity=0.95)
    seen = []
    study.fit(lambda records, weights: seen.append((records, weights)) or 1, measure="RR")
    records, weights = seen[0]
    pd.testing.assert_frame_equal(records, study.records())
    assert weights == pytest.approx(records["qba_weight"].to_numpy())


@pytest.mark.parametrize("options", [{"count": "n"}, {"cluster": "family", "weight": "w"}])
def test_its_bootstrap_has_the_spread_of_the_wald_limits(people, options):
    study = people.qba.study("a", "y", **options)
    estimate, wald = study.fit(difference, measure="RD"), study.mantel_haenszel("RD")
    assert estimate.value == pytest.approx(wald.value)
    assert np.isnan(estimate.lower)
    spread = estimate.simulate(200, seed=1).draws["total"].std()
    assert spread == pytest.approx((wald.upper - wald.lower) / 3.92, rel=0.15)


def test_a_function_of_a_latent_column_has_no_observed_value(people):
    study = people.qba.study("a", "y").confounding(probability=0.3)
    estimate = study.fit(lambda r, w: np.average(r["U"], weights=w), measure="MD")
    assert estimate.value == pytest.approx(0.3)
    assert np.isnan(estimate.observed.value)
    assert np.isnan(estimate.simulate(4, seed=1).summary().loc["observed", "value"])


def test_a_draw_on_which_the_function_fails_is_discarded(people):
    def fragile(records, weights):
        return 1 / int(0 in records.index)

    estimate = people.qba.study("a", "y").fit(fragile, measure="MD")
    with pytest.warns(qba.QBAWarning, match="ZeroDivisionError"):
        result = estimate.simulate(40, seed=1)
    assert 5 < result.discarded < 25


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda records, weights: -0.3, "not its logarithm"),
        (lambda records, weights: np.nan, "returned nan"),
        (lambda records, weights: (1.5, 1.1, 2.0), "one number"),
        (lambda records, weights: None, "one number"),
        ("cox", "needs a function"),
    ],
)
def test_a_wrong_return_value_is_named(people, function, message):
    with pytest.raises(qba.QBAError, match=message):
        people.qba.study("a", "y").fit(function, measure="HR")


def test_a_risk_difference_in_percent_is_refused(people):
    with pytest.raises(qba.EstimationError, match="not a percentage"):
        people.qba.study("a", "y").fit(lambda r, w: 100 * difference(r, w), measure="RD")


def unweighted(records, weights):
    return difference(records, np.ones(len(records)))


def dropped(records, weights):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return smf.ols("y ~ a", records, freq_weights=weights).fit().params["a"]


def medians(records, weights):
    return records.groupby("a")["score"].median().diff().iloc[-1]


@pytest.mark.parametrize("function", [unweighted, dropped])
@pytest.mark.parametrize(
    "study",
    [
        lambda d: d.qba.study("a", "y").selection(probability=qba.By("y", {1: 1, 0: 0.5})),
        lambda d: d.qba.study("a", "y").misclassification("y", sensitivity=0.9, specificity=0.95),
        lambda d: d.qba.study("a", "y", count="n"),
        lambda d: d.qba.study("a", "y", weight="w"),
    ],
)
def test_a_function_that_ignores_its_weights_is_refused(people, study, function):
    with pytest.raises(qba.ParameterError, match="whatever its weights"):
        study(people).fit(function, measure="RD")


def test_so_are_an_unweighted_median_and_the_analysis_of_another_frame(people):
    with pytest.raises(qba.ParameterError, match="whatever its weights"):
        people.qba.study("a", "score", weight="w").fit(medians, measure="MD")
    with pytest.raises(qba.ParameterError, match="whatever its weights"):
        people.qba.study("a", "y", weight="w").fit(lambda r, w: unweighted(people, w), measure="RD")


def test_the_column_of_weights_serves_as_well(people):
    study = people.qba.study("a", "y").selection(probability=qba.By("y", {1: 1, 0: 0.5}))
    estimate = study.fit(lambda r, w: difference(r, r["qba_weight"]), measure="RD")
    assert estimate.value == pytest.approx(difference(people, 2 - people["y"]))


def test_a_result_that_no_weights_can_move_is_not_refused(people):
    study = people.assign(y=people["a"]).qba.study("a", "y", weight="w")
    assert study.fit(difference, measure="RD").value == 1


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_plain_records_are_repeated_for_a_function_without_weights(people, n_jobs):
    study = people.qba.study("a", "y")
    estimate = study.fit(
        lambda r, w: r["y"][r["a"] == 1].mean() - r["y"][r["a"] == 0].mean(), measure="RD"
    )
    assert estimate.value == pytest.approx(study.mantel_haenszel("RD").value)
    expected = study.fit(difference, measure="RD").simulate(12, seed=1).draws["total"].tolist()
    found = estimate.simulate(12, seed=1, n_jobs=n_jobs).draws["total"].tolist()
    assert found == pytest.approx(expected)


def test_a_right_estimate_without_weights_is_kept_but_not_resampled(people):
    counted = people.qba.study("a", "y", count="n")
    counted = counted.fit(lambda r, w: difference(r, r["n"]), measure="RD")
    assert counted.value == pytest.approx(difference(people, people["n"]))
    clustered = people.qba.study("a", "y", cluster="family").fit(unweighted, measure="RD")
    assert clustered.value == pytest.approx(unweighted(people, None))
    # At their medians these probabilities are equal, and so are the weights.
    chances = qba.By("y", {1: qba.Uniform(0.4, 0.6), 0: 0.5})
    selected = people.qba.study("a", "y").selection(probability=chances)
    for estimate in (counted, clustered, selected.fit(unweighted, measure="RD")):
        with pytest.raises(qba.ParameterError, match="whatever its weights"):
            estimate.simulate(4, seed=1)
