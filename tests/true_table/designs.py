"""Ways to sample a population. To add one, write a class and list it in DESIGNS."""

import itertools

import numpy as np

import pandas_qba as qba
from tests.true_table import biases
from tests.true_table.parameters import Grouped
from tests.true_table.populations import COVARIATES, LOST, draw_population, pick, require, total


class Cohort:
    """Everyone has the same chance of being sampled."""

    biases = biases.BIASES
    methods = ("auto", "strata", "model")
    calls = ()  # Those that undo the sampling.
    every_level = False  # Whether its studies name only the reference.

    def __init__(self, random):
        self.population = draw_population(random)

    def sample(self, table):
        """Return the share of each cell in the sample, and any weights."""
        return table

    def recorded_study(self, table, people):
        """Return the study of a biased table, ready for the corrections."""
        return self._study(self._counted(table, people), self.population.covariates)

    def true_study(self, people):
        """Return the study of the true table. It has no corrections, so it can have limits."""
        population = self.population
        frame = self._counted(population.truth, people)
        return self._study(frame, population.covariates + population.confounders)

    def _counted(self, table, people):
        frame = self.sample(table)
        count = people * frame["share"] / frame["share"].sum()
        # Only whole people have limits, and among so many the rounding is lost.
        frame = frame.assign(count=count.round() if people > 1e8 else count)
        return frame.where(frame != LOST).infer_objects()

    def _study(self, frame, covariates, **options):
        options["missing"] = "keep"
        if "weight" in frame:
            options["weight"] = "weight"
        if not self.population.has_risks:
            options["design"] = "case-control"
        if len(self.population.levels["exposure"]) > 2:
            options["exposed"], options["reference"] = self.population.contrast
            if self.every_level:
                del options["exposed"]
        return qba.Study(frame, "exposure", "outcome", covariates, count="count", **options)


class CohortWithScore(Cohort):
    """The outcome is a quantity."""

    def __init__(self, random):
        self.population = draw_population(random, "score")


class Survey(Cohort):
    """People are sampled unequally, and weighted back."""

    def __init__(self, random):
        super().__init__(random)
        self.columns = pick(random, [["exposure"], self.population.covariates[:1]])
        self.weights = Grouped.drawn(random, self.population.table, self.columns, 1, 4)
        # The unit of the weights must not pass for the size of the study.
        self.unit = pick(random, [0.001, 1, 1000])

    def sample(self, table):
        require((table[self.columns] != LOST).all(axis=None))
        weight = self.weights.of(table)
        return table.assign(share=table["share"] / weight, weight=weight * self.unit)


class StratifiedSurvey(Survey):
    """The same, with the groups that were sampled alike named as strata."""

    def sample(self, table):
        return (
            super().sample(table).assign(stratum=lambda frame: frame["weight"].rank(method="dense"))
        )

    def _study(self, frame, covariates):
        return super()._study(frame, covariates, sampling_strata="stratum")


class OneGroup(Cohort):
    """Only the prevalence is wanted, and the exposure is one more covariate."""

    biases = tuple(
        bias
        for bias in biases.BIASES
        if bias is not biases.selection_of_four_cells and "confounder" not in bias.__name__
    )

    def __init__(self, random):
        super().__init__(random)
        self.population.compares = False

    def _study(self, frame, covariates):
        return qba.Study(
            frame, None, "outcome", ["exposure", *covariates], count="count", missing="keep"
        )


class CaseControl(Cohort):
    """Controls are sampled by their true outcome, at a fraction that nobody knows."""

    def __init__(self, random):
        super().__init__(random)
        population, table = self.population, self.population.table
        fraction = np.where(table["outcome"] == 1, 1, random.uniform(0.2, 0.5))
        population.truth = population.table = table.assign(share=table["share"] * fraction)
        population.has_risks = False


class CaseControlWithFractions(Cohort):
    """Controls are sampled by their recorded outcome, at a known fraction."""

    def __init__(self, random):
        super().__init__(random)
        self.fractions = Grouped(["outcome"], {(1,): 0.9, (0,): random.uniform(0.15, 0.4)})
        cases, controls = self.fractions.values.values()
        self.calls = [("sampling_fractions", [], {"cases": cases, "controls": controls})]

    def sample(self, table):
        require((table["outcome"] != LOST).all())
        fraction = self.fractions.of(table)
        return table.assign(share=table["share"] * fraction, weight=1 / fraction)

    def recorded_study(self, table, people):
        frame = self._counted(table, people).drop(columns="weight")
        return self._study(frame, self.population.covariates, design="case-control")


class MatchedSets(Cohort):
    """Each case has controls from its region, which the study knows only through the sets.

    Every combination of their exposures is a set, weighted by its chance. The odds ratio is the
    same in all regions, so that the true table needs no sets.
    """

    biases = (
        biases.errors_alike_for_everyone,
        biases.errors_by_group,
        biases.matrix_of_errors,
        biases.selection_of_four_cells,
        biases.confounder_by_odds_ratio,
    )
    methods = ("auto",)

    def __init__(self, random):
        population = draw_population(random, covariates={"region": COVARIATES["region"]})
        table, self.controls = population.table, pick(random, [1, 2, 3])
        exposure = table["exposure"].map(population.levels["exposure"].index)
        log_share = random.uniform(0.3, 0.9) * exposure * table["outcome"]
        for column in ("exposure", "outcome"):
            log_share += Grouped.drawn(random, table, ["region", column], -1, 1).of(table)
        population.truth = population.table = table.assign(share=np.exp(log_share))
        population.has_risks, self.population = False, population

    def sample(self, table):
        for correction in self.population.corrections:
            require(correction.changes in ([], ["exposure"]))
            require("exposure" not in getattr(correction.keywords.get("odds_ratio"), "columns", []))
        return table

    def recorded_study(self, table, people):
        table = table.assign(chance=table["share"] / total(table, ["region", "outcome"]))
        sets = []
        for _, region in table.groupby("region"):
            case, control = (region.index[region["outcome"] == value] for value in (1, 0))
            sets += itertools.product(case, *[control] * self.controls)
        frame = table.loc[np.ravel(sets)].assign(set=np.repeat(range(len(sets)), 1 + self.controls))
        frame["weight"] = frame.groupby("set")["chance"].transform("prod").to_numpy()
        return self._study(frame.assign(count=1), [], matched="set")


class PersonTime(Cohort):
    """Only the totals of cases and person-time are known."""

    methods = ("auto", "strata")  # Totals hold no people to model.

    def __init__(self, random):
        strata = pick(random, [{}, {"stratum": [0, 1]}, {"stratum": [0, 1, 2, 3, 4]}])
        self.population = draw_population(random, "rate", strata)
        require(self.population.levels["exposure"] == [0, 1])

    def recorded_study(self, table, people):
        strata = self.population.covariates
        counts = self._counted(table, people).set_index(["exposure", "outcome", *strata])
        counts = counts["count"].sort_index()
        return qba.from_counts(
            exposed_cases=counts[1, 1],
            unexposed_cases=counts[0, 1],
            exposed_time=counts[1, 0],
            unexposed_time=counts[0, 0],
        )

    def _study(self, frame, covariates):
        # from_counts() has no room for a confounder, so the truth is given as records, in which
        # the cases have next to no time.
        frame = frame.astype(dict.fromkeys(covariates, "category"))
        frame["time"] = np.where(frame["outcome"] == 1, 1e-9, 1)
        return super()._study(frame, covariates, time="time")


class RegistryRows(PersonTime):
    """Each row has the cases and the person-time of a cell, in any number of covariates."""

    def __init__(self, random):
        self.population = draw_population(random, "rate")

    def recorded_study(self, table, people):
        cells = self._counted(table, people).drop(columns="share")
        keys = [column for column in cells if column not in ("outcome", "count")]
        # Cases must be whole, so they are held in millionths of a row.
        amounts = (cells.set_index([*keys, "outcome"])["count"] * 1e6).unstack().round()
        rows = amounts.rename(columns={1: "outcome", 0: "time"}).reset_index().assign(count=1e-6)
        return Cohort._study(self, rows, self.population.covariates, time="time", totals=True)

    def _study(self, frame, covariates):
        frame = frame.assign(time=np.where(frame["outcome"] == 1, 1e-9, 1))
        return Cohort._study(self, frame, covariates, time="time")


DESIGNS = [
    Cohort,
    CohortWithScore,
    Survey,
    StratifiedSurvey,
    CaseControl,
    CaseControlWithFractions,
    PersonTime,
]
RARE_DESIGNS = [RegistryRows, OneGroup, MatchedSets]
"""Those that few biases suit, and that are therefore run on their own."""
