"""Propensity weights: against weights made by hand, against the truth, and what they show."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba
from pandas_qba.simulating.bootstrap import generator_for
from pandas_qba.simulating.resampling import Resampler
from tests.records.sampled_people import figures, flip, treated

PEOPLE, COVARIATES = treated(), ["age", "site"]
TARGETS = ["all", "exposed", "unexposed", "overlap"]
ERRORS = {"sensitivity": 0.8, "specificity": 0.92}


def by_hand(frame, to="all", terms="age + site", sampling=None):
    options = {} if sampling is None else {"freq_weights": frame[sampling]}
    fit = smf.glm(f"x ~ {terms}", frame, family=sm.families.Binomial(), **options).fit(tol=1e-13)
    e = fit.fittedvalues.to_numpy()
    tilt = {"all": 1, "exposed": e, "unexposed": 1 - e, "overlap": e * (1 - e)}[to]
    return tilt / np.where(frame.x, e, 1 - e) * (1 if sampling is None else frame[sampling])


def weighted(outcome="y", frame=PEOPLE, **keywords):
    options = {name: keywords.pop(name) for name in ("time", "weight") if name in keywords}
    return frame.qba.study("x", outcome, COVARIATES, **options).propensity_weights(**keywords)


def difference(records, weights):
    return np.diff([np.average(records.y, weights=weights * (records.x == n)) for n in (0, 1)])


@pytest.mark.parametrize("to", TARGETS)
@pytest.mark.parametrize(
    ("estimator", "outcome", "family"),
    [("logistic", "y", "Binomial"), ("poisson", "y", "Poisson"), ("linear", "score", "Gaussian")],
)
def test_regressions_equal_statsmodels_with_the_weights_as_known(to, estimator, outcome, family):
    model = smf.glm(
        f"{outcome} ~ x",
        PEOPLE,
        family=getattr(sm.families, family)(),
        var_weights=by_hand(PEOPLE, to),
    )
    fit = model.fit(cov_type="HC0", tol=1e-13)
    expected = np.array([fit.params["x"], *fit.conf_int().loc["x"]])
    found = getattr(weighted(outcome, to=to), estimator)()
    assert figures(found) == pytest.approx(expected if family == "Gaussian" else np.exp(expected))


@pytest.mark.parametrize(
    ("estimator", "time"),
    [
        (lambda s: s.cox(), "t"),
        (lambda s: s.cox(ties="breslow"), "t"),
        (lambda s: s.poisson(), "t"),
        (lambda s: s.mantel_haenszel("IRD"), "t"),
        (lambda s: s.mantel_haenszel("OR"), None),
        (lambda s: s.standardize("RD"), None),
        (lambda s: s.standardize("RR", at=3), "t"),
        (lambda s: s.prevalence(of="unexposed"), None),
    ],
)
def test_every_estimator_sees_the_weights_and_no_covariates(estimator, time):
    plain = PEOPLE.assign(w=by_hand(PEOPLE, "exposed")).qba.study(
        "x", "event", time=time, weight="w"
    )
    found = estimator(weighted("event", time=time, to="exposed"))
    assert figures(found) == pytest.approx(figures(estimator(plain)))


def test_records_tables_curves_and_functions_hold_the_weights():
    study, weights = weighted(), by_hand(PEOPLE)
    assert study.records()["qba_weight"].to_numpy() == pytest.approx(weights)
    assert study.impute(seed=1)["qba_weight"].to_numpy() == pytest.approx(weights)
    assert study.table()["exposed_cases"].item() == pytest.approx(weights @ (PEOPLE.x * PEOPLE.y))
    assert study.fit(difference, measure="RD").value == pytest.approx(study.linear().value)
    timed = weighted("event", time="t")
    unexposed = timed.plot_risk().get_lines()[0]
    risk = unexposed.get_ydata()[unexposed.get_xdata() <= 3][-1]
    ratio, gap = (timed.standardize(measure, at=3).value for measure in ("RR", "RD"))
    assert risk == pytest.approx(gap / (ratio - 1))


def test_sampling_weights_enter_the_score_and_the_estimate():
    found = weighted(weight="w").records()["qba_weight"]
    assert found.to_numpy() == pytest.approx(by_hand(PEOPLE, sampling="w").to_numpy())


def test_terms_replace_the_right_hand_side():
    terms = "site * age + I(age ** 2) + w"
    found = weighted(terms=terms).records()["qba_weight"]
    assert found.to_numpy() == pytest.approx(by_hand(PEOPLE, terms=terms))
    with pytest.warns(qba.QBAWarning, match=r"leaves out \['site'\]|site: b unbalanced") as heard:
        weighted(terms="age").records()
    assert len(heard) == 2


@pytest.mark.parametrize("trim", [0.9, 0.987, 1])
def test_trim_caps_the_weights_at_their_quantile(trim):
    weights = by_hand(PEOPLE)
    capped = np.minimum(weights, np.quantile(weights, trim))
    assert weighted(trim=trim).records()["qba_weight"].to_numpy() == pytest.approx(capped)


@pytest.mark.parametrize("to", TARGETS)
def test_three_levels_of_exposure_take_a_multinomial_score(to):
    frame = PEOPLE.assign(x=PEOPLE.x * (1 + (PEOPLE.w > 1)))
    chances = smf.mnlogit("x ~ age + site", frame).fit(disp=0).predict()
    tilt = {"all": 1, "exposed": chances[:, 2], "unexposed": chances[:, 0]}
    weights = (
        tilt.get(to, 1 / (1 / chances[:, ::2]).sum(axis=1))
        / chances[np.arange(len(frame)), frame.x]
    )
    study = frame.qba.study("x", "y", COVARIATES, exposed=2, reference=0).propensity_weights(to=to)
    assert study.records()["qba_weight"].to_numpy() == pytest.approx(weights, rel=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"to": "overlap"}, {"to": "exposed", "trim": 0.95}])
def test_each_draw_fits_the_score_again(keywords):
    estimate = weighted(**keywords).poisson()
    patterns = estimate._history.analysis.pipeline.patterns
    counts = Resampler(patterns).draw(generator_for(5, 1, 0), 4).counts
    rows = PEOPLE.iloc[patterns.records[np.unique(patterns.of_record, return_index=True)[1]]]
    refits = [
        weighted(frame=rows.iloc[np.repeat(range(len(rows)), each.astype(int))], **keywords)
        for each in counts
    ]
    found = estimate.simulate(4, seed=5).draws["total"].to_numpy()
    assert found == pytest.approx([each.poisson().value for each in refits], rel=1e-6)


@pytest.mark.parametrize("column", ["x", "y", "old"])
def test_the_score_is_that_of_the_true_values(column):
    truth = treated(150_000, seed=1).assign(old=lambda frame: 1 * (frame.age > 0))
    seen = truth.assign(**{column: flip(np.random.default_rng(2), truth[column], **ERRORS)})
    true, study = (
        frame.qba.study("x", "y", ["old", "site"]).propensity_weights() for frame in (truth, seen)
    )
    corrected = study.misclassification(column, **ERRORS).poisson()
    assert corrected.value == pytest.approx(true.poisson().value, rel=0.02)
    assert corrected.observed.value == pytest.approx(study.poisson().value, rel=1e-9)
    assert corrected.observed.value != pytest.approx(true.poisson().value, rel=0.08)


@pytest.mark.parametrize("terms", [None, "age + site", "age * U + site", "U"])
def test_an_unmeasured_confounder_joins_the_score(terms):
    rng, frame = np.random.default_rng(3), treated(60_000, seed=3)
    hidden = rng.binomial(1, np.where(frame.x, 0.6, 0.2))
    frame["y"] = rng.binomial(
        1, 0.15 * 2.0**frame.x * 2.5**hidden * expit(frame.age * (terms != "U"))
    )
    study = frame.qba.study("x", "y", [] if terms == "U" else COVARIATES)
    corrected = study.propensity_weights(terms=terms).confounding(
        risk_ratio=2.5, prevalence_exposed=0.6, prevalence_unexposed=0.2
    )
    estimate = corrected.poisson()
    assert estimate.value == pytest.approx(2, rel=0.04)
    assert estimate.observed.value == pytest.approx(study.propensity_weights().poisson().value)
    assert corrected.balance().loc["U", "before"] > 0.8


@given(seed=st.integers(0, 5), to=st.sampled_from(TARGETS))
def test_it_does_not_matter_where_the_weights_are_written(seed, to):
    study = treated(600, seed).qba.study("x", "y", COVARIATES)
    first = study.propensity_weights(to=to).misclassification("y", sensitivity=0.9, specificity=1)
    last = study.misclassification("y", sensitivity=0.9, specificity=1).propensity_weights(to=to)
    assert first.logistic().value == last.logistic().value


@given(seed=st.integers(0, 50), to=st.sampled_from(TARGETS[:3]))
def test_a_saturated_score_gives_standardization(seed, to):
    study = treated(400, seed).qba.study("x", "y", "site")
    expected = study.standardize("RD", to=to, method="strata").value
    assert study.propensity_weights(to=to).linear().value == pytest.approx(expected)


@given(seed=st.integers(0, 50))
def test_overlap_weights_balance_the_means_exactly(seed):
    assert weighted(frame=treated(300, seed), to="overlap").balance()["after"].abs().max() < 1e-8


def test_balance_effective_size_and_the_largest_weight():
    study, weights, exposed = weighted(), by_hand(PEOPLE), PEOPLE.x == 1
    table = study.balance()
    assert table.index.tolist() == ["age", "site: a", "site: b", "site: c"]
    for name, values, lost in (("age", PEOPLE.age, 1), ("site: b", 1 * (PEOPLE.site == "b"), 0)):
        spread = np.sqrt(values.groupby(exposed).var(ddof=lost).mean())
        gaps = [
            np.average(values, weights=w * exposed) - np.average(values, weights=w * ~exposed)
            for w in (1, weights)
        ]
        assert table.loc[name].tolist() == pytest.approx(np.array(gaps) / spread)
    own = weights[exposed]
    result = study.logistic().simulate(20, seed=1)
    for text in (repr(study), repr(study.logistic()), repr(result), result.report()):
        assert f"{own.sum() ** 2 / (own**2).sum():.1f}" in text
        assert f" {own.max() / own.mean():.1f} " in text
    assert "fitted the propensity score" in result.report()
    assert "adjusted for" not in result.report()


def test_the_plot_of_balance_puts_the_worst_on_top():
    table = weighted().balance()
    ax = qba.plot.balance(table)
    order = table["before"].abs().sort_values(ascending=False).index
    assert [label.get_text() for label in ax.get_yticklabels()] == order.tolist()
    assert ax.get_lines()[-1].get_xdata() == pytest.approx(table.loc[order, "after"].to_numpy())
    many = pd.DataFrame({"before": np.linspace(0, 1, 90), "after": 0.0})
    assert "40 largest of 90" in qba.plot.balance(many).get_legend().get_title().get_text()
    with pytest.raises(qba.ParameterError, match="before and after"):
        qba.plot.balance(PEOPLE)


def test_weights_that_leave_an_imbalance_are_warned_of():
    frame = PEOPLE.assign(x=1 * (PEOPLE.age + PEOPLE.w / 2 + PEOPLE.score / 3 > 1))
    with pytest.warns(qba.QBAWarning, match="leave age unbalanced"):
        weighted(frame=frame, trim=0.6, to="overlap").logistic()


@pytest.mark.parametrize("to", TARGETS)
def test_no_overlap_is_refused(to):
    with pytest.raises(qba.EstimationError, match="do not overlap"):
        weighted(frame=PEOPLE.assign(x=1 * (PEOPLE.age > 0.05)), to=to).logistic()


def test_a_level_without_the_exposed_matters_only_to_a_target_that_holds_it():
    frame = PEOPLE.assign(x=PEOPLE.x * (PEOPLE.site != "c"))
    for to in ("all", "unexposed"):
        with pytest.raises(qba.EstimationError, match=r"x=1, as for the people with site='c'"):
            weighted(frame=frame, to=to).logistic()
    assert "do not overlap" in repr(weighted(frame=frame))
    for to in ("exposed", "overlap"):
        without = weighted(frame=frame.query("site != 'c'"), to=to).logistic()
        assert weighted(frame=frame, to=to).logistic().value == pytest.approx(without.value)
    few = PEOPLE.assign(site=PEOPLE.site.mask((PEOPLE.index < 12) & (PEOPLE.x == 0), "d"))
    with pytest.warns(qba.QBAWarning, match=r"for 0\.\d% of everyone"):
        weighted(frame=few).logistic()


@pytest.mark.parametrize(("rare", "size"), [(0, 5000), (0, 50_000), (0.01, 5000), (0.02, 5000)])
def test_false_positives_do_not_pass_for_overlap(rare, size):
    """The model would make up the exposed of one site, and give 1.5 to 1.7 for a true 2."""
    rng = np.random.default_rng(0)
    site = rng.choice(list("abcd"), size)
    x = rng.binomial(1, np.where(site == "d", rare, 0.4))
    y = rng.binomial(1, 0.08 * 2.0**x * np.where(site == "d", 4, 1))
    frame = pd.DataFrame({"site": site, "x": flip(rng, x, 0.9, 0.95), "y": y})
    study = frame.qba.study("x", "y", "site").misclassification(
        "x", sensitivity=0.9, specificity=0.95, method="model"
    )
    with pytest.raises((qba.EstimationError, qba.QBAWarning), match=r"not overlap.*site='d'"):
        study.propensity_weights().poisson()
    assert study.propensity_weights(to="overlap").poisson().value == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("size", "slope", "binary"), [(300, 0, False), (3000, 1, False), (3000, 1, True)]
)
def test_nor_do_chance_and_ordinary_tails_pass_for_its_lack(size, slope, binary, seed):
    rng = np.random.default_rng(seed)
    values = rng.choice([-1, 1], (size, 5)) if binary else rng.normal(size=(size, 5))
    frame = pd.DataFrame(values, columns=list("abcde"))
    x = rng.binomial(1, expit(slope * (1.3 + values.sum(axis=1) / np.sqrt(5)) - 2.1))
    frame = frame.assign(x=flip(rng, x, 0.85, 0.9), y=rng.binomial(1, 0.2 * 2.0**x))
    study = frame.qba.study("x", "y", list("abcde")).propensity_weights()
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        study.misclassification("x", sensitivity=0.85, specificity=0.9).poisson()
    assert not [each for each in heard if "do not overlap" in str(each.message)]


def test_workers_and_pickles_give_the_same_draws():
    estimate = weighted().misclassification("x", sensitivity=qba.Uniform(0.9, 1), specificity=1)
    estimate = estimate.logistic()
    again = pickle.loads(pickle.dumps(estimate)).simulate(40, seed=1, n_jobs=2)
    pd.testing.assert_frame_equal(again.draws, estimate.simulate(40, seed=1).draws)


TOTALS = {"exposed_cases": 4, "unexposed_cases": 5, "exposed_time": 90, "unexposed_time": 80}
SHARES = {"prevalence_exposed": 0.5, "prevalence_unexposed": 0.3}


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda: weighted(to="treated"), "'overlap'"),
        (lambda: weighted(trim=0.01), "write 0.99"),
        (lambda: weighted(trim=99), "write 0.99"),
        (lambda: weighted(terms="age + y"), "Leave 'y' out"),
        (lambda: weighted(terms="age + x"), "Leave 'x' out"),
        (lambda: weighted("event", time="t", terms="t"), "Leave 't' out"),
        (lambda: weighted(terms="agee").logistic(), "Did you mean 'age'"),
        (lambda: weighted().propensity_weights(), "already has"),
        (lambda: weighted().standardize("RR", to="exposed"), "to propensity_weights"),
        (lambda: weighted().standardize("RR", terms="age"), "to propensity_weights"),
        (lambda: weighted().prevalence(), "of='exposed'"),
        (lambda: weighted("event", time="t").cox(strata="site"), "Leave out strata="),
        (
            lambda: weighted("event", time="t").confounding(risk_ratio=2, **SHARES).poisson(),
            "Give hazard_ratio=",
        ),
        (lambda: PEOPLE.qba.study("age", "y", per=1).propensity_weights(), "pd.cut"),
        (lambda: PEOPLE.qba.study(None, "y", "age").balance(), "exposure"),
        (lambda: qba.from_counts(**TOTALS).propensity_weights(), "Use poisson"),
        (lambda: weighted().mantel_haenszel("RD").evalue(), "E-value of the RR"),
    ],
)
def test_what_has_no_answer_is_refused(mistake, cure):
    with pytest.raises(qba.QBAError, match=cure):
        mistake()


def test_cases_and_controls_need_their_sampling_fractions():
    sample = PEOPLE.assign(n=np.where(PEOPLE.y, 1, 0.25))
    study = sample.qba.study("x", "y", COVARIATES, count="n", design="case-control")
    with pytest.raises(qba.ParameterError, match="sampling_fractions"):
        study.propensity_weights().logistic()
    cured = study.propensity_weights().sampling_fractions(cases=1, controls=0.25)
    assert cured.poisson().value == pytest.approx(weighted().poisson().value)
