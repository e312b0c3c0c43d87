import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba

COHORT = qba.datasets.cohort(20_000)


def test_a_covariate_named_like_a_measured_value_is_still_conditioned_on():
    values = [
        COHORT.rename(columns={"smoker": name})
        .qba.study("treated", "event", name)
        .misclassification("event", sensitivity=0.8, specificity=0.98)
        .logistic()
        .value
        for name in ("smoker", "event_measured")
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-9)


def test_validation_data_must_agree_with_the_step_on_what_is_positive():
    checked = pd.DataFrame({"seen": [1, 0, 1, 0], "true": [1, 1, 0, 0], "n": [80, 20, 3, 97]})

    def corrected(of_validation=None, of_step=None, **roles):
        accuracy = checked.qba.accuracy("seen", "true", count="n", positive=of_validation)
        study = COHORT.qba.study("treated", "event", **roles).misclassification(
            "treated",
            sensitivity=accuracy.sensitivity,
            specificity=accuracy.specificity,
            positive=of_step,
        )
        return np.log(study.logistic().value)

    assert corrected(of_validation=0, exposed=0) == pytest.approx(-corrected())
    assert corrected(of_step=1, exposed=0) == pytest.approx(-corrected())
    for conflict in ({"exposed": 0}, {"of_validation": 0}):
        with pytest.raises(qba.ParameterError, match="same positive="):
            corrected(**conflict)


def test_a_fitted_probability_is_of_the_level_1():
    fitted = qba.Logit.fit("smoker ~ recorded_event + treated", data=COHORT)
    study = COHORT.qba.study("treated", "recorded_event", case=0)
    with pytest.raises(qba.ParameterError, match="same positive="):
        study.misclassification("recorded_event", probability=fitted)


def test_the_report_explains_the_notation_of_validated_proportions():
    checked = pd.DataFrame({"seen": [1, 0, 1, 0], "true": [1, 1, 0, 0], "n": [80, 20, 3, 97]})
    sensitivity = checked.qba.accuracy("seen", "true", count="n").sensitivity
    study = COHORT.qba.study("treated", "event")
    corrected = study.misclassification("treated", sensitivity=sensitivity, specificity=1)
    assert "Beta(alpha, beta)" in corrected.logistic().simulate(20, seed=1).report()
