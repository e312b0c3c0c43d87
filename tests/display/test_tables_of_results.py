"""A table's printout, report and forest plot, and the cross-tabulation of its counts."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pandas_qba as qba
from tests.api.people_in_subgroups import LEVELS, people
from tests.errors.advice import refused

PEOPLE = people()
SENSITIVITY = qba.Uniform(0.75, 0.85)


def corrected(outcome="y", **options):
    study = PEOPLE.qba.study("dose", outcome, "age", **{"reference": "low", **options})
    return study.misclassification(outcome, sensitivity=SENSITIVITY, specificity=1)


@pytest.fixture(scope="module")
def table():
    return corrected().logistic(by="sex").simulate(200, seed=1)


def labels_of(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_the_summary_is_tidy(table):
    summary, row = table.summary(), table["men", "high"]
    assert summary.loc[("men", "high")].to_dict() == {
        "observed": row.observed.value,
        "observed_lower": row.observed.lower,
        "observed_upper": row.observed.upper,
        "value": row.value,
        "lower": row.lower,
        "upper": row.upper,
        "measure": "OR",
    }


def test_a_simulations_observed_estimate_is_at_its_level():
    result = qba.Estimate(2, se=0.1, measure="RR").bias_factor(2).simulate(seed=1, level=0.9)
    assert isinstance(result.observed, qba.Estimate)
    assert (result.observed.level, result.observed.upper) == pytest.approx(
        (0.9, 2 * np.exp(0.16449)), 1e-5
    )


def test_the_forest_has_headings_a_reference_and_both_results(table):
    ax = table.plot()
    assert labels_of(ax) == ["Sex: women", *LEVELS, "Sex: men", *LEVELS]
    texts = [text.get_text() for text in ax.texts]
    assert texts.count("1.00 (reference)") == 4
    for row in (table["men", "high"], table["men", "high"].observed):
        assert f"{row.value:.2f} ({row.lower:.2f} to {row.upper:.2f})" in texts
    marked = {
        m: sorted(line.get_xdata()[0] for line in ax.lines if line.get_marker() == m) for m in "os"
    }
    summary = table.summary()
    assert marked == {"o": sorted(summary["observed"]), "s": sorted([*summary["value"], 1, 1])}
    assert labels_of(qba.plot.forest(table)) == labels_of(ax)


def test_a_forest_has_one_precision():
    rows = {
        "a": qba.Estimate(0.05, 0.004, 0.9, measure="OR"),
        "b": qba.Estimate(3, 1.004, 9, measure="OR"),
    }
    for ax in (qba.Estimates(rows).plot(), qba.plot.forest(rows)):
        decimals = re.findall(r"\.(\d+)", " ".join(text.get_text() for text in ax.texts))
        assert [len(each) for each in decimals] == [3] * 6


def test_a_pool_is_a_diamond_under_its_studies():
    rows = {
        name: qba.Estimate(ratio, se=0.2, measure="RR")
        for name, ratio in zip("abc", (1, 2, 3), strict=True)
    }
    pooled = qba.Estimates(rows).pool()
    assert labels_of(pooled.plot()) == [*"abc", "pooled", "prediction interval"]
    for ax in (pooled.plot(), qba.Estimates({**rows, "all": pooled}).plot()):
        (diamond,) = ax.patches
        assert sorted(set(diamond.get_xy()[:, 0])) == [pooled.lower, pooled.value, pooled.upper]


def test_measures_on_two_scales_get_a_panel_each():
    table = PEOPLE.qba.study("x", "y").standardize(["RR", "RD"], by="sex")
    panels = table.plot().figure.axes
    assert [(ax.get_xlabel(), ax.get_xscale()) for ax in panels] == [
        ("Risk ratio", "log"),
        ("Risk difference", "linear"),
    ]
    refused(lambda: table.plot(pyplot.subplots()[1]), "ax=")


def test_the_report_has_one_paragraph_and_every_level(table):
    report = table.report()
    assert (
        report.count("### Methods")
        == report.count("### Results")
        == report.count("We analysed")
        == 1
    )
    assert "none, middle and high each versus low" in report
    assert re.findall(r"\| \s*(none|low|middle|high) \|", report) == LEVELS * 2
    assert f"{table['men', 'middle'].upper:.2f})" in report
    assert not re.search(r"\(\)|=|_", report.partition("### References")[0])


def test_several_outcomes_share_one_report():
    table = qba.Estimates(
        {outcome: corrected(outcome, exposed="high").logistic() for outcome in ("y", "event")}
    )
    report = table.simulate(50, seed=1).report()
    assert report.count("logistic regression, adjusted") == 1
    assert (
        "For “event”, the exposure was dose (high versus low, of 4 levels), and the outcome"
        in report
    )
    assert "is one quantity" in report


def test_assumptions_say_which_rows_they_are_for():
    shared = {"risk_ratio": qba.Uniform(1.5, 3), "prevalence_unexposed": 0.1}
    rows = {
        name: qba.Estimate(2, se=0.1, measure="RR").confounding(
            prevalence_exposed=qba.Uniform(0.2, 0.4), **shared
        )
        for name in ("north", "south")
    }
    table = qba.Estimates(rows)
    report = table.report()
    assert report.count("Uniform(1.5, 3)") == 1
    assert re.findall(r"\| (\w+) \| Uniform\(0.2, 0.4\)", report) == ["north", "south"]
    assert len(labels_of(table.simulate(seed=1).pool().plot("tornado"))) == 3


def test_the_users_labels_stay_text():
    frame = PEOPLE.assign(group=np.where(PEOPLE.male, "<b>$a|{0}$", "_b*"))
    table = frame.qba.study("x", "y").logistic(by="group")
    assert "<b>$" not in table._repr_html_() + table.report()
    ax = table.plot()
    ax.figure.canvas.draw()
    assert labels_of(ax)[1:] == list(table)


def test_crosstab_lays_out_every_level_in_its_own_order():
    study = PEOPLE.qba.study("dose", "y", reference="middle")
    found = study.misclassification("y", sensitivity=0.8, specificity=1).crosstab("sex")
    assert found.columns.tolist() == [
        (kind, n) for kind in ("observed", "bias-adjusted") for n in LEVELS
    ]
    assert found.index.tolist() == [
        (s, y) for s in ("women", "men") for y in ("cases", "non-cases")
    ]
    men = PEOPLE[PEOPLE.male == 1]
    counts = pd.crosstab(men.y, men.dose).loc[[1, 0]].to_numpy()
    assert found.loc["men", "observed"].to_numpy() == pytest.approx(counts)
    assert found.loc[("men", "cases"), "bias-adjusted"].tolist() == pytest.approx(counts[0] / 0.8)
    assert study.crosstab().columns.unique(0).tolist() == ["observed"]


def test_crosstab_of_person_time_one_group_and_a_confounder():
    rates = PEOPLE.qba.study("x", "event", time="time").crosstab()["observed"]
    assert rates.loc["person-time"].tolist() == pytest.approx(
        PEOPLE.groupby("x").time.sum().tolist()
    )
    assert qba.from_counts(cases=3, noncases=7).crosstab().to_numpy().tolist() == [[3], [7]]
    study = PEOPLE.qba.study("x", "y").confounding(
        risk_ratio=1.5, prevalence_exposed=0.5, prevalence_unexposed=0.2
    )
    people = study.crosstab("U").loc[1].sum()["bias-adjusted"]
    assert (people / PEOPLE.groupby("x").size()).tolist() == pytest.approx([0.2, 0.5])


def test_levels_keep_their_order_in_other_figures_and_tables():
    study = PEOPLE.qba.study("dose", "event", time="time", exposed="high", reference="none")
    assert [line.get_label() for line in study.plot_risk().lines] == [f"dose = {n}" for n in LEVELS]
    assert re.findall(r"(\w+): cases", repr(study)) == LEVELS
    weighted = PEOPLE.qba.study("male", "y", "dose").propensity_weights()
    assert weighted.balance().index.tolist() == [f"dose: {level}" for level in LEVELS]
    assert "people (high versus low)" in repr(corrected().propensity_weights())


def test_a_long_label_leaves_the_other_values_on_their_lines():
    name = "a covariate with a very long name indeed, as surveys have them"
    study = PEOPLE.rename(columns={"old": name}).qba.study("x", "y")
    sensitivity = qba.By(name, {0: 0.8, 1: 0.9})
    text = repr(study.misclassification("y", sensitivity=sensitivity, specificity=0.99))
    assert [line.split() for line in text.splitlines() if "specificity" in line] == [
        ["specificity", "0.99"]
    ]
