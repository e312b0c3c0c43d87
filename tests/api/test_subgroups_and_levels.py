"""Each row of an estimator's table is the analysis that it would be alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import pandas_qba as qba
from tests.api.people_in_subgroups import LEVELS, figures, people
from tests.errors.advice import refused

PEOPLE = people()
TIMED = {"outcome": "event", "time": "time"}


def difference(records, weights):
    exposed = records["x"].to_numpy() == 1
    risks = [np.average(records["y"], weights=weights * arm) for arm in (exposed, ~exposed)]
    return {"difference": risks[0] - risks[1], "ratio": risks[0] / risks[1]}


ANALYSES = {
    "logistic": ({}, lambda s, **by: s.logistic(**by)),
    "poisson": ({}, lambda s, **by: s.poisson(**by)),
    "linear": ({"outcome": "score"}, lambda s, **by: s.linear(**by)),
    "rates": (TIMED, lambda s, **by: s.poisson(**by)),
    "cox": (TIMED, lambda s, **by: s.cox(**by)),
    "summary": ({"covariates": "old"}, lambda s, **by: s.mantel_haenszel("RR", **by)),
    "standardized": (
        {},
        lambda s, **by: s.standardize("RD", to="exposed", method="model", terms="age", **by),
    ),
    "strata": ({"covariates": "old"}, lambda s, **by: s.standardize("RR", method="strata", **by)),
    "horizon": (TIMED, lambda s, **by: s.standardize("RR", at=1, **by)),
    "kaplan-meier": (TIMED | {"covariates": []}, lambda s, **by: s.standardize("RD", at=1, **by)),
    "weighted": ({}, lambda s, **by: s.propensity_weights().poisson(**by)),
    "to the exposed": ({}, lambda s, **by: s.propensity_weights(to="exposed").logistic(**by)),
    "prevalence": ({}, lambda s, **by: s.prevalence(of="exposed", **by)),
    "terms": ({"terms": "age + age:male"}, lambda s, **by: s.logistic(**by)),
}


def study_of(frame, name, exposure="x", **options):
    return frame.qba.study(
        exposure, **{"outcome": "y", "covariates": "age", **ANALYSES[name][0], **options}
    )


@pytest.mark.parametrize("name", ANALYSES)
def test_a_subgroup_is_the_analysis_of_its_people(name):
    analyse = ANALYSES[name][1]
    table = analyse(study_of(PEOPLE, name), by="male")
    assert list(table) == [0, 1]
    for male, part in PEOPLE.groupby("male"):
        assert figures(table[male]) == pytest.approx(figures(analyse(study_of(part, name))), 1e-6)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_level_is_its_own_analysis_draw_for_draw(name):
    def analysed(**exposed):
        study = study_of(PEOPLE[:1200], name, "dose", reference="low", **exposed)
        chance = qba.By("old", {1: qba.Uniform(0.4, 0.6), 0: 1})
        return ANALYSES[name][1](study.selection(probability=chance))

    table = analysed().simulate(20, seed=1)
    assert list(table) == ["none", "middle", "high"]
    for level in table:
        alone = analysed(exposed=level).simulate(20, seed=1)
        assert figures(table[level].observed) == pytest.approx(figures(alone.observed), 1e-6)
        # A proportion's prior is drawn for each level in turn.
        for column in ["systematic", "total"][: 1 if name == "prevalence" else 2]:
            assert table[level].draws[column].tolist() == pytest.approx(
                alone.draws[column].tolist(), abs=1e-5
            )


def test_a_level_that_a_resample_loses_spoils_no_other():
    rare = PEOPLE[:600].assign(dose=lambda d: d.dose.astype(str).mask(d.index < 6, "rare"))
    rare = rare.assign(y=rare.y.mask(rare.index < 6, 1 * (rare.index < 2)))

    def draws(**exposed):
        with pytest.warns(qba.QBAWarning):
            return (
                rare.qba.study("dose", "y", reference="none", **exposed)
                .logistic()
                .simulate(300, seed=1)
            )

    table = draws()
    pd.testing.assert_frame_equal(table["rare"].draws, draws(exposed="rare").draws, rtol=1e-5)
    assert (table["rare"].draws["total"] == 0).any()
    assert not table["high"].discarded
    assert table["high"].draws["total"].between(0.5, 20).all()


def matched_sets(sets=500):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(
        {"set": np.repeat(np.arange(sets), 4), "dose": rng.integers(3, size=4 * sets)}
    )
    frame["male"] = frame["set"] % 2
    chance = frame.dose * (0.2 + 0.4 * frame.male) + rng.gumbel(size=len(frame))
    return frame.assign(y=1 * (chance == chance.groupby(frame["set"]).transform("max")))


@pytest.mark.parametrize("verb", ["logistic", "mantel_haenszel"])
def test_subgroups_and_levels_of_corrected_matched_sets(verb):
    frame, matrix = matched_sets(), pd.DataFrame(0.05 + 0.85 * np.eye(3))

    def analysed(part, **options):
        study = part.qba.study(
            "dose", "y", matched="set", design="case-control", reference=0, **options
        )
        return getattr(study.misclassification("dose", matrix=matrix), verb)

    for (male, level), row in analysed(frame)(by="male").items():
        alone = analysed(frame[frame.male == male], exposed=level)()
        assert row.value == pytest.approx(alone.value, 1e-6)
        assert figures(row.observed) == pytest.approx(figures(alone.observed), 1e-6)


def misread(values, sensitivity, specificity):
    chance = np.where(values, sensitivity, 1 - specificity)
    return 1 * (np.random.default_rng(5).random(len(values)) < chance)


@pytest.mark.parametrize(
    ("name", "column", "options"),
    [
        ("logistic", "x", {}),
        ("logistic", "x", {"terms": "y + age"}),
        ("logistic", "y", {}),
        ("linear", "x", {}),
        ("cox", "x", {}),
        ("horizon", "x", {}),
        ("weighted", "x", {}),
    ],
)
def test_a_correction_leaves_each_subgroup_its_own_effect(name, column, options):
    frame, analyse = people(40_000), ANALYSES[name][1]
    recorded = frame.assign(**{column: misread(frame[column], 0.85, 0.95)})

    def corrected(part, **by):
        errors = {"sensitivity": 0.85, "specificity": 0.95, **options}
        return analyse(study_of(part, name).misclassification(column, **errors), **by)

    table, true = corrected(recorded, by="male"), analyse(study_of(frame, name), by="male")
    for male, part in recorded.groupby("male"):
        assert table[male].value == pytest.approx(corrected(part).value, 0.01)
    assert abs(table[1].value - true[1].value) < (true[1].value - table[1].observed.value) / 2


def opposite_subgroups(size, seed=3):
    """Return people in whom exposure, age and time all act otherwise in the smaller subgroup."""
    rng = np.random.default_rng(seed)
    small, age = rng.random(size) < 0.3, rng.normal(size=size)
    sign = np.where(small, -1, 1)
    x = 1 * (rng.random(size) < expit(0.8 * sign * age))
    y = 1 * (rng.random(size) < expit(-1 - sign * (0.8 * x + 0.7 * age)))
    hazard = rng.exponential(size=size)
    # In the smaller, the exposure acts only after a delay. In the other it acts only until then.
    early, late = 0.4 * np.where(x & ~small, 0.3, 1), 0.4 * np.where(x & small, 0.3, 1)
    time = np.where(hazard < early, hazard / early, 1 + (hazard - early) / late)
    frame = pd.DataFrame({"small": small, "age": age, "x": x, "y": y})
    return frame.assign(event=1 * (time < 3), time=time.clip(max=3), luck=rng.random(size))


def with_loss(frame):
    leaving = -np.log(frame.luck) * 2
    frame = frame.assign(
        event=frame.event.mask(leaving < frame.time), time=frame.time.clip(upper=leaving)
    )
    return frame.qba.study("x", "event", time="time").loss_to_follow_up(hazard_ratio=1, until=3).cox


def with_missed_events(frame):
    # Most have an event: early in one subgroup, and late in the other.
    hazard = np.random.default_rng(4).exponential(size=30_000)[frame.index] / (1 + frame.x)
    time = hazard ** np.where(frame.small, 2.5, 0.3)
    seen = (time < 1.2) & (frame.luck < 0.7)
    frame = frame.assign(event=1 * seen, time=np.where(seen, time, 1.2))
    study = frame.qba.study("x", "event", time="time")
    return study.misclassification("event", sensitivity=0.7, specificity=1).poisson


def with_unequal_weights(frame):
    frame = frame[frame.index < 900].assign(w=lambda d: np.where(d.small, 1, 1000))
    frame["x"] = frame.x.where(frame.luck > 0.2 + 0.35 * frame.y)
    return frame.qba.study("x", "y", "age", weight="w", missing="keep").missing_values("x").logistic


def with_validation(frame):
    recorded = np.where(frame.luck < 0.75, frame.x, frame.index % 2)
    frame = frame.assign(x=recorded, true=frame.x.where(frame.index % 7 == 0))
    return frame.qba.study("x", "y", "age").misclassification("x", validated="true").logistic


@pytest.mark.parametrize(
    "estimator", [with_loss, with_missed_events, with_unequal_weights, with_validation]
)
def test_subgroups_lend_each_other_no_baseline_delay_or_slope(estimator):
    frame = opposite_subgroups(30_000)
    table = estimator(frame)(by="small")
    for small, part in frame.groupby("small"):
        assert table[small].value == pytest.approx(estimator(part)().value, 0.01)


def test_misclassified_subgroups_keep_their_own_hazard_ratios_of_a_measurement():
    errors = []
    for seed in range(20):
        frame, rng = opposite_subgroups(3000, seed), np.random.default_rng([seed, 1])
        log_ratio = np.where(frame.small, frame.x - 0.3 * frame.age, 0.6 * frame.age)
        time = rng.exponential(size=3000) / np.exp(log_ratio - 0.5)
        frame = frame.assign(event=1 * (time < 1), time=time.clip(max=1))
        recorded = frame.assign(small=frame.luck < np.where(frame.small, 0.8, 0.1))
        true, study = (
            f.qba.study("x", "event", ["age", "small"], time="time") for f in (frame, recorded)
        )
        study = study.misclassification("small", sensitivity=0.8, specificity=0.9)
        found, true = (each.cox(by="small").summary()["value"] for each in (study, true))
        errors.append(np.log(found / true))
    assert np.abs(np.mean(errors, axis=0)).max() < 0.05


@pytest.mark.parametrize("covariates", [["age"], ["age", "a", "b"]])
def test_each_stratum_of_a_table_keeps_its_own_association(covariates):
    cells = pd.MultiIndex.from_product([[0, 1]] * 5 + [np.linspace(-1, 1, 30) + 0.01])
    d = cells.to_frame(index=False, name=["a", "b", "true", "x", "y", "age"])
    risk = expit(-1 + 0.5 * d.age + 1.6 * d.true * (d.a != d.b))
    positive = np.where(d.true, 0.8, 0.1)
    d["n"] = 2 * np.where(d.y, risk, 1 - risk) * np.where(d.x, positive, 1 - positive)
    study = d.qba.study("x", "y", covariates, count="n")
    study = study.misclassification("x", sensitivity=0.8, specificity=0.9)
    true = d.qba.study("true", "y", count="n").table(by=["a", "b"]).to_numpy()
    assert study.table(by=["a", "b"]).to_numpy() == pytest.approx(true, 0.01)
    found = study.crosstab(["a", "b"])["bias-adjusted"][[1, 0]].to_numpy()
    assert found.reshape(4, 4) == pytest.approx(true, 0.01)


def test_a_crosstab_holds_the_tables_behind_the_subgroups():
    frame = opposite_subgroups(800)
    study = frame.assign(x=misread(frame.x, 0.8, 0.9)).qba.study("x", "y", "age")
    errors = {"sensitivity": 0.8, "specificity": 0.9}
    found = study.misclassification("x", **errors).crosstab("small")["bias-adjusted"]
    for small, part in frame.assign(x=misread(frame.x, 0.8, 0.9)).groupby("small"):
        alone = part.qba.study("x", "y", "age").misclassification("x", **errors).crosstab()
        assert found.loc[small].to_numpy() == pytest.approx(alone["bias-adjusted"].to_numpy(), 0.03)


def test_a_reliability_is_that_of_the_whole_study():
    frame = PEOPLE.assign(w=PEOPLE.age + 2 * PEOPLE.male)
    study, sd = frame.qba.study("w", "score", per=1), np.sqrt(0.2 * frame.w.var())
    stated, table = (
        study.measurement_error("w", **error).linear(by="male").summary()["value"]
        for error in ({"error_sd": sd}, {"reliability": 0.8})
    )
    assert table.tolist() == pytest.approx(stated.tolist(), 1e-3)


def test_a_matrix_of_numeric_levels_gives_the_trend():
    matrix = pd.DataFrame(0.7 * np.eye(4) + 0.15 * (np.eye(4, k=1) + np.eye(4, k=-1)))
    matrix = matrix.div(matrix.sum(axis=1), axis=0)
    cells = pd.MultiIndex.from_product([range(4), range(4), [0, 1], [0, 1]])
    d = cells.to_frame(index=False, name=["true", "dose", "z", "y"])
    risk = expit(-2 + 0.4 * d.true + 0.5 * d.z)
    d["n"] = (
        1e7 * (1 + d.z * d.true) * matrix.to_numpy()[d.true, d.dose] * np.where(d.y, risk, 1 - risk)
    )
    study = d.qba.study("dose", "y", "z", per=1, count="n")
    corrected = study.misclassification("dose", matrix=matrix)
    assert corrected.logistic().value == pytest.approx(np.exp(0.4), 1e-4)
    assert corrected.logistic().observed.value < np.exp(0.36)
    cases = corrected.crosstab().loc["cases", "bias-adjusted"]
    assert cases.tolist() == pytest.approx(d[d.y == 1].groupby("true").n.sum().tolist(), 1e-4)
    refused(lambda: study.misclassification("dose", sensitivity=0.9, specificity=0.9), "matrix=")


def test_labels_come_in_the_order_of_the_axes_and_of_each_column():
    study = PEOPLE.qba.study("dose", "event", time="time", reference="none")
    table = study.standardize(["RD", "RR"], at=[1, 0.5], by="sex")
    axes = [["women", "men"], LEVELS[1:], ["RD", "RR"], [1, 0.5]]
    assert list(table) == pd.MultiIndex.from_product(axes).tolist()
    assert table.summary().reset_index().columns[:4].tolist() == ["sex", "dose", "estimand", "at"]
    assert list(study.standardize(["RR"], at=1)) == [(level, "RR") for level in LEVELS[1:]]
    with pytest.raises(KeyError, match="women"):
        table["RR"]


def test_each_horizon_is_right_when_the_lost_are_carried_on():
    lost = PEOPLE.assign(event=PEOPLE.event.where((PEOPLE.event == 1) | (PEOPLE.time > 2)))
    study = lost.qba.study("x", "event", time="time").loss_to_follow_up(hazard_ratio=3, until=2)
    table = study.standardize(["RR", "RD"], at=[1.3, 2]).simulate(10, seed=1)
    for (measure, at), row in table.items():
        alone = study.standardize(measure, at=at).simulate(10, seed=1)
        assert row.draws["total"].tolist() == pytest.approx(alone.draws["total"].tolist(), 1e-6)


def test_a_function_is_called_once_a_draw_for_all_its_numbers():
    calls = []

    def counted(records, weights):
        calls.append(1)
        return difference(records, weights)

    study = PEOPLE[:500].qba.study("x", "y")
    table = study.fit(counted, measure={"ratio": "RR", "difference": "RD"}, by="sex")
    calls.clear()
    drawn = table.simulate(10, seed=1)
    assert len(calls) == 2 * 10
    built_in = study.mantel_haenszel("RD", by="sex")
    assert table["men", "difference"].value == pytest.approx(built_in["men"].value)
    assert drawn["men", "ratio"].measure == "RR"
    refused(lambda: study.fit(difference, measure={"odds": "OR"}), "'odds'", "'ratio'")
    refused(lambda: study.fit(difference, measure="RR"), "measure= as a dict")
    refused(lambda: study.fit(difference, measure=["RR", "RD"]), "measure= as a dict")


CORRECTIONS = {
    "none": lambda study: study,
    "outcome": lambda s: s.misclassification("y", sensitivity=qba.Uniform(0.8, 0.9), specificity=1),
    "exposure": lambda s: s.misclassification("x", sensitivity=0.9, specificity=0.95),
    "confounder": lambda s: s.confounding(
        odds_ratio=2, prevalence_exposed=0.4, prevalence_unexposed=0.2
    ),
}


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_a_subgroup_without_cases_is_empty_and_spoils_no_other(correction):
    frame = PEOPLE.assign(
        group=np.where((PEOPLE.y == 0) & (PEOPLE.index < 200), "well", PEOPLE.sex)
    )
    with pytest.warns(qba.QBAWarning, match="well.*no cases"):
        table = CORRECTIONS[correction](frame.qba.study("x", "y", "age")).logistic(by="group")
    others = CORRECTIONS[correction](frame[frame.group != "well"].qba.study("x", "y", "age"))
    assert table["men"].value == pytest.approx(others.logistic(by="group")["men"].value, 0.01)
    for each in (table, table.simulate(50, seed=1)):
        assert np.isnan(figures(each["well"])).all()
        assert "no cases" in each.summary().loc["well", "note"]
        assert each.summary()["value"].notna().tolist() == [True, False, True]
        assert "no cases" in repr(each)
        assert "no estimate for “group: well”" in each.report()
        assert "no estimate" in [text.get_text() for text in each.plot().texts]
        refused(lambda each=each: each.contrast("men", "well"), "well", "no cases")


@pytest.mark.parametrize(("column", "value", "lack"), [("x", 0, "x=1"), ("y", 1, "non-cases")])
def test_no_correction_invents_the_side_that_a_subgroup_lacks(column, value, lack):
    frame = PEOPLE.assign(apart=(PEOPLE[column] == value) & (PEOPLE.index < 200))
    study = frame.qba.study("x", "y", "age")
    with pytest.warns(qba.QBAWarning, match=lack):
        table = study.misclassification(column, sensitivity=0.9, specificity=0.99).logistic(
            by="apart"
        )
    assert table.summary()["value"].isna().tolist() == [False, True]


ERRORS = {"sensitivity": qba.Uniform(0.75, 0.85), "specificity": 0.95}
FILLING = {
    "exposure": lambda f, s: s(f).misclassification("x", **ERRORS),
    "outcome": lambda f, s: s(f).misclassification("y", **ERRORS),
    "validation": lambda f, s: s(f.assign(true=f.x.where(f.clinic < 25))).misclassification(
        "x", validated="true"
    ),
    "missing": lambda f, s: s(f.assign(x=f.x.where(f.clinic < 45))).missing_values("x"),
    "loss": lambda f, s: s(f.assign(y=f.y.where(f.clinic < 45))).loss_to_follow_up(odds_ratio=1),
}


@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
@pytest.mark.parametrize("correction", FILLING)
def test_no_prior_fills_an_empty_cell_of_a_subgroup_or_a_study(correction):
    frame = PEOPLE.assign(apart=(PEOPLE.x * PEOPLE.y == 0) & (PEOPLE.index < 90))

    def corrected(part):
        return FILLING[correction](part, lambda f: f.qba.study("x", "y", "age", missing="keep"))

    table = corrected(frame).logistic(by="apart").simulate(20, seed=1)
    assert table.summary()["value"].isna().tolist() == [False, True]
    refused(corrected(frame[frame.apart]).logistic, "empty cell")
    assert corrected(frame[frame.apart]).standardize("RD").value < 0


def test_no_prior_overcomes_separation():
    frame = PEOPLE[:60].assign(y=lambda d: 1 * (d.age + d.x > 0.5))
    study = frame.qba.study("x", "y", "age")
    corrected = study.misclassification("x", sensitivity=0.9, specificity=0.98)
    refused(corrected.logistic, "separat")


def test_a_table_without_any_estimate_is_an_error():
    frame = PEOPLE.assign(y=PEOPLE.y * PEOPLE.x)
    refused(lambda: frame.qba.study("x", "y").logistic(by="sex"), "no unexposed cases")


def test_a_horizon_past_one_subgroups_follow_up_leaves_the_rest():
    frame = PEOPLE[(PEOPLE.male == 0) | (PEOPLE.time < 1.5)]
    with pytest.warns(qba.QBAWarning, match="at=2 is past"):
        table = frame.qba.study("x", "event", time="time").standardize("RD", at=[1, 2], by="sex")
    assert table.summary()["value"].isna().tolist() == [False, False, False, True]


def test_people_without_a_subgroup_are_in_none():
    frame = PEOPLE.assign(sex=PEOPLE.sex.mask(PEOPLE.index < 100))
    with pytest.warns(qba.QBAWarning, match="100 people lack 'sex'"):
        table = frame.qba.study("x", "y").logistic(by="sex")
    known = frame[100:].qba.study("x", "y").logistic(by="sex")
    pd.testing.assert_frame_equal(table.summary(), known.summary())


def test_a_resample_without_a_subgroups_few_exposed_clusters_is_discarded():
    frame = PEOPLE.assign(x=1 * np.where(PEOPLE.male, PEOPLE.clinic < 2, PEOPLE.clinic < 30))
    with pytest.warns(qba.QBAWarning):
        table = (
            frame.qba.study("x", "event", time="time", cluster="clinic")
            .cox(by="sex")
            .simulate(200, seed=1)
        )
    assert 10 < table["men"].discarded < 50  # One in e squared lacks both.
    assert not table["women"].discarded


def test_a_surveys_subgroup_has_the_degrees_of_freedom_of_its_own_clusters():
    frame = PEOPLE.assign(stratum=PEOPLE.clinic // 3, part=PEOPLE.clinic < 9, w=1.0 + PEOPLE.old)
    design = {"cluster": "clinic", "sampling_strata": "stratum", "weight": "w"}
    row = frame.qba.study(None, "y", **design).prevalence(by="part")[True]
    alone = frame[frame.part].qba.study(None, "y", **design).prevalence()
    assert figures(row) == pytest.approx(figures(alone))


def test_what_cannot_make_subgroups_or_levels():
    study = PEOPLE.qba.study("x", "y", "age")
    refused(lambda: study.logistic(by="age"), "'age'", "pd.cut")
    refused(lambda: study.logistic(by="x"), "'x'", "role")
    refused(lambda: study.logistic(by=["sex", "old"]), "one column")
    refused(lambda: study.logistic(by="sx"), "'sex'")
    refused(lambda: study.logistic(by=PEOPLE.sex), "label")
    refused(lambda: study.standardize([]), "measure=")
    refused(lambda: PEOPLE.qba.study("age", "y", reference=PEOPLE.age[0]), "pd.cut", "per=")
    levels = PEOPLE.qba.study("dose", "y", "age", reference="none")
    refused(levels.table, "exposed=", "crosstab()")
    refused(levels.propensity_weights(to="exposed").records, "exposed=", "to='all'")
    assert isinstance(levels.prevalence(), qba.Estimate)


def test_a_row_serves_as_any_estimate():
    row = PEOPLE.qba.study("dose", "score", "age", reference="none").linear(by="sex")["men", "high"]
    men = PEOPLE[PEOPLE.male == 1]
    alone = men.qba.study("dose", "score", "age", reference="none", exposed="high").linear()
    pd.testing.assert_frame_equal(row.benchmarks(), alone.benchmarks())
    assert row.robustness().point == pytest.approx(alone.robustness().point)
    assert row.model.rsquared == pytest.approx(smf.ols("score ~ dose + age", men).fit().rsquared)
    assert "sex: men" in repr(row)
    assert "high versus none" in row.report()


def test_a_seed_gives_one_table_on_any_workers_and_after_pickling():
    study = CORRECTIONS["outcome"](PEOPLE.qba.study("dose", "y", "age", reference="none"))
    table = study.logistic(by="sex")
    drawn = table.simulate(100, seed=1, n_jobs=1)
    for other in (
        table.simulate(100, seed=1, n_jobs=2),
        pickle.loads(pickle.dumps(table)).simulate(100, seed=1),
        pickle.loads(pickle.dumps(drawn)),
    ):
        pd.testing.assert_frame_equal(other.summary(), drawn.summary())


def test_subgroups_of_a_dask_frame():
    import dask.dataframe as dd

    frame = PEOPLE[["x", "y", "old", "male"]].astype({"male": float})
    frame["male"] = frame.male.mask(frame.index < 20)
    with pytest.warns(qba.QBAWarning, match="20 people"):
        tables = [
            qba.Study(each, "x", "y", "old").logistic(by="male")
            for each in (frame, dd.from_pandas(frame, 3))
        ]
    pd.testing.assert_frame_equal(*(table.summary() for table in tables))
