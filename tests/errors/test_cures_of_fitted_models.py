"""Advice from ``Estimate.from_model``.

The cohort has one table in both strata of z, so every sound model of it has an answer by hand.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial, Poisson

import pandas_qba as qba
from tests.errors.advice import offered, refused, warned
from tests.errors.by_hand import CELLS, OR, RR, Z, figures, pasted, people, table, wald, woolf

DATA = pd.concat([people().assign(z=0), people().assign(z=1)], ignore_index=True)
TRUTH = woolf(*2 * CELLS)
RNG = np.random.default_rng(1)
SURVEY = DATA.assign(
    w=RNG.lognormal(0, 0.8, 1000),
    count=RNG.integers(1, 4, 1000),
    t=RNG.exponential(size=1000) / 2 ** DATA["x"],
    age=RNG.uniform(20, 80, 1000),
    site=RNG.integers(40, size=1000),
)
NOT_THE_LOG = (
    "qba.Estimate(value, lower, upper, measure=...), giving a ratio itself and not its log"
)


@pytest.fixture(autouse=True)
def _only_our_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", qba.QBAWarning)
        yield


def glm(formula="y ~ x + z", data=DATA, family=Binomial, **options):
    return smf.glm(formula, data, family=family(), **options)


def read(fit, term="x", **options):
    return figures(qba.Estimate.from_model(fit, term, **options))


def without_data():
    fit = glm().fit()
    fit.remove_data()
    return fit


@pytest.mark.parametrize(
    ("fit", "term", "provoke", "cure"),
    [
        (glm, "x", refused, "Call .fit() first"),
        (without_data, "x", refused, "Fit it again"),
        (lambda: glm().fit_regularized(alpha=0.01), "x", refused, ".fit() and no penalty"),
        (
            lambda: smf.logit("y ~ x + z", DATA).fit_regularized(alpha=5, disp=0),
            "x",
            refused,
            ".fit() and no penalty",
        ),
        (lambda: glm().fit_constrained("x = 1"), "x", refused, "without that constraint"),
        (lambda: smf.probit("y ~ x + z", DATA).fit(disp=0), "x", refused, "Fit a logistic"),
        (lambda: glm("y ~ x + z + I(1 - x)").fit(), "x", refused, "Leave out the terms that"),
        (lambda: glm("y ~ 0 + C(x) + z").fit(), "C(x)[1]", refused, "without '0 +'"),
        (lambda: glm("y ~ x + z - 1").fit(), "x", warned, "'- 1'"),
        (lambda: glm("y ~ x * z").fit(), "x", warned, "leave the product out"),
        (lambda: glm("y ~ x * z").fit(), "x:z", warned, "the exposure as a term on its own"),
        (lambda: glm(data=DATA.astype({"y": bool})).fit(), "x", refused, "as the number 1"),
        (
            lambda: glm(data=DATA.assign(y=np.where(DATA["y"], "stroke", "healthy"))).fit(),
            "x",
            warned,
            "as the number 1",
        ),
        (
            lambda: glm(data=DATA.assign(x=DATA["x"] * 1e-4)).fit(),
            "x",
            refused,
            "rescale the column",
        ),
        (lambda: glm().fit(), "Intercept", refused, "The terms are 'Intercept', 'x', 'z'"),
        (lambda: glm().fit(), "treated", refused, "The terms are 'Intercept', 'x', 'z'"),
    ],
)
def test_cures_that_lead_to_the_plain_model(fit, term, provoke, cure):
    provoke(lambda: read(fit(), term), cure)
    assert read(glm().fit()) == pytest.approx(TRUTH, rel=1e-5)


def test_a_plain_spline_takes_the_place_of_a_penalty():
    # Every age has the same table, so adjusting for it changes nothing.
    data = pd.concat([people().assign(age=age) for age in range(20, 80, 10)], ignore_index=True)
    message = refused(lambda: read(glm("y ~ x + age", data).fit_regularized(alpha=0.01)))
    spline = message.partition("such as ")[2].partition(" if")[0]
    expected = woolf(*6 * CELLS)
    assert read(glm(f"y ~ x + {spline}", data).fit()) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("cure", "options"),
    [
        ("a larger maxiter=", {"method": "bfgs", "maxiter": 100}),
        ("'newton'", {"method": "newton"}),
    ],
)
def test_a_fit_is_taken_to_convergence(cure, options):
    model = smf.logit("y ~ x + z", DATA)
    refused(lambda: read(model.fit(disp=0, method="bfgs", maxiter=2)), cure)
    assert read(model.fit(disp=0, **options)) == pytest.approx(TRUTH, rel=1e-3)


def test_large_values_are_centred_and_rescaled():
    def fit(z):
        return smf.logit("y ~ x + z", DATA.assign(z=z)).fit(disp=0, method="lbfgs")

    income = 1e6 + 1e5 * DATA["z"]
    refused(lambda: read(fit(income)), "Centre and rescale")
    assert read(fit((income - income.mean()) / income.std())) == pytest.approx(TRUTH, rel=1e-3)


def test_a_level_without_cases_is_merged():
    data = DATA.assign(heavy=((DATA["x"] > DATA["y"]) & (DATA.index < 110)).astype(int))
    fit = smf.logit("y ~ I(x - heavy) + heavy", data).fit(disp=0, maxiter=12, cov_type="HC0")
    refused(lambda: read(fit, "heavy"), "Merge sparse levels")
    assert read(glm("y ~ x", data).fit()) == pytest.approx(TRUTH, rel=1e-5)


GROUPS = pd.concat(
    [
        people().assign(smoking=lambda rows: np.where(rows["x"], "current", "never")),
        people().query("x == 1").assign(y=lambda rows: 1 - rows["y"], smoking="former"),
    ],
    ignore_index=True,
)


def test_contrast_codes_become_a_column_for_each_group():
    fit = glm("y ~ C(smoking, Sum)", GROUPS).fit()
    refused(
        lambda: read(fit, 1), "each other group 1 in a column of its own", "first level in sort"
    )
    dummies = pd.get_dummies(GROUPS["smoking"], dtype=int).join(GROUPS["y"])
    assert read(glm("y ~ current + former", dummies).fit(), 1) == pytest.approx(
        woolf(*CELLS), rel=1e-5
    )
    plain = glm("y ~ C(smoking)", GROUPS).fit()
    assert read(plain, "C(smoking)[T.never]") == pytest.approx(
        woolf(*CELLS[[1, 0, 3, 2]]), rel=1e-5
    )


def test_a_standardized_exposure_is_coded_plainly():
    data = DATA.assign(x=(DATA["x"] - DATA["x"].mean()) / DATA["x"].std())
    refused(lambda: read(glm(data=data).fit()), "A plain C(column)")
    assert read(glm("y ~ C(x) + z", data).fit(), 1) == pytest.approx(TRUTH, rel=1e-5)


@pytest.mark.parametrize("columns", [lambda dummies: dummies, sm.add_constant])
def test_a_full_set_of_dummies_loses_its_reference(columns):
    def estimate(design):
        return read(sm.GLM(GROUPS["y"], design, Binomial()).fit(), "current")

    dummies = pd.get_dummies(GROUPS["smoking"], dtype=float)
    refused(lambda: estimate(columns(dummies)), "the reference group's")
    cured = sm.add_constant(dummies.drop(columns="never"))
    assert estimate(cured) == pytest.approx(woolf(*CELLS), rel=1e-5)


@pytest.mark.parametrize("name", ["treated", "column_a"])
def test_a_misspelt_term_is_offered_as_it_is_spelt(name):
    fit = glm(f"y ~ {name} + z", DATA.rename(columns={"x": name})).fit()
    term = pasted(r"mean (.*)\?", refused(lambda: read(fit, name[1:])))
    assert read(fit, term) == pytest.approx(TRUTH, rel=1e-5)


@pytest.mark.parametrize("factor", ["smoking", "C(smoking)"])
def test_all_levels_of_a_factor_are_offered(factor):
    fit = glm(f"y ~ {factor}", GROUPS).fit()
    terms = pasted(r"terms are (.*)\.$", refused(lambda: read(fit, "smoking")))
    assert [read(fit, term)[0] for term in terms] == pytest.approx([(0.7 / 0.3) ** 2, 1 / OR])


def test_a_product_is_averaged_over():
    # The exposed are older, and their risk rises with age.
    data = SURVEY.assign(age=SURVEY["age"] + 20 * SURVEY["x"] * (1 + SURVEY["y"]))
    fit = glm("y ~ x * age", data).fit()
    warned(lambda: read(fit), "standardize(), keeping the product in terms=")
    expected = np.mean(fit.predict(data.assign(x=1)) - fit.predict(data.assign(x=0)))
    standardize = data.qba.study("x", "y", ["age"]).standardize
    assert standardize("RD", terms="x * age").value == pytest.approx(expected)
    assert abs(standardize("RD").value - expected) > 0.01


@pytest.mark.parametrize("curve", ["dose + I(dose ** 2)", "bs(dose, df=3)"])
def test_a_curve_becomes_one_term_or_categories(curve):
    # The odds double with each dose.
    rows = [(dose, y, 10 * 2 ** (dose * y)) for dose in range(4) for y in (0, 1)]
    data = pd.DataFrame(rows, columns=["dose", "y", "n"])

    def effect(terms):
        return read(glm(f"y ~ {terms}", data, freq_weights=data["n"]).fit(), 1)[0]

    warned(lambda: effect(curve), "as one term, or in categories")
    assert [effect("dose"), effect("C(dose)")] == pytest.approx([2, 2])


def test_a_log_linear_model_is_told_its_measure():
    model = glm("y ~ x", family=Poisson)
    risks, rates = offered(refused(lambda: read(model.fit())), "measure")
    (robust,) = offered(refused(lambda: read(model.fit())), "cov_type")
    variance = 1 / 120 + 1 / 60
    assert read(model.fit(), measure=rates) == pytest.approx(wald(RR, np.sqrt(variance)), rel=1e-4)
    expected = wald(RR, np.sqrt(variance - 1 / 400 - 1 / 600))
    assert read(model.fit(cov_type=robust), measure=risks) == pytest.approx(expected, rel=1e-4)


def test_a_measure_that_the_model_can_give():
    measure = pasted(r"one of (.*)\.$", refused(lambda: read(glm().fit(), measure="RR")))
    assert read(glm().fit(), measure=measure) == pytest.approx(TRUTH, rel=1e-5)


def test_a_model_that_cannot_be_read_is_typed_in():
    fit = smf.mnlogit("y ~ x + z", DATA).fit(disp=0)
    refused(lambda: read(fit), NOT_THE_LOG)
    coefficients = [np.asarray(fit.params)[1, 0], *np.asarray(fit.conf_int()).reshape(-1, 2)[1]]
    assert figures(qba.Estimate(*np.exp(coefficients), measure="OR")) == pytest.approx(TRUTH)


def survey_odds_ratio(weights):
    totals, squares = (w.groupby([DATA["x"], DATA["y"]]).sum() for w in (weights, weights**2))
    return wald(np.exp(np.log(totals) @ [1, -1, -1, 1]), np.sqrt((squares / totals**2).sum()))


@pytest.mark.parametrize(
    ("keyword", "weights", "provoke"),
    [
        ("freq_weights", SURVEY["w"], refused),
        ("var_weights", SURVEY["w"], refused),
        ("weights", SURVEY["w"], refused),
        ("freq_weights", (300 * SURVEY["w"]).round(), warned),
    ],
)
def test_survey_weights(keyword, weights, provoke):
    fit = glm("y ~ x", **{keyword: weights}).fit()
    message = provoke(lambda: read(fit), "var_weights= and", "a study with weight=")
    (robust,) = offered(message, "cov_type")
    expected = survey_odds_ratio(weights)
    assert read(glm("y ~ x", var_weights=weights).fit(cov_type=robust)) == pytest.approx(
        expected, rel=1e-5
    )
    weighted = DATA.assign(w=weights).qba.study("x", "y", weight="w").logistic()
    assert figures(weighted) == pytest.approx(expected, rel=1e-3)


def test_counts_that_a_model_ignores():
    counts = table()
    fit = smf.logit("y ~ x", counts, freq_weights=counts["n"]).fit(disp=0)
    refused(lambda: read(fit), "a GLM with freq_weights=")
    cured = glm("y ~ x", counts, freq_weights=counts["n"]).fit()
    assert read(cured) == pytest.approx(woolf(*CELLS), rel=1e-5)


@pytest.mark.parametrize("model", [smf.wls, lambda *a, weights: smf.glm(*a, var_weights=weights)])
def test_survey_weights_that_were_taken_for_precisions(model):
    data = SURVEY.assign(m=SURVEY["age"] + SURVEY["x"])
    weighted = model("m ~ x", data, weights=data["w"])
    (robust,) = offered(warned(lambda: read(weighted.fit())), "cov_type")
    share = data["w"] / data.groupby("x")["w"].transform("sum")
    means = (share * data["m"]).groupby(data["x"]).sum()
    error = np.linalg.norm(share * (data["m"] - data["x"].map(means)))
    expected = means[1] - means[0] + np.array([0, -Z, Z]) * error
    assert read(weighted.fit(cov_type=robust)) == pytest.approx(expected)


def test_counts_that_were_taken_for_precisions():
    data = SURVEY.assign(count=np.ceil(SURVEY["w"]).astype(int))
    fit = smf.wls("age ~ x", data, weights=data["count"]).fit()
    warned(lambda: read(fit), "a GLM with freq_weights=")
    everyone = smf.ols("age ~ x", data.loc[data.index.repeat(data["count"])]).fit()
    expected = everyone.params["x"] + np.array([0, -Z, Z]) * everyone.bse["x"]
    assert read(smf.glm("age ~ x", data, freq_weights=data["count"]).fit()) == pytest.approx(
        expected
    )


def test_a_weighted_cox_model_is_not_sent_to_a_glm():
    data = SURVEY[::10].reset_index(drop=True)
    fit = smf.phreg("t ~ x", data, weights=data["count"]).fit()
    assert "GLM" not in refused(lambda: read(fit), "repeat the rows", NOT_THE_LOG)
    everyone = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    hazard_ratio = read(smf.phreg("t ~ x", everyone).fit())[0]
    # At Breslow's estimate, the exposed have as many events as the risk sets predict.
    latest_first = data.sort_values("t", ascending=False)
    count, x = latest_first["count"], latest_first["x"]
    risks = count * hazard_ratio**x
    assert count @ ((risks * x).cumsum() / risks.cumsum()) == pytest.approx(count @ x)


def test_a_weighted_gee_keeps_its_clusters():
    def fit(**weights):
        return smf.gee("y ~ x", "site", SURVEY, family=Binomial(), **weights).fit()

    refused(lambda: read(fit(var_weights=SURVEY["w"])), "pass them as weights=")
    clustered = glm("y ~ x", var_weights=SURVEY["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": SURVEY["site"].to_numpy(), "use_correction": False}
    )
    expected = wald(np.exp(clustered.params["x"]), clustered.bse["x"])
    assert read(fit(weights=SURVEY["w"])) == pytest.approx(expected, rel=1e-5)


def test_corrected_records_take_their_limits_from_a_simulation():
    corrected = DATA.qba.study("x", "y").misclassification("y", sensitivity=0.7, specificity=1)
    records = corrected.records()
    fit = glm("y ~ x", records, freq_weights=records["qba_weight"]).fit()
    refused(lambda: read(fit), "the study's simulate()")
    # The delta method, for the log odds of risk / 0.7.
    risks, sizes = np.array([0.3, 0.1]), np.array([400, 600])
    variance = (0.7 / (risks * (0.7 - risks))) ** 2 * risks * (1 - risks) / sizes
    expected = wald((0.3 / 0.4) / (0.1 / 0.6), np.sqrt(variance.sum()))
    assert figures(corrected.logistic().simulate(10_000, seed=1)) == pytest.approx(
        expected, rel=0.03
    )
