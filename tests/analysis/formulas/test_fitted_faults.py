"""Fits whose coefficient or limits are not what they seem, and their sound neighbours."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formulaic import model_matrix
from scipy.special import expit
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.base._penalties import L2
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.discrete.discrete_model import Logit
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.genmod.families import Binomial
from statsmodels.regression.mixed_linear_model import MixedLM

import pandas_qba as qba

F = "y ~ x + age"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 800
    age = rng.integers(20, 81, n)
    x = rng.binomial(1, expit(0.05 * (age - 50)))
    columns = {"age": age, "x": x, "z": rng.integers(2, size=n), "k": rng.integers(4, size=n)}
    frame = pd.DataFrame(columns | {"set": np.arange(n) // 4, "u": rng.normal(size=n)})
    return frame.assign(
        y=rng.binomial(1, expit(-1.5 + 0.7 * x + 0.04 * (age - 50))),
        m=x + rng.normal(size=n) + rng.normal(size=n)[frame["set"]],
        t=rng.exponential(size=n) / 4**x,
        w=rng.lognormal(0, 0.8, n),
        income=rng.lognormal(10.5, 0.5, n),
        site=np.where(x * (rng.random(n) < 0.3), 9, frame["k"]),
    )


def quietly(fit, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit(*arguments)


def glm(data, formula=F, **options):
    return smf.glm(formula, data, family=Binomial(), **options)


def from_arrays(data, terms, position):
    design = np.asarray(model_matrix(terms, data))
    return qba.Estimate.from_model(Logit(data["y"].to_numpy(), design).fit(disp=0), position)


def figures(result):
    return [result.value, result.lower, result.upper]


def own_figures(fit):
    return np.exp([fit.params["x"], *fit.conf_int().loc["x"]])


class PenalizedLogit(PenalizedMixin, Logit):
    pass


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: ConditionalLogit(d["y"], d[["x", "age"]], groups=d["set"]).fit(maxiter=1),
        lambda d: smf.phreg("t ~ x + income", d).fit(method="bfgs", maxiter=2),
        # This optimiser reports success.
        lambda d: smf.logit(F, d).fit(disp=0, method="bfgs", gtol=0.05),
        lambda d: glm(d).fit_constrained("age = 0.1", maxiter=1),
    ],
)
def test_a_fit_that_stopped_short_is_refused_whatever_its_flag(data, fit):
    with pytest.raises(qba.EstimationError, match="did not converge"):
        qba.Estimate.from_model(quietly(fit, data), "x")


def test_a_covariate_without_cases_does_not_spoil_the_effect(data):
    frame = data.assign(rare=(data.index < 20) * (1 - data["y"]))
    fit = quietly(lambda: smf.logit(F + " + rare", frame).fit(disp=0, maxiter=15))
    assert not fit.mle_retvals["converged"]
    expected = own_figures(glm(frame[frame["rare"] == 0]).fit())
    assert figures(qba.Estimate.from_model(fit, "x")) == pytest.approx(expected, rel=1e-4)


def test_separation_is_seen_when_the_optimiser_stops_early(data):
    model = smf.logit("y ~ x", data.assign(y=data["y"] * (1 - data["x"])))
    with pytest.raises(qba.EstimationError, match="separation"):
        qba.Estimate.from_model(quietly(lambda: model.fit(disp=0, maxiter=12, cov_type="HC0")), "x")


@pytest.mark.parametrize("model", [glm, lambda d: smf.logit(F, d)])
def test_a_free_coefficient_of_a_constrained_fit_is_read(data, model):
    fit = quietly(model(data).fit_constrained, "age = 0.02")
    expected = own_figures(glm(data, "y ~ x", offset=0.02 * data["age"]).fit())
    assert figures(qba.Estimate.from_model(fit, "x")) == pytest.approx(expected, rel=1e-5)


def test_constraints_can_remove_a_product_or_fix_the_term(data):
    fit = quietly(glm(data, "y ~ x * age").fit_constrained, "x:age = 0")
    expected = own_figures(glm(data).fit())
    assert figures(qba.Estimate.from_model(fit, "x")) == pytest.approx(expected, rel=1e-5)
    fixed = quietly(glm(data).fit_constrained, "x + age = 1, age = 0.03")
    with pytest.raises(qba.EstimationError, match="constrained to a value"):
        qba.Estimate.from_model(fixed, "x")


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: smf.logit(F, d).fit_regularized(alpha=3, disp=0),
        lambda d: smf.logit(F, d).fit_regularized(alpha=300, disp=0),
        lambda d: glm(d).fit_regularized(alpha=0.01, L1_wt=0),
        lambda d: smf.ols("m ~ x + u", d).fit_regularized(alpha=0.1, refit=True),
        lambda d: smf.gee("y ~ x", "set", d[:120], family=Binomial()).fit_regularized(0.01),
        lambda d: PenalizedLogit.from_formula(F, d, penal=L2(), pen_weight=10).fit(disp=0),
    ],
)
def test_a_penalised_fit_is_refused(data, fit):
    with pytest.raises(qba.QBAError, match="The fit is penalised"):
        qba.Estimate.from_model(quietly(fit, data), "x")


def test_a_penalised_mixed_model_is_refused(data):
    # Under pandas 3, statsmodels can penalise this model only if it is given arrays.
    outcome, exposure, sets = (data[name][:200].to_numpy() for name in ("m", "x", "set"))
    model = MixedLM(outcome, np.column_stack([np.ones(200), exposure]), sets)
    with pytest.raises(qba.QBAError, match="The fit is penalised"):
        qba.Estimate.from_model(quietly(lambda: model.fit_regularized(alpha=20)), 1)


def test_a_penalty_that_changed_nothing_does_no_harm(data):
    fit = quietly(lambda: glm(data).fit_regularized(alpha=1e-4, refit=True))
    expected = own_figures(glm(data).fit())
    assert figures(qba.Estimate.from_model(fit, "x")) == pytest.approx(expected, rel=1e-5)


def test_a_gam_is_read_unless_its_penalty_undoes_the_adjustment():
    rng = np.random.default_rng(2)
    age = rng.uniform(-2, 2, 3000)
    frame = pd.DataFrame(rng.binomial(1, expit(age**2 - 1.5), (2, 3000)).T, columns=["x", "y"])

    def fit(alpha):
        splines = BSplines(age[:, None], df=[7], degree=[3])
        return GLMGam.from_formula("y ~ x", frame, smoother=splines, alpha=alpha, family=Binomial())

    estimate = qba.Estimate.from_model(quietly(fit(0.5).fit), "x")
    expected = own_figures(glm(frame.assign(age=age), "y ~ x + I(age**2)").fit())
    assert figures(estimate) == pytest.approx(expected, rel=0.02)
    with pytest.raises(qba.EstimationError, match="The fit is penalised"):
        qba.Estimate.from_model(quietly(fit(1e6).fit), "x")


@pytest.mark.parametrize("coding", ["sum", "helmert", "poly"])
@pytest.mark.parametrize(("column", "position"), [("x", 1), ("k", 1), ("k", 2), ("k", 3)])
def test_codes_that_compare_no_two_groups_are_refused(data, coding, column, position):
    with pytest.raises(qba.ParameterError, match="Code the reference group 0"):
        from_arrays(data, f"C({column}, contr.{coding}) + z + age", position)


@pytest.mark.parametrize(
    ("terms", "plain"),
    [
        ("I(x - 0.5) + z", "x + z"),
        ("I(k - 1) + z + x", "k + z + x"),
        ("C(k, contr.diff) + z", "C(k) + z"),
        ("x + C(k, contr.sum) * z", "x + C(k) * z"),
        ("x + I(age * z) + z + I((age - 50) ** 2) + age", "x + age * z + I(age ** 2)"),
        ("x + C(site)", "x + C(site, Sum)"),
    ],
)
def test_other_codes_and_the_products_of_covariates_pass(data, terms, plain):
    fit = glm(data, f"y ~ {plain}").fit()
    name = next(name for name in ("x", "k", "C(k)[T.1]") if name[0] == plain[0])
    assert from_arrays(data, terms, 1).value == pytest.approx(np.exp(fit.params[name]))


@pytest.mark.parametrize(
    ("terms", "position", "message"),
    [
        ("x + age + I(x * age)", 1, "product of 'x1' and 'x2'"),
        ("x + age + I((x - 0.4) * (age - 50))", 1, "product of 'x1' and 'x2'"),
        ("u * age", 1, "product of 'x1' and 'x2'"),
        ("x + x:z", 1, "times something else"),
        ("u + I(u * z)", 1, "times something else"),
        ("age + I((age - 50) ** 2)", 1, "its square"),
        ("age + np.log(age)", 1, "only a part of the effect"),
        ("x * age", 3, "is an interaction"),
        ("age + I(age ** 2)", 2, "a power"),
    ],
)
def test_products_are_found_without_their_names(data, terms, position, message):
    with pytest.warns(qba.QBAWarning, match=message):
        from_arrays(data, terms, position)


@pytest.mark.parametrize(
    ("terms", "term", "message"),
    [
        ("z / x", "z:x", "nested"),
        ("C(z) / x", "C(z)[0]:x", "nested"),
        ("u + I(u * age)", "u", "rest of that product"),
        ("bs(age, df=4)", "bs(age, df=4)[1]", "only a part of the effect"),
    ],
)
def test_names_show_what_the_numbers_cannot(data, terms, term, message):
    with pytest.warns(qba.QBAWarning, match=message):
        qba.Estimate.from_model(glm(data, f"y ~ {terms}").fit(), term)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda d: glm(d, freq_weights=d["w"]).fit(), "fractional"),
        (lambda d: glm(d, freq_weights=d["w"]).fit(cov_type="HC0"), "fractional"),
        (lambda d: glm(d, var_weights=d["w"]).fit(), "fractional"),
        (lambda d: glm(d, weights=d["w"]).fit(), "ignores weights="),
        (lambda d: smf.logit(F, d, freq_weights=d["w"]).fit(disp=0), "ignores freq_weights="),
        (lambda d: smf.ols("m ~ x", d, weights=d["w"]).fit(), "ignores weights="),
        (lambda d: smf.phreg("t ~ x", d, weights=d["w"]).fit(), "ignores weights="),
    ],
)
def test_weights_that_the_fit_misreads_are_refused(data, fit, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.Estimate.from_model(quietly(fit, data), "x")


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: glm(d, freq_weights=(300 * d["w"]).round()).fit(),
        lambda d: glm(d, "y ~ x", var_weights=(300 * d["w"]).round()).fit(),
        lambda d: glm(d, freq_weights=10 - 9 * d["y"]).fit(),
        lambda d: smf.wls("m ~ x", d, weights=d["w"]).fit(),
        lambda d: smf.glm("m ~ x", d, var_weights=d["w"]).fit(),
    ],
)
def test_weights_that_look_like_a_survey_are_warned_about(data, fit):
    with pytest.warns(qba.QBAWarning, match="too narrow"):
        qba.Estimate.from_model(quietly(fit, data), "x")


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: glm(d, "y ~ x", var_weights=d["w"]).fit(cov_type="HC0"),
        lambda d: glm(d, "y ~ x", freq_weights=d["w"]).fit(
            cov_type="cluster", cov_kwds={"groups": d.index.to_numpy(), "use_correction": False}
        ),
    ],
)
def test_the_cures_give_the_limits_of_a_survey(data, fit):
    cells = data.assign(square=data["w"] ** 2).groupby(["x", "y"])[["w", "square"]].sum()
    totals = cells["w"].to_numpy()
    error = np.sqrt(np.sum(cells["square"] / totals**2))
    expected = np.exp(np.log(totals) @ [1, -1, -1, 1] + np.array([0, -1, 1]) * 1.959964 * error)
    assert figures(qba.Estimate.from_model(quietly(fit, data), "x")) == pytest.approx(expected)


@pytest.mark.parametrize("copies", [3000, 300_000])
def test_tables_of_counts_and_proportions_pass(data, copies):
    rng = np.random.default_rng(3)
    people = data.sample(copies, replace=True, random_state=1)[["x", "age"]]
    people["y"] = rng.binomial(1, expit(people["x"] - 1.5))
    table = people.value_counts().reset_index()
    shares = people.groupby(["x", "age"])["y"].agg(y="mean", count="size").reset_index()
    totals = people.groupby(["x", "y"]).size().to_numpy()
    error = np.sqrt(np.sum(1 / totals))
    expected = np.exp(np.log(totals) @ [1, -1, -1, 1] + np.array([0, -1, 1]) * 1.959964 * error)
    for model in (
        glm(table, "y ~ x", freq_weights=table["count"]),
        glm(shares, "y ~ x", var_weights=shares["count"]),
    ):
        assert figures(qba.Estimate.from_model(model.fit(), "x")) == pytest.approx(expected)


def test_true_inverse_variances_pass(data):
    frame = data.assign(m=data["x"] + data["u"] / np.sqrt(data["w"]))
    estimate = qba.Estimate.from_model(smf.wls("m ~ x", frame, weights=frame["w"]).fit(), "x")
    error = np.sqrt(np.sum(1 / frame.groupby("x")["w"].sum()))
    assert estimate.upper - estimate.value == pytest.approx(1.96 * error, rel=0.05)
