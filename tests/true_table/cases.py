"""Draw a design, biases and an estimator from a seed, and hold the result to the true table.

The tables hold expected counts, so there is no sampling noise: any gap is the method's own.

    python -m tests.true_table.cases 2000          lists the worst of seeds 0 to 1999
    python -m tests.true_table.cases 1 --start 57  shows seed 57 alone
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import pandas_qba as qba
from tests.true_table.biases import BIASES
from tests.true_table.designs import DESIGNS
from tests.true_table.estimators import ESTIMATORS, prevalence
from tests.true_table.parameters import write_out
from tests.true_table.populations import UnsuitableError, pick, require

SIZES = ["large", "small"]
LARGE = 1e12

# Gaps are counted in standard errors of the true table's analysis at the small size.
EXACT = 1e-4
CLOSE = 1 / 3


@dataclass
class Result:
    """A gap from the true table, or else the error that was raised."""

    allowed: float
    value: float = np.nan
    gap: float = np.nan
    uncorrected_gap: float = np.nan
    error: Exception | None = None
    details: str = ""

    @property
    def is_refused(self):
        return isinstance(self.error, qba.QBAError)

    @property
    def is_wrong(self):
        return not self.is_refused and not self.gap <= self.allowed

    def __str__(self):
        if self.error is not None:
            return f"{type(self.error).__name__}: {self.error}"
        return f"off by {self.gap:.2g} standard errors, {self.allowed:.2g} allowed: {self.details}"


class Case:
    """One combination. The seeds take the biases in turn, so that a short run has them all."""

    def __init__(self, seed, design=None):
        self.seed, self._design = seed, design
        random = np.random.default_rng(seed)
        self.method = pick(random, ["auto", "auto", "strata", "model"])
        self.people = int(random.integers(2000, 5001))
        # Drawn once, or single biases would crowd out chains, which more often have no answer.
        companions = pick(random, [0, 0, 1, 1, 2])
        for _ in range(10_000):
            try:
                self._draw(random, companions)
                return
            except UnsuitableError:
                continue
        raise AssertionError(f"No combination suits {BIASES[seed % len(BIASES)].__name__}.")

    def _draw(self, random, companions):
        self.design = (self._design or pick(random, DESIGNS))(random)
        population = self.population = self.design.population
        self.biases = [pick(random, self.design.biases) for _ in range(companions)]
        leading = (
            pick(random, self.design.biases) if self._design else BIASES[self.seed % len(BIASES)]
        )
        self.biases.insert(random.integers(companions + 1), leading)
        for bias in self.biases:
            require(not population.is_final)
            population.corrections.append(bias(random, population))
        self.design.sample(population.table)  # The design may not suit these biases.
        self.estimator = pick(random, _suitable_estimators(population))
        self.analysis = self.estimator(random, population)
        if self.method not in self.design.methods:
            self.method = "auto"
        self.calls, self.table = write_out(population.corrections, population.table, self.method)
        self.calls = [*self.design.calls, *self.calls]

    @property
    def model_can_be_exact(self):
        """Whether main effects, and products with exposure and outcome, can hold the truth."""
        population = self.population
        if population.outcome_kind == "score" or population.outside:
            return False
        if len(population.covariates) <= 1 and "grade" not in population.covariates:
            return True  # Those terms then fill every cell, as products with a slope do not.
        # Any other bias, or a second one, leaves a table that is no longer log-linear.
        verbs_and_columns = [(each.verb, each.changes) for each in population.corrections]
        return population.is_log_linear and verbs_and_columns in (
            [("misclassification", ["exposure"])],
            [("misclassification", ["outcome"])],
        )

    def allowed(self, size):
        is_modelled = any(keywords.get("method") == "model" for _, _, keywords in self.calls)
        # More people cannot mend a model that misfits, so it is held to the small study's bar.
        if size == "small" or (is_modelled and not self.model_can_be_exact):
            return CLOSE
        return EXACT

    @cached_property
    def _large_truth(self):
        return self.analysis.of(self.design.true_study(LARGE))

    @cached_property
    def standard_error(self):
        estimate = self._large_truth
        if self.analysis.limits_from:
            estimate = self.analysis.limits_from.of(self.design.true_study(LARGE))
        width = _scaled(estimate.upper, estimate.measure) - _scaled(
            estimate.lower, estimate.measure
        )
        return width / (2 * 1.96) * np.sqrt(LARGE / self.people)

    def _true_values(self, size):
        # With expected counts the answer is the same at any size, once its form is settled.
        yield self._large_truth.value
        if size == "small" and self.analysis.other_forms:
            study = self.design.true_study(self.people)
            for form in [{}, *self.analysis.other_forms]:
                yield self.analysis.of(study, **form).value

    def _gap(self, value, true_value):
        measure = self._large_truth.measure
        return abs(_scaled(value, measure) - _scaled(true_value, measure)) / self.standard_error

    def estimate(self, size, calls):
        study = self.design.recorded_study(self.table, LARGE if size == "large" else self.people)
        for verb, arguments, keywords in calls:
            study = getattr(study, verb)(*arguments, **keywords)
        return self.analysis.of(study)

    def run(self, size):
        """Write the corrections in a random order, and compare the result with the truth."""
        order = np.random.default_rng([self.seed, SIZES.index(size)]).permutation(len(self.calls))
        with warnings.catch_warnings(record=True) as heard:
            # A warning of the package's own is printed with a failure, but never excuses it.
            warnings.simplefilter("always", qba.QBAWarning)
            true_values = list(self._true_values(size))
            assert self.standard_error > 0
            heard.clear()
            try:
                estimate = self.estimate(size, [self.calls[position] for position in order])
                value, uncorrected = estimate.value, estimate.observed.value
            except Exception as error:  # A crash is a failure too, and needs the same description.
                return Result(self.allowed(size), error=error)
        gap, true_value = min((self._gap(value, each), each) for each in true_values)
        details = f"{value:.6g} for a true {true_value:.6g}"
        details += "".join(f"\n  warned: {warning.message}" for warning in heard)
        uncorrected_gap = self._gap(uncorrected, true_value)
        return Result(self.allowed(size), value, gap, uncorrected_gap, details=details)

    def __str__(self):
        analysis = (self.analysis.verb, self.analysis.arguments, self.analysis.keywords)
        weights = self.analysis.weights
        weighting = [] if weights is None else [("propensity_weights", [], weights)]
        return "\n".join(
            [
                f"seed {self.seed}: {type(self.design).__name__}, small at {self.people} people",
                f"  population: {self.population}",
                f"  biases, as they arose: {', '.join(bias.__name__ for bias in self.biases)}",
                *(f"    {_call_text(*call)}" for call in [*self.calls, *weighting, analysis]),
            ]
        )


def _suitable_estimators(population):
    """List those that can follow, so that designs with few estimators are drawn no less often."""
    suitable = []
    for estimator in ESTIMATORS if population.compares else [prevalence]:
        try:
            estimator(np.random.default_rng(0), population)
        except UnsuitableError:
            continue
        suitable.append(estimator)
    return suitable


def _scaled(value, measure):
    return value if measure in ("RD", "MD") else np.log(value)


def _short(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_short(each)}" for key, each in value.items()) + "}"
    if isinstance(value, qba.By):
        return repr(value).split("{")[0] + "...)"
    if isinstance(value, pd.DataFrame):
        return f"<{len(value)} by {len(value)}>"
    if isinstance(value, float):
        return f"{value:.3g}"
    return getattr(value, "__name__", repr(value))


def _call_text(verb, arguments, keywords):
    parts = [*map(_short, arguments), *(f"{k}={_short(v)}" for k, v in keywords.items())]
    return f".{verb}({', '.join(parts)})"


def main():
    parser = argparse.ArgumentParser(description="List the worst gaps from the true table.")
    parser.add_argument("cases", type=int, help="how many seeds to run")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--show", type=int, default=10, help="how many of each list to print")
    options = parser.parse_args()
    cases = [Case(seed) for seed in range(options.start, options.start + options.cases)]
    for size in SIZES:
        runs = [(case, case.run(size)) for case in cases]
        answered = [(case, result) for case, result in runs if result.error is None]
        lists = {
            "refused": [run for run in runs if run[1].is_refused],
            "crashed": [run for run in runs if run[1].error and not run[1].is_refused],
            "answered": sorted(answered, key=lambda run: -run[1].gap / run[1].allowed),
        }
        wrong = sum(result.is_wrong for _, result in answered)
        for title, listed in lists.items():
            note = f", {wrong} of them wrongly" if title == "answered" else ""
            print(f"\n===== {size}: {len(listed)} of {len(runs)} {title}{note}")
            for case, result in listed[: options.show]:
                print(f"\n{case}\n  {result}")


if __name__ == "__main__":
    main()
