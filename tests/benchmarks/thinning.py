"""Compare thinned draws with exact ones: python -m tests.benchmarks.thinning."""

import argparse
import sys
import warnings
from unittest import mock

import numpy as np

import pandas_qba as qba
from pandas_qba.base.measures import to_additive
from pandas_qba.records import sandwich
from pandas_qba.simulating.bootstrap import Bootstrap
from tests.benchmarks.large_studies import STUDIES

LARGEST_GAP, LARGEST_CHANGE = 0.1, 0.03


def simulated(estimate, draws, **options):
    """Return the (draws x rows) systematic and total estimates, and each row's random error.

    The plain spread of 2,000 draws is itself uncertain by 1.6%. But most of a resample's error is
    its sum of the influences, whose variance is known, and only the rest need be estimated.
    """
    table = estimate if isinstance(estimate, qba.Estimates) else qba.Estimates({"": estimate})
    of_plan, seen = Bootstrap._of_plan, {}

    def watched(bootstrap, refit, batch, rows, resample, generator):
        drawn = of_plan(bootstrap, refit, batch, rows, resample, generator)
        if resample is not None:
            units = resample.counts if resample.clusters is None else resample.clusters
            if refit not in seen:
                totals = [each.fit.unit_totals(each.point.value) for each in refit.analyses]
                seen[refit] = (np.hstack(totals), [])
            seen[refit][1].append((units[rows] @ seen[refit][0], drawn.systematic, drawn.total))
        return drawn

    with mock.patch.object(Bootstrap, "_of_plan", watched):
        result = table.simulate(draws, n_jobs=1, progress=False, **options)
    frames = np.stack([row.draws[["systematic", "total"]] for row in result.values()], axis=-1)
    # The draws that count were made last, by one refit of the study or of each thinned copy.
    variances, left = [], int(np.isfinite(frames[:, 0]).any(axis=1).sum())
    while left > 0:
        refit, (totals, chunks) = seen.popitem()
        sums, systematic, total = map(np.vstack, zip(*chunks, strict=True))
        measure = refit.analyses[0].estimator.measure
        errors = to_additive(total, measure) - to_additive(systematic, measure)
        known = sandwich.of_units(refit.pipeline.patterns, totals).diagonal()
        variances.append(variance(errors, sums, known) / known)
        left -= len(errors)
    analyses = [row._history.analysis for row in table.values()]
    totals = np.hstack([each.fit.unit_totals(each.point.value) for each in analyses])
    whole = analyses[0].pipeline.patterns
    # Thinned errors are rescaled from their own known variance to the whole study's.
    spread = np.sqrt(np.mean(variances, axis=0) * sandwich.of_units(whole, totals).diagonal())
    return *to_additive(frames.swapaxes(0, 1), measure), spread, len(refit.pipeline.patterns.counts)


def variance(errors, sums, known):
    """Return the variance of some errors, given the `known` one of sums that go with them."""
    kept = np.isfinite(errors).all(axis=1)
    sums, errors = (each[kept] - each[kept].mean(axis=0) for each in (sums, errors))
    slopes = (sums * errors).sum(axis=0) / (sums**2).sum(axis=0)
    return slopes**2 * known + (errors - slopes * sums).var(axis=0)


def compare(estimate, draws, seed=1):
    """Return the records kept, the worst gap, the draws discarded by only one, and the change."""
    thinned, _, spread, kept = simulated(estimate, draws, seed=seed)
    exact, total, exact_spread, _ = simulated(estimate, draws, seed=seed, exact=True)
    gap = np.nanmax(np.abs(thinned - exact) / np.ma.masked_invalid(total).std(axis=0).data)
    changes = spread / exact_spread - 1
    disputed = int((np.isnan(thinned) != np.isnan(exact)).any(axis=1).sum())
    return kept, gap, disputed, changes[np.abs(changes).argmax()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {list(STUDIES)}; by default all")
    parser.add_argument("--people", type=int, default=50_000)
    parser.add_argument("--draws", type=int, default=2000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Study | Draws | Records kept | Worst draw, in SD | Disputed draws | Random error |")
    print("| --- | --: | --: | --: | --: | --: |")
    missed = False
    for name in options.names or STUDIES:
        estimate, draws = STUDIES[name](options.people), options.draws
        kept, gap, disputed, change = compare(estimate, draws)
        if abs(change) > LARGEST_CHANGE:
            # Where corrections give most of the error, the spreads are uncertain by 2% each.
            kept, gap, disputed, change = compare(estimate, draws := 4 * draws)
        missed |= gap > LARGEST_GAP or abs(change) > LARGEST_CHANGE or disputed > 0
        figures = f"{draws:,} | {kept:,} | {gap:.3f} | {disputed} | {change:+.1%}"
        print(f"| {name} | {figures} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
