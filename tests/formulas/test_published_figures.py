"""qba.Estimate, from a figure or from a statsmodels fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit
from statsmodels.genmod.families import Binomial, Gaussian, Poisson, links

import pandas_qba as qba


def figures(result):
    return [result.value, result.lower, result.upper]


def test_a_standard_error_gives_limits_on_the_measures_scale():
    ratio = qba.Estimate(2, se=0.1, measure="hr", level=0.9)
    assert ratio.measure == "HR"
    assert figures(ratio) == pytest.approx(2 * np.exp([0, -0.16448536, 0.16448536]))
    assert figures(qba.Estimate(-3, se=1, measure="MD")) == pytest.approx(
        [-3, -4.959964, -1.040036]
    )


@pytest.mark.parametrize(("measure", "given"), [("OR", (2, 1, 4)), ("RD", (0.1, -0.1, 0.3))])
def test_simulation_reproduces_the_limits(measure, given):
    estimate = qba.Estimate(*given, measure=measure, level=0.8)
    result = estimate.simulate(100_000, seed=1, level=0.8)
    assert figures(result) == pytest.approx(given, rel=0.01, abs=0.003)
    wider = estimate.simulate(100_000, seed=1).summary()
    assert wider.loc["observed"].tolist() == pytest.approx(
        wider.loc["total error"].tolist(), rel=0.02
    )


def test_simulation_needs_limits_or_no_random_error():
    estimate = qba.Estimate(2, np.nan, np.nan, measure="RR")
    with pytest.raises(qba.ParameterError, match="random_error=False"):
        estimate.simulate()
    assert figures(estimate.simulate(5, random_error=False)) == [2, 2, 2]


def test_lopsided_limits_are_warned_about():
    with pytest.warns(qba.QBAWarning, match="lopsided"):
        qba.Estimate(2, 1.8, 9, measure="RR").simulate(5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((2, 3, 1), {}, "Swap the limits"),
        ((1, 2, 3), {}, "outside its limits"),
        ((0,), {}, "above 0"),
        ((0.4, -0.1, 0.9), {}, "lower must be above 0"),
        ((2, 1), {}, "both lower and upper"),
        ((2, 1, 4), {"se": 0.3}, "or se"),
        ((2,), {"se": -1}, "se must be above 0"),
        (("2",), {}, "must be a number"),
        ((np.nan,), {}, "is nan"),
        ((2, 1, 4), {"level": 95}, "0.95 for 95%"),
        ((2,), {"measure": "SMR"}, "'SMR' is not available"),
        ((12,), {"measure": "RD"}, "For 12%, write 0.12"),
        ((0.5, -3, 4), {"measure": "RD"}, "between -1 and 1"),
        ((0.1, "0", "0.2"), {"measure": "RD"}, "must be a number"),
    ],
)
def test_nonsense(arguments, options, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.Estimate(*arguments, **{"measure": "RR"} | options)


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
    assert estimate.model is estimate.attenuation(0.5).observed.model is results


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
