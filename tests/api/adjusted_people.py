"""People with several covariates, for benchmarks and partial R2."""

import numpy as np
import pandas as pd
from scipy.special import expit

COVARIATES = ["age", "smoker", "region", "noise"]


def people(size=1500, seed=1):
    """Age and smoking confound, and so does the `hidden` column. Noise does nothing."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.normal(size=size).round(2),
            "smoker": rng.binomial(1, 0.4, size),
            "region": rng.choice(["east", "north", "west"], size),
            "noise": rng.binomial(1, 0.5, size),
            "hidden": rng.normal(size=size),
        }
    )
    risk = (
        0.5 * frame.age + 0.9 * frame.smoker + 0.3 * (frame.region == "west") + 0.3 * frame.hidden
    )
    frame["x"] = rng.binomial(1, expit(risk - 0.8))
    frame["y"] = rng.binomial(1, expit(risk + 0.7 * frame.x - 1.8))
    frame["score"] = frame.x + 2 * risk + rng.normal(0, 2, size)
    return frame.assign(t=rng.uniform(1, 9, size).round(1), w=rng.uniform(1, 3, size).round(1))


def figures(result):
    return [result.value, result.lower, result.upper]


def text_of(result):
    return " ".join(str(result).split())
