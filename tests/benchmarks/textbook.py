"""Compare the coverage of our total-error interval with that of the textbook's shortcut.

Run as ``python -m tests.benchmarks.textbook``. The studies are like that of resins and lung cancer
by Greenland and others (1994). The shortcut adds the conventional standard error to each draw of
systematic error.
"""

import warnings

import numpy as np

import pandas_qba as qba

CASES, CONTROLS = 139, 1202
# At a sensitivity and specificity of 0.9, these give the study's own table.
EXPOSED_CONTROLS, ODDS_RATIO = 0.142, 2.35
TRAPEZOID = (0.75, 0.85, 0.95, 1)


def trapezoid(rng):
    """Draw from the trapezoid, by rejection."""
    while True:
        value = rng.uniform(TRAPEZOID[0], TRAPEZOID[-1])
        if rng.random() < np.interp(value, TRAPEZOID, [0, 1, 1, 0]):
            return value


def both_limits(study, sensitivity, specificity, draws, rng):
    """Return our limits, and the shortcut's."""
    corrected = study.misclassification(
        "exposure", sensitivity=sensitivity, specificity=specificity
    )
    result = corrected.mantel_haenszel().simulate(draws, seed=int(rng.integers(2**32)))
    error = np.sqrt((1 / study.table().to_numpy()).sum())
    systematic = result.draws["systematic"].dropna().to_numpy()
    shortcut = systematic * np.exp(rng.normal(0, error, len(systematic)))
    return (result.lower, result.upper), np.quantile(shortcut, [0.025, 0.975], method="nearest")


def coverage(known, studies):
    """Return the coverage of both intervals, at a known accuracy or else under the trapezoids."""
    rng, limits = np.random.default_rng(1), []
    odds = ODDS_RATIO * EXPOSED_CONTROLS / (1 - EXPOSED_CONTROLS)
    exposed = np.array([odds / (1 + odds), EXPOSED_CONTROLS])
    for _ in range(studies):
        sensitivity, specificity = (known or trapezoid(rng) for _ in range(2))
        recorded = exposed * sensitivity + (1 - exposed) * (1 - specificity)
        cases, controls = rng.binomial([CASES, CONTROLS], recorded)
        study = qba.from_counts(
            exposed_cases=cases,
            unexposed_cases=CASES - cases,
            exposed_noncases=controls,
            unexposed_noncases=CONTROLS - controls,
            design="case-control",
        )
        stated = (known or qba.Trapezoidal(*TRAPEZOID) for _ in range(2))
        with warnings.catch_warnings(action="ignore", category=qba.QBAWarning):
            limits.append(both_limits(study, *stated, 1000, rng))
    lower, upper = np.transpose(limits)
    return ((lower <= ODDS_RATIO) & (upper >= ODDS_RATIO)).mean(axis=1)


if __name__ == "__main__":
    for known in (None, 0.9, 0.8):
        ours, shortcut = coverage(known, 2000)
        print(
            f"accuracy {known or 'from the trapezoids'}: ours {ours:.1%}, shortcut {shortcut:.1%}"
        )
