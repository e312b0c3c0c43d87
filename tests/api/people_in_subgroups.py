"""A cohort whose subgroups differ in everything, with four levels of a dose."""

import numpy as np
import pandas as pd
from scipy.special import expit

LEVELS = ["none", "low", "middle", "high"]


def people(size=3000, seed=1):
    rng = np.random.default_rng(seed)
    male, age = 1 * (rng.random(size) < 0.4), rng.normal(size=size)
    grade = np.digitize(0.4 * age + 0.4 * male + rng.normal(size=size), [-0.3, 0.4, 1.1])
    x = 1 * (grade > 1)
    effect = (0.15 + 0.3 * male) * grade + (0.2 + 0.4 * male) * age
    time = (rng.exponential(size=size) / np.exp(effect - 1.5)) ** np.where(male, 0.6, 1.3)
    end = rng.uniform(1, 3, size)
    frame = pd.DataFrame({"male": male, "age": age, "old": 1 * (age > 0), "grade": grade, "x": x})
    return frame.assign(
        sex=pd.Categorical(np.where(male, "men", "women"), ["women", "men"]),
        dose=pd.Categorical.from_codes(grade, LEVELS),
        y=1 * (rng.random(size) < expit(effect - 1.5)),
        score=effect + (1 + male) * rng.normal(size=size),
        event=1 * (time < end),
        time=np.minimum(time, end),
        clinic=rng.integers(60, size=size),
    )


def figures(result):
    return [result.value, result.lower, result.upper]
