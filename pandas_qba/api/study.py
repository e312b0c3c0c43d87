"""Records, the roles of their columns, and a list of corrections."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, ParamSpec, TypeVar

import pandas as pd

from pandas_qba.analysis.estimators.cox import Cox
from pandas_qba.analysis.estimators.custom import Function
from pandas_qba.analysis.estimators.fine_gray import FineGray
from pandas_qba.analysis.estimators.mantel_haenszel import MantelHaenszel
from pandas_qba.analysis.estimators.prevalence import Prevalence
from pandas_qba.analysis.estimators.regression import Regression
from pandas_qba.analysis.matched.rules import check_within_sets
from pandas_qba.analysis.risk_curves import RiskCurves
from pandas_qba.api import frames
from pandas_qba.api.estimating import Estimated, estimate, functions, risk_bands, standardizations
from pandas_qba.api.rosenbaum import RosenbaumBounds
from pandas_qba.base.wording import flag, one_form
from pandas_qba.base.work import working
from pandas_qba.columns.foreign import as_pandas
from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.confounding.statements import UNNAMED, read_confounding
from pandas_qba.corrections.loss_to_follow_up.statements import read_loss
from pandas_qba.corrections.measurement_error.statements import read_measurement_error
from pandas_qba.corrections.misclassification.reading import (
    read_cause,
    read_misclassification,
    require_differential,
)
from pandas_qba.corrections.misclassification.validated import read_validation
from pandas_qba.corrections.missing_values import read_missing_values
from pandas_qba.corrections.order import in_order
from pandas_qba.corrections.selection import read_fractions, read_selection
from pandas_qba.corrections.spell_rules import check_over_spells
from pandas_qba.display import describe
from pandas_qba.display.document import Block, Shown
from pandas_qba.errors import ParameterError, warn
from pandas_qba.propensity.weighting import Weighting
from pandas_qba.records.data import StudyData
from pandas_qba.records.distributed import DistributedData, is_dask_frame
from pandas_qba.records.imputations import (
    averaged,
    in_each,
    read_data_sets,
    refuse_unnamed,
    require_same_levels,
    stacked,
)
from pandas_qba.records.roles import Roles, read_roles
from pandas_qba.working_models.method import Method

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _read(frame: Any, roles: Roles) -> list[StudyData]:
    """Read a frame as the one data set of a study, or as its imputed ones."""
    is_pandas = isinstance(frame, pd.DataFrame)
    if roles.imputation is None:
        refuse_unnamed(frame)
        return [(StudyData if is_pandas else DistributedData)(frame, roles)]
    if not is_pandas:
        raise ParameterError("imputation= needs the data sets in memory. Call .compute() first.")
    return read_data_sets(frame, roles)


class Study(Shown):
    """Records, the roles of their columns, and the corrections so far.

    A study never changes: each method returns a new one. It keeps its own copy of the data.

    Corrections are a set, and may be written in any order. In their parameters, a column's name
    means its true value, and ``<column>_measured`` what was recorded.

    Parameters
    ----------
    data : pandas, polars or Dask DataFrame, or Arrow table
        One row per person, or per `count` people; several for each `id`; or rows of `totals`.
    exposure, outcome : label
        The columns to compare. A study of one group, for `prevalence`, has None as its exposure.
    covariates : label or list of labels
        Taken literally. Numeric columns enter models linearly, and all others as factors.
    terms : str, optional
        A right-hand side such as ``"sex + bs(age, df=4)"``, which every model adds to the
        covariates, less anything that it already spans. A column named only here counts as a
        covariate, and enters as written. They cannot hold the exposure. ``Q(3)`` is the column
        named 3.
    exposed, reference, case : optional
        Which label is which. Not needed for bool, 0/1, yes/no, true/false, case/control,
        exposed/unexposed, checked/unchecked or positive/negative. With three or more levels of
        exposure, name the `reference`: each estimator then gives `Estimates`, with a row for every
        other level, unless one is named as `exposed`.
    competing : label or list of labels, optional
        With `time`: the values of the outcome that are competing events, such as death from other
        causes. The one value left beside these and the `case` is censoring.
    per : float, optional
        Declares the exposure continuous: the effect is per this many units.
    count : label, optional
        The number of people that each row stands for.
    weight : label, optional
        Sampling weights. They never change the sample size. For weights that balance the
        exposed and the unexposed, use `propensity_weights`.
    cluster : label, optional
        Groups that are resampled whole. Limits allow for how few the estimate rests on.
    matched : label, optional
        Matched sets, which are resampled whole. `logistic` is then conditional, and
        `mantel_haenszel` and `cox` stratify by set.
    sampling_strata : label, optional
        The strata of a survey, within which its clusters, or else its people, were drawn. Limits
        then use t on clusters minus strata degrees of freedom.
    time : label, optional
        Each person's follow-up time, or each row's person-time. Durations count in days.
        If follow-up is unequal, estimators that count cases without regard to time are refused.
    entry : label, optional
        When follow-up starts, on the scale of `time`, which is then when it ends. A person is at
        risk over (entry, time].
    id : label, optional
        The person, where follow-up comes in several rows that do not overlap. People are then
        counted, corrected and resampled whole. Exposure and covariates may change from row to
        row, and events may recur.
    imputation : label, optional
        The number of each row's data set, in a long frame of imputed ones. Number 0 is left out if
        it is the incomplete original. Each is corrected and analysed, and the estimates are
        combined by Rubin's rules. Tables are averaged, and `records` are stacked. Any gap that no
        step fills is refused, unless `missing` is "drop" or "keep".
    totals : bool
        True if the rows are not people: the outcome is then a row's number of cases, which is
        taken as Poisson, and `time` is its person-time.
    design : {"cohort", "case-control", "cross-sectional"}
        A cross-sectional study is analysed as a cohort is, and its "RR" comes back as a prevalence
        ratio, "PR".
        A case-control study resamples cases and controls apart, and refuses whatever needs risks.
        With `sampling_fractions`, risks are allowed and everyone is resampled together.
    missing : {"warn", "drop", "raise", "keep"}
        What to do about incomplete records. Those that lack only the outcome wait until the
        estimator, since `loss_to_follow_up` may use them. With "keep", so do those that lack the
        exposure or a covariate, for `missing_values`. Any that are still incomplete then are left
        out with a warning. People without an outcome whose `time` ended early are censored then,
        with a warning even under "drop".
    labels : dict, optional
        The words for each column in printouts, figures and reports, such as
        ``{"rel": "relapse"}``. Write them as they would stand within a sentence. For a yes/no
        column the phrase names the "yes", and for other numeric codes the exposed or the cases.

    Notes
    -----
    A doubtful column is refused, as is 0/1/9, text that mixes numbers with words, or a covariate
    that looks like an identifier. If such values are real categories, use ``.astype("category")``.

    A model may have 500 coefficients, and corrections may split the distinct records into 50
    million rows. Work that needs more memory than is free is refused before it starts, although a
    container's limit is not seen.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> study = qba.Study(qba.datasets.cohort(seed=1), "treated", "event", ["smoker"])
    >>> round(study.logistic().value, 1)
    1.9
    """

    _elsewhere: ClassVar = dict.fromkeys(
        ["simulate", "summary", "evalue", "plot", "report", "value"],
        "Call an estimator first, such as .logistic().",
    )

    _statements: tuple[Correction, ...] = ()
    """The corrections as they were written. The chain holds them as they apply."""
    _doubts: tuple[str, ...] = ()

    def __init__(
        self,
        data: Any,
        exposure: Hashable | None,
        outcome: Hashable,
        covariates: Any = (),
        *,
        terms: str | None = None,
        exposed: Any = None,
        reference: Any = None,
        per: float | None = None,
        case: Any = None,
        competing: Any = None,
        count: Hashable | None = None,
        weight: Hashable | None = None,
        cluster: Hashable | None = None,
        matched: Hashable | None = None,
        sampling_strata: Hashable | None = None,
        time: Hashable | None = None,
        entry: Hashable | None = None,
        id: Hashable | None = None,
        imputation: Hashable | None = None,
        totals: bool = False,
        design: str = "cohort",
        missing: str = "warn",
        labels: Mapping[Any, str] | None = None,
    ) -> None:
        if isinstance(data, pd.DataFrame) or not is_dask_frame(data):
            data = as_pandas(data, "A study")
        roles = read_roles(
            data.columns,
            data.index.names if isinstance(data, pd.DataFrame) else [],
            exposure,
            outcome,
            covariates,
            terms=terms,
            exposed=exposed,
            reference=reference,
            per=per,
            case=case,
            competing=competing,
            count=count,
            weight=weight,
            cluster=cluster,
            matched=matched,
            sampling_strata=sampling_strata,
            time=time,
            entry=entry,
            id=id,
            imputation=imputation,
            totals=totals,
            design=design,
            missing=missing,
            labels=labels,
        )
        with working("Reading the records"):
            self._chains = [Chain(each) for each in _read(data, roles)]
        if (left_out := self._chain.data.left_out) and roles.missing == "warn":
            warn(f"{left_out} and are left out. Pass missing='drop' to do so quietly.")

    @classmethod
    def _of(cls, chains: list[Chain]) -> Study:
        study = cls.__new__(cls)
        study._chains = chains
        return study

    @property
    def _chain(self) -> Chain:
        """That of the first data set, against which statements are read."""
        return self._chains[0]

    def _in_each(self, work: Callable[[Chain], Result]) -> list[Result]:
        return in_each(self._chain.roles, self._chains, work)

    def _with(self, statement: Correction) -> Study:
        data_sets = [chain.data for chain in self._chains]
        require_same_levels(data_sets, [*statement.corrects, *statement.fills])
        return self._arranged((*self._statements, statement), self._chain.weighting)

    def _arranged(self, statements: tuple[Correction, ...], weighting: Weighting | None) -> Study:
        """Put the statements in order, lay them over the data, and warn of anything new."""
        steps = in_order(statements, self._chain.data)
        study = self._of([Chain(chain.data, steps, weighting) for chain in self._chains])
        study._in_each(check_within_sets)
        study._in_each(check_over_spells)
        study._statements, study._doubts = statements, tuple(study._in_each(Chain.check)[0])
        for doubt in study._doubts:
            if doubt not in self._doubts:
                warn(doubt)
        return study

    def misclassification(
        self,
        column: Any,
        *,
        sensitivity: Any = None,
        specificity: Any = None,
        false_positive_rate: Any = None,
        ppv: Any = None,
        npv: Any = None,
        probability: Any = None,
        matrix: Any = None,
        validated: Any = None,
        differential: bool = True,
        counts: bool = False,
        positive: Any = None,
        constant: str | None = None,
        method: str = "auto",
        terms: str | None = None,
    ) -> Study:
        """Correct the exposure, the outcome or a covariate for error in its measurement.

        Each record is split over its possible true values by Bayes' rule, with the prevalence p
        of the true value given the study's other variables, which solves
        P(measured positive) = (1 - specificity) + (sensitivity + specificity - 1) p.

        Where the outcome ends each person's `time`, a false event is censored, a true one is
        weighted by 1 / sensitivity, and an event-free record by (1 - F) / (1 - sensitivity F),
        with F the true risk over its follow-up. A record with a competing event counts as
        event-free; for the wrong kind of event, see `misclassified_cause`. Where events recur,
        only they are weighted.

        With `id`, a column that never changes within a person is misclassified once for each
        person, and any other once for each row.

        If some of the study's own people were `validated`, they keep their true value, and the
        others get P(true | measured, the other variables) by maximum likelihood.

        Parameters
        ----------
        column : label or list of labels
            A list is corrected jointly. `sensitivity` and `specificity` are then dicts by column,
            in which a ``By`` on another of the columns means its true value.
        sensitivity, specificity : parameter
            P(measured positive | truly positive) and P(measured negative | truly negative).
        false_positive_rate : parameter
            In place of `specificity`, for an outcome with `time`: false events per unit of it.
        ppv, npv : parameter
            Predictive values, in place of those two. Or `ppv` with `sensitivity`: true positives
            are then observed positives x ppv / sensitivity.
        probability : parameter
            Each record's chance of being truly positive. Here alone, `column` itself means what
            was recorded.
        matrix : pandas.DataFrame, or By of them
            P(measured | true) for any number of levels, with true levels as rows. It also serves
            an exposure with `per` that has a few numeric levels, and then corrects the trend.
        validated : label, or list of labels for a list of columns
            In place of all those: a column with the true value where it was checked, and NaN
            elsewhere. Who was checked may depend on the measured value, the outcome and the
            covariates. Every resample estimates the errors again.
        differential : bool
            With `validated`: False fits one set of error rates for everyone.
        counts : bool
            Whether `matrix` holds validation counts, whose rows are drawn as Dirichlet.
        positive : optional
            The positive label of a covariate; a dict by column for several.
        constant : {"accuracy", "predictive_values"}, optional
            What is the same for everyone in a group that shares a `ppv`: by default the sensitivity
            and specificity that give the group that average, or else the predictive values
            themselves. A value for each record is always that record's own.
        method : {"auto", "strata", "model"}
            Whether p comes from each stratum or from a logistic model.
        terms : str, optional
            The whole right-hand side of that model, which then has no prior. Its columns are true
            if already corrected, and otherwise recorded.

        Returns
        -------
        Study

        Notes
        -----
        `validated` needs ``differential=True`` for a list of columns, or an outcome with `time`.
        That needs some validated people among any who are lost or incomplete. If there are none,
        give the step that fills them in a ``By`` on ``<column>_measured``. Of two columns that are
        validated in separate calls, the second learns only from people validated for both.

        References
        ----------
        Fox, Lash and Greenland (2005), International Journal of Epidemiology 34:1370.
        https://doi.org/10.1093/ije/dyi184

        Magder and Hughes (1997), American Journal of Epidemiology 146:195.
        https://doi.org/10.1093/oxfordjournals.aje.a009251

        Lyles and Lin (2010), Statistics in Medicine 29:2297.
        https://doi.org/10.1002/sim.3971

        Lyles, Tang, Superak and others (2011), Epidemiology 22:589.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.from_counts(
        ...     exposed_cases=215, unexposed_cases=1449,
        ...     exposed_noncases=668, unexposed_noncases=4296,
        ... )
        >>> corrected = study.misclassification("exposure", sensitivity=0.78, specificity=0.99)
        >>> round(corrected.logistic().value, 3)
        0.949
        """
        keywords = {
            "sensitivity": sensitivity,
            "specificity": specificity,
            "false_positive_rate": false_positive_rate,
            "ppv": ppv,
            "npv": npv,
            "probability": probability,
            "matrix": matrix,
            "validated": validated,
        }
        data, working = self._chain.data, Method.read(method, terms)
        differential, counts = flag("differential", differential), flag("counts", counts)
        if validated is not None:
            stated = {
                **keywords,
                "counts": counts or None,
                "positive": positive,
                "constant": constant,
            }
            one_form("With validated=, misclassification", stated, [["validated"]])
            return self._with(read_validation(data, column, validated, differential, working))
        require_differential(differential)
        return self._with(
            read_misclassification(data, column, keywords, counts, positive, constant, working)
        )

    def misclassified_cause(
        self,
        *,
        sensitivity: Any = None,
        specificity: Any = None,
        ppv: Any = None,
        npv: Any = None,
        validated: Hashable | None = None,
        differential: bool = True,
        constant: str | None = None,
        method: str = "auto",
        terms: str | None = None,
    ) -> Study:
        """Correct which event ended follow-up, as when deaths were given the wrong cause.

        Each record with the event or a competing one is split over the two, and keeps its time.
        Among those records, the chance p that the true cause is the case solves
        P(recorded as the case) = (1 - specificity) + (sensitivity + specificity - 1) p, given the
        exposure, the covariates and the time.

        Parameters
        ----------
        sensitivity, specificity : parameter
            The shares of true cases, and of true competing events, that were recorded as such.
        ppv, npv : parameter
            In their place, the shares of recorded cases, and of recorded competing events, that
            are true. Or `ppv` with `sensitivity`.
        validated : label
            In place of all those: a column with the true outcome where it was checked, under the
            outcome's own labels, and NaN elsewhere.
        differential, constant, method, terms : optional
            As for `misclassification`.

        Returns
        -------
        Study

        References
        ----------
        Bakoyannis and Yiannoutsos (2015), PLoS One 10:e0137454.
        https://doi.org/10.1371/journal.pone.0137454

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> deaths = pd.DataFrame(
        ...     {"smoker": [1, 1, 1, 0, 0, 0], "cause": ["cancer", "other", "alive"] * 2,
        ...      "years": [1, 1, 2] * 2, "n": [170, 130, 700, 100, 200, 700]}
        ... )
        >>> study = deaths.qba.study(
        ...     "smoker", "cause", time="years", count="n", case="cancer", competing="other"
        ... )
        >>> corrected = study.misclassified_cause(sensitivity=0.8, specificity=0.9)
        >>> round(corrected.standardize("RR", at=2).value, 1)
        2.0
        """
        keywords = {
            "sensitivity": sensitivity,
            "specificity": specificity,
            "ppv": ppv,
            "npv": npv,
            "validated": validated,
        }
        working, differential = Method.read(method, terms), flag("differential", differential)
        return self._with(read_cause(self._chain.data, keywords, differential, constant, working))

    def missing_values(
        self, columns: Any, *, odds_ratio: Any = 1, method: str = "auto", terms: str | None = None
    ) -> Study:
        """Fill in a discrete exposure or covariates, in a study made with ``missing="keep"``.

        Each incomplete record is split over the values that it may have. Its odds of each are
        those of complete records with the same outcome and other variables, times `odds_ratio`.
        This also serves a confounder that was measured only in a substudy.

        Parameters
        ----------
        columns : label or list of labels
            A list is filled in jointly, by maximum likelihood.
        odds_ratio : parameter, or dict of them by column
            Multiplies the odds of being positive, or of each level but the reference, among the
            people who lack the value. 1 is missing at random. ``By`` on the column itself gives
            each level its own multiplier. Beside stated misclassification, it is about recorded
            values, unless it varies by the true one. A covariate's reference is its first level.
        method : {"auto", "strata", "model"}
            Whether the odds come from each stratum or from a logistic model.
        terms : str, optional
            The whole right-hand side of that model.

        Returns
        -------
        Study

        Notes
        -----
        A correction that comes before this one treats "missing" as one more level, whose key in a
        ``By`` is None. So does an earlier call that cannot be joined with this one, as with its own
        `terms`, which is another assumption than missing at random.

        References
        ----------
        Ibrahim (1990), Journal of the American Statistical Association 85:765.
        https://doi.org/10.1080/01621459.1990.10474938

        Little (1993), Journal of the American Statistical Association 88:125.
        https://doi.org/10.1080/01621459.1993.10594302

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> people = pd.DataFrame(
        ...     {"y": [1] * 3 + [0] * 3, "x": [1, 0, None] * 2, "n": [60, 140, 50, 150, 650, 100]}
        ... )
        >>> study = people.qba.study("x", "y", count="n", missing="keep")
        >>> filled = study.missing_values("x", odds_ratio=qba.By("y", {1: 3, 0: 1}))
        >>> round(filled.logistic().value, 2)
        2.36
        """
        return self._with(
            read_missing_values(self._chain.data, columns, odds_ratio, Method.read(method, terms))
        )

    def measurement_error(
        self,
        columns: Any,
        *,
        error_sd: Any = None,
        reliability: Any = None,
        replicates: Any = None,
        validated: Any = None,
    ) -> Study:
        """Correct a regression for error in a continuous exposure, covariate or outcome.

        With the covariance S of the regressors and E of their errors, the coefficients b of
        `linear` become inverse(S - E) S b. `logistic` and `cox` solve the conditional score, and
        `poisson` the corrected score, which hold for normal errors whatever the distribution of
        the true values. Other estimators are refused.

        Parameters
        ----------
        columns : label or list of labels
            For several, each argument below is a dict by column. Give one of the four.
        error_sd : parameter
            The standard deviation of the error.
        reliability : parameter
            The share of the measurement's total variance that is true, in the population: after
            any selection is undone, or else among the controls of a case-control study.
        replicates : label or list of labels
            Further readings, which are averaged with the first. People may lack any of them.
        validated : label
            The true value, where it is known. It is regressed on the measurement and the other
            regressors, and predicted for everyone. Only this can correct the outcome. The estimate
            is in its units. Who has it may depend on the recorded values and on the outcome.

        Returns
        -------
        Study

        References
        ----------
        Rosner, Spiegelman and Willett (1990), American Journal of Epidemiology 132:734.
        https://doi.org/10.1093/oxfordjournals.aje.a115715

        Carroll and others (2006), Measurement Error in Nonlinear Models, chapters 4 and 7.
        https://doi.org/10.1201/9781420010138

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> diet = pd.DataFrame({"salt": [4, 6, 8, 10, 12], "pressure": [120, 124, 122, 128, 128]})
        >>> study = diet.qba.study("salt", "pressure", per=1)
        >>> round(study.linear().value, 2)
        1.0
        >>> round(study.measurement_error("salt", reliability=0.8).linear().value, 2)
        1.25
        """
        keywords = {
            "error_sd": error_sd,
            "reliability": reliability,
            "replicates": replicates,
            "validated": validated,
        }
        return self._with(read_measurement_error(self._chain.data, columns, keywords))

    def selection(
        self,
        *,
        exposed_cases: Any = None,
        unexposed_cases: Any = None,
        exposed_noncases: Any = None,
        unexposed_noncases: Any = None,
        probability: Any = None,
        recorded: bool = False,
    ) -> Study:
        """Correct for selection into the study: each record's weight is divided by P(selected).

        Parameters
        ----------
        exposed_cases, unexposed_cases, exposed_noncases, unexposed_noncases : parameter
            The probability of selection in each cell, for a binary exposure.
        probability : parameter
            Or each record's probability.
        recorded : bool
            True if people were selected on recorded values, such as a diagnosis code. Every
            column that this step reads is then the recorded one, and it is undone first.

        Returns
        -------
        Study

        References
        ----------
        Hernán, Hernández-Díaz and Robins (2004), Epidemiology 15:615.
        https://doi.org/10.1097/01.ede.0000135174.63482.43

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.from_counts(
        ...     exposed_cases=136, unexposed_cases=107, exposed_noncases=297, unexposed_noncases=165
        ... ).selection(
        ...     exposed_cases=0.94, unexposed_cases=0.85,
        ...     exposed_noncases=0.64, unexposed_noncases=0.25,
        ... )
        >>> round(study.logistic().value, 2)
        1.63
        """
        keywords = {
            "exposed_cases": exposed_cases,
            "unexposed_cases": unexposed_cases,
            "exposed_noncases": exposed_noncases,
            "unexposed_noncases": unexposed_noncases,
            "probability": probability,
        }
        return self._with(read_selection(self._chain.data, keywords, recorded))

    def sampling_fractions(self, *, cases: Any, controls: Any) -> Study:
        """Weight a case-control study up to its source population, which gives it risks.

        Each case stands for 1 / `cases` people, and each control for 1 / `controls`. Who then took
        part is another matter, for `selection`.

        Parameters
        ----------
        cases, controls : parameter
            The shares of the source population's recorded cases, and of its recorded non-cases,
            that are in the study. Any column that they vary by is the recorded one.

        Returns
        -------
        Study

        References
        ----------
        Hernán, Hernández-Díaz and Robins (2004), Epidemiology 15:615.
        https://doi.org/10.1097/01.ede.0000135174.63482.43

        Examples
        --------
        >>> import pandas_qba as qba
        >>> sample = qba.from_counts(
        ...     exposed_cases=180, unexposed_cases=320,
        ...     exposed_noncases=230, unexposed_noncases=770, design="case-control",
        ... )
        >>> round(sample.sampling_fractions(cases=1, controls=0.02).mantel_haenszel("RR").value, 2)
        1.87
        """
        return self._with(read_fractions(self._chain.data, cases, controls))

    def loss_to_follow_up(
        self,
        *,
        risk_ratio: Any = None,
        odds_ratio: Any = None,
        hazard_ratio: Any = None,
        competing_hazard_ratio: Any = None,
        until: Any = None,
        mean_difference: Any = None,
        method: str = "auto",
        terms: str | None = None,
    ) -> Study:
        """Give records without an outcome the risk of retained records like them, times a ratio.

        Parameters
        ----------
        risk_ratio, odds_ratio : parameter
            Lost against retained; give one. A ratio of 1 is loss at random given the covariates.
            It compares people with the same true values, unless it varies by ``<column>_measured``.
            A case-control study needs `odds_ratio`.
        hazard_ratio : parameter
            In their place, for a time to an event. Records without an outcome were event-free up
            to their `time`, and from then on have the hazard of people still followed, times this.
        competing_hazard_ratio : parameter, optional
            The same for any competing events, to which they may also go on. By default 1.
        until : float, duration or label
            With `hazard_ratio`: when their follow-up would have ended, on the scale of `time`, and
            not before they left. A column may be missing for the people who stayed.
        mean_difference : parameter
            For a continuous outcome: the people lost get the mean of retained people like them,
            plus this.
        method : {"auto", "strata", "model"}
            Whether the risk of the retained comes from each stratum or from a model.
        terms : str, optional
            The whole right-hand side of that model.

        Returns
        -------
        Study

        References
        ----------
        Higgins, White and Wood (2008), Clinical Trials 5:225.
        https://doi.org/10.1177/1740774508091600

        Jackson, White, Seaman and others (2014), Statistics in Medicine 33:4681.
        https://doi.org/10.1002/sim.6274

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> cohort = pd.DataFrame(
        ...     {"a": [1, 1, 1, 0, 0, 0], "y": [1, 0, None] * 2, "n": [96, 704, 200, 72, 828, 100]}
        ... )
        >>> study = cohort.qba.study("a", "y", count="n")
        >>> corrected = study.loss_to_follow_up(risk_ratio=qba.By("a", {1: 1.5, 0: 0.75}))
        >>> round(corrected.mantel_haenszel("RR").value, 2)
        1.69
        """
        keywords = {
            "risk_ratio": risk_ratio,
            "odds_ratio": odds_ratio,
            "hazard_ratio": hazard_ratio,
            "competing_hazard_ratio": competing_hazard_ratio,
            "until": until,
            "mean_difference": mean_difference,
        }
        return self._with(read_loss(self._chain.data, keywords, Method.read(method, terms)))

    def confounding(
        self,
        *,
        risk_ratio: Any = None,
        odds_ratio: Any = None,
        risk_difference: Any = None,
        hazard_ratio: Any = None,
        competing_hazard_ratio: Any = None,
        prevalence_exposed: Any = None,
        prevalence_unexposed: Any = None,
        confounder_difference: Any = None,
        probability: Any = None,
        name: Hashable = UNNAMED,
        method: str = "auto",
        terms: str | None = None,
    ) -> Study:
        """Split each record over an unmeasured confounder, which then counts as a covariate.

        With prevalence p, a case has the confounder with probability p RR / (1 + p (RR - 1)), and
        the non-cases take what is left of p. With a hazard ratio k, the odds are
        p k^event exp(-k H) to (1 - p) exp(-H), where H is the person's cumulative hazard.
        Competing events, with the ratio m, multiply the odds by m^competing exp(-(m - 1) H2).
        A continuous confounder is split likewise over nine or more Gauss-Hermite points, which
        models take as one slope.

        Parameters
        ----------
        risk_ratio, odds_ratio, risk_difference, hazard_ratio : parameter or list
            The confounder's effect on the outcome; give one. A list has an entry for each
            non-reference level, and ``By(exposure, ...)`` is effect modification. With `time`,
            `risk_ratio` is a rate ratio.
        competing_hazard_ratio : parameter or list
            Its effect on any competing events, which must be given beside `hazard_ratio`.
        prevalence_exposed, prevalence_unexposed : parameter or list
            In the source population, among all people (or person-time) at the same true exposure
            and covariates; with `odds_ratio`, among the non-cases; with `hazard_ratio`, at
            baseline.
        confounder_difference : parameter
            In their place, for a normal confounder with an SD of 1: how much higher its mean is in
            the exposed, or for each `per` units of exposure, at the same covariates. The effect is
            then per SD, given any other confounders. It is normal among all people at baseline,
            or among the controls of a case-control study without `sampling_fractions`. Its mean is
            0 in the unexposed, or at the mean of a continuous exposure.
        probability : parameter or list
            Instead of all those, each record's chance of the confounder, given its outcome too.
        name : label
            The confounder's column.
        method : {"auto", "strata", "model"}
            Whether the risk of the outcome comes from each stratum or from a model.
        terms : str, optional
            The whole right-hand side of that model.

        Returns
        -------
        Study

        References
        ----------
        Schlesselman (1978), American Journal of Epidemiology 108:3.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.from_counts(
        ...     exposed_cases=105, unexposed_cases=85, exposed_noncases=527, unexposed_noncases=93
        ... ).confounding(risk_ratio=0.63, prevalence_exposed=0.8, prevalence_unexposed=0.05)
        >>> round(study.mantel_haenszel("RR").value, 3)
        0.485
        """
        keywords = {
            "risk_ratio": risk_ratio,
            "odds_ratio": odds_ratio,
            "risk_difference": risk_difference,
            "hazard_ratio": hazard_ratio,
            "competing_hazard_ratio": competing_hazard_ratio,
            "prevalence_exposed": prevalence_exposed,
            "prevalence_unexposed": prevalence_unexposed,
            "confounder_difference": confounder_difference,
            "probability": probability,
        }
        return self._with(
            read_confounding(self._chain.data, keywords, name, Method.read(method, terms))
        )

    def propensity_weights(
        self,
        *,
        to: str = "all",
        terms: str | None = None,
        trim: float | None = None,
        strata: int | None = None,
    ) -> Study:
        """Balance the covariates by weights, so that the estimator leaves them out.

        With the score e = P(exposed | covariates), the exposed get the weight h / e and the
        unexposed h / (1 - e). This is part of the analysis, and no correction. Wherever it is
        written, the score is fitted after all corrections, on the true exposure, the covariates
        and any unmeasured confounder, and again in every draw.

        Parameters
        ----------
        to : {"all", "exposed", "unexposed", "overlap", "matched"}
            Whom the effect is about: h is 1, e, 1 - e, e (1 - e) or min(e, 1 - e). The last is
            what 1:1 matching within a caliper estimates.
        terms : str, optional
            The whole right-hand side of the logistic model of the score. By default the study's
            covariates and terms. An unmeasured confounder is added if it is absent.
        trim : float, optional
            Caps the weights at this upper quantile of them all, such as 0.99.
        strata : int, optional
            Fine strata, such as 50. People outside the common range of the score are left out, and
            the rest are cut at its quantiles in the target. The exposed's share of each stratum
            then takes the place of e. A stratum that lacks either group joins its neighbours.
            If people are weighted or split, a stratum takes its mean score instead, scaled to
            the shares of a band of strata with at least 100 effective people of each group.

        Returns
        -------
        Study
            Its Wald limits take the weights as known; those of ``simulate()`` do not.

        References
        ----------
        Li, Morgan and Zaslavsky (2018), Journal of the American Statistical Association 113:390.
        https://doi.org/10.1080/01621459.2016.1260466

        Li and Greene (2013), International Journal of Biostatistics 9:215.
        https://doi.org/10.1515/ijb-2012-0030

        Desai and others (2017), Epidemiology 28:249.
        https://doi.org/10.1097/EDE.0000000000000595

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.from_counts(
        ...     exposed_cases=[10, 60], unexposed_cases=[20, 15],
        ...     exposed_noncases=[90, 140], unexposed_noncases=[380, 85],
        ... )
        >>> round(study.propensity_weights().poisson().value, 2)
        2.0
        """
        if self._chain.weighting is not None:
            raise ParameterError(
                "This study already has propensity_weights(). For another target, start again "
                "from the study without them."
            )
        weighting = Weighting.read(to, terms, trim, strata)
        weighting.check(self._chain.data)
        return self._arranged(self._statements, weighting)

    def logistic(self, *, by: Hashable | None = None, level: float = 0.95) -> Estimated:
        """Estimate the odds ratio exp(b) from logit(risk) = a + b exposure + covariates.

        With `matched`, each set has its own a, and the likelihood is conditional on its cases. A
        misclassified exposure can then be corrected in sets of up to 17 people with one case;
        `mantel_haenszel` takes larger ones.

        Parameters
        ----------
        by : label, optional
            Gives `Estimates`, with a row for each subgroup of this column.
        level : float
            The confidence level.

        Returns
        -------
        Estimate or Estimates
            With Wald limits if nothing was corrected, and otherwise none until ``simulate()``.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.datasets.cohort(seed=1).qba.study("treated", "event", "smoker").logistic().measure
        'OR'
        """
        return estimate(self._chains, Regression("OR"), by, level)

    def poisson(self, *, by: Hashable | None = None, level: float = 0.95) -> Estimated:
        """Estimate the risk ratio, or with `time` the rate ratio, by a log-linear model.

        The model is log(risk or rate) = a + b exposure + covariates. A risk ratio has the robust
        variance.

        Parameters
        ----------
        by : label, optional
            Gives `Estimates`, with a row for each subgroup of this column.
        level : float
            The confidence level.

        Returns
        -------
        Estimate or Estimates

        References
        ----------
        Zou (2004), American Journal of Epidemiology 159:702.
        https://doi.org/10.1093/aje/kwh090

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.from_counts(
        ...     exposed_cases=40, unexposed_cases=60, exposed_time=20_000, unexposed_time=90_000
        ... )
        >>> round(study.poisson().value, 2)
        3.0
        """
        return estimate(
            self._chains, Regression(self._chain.outcome_kind.log_linear_measure), by, level
        )

    def cox(
        self,
        *,
        ties: str = "efron",
        strata: Any = (),
        by: Hashable | None = None,
        level: float = 0.95,
    ) -> Estimated:
        """Estimate the hazard ratio exp(b) from hazard = baseline(t) exp(b exposure + covariates).

        Under `competing` events it is cause-specific: the ratio among people who have had neither.

        Parameters
        ----------
        ties : {"efron", "breslow"}
            The rule for events at the same time.
        strata : label or list of labels
            The covariates whose combinations each get their own baseline hazard.
        by : label, optional
            Gives `Estimates`, with a row for each subgroup of this column.
        level : float
            The confidence level.

        Returns
        -------
        Estimate or Estimates
            With Wald limits if nothing was corrected, which are robust under weights or clusters,
            or if a person has several spells.

        References
        ----------
        Cox (1972), Journal of the Royal Statistical Society B 34:187.
        https://doi.org/10.1111/j.2517-6161.1972.tb00899.x

        Efron (1977), Journal of the American Statistical Association 72:557.
        https://doi.org/10.1080/01621459.1977.10480613

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> trial = pd.DataFrame(
        ...     {"drug": [0, 0, 0, 1, 1, 1], "died": [1, 1, 0, 1, 1, 0], "days": [2, 5, 9, 4, 8, 9]}
        ... )
        >>> round(trial.qba.study("drug", "died", time="days").cox().value, 2)
        0.76
        """
        return estimate(self._chains, Cox(self._chain, ties, strata), by, level)

    def fine_gray(self, *, by: Hashable | None = None, level: float = 0.95) -> Estimated:
        """Estimate the subdistribution hazard ratio, which compares cumulative incidences.

        The model is 1 - incidence(t) = (1 - baseline(t))^exp(b exposure + covariates). It is
        fitted as Cox's is, but a person with a competing event at T stays in the risk sets, with
        the weight G(t) / G(T). G is the Kaplan-Meier curve of censoring, which is refitted in each
        draw. If censoring differs by the exposure or the covariates beyond chance, people who are
        alike in it have their own curve.

        Parameters
        ----------
        by : label, optional
            Gives `Estimates`, with a row for each subgroup of this column.
        level : float
            The confidence level.

        Returns
        -------
        Estimate or Estimates
            With the measure "HR", and robust limits if nothing was corrected.

        References
        ----------
        Fine and Gray (1999), Journal of the American Statistical Association 94:496.
        https://doi.org/10.1080/01621459.1999.10474144

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> trial = pd.DataFrame(
        ...     {"drug": [0, 0, 0, 0, 1, 1, 1, 1], "status": [1, 1, 2, 0, 2, 1, 2, 0],
        ...      "days": [2, 5, 7, 9, 1, 4, 3, 9]}
        ... )
        >>> study = trial.qba.study("drug", "status", time="days", case=1, competing=2)
        >>> round(study.fine_gray().value, 2)
        0.45
        """
        return estimate(self._chains, FineGray(), by, level)

    def linear(self, *, by: Hashable | None = None, level: float = 0.95) -> Estimated:
        """Estimate the mean difference b from outcome = a + b exposure + covariates.

        Parameters
        ----------
        by : label, optional
            Gives `Estimates`, with a row for each subgroup of this column.
        level : float
            The confidence level.

        Returns
        -------
        Estimate or Estimates

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> trial = pd.DataFrame({"treated": [0, 0, 1, 1], "pressure": [140, 136, 131, 133]})
        >>> round(trial.qba.study("treated", "pressure").linear().value, 1)
        -6.0
        """
        return estimate(self._chains, Regression("MD"), by, level)

    def mantel_haenszel(
        self, measure: str = "OR", *, by: Hashable | None = None, level: float = 0.95
    ) -> Estimated:
        """Summarise the strata of the covariates, as in OR = sum(a d / n) / sum(b c / n).

        Parameters
        ----------
        measure : {"OR", "RR", "RD", "IRR", "IRD"}
            What to estimate. The rate difference, IRD, is in cases per unit of `time`.
        by : label, optional
            Gives `Estimates`, with a row for each subgroup of this column.
        level : float
            The confidence level.

        Returns
        -------
        Estimate or Estimates

        References
        ----------
        Mantel and Haenszel (1959), Journal of the National Cancer Institute 22:719.
        https://doi.org/10.1093/jnci/22.4.719

        Greenland and Robins (1985), Biometrics 41:55.
        https://doi.org/10.2307/2530643

        Robins, Breslow and Greenland (1986), Biometrics 42:311.
        https://doi.org/10.2307/2531052

        Sato (1989), Biometrics 45:1323.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.from_counts(
        ...     exposed_cases=[565, 754], unexposed_cases=[781, 4860],
        ...     exposed_noncases=[3583, 34471], unexposed_noncases=[21958, 383588],
        ... )
        >>> round(study.mantel_haenszel("RR").value, 2)
        2.23
        """
        return estimate(self._chains, MantelHaenszel(measure), by, level)

    def standardize(
        self,
        measure: str | Sequence[str],
        *,
        at: Any = None,
        to: str = "all",
        method: str = "auto",
        terms: str | None = None,
        by: Hashable | None = None,
        level: float = 0.95,
    ) -> Estimated:
        """Compare the marginal risks sum(P(covariates) risk(exposure, covariates)).

        Parameters
        ----------
        measure : {"RR", "RD", "OR", "MD"}, or a list
            How to compare them. "MD" compares the means of a continuous outcome. A list, here or
            for `at`, gives `Estimates` with a row for each.
        at : float or duration, or a list, optional
            Compares the risks by this point of `time`, allowing for censoring. They are
            Kaplan-Meier estimates without covariates, and otherwise 1 - exp(-H) from a Cox model
            with a baseline for each exposure. Under `competing` events they are cumulative
            incidences: Aalen-Johansen estimates, or from such a model of each cause.
        to : {"all", "exposed", "unexposed"}
            Whose covariates to average over. Under `propensity_weights`, their target holds.
        method : {"auto", "strata", "model"}
            Whether risks come from each stratum, or from a logistic, Cox or linear model.
        terms : str, optional
            The whole right-hand side of that model. The exposure is added if it is absent.
        by : label, optional
            Gives `Estimates`, with a row for each subgroup of this column.
        level : float
            The confidence level.

        Returns
        -------
        Estimate or Estimates

        References
        ----------
        Hernán and Robins (2020), Causal Inference: What If, chapter 13.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.from_counts(
        ...     exposed_cases=[10, 60], unexposed_cases=[20, 15],
        ...     exposed_noncases=[90, 140], unexposed_noncases=[380, 85],
        ... )
        >>> round(study.standardize("RR", method="strata").value, 2)
        2.0
        """
        model = Method.read(method, terms)
        chains = [chain.including(model.columns) for chain in self._chains]
        return estimate(chains, standardizations(chains[0], measure, to, model, at), by, level)

    def prevalence(
        self, *, of: str = "all", by: Hashable | None = None, level: float = 0.95
    ) -> Estimated:
        """Estimate the proportion of cases: a prevalence or, in a cohort, a risk.

        After misclassification it is (observed + specificity - 1) / (sensitivity + specificity -
        1). A value or a draw that overshoots stays at 0 or 1.

        Parameters
        ----------
        of : {"all", "exposed", "unexposed"}
            The group. Under `propensity_weights`, it stands for their target.
        by : label, optional
            Gives `Estimates`, with a row for each subgroup of this column.
        level : float
            The confidence level.

        Returns
        -------
        Estimate or Estimates
            With Wilson's limits if nothing was corrected, for the effective number of people.

        References
        ----------
        Rogan and Gladen (1978), American Journal of Epidemiology 107:71.
        https://doi.org/10.1093/oxfordjournals.aje.a112510

        Wilson (1927), Journal of the American Statistical Association 22:209.
        https://doi.org/10.1080/01621459.1927.10502953

        Examples
        --------
        >>> import pandas_qba as qba
        >>> survey = qba.from_counts(cases=26, noncases=174)
        >>> corrected = survey.misclassification("outcome", sensitivity=0.96, specificity=0.89)
        >>> round(corrected.prevalence().value, 4)
        0.0235
        """
        return estimate(self._chains, Prevalence(of), by, level)

    def fit(
        self,
        function: Function,
        *,
        measure: str | Mapping[Any, str],
        by: Hashable | None = None,
        level: float = 0.95,
    ) -> Estimated:
        """Estimate with your own function, which is called again in every draw.

        The weights carry the counts, the corrections and the resampling. A function that ignores
        them is refused, but one that uses them for only part of its work cannot be caught. If it
        needs an unmeasured confounder's column, there is no observed estimate.

        Parameters
        ----------
        function : callable
            ``function(records, weights)`` returns the effect itself, not its log. `records` is as
            from `records`, and `weights` a NumPy array of its ``qba_weight``, all positive.
        measure : {"OR", "RR", "PR", "HR", "IRR", "RD", "MD", "IRD", "prevalence"}, or a dict
            What it returns. If it returns a dict, give the measure of each key that should be a
            row of `Estimates`.
        by : label, optional
            Gives `Estimates`, with a row for each subgroup of this column.
        level : float
            The confidence level.

        Returns
        -------
        Estimate or Estimates
            Without limits until ``simulate()``.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas_qba as qba
        >>> def difference(records, weights):
        ...     exposed = records["exposure"].to_numpy()
        ...     risks = [np.average(records["outcome"], weights=weights * (exposed == level))
        ...              for level in (1, 0)]
        ...     return risks[0] - risks[1]
        >>> study = qba.from_counts(
        ...     exposed_cases=30, unexposed_cases=10, exposed_noncases=70, unexposed_noncases=90
        ... )
        >>> round(study.fit(difference, measure="RD").value, 2)
        0.2
        """
        return estimate(self._chains, functions(function, measure), by, level)

    def table(self, *, by: Any = None) -> pd.DataFrame:
        """Return the two-by-two table of each stratum, with the corrections so far.

        Distributions are at their medians. ``qba.from_counts(**table)`` reads the table back.

        Parameters
        ----------
        by : label or list of labels, optional
            The discrete columns whose combinations are the strata; ``[]`` gives the crude table.
            By default the covariates, with a warning that any continuous ones are summed over;
            or none under `propensity_weights`, which weight the cells.

        Returns
        -------
        pandas.DataFrame
            ``exposed_cases``, ``unexposed_cases``, ``exposed_noncases`` and
            ``unexposed_noncases``; with `time`, the last two are ``exposed_time`` and
            ``unexposed_time``. One group has ``cases`` and ``noncases``.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.datasets.cohort(seed=1).qba.study("treated", "event", "smoker").table().shape
        (2, 4)
        """
        return averaged(self._in_each(lambda chain: frames.table(chain, by)))

    def crosstab(self, by: Any = None) -> pd.DataFrame:
        """Lay out the outcome by every level of exposure, observed beside bias-adjusted.

        Distributions are at their medians. Sampling weights count, and propensity weights do not.

        Parameters
        ----------
        by : label or list of labels, optional
            The discrete columns whose combinations each get a table.

        Returns
        -------
        pandas.DataFrame
            The rows are "cases" and "non-cases", or with `time` "cases", any "competing events"
            and "person-time". The columns are each level,
            under "observed" and, after a correction, "bias-adjusted".

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.from_counts(
        ...     exposed_cases=40, unexposed_cases=20, exposed_noncases=60, unexposed_noncases=80
        ... )
        >>> corrected = study.misclassification("outcome", sensitivity=0.8, specificity=1)
        >>> corrected.crosstab()["bias-adjusted"].round()
        exposure      0     1
        outcome
        cases      25.0  50.0
        non-cases  75.0  50.0
        """
        return averaged(self._in_each(lambda chain: frames.crosstab(chain, by)))

    def balance(self) -> pd.DataFrame:
        """Compare the exposed with the unexposed, before and after any weights or matching.

        A standardized difference is (mean1 - mean0) / sqrt((variance1 + variance0) / 2), with the
        variances before weighting. Both columns hold the corrections so far, with distributions at
        their medians. The printed study gives the effective sample sizes and the largest weights.

        ``after`` is under `propensity_weights`; or, in a matched cohort, with each set's unexposed
        counting as its exposed do; or else it repeats ``before``. A case-control study compares its
        controls. Totals, and an exposure that changes, compare person-time. For a continuous
        exposure, the difference is the slope over `per` units, in standard deviations about it.

        Returns
        -------
        pandas.DataFrame
            ``before`` and ``after``, for each covariate, level of a factor and unmeasured
            confounder, under each level of exposure if the study compares them all.
            ``qba.plot.balance`` draws it.

        References
        ----------
        Stuart (2010), Statistical Science 25:1.
        https://doi.org/10.1214/09-STS313

        Austin and Stuart (2015), Statistics in Medicine 34:3661.
        https://doi.org/10.1002/sim.6607

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event", "smoker")
        >>> study.propensity_weights().balance().abs().round(1)
                   before  after
        covariate
        smoker        0.5    0.0
        """
        return averaged(self._in_each(frames.balance))

    def rosenbaum_bounds(self) -> RosenbaumBounds:
        """Find how much hidden bias within matched sets could explain an association.

        Gamma is the most by which the odds of exposure may differ between people of one set. The
        one-sided test is in the direction that the data take. For a binary outcome it is exact: in
        a set of n with m exposed and one case, that case is exposed with a chance of at most
        gamma m / (gamma m + n - m). Pairs with a continuous outcome take Wilcoxon's signed ranks,
        by the normal approximation. Corrections, weights, clusters, and covariates that differ
        within sets are refused.

        Returns
        -------
        RosenbaumBounds
            With ``gamma``, at which the p-value may reach 0.05, ``p_value(gamma)``, ``plot()`` and
            ``report()``.

        References
        ----------
        Rosenbaum (2002), Observational Studies, 2nd edition, chapter 4.
        https://doi.org/10.1007/978-1-4757-3692-2

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> pairs = pd.DataFrame(
        ...     {"pair": [*range(122)] * 2, "smoker": [1] * 122 + [0] * 122,
        ...      "died": [1] * 110 + [0] * 122 + [1] * 12}
        ... )
        >>> round(pairs.qba.study("smoker", "died", matched="pair").rosenbaum_bounds().gamma, 1)
        5.5
        """
        return RosenbaumBounds(self._chain)

    def records(self) -> pd.DataFrame:
        """Return your rows, once for each possible true value, with their weights.

        Returns
        -------
        pandas.DataFrame
            A corrected column keeps its name, labels and dtype, and what was measured moves to
            ``<column>_measured``. Added are any latent confounder, and ``qba_weight``, which is
            count x weight x probability / selection, times any propensity weight. Rows of totals
            get the cases and person-time that belong to each true value, and a ``qba_weight`` of 1.

            After a sensitivity of a time to an event, the weights make the rows as a whole stand
            for the true data: each true event also stands for the missed ones, and event-free
            rows lose that weight. People lost to follow-up appear once for each of some later
            times, and their own time moves to ``<time>_measured``.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(1000, seed=1).qba.study("treated", "event")
        >>> records = study.misclassification("event", sensitivity=0.8, specificity=1).records()
        >>> round(float(records["qba_weight"].sum()))
        1000
        """
        return stacked(self._in_each(frames.records))

    def impute(self, seed: int | None = None) -> pd.DataFrame:
        """Return one row per person, with true values drawn from the predictive values.

        One imputation is not an analysis: for an interval use ``simulate(impute=True)``.

        Parameters
        ----------
        seed : int, optional
            Makes the draw repeatable.

        Returns
        -------
        pandas.DataFrame
            The columns of `records`. ``qba_weight`` is weight / selection, and any count is 1.
            An event that was missed, or that befell someone lost to follow-up, gets a drawn time.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(1000, seed=1).qba.study("treated", "event")
        >>> len(study.misclassification("event", sensitivity=0.8, specificity=1).impute(seed=1))
        1000
        """
        return stacked(self._in_each(lambda chain: frames.impute(chain, seed)))

    def plot_risk(
        self,
        ax: Axes | None = None,
        *,
        draws: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
    ) -> Axes:
        """Draw the observed and the corrected cumulative risk at each level of exposure.

        The risks are those that ``standardize(at=)`` compares: Kaplan-Meier or Aalen-Johansen
        estimates or, with covariates, those of everyone had they all been at that level.
        Distributions are at their medians.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        draws : int, optional
            Shades a band around each bias-adjusted curve, or else each observed one, from a
            simulation of so many draws. It holds systematic and random error, at each time alone.
        seed : int, optional
            Makes that simulation repeatable.
        level : float
            The level of the bands.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> trial = pd.DataFrame(
        ...     {"drug": [0, 0, 0, 1, 1, 1], "died": [1, 1, 0, 1, 0, 0], "days": [2, 5, 9, 4, 8, 9]}
        ... )
        >>> trial.qba.study("drug", "died", time="days").plot_risk().get_ylabel()
        'Cumulative risk of died'
        """
        from pandas_qba.display.plots import risk_plot

        curves = RiskCurves.averaged(self._chains)
        bands = None if draws is None else risk_bands(self._chains, curves, draws, seed, level)
        for note in curves.notes if bands is None else ():
            warn(note.warning)
        return risk_plot(curves, self._chain, bands, ax)

    def pipe(
        self,
        function: Callable[Concatenate[Study, Arguments], Result],
        /,
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        """Return ``function(study, ...)``, to keep a chain of corrections for reuse.

        Parameters
        ----------
        function : callable
            Takes the study first.
        *arguments, **keywords
            Passed on to it.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(1000, seed=1).qba.study("treated", "event")
        >>> study.pipe(qba.Study.mantel_haenszel, "RD").measure
        'RD'
        """
        return function(self, *arguments, **keywords)

    def _blocks(self) -> list[Block]:
        return describe.study(self._chains)
