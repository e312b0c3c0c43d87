"""Cohorts with a time to an event, made without the package."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

import pandas_qba as qba

SENSITIVITY = qba.By("a", {1: 0.9, 0: 0.6})
CONFOUNDER = {"hazard_ratio": 4, "prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}


def cohort(people, scale=0.1, shape=1.0, hidden=1.0, seed=1):
    """Weibull times with a hazard ratio of 2. The exposed are censored much sooner.

    Only uniform numbers are drawn, whose stream is the same in every version of NumPy.
    """
    uniform = np.random.default_rng(seed).random((10, people))
    x, c = (4 * uniform[0] - 2).round(2), 1 * (uniform[1] < 0.5)
    a = 1 * (uniform[2] < expit(-0.7 + 0.6 * x + 0.5 * c))
    u = 1 * (uniform[3] < np.where(a, 0.6, 0.2))
    rate = scale * 2.0**a * hidden**u * np.exp(0.5 * x + 0.4 * c)
    frame = pd.DataFrame({"a": a, "x": x, "c": c, "u": u})
    frame["onset"] = (-np.log(uniform[4]) / rate) ** (1 / shape)
    frame["end"] = np.minimum(uniform[5] * np.where(a, 7, 14), 6)
    frame["w"] = 1 + np.floor(3 * uniform[6])
    frame["site"] = np.floor(40 * uniform[7]).astype(int)
    frame["luck"], frame["other_luck"] = uniform[8:]
    return ended(frame, frame.onset)


def ended(frame, onset, end=None):
    """Follow people up to an onset, or to their end."""
    end = frame.end if end is None else end
    return frame.assign(y=1 * (onset < end), t=np.minimum(onset, end))


def study(frame, covariates=("x", "c"), **options):
    return frame.qba.study("a", "y", list(covariates), time="t", **options)


def with_missed_events(frame):
    """Hold each person as found and as missed, by their chance, so that errors add no noise."""
    found = np.where(frame.a, 0.9, 0.6)
    return pd.concat([frame.assign(n=found), ended(frame, np.inf).assign(n=1 - found)])


def with_errors_in(frame, column):
    """The same for a sensitivity of 0.75 and a specificity of 0.9."""
    positive = np.where(frame[column], 0.75, 0.1)
    return pd.concat(
        [frame.assign(**{column: 1}, n=positive), frame.assign(**{column: 0}, n=1 - positive)]
    )


def with_dropouts(frame):
    """Return what was seen, and the truth, in which the exposed fail three times as fast after."""
    left = -5 * np.log(frame.other_luck)
    lost = left < frame.t
    onset = frame.onset.mask(lost, left + (frame.onset - left) / np.where(frame.a, 3, 1))
    return frame.assign(y=frame.y.mask(lost), t=frame.t.mask(lost, left)), ended(frame, onset)


def yearly():
    """Expected counts over four years, with yearly risks of 0.15 and 0.3, and unequal ends."""
    f = pd.DataFrame(
        itertools.product([0, 1], [1, 2, 3, 4, np.inf], [2.5, 4.5]), columns=["a", "onset", "end"]
    )
    risk = 0.15 * 2.0**f.a
    share = np.where(f.onset < 5, risk * (1 - risk) ** (f.onset - 1), (1 - risk) ** 4)
    early = 0.2 + 0.4 * f.a
    return ended(f.assign(n=1e6 * share * np.where(f.end < 4, early, 1 - early)), f.onset)


def estimates(corrected):
    """Return the hazard ratio, and the risk ratio at two years."""
    return [corrected.cox().value, corrected.standardize("RR", at=2).value]


def figures(result):
    return [result.value, result.lower, result.upper]


SMALL = cohort(400)
TIED = SMALL.assign(
    t=np.ceil(2 * SMALL.t) / 2,
    entry=np.floor(SMALL.luck * SMALL.t),
    dose=(SMALL.a + SMALL.other_luck).round(2),
    level=SMALL.a * np.where(SMALL.other_luck < 0.5, 1, 2),
)
