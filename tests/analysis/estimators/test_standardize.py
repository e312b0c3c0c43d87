"""Standardization by strata and by model."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

import pandas_qba as qba

Z = 1.959963984540054
SCALES = {"RD": np.asarray, "RR": np.log, "OR": logit}


def tables(a, b, c, d):
    return qba.from_counts(
        exposed_cases=a, unexposed_cases=b, exposed_noncases=c, unexposed_noncases=d
    )


def value_and_error(estimate):
    figures = [estimate.value, estimate.lower, estimate.upper]
    value, lower, upper = figures if estimate.measure == "RD" else np.log(figures)
    return value, (upper - lower) / (2 * Z)


def g_formula(frame, right, measure, to="all", exposure="a", levels=(1, 0)):
    """Return the standardized contrast as a function of the records' weights."""
    design = model_matrix(right, frame)
    worlds = [
        np.asarray(design.model_spec.get_model_matrix(frame.assign(**{exposure: level})), float)
        for level in levels
    ]
    x, y = np.asarray(design, float), frame["y"].to_numpy()
    target = 1 if to == "all" else (frame[exposure] == levels[to == "unexposed"]).to_numpy()

    def statistic(mass):
        beta = np.zeros(x.shape[1])
        for _ in range(7):
            risk = expit(x @ beta)
            beta += np.linalg.solve(x.T * (mass * risk * (1 - risk)) @ x, (mass * (y - risk)) @ x)
        means = [np.average(expit(world @ beta), weights=mass * target) for world in worlds]
        return float(SCALES[measure](means[0]) - SCALES[measure](means[1]))

    return statistic


@pytest.mark.parametrize(
    ("measure", "to", "cluster"),
    [("RR", "all", None), ("RD", "exposed", "family"), ("OR", "unexposed", None)],
)
@pytest.mark.parametrize(
    ("covariate", "method", "right"), [("site", "strata", "a * site"), ("age", "model", "a + age")]
)
@pytest.mark.usefixtures("as_many_clusters")
def test_value_and_wald_limits(people, sandwich, measure, to, cluster, covariate, method, right):
    frame = people[:120]
    study = frame.qba.study("a", "y", covariate, count="n", weight="w", cluster=cluster)
    statistic = g_formula(frame, right, measure, to)
    error = sandwich(statistic, frame["w"], frame["n"], cluster and frame[cluster])
    expected = (statistic((frame["w"] * frame["n"]).to_numpy()), error)
    assert value_and_error(study.standardize(measure, to=to, method=method)) == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize(
    ("terms", "right"), [("a * age + site", "a * age + site"), ("age + site", "a + age + site")]
)
def test_terms(people, terms, right):
    estimate = people.qba.study("a", "y", ["age", "site"]).standardize("RD", terms=terms)
    assert estimate.value == pytest.approx(g_formula(people, right, "RD")(np.ones(900)), rel=1e-6)


def test_terms_cannot_name_an_exposure_whose_label_is_a_fraction(people):
    study = people.rename(columns={"a": 0.5}).qba.study(0.5, "y", "age")
    with pytest.raises(qba.ParameterError, match="Rename"):
        study.standardize("RD", terms="age")


def test_terms_that_omit_a_covariate_are_warned_about(people):
    with pytest.warns(qba.QBAWarning, match=r"leaves out \['site'\]"):
        people.qba.study("a", "y", ["age", "site"]).standardize("RD", terms="age")


def test_terms_may_name_a_latent_confounder(people):
    study = people.qba.study("a", "y").confounding(
        risk_ratio=1.5, prevalence_exposed=0.5, prevalence_unexposed=0.2
    )
    estimate = study.standardize("RR", terms="a * U")
    crude = people.qba.study("a", "y").poisson().value
    assert estimate.summary()["value"].tolist() == pytest.approx([crude, crude * 1.1 / 1.25])


@pytest.mark.parametrize("options", [{"method": "strata"}, {"terms": "dose * site"}])
def test_everyone_includes_other_exposure_levels(people, options):
    study = people.qba.study("dose", "y", "site", exposed=2, reference=0)
    expected = g_formula(people, "C(dose) * site", "RD", "all", "dose", (2, 0))(np.ones(900))
    assert study.standardize("RD", **options).value == pytest.approx(expected, rel=1e-6)


def test_recovers_a_marginal_effect_under_effect_modification():
    rng, n = np.random.default_rng(4), 40_000
    x = rng.normal(size=n).round(1)
    a, risks = rng.binomial(1, expit(x)), [expit(-1 + x), expit(-0.5 + 2 * x)]
    frame = pd.DataFrame({"a": a, "x": x, "y": rng.binomial(1, np.choose(a, risks))})
    for to, who in {"all": a >= 0, "exposed": a == 1, "unexposed": a == 0}.items():
        estimate = frame.qba.study("a", "y", "x").standardize("RD", to=to)
        assert estimate.value == pytest.approx((risks[1] - risks[0])[who].mean(), abs=0.015)


def test_the_bootstrap_agrees_with_the_wald_limits(people):
    estimate = people.qba.study("a", "y", "site", weight="w").standardize("RR", method="model")
    result = estimate.simulate(4000, seed=1)
    assert [result.lower, result.upper] == pytest.approx([estimate.lower, estimate.upper], rel=0.03)


@given(*[st.integers(1, 5000)] * 4, st.sampled_from(list(SCALES)))
def test_without_covariates_it_is_the_crude_measure(a, b, c, d, measure):
    study = tables(a, b, c, d)
    expected = value_and_error(study.mantel_haenszel(measure))
    assert value_and_error(study.standardize(measure)) == pytest.approx(expected, abs=1e-9)


def test_a_stratum_without_exposed_people():
    study = tables([10, 0], [5, 20], [10, 0], [15, 20])
    with pytest.raises(qba.EstimationError, match="exposure=1"):
        study.standardize("RR", method="strata")
    assert study.standardize("RR", to="exposed", method="strata").value == pytest.approx(2)


@pytest.mark.parametrize("method", ["strata", "model"])
def test_an_empty_cell_gives_no_ratio(method):
    with pytest.raises(qba.EstimationError, match="no unexposed cases"):
        tables([10, 4], [0, 0], [10, 9], [15, 20]).standardize("RR", method=method)


@pytest.mark.parametrize("method", ["strata", "model"])
def test_a_risk_of_zero_in_the_target_alone_gives_no_ratio(method):
    study = tables([10, 0], [0, 20], [10, 0], [15, 20])
    with pytest.raises(qba.EstimationError, match="infinite"):
        study.standardize("RR", to="exposed", method=method)


def test_an_exposure_that_a_covariate_repeats_is_refused(people):
    study = people.assign(twin=people["a"]).qba.study("a", "y", ["twin", "age"])
    with pytest.raises(qba.EstimationError, match="nobody comparable"):
        study.standardize("RR")


def test_refusals(people):
    with pytest.raises(qba.ParameterError, match="case-control"):
        people.qba.study("a", "y", design="case-control").standardize("OR")
    with pytest.raises(qba.ParameterError, match="continuous"):
        people.qba.study("level", "y", per=1).standardize("RR")
    with pytest.raises(qba.DataError, match="'age' is continuous"):
        people.qba.study("a", "y", "age").standardize("RR", method="strata")
    with pytest.raises(qba.ParameterError, match="to='treated'"):
        people.qba.study("a", "y").standardize("RR", to="treated")


def test_a_confounder_under_effect_modification_matches_episensr_at_any_size():
    # The figure is from episensr 2.0.0.
    effect = qba.By("exposure", {1: 0.4, 0: 0.7})
    for times in (1, 2, 100):
        study = tables(*(times * cell for cell in (105, 85, 527, 93))).confounding(
            risk_ratio=effect, prevalence_exposed=0.8, prevalence_unexposed=0.05
        )
        assert study.standardize("RR", to="exposed").value == pytest.approx(0.4509163)


@given(st.floats(0.05, 0.95), st.floats(0.05, 0.95), st.sampled_from([None, "a * age + site"]))
def test_a_confounder_without_effect_changes_nothing(people, exposed, unexposed, terms):
    study = people.qba.study("a", "y", ["age", "site"])
    idle = study.confounding(
        risk_ratio=1, prevalence_exposed=exposed, prevalence_unexposed=unexposed
    )
    found, wanted = (each.standardize("RR", terms=terms).value for each in (idle, study))
    assert found == pytest.approx(wanted)


@pytest.mark.parametrize(("size", "crossed"), [(200, "U"), (900, "each of the others")])
def test_the_printout_and_the_report_give_the_terms(people, size, crossed):
    study = people[:size].qba.study("a", "y", "age")
    study = study.confounding(odds_ratio=2, prevalence_exposed=0.5, prevalence_unexposed=0.2)
    result = study.standardize("RR").simulate(20, seed=1)
    terms = f"a, age (linear), the unmeasured confounder U and the interaction of a with {crossed}"
    assert f"outcome model {terms}" in " ".join(str(result).split())
    assert f"with terms for {terms}." in result.report()


def test_a_confounder_that_only_the_exposed_have_is_not_crossed():
    study = tables(105, 85, 527, 93).confounding(
        odds_ratio=2, prevalence_exposed=0.5, prevalence_unexposed=0
    )
    assert "exposure and the unmeasured confounder U\n" in str(study.standardize("RR"))
