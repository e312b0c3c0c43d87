import re

import pandas as pd
import pytest

import pandas_qba as qba
from pandas_qba.__main__ import main


def test_the_example_corrects_a_biased_estimate_back_to_the_truth(capsys):
    main()
    printed = re.findall(
        r"^(truth|observed|corrected) +(\S+) +(\S+) +(\S+)$", capsys.readouterr().out, re.M
    )
    rows = {name: list(map(float, figures)) for name, *figures in printed}
    assert rows["observed"][2] < rows["truth"][1]
    assert rows["corrected"][1] < rows["truth"][0] < rows["corrected"][2]
    assert rows["corrected"][0] == pytest.approx(2, abs=0.1)


def test_browns_published_analysis(shared):
    """Brown, Code for Quantitative Bias Analysis, sections 3.1.2 and 3.2.1."""
    cohort = pd.read_csv(shared / "data" / "brown_cohort.csv")
    weighted = (
        cohort.query("s == 1")
        .qba.study("a", "y", "x")
        .selection(exposed_cases=0.7, unexposed_cases=1, exposed_noncases=0.9, unexposed_noncases=1)
        .logistic()
    )
    assert weighted.value == pytest.approx(2.031339, rel=1e-6)
    result = weighted.simulate(20_000, seed=1)
    assert [result.lower, result.upper] == pytest.approx([1.920888, 2.135751], rel=0.01)
    corrected = cohort.qba.study("a", "m_y", "x").misclassification(
        "m_y", sensitivity=qba.By("a", {1: 0.8, 0: 1}), specificity=qba.By("a", {1: 0.99, 0: 1})
    )
    assert corrected.mantel_haenszel().value == pytest.approx(2.003725, rel=1e-6)
