"""Matching weights, fine strata, and the balance of studies without weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pandas_qba as qba
from tests.corrections.known_truth import chance, grid, mismeasure
from tests.errors.advice import refused, warned
from tests.records.sampled_people import families, figures, flip, treated

PEOPLE = treated(2000).assign(age=lambda f: f.age + np.linspace(-0.05, 0.05, len(f)))


def study(frame=PEOPLE, **options):
    return frame.qba.study("x", "y", ["age", "site"], **options)


def weights_of(weighted, frame=PEOPLE):
    return weighted.records()["qba_weight"].reindex(frame.index, fill_value=0).to_numpy()


def score(frame=PEOPLE):
    return smf.logit("x ~ age + site", frame).fit(disp=0, tol=1e-12).predict()


def test_matching_weights_by_hand():
    e = score()
    expected = np.minimum(e, 1 - e) / np.where(PEOPLE.x, e, 1 - e)
    assert weights_of(study().propensity_weights(to="matched")) == pytest.approx(expected)


@pytest.mark.parametrize("to", ["all", "exposed", "unexposed"])
def test_strata_by_hand(to):
    frame = PEOPLE.assign(e=score())
    ends = frame.groupby("x")["e"].agg(["min", "max"])
    kept = frame[frame.e.between(ends["min"].max(), ends["max"].min())]
    target = kept.e if to == "all" else kept.e[kept.x == (to == "exposed")]
    cuts = np.quantile(target, np.arange(1, 10) / 10, method="hazen")
    share = kept.groupby(np.searchsorted(cuts, kept.e))["x"].transform("mean")
    tilt = {"all": 1, "exposed": share, "unexposed": 1 - share}[to]
    expected = (tilt / share.where(kept.x == 1, 1 - share)).reindex(frame.index, fill_value=0)
    found = weights_of(study().propensity_weights(to=to, strata=10))
    assert ((found == 0) == (expected == 0)).all()
    # People next to a cut may fall on either side of it.
    assert np.mean(np.isclose(found, expected, rtol=0.03)) > 0.98


@given(st.integers(0, 1000), st.sampled_from([2, 10, 50, 300]))
@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
def test_both_groups_stand_for_all_the_exposed_in_the_common_range(seed, strata):
    frame = treated(300, seed)
    weights, e = (
        weights_of(study(frame).propensity_weights(to="exposed", strata=strata), frame),
        score(frame),
    )
    exposed, unexposed = e[frame.x == 1], e[frame.x == 0]
    inside = ((exposed >= unexposed.min() - 1e-9) & (exposed <= unexposed.max() + 1e-9)).sum()
    assert pd.Series(weights).groupby(frame.x).sum().to_numpy() == pytest.approx(inside)


def test_strata_mend_a_wrong_link_after_a_correction():
    f = grid(z=stats.norm.ppf(np.linspace(0.005, 0.995, 100)), x=[0, 1], y=[0, 1])
    high = 1 / (1 + np.exp(-6 * (f.z - 0.5)))
    f["n"] = 1e6 * chance(f.x, 0.15 + 0.5 * high) * chance(f.y, (0.05 + 0.2 * high) * 1.5**f.x)
    recorded = mismeasure(f, "y", 0.8, 0.98).qba.study("x", "y", "z", count="n")
    corrected = recorded.misclassification(
        "y", sensitivity=0.8, specificity=0.98, terms="x * bs(z, df=8)"
    )
    assert corrected.propensity_weights(strata=50).poisson().value == pytest.approx(1.5, rel=0.01)
    assert corrected.propensity_weights().poisson().value != pytest.approx(1.5, rel=0.03)


@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
def test_a_large_weighted_study_has_its_fine_strata():
    rng = np.random.default_rng(0)
    z = rng.normal(size=100_000).round(2)
    frame = pd.DataFrame(
        {
            "z": z,
            "x": rng.binomial(1, 0.2 + 0.5 * (z > 0.5)),
            "y": z > 0.5,
            "w": rng.integers(1, 3, len(z)),
        }
    )
    weighted = frame.qba.study("x", "y", "z", weight="w")
    plain, fine = (
        weighted.propensity_weights(strata=n).standardize("RD").value for n in (None, 50)
    )
    assert abs(fine) < 0.015 < 0.08 < plain


def test_tied_scores_stay_together_and_counts_are_people():
    frame = treated(2000)
    by_site = study(frame).propensity_weights(terms="site", strata=20)
    with pytest.warns(qba.QBAWarning, match="age"):
        found = by_site.standardize("RD").value
    assert found == pytest.approx(frame.qba.study("x", "y", "site").standardize("RD").value)
    counted = frame.groupby(["x", "y", "age", "site"]).size().reset_index(name="n")
    results = [
        s.propensity_weights(strata=20).poisson() for s in (study(frame), study(counted, count="n"))
    ]
    assert figures(results[0]) == pytest.approx(figures(results[1]))


def test_strata_are_reported_and_a_changed_target_is_warned_of():
    estimate = study().propensity_weights(to="matched", strata=20).poisson()
    for words in ("20 strata", "Desai", "Li and Greene", "outside the common range"):
        assert words in estimate.simulate(20, seed=1).report()
    apart = PEOPLE[(PEOPLE.x == 0) | (PEOPLE.age > -0.5)]
    warned(study(apart).propensity_weights(strata=20).poisson, "common range")


@pytest.mark.parametrize("strata", [1, 2.5, True, "site", ["site"], 10**6])
def test_strata_must_be_a_number_of_them(strata):
    refused(lambda: study().propensity_weights(strata=strata), "strata=", "50")


def test_strata_need_two_levels():
    levels = PEOPLE.qba.study("site", "y", "age", reference="a")
    refused(lambda: levels.propensity_weights(strata=10), "'site'", "two levels")


def difference(frame, column, exposed, unexposed):
    first, second = frame[column][exposed], frame[column][unexposed]
    return (first.mean() - second.mean()) / np.sqrt((first.var() + second.var()) / 2)


def test_balance_without_weights():
    table = study().balance()
    assert table["before"].equals(study().propensity_weights().balance()["before"])
    assert table["after"].equals(table["before"])
    assert len(qba.plot.balance(table).get_legend().get_texts()) == 1
    controls = PEOPLE[PEOPLE.y == 0]
    expected = difference(controls, "age", controls.x == 1, controls.x == 0)
    assert study(design="case-control").balance().loc["age", "before"] == pytest.approx(expected)


def test_balance_at_every_level():
    table = PEOPLE.qba.study("site", "y", "score", reference="a").balance()
    for site in "bc":
        expected = difference(PEOPLE, "score", PEOPLE.site == site, PEOPLE.site == "a")
        assert table.loc[(site, "score"), "before"] == pytest.approx(expected)
    assert qba.plot.balance(table).get_yticklabels()[0].get_text() == "score (b)"


def test_balance_along_a_continuous_exposure_shows_a_stated_confounder():
    along = PEOPLE.qba.study("age", "y", "score", per=2)
    table = along.confounding(odds_ratio=1, confounder_difference=0.4).balance()["before"]
    fit = smf.ols("score ~ age", PEOPLE).fit()
    assert table["score"] == pytest.approx(2 * fit.params["age"] / fit.scale**0.5, rel=0.002)
    assert table["U"] == pytest.approx(0.4, rel=0.002)


def test_what_sets_share_is_balanced_whatever_their_sizes():
    frame = families().assign(shared=lambda f: f.groupby("set")["x"].transform("mean"))
    before, after = frame.qba.study("x", "y", "shared", matched="set").balance().loc["shared"]
    assert before > 1
    assert after == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("to", ["all", "exposed", "unexposed"])
@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
def test_more_strata_than_exposed_people_still_adjust(to):
    rng, differences = np.random.default_rng(1), []
    for _ in range(40):
        z = np.append(rng.normal(0.8, 1, 25), rng.normal(size=1000))
        frame = pd.DataFrame({"x": np.arange(len(z)) < 25, "z": z, "y": z})
        weighted = frame.qba.study("x", "y", "z").propensity_weights(to=to, strata=50)
        differences.append(weighted.linear().value)
    assert np.mean(differences) == pytest.approx(0, abs=0.03)


def test_a_few_split_people_are_not_spread_too_thin():
    rng = np.random.default_rng(1)
    z = np.append(rng.normal(0.8, 1, 30), rng.normal(size=20_000))
    frame = pd.DataFrame({"x": np.arange(len(z)) < 30, "z": z, "y": z + rng.normal(size=len(z))})
    corrected = frame.qba.study("x", "y", "z").misclassification(
        "x", sensitivity=0.2, specificity=1
    )
    before, after = corrected.propensity_weights(to="exposed", strata=1000).balance().loc["z"]
    assert abs(after) < 0.05 < 0.4 < before


@pytest.mark.parametrize("strata", [50, 200])
@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
def test_split_people_do_not_hide_an_effect_in_small_strata(strata):
    gaps = []
    for seed in range(30):
        rng, frame = np.random.default_rng(seed), treated(1000, seed)
        frame = frame.assign(
            y=rng.binomial(1, 0.15 + 0.35 * frame.x), x=flip(rng, frame.x, 0.8, 0.9)
        )
        corrected = study(frame).misclassification("x", sensitivity=0.8, specificity=0.9)
        plain, fine = (
            corrected.propensity_weights(to="exposed", strata=n).linear() for n in (None, strata)
        )
        gaps.append(
            [
                fine.value - plain.value,
                fine.simulate(20, seed=1).value - plain.simulate(20, seed=1).value,
            ]
        )
    assert np.mean(gaps, axis=0) == pytest.approx(0, abs=0.008)


@pytest.mark.parametrize("to", ["all", "exposed"])
@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
def test_weights_that_follow_the_outcome_do_not_bias_small_strata(to):
    ratios = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=15_000)
        x, y = rng.binomial(1, stats.logistic.cdf([z - 1, 0.5 * z - 3.6]))
        sample = pd.DataFrame({"z": z, "x": x, "y": y})[(y == 1) | (rng.random(len(z)) < 0.03)]
        cohort = sample.qba.study("x", "y", "z", design="case-control").sampling_fractions(
            cases=1, controls=0.03
        )
        ratios.append(
            [cohort.propensity_weights(to=to, strata=n).poisson().value for n in (None, 50)]
        )
    assert np.diff(np.log(ratios)).mean() == pytest.approx(0, abs=0.01)


def test_groups_that_are_wholly_apart_differ_infinitely():
    table = PEOPLE.assign(ward=PEOPLE.x).qba.study("x", "y", ["ward", "age"]).balance()
    assert table.loc["ward", "before"] == np.inf
    assert np.isfinite(qba.plot.balance(table).get_lines()[1].get_xdata()).all()


def test_totals_and_changing_exposures_compare_person_time():
    rows = pd.DataFrame(
        {"id": [1, 1, 2, 3, 3], "x": [0, 1, 0, 0, 1], "old": [1, 1, 0, 0, 0], "y": [0, 1, 1, 0, 0]}
    )
    rows = rows.assign(start=[0, 1, 0, 0, 2], end=[1, 4, 7, 2, 3], years=[1, 3, 7, 2, 1])
    expected = (0.75 - 0.1) / np.sqrt((0.75 * 0.25 + 0.1 * 0.9) / 2)
    spells = rows.qba.study("x", "y", "old", id="id", entry="start", time="end")
    for each in (spells, rows.qba.study("x", "y", "old", time="years", totals=True)):
        assert each.balance().loc["old", "before"] == pytest.approx(expected)
