"""Time a table of four levels beside one of them: python -m tests.benchmarks.tables."""

import sys

import numpy as np
import pandas as pd

import pandas_qba as qba
from tests.benchmarks.speed import timed
from tests.benchmarks.workloads import CONTINUOUS, continuous_data

RECORDS, DRAWS, AT_MOST = 20_000, 1000, 1.3
MATRIX = pd.DataFrame(0.04 + 0.84 * np.eye(4))
SENSITIVITY = qba.Uniform(0.8, 0.9)


def of_outcome(study):
    return study.misclassification("y", sensitivity=SENSITIVITY, specificity=1)


ANALYSES = {
    "misclassified levels, logistic": lambda s: s.misclassification("a", matrix=MATRIX).logistic(),
    "misclassified outcome, logistic": lambda s: of_outcome(s).logistic(),
    "the same, standardized": lambda s: of_outcome(s).standardize("RR"),
    "the same, propensity weights": lambda s: of_outcome(s).propensity_weights().poisson(),
}


def main():
    frame = continuous_data(RECORDS)
    frame["a"] = 2 * frame["a"] + np.arange(RECORDS) % 2
    print("| analysis | one level | every level | ratio |\n| --- | --: | --: | --: |")
    missed = False
    for name, analyse in ANALYSES.items():

        def seconds(analyse=analyse, **exposed):
            def work(draws=DRAWS):
                study = frame.qba.study("a", "y", CONTINUOUS, reference=0, **exposed)
                return analyse(study).simulate(draws, seed=1).summary()

            work(2)  # Imports are no part of either time.
            return timed(work, fewest=3)[0]

        one, every = seconds(exposed=3), seconds()
        missed |= every > AT_MOST * one
        print(f"| {name} | {one:.3g} s | {every:.3g} s | {every / one:.2f} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
