"""Count corrected draws in the time of one statsmodels fit: python -m tests.benchmarks.draws."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import pandas_qba as qba
from tests.benchmarks import databases
from tests.benchmarks.speed import alone, timed

X = [f"x{number}" for number in range(10)]
DRAWS, MOST_GROWTH = 2000, 2


def followed(n):
    """Simulate five years, in days. A quarter have the event, and a ninth are lost or die first."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(n, 5)), rng.random((n, 5)) < np.geomspace(0.05, 0.4, 5)])
    score = (x.sum(axis=1) - x.sum(axis=1).mean()) / x.sum(axis=1).std()
    treated = rng.random(n) < expit(-0.8 + 0.5 * score)
    event = rng.exponential(np.exp(8.7 - np.log(2) * treated - 0.4 * score))
    end, other = rng.uniform(730, 1826, n), rng.exponential(9000, n)
    first = np.minimum.reduce([event, end, other])
    return pd.DataFrame(x, columns=X).assign(
        a=1 * (rng.random(n) < np.where(treated, 0.85, 0.05)),
        y=1 * (first == event),
        unless_lost=np.where(first == other, np.nan, first == event),
        cause=np.select([first == event, first == other], [1, 2], 0),
        t=np.ceil(first),
        end=np.ceil(end),
    )


def matched(n):
    """Match four controls to each case."""
    frame = followed(2 * n)
    cases, controls = (frame[frame["y"] == y].head(size * n // 5) for y, size in ((1, 1), (0, 4)))
    sets = pd.concat([cases, controls])
    return sets.assign(set=np.arange(len(sets)) % len(cases))


def misclassified(frame, outcome, **design):
    return frame.qba.study("a", outcome, X, **design).misclassification(
        "a",
        sensitivity=qba.Triangular(0.8, 0.85, 0.9),
        specificity=qba.Triangular(0.93, 0.95, 0.97),
    )


def confounded(study, **further):
    return study.confounding(
        hazard_ratio=qba.Triangular(1.5, 2, 2.5),
        prevalence_exposed=qba.Beta(40, 60),
        prevalence_unexposed=qba.Beta(20, 80),
        **further,
    )


def with_loss(frame):
    study = misclassified(frame, "unless_lost", time="t")
    return study.loss_to_follow_up(hazard_ratio=qba.Triangular(1, 1.5, 2), until="end")


def cox_chain(frame):
    return confounded(with_loss(frame)).cox()


def weighted_cox(frame):
    return with_loss(frame).propensity_weights().cox()


def competing(frame):
    study = misclassified(frame, "cause", time="t", case=1, competing=2)
    return confounded(study, competing_hazard_ratio=1.2).fine_gray()


def conditional(frame):
    return misclassified(frame, "y", matched="set", design="case-control").logistic()


class Workload(NamedTuple):
    data: Callable
    people: int
    estimate: Callable
    plain: Callable
    at_least: int = 0


WORKLOADS = {
    "cox-chain": Workload(followed, 50_000, cox_chain, databases.hazard_ratio, 30),
    "cox-chain-small": Workload(followed, 5000, cox_chain, databases.hazard_ratio),
    "weighted-cox": Workload(followed, 50_000, weighted_cox, databases.hazard_ratio),
    "competing": Workload(followed, 50_000, competing, databases.hazard_ratio),
    "matched": Workload(matched, 50_000, conditional, databases.plain_fit),
    "claims": Workload(databases.claims_data, 300_000, databases.claims, databases.plain_fit, 400),
}


def measure(name, times=1):
    """Return the seconds of the estimate, of its draws and of the plain fit."""
    warnings.simplefilter("ignore")
    data, people, estimate, plain, _ = WORKLOADS[name]
    estimate(data(2000)).simulate(2)  # Imports are no part of either side's time.
    frame, began = data(times * people), time.perf_counter()
    result = estimate(frame)
    estimated = time.perf_counter()
    result.simulate(DRAWS, seed=1)
    seconds = estimated - began, time.perf_counter() - estimated
    return *seconds, timed(lambda: plain(frame), seconds=5)[0] if times == 1 else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {list(WORKLOADS)}; by default all")
    parser.add_argument("--growth", action="store_true", help="also with ten times the people")
    options = parser.parse_args()
    print("| workload | estimate | draws | statsmodels | draws in one fit | at least | growth |")
    print("| --- | --: | --: | --: | --: | --: | --: |")
    missed = False
    for name in options.names or WORKLOADS:
        estimate, draws, plain = alone(measure, name)
        in_one_fit, at_least = DRAWS * plain / (estimate + draws), WORKLOADS[name].at_least
        growth = alone(measure, name, 10)[1] / draws if options.growth and at_least else np.nan
        missed |= in_one_fit < at_least or growth > MOST_GROWTH
        print(
            f"| {name} | {estimate:.2g} s | {draws:.3g} s | {plain:.2g} s | {in_one_fit:,.0f} "
            f"| {at_least or ''} | {'' if np.isnan(growth) else f'{growth:.1f}x'} |",
            flush=True,
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
