"""The thinned draws of large studies, against exact ones and against known standard errors."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from pandas_qba.analysis.risk_curves import RiskCurves
from pandas_qba.api import estimating
from pandas_qba.base.measures import to_additive
from pandas_qba.corrections.misclassification.inversion import ByModel
from pandas_qba.simulating import checked
from pandas_qba.simulating.alignment import Paired
from pandas_qba.simulating.thinning import Thinning
from tests.benchmarks import large_studies, thinning
from tests.benchmarks.large_studies import ACCURACY, STUDIES, X, confounded, misclassified, people
from tests.errors.advice import refused

pytestmark = pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
N = 12_000
PEOPLE = people(N)
CLUSTERED = people(N, cluster_size=3)
DOUBTFUL = ("large clusters", "skewed costs", "rare exposure, half of it false")


def printed(result):
    return " ".join(str(result).split())


def kept(result):
    found = re.search(r"thinned: ([\d,]+) of the ([\d,]+)", printed(result))
    return found and int(found[1].replace(",", ""))


def assert_agree(estimate, draws=60, **options):
    table = estimate if isinstance(estimate, qba.Estimates) else qba.Estimates({"": estimate})
    thinned, exact = (table.simulate(draws, seed=1, exact=e, **options) for e in (False, True))
    assert kept(thinned)
    assert not kept(exact)
    for own, whole in zip(thinned.values(), exact.values(), strict=True):
        pd.testing.assert_series_equal(own.draws["discarded"], whole.draws["discarded"])
        mine, theirs = (
            to_additive(each.draws[["systematic", "total"]], own.measure) for each in (own, whole)
        )
        spread = theirs["total"].std()
        assert (mine - theirs)["systematic"].abs().max() <= 0.1 * spread
        assert mine["total"].std() == pytest.approx(spread, rel=0.4)
    return thinned


@pytest.mark.parametrize("name", [name for name in STUDIES if name not in DOUBTFUL])
def test_systematic_draws_agree_with_the_whole_study(name):
    assert_agree(STUDIES[name](30_000 if name == "subgroups" else N))


def with_spells():
    early = PEOPLE.assign(start=0, stop=PEOPLE.t.clip(upper=400), later=0)
    late = PEOPLE.assign(start=400, stop=PEOPLE.t, later=1 * (PEOPLE.chance < 0.5)).query("t > 400")
    rows = pd.concat([early, late]).rename_axis("person").reset_index()
    rows["y"] = 1 * ((rows.cause == 1) & (rows.stop == rows.t))
    study = rows.qba.study("a", "y", [*X, "later"], time="stop", entry="start", id="person")
    return study.misclassification("a", **ACCURACY).cox()


def imputed_twice():
    sets = [PEOPLE.assign(number=n, x0=PEOPLE.x0 + n * (PEOPLE.chance < 0.1)) for n in (1, 2)]
    return misclassified(pd.concat(sets), imputation="number").logistic()


def two_biases():
    return confounded(misclassified(PEOPLE), odds_ratio=qba.Triangular(1.5, 2, 2.5)).logistic()


OTHERS = {
    "spells": with_spells,
    "imputed data": imputed_twice,
    "each bias": lambda: two_biases().each_bias(),
    "prevalence": lambda: misclassified(PEOPLE, weight="heavy").prevalence(),
    "case-control": lambda: misclassified(PEOPLE, "a", design="case-control").logistic(),
    "a confounder like the exposure": lambda: (
        PEOPLE.qba.study("a", "y", X)
        .confounding(
            odds_ratio=qba.Uniform(2, 5),
            prevalence_exposed=qba.Uniform(0.9, 1),
            prevalence_unexposed=0,
        )
        .logistic()
    ),
    "counts": lambda: misclassified(PEOPLE.assign(n=1 + PEOPLE.region), count="n").poisson(),
}


@pytest.mark.parametrize("name", OTHERS)
def test_so_do_those_of_other_designs_and_tables(name):
    assert_agree(OTHERS[name](), 100)


@pytest.mark.parametrize("options", [{"impute": True}, {"random_error": False}], ids=str)
def test_so_do_those_with_other_settings(options):
    assert_agree(two_biases(), **options)


def test_the_whole_study_decides_what_is_impossible():
    # The people at the lowest risk rule these out, long before the table as a whole does.
    study = PEOPLE.qba.study("a", "y", X)
    estimate = study.misclassification("y", sensitivity=0.85, specificity=qba.Uniform(0.88, 0.99))
    (result,) = assert_agree(estimate.logistic(), 150).values()
    assert 10 < result.discarded < 100
    assert PEOPLE.groupby("a").y.mean().min() > 0.12


PLAIN = {
    "logistic": lambda: PEOPLE.qba.study("a", "y", X).logistic(),
    "weights": lambda: PEOPLE.qba.study("a", "y", X, weight="heavy").logistic(),
    "clusters": lambda: CLUSTERED.qba.study("a", "y", X, cluster="cluster").logistic(),
    "survey": lambda: PEOPLE.qba.study("a", "y", X, sampling_strata="y").standardize("RR"),
    "cox": lambda: PEOPLE.qba.study("a", "cause", X, time="t", case=1, competing=2).cox(),
    "matched": lambda: large_studies.matched(N).observed,
}


@pytest.mark.parametrize("name", PLAIN)
def test_random_error_is_that_of_the_whole_study(name):
    estimate = PLAIN[name]()
    result = estimate.simulate(4000, seed=1)
    assert kept(result) <= N / 3
    standard_error = np.log(estimate.upper / estimate.lower) / (2 * 1.96)
    assert np.log(result.draws["total"]).std() == pytest.approx(standard_error, rel=0.04)
    # Under heavy weights, the median of an exact bootstrap is a tenth of an SE off too.
    assert abs(np.log(result.value / estimate.value)) < 0.15 * standard_error
    assert (result.draws["systematic"] == estimate.value).all()


@pytest.mark.parametrize("size", [5, 10, 20, 200])
def test_sampling_strata_of_any_size_leave_the_draws_centred(size):
    frame = people(40_000).assign(stratum=np.arange(40_000) // size, w=lambda f: 1 + f["chance"])
    estimate = frame.qba.study(None, "y", weight="w", sampling_strata="stratum").prevalence()
    total = estimate.simulate(100, seed=1).draws["total"]
    standard_error = (estimate.upper - estimate.lower) / (2 * 1.96)
    assert abs(total.mean() - estimate.value) < 0.3 * standard_error
    assert total.std() == pytest.approx(standard_error, rel=0.25)


@pytest.mark.parametrize("name", ["heavy weights", "measurement error"])
def test_so_is_that_of_a_corrected_estimate(name):
    records, gap, disputed, change = thinning.compare(STUDIES[name](N), 1000)
    assert records <= N / 3
    assert gap < 0.1
    assert disputed == 0
    assert abs(change) < 0.03


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("design", [{}, {"weight": "heavy"}, {"cluster": "cluster"}], ids=str)
def test_the_kept_records_have_the_totals_of_all(design, seed):
    frame = people(N, exposed=-3, rarest=0.005, cluster_size=3)
    analysis = frame.qba.study("a", "y", X, **design).logistic()._history.analysis
    tries = Thinning([analysis], [checked._influence(analysis)]).tries(np.random.default_rng(seed))
    copies = pd.Series(next(next(tries)))
    assert (copies > 0).mean() < 0.4
    weights = frame[design["weight"]] if "weight" in design else 1
    columns, cells = frame[["x0", "x1", "x5"]].assign(people=1), [frame.a, frame.y]
    totals = [columns.mul(weights * each, axis=0).groupby(cells).sum() for each in (copies, 1)]
    np.testing.assert_allclose(*totals, atol=1e-2)
    if "cluster" in design:
        assert (copies.groupby(frame.cluster).nunique() == 1).all()
    else:
        assert (copies[(frame.a == 1) & (frame.y == 1)] == 1).all()


WHOLE = {
    "small": lambda: misclassified(PEOPLE.head(8000)).logistic(),
    "few patterns": lambda: misclassified(PEOPLE.assign(x0=0, x1=0, x2=0)).logistic(),
    "large clusters": lambda: STUDIES["large clusters"](N),
    "fine strata": lambda: PEOPLE.qba.study("a", "y", X).propensity_weights(strata=50).poisson(),
    "trimmed": lambda: PEOPLE.qba.study("a", "y", X).propensity_weights(trim=0.9).poisson(),
    "own function": lambda: misclassified(PEOPLE).fit(
        lambda f, weights: weights @ f.y, measure="MD"
    ),
}


@pytest.mark.parametrize("name", WHOLE)
def test_what_cannot_be_thinned_is_exact(name):
    estimate = WHOLE[name]()
    default, exact = (estimate.simulate(50, seed=1, exact=each) for each in (False, True))
    pd.testing.assert_frame_equal(default.draws, exact.draws)
    assert ("were exact" in printed(default)) == (name not in ("small", "few patterns"))


@pytest.mark.parametrize("fault", ["gap", "standard error"])
def test_a_thinned_study_that_disagrees_is_not_used(fault, monkeypatch):
    estimate = misclassified(PEOPLE).logistic()
    exact = estimate.simulate(60, seed=1, exact=True)
    if fault == "gap":
        monkeypatch.setattr(checked, "Paired", lambda d, own, whole: Paired(d, own, whole * 1.02))
    else:
        error = checked._standard_error
        monkeypatch.setattr(
            checked,
            "_standard_error",
            lambda a, each: error(a, each) * (1 + 0.04 * a.pipeline.patterns.is_thinned),
        )
    pd.testing.assert_frame_equal(estimate.simulate(60, seed=1).draws, exact.draws)


def test_a_seed_gives_the_same_draws_however_they_are_made():
    def draws(frame, **options):
        estimate = pickle.loads(pickle.dumps(misclassified(frame).logistic()))
        return estimate.simulate(400, seed=1, **options).draws

    first = draws(PEOPLE, n_jobs=1)
    pd.testing.assert_frame_equal(first, draws(PEOPLE, n_jobs=2), check_exact=True)
    pd.testing.assert_frame_equal(first, draws(PEOPLE.sample(frac=1, random_state=1)), rtol=1e-9)


def test_dask_gives_them_too():
    dataframe = pytest.importorskip("dask.dataframe")
    results = [
        qba.Study(frame, "a", "y", X)
        .misclassification("y", **ACCURACY)
        .logistic()
        .simulate(60, seed=1)
        for frame in (PEOPLE, dataframe.from_pandas(PEOPLE, npartitions=3))
    ]
    assert kept(results[1])
    pd.testing.assert_frame_equal(*(each.draws for each in results), rtol=1e-9)


def test_readers_are_told(capsys):
    estimate = misclassified(PEOPLE).logistic()
    result = estimate.simulate(400, seed=1, progress=True)
    assert "400/400" in capsys.readouterr().err
    assert "exact=True" in printed(result)
    assert all(words in result.report() for words in ("thinned", "12,000", "Kleiner"))
    assert "thinned" not in estimate.simulate(50, seed=1, exact=True).report()
    assert kept(pickle.loads(pickle.dumps(result))) == kept(result)
    refused(lambda: estimate.simulate(exact="no"), "exact")


def test_points_of_curves_have_the_influence_of_their_difference():
    study = PEOPLE.head(600).qba.study("a", "cause", X, time="t", case=1, competing=2)
    points = RiskCurves(study._chain).points()[20::41]
    points[1].time = points[0].time
    table = estimating.estimate(
        study._chains, {(("name", p.level),): p for p in points}, None, 0.95
    )
    unexposed, exposed = (checked._influence(table[level]._history.analysis) for level in (0, 1))
    difference = study.standardize("RD", at=points[0].time)._history.analysis
    np.testing.assert_allclose(exposed - unexposed, checked._influence(difference), atol=1e-9)


@pytest.mark.parametrize("stated", ["hazard_ratio", "sensitivity"])
def test_iterated_draws_stop_far_inside_a_standard_error(stated):
    frame = PEOPLE.head(3000).assign(y=lambda f: 1 * (f.cause == 1))

    def estimate(value):
        study = frame.qba.study("a", "y", X, time="t")
        if stated == "sensitivity":
            return study.misclassification("y", sensitivity=value, specificity=1).cox()
        prevalences = {"prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}
        return study.confounding(hazard_ratio=value, **prevalences).cox()

    values = (0.85, 0.97) if stated == "sensitivity" else (0.2, 8)
    draws = estimate(qba.Uniform(*values, name="p")).simulate(4, seed=1).draws
    standard_error = 2 / np.sqrt(frame.y.sum())
    for draw in draws.itertuples():
        assert abs(np.log(draw.systematic / estimate(draw.p).value)) < 0.003 * standard_error


def test_nor_does_the_estimator_stop_short_where_a_confounder_is_nearly_the_exposure():
    study = PEOPLE.head(2000).qba.study("a", "cause", X, time="t", case=1, competing=2)

    def estimate(prevalence):
        ratios = {"hazard_ratio": 3, "competing_hazard_ratio": 1}
        shares = {"prevalence_exposed": prevalence, "prevalence_unexposed": 0}
        return study.confounding(**ratios, **shares).cox()

    draws = estimate(qba.Uniform(0.8, 1, name="p")).simulate(200, seed=1, random_error=False).draws
    for draw in draws.nlargest(2, "p").itertuples():
        assert draw.systematic == pytest.approx(estimate(draw.p).value, rel=1e-3)


def test_steps_without_an_uncertain_parameter_are_not_redone_for_systematic_error(monkeypatch):
    study = PEOPLE.head(2000).qba.study("a", "y", X)
    study = study.misclassification("y", sensitivity=0.85, specificity=0.99)
    estimate = study.selection(probability=qba.By("y", {1: qba.Uniform(0.7, 0.9), 0: 1})).poisson()
    monkeypatch.delattr(ByModel, "_chances")
    assert estimate.simulate(5, seed=1, random_error=False).draws["total"].nunique() == 5
