"""Estimate.from_model."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.discrete.conditional_models import ConditionalLogit, ConditionalPoisson
from statsmodels.discrete.discrete_model import GeneralizedPoisson, Logit
from statsmodels.genmod.families import Binomial, Gamma, Gaussian, Poisson, links
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.imputation.mice import MICE, MICEData
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pandas_qba as qba


def figures(result):
    return [result.value, result.lower, result.upper]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 400
    a, x = rng.binomial(1, 0.5, n), rng.normal(size=n)
    columns = {"a": a, "x": x, "y": rng.binomial(1, expit(a + 0.2 * x - 1.5))}
    return pd.DataFrame(columns | {"t": rng.exponential(size=n), "g": np.arange(n) // 8})


def quietly(fit, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit(data)


F = "y ~ a + x"
MODELS = {
    "Logit": ("OR", lambda d: smf.logit(F, d).fit(disp=0)),
    "GLM": ("OR", lambda d: smf.glm(F, d, family=Binomial()).fit(cov_type="HC0")),
    "log-binomial": ("RR", lambda d: smf.glm("y ~ a", d, family=Binomial(links.Log())).fit()),
    "identity": ("RD", lambda d: smf.glm("y ~ a", d, family=Binomial(links.Identity())).fit()),
    "cloglog": ("HR", lambda d: smf.glm(F, d, family=Binomial(links.CLogLog())).fit()),
    "Gaussian": ("MD", lambda d: smf.glm("t ~ a", d, family=Gaussian()).fit()),
    "rates": ("IRR", lambda d: smf.glm(F, d, family=Poisson(), exposure=d["t"]).fit()),
    "Poisson": ("IRR", lambda d: smf.poisson(F, d, exposure=d["t"]).fit(disp=0)),
    "GEE": ("OR", lambda d: smf.gee(F, "g", d, family=Binomial()).fit()),
    "GEE rates": ("IRR", lambda d: smf.gee(F, "g", d, family=Poisson(), exposure=d["t"]).fit()),
    "PHReg": ("HR", lambda d: smf.phreg("t ~ x + a", d, status=d["y"].to_numpy()).fit()),
    "OLS": ("MD", lambda d: smf.ols("t ~ a + x", d[:12]).fit()),
    "matched": ("OR", lambda d: ConditionalLogit(d["y"], d[["x", "a"]], groups=d["g"]).fit(disp=0)),
    "MixedLM": ("MD", lambda d: smf.mixedlm("t ~ a", d, groups=d["g"] % 4).fit()),
}


@pytest.mark.parametrize("name", MODELS)
def test_from_model_keeps_the_fits_own_limits(data, name):
    measure, fit = MODELS[name]
    results = quietly(fit, data)
    estimate = qba.Estimate.from_model(results, "a", level=0.9)
    expected = [np.asarray(results.params)[1], *np.asarray(results.conf_int(0.1))[1]]
    assert estimate.measure == measure
    assert figures(estimate) == pytest.approx(np.exp(expected) if measure[1] != "D" else expected)
    assert estimate.model is estimate.attenuation(0.5, rare=True).observed.model is results


def test_from_model_by_position_and_through_a_simulation(data):
    results = Logit(data["y"].to_numpy(), data.assign(one=1)[["one", "a"]].to_numpy()).fit(disp=0)
    estimate = qba.Estimate.from_model(results, np.int64(1))
    expected = figures(data.qba.study("a", "y").logistic())
    assert figures(estimate) == pytest.approx(expected, rel=1e-6)
    assert figures(estimate.simulate(50_000, seed=1)) == pytest.approx(expected, rel=0.01)


def test_a_log_link_leaves_the_measure_open(data):
    results = smf.gee(F, "g", data, family=Poisson()).fit()
    with pytest.raises(qba.ParameterError, match="Say which"):
        qba.Estimate.from_model(results, "a")
    assert qba.Estimate.from_model(results, "a", measure="RR").measure == "RR"


@pytest.mark.parametrize(
    ("fit", "term", "measure", "message"),
    [
        (MODELS["Logit"][1], "A", None, "no term 'A'. Did you mean 'a'"),
        (MODELS["Logit"][1], "a", "RR", "Use one of 'OR'"),
        (MODELS["Logit"][1], 0, None, "'Intercept' is an intercept"),
        (lambda d: smf.negativebinomial(F, d).fit(disp=0), "alpha", "IRR", "no effect"),
        (lambda d: smf.probit(F, d).fit(disp=0), "a", "OR", "this Probit"),
        (lambda d: smf.logit(F, d), "a", None, r"Call .fit\(\) first"),
        (lambda d: smf.mnlogit(F, d).fit(disp=0), "a", None, "Wrapper. Use qba.Estimate"),
        (lambda d: smf.quantreg("t ~ a", d).fit(q=0.9), "a", None, "this QuantReg"),
        (lambda d: smf.glm("t ~ a", d, family=Gamma(links.Log())).fit(), "a", "IRR", "this GLM"),
        (lambda d: OrderedModel(d["y"], d[["a"]]).fit(disp=0), "a", None, "this OrderedModel"),
        (lambda d: smf.logit("y ~ 0 + C(a) + x", d).fit(disp=0), "C(a)[1]", None, "one group"),
        (lambda d: smf.ols("I(100 * y) ~ a", d).fit(), "a", "RD", "between -1 and 1"),
    ],
)
def test_from_model_refuses(data, fit, term, measure, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.Estimate.from_model(quietly(fit, data), term, measure=measure)


@pytest.mark.parametrize("covariance", ["nonrobust", "HC0"])
def test_from_model_refuses_separation(data, covariance):
    separated = data.assign(y=data["y"] * (1 - data["a"]))
    results = quietly(lambda d: smf.glm(F, d, family=Poisson()).fit(cov_type=covariance), separated)
    with pytest.raises(qba.EstimationError, match="separation"):
        qba.Estimate.from_model(results, "a", measure="RR")


def test_t_limits_survive_a_simulation(data):
    estimate = qba.Estimate.from_model(smf.ols("t ~ a + x", data[:8]).fit(), "a")
    result = estimate.simulate(100_000, seed=1)
    assert result.upper - result.lower == pytest.approx(estimate.upper - estimate.lower, rel=0.01)


def test_an_ordinal_model_gives_the_odds_of_a_higher_level(data):
    model = OrderedModel(data["y"], data[["a"]], distr="logit")
    estimate = qba.Estimate.from_model(model.fit(disp=0, method="newton"), "a")
    assert figures(estimate) == pytest.approx(
        figures(data.qba.study("a", "y").logistic()), rel=1e-4
    )


@pytest.mark.parametrize(
    "model",
    [
        lambda d: ConditionalPoisson(d["n"], d[["x", "a"]], groups=d["g"]),
        lambda d: GeneralizedPoisson.from_formula("n ~ a", d),
    ],
)
def test_other_models_of_counts(data, model):
    counts = data.assign(n=np.random.default_rng(2).poisson(20 * 1.5 ** data["a"]))
    results = quietly(lambda d: model(d).fit(disp=0, maxiter=200), counts)
    assert qba.Estimate.from_model(results, "a", measure="IRR").value == pytest.approx(
        1.5, rel=0.05
    )


def test_multiple_imputation_gives_the_pooled_estimate(data):
    def pooled(frame):
        return MICE(F, GLM, MICEData(frame), init_kwds={"family": Binomial()}).fit(1, 3)

    results = quietly(pooled, data[["y", "a", "x"]].assign(x=data["x"].mask(data.index < 40)))
    estimate = qba.Estimate.from_model(results, "a")
    assert estimate.measure == "OR"
    assert np.log(figures(estimate)) == pytest.approx([results.params[1], *results.conf_int()[1]])


@pytest.mark.parametrize("labels", [[False, True], ["No", "Yes"], ["0", "1"]])
@pytest.mark.parametrize("name", ["GLM", "GEE", "cloglog"])
def test_an_outcome_that_statsmodels_reverses_is_refused(data, name, labels):
    results = quietly(MODELS[name][1], data.assign(y=np.array(labels)[data["y"]]))
    assert results.params["a"] < 0 < quietly(MODELS[name][1], data).params["a"]
    with pytest.raises(qba.ParameterError, match="reverses the effect"):
        qba.Estimate.from_model(results, "a")


def test_other_outcome_labels_are_named(data):
    results = MODELS["GLM"][1](data.assign(y=np.where(data["y"], "dead", "alive")))
    with pytest.warns(qba.QBAWarning, match="took 'alive', the first level of 'y', as the event"):
        qba.Estimate.from_model(results, "a")
    counted = smf.glm("y + I(1 - y) ~ a", data, family=Binomial()).fit()
    expected = data.qba.study("a", "y").logistic().value
    assert qba.Estimate.from_model(counted, "a").value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda d: smf.glm("y ~ a + I(2 * a)", d, family=Binomial()).fit(), "repeats other terms"),
        (lambda d: smf.ols("t ~ a + I(1 - a)", d).fit(), "repeats other terms"),
        (lambda d: smf.logit(F, d).fit(disp=0, method="bfgs", maxiter=1), "did not converge"),
        (lambda d: smf.glm(F, d, family=Binomial()).fit(maxiter=1), "did not converge"),
        (lambda d: smf.glm(F, d, family=Binomial()).fit_constrained("a = 0.5"), "constrained"),
        (lambda d: smf.logit(F, d.assign(a=d["a"] / 1e4)).fit(disp=0), "rescale"),
    ],
)
def test_a_coefficient_that_is_no_estimate_is_refused(data, fit, message):
    with pytest.raises(qba.EstimationError, match=message):
        qba.Estimate.from_model(quietly(fit, data), "a")


def test_repeats_among_other_terms_do_no_harm(data):
    results = quietly(lambda d: smf.glm(F + " + I(2 * x)", d, family=Binomial()).fit(), data)
    expected = data.qba.study("a", "y", "x").logistic().value
    assert qba.Estimate.from_model(results, "a").value == pytest.approx(expected)


def test_another_factor_may_stand_for_the_intercept(data):
    results = smf.logit("y ~ 0 + C(g % 2) + a", data).fit(disp=0)
    expected = data.assign(g=data["g"] % 2).qba.study("a", "y", "g").logistic().value
    assert qba.Estimate.from_model(results, "a").value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "term", "message"),
    [
        ("y ~ 0 + a + x", "a", "no intercept"),
        ("y ~ a * x", "a", "only where the rest of that product is zero"),
        ("y ~ a * x", "a:x", "is an interaction"),
    ],
)
def test_a_coefficient_that_is_easily_misread_is_warned_about(data, formula, term, message):
    with pytest.warns(qba.QBAWarning, match=message):
        qba.Estimate.from_model(smf.logit(formula, data).fit(disp=0), term)


def test_a_fit_without_its_data(data):
    results = smf.logit(F, data).fit(disp=0)
    results.remove_data()
    with pytest.raises(qba.ParameterError, match="remove_data"):
        qba.Estimate.from_model(results, "a")
