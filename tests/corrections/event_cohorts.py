"""Cohorts with competing events, changing values or recurrences, made without the package."""

import numpy as np
import pandas as pd
from scipy.special import expit

END = 8.0
PREVALENCES = {"prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}


def people(size, seed=1, hidden=(1, 1), rates=(0.04, 0.06)):
    """Latent times of the event and of death. The exposed are censored much sooner.

    Only uniform numbers are drawn, whose stream is the same in every version of NumPy.
    """
    uniform = np.random.default_rng(seed).random((11, size))
    x, c = (4 * uniform[0] - 2).round(1), 1 * (uniform[1] < 0.5)
    a = 1 * (uniform[2] < expit(-0.7 + 0.5 * x + 0.5 * c))
    u = 1 * (uniform[3] < np.where(a, 0.6, 0.2))
    frame = pd.DataFrame({"person": np.arange(size), "a": a, "x": x, "c": c, "u": u})
    frame["rate"] = rates[0] * hidden[0] ** u * np.exp(0.4 * x + 0.4 * c)
    frame["dose"] = -np.log(uniform[4])
    frame["onset"] = frame.dose / (frame.rate * 2.0**a)
    dying = rates[1] * 1.5**a * hidden[1] ** u * np.exp(0.5 * x - 0.5 * c)
    frame["death"] = (-np.log(uniform[5]) / dying) ** (1 / 1.2)
    frame["end"] = np.minimum(uniform[6] * np.where(a, 12, 30), END)
    frame["luck"], frame["other_luck"], frame["third_luck"] = uniform[7:10]
    frame["begins"] = np.floor(-6 * np.log(uniform[10]) * np.exp(-0.3 * x - 0.5 * c))
    return ended(frame)


def ended(frame, **changes):
    """Follow people to the first of their onset, death and end, on a grid of times."""
    frame = frame.assign(**changes)
    t = frame[["onset", "death", "end"]].min(axis=1)
    status = np.select([t == frame.onset, t == frame.death], [1, 2], 0)
    return frame.assign(t=np.ceil(t * 100) / 100, status=status)


def competing(frame, covariates=("x", "c"), **options):
    return frame.qba.study("a", "status", list(covariates), time="t", competing=2, **options)


def recorded(true, luck, sensitivity, specificity):
    return 1 * (luck < np.where(true, sensitivity, 1 - specificity))


def in_versions(*versions):
    """Hold each person in several ways, each by its chance `n`, so that errors add no noise."""
    step = 1 + max(each.person.max() for each in versions)
    numbered = [each.assign(person=each.person + at * step) for at, each in enumerate(versions)]
    return pd.concat(numbered, ignore_index=True).query("n > 0")


def with_errors_in(frame, column, sensitivity=0.8, specificity=0.9):
    """Hold each person as recorded positive and as recorded negative, beside the `truth`."""
    positive = np.where(frame[column], sensitivity, 1 - specificity)
    frame = frame.assign(truth=frame[column])
    return in_versions(
        frame.assign(**{column: 1}, n=positive), frame.assign(**{column: 0}, n=1 - positive)
    )


def with_dropouts(frame):
    """Return what was seen, and the truth. Once lost, the exposed fail sooner and others die."""
    left = np.ceil(-600 * np.log(frame.other_luck)) / 100
    lost, on_grid = left < frame.t, np.ceil(frame.end * 100) / 100
    onset = left + (frame.onset - left) / np.where(frame.a, 3, 1)
    death = (left**1.2 + (frame.death**1.2 - left**1.2) / np.where(frame.a, 1, 2)) ** (1 / 1.2)
    truth = ended(frame, onset=frame.onset.mask(lost, onset), death=frame.death.mask(lost, death))
    seen = frame.assign(status=frame.status.mask(lost), t=frame.t.mask(lost, left), end=on_grid)
    return seen, truth


def in_rows(frame, step=1.0):
    """Cut everyone's follow-up at each multiple of a step."""
    rows = frame.loc[frame.index.repeat(np.ceil(frame.t / step - 1e-9).astype(int))]
    start = step * rows.groupby(level=0).cumcount().to_numpy()
    is_last = rows.t <= start + step + 1e-9
    return rows.assign(
        start=start, t=rows.t.where(is_last, start + step), status=rows.status.where(is_last, 0)
    ).reset_index(drop=True)


def followed(rows, covariates=("x", "c"), **options):
    if (rows.status == 2).any():
        options["competing"] = 2
    return rows.qba.study(
        "a", "status", list(covariates), time="t", entry="start", id="person", **options
    )


def doubled_from_a_start(frame, rate=None):
    """Return each onset, if the hazard doubles from the year in which the person `begins`."""
    waiting = frame.dose / (frame.rate if rate is None else rate)
    return waiting.where(waiting < frame.begins, (waiting + frame.begins) / 2)


def started(frame, column="a"):
    """Give yearly rows a column that is 1 from the year in which the person `begins`."""
    rows = in_rows(frame)
    return rows.assign(**{column: 1 * (rows.start >= rows.begins)})


def recurrences(frame, seed=2):
    """Return every event up to each person's death or end, with some luck for each."""
    frame = ended(frame, onset=np.inf)
    generator, rate = np.random.default_rng(seed), (4 * frame.rate * 2.0**frame.a).to_numpy()
    clock, events = np.zeros(len(frame)), []
    while (going := (clock := clock - np.log(generator.random(len(frame))) / rate) < frame.t).any():
        events.append(frame[going].assign(t=clock[going], status=1))
    events = pd.concat(events)
    return frame, events.assign(luck=generator.random(len(events)))


def between_events(frame, events):
    """Give each person a row up to each event, and one up to their end."""
    rows = pd.concat([events, frame]).sort_values(["person", "t"], ignore_index=True)
    return rows.assign(start=rows.groupby("person").t.shift(fill_value=0.0))
