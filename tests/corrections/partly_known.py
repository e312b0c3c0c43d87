"""People with a known truth, and ways to hide or blur it without the package."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba


def cohort(size=3000, seed=1):
    """The odds ratio of x for y is 2, given c and z, and so is its effect on the score."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"c": rng.binomial(1, 0.4, size), "z": rng.normal(size=size).round(1)})
    frame["x"] = rng.binomial(1, expit(-1 + 1.2 * frame.c + 0.6 * frame.z))
    frame["y"] = rng.binomial(1, expit(-2 + np.log(2) * frame.x + frame.c + 0.5 * frame.z))
    frame["score"] = 2 * frame.x + frame.c + 1.5 * frame.z + rng.normal(0, 2, size)
    return frame


def followed(size, seed=1):
    """Add times to an event, with a hazard ratio of 2, and to the end of follow-up."""
    frame, rng = cohort(size, seed), np.random.default_rng(seed + 100)
    rate = 0.04 * 2.0**frame.x * np.exp(0.5 * frame.c + 0.4 * frame.z)
    event = (rng.exponential(size=size) / rate) ** (1 / 1.4)
    return frame.assign(event=event, end=np.minimum(rng.uniform(0, 9, size), 5))


def ended(frame, event):
    return frame.assign(y=1 * (event < frame.end), t=np.ceil(12 * np.minimum(event, frame.end)))


def happens(chance, size, seed):
    return np.random.default_rng(seed).random(size) < chance


def misread(true, sensitivity=0.75, specificity=0.92, seed=2):
    return 1 * happens(np.where(true == 1, sensitivity, 1 - specificity), len(true), seed)


def only_some(values, chance, seed=3):
    return values.where(happens(chance, len(values), seed))


def blurred(values, sd, seed=4):
    return values + np.random.default_rng(seed).normal(0, sd, len(values))


def refused(mistake, *words):
    with pytest.raises(qba.QBAError) as caught:
        mistake()
    assert all(word in str(caught.value) for word in words), caught.value
    return str(caught.value)


def text_of(result):
    return " ".join(str(result).split())
