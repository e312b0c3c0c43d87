import io
import math
import re
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from pandas_qba.display.document import Table, as_markdown, as_text, figure

TABLE = {
    "exposed_cases": 215,
    "unexposed_cases": 1449,
    "exposed_noncases": 668,
    "unexposed_noncases": 4296,
}
KEPT = dict.fromkeys(TABLE, 0.9)
PUBLISHED = qba.Estimate(1.8, 1.2, 2.7, measure="RR")
AWKWARD = "<i>$a$ | *b* & _c_"


@pytest.fixture(scope="module")
def cohort():
    return qba.datasets.cohort(2000)


@pytest.fixture(scope="module")
def awkward(cohort):
    study = cohort.rename(columns={"treated": AWKWARD}).qba.study(AWKWARD, "event")
    sensitivity = qba.By(AWKWARD, {1: qba.Uniform(0.8, 0.9), 0: 1})
    return study.misclassification("event", sensitivity=sensitivity, specificity=1)


def report(estimate, **options):
    return estimate.simulate(40, seed=7, **options).report()


def words(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1.806, "1.81"),
        (0.7, "0.70"),
        (0.01234, "0.0123"),
        (1.004, "1.004"),
        (0.9996, "0.9996"),
        (1 + 1e-12, "1.00"),
        (-0.0, "0.00"),
        (math.inf, "inf"),
        (math.nan, "NaN"),
    ],
)
def test_figures(value, text):
    assert figure(value) == text


def test_differences_share_decimals_but_keep_their_side_of_the_null():
    assert "0.0200 0.0100 to 0.0300" in words(qba.Estimate(0.02, 0.01, 0.03, measure="RD"))
    assert "2.00 -0.001 to 4.00" in words(qba.Estimate(2, -0.001, 4.001, measure="MD"))


def test_html_holds_the_same_words_as_the_text(awkward):
    estimate = awkward.logistic()
    for result in (awkward, estimate, estimate.simulate(20, seed=1), PUBLISHED.evalue()):
        markup = result._repr_html_()
        # Strict parsing fails on any label that got through as markup.
        shown = "".join(ElementTree.fromstring(markup).itertext())
        assert "".join(shown.split()) == "".join(repr(result).split())
        assert "$a$" not in markup
        assert set(re.findall(r"(?:color|background):([^;\"]+)", markup)) <= {"inherit"}


def test_labels_stay_text_in_markdown(awkward):
    text = report(awkward.logistic())
    dollar = r"<span>\$</span>"
    assert rf"was &lt;i&gt;{dollar}a{dollar} \| \*b\* &amp; \_c\_, and" in text
    tables = [block for block in text.split("\n\n") if block.startswith("|")]
    bars = [{len(re.findall(r"(?<!\\)\|", row)) for row in t.splitlines()} for t in tables]
    assert bars == [{4}, {5}, {4}]


def test_a_study_shows_its_table_before_and_after():
    text = words(qba.from_counts(**TABLE).selection(**KEPT | {"exposed_cases": 0.5}))
    assert "cohort of 6,628 people" in text
    assert "observed bias-adjusted exposed cases 215 430 unexposed cases 1,449 1,610" in text


def test_a_weighted_table_says_so(cohort):
    study = cohort.assign(w=2).qba.study("treated", "event", weight="w")
    assert "cohort of 2,000 people" in words(study)
    assert "The table is weighted by w." in words(study)


def test_an_impossible_study_still_prints():
    study = qba.from_counts(**TABLE).misclassification("exposure", sensitivity=1, specificity=0.5)
    assert "Specificity must be at least" in words(study)
    assert "adjusted" not in words(study)


def test_a_shared_unknown_is_pointed_out():
    def printed(first, second):
        return words(PUBLISHED.bias_factor(first).bias_factor(second))

    factor = qba.Uniform(1, 2)
    assert "shared by 2 parameters" in printed(factor, factor)
    assert "shared" not in printed(factor, qba.Uniform(1, 2))


def test_the_report_has_the_data_the_order_the_seed_and_the_results():
    result = (
        qba.from_counts(**TABLE, design="case-control")
        .misclassification("exposure", sensitivity=qba.Triangular(0.7, 0.8, 0.9), specificity=1)
        .selection(**KEPT)
        .mantel_haenszel()
        .bias_factor(0.5)
        .simulate(40, seed=7, level=0.9)
    )
    for phrase in [
        "a case-control study of 6,628 people",
        "(1) misclassification of exposure and (2) selection bias",
        "in that order",
        "then corrected the estimate by formula for a bias factor",
        "40 draws",
        "(seed 7)",
        "resampled cases and controls separately",
        "No draw was discarded",
        "observed odds ratio was 0.95 (90% confidence interval 0.83 to 1.10)",
        f"bias-adjusted odds ratio was {result.value:.2f} (90% simulation interval",
        f"interval {result.lower:.2f} to {result.upper:.2f}).",
        "| exposed cases | 215 | 298.6 |",
        "| Sensitivity | Triangular(0.7, 0.8, 0.9) |",
        "Triangular(minimum, mode, maximum)",
    ]:
        assert phrase in result.report()


def test_the_report_claims_only_what_was_done():
    study = qba.from_counts(**TABLE)
    plain = report(study.mantel_haenszel())
    assert "We made no correction for bias" in plain
    assert not re.search("repeated every|sampled the bias|Assumptions|(?i:bias-adjusted)", plain)
    selected = report(study.selection(**KEPT).mantel_haenszel(), impute=True)
    assert "were fixed" in selected
    assert "imputed" not in selected
    corrected = study.misclassification("exposure", sensitivity=0.8, specificity=1)
    assert "were imputed" in report(corrected.mantel_haenszel(), impute=True)
    systematic = report(corrected.mantel_haenszel(), random_error=False)
    assert "Random error was not included" in systematic
    assert not re.search("bootstrap|and random error|were imputed", systematic)


def test_the_report_names_the_source_of_random_error(cohort):
    rates = qba.from_counts(exposed_cases=40, unexposed_cases=60, exposed_time=9, unexposed_time=30)
    clustered = cohort.assign(home=np.arange(2000) // 5).qba.study(
        "treated", "event", cluster="home"
    )
    assert "Poisson counts" in report(rates.mantel_haenszel("IRR"))
    assert "resampled whole clusters" in report(clustered.mantel_haenszel())
    assert "on the log scale" in report(PUBLISHED)
    assert "log scale" not in report(qba.Estimate(1, 0, 2, measure="MD"))


def test_the_report_counts_who_and_what_was_left_out(cohort):
    gaps = cohort.assign(
        smoker=cohort["smoker"].mask(cohort.index < 10),
        event=cohort["event"].mask(cohort.index >= 1970),
    )
    study = gaps.qba.study("treated", "event", "smoker", missing="drop")
    specificity = qba.Uniform(0.92, 1)
    study = study.misclassification(
        "event", sensitivity=1, specificity=specificity, method="strata"
    )
    with pytest.warns(qba.QBAWarning, match="discarded"):
        result = study.mantel_haenszel().simulate(100, seed=1)
    text = result.report()
    assert "cohort of 1,960 people" in text
    assert "left out 10 of 2,000 records as incomplete" in text
    assert "missing for 30 people, who were left out" in text
    assert f"{result.draws['total'].isna().sum()} of 100 draws" in text
    assert "median of the other draws" in text


def test_validation_counts_are_not_shown_as_fixed_numbers():
    counts = pd.DataFrame([[198, 2], [10, 40]])
    study = qba.from_counts(**TABLE).misclassification("exposure", matrix=counts, counts=True)
    assert "P(measured 1 | true 1) 0.8 (40 of 50)" in words(study)


def test_fitted_coefficients_are_reported_with_their_errors(cohort):
    validation = pd.DataFrame(
        {"frail": [1, 0, 1, 0], "treated": [1, 1, 0, 0], "n": [40, 10, 5, 95]}
    )
    fitted = qba.Logit.fit("frail ~ treated", data=validation, count="n")
    study = cohort.qba.study("treated", "event").confounding(probability=fitted)
    error = math.sqrt((1 / validation["n"]).sum())
    assert f"{math.log(76):.4g} (standard error {error:.3g})" in report(study.mantel_haenszel())


def test_narrow_ratios_keep_their_limits_apart():
    assert "1.012 1.009 to 1.014" in words(qba.Estimate(1.012, 1.009, 1.014, measure="HR"))
    assert "1.05 1.03 to 1.07" in words(qba.Estimate(1.05, 1.03, 1.07, measure="HR"))


def test_a_narrow_interval_beside_a_wide_one_keeps_its_width():
    result = PUBLISHED.bias_factor(qba.Draws([1.0001, 1.0002, 1.0003])).simulate(3, seed=1)
    assert "systematic error 1.80 1.79947 to 1.79981" in words(result)


def test_columns_line_up_in_any_script():
    rows = [["喫煙", "1"], ["e\u0301", "2"], ["a\nb", "3"]]
    assert as_text([Table([], rows)]).splitlines() == ["  喫煙  1", "  e\u0301     2", "  a b   3"]


def test_a_notebook_finds_no_mathematics_in_markdown():
    assert as_markdown(["cost ($)"]) == "cost (\\$)\n"
    text = as_markdown([r"\(y\) \[z\] \begin{x}"])
    assert text.count(r"<span>\\</span>") == 3


def test_a_printed_table_has_every_level_in_its_own_order(cohort):
    study = cohort.assign(dose=cohort.index % 3).qba.study("dose", "event", exposed=2, reference=0)
    assert "0: cases 51 1: cases 46 2: cases 42" in words(study)


def test_a_notebooks_progress_bar_stays_off_its_red_stream(monkeypatch, capsys):
    class OutStream(io.StringIO):
        pass

    estimate, cell = qba.from_counts(**TABLE).mantel_haenszel(), OutStream()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "ipykernel.iostream", SimpleNamespace(OutStream=OutStream))
        estimate.simulate(10, progress=True)
        assert "draws" in capsys.readouterr().err
        patch.setattr(sys, "stdout", cell)
        estimate.simulate(10, progress=True)
    assert "draws" in cell.getvalue()
    assert not capsys.readouterr().err
