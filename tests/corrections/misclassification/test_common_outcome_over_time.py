import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba  # noqa: F401


def test_exposure_is_recovered_when_a_strong_confounder_makes_events_common():
    """Time and its products alone, without expected events, leave a bias of 2% here."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=100_000)
    a = rng.random(len(x)) < expit(x - 0.3)
    event, end = rng.exponential(5 / (2.0**a * np.exp(x))), rng.uniform(1, 8, len(x))
    people = pd.DataFrame({"a": a, "x": x, "y": event < end, "t": np.minimum(event, end)})
    # Each person appears under both measurements, by their chance, so the errors add no noise.
    positive = np.where(a, 0.8, 0.1)
    measured = pd.concat(
        [people.assign(a=True, w=positive), people.assign(a=False, w=1 - positive)]
    )
    study = measured.qba.study("a", "y", "x", time="t", count="w")
    corrected = study.misclassification("a", sensitivity=0.8, specificity=0.9).poisson()
    truth = people.qba.study("a", "y", "x", time="t").poisson()
    assert corrected.value == pytest.approx(truth.value, rel=0.005)
