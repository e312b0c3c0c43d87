"""Studies with a known true effect, each with the analysis that should recover it.

People are simulated with NumPy alone, so that no formula is shared with the package.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import ndtr

import pandas_qba as qba

Array = NDArray[Any]
Analysis = Callable[[], qba.Estimate]
"""Deferred, so that only the package's own refusals are counted as such."""
EFFECT = 2.0


@dataclass(frozen=True)
class Scenario:
    description: str
    study: Callable[[Generator], Analysis]
    truth: float = EFFECT
    studies: int = 2000
    draws: int = 1000
    level: float = 0.95
    impute: bool = False


def coin(rng: Generator, chance: Any, size: int | None = None) -> Array:
    return np.asarray(rng.random(size or len(chance)) < chance, dtype=int)


def expit(x: Any) -> Array:
    return np.asarray(1 / (1 + np.exp(-x)))


def measure(rng: Generator, true: Array, sensitivity: Any, specificity: Any) -> Array:
    return coin(rng, np.where(true == 1, sensitivity, 1 - specificity))


def beta(rng: Generator, prior: bool, a: float, b: float) -> tuple[float, Any]:
    """Return a parameter's true value, and what the analyst knows of it."""
    return (rng.beta(a, b), qba.Beta(a, b)) if prior else (a / (a + b), a / (a + b))


def ratio(rng: Generator, prior: bool, low: float, high: float) -> tuple[float, Any]:
    middle = (low + high) / 2
    if prior:
        return rng.triangular(low, middle, high), qba.Triangular(low, middle, high)
    return middle, middle


def cohort(
    rng: Generator, size: int, scale: str = "OR", continuous: bool = False
) -> tuple[Array, Array, Array]:
    """Return a confounder c, an exposure a and an outcome y, with an OR or RR of 2 given c."""
    c = rng.normal(0.5, 0.7, size) if continuous else coin(rng, 0.5, size)
    a = coin(rng, expit(-0.9 + c))
    if scale == "RR":
        return c, a, coin(rng, 0.15 * EFFECT**a * 1.6**c)
    return c, a, coin(rng, expit(-1.6 + np.log(EFFECT) * a + 0.9 * c))


def study(covariates: Any = "c", *, columns: dict[str, Any], **options: Any) -> qba.Study:
    return qba.Study(pd.DataFrame(columns), "a", "y", covariates, **options)


def uncorrected(rng: Generator) -> Analysis:
    c, a, y = cohort(rng, 2000)
    return study(columns={"a": a, "y": y, "c": c}).logistic


def case_control(rng: Generator, prior: bool = False) -> Analysis:
    """Exposure prevalences of 0.40 and 0.25 make the true OR 2."""
    se, se_stated = beta(rng, prior, 70, 30)
    sp, sp_stated = beta(rng, prior, 85, 15)
    se_cases, se_cases_stated = beta(rng, True, 80, 20) if prior else (se, se_stated)
    cases = measure(rng, coin(rng, 0.40, 500), se_cases, sp).sum()
    controls = measure(rng, coin(rng, 0.25, 1500), se, sp).sum()
    table = qba.from_counts(
        exposed_cases=cases,
        unexposed_cases=500 - cases,
        exposed_noncases=controls,
        unexposed_noncases=1500 - controls,
        design="case-control",
    )
    stated = qba.By("outcome", {1: se_cases_stated, 0: se_stated})
    return table.misclassification("exposure", sensitivity=stated, specificity=sp_stated).logistic


def misclassified(
    rng: Generator,
    column: str,
    prior: bool = False,
    method: str = "auto",
    continuous: bool = False,
    size: int = 3000,
) -> Analysis:
    columns = dict(zip("cay", cohort(rng, size, continuous=continuous), strict=True))
    se, se_stated = beta(rng, prior, 80, 20)
    sp, sp_stated = beta(rng, prior, 190, 10)
    columns[column] = measure(rng, columns[column], se, sp)
    return (
        study(columns=columns)
        .misclassification(column, sensitivity=se_stated, specificity=sp_stated, method=method)
        .logistic
    )


def differential_outcome(rng: Generator) -> Analysis:
    c, a, y = cohort(rng, 3000, "RR")
    (se1, stated1), (se0, stated0) = beta(rng, True, 90, 10), beta(rng, True, 75, 25)
    y = measure(rng, y, np.where(a == 1, se1, se0), 0.97)
    return (
        study(columns={"a": a, "y": y, "c": c})
        .misclassification("y", sensitivity=qba.By("a", {1: stated1, 0: stated0}), specificity=0.97)
        .poisson
    )


def predictive_values(rng: Generator) -> Analysis:
    """Predictive values come from a separate validation sample of the same population."""
    a, y = unconfounded(rng, 4000)
    seen = measure(rng, a, 0.8, 0.9)
    validation = pd.DataFrame({"seen": seen, "a": a, "y": y})[3000:]
    found = validation.qba.accuracy("seen", "a", by="y")
    records = study((), columns={"a": seen[:3000], "y": y[:3000]})
    return records.misclassification("a", ppv=found.ppv, npv=found.npv).logistic


def unconfounded(rng: Generator, size: int) -> tuple[Array, Array]:
    a = coin(rng, 0.4, size)
    return a, coin(rng, expit(-1.2 + np.log(EFFECT) * a))


def claims(rng: Generator) -> Analysis:
    """Each arm has as many false positives as its PPV implies."""
    a = coin(rng, 0.4, 10_000)
    risk = 0.03 * EFFECT**a
    (ppv1, stated1), (ppv0, stated0) = beta(rng, True, 85, 15), beta(rng, True, 75, 25)
    false = risk * 0.8 * (1 / np.where(a == 1, ppv1, ppv0) - 1) / (1 - risk)
    y = measure(rng, coin(rng, risk), 0.8, 1 - false)
    corrected = study((), columns={"a": a, "y": y}).misclassification(
        "y", ppv=qba.By("a", {1: stated1, 0: stated0}), sensitivity=0.8
    )
    return partial(corrected.mantel_haenszel, "RR")


def three_levels(rng: Generator) -> Analysis:
    errors = np.array([[0.85, 0.12, 0.03], [0.12, 0.76, 0.12], [0.04, 0.16, 0.80]])
    a = rng.choice(3, 3000, p=[0.4, 0.3, 0.3])
    y = coin(rng, expit(-1.2 + np.log([1, 1.4, EFFECT])[a]))
    seen = (rng.random((3000, 1)) > errors.cumsum(axis=1)[a, :2]).sum(axis=1)
    validation = pd.DataFrame(rng.multinomial(200, errors))
    return (
        study((), columns={"a": seen, "y": y}, exposed=2, reference=0)
        .misclassification("a", matrix=validation, counts=True)
        .logistic
    )


def joint(rng: Generator) -> Analysis:
    a, y = unconfounded(rng, 4000)
    columns = {
        "a": measure(rng, a, np.where(y == 1, 0.9, 0.8), 0.95),
        "y": measure(rng, y, np.where(a == 1, 0.9, 0.75), 0.97),
    }
    sensitivity = {"a": qba.By("y", {1: 0.9, 0: 0.8}), "y": qba.By("a", {1: 0.9, 0: 0.75})}
    return (
        study((), columns=columns)
        .misclassification(["a", "y"], sensitivity=sensitivity, specificity={"a": 0.95, "y": 0.97})
        .logistic
    )


def fitted_probability(rng: Generator) -> Analysis:
    """Errors are differential, and a model of the true exposure is fitted to validation data."""
    c, a, y = cohort(rng, 4000)
    frame = pd.DataFrame({"true": a, "a": measure(rng, a, 0.8 + 0.1 * y, 0.9), "y": y, "c": c})

    def analysis() -> qba.Estimate:
        model = qba.Logit.fit("true ~ a * y + c", data=frame[3000:])
        records = qba.Study(frame[:3000], "a", "y", "c")
        return records.misclassification("a", probability=model).logistic()

    return analysis


def select(rng: Generator, prior: bool, a: Array, y: Array) -> tuple[Array, dict[str, Any]]:
    """Return who takes part, and the arguments of the correction."""
    shapes = {
        "unexposed_noncases": (60, 40),
        "exposed_noncases": (50, 50),
        "unexposed_cases": (70, 30),
        "exposed_cases": (90, 10),
    }
    chances = {cell: beta(rng, prior, *shape) for cell, shape in shapes.items()}
    true = np.array([chance for chance, _ in chances.values()])
    return coin(rng, true[a + 2 * y]) == 1, {cell: known for cell, (_, known) in chances.items()}


def selection(rng: Generator, prior: bool = False, formula: bool = False) -> Analysis:
    c, a, y = cohort(rng, 3000, "OR" if formula else "RR")
    kept, stated = select(rng, prior, a, y)
    records = study(columns={"a": a[kept], "y": y[kept], "c": c[kept]})
    if formula:
        return lambda: records.logistic().selection(**stated)
    return partial(records.selection(**stated).mantel_haenszel, "RR")


def lost(rng: Generator, prior: bool = False, method: str = "auto") -> Analysis:
    """The risk of the lost is a multiple of that of the retained; overall the RR is 2."""
    c, a, _ = cohort(rng, 3000)
    share = 0.1 + 0.2 * a + 0.1 * c
    gone = coin(rng, share)
    true, stated = ratio(rng, prior, 1.2, 2.2)
    y = coin(rng, 0.12 * EFFECT**a * 1.6**c * true**gone / (1 + share * (true - 1)))
    records = study(columns={"a": a, "y": np.where(gone == 1, np.nan, y), "c": c})
    return partial(records.loss_to_follow_up(risk_ratio=stated, method=method).standardize, "RR")


def confounded(rng: Generator, prior: bool, size: int) -> tuple[Array, Array, Array, Any]:
    """Return c, a and y under an unmeasured confounder, and the arguments of the correction."""
    c, a, _ = cohort(rng, size)
    (p1, stated1), (p0, stated0) = beta(rng, prior, 25, 25), beta(rng, prior, 10, 40)
    true, stated = ratio(rng, prior, 1.5, 2.5)
    u = coin(rng, np.where(a == 1, p1, p0))
    y = coin(rng, 0.1 * EFFECT**a * 1.5**c * true**u)
    known = {"risk_ratio": stated, "prevalence_exposed": stated1, "prevalence_unexposed": stated0}
    return c, a, y, known


def confounding(rng: Generator, prior: bool = False, formula: bool = False) -> Analysis:
    c, a, y, stated = confounded(rng, prior, 3000)
    records = study(columns={"a": a, "y": y, "c": c})
    if not formula:
        return records.confounding(**stated).poisson

    def published() -> qba.Estimate:
        found = records.mantel_haenszel("RR")
        return qba.Estimate(found.value, found.lower, found.upper, measure="RR").confounding(
            **stated
        )

    return published


def chain(rng: Generator, prior: bool = False, method: str = "auto") -> Analysis:
    c, a, y, confounder = confounded(rng, prior, 6000)
    kept, chances = select(rng, prior, a, y)
    (se, se_stated), (sp, sp_stated) = beta(rng, prior, 85, 15), beta(rng, prior, 190, 10)
    return (
        study(columns={"a": measure(rng, a, se, sp)[kept], "y": y[kept], "c": c[kept]})
        .misclassification("a", sensitivity=se_stated, specificity=sp_stated, method=method)
        .selection(**chances)
        .confounding(**confounder, method=method)
        .poisson
    )


def attenuation(rng: Generator) -> Analysis:
    """The true slope is 2; a validation sample of 200 has both measurements."""
    c = coin(rng, 0.5, 700)
    true = 0.5 * c + rng.normal(size=700)
    seen, y = true + rng.normal(0, 0.7, 700), EFFECT * true + c + rng.normal(0, 3, 700)
    frame = pd.DataFrame({"a": seen, "y": y, "c": c, "true": true})
    slope = frame[500:].qba.attenuation("a", "true", covariates="c")
    return lambda: qba.Study(frame[:500], "a", "y", "c", per=1).linear().attenuation(slope)


def negative_control(rng: Generator) -> Analysis:
    """A confounder multiplies the risks of the outcome and of an unaffected one alike."""
    a = coin(rng, 0.4, 4000)
    risk = 0.06 * 2.0 ** coin(rng, 0.2 + 0.3 * a)
    main, control = (study((), columns={"a": a, "y": coin(rng, risk * r**a)}) for r in (EFFECT, 1))
    return lambda: main.mantel_haenszel("RR").negative_control(control.mantel_haenszel("RR"))


def negative_controls(rng: Generator, number: int, spread: float = 0.2) -> Analysis:
    """Each log ratio has a bias of about 0.3, and a standard error of 0.05 to 0.4."""
    errors = np.append(0.1, rng.uniform(0.05, 0.4, number))
    ratios = np.exp(rng.normal(rng.normal(0.3, spread, 1 + number), errors))
    ratios[0] *= EFFECT
    main, *controls = (
        qba.Estimate(value, se=error, measure="RR")
        for value, error in zip(ratios, errors, strict=True)
    )
    return partial(main.negative_control, controls)


def sparse(rng: Generator, column: str, size: int = 5000, specificity: float = 0.95) -> Analysis:
    """About 2% are cases, over 10 sites of unequal size."""
    site = rng.choice(10, size, p=np.arange(3, 13) / 75)
    lean = np.cos(np.arange(10))[site]
    a = coin(rng, expit(-0.5 + 0.7 * lean))
    columns = {"a": a, "y": coin(rng, expit(-4.3 + np.log(EFFECT) * a + 0.5 * lean))}
    columns[column] = measure(rng, columns[column], 0.8, specificity)
    return (
        study(columns={**columns, "c": pd.Categorical(site)})
        .misclassification(column, sensitivity=0.8, specificity=specificity)
        .logistic
    )


def rare_table(rng: Generator, risk: float, specificity: float, prior: bool = False) -> Analysis:
    """A cohort of 1,000 exposed and 4,000 unexposed people; `risk` is that of the unexposed."""
    people = np.array([1000, 4000])
    sp, stated = beta(rng, prior, 500 * specificity, 500 * (1 - specificity))
    true = rng.binomial(people, [risk * EFFECT, risk])
    cases = rng.binomial(true, 0.8) + rng.binomial(people - true, 1 - sp)
    table = qba.from_counts(
        exposed_cases=cases[0],
        unexposed_cases=cases[1],
        exposed_noncases=people[0] - cases[0],
        unexposed_noncases=people[1] - cases[1],
    )
    corrected = table.misclassification("outcome", sensitivity=0.8, specificity=stated)
    return partial(corrected.mantel_haenszel, "RR")


def weights(rng: Generator) -> Analysis:
    """A survey samples by exposure, outcome and a design variable, with weights of 1 to 12."""
    c, a, y = cohort(rng, 10_000)
    weight = np.array([6.0, 3, 2, 1])[y + 2 * a] * (1 + coin(rng, 0.5, len(a)))
    kept = coin(rng, 1 / weight) == 1
    columns = {"a": measure(rng, a, 0.8, 0.95), "y": y, "c": c, "w": weight, "all": 0 * a}
    sampled = {name: values[kept] for name, values in columns.items()}
    return (
        study(columns=sampled, weight="w", sampling_strata="all")
        .misclassification("a", sensitivity=0.8, specificity=0.95)
        .logistic
    )


def clusters(rng: Generator, number: int, exposed: int = 0, spread: float = 0.0) -> Analysis:
    """Whole clinics of 10 to 50 people are exposed, and their risks vary: the marginal RR is 2."""
    sizes = rng.integers(10, 51, number)
    if spread:
        sizes = (2 * sizes * rng.lognormal(0, spread, number)).astype(int) + 5
    clinic = np.repeat(np.arange(number), sizes)
    a = 1 * (clinic < exposed) if exposed else clinic % 2
    y = coin(rng, rng.beta(6, 24, number)[clinic] * EFFECT**a)
    columns = {"a": a, "y": measure(rng, y, 0.8, 0.97), "clinic": clinic}
    records = study((), columns=columns, cluster="clinic")
    return records.misclassification("y", sensitivity=0.8, specificity=0.97).poisson


def person_time_totals(rng: Generator) -> Analysis:
    time = np.array([8000.0, 12_000.0])
    errors = np.array([[0.8, 0.2], [0.05, 0.95]])
    cases = rng.multinomial(rng.poisson(time * [0.01 * EFFECT, 0.01]), errors).sum(axis=0)
    seen = time @ errors
    table = qba.from_counts(
        exposed_cases=cases[0],
        unexposed_cases=cases[1],
        exposed_time=seen[0],
        unexposed_time=seen[1],
    )
    return table.misclassification("exposure", sensitivity=0.8, specificity=0.95).poisson


def registry_rows(rng: Generator) -> Analysis:
    """24 age bands share some 160 cases, so many cells have none."""
    band = np.arange(24)
    exposed_share = 0.2 + 0.4 * band / 24
    time = 600 * np.column_stack([exposed_share, 1 - exposed_share])
    rates = 0.002 * np.exp(band / 10)[:, None] * np.array([EFFECT, 1])
    errors = np.array([[0.8, 0.2], [0.05, 0.95]])
    rows = pd.DataFrame(
        {
            "band": pd.Categorical(np.repeat(band, 2)),
            "a": np.tile([1, 0], 24),
            "cases": rng.poisson((time * rates) @ errors).ravel(),
            "years": (time @ errors).ravel(),
        }
    )
    table = rows.qba.study("a", "cases", "band", time="years", totals=True)
    return table.misclassification("a", sensitivity=0.8, specificity=0.95).poisson


def person_time(rng: Generator) -> Analysis:
    """Follow-up ends at the event or after 2 to 5 years, and is recorded in months."""
    a = coin(rng, 0.4, 1000)
    event, end = rng.exponential(1 / (0.1 * EFFECT**a)), rng.uniform(2, 5, 1000)
    months = np.floor(12 * np.minimum(event, end)) + 0.5
    columns = {"a": measure(rng, a, 0.8, 0.95), "y": (event < end).astype(int), "months": months}
    records = study((), columns=columns, time="months")
    return records.misclassification("a", sensitivity=0.8, specificity=0.95).poisson


def missed_events(rng: Generator) -> Analysis:
    """Follow-up ends at the recorded event, so a missed case is followed to the end."""
    a = coin(rng, 0.4, 4000)
    event, end = rng.exponential(1 / (0.01 * EFFECT**a)), rng.uniform(2, 5, 4000)
    y = measure(rng, (event < end).astype(int), np.where(a == 1, 0.9, 0.6), 1)
    months = np.floor(12 * np.where(y == 1, event, end)) + 0.5
    records = study((), columns={"a": a, "y": y, "months": months}, time="months")
    sensitivity = qba.By("a", {1: 0.9, 0: 0.6})
    return records.misclassification("y", sensitivity=sensitivity, specificity=1).poisson


def confounded_rates(rng: Generator) -> Analysis:
    """Everyone is followed to the event, so a level's person-time is its people over its rate."""
    a = coin(rng, 0.4, 600)
    u = coin(rng, np.where(a == 1, 0.6, 0.3))
    months = np.floor(rng.exponential(30 / (EFFECT**a * 2.0**u))) + 0.5
    records = study((), columns={"a": a, "y": 1, "months": months}, time="months")
    shares = {"prevalence_exposed": 0.3 / 0.7, "prevalence_unexposed": 0.15 / 0.85}
    return records.confounding(risk_ratio=2, **shares).poisson


def followed(rng: Generator, shape: float, hidden: float = 1.0) -> dict[str, Any]:
    """500 people, of whom about half have an event. The exposed are followed half as long."""
    z = rng.normal(size=500).round(1)
    a = coin(rng, expit(-0.3 + 0.5 * z))
    u = coin(rng, np.where(a == 1, 0.6, 0.2))
    hazard = EFFECT**a * hidden ** (u - 0.5) * np.exp(0.5 * z)
    onset = 48 * (rng.exponential(size=500) / hazard) ** (1 / shape)
    end = np.minimum(rng.uniform(6, np.where(a == 1, 60, 120)), 60)
    return {"a": a, "z": z, "onset": onset, "end": end}


def in_months(people: dict[str, Any], onset: Array, **changed: Any) -> qba.Study:
    months = np.minimum(onset, people["end"]).round(1)
    columns = people | {"y": (onset < people["end"]).astype(int), "months": months} | changed
    return study(["z"], columns=columns, time="months")


def cox_exposure(rng: Generator, shape: float) -> Analysis:
    people = followed(rng, shape)
    records = in_months(people, people["onset"], a=measure(rng, people["a"], 0.8, 0.92))
    return records.misclassification("a", sensitivity=0.8, specificity=0.92).cox


def cox_events(rng: Generator, shape: float, false_rate: float = 0.0) -> Analysis:
    people = followed(rng, shape)
    onset = np.where(coin(rng, np.where(people["a"] == 1, 0.9, 0.7)), people["onset"], np.inf)
    errors: dict[str, Any] = {"specificity": 1}
    if false_rate:
        onset = np.minimum(onset, rng.exponential(1 / false_rate, len(onset)))
        errors = {"false_positive_rate": false_rate}
    sensitivity = qba.By("a", {1: 0.9, 0: 0.7})
    return in_months(people, onset).misclassification("y", sensitivity=sensitivity, **errors).cox


def cox_confounder(rng: Generator, shape: float) -> Analysis:
    true, stated = ratio(rng, True, 2, 4)
    people = followed(rng, shape, hidden=true)
    shares = {"prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}
    return in_months(people, people["onset"]).confounding(hazard_ratio=stated, **shares).cox


def risks_of_dropouts(rng: Generator) -> Analysis:
    """Some leave at 12 months. Were they like the rest, the risks by 36 would be 0.4 and 0.2."""
    a = coin(rng, 0.5, 600)
    gathered = rng.exponential(size=600) / -np.log(np.where(a == 1, 0.6, 0.8))
    lost = (coin(rng, 0.3, 600) == 1) & (gathered > 1 / 9)
    gathered = np.where(lost & (a == 1), 1 / 9 + (gathered - 1 / 9) / 3, gathered)
    onset, end = 36 * np.sqrt(gathered), rng.uniform(30, 60, 600)
    y, months = np.where(lost, np.nan, onset < end), np.where(lost, 12, np.minimum(onset, end))
    records = study(
        (), columns={"a": a, "y": y, "months": months.round(1), "end": end}, time="months"
    )
    carried_on = records.loss_to_follow_up(hazard_ratio=qba.By("a", {1: 3, 0: 1}), until="end")
    return partial(carried_on.standardize, "RR", at=36)


def delayed_effect(rng: Generator) -> Analysis:
    """The hazard ratio is 1 for 1.5 years and then 0.4. Those who leave have twice the hazard."""
    a, left = coin(rng, 0.5, 1000), rng.exponential(5, 1000)
    late = np.where(a == 1, 0.4, 1)
    by_then = np.minimum(left, 1.5) + late * np.maximum(left - 1.5, 0)
    gathered = rng.exponential(1 / 0.12, 1000)
    lost = (gathered > by_then) & (left < 5)
    gathered = np.where(lost, (gathered + by_then) / 2, gathered)
    onset = np.where(gathered < 1.5, gathered, 1.5 + (gathered - 1.5) / late)
    y, years = np.where(lost, np.nan, onset < 5), np.where(lost, left, np.minimum(onset, 5))
    records = study((), columns={"a": a, "y": y, "years": years.round(2)}, time="years")
    return records.loss_to_follow_up(hazard_ratio=2, until=5).cox


def two_causes(rng: Generator, hidden: float = 1.0) -> dict[str, Any]:
    """800 people, of whom a third have the event and a quarter die. The exposed leave sooner."""
    z = rng.normal(size=800).round(1)
    a = coin(rng, expit(-0.3 + 0.5 * z))
    u = coin(rng, np.where(a == 1, 0.6, 0.2))
    hazard = EFFECT**a * hidden ** (u - 0.5) * np.exp(0.5 * z)
    onset = 90 * rng.exponential(size=800) / hazard
    death = 60 * np.sqrt(rng.exponential(size=800) / (1.5**a * hidden**u * np.exp(0.3 * z)))
    end = np.minimum(rng.uniform(6, np.where(a == 1, 70, 140)), 60)
    return {"a": a, "z": z, "onset": onset, "death": death, "end": end}


def first_of(people: dict[str, Any], **changed: Any) -> pd.DataFrame:
    """Give each person the time of their end, onset or death, and a `y` of 0, 1 or 2 for it."""
    frame = pd.DataFrame(people | changed)
    times = frame[["end", "onset", "death"]].to_numpy()
    return frame.assign(y=times.argmin(axis=1), months=np.ceil(10 * times.min(axis=1)) / 10)


def with_deaths(frame: pd.DataFrame, covariates: Any = "z", **options: Any) -> qba.Study:
    return qba.Study(frame, "a", "y", covariates, time="months", competing=2, **options)


def competing_exposure(rng: Generator) -> Analysis:
    people = two_causes(rng)
    frame = first_of(people, a=measure(rng, people["a"], 0.8, 0.92))
    return with_deaths(frame).misclassification("a", sensitivity=0.8, specificity=0.92).cox


def competing_confounder(rng: Generator) -> Analysis:
    true, stated = ratio(rng, True, 2, 4)
    shares = {"prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}
    records = with_deaths(first_of(two_causes(rng, true)))
    return records.confounding(hazard_ratio=stated, competing_hazard_ratio=stated, **shares).cox


def subdistributions(rng: Generator) -> dict[str, Any]:
    """People with a subdistribution hazard ratio of 2, and early deaths."""
    people = two_causes(rng)
    power = EFFECT ** people["a"] * np.exp(0.5 * people["z"])
    incidence = 1 - rng.random(800) ** (1 / power)
    is_case = incidence < 0.4
    onset = np.where(is_case, -30 * np.log1p(-np.where(is_case, incidence, 0) / 0.4), np.inf)
    return people | {"onset": onset, "death": np.where(is_case, np.inf, rng.exponential(25, 800))}


def wrong_cause(rng: Generator) -> Analysis:
    frame = first_of(subdistributions(rng))
    se, stated = beta(rng, True, 80, 20)
    frame["y"] = np.where(frame.y > 0, 2 - measure(rng, frame.y.to_numpy(), se, 0.9), 0)
    return with_deaths(frame).misclassified_cause(sensitivity=stated, specificity=0.9).fine_gray


def incidence_by_36(event: float, death: float) -> float:
    """Return the cumulative incidence under two constant hazards."""
    return float(event / (event + death) * -np.expm1(-36 * (event + death)))


def constant_hazards(rng: Generator) -> dict[str, Any]:
    people = two_causes(rng)
    onset, death = rng.exponential(size=(2, 800)) / [0.01 * EFFECT ** people["a"], [0.015] * 800]
    return people | {"onset": onset, "death": death}


def missed_before_death(rng: Generator) -> Analysis:
    people = constant_hazards(rng)
    found = coin(rng, np.where(people["a"] == 1, 0.9, 0.7))
    records = with_deaths(first_of(people, onset=np.where(found, people["onset"], np.inf)))
    sensitivity = qba.By("a", {1: 0.9, 0: 0.7})
    corrected = records.misclassification("y", sensitivity=sensitivity, specificity=1)
    return partial(corrected.standardize, "RR", at=36)


def lost_before_death(rng: Generator) -> Analysis:
    """Three in ten would leave at once, and among them the exposed have thrice the hazard."""
    frame = first_of(constant_hazards(rng))
    lost = coin(rng, 0.3, 800) == 1
    frame = frame.assign(y=frame.y.mask(lost), months=frame.months.mask(lost, 0))
    frame["end"] = np.ceil(frame.end.clip(upper=36) * 10) / 10
    ratios = qba.By("a", {1: 3, 0: 1})
    carried_on = with_deaths(frame, ()).loss_to_follow_up(hazard_ratio=ratios, until="end")
    return partial(carried_on.standardize, "RR", at=36)


def starting_later(rng: Generator, column: str) -> Analysis:
    """Yearly rows of people whose exposure starts in some year, and who then leave sooner."""
    people = two_causes(rng)
    begins = 12 * np.floor(rng.exponential(3 * np.exp(-0.3 * people["z"])))
    waiting = 90 * rng.exponential(size=800) * np.exp(-0.5 * people["z"])
    onset = np.where(waiting < begins, waiting, begins + (waiting - begins) / EFFECT)
    if column == "y":
        onset = np.where(coin(rng, np.where(onset > begins, 0.9, 0.7)), onset, np.inf)
    end = np.minimum(begins + rng.uniform(6, 70, 800), 60)
    frame = first_of(people, onset=onset, end=end, death=rng.exponential(120, 800), begins=begins)
    rows = frame.reset_index().merge(pd.Series(range(0, 60, 12), name="start"), how="cross")
    rows = rows.query("start < months").eval("a = 1 * (start >= begins)")
    goes_on = rows.months > rows.start + 12
    rows = rows.assign(y=rows.y.mask(goes_on, 0), months=rows.months.mask(goes_on, rows.start + 12))
    errors = {"sensitivity": qba.By("a", {1: 0.9, 0: 0.7}), "specificity": 1}
    if column == "a":
        errors = {"sensitivity": 0.85, "specificity": 0.92}
        rows["a"] = measure(rng, rows.a.to_numpy(), 0.85, 0.92)
    return with_deaths(rows, entry="start", id="index").misclassification(column, **errors).cox


def recurrences(rng: Generator, confounded: bool) -> Analysis:
    """300 people with about two events each. Some are frail, for a stated or an unknown reason."""
    a = coin(rng, 0.5, 300)
    frailty = (
        3.0 ** coin(rng, np.where(a == 1, 0.6, 0.2)) / 2 if confounded else rng.gamma(2, 0.5, 300)
    )
    se, stated = beta(rng, True, 70, 30)
    end = rng.uniform(6, np.where(a == 1, 48, 96))
    found = rng.poisson(0.04 * EFFECT**a * frailty * end * np.where(a == 1, 0.9, se))
    person = np.append(np.repeat(np.arange(300), found), np.arange(300))
    is_event = np.arange(len(person)) < found.sum()
    months = end[person] * np.where(is_event, rng.random(len(person)), 1)
    rows = pd.DataFrame({"person": person, "a": a[person], "y": is_event, "months": months})
    rows = rows.sort_values("months")
    rows["start"] = rows.groupby("person").months.shift(fill_value=0)
    records = qba.Study(rows, "a", "y", time="months", entry="start", id="person")
    if confounded:
        shares = {"prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}
        records = records.confounding(hazard_ratio=3, **shares)
    sensitivity = qba.By("a", {1: 0.9, 0: stated})
    return records.misclassification("y", sensitivity=sensitivity, specificity=1).cox


def skewed_outcome(rng: Generator) -> Analysis:
    """Days in hospital, with means of 2 and 4."""
    a = coin(rng, 0.4, 2000)
    days = rng.negative_binomial(1, 1 / (3 + EFFECT * a))
    records = study((), columns={"a": measure(rng, a, 0.8, 0.95), "y": days})
    return records.misclassification("a", sensitivity=0.8, specificity=0.95).linear


def risk_difference(rng: Generator) -> Analysis:
    c, a, _ = cohort(rng, 3000)
    y = coin(rng, 0.15 + 0.2 * c + a * (0.05 + 0.1 * c))
    records = study(columns={"a": measure(rng, a, 0.8, 0.95), "y": y, "c": c})
    corrected = records.misclassification("a", sensitivity=0.8, specificity=0.95)
    return partial(corrected.standardize, "RD")


def many_covariates(
    rng: Generator, column: str, size: int, covariates: int, base: float
) -> Analysis:
    """Two continuous covariates and the rest binary, most of which predict both a and y."""
    binary = rng.random((size, covariates - 2)) < np.linspace(0.15, 0.5, covariates - 2)
    z = np.column_stack([rng.normal(size=(size, 2)), binary])
    centred, position = z - z.mean(axis=0), np.arange(covariates)
    a = coin(rng, expit(-0.5 + centred @ (0.4 * np.cos(position))))
    y = coin(rng, expit(base + np.log(EFFECT) * a + centred @ (0.4 * np.cos(position / 2))))
    columns = {"a": a, "y": y, **{f"z{n}": z[:, n] for n in position}}
    columns[column] = measure(rng, columns[column], 0.75, 0.92)
    records = study([f"z{n}" for n in position], columns=columns)
    return records.misclassification(column, sensitivity=0.75, specificity=0.92).logistic


def small_continuous(rng: Generator) -> Analysis:
    """The effect is two residual standard deviations, and five covariates explain yet more."""
    z = rng.normal(size=(400, 5))
    a = coin(rng, expit(-0.7 + 0.4 * z.sum(axis=1)))
    y = EFFECT * a + 0.9 * z.sum(axis=1) + rng.normal(size=400)
    covariates = {f"z{n}": z[:, n] for n in range(5)}
    records = study(
        list(covariates), columns={"a": measure(rng, a, 0.8, 0.9), "y": y, **covariates}
    )
    return records.misclassification("a", sensitivity=0.8, specificity=0.9).linear


def strong_effect(rng: Generator, column: str, continuous: bool = False) -> Analysis:
    """300 people. The log odds ratio is 1.5, for a binary exposure or for a standard deviation."""
    z = rng.normal(size=300)
    a = rng.normal(0.3 * z, 1) if continuous else coin(rng, expit(-0.3 + 0.6 * z))
    columns = {"a": a, "z": z, "y": coin(rng, expit(-1.4 + 1.5 * a + 0.7 * z))}
    columns[column] = measure(rng, columns[column], 0.8, 0.92)
    records = study("z", columns=columns, per=1 if continuous else None)
    return records.misclassification(column, sensitivity=0.8, specificity=0.92).logistic


def as_treated(rng: Generator) -> Analysis:
    """The exposed are censored eight times as fast, and the hazard rises."""
    z = rng.normal(size=600).round(1)
    a = coin(rng, expit(-0.3 + 0.5 * z))
    onset = 48 * np.sqrt(rng.exponential(size=600) / (EFFECT**a * np.exp(0.5 * z)))
    end = np.minimum(rng.exponential(np.where(a == 1, 15, 120)), 72)
    records = in_months({"a": measure(rng, a, 0.8, 0.92), "z": z, "end": end}, onset)
    return records.misclassification("a", sensitivity=0.8, specificity=0.92).cox


def crossed_strata(rng: Generator) -> Analysis:
    """Five ages by sex. Exposure and risk rise with age in one sex, and fall in the other."""
    age, sex = rng.choice(5, 2500, p=[0.28, 0.28, 0.28, 0.14, 0.02]), coin(rng, 0.5, 2500)
    lean = (age - 1.5) * (sex - 0.5)
    a = coin(rng, expit(-0.8 + lean))
    y = coin(rng, expit(-2 + np.log(EFFECT) * a + 0.8 * lean))
    columns = {"a": measure(rng, a, 0.7, 0.92), "y": y, "age": pd.Categorical(age), "sex": sex}
    records = study(["age", "sex"], columns=columns)
    return records.misclassification("a", sensitivity=0.7, specificity=0.92).mantel_haenszel


def tiny_strata(rng: Generator) -> Analysis:
    """150 sites of ten people."""
    site = np.arange(1500) % 150
    lean = rng.normal(size=150)[site]
    a = coin(rng, expit(-0.5 + 0.8 * lean))
    y = coin(rng, expit(-1 + np.log(EFFECT) * a + 0.7 * lean))
    records = study(columns={"a": measure(rng, a, 0.8, 0.9), "y": y, "c": pd.Categorical(site)})
    return records.misclassification("a", sensitivity=0.8, specificity=0.9).mantel_haenszel


def effect_modification(rng: Generator) -> Analysis:
    """The RR is 1 without m and 3 with it, so 2 in everyone; m also predicts exposure."""
    m, z = coin(rng, 0.5, 2000), rng.normal(size=2000).round(1)
    a = coin(rng, expit(-1 + m + 0.5 * z))
    y = coin(rng, 0.24 * expit(0.5 * z) * 3.0 ** (a * m))
    records = study(["m", "z"], columns={"a": a, "y": measure(rng, y, 0.7, 0.95), "m": m, "z": z})
    corrected = records.misclassification("y", sensitivity=0.7, specificity=0.95)
    return partial(corrected.standardize, "RR", terms="a * m + z")


def rare_confounder(rng: Generator) -> Analysis:
    """As many people are falsely recorded with the confounder as truly have it."""
    z, c = rng.normal(size=1200).round(1), coin(rng, 0.05, 1200)
    a = coin(rng, expit(-1.2 + 0.4 * z - 0.5 * c))
    y = coin(rng, expit(-1.8 + np.log(EFFECT) * a + 0.4 * z + 0.7 * c))
    records = study(["z", "c"], columns={"a": a, "y": y, "z": z, "c": measure(rng, c, 0.7, 0.95)})
    return records.misclassification("c", sensitivity=0.7, specificity=0.95).logistic


def averaged_ppv(rng: Generator) -> Analysis:
    """Each arm's PPV is its average over a strong confounder, which the analyst knows exactly."""
    c = coin(rng, 0.5, 8000)
    a = coin(rng, 0.25 + 0.4 * c)
    y = measure(rng, coin(rng, 0.03 * EFFECT**a * 4.0**c), 0.75, 0.98)
    with_confounder = np.array([0.35 / 1.1, 0.65 / 0.9])
    risk = 0.03 * np.array([1, EFFECT]) * (1 + 3 * with_confounder)
    ppv = 0.75 * risk / (0.75 * risk + 0.02 * (1 - risk))
    corrected = study(columns={"a": a, "y": y, "c": c}).misclassification(
        "y", ppv=qba.By("a", dict(enumerate(ppv))), sensitivity=0.75
    )
    return corrected.poisson


def case_control_difference(rng: Generator) -> Analysis:
    """All cases of a cohort of 100,000, with risks of 0.01 and 0.001, and 2% of the others."""
    exposed = rng.binomial(100_000, 0.3)
    people = np.array([exposed, 100_000 - exposed])
    cases = rng.binomial(people, [0.01, 0.001])
    controls = rng.binomial(people - cases, 0.02)
    table = qba.from_counts(
        exposed_cases=cases[0],
        unexposed_cases=cases[1],
        exposed_noncases=controls[0],
        unexposed_noncases=controls[1],
        design="case-control",
    )
    return partial(table.sampling_fractions(cases=1, controls=0.02).mantel_haenszel, "RD")


def propensity(
    rng: Generator, to: str = "all", hidden: bool = False, strata: int | None = None
) -> Analysis:
    """The RR is 2 for everyone, and so in any target. Either a confounder is hidden, or a wrong."""
    c, z = coin(rng, 0.5, 1500), rng.normal(size=1500).round(1)
    a = coin(rng, expit(-0.8 + 0.8 * c + 0.6 * z))
    u = coin(rng, np.where(a == 1, 0.6, 0.3))
    true, stated = ratio(rng, hidden, 1.2, 1.8) if hidden else (1.0, 1.0)
    y = coin(rng, 0.17 * EFFECT**a * 1.5**c * true**u * expit(z + 1))
    columns = {"a": a if hidden else measure(rng, a, 0.8, 0.92), "y": y, "c": c, "z": z}
    weighted = study(["c", "z"], columns=columns).propensity_weights(to=to, strata=strata)
    if hidden:
        shares = {"prevalence_exposed": 0.6, "prevalence_unexposed": 0.3}
        return weighted.confounding(risk_ratio=stated, **shares).poisson
    return weighted.misclassification("a", sensitivity=0.8, specificity=0.92).poisson


def propensity_over_time(rng: Generator, horizon: bool) -> Analysis:
    """The hazard ratio is 2 among everyone, and z, which is tied to the time, confounds it."""
    z, luck = rng.normal(size=(2, 800))
    a = coin(rng, expit(-0.3 + 0.7 * z.round(1)))
    # Whatever z is, the rank of the time is uniform among all people.
    onset = -60 * np.log(ndtr(0.6 * z + 0.8 * luck)) / EFFECT**a
    missed = np.where(coin(rng, np.where(a == 1, 0.9, 0.7)), onset, np.inf)
    people = {"a": a, "z": z.round(1), "end": np.minimum(rng.uniform(12, 100, 800), 60)}
    corrected = in_months(people, missed).misclassification(
        "y", sensitivity=qba.By("a", {1: 0.9, 0: 0.7}), specificity=1
    )
    weighted = corrected.propensity_weights()
    return partial(weighted.standardize, "RR", at=30) if horizon else weighted.cox


def matched_sets(rng: Generator, sets: int, controls: int, chain: bool = False) -> Analysis:
    """Sets differ widely in exposure. The case is drawn from each by the odds of its members."""
    shape = (sets, 1 + controls)
    z = rng.normal(size=shape).round(1) * chain
    a = 1 * (rng.random(shape) < expit(rng.normal(-0.5, 1.2, (sets, 1)) + 0.4 * z))
    (true, stated), (se, se_stated) = ratio(rng, chain, 1.5, 2.5), beta(rng, chain, 90, 10)
    # Selection favours exposed cases by 1.2, and a confounder raises the odds of the exposed more.
    bias = 1.2 * (1 + 0.5 * (true - 1)) / (1 + 0.25 * (true - 1)) if chain else 1
    case = (np.log(EFFECT * bias) * a + 0.4 * z + rng.gumbel(size=shape)).argmax(axis=1)
    y = (1 * (np.arange(shape[1]) == case[:, None])).ravel()
    seen = measure(rng, a.ravel(), np.where(y == 1, se, 0.7), 0.95)
    columns = {"a": seen, "y": y, "z": z.ravel(), "set": np.arange(len(y)) // shape[1]}
    records = study(["z"] * chain, columns=columns, matched="set", design="case-control")
    sensitivity = qba.By("y", {1: se_stated, 0: 0.7})
    corrected = records.misclassification("a", sensitivity=sensitivity, specificity=0.95)
    if chain:
        corrected = corrected.selection(
            exposed_cases=0.9, unexposed_cases=0.75, exposed_noncases=0.6, unexposed_noncases=0.6
        ).confounding(odds_ratio=stated, prevalence_exposed=0.5, prevalence_unexposed=0.25)
    return corrected.logistic


def siblings(rng: Generator) -> Analysis:
    """400 families of three share a frailty, which also goes with their exposure."""
    family = np.arange(1200) // 3
    frailty = rng.normal(size=400)[family]
    a = coin(rng, expit(frailty - 0.3))
    onset = 60 * rng.exponential(size=1200) / (EFFECT**a * np.exp(0.7 * frailty))
    end = rng.uniform(12, 60, 1200)
    columns = {"a": measure(rng, a, 0.85, 0.95), "y": 1 * (onset < end), "family": family}
    columns["months"] = np.ceil(np.minimum(onset, end))
    records = study((), columns=columns, matched="family", time="months")
    return records.misclassification("a", sensitivity=0.85, specificity=0.95).cox


def survey(rng: Generator, one_group: bool = False) -> Analysis:
    """15 strata, which differ in risk and in weight, with two clusters of 60 people each."""
    stratum, cluster = np.arange(1800) // 120, np.arange(1800) // 60
    a = coin(rng, rng.beta(6, 6, 30)[cluster])
    # The weights rise to the middle stratum and fall again, so the average baseline risk is 0.15.
    risk = (0.08 + 0.01 * stratum) * rng.uniform(0.6, 1.4, 30)[cluster]
    y = coin(rng, risk * (1 + a * rng.uniform(0.5, 1.5, 30)[cluster]))
    columns = {"a": a, "y": measure(rng, y, 0.8, 0.97), "h": stratum, "cluster": cluster % 2}
    frame = pd.DataFrame(columns).assign(w=12 - np.abs(stratum - 7))
    design: dict[str, Any] = {"weight": "w", "cluster": "cluster", "sampling_strata": "h"}
    records = qba.Study(frame, None if one_group else "a", "y", **design)
    corrected = records.misclassification("y", sensitivity=0.8, specificity=0.97)
    return corrected.prevalence if one_group else corrected.poisson


def seroprevalence(rng: Generator, size: int, true: float, prior: bool = False) -> Analysis:
    """One in 200 of the uninfected tests positive. With a prior, the infected are keener."""
    (se, se_stated), (sp, sp_stated) = beta(rng, prior, 85, 15), beta(rng, prior, 398, 2)
    keenness, stated = ratio(rng, True, 0.5, 0.7) if prior else (1.0, 1.0)
    infected = rng.binomial(size, true / (true + keenness * (1 - true)))
    positive = rng.binomial(infected, se) + rng.binomial(size - infected, 1 - sp)
    tested = qba.from_counts(cases=positive, noncases=size - positive)
    corrected = tested.misclassification("outcome", sensitivity=se_stated, specificity=sp_stated)
    return corrected.selection(probability=qba.By("outcome", {1: 1, 0: stated})).prevalence


def few_heavy_cases(rng: Generator) -> Analysis:
    """A tenth of the sample stands for most people, and in a third of studies holds no case."""
    weight = np.where(np.arange(1000) < 100, 20, 1)
    frame = pd.DataFrame({"y": measure(rng, coin(rng, 0.0125, 1000), 0.8, 0.999), "w": weight})
    tested = qba.Study(frame, None, "y", weight="w")
    return tested.misclassification("y", sensitivity=0.8, specificity=0.999).prevalence


def blanked(values: Array, is_kept: Array) -> Array:
    return np.where(is_kept, values, np.nan)


def validated(
    rng: Generator,
    column: str,
    size: int = 3000,
    share: float = 0.15,
    continuous: bool = False,
    differential: bool = True,
) -> Analysis:
    """Cases, and those measured positive, are each twice as likely to be validated."""
    columns = dict(zip("cay", cohort(rng, size, continuous=continuous), strict=True))
    true, other = columns[column], columns["a" if column == "y" else "y"]
    columns[column] = measure(rng, true, 0.75 + 0.12 * other * differential, 0.93)
    chance = 2.0 ** (columns[column] + columns["y"] * (column != "y"))
    columns["true"] = blanked(true, coin(rng, share * chance / chance.mean()))
    corrected = study(columns=columns).misclassification(
        column, validated="true", differential=differential
    )
    return corrected.logistic


def validated_among_covariates(rng: Generator) -> Analysis:
    """100 of 1,000 people are validated, and ten covariates all confound in one direction."""
    z = rng.normal(size=(1000, 10))
    a = coin(rng, expit(-0.5 + 0.25 * z.sum(axis=1)))
    y = coin(rng, expit(-1.2 + np.log(EFFECT) * a + 0.25 * z.sum(axis=1)))
    columns = {"a": a, "y": measure(rng, y, 0.75, 0.93), "true": blanked(y, np.arange(1000) < 100)}
    covariates = {f"z{n}": z[:, n] for n in range(10)}
    records = study(list(covariates), columns=columns | covariates)
    return records.misclassification("y", validated="true").logistic


def validated_rare_outcome(rng: Generator) -> Analysis:
    """Of 400 charts without the code, two are expected to show a missed case."""
    a = coin(rng, 0.4, 10_000)
    y = coin(rng, 0.02 * EFFECT**a)
    seen = measure(rng, y, 0.82, 0.995)
    true = blanked(y, coin(rng, np.where(seen, 0.5, 0.04)))
    records = study((), columns={"a": a, "y": seen, "true": true})
    return records.misclassification("y", validated="true").poisson


def validated_over_time(rng: Generator, column: str) -> Analysis:
    size = 1500
    c = coin(rng, 0.5, size)
    a = coin(rng, expit(-0.9 + c))
    event = (rng.exponential(size=size) / (0.03 * EFFECT**a * 1.8**c)) ** (1 / 1.3)
    end = np.minimum(rng.uniform(0, 12, size), 6)
    seen, recorded = measure(rng, a, 0.75, 0.92), event
    if column == "y":
        found = np.where(coin(rng, 0.65 + 0.2 * a), event, np.inf)
        seen, recorded = a, np.minimum(found, rng.exponential(1 / 0.005, size))
    time, y = np.minimum(recorded, end), 1 * (recorded < end)
    true = blanked(a if column == "a" else 1 * (event <= time), coin(rng, 0.2 + 0.3 * y))
    columns = {"a": seen, "y": y, "c": c, "t": np.ceil(time * 12), "true": true}
    return study(columns=columns, time="t").misclassification(column, validated="true").cox


def missing_exposure(rng: Generator) -> Analysis:
    c, a, y = cohort(rng, 2000)
    shift, stated = ratio(rng, True, 2, 4)
    is_missing = coin(rng, expit(-1.5 + 0.8 * y + 0.5 * c + np.log(shift) * a * y))
    records = study(columns={"a": blanked(a, 1 - is_missing), "y": y, "c": c}, missing="keep")
    return records.missing_values("a", odds_ratio=qba.By("y", {1: stated, 0: 1})).logistic


def substudy(rng: Generator, jointly: bool = False) -> Analysis:
    """The confounder is known for a fifth, and for more of the exposed cases."""
    size = 2000
    z, c = rng.normal(size=size), coin(rng, 0.4, size)
    a = coin(rng, expit(-1.2 + 1.5 * c + 0.4 * z))
    y = coin(rng, expit(-2 + np.log(EFFECT) * a + 1.2 * c + 0.4 * z))
    columns = {"a": a, "y": y, "z": z, "c": blanked(c, coin(rng, 0.15 + 0.3 * a * y))}
    if jointly:
        columns["c"] = blanked(c, coin(rng, 0.5 + 0.3 * y))
        columns["a"] = blanked(a, coin(rng, expit(1 - y + 0.5 * z)))
    records = study(["c", "z"], columns=columns, missing="keep")
    return records.missing_values(["a", "c"] if jointly else "c").logistic


def lost_scores(rng: Generator, standardized: bool = False) -> Analysis:
    c, a, _ = cohort(rng, 600, continuous=True)
    shift, stated = ratio(rng, True, -3, -1)
    is_lost = coin(rng, expit(-1.8 + a + 0.7 * c))
    errors = rng.normal(0, 3, len(a))
    # Within each stratum the lost lie `shift` below the retained, and the errors average 0.
    errors += shift * a * (is_lost - expit(-1.8 + a + 0.7 * c))
    y = blanked(EFFECT * a + 2 * c + errors, 1 - is_lost)
    filled = study(columns={"a": a, "y": y, "c": c}).loss_to_follow_up(
        mean_difference=qba.By("a", {1: stated, 0: 0})
    )
    return partial(filled.standardize, "MD") if standardized else filled.linear


def mismeasured(rng: Generator, form: str, model: str = "linear") -> Analysis:
    """The exposure and its confounder are continuous, and both are read with error."""
    size = 1000
    c = rng.normal(size=size)
    a = 0.5 * c + rng.normal(0, 0.8, size)
    error_sd, stated = ratio(rng, form == "error_sd", 0.4, 0.6)
    columns: dict[str, Any] = {"y": EFFECT * a + 2 * c + rng.normal(0, 3, size)}
    options: dict[str, Any] = {"per": 1}
    if model != "linear":
        predictor, options["per"] = np.log(EFFECT) / 2 * a + 0.3 * c, 2
        columns["y"] = coin(rng, expit(-1.5 + predictor))
    if model == "cox":
        event, options["time"] = rng.exponential(size=size) / (0.25 * np.exp(predictor)), "t"
        columns["y"], columns["t"] = 1 * (event < 1), np.minimum(event, 1).round(2)
    is_checked = coin(rng, 0.2, size)
    for name, true in (("a", a), ("c", c)):
        columns[name], again = true + rng.normal(0, error_sd, (2, size))
        columns[f"{name}2"] = blanked(true if form == "validated" else again, is_checked)
    value = stated if form == "error_sd" else {"a": "a2", "c": "c2"}
    corrected = study(columns=columns, **options).measurement_error(["a", "c"], **{form: value})
    analysis: Analysis = getattr(corrected, model)
    return analysis


def mismeasured_skewed(rng: Generator) -> Analysis:
    """A lognormal exposure with a standard deviation of 1, and a reliability of 0.6."""
    size = 3000
    c = rng.normal(size=size)
    a = np.exp(0.6 * (0.3 * c + rng.normal(0, 0.95, size))) / 0.79
    columns = {"y": coin(rng, expit(-3 + np.log(EFFECT) * a + 0.3 * c)), "c": c}
    columns["a"] = a + rng.normal(0, 0.8, size)
    return study(columns=columns, per=1).measurement_error("a", error_sd=0.8).logistic


def mismeasured_strong(rng: Generator) -> Analysis:
    """A hazard ratio of 3 per standard deviation, and a reliability of 0.67."""
    size = 2000
    c, a = rng.normal(size=(2, size))
    event = rng.exponential(size=size) / (3**a * np.exp(0.3 * c))
    columns = {"y": 1 * (event < 1), "t": np.minimum(event, 1), "c": c}
    columns["a"] = a + rng.normal(0, 0.7, size)
    return study(columns=columns, per=1, time="t").measurement_error("a", error_sd=0.7).cox


def mismeasured_outcome(rng: Generator) -> Analysis:
    """The record shrinks the true outcome, and the exposed overstate theirs."""
    size = 1000
    c = rng.normal(size=size)
    a = coin(rng, expit(c))
    y = EFFECT * a + c + rng.normal(0, 2, size)
    columns = {"a": a, "c": c, "y": 0.6 * y + 0.5 * a + rng.normal(0, 1, size)}
    columns["true"] = blanked(y, coin(rng, 0.2, size))
    return study(columns=columns).measurement_error("y", validated="true").linear


def mismeasured_and_misclassified(rng: Generator) -> Analysis:
    size = 1500
    c = rng.normal(size=size)
    a = coin(rng, expit(-0.4 + c))
    columns = {
        "a": measure(rng, a, 0.85, 0.93),
        "y": EFFECT * a + 2 * c + rng.normal(0, 3, size),
        "c": c + rng.normal(0, 0.6, size),
        "true": blanked(c, coin(rng, 0.25, size)),
    }
    corrected = study(columns=columns).misclassification("a", sensitivity=0.85, specificity=0.93)
    return corrected.measurement_error("c", validated="true").linear


def subgroups(rng: Generator, column: str, contrast: bool = False) -> Analysis:
    """The OR is 2 in the third of people with g = 1. In the others it is 1, and c matters less."""
    size = 2400
    c, g = rng.normal(size=size), coin(rng, 1 / 3, size)
    a = coin(rng, expit(-0.8 + 0.7 * g + (0.3 + 0.5 * g) * c))
    y = coin(rng, expit(-1.4 + 0.4 * g + np.log(EFFECT) * a * g + (0.2 + 0.5 * g) * c))
    columns = {"a": a, "y": y, "c": c, "g": g}
    se, se_stated = beta(rng, True, 80, 20)
    columns[column] = measure(rng, columns[column], se, 0.95)
    corrected = study(columns=columns).misclassification(
        column, sensitivity=se_stated, specificity=0.95
    )
    if contrast:
        return lambda: corrected.logistic(by="g").contrast(1, 0)
    return lambda: corrected.logistic(by="g")[1]


def contrast_in_clusters(rng: Generator) -> Analysis:
    """Both subgroups share their 40 clusters, and each cluster's own effect of exposure."""
    cluster = np.repeat(np.arange(40), 40)
    g, a = coin(rng, 0.5, 1600), coin(rng, 0.4, 1600)
    slope = rng.normal(1, 1, 40)[cluster] + EFFECT * g
    y = rng.normal(size=40)[cluster] + slope * a + rng.normal(0, 2, 1600)
    columns = {"a": measure(rng, a, 0.9, 0.95), "y": y, "g": g, "cluster": cluster}
    corrected = study([], columns=columns, cluster="cluster").misclassification(
        "a", sensitivity=0.9, specificity=0.95
    )
    return lambda: corrected.linear(by="g").contrast(1, 0)


def pooled(rng: Generator) -> Analysis:
    """Twelve studies share one uncertain bias, and their true log ratios have an SD of 0.2."""
    bias, bias_stated = ratio(rng, True, 1, 1.8)
    errors = rng.uniform(0.1, 0.35, 12)
    ratios = EFFECT * bias * np.exp(rng.normal(0, np.hypot(errors, 0.2)))
    rows = (qba.Estimate(r, se=e, measure="RR") for r, e in zip(ratios, errors, strict=True))
    return qba.Estimates({n: row.bias_factor(bias_stated) for n, row in enumerate(rows)}).pool


@dataclass(frozen=True)
class PoolOfRecords:
    """Corrected records are pooled after their simulation, and have no estimate before it."""

    table: qba.Estimates

    @property
    def observed(self) -> qba.Estimate:
        return qba.Estimates({n: row.observed for n, row in self.table.items()}).pool()

    def simulate(self, *arguments: Any, **keywords: Any) -> qba.Simulation:
        return self.table.simulate(*arguments, **keywords).pool()


def pooled_records(rng: Generator) -> Any:
    """Six cohorts share one uncertain sensitivity."""
    se, se_stated = beta(rng, True, 40, 10)
    rows = {}
    for size in (800, 1000, 1500, 2000, 3000, 4000):
        c, a, y = cohort(rng, size)
        recorded = study(columns={"a": measure(rng, a, se, 0.95), "y": y, "c": c})
        rows[size] = recorded.misclassification("a", sensitivity=se_stated, specificity=0.95)
    return lambda: PoolOfRecords(qba.Estimates({n: row.logistic() for n, row in rows.items()}))


def imputed(rng: Generator, frame: pd.DataFrame, column: str, times: int) -> pd.DataFrame:
    """Impute a column from the posterior of its linear regression on all the others."""
    design = np.column_stack([np.ones(len(frame)), frame.drop(columns=column)])
    values, known = frame[column].to_numpy(), frame[column].notna().to_numpy()
    fitted, (squares,), *_ = np.linalg.lstsq(design[known], values[known], rcond=None)
    unscaled, data_sets = np.linalg.inv(design[known].T @ design[known]), []
    for number in range(1, times + 1):
        variance = squares / rng.chisquare(known.sum() - len(fitted))
        drawn = rng.normal(
            design @ rng.multivariate_normal(fitted, variance * unscaled), variance**0.5
        )
        data_sets.append(frame.assign(**{column: np.where(known, values, drawn), "m": number}))
    return pd.concat(data_sets, ignore_index=True)


def imputed_confounder(rng: Generator) -> Analysis:
    """A third lack a strong confounder, above all the cases, and the exposure is misclassified."""
    z = rng.normal(size=800)
    a = coin(rng, expit(-0.4 + 0.8 * z))
    y = coin(rng, expit(-1 + np.log(EFFECT) * a + 0.8 * z))
    true, stated = beta(rng, True, 85, 15)
    z[coin(rng, 0.25 + 0.25 * y) == 1] = np.nan
    frame = imputed(rng, pd.DataFrame({"a": measure(rng, a, true, 0.95), "y": y, "z": z}), "z", 10)
    people = frame.qba.study("a", "y", "z", imputation="m")
    return people.misclassification("a", sensitivity=stated, specificity=0.95).logistic


def imputed_exposure(rng: Generator) -> Analysis:
    """Half lack a continuous exposure, which is imputed only five times."""
    z, noise = rng.normal(size=(2, 300))
    a = 0.5 * z + noise
    y = EFFECT * a + z + rng.normal(0, 4, 300)
    a[coin(rng, expit(y / 5)) == 1] = np.nan
    frame = imputed(rng, pd.DataFrame({"a": a, "y": y, "z": z}), "a", 5)
    return frame.qba.study("a", "y", "z", per=1, imputation="m").linear


def normal_confounder(rng: Generator, timed: bool) -> Analysis:
    """About half have the event. Without times, the exposure is continuous."""
    c = coin(rng, 0.5, 800)
    a = coin(rng, 0.3 + 0.3 * c) if timed else rng.normal(0.5 * c).round(1)
    (effect, stated), (gap, difference) = ratio(rng, True, 1.6, 2.4), ratio(rng, True, 0.3, 0.7)
    odds = 0.4 * EFFECT**a * 1.5**c * effect ** rng.normal(gap * a)
    if not timed:
        people = study(["c"], columns={"a": a, "y": coin(rng, odds / (1 + odds)), "c": c}, per=1)
        return people.confounding(odds_ratio=stated, confounder_difference=difference).logistic
    onset, end = 60 * rng.exponential(size=800) / odds, np.minimum(rng.uniform(12, 100, 800), 60)
    frame = pd.DataFrame({"a": a, "c": c, "y": onset < end, "t": np.ceil(np.minimum(onset, end))})
    people = frame.qba.study("a", "y", "c", time="t")
    return people.confounding(hazard_ratio=stated, confounder_difference=difference).cox


def large_cox_chain(rng: Generator) -> Analysis:
    """A twentieth of 12,000 people leave at random, and are carried on to the end of a year."""
    size = 12_000
    (se, se_stated), (hidden, hidden_stated) = beta(rng, True, 170, 30), ratio(rng, True, 1.5, 2.5)
    z = rng.normal(size=size)
    a = coin(rng, expit(-0.5 + 0.5 * z))
    u = coin(rng, np.where(a == 1, 0.5, 0.2))
    onset = rng.exponential(size=size) / (0.1 * EFFECT**a * hidden**u * np.exp(0.4 * z))
    left = rng.exponential(20, size)
    first = np.minimum.reduce([onset, left, np.ones(size)])
    columns = {"a": measure(rng, a, se, 0.95), "z": z, "t": np.ceil(365 * first)}
    columns["y"] = blanked(onset == first, left > first)
    return (
        study("z", columns=columns, time="t")
        .misclassification("a", sensitivity=se_stated, specificity=0.95)
        .loss_to_follow_up(hazard_ratio=1, until=365)
        .confounding(hazard_ratio=hidden_stated, prevalence_exposed=0.5, prevalence_unexposed=0.2)
        .cox
    )


def large_households(rng: Generator) -> Analysis:
    """7,000 households of three share much of their exposure and of their risk."""
    home = np.repeat(np.arange(7000), 3)
    z = rng.normal(size=len(home))
    a = coin(rng, expit(-0.8 + 0.6 * z + rng.normal(0, 1.5, 7000)[home]))
    y = coin(rng, rng.beta(1, 1, 7000)[home] * 0.45 * EFFECT**a * expit(z + 1))
    columns = {"a": measure(rng, a, 0.8, 0.92), "y": y, "z": z, "home": home}
    weighted = study("z", columns=columns, cluster="home").propensity_weights()
    return weighted.misclassification("a", sensitivity=0.8, specificity=0.92).poisson


FEW_DRAWS: dict[str, Any] = {"draws": 119, "level": 0.95 * 120 / 118}
"""At this level the limits are the 3rd and 117th draws, which hold 114 of the 120 gaps: 95%."""
SLOW: dict[str, Any] = {"studies": 1000, **FEW_DRAWS}
LARGE: dict[str, Any] = {"size": 20_000, "continuous": True}
"""Studies whose draws are thinned."""
# A name ends in -prior if each study draws its true parameters from the analyst's distributions.
TOPICS = {
    "Misclassification": {
        "uncorrected": Scenario("no bias; logistic", uncorrected),
        "case-control": Scenario(
            "misclassified exposure in a case-control study", case_control, studies=2500
        ),
        "case-control-prior": Scenario(
            "differential misclassification in a case-control study",
            partial(case_control, prior=True),
        ),
        "case-control-impute": Scenario(
            "misclassified exposure, with impute=True", case_control, impute=True
        ),
        "exposure-strata": Scenario(
            "misclassified exposure, by strata", partial(misclassified, column="a", method="strata")
        ),
        "exposure-model": Scenario(
            "continuous confounder, misclassified exposure",
            partial(misclassified, column="a", continuous=True, size=1000),
            **FEW_DRAWS,
        ),
        "outcome-prior": Scenario("differential outcome; Poisson", differential_outcome),
        "outcome-model-prior": Scenario(
            "continuous confounder, misclassified outcome",
            partial(misclassified, column="y", prior=True, continuous=True, size=1000),
            **FEW_DRAWS,
        ),
        "covariate": Scenario("misclassified confounder", partial(misclassified, column="c")),
        "rare-confounder": Scenario(
            "misclassified confounder with a prevalence of 5%", rare_confounder, **FEW_DRAWS
        ),
        "predictive-values": Scenario("PPV and NPV from a validation sample", predictive_values),
        "averaged-ppv": Scenario("each arm's PPV, averaged over a strong confounder", averaged_ppv),
        "claims-prior": Scenario("PPV with sensitivity", claims),
        "three-levels": Scenario("matrix of validation counts", three_levels),
        "joint": Scenario("exposure and outcome together", joint),
        "fitted-probability": Scenario("Logit.fit to a validation sample", fitted_probability),
        "risk-difference": Scenario(
            "misclassified exposure; standardized", risk_difference, truth=0.1
        ),
        "case-control-difference": Scenario(
            "RD from sampling fractions", case_control_difference, truth=0.009
        ),
        "effect-modification": Scenario(
            "RRs of 1 and 3, misclassified outcome; standardized", effect_modification, **FEW_DRAWS
        ),
        "skewed-outcome": Scenario(
            "misclassified exposure, a skewed count; linear", skewed_outcome
        ),
    },
    "Small or sparse studies": {
        "sparse-exposure": Scenario(
            "2% cases over 10 sites, misclassified exposure", partial(sparse, column="a")
        ),
        "sparse-outcome": Scenario(
            "2% cases over 10 sites, misclassified outcome",
            partial(sparse, column="y", specificity=0.99),
            **FEW_DRAWS,
        ),
        "few-cases": Scenario(
            "about 10 detected cases in all", partial(rare_table, risk=0.002, specificity=1)
        ),
        "false-positives": Scenario(
            "five false positives to a true one", partial(rare_table, risk=0.004, specificity=0.98)
        ),
        "false-positives-prior": Scenario(
            "two false positives to a true one",
            partial(rare_table, risk=0.01, specificity=0.98, prior=True),
        ),
        "small-outcome": Scenario(
            "400 people, 7 covariates, misclassified outcome",
            partial(many_covariates, column="y", size=400, covariates=7, base=-2),
            **SLOW,
        ),
        "small-exposure": Scenario(
            "500 people, 18 covariates, misclassified exposure",
            partial(many_covariates, column="a", size=500, covariates=18, base=-2.2),
            **SLOW,
        ),
        "small-continuous": Scenario(
            "400 people, 5 covariates, misclassified exposure; linear",
            small_continuous,
            **FEW_DRAWS,
        ),
        "strong-exposure": Scenario(
            "300 people, an OR of 4.5, misclassified exposure",
            partial(strong_effect, column="a"),
            np.exp(1.5),
            **FEW_DRAWS,
        ),
        "strong-outcome": Scenario(
            "300 people, an OR of 4.5 per SD, misclassified outcome",
            partial(strong_effect, column="y", continuous=True),
            np.exp(1.5),
            **FEW_DRAWS,
        ),
        "crossed-strata": Scenario(
            "age by sex, some strata sparse; Mantel-Haenszel", crossed_strata
        ),
        "tiny-strata": Scenario("150 sites of ten people; Mantel-Haenszel", tiny_strata),
    },
    "Internal validation": {
        "validated-exposure": Scenario(
            "15% of 3,000 people validated, by outcome and measured value",
            partial(validated, column="a"),
        ),
        "validated-small": Scenario(
            "15% of 600 people validated, with a continuous confounder",
            partial(validated, column="a", size=600, continuous=True),
            **SLOW,
        ),
        "validated-alike": Scenario(
            "150 validated; differential=False",
            partial(validated, column="a", size=1500, share=0.1, differential=False),
            **SLOW,
        ),
        "validated-covariate": Scenario(
            "a confounder, 150 validated", partial(validated, column="c", share=0.05)
        ),
        "validated-outcome": Scenario("an outcome, 450 validated", partial(validated, column="y")),
        "validated-100": Scenario(
            "an outcome, 100 validated, 10 covariates", validated_among_covariates, **SLOW
        ),
        "validated-rare-outcome": Scenario(
            "two missed cases expected among those validated; Poisson", validated_rare_outcome
        ),
        "validated-cox": Scenario(
            "an exposure in a Cox model", partial(validated_over_time, column="a"), **SLOW
        ),
        "validated-events": Scenario(
            "missed and false events in a Cox model",
            partial(validated_over_time, column="y"),
            **SLOW,
        ),
    },
    "Selection, loss and missing values": {
        "selection": Scenario("selection; Mantel-Haenszel", selection),
        "selection-prior": Scenario("selection; Mantel-Haenszel", partial(selection, prior=True)),
        "loss": Scenario("loss to follow-up; standardized", lost),
        "loss-model-prior": Scenario(
            "loss to follow-up, by model; standardized", partial(lost, prior=True, method="model")
        ),
        "lost-means-prior": Scenario(
            "a continuous outcome lost, not at random; linear", lost_scores, **SLOW
        ),
        "lost-means-standardized": Scenario(
            "a continuous outcome lost, with a prior; standardized",
            partial(lost_scores, standardized=True),
            **SLOW,
        ),
        "missing-exposure-prior": Scenario(
            "an exposure that cases withhold, not at random", missing_exposure, studies=8000
        ),
        "missing-substudy": Scenario("a confounder known for a fifth", substudy, **SLOW),
        "missing-jointly": Scenario(
            "exposure and confounder both incomplete", partial(substudy, jointly=True), **SLOW
        ),
        "imputed-prior": Scenario(
            "a confounder imputed ten times, misclassified exposure",
            imputed_confounder,
            studies=1000,
            draws=500,
        ),
        "imputed-five": Scenario("half the exposures imputed five times; linear", imputed_exposure),
    },
    "Confounding and several biases": {
        "confounding": Scenario("unmeasured confounder; Poisson", confounding),
        "confounding-prior": Scenario(
            "unmeasured confounder; Poisson", partial(confounding, prior=True)
        ),
        "normal-confounder-prior": Scenario(
            "a continuous confounder and exposure, common outcome",
            partial(normal_confounder, timed=False),
            **SLOW,
        ),
        "chain": Scenario("misclassification, selection, confounding", chain),
        "chain-prior": Scenario(
            "misclassification, selection, confounding", partial(chain, prior=True)
        ),
        "chain-model": Scenario(
            "misclassification, selection, confounding, by model", partial(chain, method="model")
        ),
    },
    "Error in a continuous variable": {
        "error-stated-prior": Scenario(
            "continuous exposure and confounder, by error_sd; linear",
            partial(mismeasured, form="error_sd"),
            **SLOW,
        ),
        "error-replicates": Scenario(
            "continuous exposure and confounder, read again in a fifth; logistic",
            partial(mismeasured, form="replicates", model="logistic"),
            **SLOW,
        ),
        "error-validated-cox": Scenario(
            "continuous exposure and confounder, validated in a fifth; Cox",
            partial(mismeasured, form="validated", model="cox"),
            **SLOW,
        ),
        "error-skewed": Scenario(
            "a skewed exposure, read with error; logistic", mismeasured_skewed, **SLOW
        ),
        "error-strong-cox": Scenario(
            "an HR of 3, and a reliability of 0.67", mismeasured_strong, truth=3.0, **FEW_DRAWS
        ),
        "error-outcome": Scenario(
            "a validated continuous outcome; linear", mismeasured_outcome, **SLOW
        ),
        "error-chain": Scenario(
            "misclassified exposure, validated continuous confounder; linear",
            mismeasured_and_misclassified,
            **SLOW,
        ),
    },
    "Rates and hazards": {
        "person-time-totals": Scenario(
            "misclassified exposure, rates from totals", person_time_totals
        ),
        "person-time": Scenario("misclassified exposure, each person's time", person_time),
        "registry-rows": Scenario(
            "misclassified exposure; some 160 cases in 24 age bands", registry_rows, **FEW_DRAWS
        ),
        "missed-events": Scenario("missed cases are followed to the end", missed_events),
        "confounded-rates": Scenario(
            "unmeasured confounder; everyone has the event", confounded_rates
        ),
        "cox-exposure-rising": Scenario(
            "misclassified exposure, rising hazard", partial(cox_exposure, shape=2), **SLOW
        ),
        "cox-exposure-falling": Scenario(
            "misclassified exposure, falling hazard", partial(cox_exposure, shape=0.5), **SLOW
        ),
        "cox-as-treated": Scenario(
            "misclassified exposure; the exposed are censored eight times as fast",
            as_treated,
            **SLOW,
        ),
        "cox-missed-falling": Scenario(
            "missed events, falling hazard", partial(cox_events, shape=0.5), **SLOW
        ),
        "cox-false-rising": Scenario(
            "missed and false events, rising hazard",
            partial(cox_events, shape=2, false_rate=0.002),
            **SLOW,
        ),
        "cox-confounder-prior": Scenario(
            "a confounder at baseline, rising hazard", partial(cox_confounder, shape=1.5), **SLOW
        ),
        "normal-confounder-cox-prior": Scenario(
            "a continuous confounder, common event", partial(normal_confounder, timed=True), **SLOW
        ),
        "risks-of-dropouts": Scenario(
            "informative censoring; RR by a horizon",
            risks_of_dropouts,
            (0.7 * 0.4 + 0.3 * (1 - 0.6 ** (25 / 9))) / 0.2,
            **FEW_DRAWS,
        ),
        # The truth is the limit of Cox regression with nobody lost from view, by integration.
        "delayed-effect": Scenario(
            "informative censoring under a delayed effect; Cox", delayed_effect, 0.5921, **FEW_DRAWS
        ),
    },
    "Competing events and several rows": {
        "competing-exposure": Scenario(
            "competing deaths, misclassified exposure; Cox", competing_exposure, **SLOW
        ),
        "competing-confounder-prior": Scenario(
            "a confounder of both causes; Cox", competing_confounder, **SLOW
        ),
        "competing-cause-prior": Scenario("the wrong cause; Fine-Gray", wrong_cause, **SLOW),
        "competing-missed": Scenario(
            "events missed before a death; RR by a horizon",
            missed_before_death,
            incidence_by_36(0.02, 0.015) / incidence_by_36(0.01, 0.015),
            **SLOW,
        ),
        "competing-lost": Scenario(
            "the lost go on to either event; RR by a horizon",
            lost_before_death,
            (0.7 * incidence_by_36(0.02, 0.015) + 0.3 * incidence_by_36(0.06, 0.015))
            / incidence_by_36(0.01, 0.015),
            **SLOW,
        ),
        "rows-exposure": Scenario(
            "yearly rows, with a misclassified exposure that starts later",
            partial(starting_later, column="a"),
            **SLOW,
        ),
        "rows-missed": Scenario(
            "yearly rows, missed events", partial(starting_later, column="y"), **SLOW
        ),
        "recurrent-missed-prior": Scenario(
            "missed recurrences in 300 people of unequal frailty",
            partial(recurrences, confounded=False),
            **SLOW,
        ),
        "recurrent-confounder-prior": Scenario(
            "missed recurrences, and a confounder at baseline",
            partial(recurrences, confounded=True),
            **SLOW,
        ),
    },
    "Propensity weights and matching": {
        "propensity-exposure": Scenario(
            "propensity weights, misclassified exposure; Poisson", propensity, **SLOW
        ),
        "propensity-confounder-prior": Scenario(
            "overlap weights, unmeasured confounder",
            partial(propensity, to="overlap", hidden=True),
            **SLOW,
        ),
        "propensity-cox": Scenario(
            "propensity weights, missed events; marginal HR",
            partial(propensity_over_time, horizon=False),
            **SLOW,
        ),
        "propensity-horizon": Scenario(
            "propensity weights, missed events; RR by a horizon",
            partial(propensity_over_time, horizon=True),
            1 + np.exp(-0.5),
            **SLOW,
        ),
        "propensity-strata": Scenario(
            "50 strata of the score, misclassified exposure",
            partial(propensity, to="exposed", strata=50),
            **SLOW,
        ),
        "matched-pairs": Scenario(
            "400 pairs, recall bias", partial(matched_sets, sets=400, controls=1)
        ),
        "matched-chain-prior": Scenario(
            "500 sets of four; recall bias, selection, confounding",
            partial(matched_sets, sets=500, controls=3, chain=True),
            **SLOW,
        ),
        "matched-cox": Scenario("400 families of three, misclassified exposure", siblings),
    },
    "Clusters, surveys and prevalence": {
        "weights": Scenario("misclassified exposure, weights of 1 to 12", weights),
        "clusters-100": Scenario(
            "misclassified outcome, exposure by clinic; 100 clinics", partial(clusters, number=100)
        ),
        "clusters-30": Scenario(
            "misclassified outcome, exposure by clinic; 30 clinics", partial(clusters, number=30)
        ),
        "clusters-12": Scenario(
            "misclassified outcome, exposure by clinic; 12 clinics", partial(clusters, number=12)
        ),
        "clusters-5-exposed": Scenario(
            "misclassified outcome; 5 of 40 clinics exposed",
            partial(clusters, number=40, exposed=5),
        ),
        "clusters-unequal": Scenario(
            "misclassified outcome; 40 clinics of very unequal size",
            partial(clusters, number=40, spread=0.7),
        ),
        "survey-strata": Scenario("15 strata of two clusters, misclassified outcome", survey),
        "survey-prevalence": Scenario(
            "15 strata of two clusters; a prevalence of 22.5%",
            partial(survey, one_group=True),
            truth=0.225,
        ),
        "prevalence": Scenario(
            "a prevalence of 10% in 1,000 people, test error",
            partial(seroprevalence, size=1000, true=0.1),
            truth=0.1,
        ),
        "prevalence-near-false": Scenario(
            "a prevalence of 0.5%, which is also the false-positive rate",
            partial(seroprevalence, size=1000, true=0.005),
            truth=0.005,
        ),
        "prevalence-near-false-prior": Scenario(
            "a prevalence of 0.5% in 3,000 people, with test error and selection",
            partial(seroprevalence, size=3000, true=0.005, prior=True),
            truth=0.005,
        ),
        "prevalence-weights": Scenario(
            "1.25% in 1,000 people, a tenth of them with a weight of 20",
            few_heavy_cases,
            truth=0.0125,
        ),
    },
    "Formulas on an estimate": {
        "selection-formula-prior": Scenario(
            "formula on a fitted OR", partial(selection, prior=True, formula=True)
        ),
        "confounding-formula-prior": Scenario(
            "formula on a published RR", partial(confounding, prior=True, formula=True)
        ),
        "attenuation": Scenario("slope from a validation sample; linear", attenuation),
        "negative-control": Scenario("formula with an estimated control", negative_control),
        "controls-5": Scenario(
            "five negative controls, whose log biases have an SD of 0.2",
            partial(negative_controls, number=5),
            studies=4000,
        ),
        "controls-10": Scenario(
            "ten negative controls, whose log biases have an SD of 0.2",
            partial(negative_controls, number=10),
            studies=4000,
        ),
        "controls-40": Scenario(
            "40 negative controls, whose log biases have an SD of 0.2",
            partial(negative_controls, number=40),
            studies=4000,
        ),
        "controls-10-alike": Scenario(
            "ten controls that share one bias",
            partial(negative_controls, number=10, spread=0),
            studies=4000,
        ),
    },
    "Contrasts and pools": {
        "subgroup-prior": Scenario(
            "misclassified exposure; the OR in a third of 2,400 people",
            partial(subgroups, column="a"),
            **SLOW,
        ),
        "contrast-prior": Scenario(
            "misclassified outcome; the ratio of two subgroups' ORs",
            partial(subgroups, column="y", contrast=True),
            **SLOW,
        ),
        "contrast-clusters": Scenario(
            "misclassified exposure; two subgroups in the same 40 clusters; linear",
            contrast_in_clusters,
            **SLOW,
        ),
        "pool-prior": Scenario(
            "twelve published ratios that share one bias; random effects", pooled
        ),
        "pool-records-prior": Scenario(
            "six cohorts that share one sensitivity; random effects", pooled_records, **SLOW
        ),
    },
    "Thinned draws": {
        "large-exposure": Scenario(
            "20,000 people; misclassified exposure",
            partial(misclassified, column="a", **LARGE),
            studies=1000,
            draws=500,
        ),
        "large-outcome-prior": Scenario(
            "20,000 people; misclassified outcome",
            partial(misclassified, column="y", prior=True, **LARGE),
            studies=500,
            draws=500,
        ),
        "large-validated": Scenario(
            "20,000 people; an exposure, validated in 15%",
            partial(validated, column="a", **LARGE),
            studies=500,
            draws=500,
        ),
        "large-households": Scenario(
            "7,000 households, misclassified exposure; propensity weights",
            large_households,
            studies=500,
            draws=500,
        ),
        "large-cox-chain-prior": Scenario(
            "12,000 people; misclassified exposure, loss and a confounder; Cox",
            large_cox_chain,
            studies=400,
            **FEW_DRAWS,
        ),
    },
}
SCENARIOS = {name: each for topic in TOPICS.values() for name, each in topic.items()}
