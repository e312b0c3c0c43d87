"""Measure the bias and coverage of the 95% total-error interval over repeated studies.

Run as ``python -m tests.benchmarks.calibration``. Each study has its own seed, so that a row
depends neither on the workers nor on the other scenarios. Each row goes into the results file as
soon as it is done, in place of that scenario's last. The figure beside the file is drawn last.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed  # type: ignore[import-untyped, unused-ignore]

import pandas_qba as qba
from tests.benchmarks.calibration_figure import draw
from tests.benchmarks.calibration_scenarios import SCENARIOS, TOPICS

RESULTS = Path(__file__).parents[2] / "docs" / "calibration.csv"
UNCORRECTED = 200
"""The studies that are also fitted uncorrected: enough to show that there was a bias."""


class Outcome(NamedTuple):
    """What one study gave: its numbers, or the error that refused it."""

    observed: float = math.nan
    value: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    warnings: tuple[str, ...] = ()
    refusal: str | None = None


class Summary(NamedTuple):
    """Shares and biases are among the studies that were not refused."""

    studies: int
    refused: int
    warned: float
    uncorrected_bias: float
    bias: float
    bias_in_errors: float
    too_low: float
    too_high: float
    coverage: float


def run_study(name: str, number: int) -> Outcome:
    scenario = SCENARIOS[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), number])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qba.QBAWarning)
        analysis = scenario.study(rng)
        try:
            estimate = analysis()
            seed = int(rng.integers(2**32))
            result = estimate.simulate(
                scenario.draws,
                seed=seed,
                level=scenario.level,
                impute=scenario.impute,
                n_jobs=1,
                progress=False,
            )
        except qba.QBAError as error:
            return Outcome(refusal=f"{type(error).__name__}: {error}")
        messages = tuple(f"{w.category.__name__}: {w.message}" for w in caught)
        observed = estimate.observed.value if number < UNCORRECTED else math.nan
    return Outcome(observed, result.value, result.lower, result.upper, messages)


def run_scenario(name: str, studies: int, workers: int = 1) -> list[Outcome]:
    return list(Parallel(workers)(delayed(run_study)(name, number) for number in range(studies)))


def in_standard_errors(values: np.ndarray, truth: float) -> float:
    """Return the median's error over the spread of the middle 68% on the side of the truth."""
    low, median, high = np.quantile(values, [0.1587, 0.5, 0.8413], method="inverted_cdf")
    spread = median - low if median > truth else high - median
    return float((median - truth) / spread) if spread else math.nan


def summarize(outcomes: Sequence[Outcome], truth: float) -> Summary:
    answered = [outcome for outcome in outcomes if outcome.refusal is None]
    refused = len(outcomes) - len(answered)
    if not answered:
        return Summary(len(outcomes), refused, *[math.nan] * 7)
    observed, value, lower, upper = np.array([outcome[:4] for outcome in answered]).T
    # Case-control data give no uncorrected risks.
    uncorrected = math.nan if np.isnan(observed).all() else np.nanmedian(observed)
    return Summary(
        len(outcomes),
        refused,
        float(np.mean([bool(outcome.warnings) for outcome in answered])),
        # Medians, since an estimate may be 0 or infinite.
        float(uncorrected / truth - 1),
        float(np.median(value) / truth - 1),
        in_standard_errors(value, truth),
        float(np.mean(upper < truth)),
        float(np.mean(lower > truth)),
        float(np.mean((lower <= truth) & (truth <= upper))),
    )


def record(name: str, found: Summary, results: Path) -> None:
    """Write a scenario's row, and keep those of the other scenarios that still exist."""
    rows = pd.read_csv(results, index_col="scenario").to_dict("index") if results.exists() else {}
    rows[name] = {"draws": SCENARIOS[name].draws, **found._asdict()}
    table = [
        {"topic": topic, "scenario": each, **rows[each]}
        | {"topic": topic, "description": scenario.description}
        for topic, scenarios in TOPICS.items()
        for each, scenario in scenarios.items()
        if each in rows
    ]
    pd.DataFrame(table).round(4).to_csv(results, index=False)


def messages(outcomes: Sequence[Outcome]) -> list[str]:
    """Count warnings and refusals, taking those that begin alike but for numbers as one."""
    counts: Counter[str] = Counter()
    examples: dict[str, str] = {}
    for outcome in outcomes:
        for text in (outcome.refusal,) if outcome.refusal else outcome.warnings:
            kind = "".join(filter(str.isalpha, text))[:36]
            counts[kind] += 1
            examples.setdefault(kind, text)
    return [f"{count:,} like {examples[kind]}" for kind, count in counts.most_common()]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"by default all: {', '.join(SCENARIOS)}")
    parser.add_argument("--studies", type=int, help="per scenario; by default 400 to 8,000")
    parser.add_argument("--workers", type=int, default=1, help="processes; -1 is every core")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the file to write")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.scenarios if name not in SCENARIOS]:
        parser.error(f"no such scenario: {', '.join(unknown)}")
    if options.studies is not None and options.studies < 1:
        parser.error("--studies must be 1 or more")
    for name in options.scenarios or SCENARIOS:
        scenario, start = SCENARIOS[name], time.perf_counter()
        outcomes = run_scenario(name, options.studies or scenario.studies, options.workers)
        found = summarize(outcomes, scenario.truth)
        record(name, found, options.results)
        seconds = time.perf_counter() - start
        heading = f"{name}: coverage {found.coverage:.1%}, bias {found.bias:+.1%} ({seconds:.0f} s)"
        print(heading, *messages(outcomes), sep="\n  ", flush=True)
    draw(options.results)


if __name__ == "__main__":
    main()
