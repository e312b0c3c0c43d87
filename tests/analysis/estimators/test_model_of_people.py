"""`.model` has the statistics of the people, and not of the rows into which they were merged."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pandas_qba  # noqa: F401

RNG, SIZE = np.random.default_rng(1), 600
PEOPLE = pd.DataFrame(RNG.integers(0, 2, (SIZE, 3)), columns=["x", "c", "y"]).assign(
    score=lambda f: f.x + RNG.integers(0, 4, SIZE), t=RNG.integers(1, 5, SIZE), w=lambda f: 1 + f.y
)
SHARED = ["nobs", "df_resid", "df_model", "llf", "aic"]


def studies(outcome, **options):
    yield PEOPLE.qba.study("x", outcome, "c", **options)
    yield PEOPLE.value_counts().reset_index().qba.study("x", outcome, "c", count="count", **options)


def same(found, expected, names):
    assert [getattr(found, name) for name in names] == pytest.approx(
        [getattr(expected, name) for name in names], rel=1e-6
    )


def printed(model):
    cells = [row[2:] if "Model:" in row[0] else row for row in model.summary().tables[0].data]
    return [row[2:] if row[0] in ("Date:", "Time:") else row for row in cells]


def test_least_squares():
    expected = smf.ols("score ~ c + x", PEOPLE).fit()
    for study in studies("score"):
        model = pickle.loads(pickle.dumps(study.linear().model))
        same(model, expected, [*SHARED, "bic", "rsquared", "rsquared_adj", "fvalue", "f_pvalue"])
        assert printed(model) == printed(expected)
        assert "Durbin" not in f"{model.summary()} {model.summary2()}"


def test_weighted_least_squares():
    expected = smf.wls("score ~ c + x", PEOPLE, weights=PEOPLE.w).fit()
    for study in studies("score", weight="w"):
        same(study.linear().model, expected, [*SHARED, "bic", "rsquared_adj"])


@pytest.mark.parametrize(
    ("name", "time"), [("logistic", None), ("poisson", None), ("poisson", "t")]
)
def test_generalized_linear_models(name, time):
    family = sm.families.Binomial() if name == "logistic" else sm.families.Poisson()
    expected = smf.glm("y ~ c + x", PEOPLE, family=family, exposure=time and PEOPLE.t).fit()
    for study in studies("y", time=time):
        model = getattr(study, name)().model
        same(model, expected, [*SHARED, "bic_llf", "llnull", "deviance", "pearson_chi2"])
        assert model.pseudo_rsquared() == pytest.approx(expected.pseudo_rsquared(), rel=1e-5)
        assert printed(model)[0] == printed(expected)[0]


def test_huge_counts_are_not_spread_into_rows():
    model = PEOPLE.assign(n=10**9).qba.study("x", "score", "c", count="n").linear().model
    assert model.nobs == SIZE * 10**9
    assert model.rsquared_adj == pytest.approx(smf.ols("score ~ c + x", PEOPLE).fit().rsquared)
