"""One effect estimate, and the steps that led to it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.each_bias import each_bias
from pandas_qba.analysis.fit import Deferred
from pandas_qba.analysis.formulas import published, steps
from pandas_qba.analysis.formulas.conversion import RiskRatio
from pandas_qba.analysis.formulas.fitted.reading import read_model
from pandas_qba.analysis.history import History
from pandas_qba.analysis.partial_r2.confounder import PartialR2
from pandas_qba.analysis.partial_r2.least_squares import least_squares
from pandas_qba.analysis.propensity_bounds import SIDES, PropensityBound, require_weighted_means
from pandas_qba.api.benchmarks import benchmarks
from pandas_qba.api.controls import read_controls
from pandas_qba.api.result import Result
from pandas_qba.api.robustness import Robustness
from pandas_qba.api.simulation import Simulation, run_simulation
from pandas_qba.api.tables import Estimates, warn_of
from pandas_qba.base import measures
from pandas_qba.base.measures import MEASURES, OF_PROPORTIONS, Interval
from pandas_qba.base.ranges import is_number
from pandas_qba.base.wording import choose
from pandas_qba.columns.labels import labels_among
from pandas_qba.display import combined, describe, numbers, report
from pandas_qba.display.document import Block, figure
from pandas_qba.errors import ImpossibleCorrectionError, ParameterError, warn
from pandas_qba.simulating.simulate import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate(Result):
    """An effect estimate: from a study's estimator, from a fitted model, or from a paper.

    Its methods correct it by formula, each returning a new estimate. Under fixed parameters the
    limits move with the value. After uncertain parameters, or any correction of records, they
    are NaN until `simulate`.

    Parameters
    ----------
    value : float
        The estimate.
    lower, upper : float, optional
        Its confidence limits. One alone serves formulas and `evalue`, but not `simulate`.
    measure : {"OR", "RR", "PR", "HR", "IRR", "RD", "MD", "IRD"}
        What it is. A prevalence ratio, PR, takes every formula of a risk ratio.
    se : float, optional
        Its standard error in place of limits, on the log scale for a ratio.
    level : float
        The level of the limits.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(1.5).summary().round(2)
                 value  lower  upper
    observed       1.8    1.2    2.7
    bias factor    1.2    0.8    1.8
    """

    _elsewhere: ClassVar = (
        dict.fromkeys(["importance", "draws"], "Call .simulate() first.")
        | dict.fromkeys(["contrast", "pool"], "It is for a table of results: see qba.Estimates.")
        | dict.fromkeys(
            ["misclassification", "loss_to_follow_up", "table", "records", "rosenbaum_bounds"],
            "It needs records: call it on the study, before the estimator.",
        )
    )

    def __init__(
        self,
        value: float,
        lower: float | None = None,
        upper: float | None = None,
        *,
        measure: str,
        se: float | None = None,
        level: float = 0.95,
    ) -> None:
        measure, level = choose("measure", measure, MEASURES), measures.check_level(level)
        interval, error = published.read_figure(value, lower, upper, se, measure, level)
        self._history = History((interval,), error, measure, level)

    @classmethod
    def _of(cls, history: History) -> Estimate:
        estimate = cls.__new__(cls)
        estimate._history = history
        return estimate

    @classmethod
    def from_model(
        cls, results: Any, term: Any, *, measure: str | None = None, level: float = 0.95
    ) -> Estimate:
        """Take one coefficient of a statsmodels fit, with the fit's own limits.

        Parameters
        ----------
        results : statsmodels results
            From Logit, GLM, GEE, PHReg, Poisson, OLS, MICE or their kin. A fit that did not
            converge, is penalised or takes survey weights for people is refused, and so is a
            coefficient that is no contrast between groups.
        term : str or int
            The coefficient's name or position.
        measure : str, optional
            Needed where the model leaves it open, as a log link does between RR and IRR.
        level : float
            The confidence level.

        Returns
        -------
        Estimate
            An OR from a logit link, an HR from PHReg or a complementary log-log link, an RR or IRR
            from a log link, and an MD or RD from an identity link.

        Notes
        -----
        Code a binary outcome as 0 and 1, since statsmodels takes the first level of any other as
        the event. For survey or treatment weights, fit a GLM with ``var_weights=`` and
        ``cov_type="HC0"``. A term that is also in an interaction or a curve gives a warning.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> from statsmodels.formula.api import logit
        >>> fit = logit("event ~ treated + smoker", qba.datasets.cohort(seed=1)).fit(disp=0)
        >>> round(qba.Estimate.from_model(fit, "treated").value, 1)
        1.9
        """
        level = measures.check_level(level)
        interval, error, measure, position = read_model(results, term, measure, level)
        return cls._of(History((interval,), error, measure, level, results, term=position))

    @property
    def _interval(self) -> Interval:
        return self._history.interval

    @property
    def model(self) -> Any:
        """The statsmodels object, if any. After a correction its standard errors are too small.

        A study fits it to distinct rows with weights. Its statistics are those of the people, but
        its residuals are those of the rows. It may be fitted only when it is first asked for.
        Imputed data give a tuple, with the fit of each data set.
        """
        model = self._history.model
        return model.results if isinstance(model, Deferred) else model

    @property
    def observed(self) -> Estimate:
        """The estimate without any correction; NaN where the data alone give none."""
        return self._of(self._history.observed) if self._history.steps else self

    def _rows(self) -> dict[str, Interval]:
        return self._history.rows()

    def _then(self, formula: steps.Formula) -> Estimate:
        return self._of(self._history.then(formula))

    def selection(
        self,
        *,
        exposed_cases: Any = None,
        unexposed_cases: Any = None,
        exposed_noncases: Any = None,
        unexposed_noncases: Any = None,
        odds_ratio: Any = None,
        rare: bool = False,
    ) -> Estimate:
        """Divide an odds ratio by the selection odds ratio, (s11 s00) / (s01 s10).

        Parameters
        ----------
        exposed_cases, unexposed_cases, exposed_noncases, unexposed_noncases : parameter
            The probabilities of selection: s11, s01, s10 and s00.
        odds_ratio : parameter
            Or the selection odds ratio itself.
        rare : bool
            Accepts the rare-outcome approximation for another ratio.

        Returns
        -------
        Estimate

        References
        ----------
        Greenland (1996), International Journal of Epidemiology 25:1107.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Estimate(1.5, measure="OR").selection(odds_ratio=0.75).value
        2.0
        """
        keywords = {
            "exposed_cases": exposed_cases,
            "unexposed_cases": unexposed_cases,
            "exposed_noncases": exposed_noncases,
            "unexposed_noncases": unexposed_noncases,
            "odds_ratio": odds_ratio,
        }
        return self._then(steps.SelectionFormula(self.measure, keywords, rare))

    def confounding(
        self,
        *,
        risk_ratio: Any = None,
        odds_ratio: Any = None,
        risk_difference: Any = None,
        mean_difference: Any = None,
        hazard_ratio: Any = None,
        prevalence_exposed: Any = None,
        prevalence_unexposed: Any = None,
        confounder_difference: Any = None,
        exposure_r2: Any = None,
        outcome_r2: Any = None,
        like: Any = None,
        times: Any = 1,
        rare: bool = False,
    ) -> Estimate:
        """Remove the bias of an unmeasured confounder.

        A ratio is divided by (1 + p1 (RR - 1)) / (1 + p0 (RR - 1)), and a difference loses
        effect x (p1 - p0). For a continuous confounder these are RR ** difference and
        effect x difference.

        A least-squares estimate may instead lose se sqrt(df R2y R2x / (1 - R2x)), toward the null,
        and its standard error is then se sqrt((1 - R2y) / (1 - R2x) df / (df - 1)).

        Parameters
        ----------
        risk_ratio, odds_ratio, risk_difference, mean_difference, hazard_ratio : parameter or list
            The confounder's effect on the outcome, in the estimate's own measure; give one.
            `hazard_ratio` serves an HR or an IRR.
        prevalence_exposed, prevalence_unexposed : parameter or list
            p1 and p0; with `odds_ratio`, among non-cases; for an IRR of totals or from a paper,
            shares of person-time. Lists have an entry for each non-reference level.
        confounder_difference : parameter
            Or a continuous confounder's mean in the exposed less that in the unexposed. For a
            ratio it must be normal, with the same variance in both.
        exposure_r2, outcome_r2 : parameter
            For least squares, in place of all those: R2x and R2y, the shares of the residual
            variance of the exposure and of the outcome that the confounder explains.
        like : label or list of labels
            Or the covariate, or group of them, that bounds those shares.
        times : parameter
            With `like`: how many times as strong the confounder is.
        rare : bool
            Says that the outcome's risk is below about 15%. An HR needs that, as does an IRR from
            people's times to an event, and any ratio whose confounder is given in another.

        Returns
        -------
        Estimate

        References
        ----------
        Lin, Psaty and Kronmal (1998), Biometrics 54:948.
        https://doi.org/10.2307/2533848

        Cinelli and Hazlett (2020), Journal of the Royal Statistical Society B 82:39.
        https://doi.org/10.1111/rssb.12348

        Examples
        --------
        >>> import pandas_qba as qba
        >>> adjusted = qba.Estimate(1.8, measure="RR").confounding(
        ...     risk_ratio=2.5, prevalence_exposed=0.4, prevalence_unexposed=0.2
        ... )
        >>> round(adjusted.value, 4)
        1.4625
        """
        keywords = {
            "risk_ratio": risk_ratio,
            "odds_ratio": odds_ratio,
            "risk_difference": risk_difference,
            "mean_difference": mean_difference,
            "hazard_ratio": hazard_ratio,
            "prevalence_exposed": prevalence_exposed,
            "prevalence_unexposed": prevalence_unexposed,
            "confounder_difference": confounder_difference,
            "exposure_r2": exposure_r2,
            "outcome_r2": outcome_r2,
            "like": like,
        }
        if like is None and not (is_number(times) and times == 1):
            raise ParameterError(
                "times= multiplies the strength of a covariate. Name it with like=."
            )
        measures.check_rare(rare)
        given = [name for name, value in keywords.items() if value is not None]
        if given in steps.BY_PARTIAL_R2:
            fit = least_squares(self._history, f"confounding({given[0]}=)")
            group = None if like is None else labels_among(like, fit.covariates)
            keywords["times"] = times
            return self._then(PartialR2(self.measure, fit, keywords, group, self._history.labels))
        needs_rare = self._history.needs_rare_outcome
        return self._then(steps.ConfoundingFormula(self.measure, keywords, rare, needs_rare))

    def negative_control(self, estimate: Any, *, rare: bool = False) -> Estimate:
        """Divide by, or subtract, an association that can only be bias.

        One control is taken to have exactly the bias of the estimate. Of five or more, each is
        Normal(m, s^2 + se^2), on the log scale for a ratio, and the estimate's bias is one more
        draw from Normal(m, s^2). `simulate` also carries the uncertainty of m and s. All errors are
        taken to be independent.

        Parameters
        ----------
        estimate : Estimate, Simulation or parameter, or a list or dict of the first two
            The control, or all of them. One with limits is an uncertain parameter.
        rare : bool
            Accepts a control that is another kind of ratio.

        Returns
        -------
        Estimate

        References
        ----------
        Lipsitch, Tchetgen Tchetgen and Cohen (2010), Epidemiology 21:383.
        https://doi.org/10.1097/EDE.0b013e3181d61eeb

        Schuemie, Ryan, DuMouchel and others (2014), Statistics in Medicine 33:209.
        https://doi.org/10.1002/sim.5925

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Estimate(1.8, measure="OR").negative_control(qba.Estimate(1.25, measure="OR")).value
        1.44
        """
        bias, of = read_controls(estimate, self.measure)
        step = steps.NegativeControl(self.measure, bias, of, rare)
        if any(isinstance(each, steps.NegativeControl) for each in self._history.formulas):
            warn(
                "This estimate has already been corrected by a negative control, and a second call "
                "removes the bias of both. That is right only if they show different biases. For "
                "several controls of the same bias, pass them all in one list."
            )
        return self._then(step)

    def as_risk_ratio(self, baseline_risk: Any = None) -> Estimate:
        """Restate an OR, HR, IRR or RD as a risk ratio, for E-values, bounds and formulas.

        With the baseline risk p, that is OR / (1 - p + p OR), (1 - (1 - p)^HR) / p, or 1 + RD / p.
        Without it, a common outcome has about sqrt(OR), or
        (1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1 / HR)).

        The baseline risk may share the estimate's random error. The limits of a converted ratio
        therefore put all that error in the lower of the two risks, which makes them a little wide.
        A converted RD has no limits.

        Parameters
        ----------
        baseline_risk : parameter, optional
            The risk of the unexposed, over the whole follow-up. An RD needs it, and so do risks
            outside about 20% to 80%. An adjusted ratio becomes that of people with this risk: the
            whole population's is usually nearer 1, and comes from ``standardize("RR")``.

        Returns
        -------
        Estimate
            Its `observed` and all rows of its `summary` are risk ratios too.

        References
        ----------
        Zhang and Yu (1998), JAMA 280:1690.
        https://doi.org/10.1001/jama.280.19.1690

        VanderWeele (2020), Biometrics 76:746.
        https://doi.org/10.1111/biom.13197

        Examples
        --------
        >>> import pandas_qba as qba
        >>> round(qba.Estimate(2, 1.4, 2.9, measure="OR").as_risk_ratio(baseline_risk=0.3).value, 2)
        1.54
        """
        if self.measure in OF_PROPORTIONS:
            return self
        before = numbers.with_limits(self._history.intervals[-1], self.measure)
        return self._then(RiskRatio(self.measure, baseline_risk, before, self._history.analysis))

    def benchmarks(
        self, groups: Any = None, *, rare: bool | None = None, sd: float | None = None
    ) -> pd.DataFrame:
        """Leave out each covariate in turn, to see how strong a real confounder is.

        Its strength is the E-value, B + sqrt(B (B - 1)), of the factor B by which that moves the
        limit nearer the null; or the value, if corrections leave no limits. The people and the
        corrections stay the same.

        Parameters
        ----------
        groups : dict or list, optional
            The rows: a list of covariates under each name, or just some covariates. By default
            every covariate.
        rare : bool
            Needed where `evalue` needs it.
        sd : float, optional
            For an MD, the outcome's standard deviation; by default that in the study.

        Returns
        -------
        pandas.DataFrame
            ``value``, ``lower`` and ``upper`` without the covariate; its ``evalue``; and the
            E-value ``needed`` to bring the estimate's own limit, or value, to the null. An RD or
            IRD has those two from its ratio. Where `robustness` holds, ``exposure_r2`` and
            ``outcome_r2`` are the covariate's partial R2. ``qba.plot.benchmarks`` draws it.

        References
        ----------
        D'Agostino McGowan and Greevy (2020), Contextualizing E-values, arXiv:2011.07030.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event", "smoker")
        >>> study.poisson().benchmarks()[["evalue", "needed"]].round(1)
                   evalue  needed
        covariate
        smoker        1.6     2.9
        """
        return benchmarks(self._history, groups, rare, sd)

    def robustness(self) -> Robustness:
        """Find how much residual variance a confounder must explain to undo a least-squares result.

        With f = abs(t) / sqrt(df), the robustness value is (sqrt(f^4 + 4 f^2) - f^2) / 2.
        It holds for ``linear()`` and for OLS through `from_model`, without weights, clusters or
        corrections.

        Returns
        -------
        Robustness
            With ``point``, ``limit``, the exposure's ``partial_r2``, and a contour ``plot()``.

        References
        ----------
        Cinelli and Hazlett (2020), Journal of the Royal Statistical Society B 82:39.
        https://doi.org/10.1111/rssb.12348

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event", "smoker")
        >>> round(study.linear().robustness().point, 2)
        0.08
        """
        return Robustness(self._history)

    def propensity_bounds(self, *, odds_ratio: float) -> Estimates[Estimate]:
        """Find the lowest and highest result, if the propensity score may be wrong by a factor.

        Hidden confounders, or a wrong model, may make each person's true odds of exposure anything
        from 1 / `odds_ratio` to `odds_ratio` times the fitted odds. A weight 1 + w then lies
        between 1 + w / `odds_ratio` and 1 + w `odds_ratio`, and each group's weighted mean is
        taken to its extremes. This holds for risks and means under `propensity_weights` to "all",
        "exposed" or "unexposed", after any corrections.

        Parameters
        ----------
        odds_ratio : float
            1 or more.

        Returns
        -------
        Estimates
            The rows "lowest" and "highest". After ``simulate()``, the interval runs from the lower
            limit of the first to the upper limit of the second.

        References
        ----------
        Zhao, Small and Bhattacharya (2019), Journal of the Royal Statistical Society B 81:735.
        https://doi.org/10.1111/rssb.12327

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.from_counts(
        ...     exposed_cases=50, unexposed_cases=20, exposed_noncases=50, unexposed_noncases=80
        ... )
        >>> ratio = study.propensity_weights(to="exposed").standardize("RR")
        >>> ratio.propensity_bounds(odds_ratio=2).summary()["value"].round(1).to_dict()
        {'lowest': 1.0, 'highest': 8.5}
        """
        history = self._history
        if (analysis := history.records) is None or analysis.estimand.bound is not None:
            raise ParameterError(
                "propensity_bounds() reweighs the records. Call it once, straight after the "
                "estimator of a study with propensity_weights()."
            )
        require_weighted_means(analysis.chain, analysis.estimator)
        if history.failure is not None:
            raise ParameterError(f"This row is empty, and has no bounds. {history.failure}")

        def bounded(side: int) -> Estimate:
            estimand = analysis.estimand._replace(bound=PropensityBound(odds_ratio, side))
            return self._of(History.of(analysis.redone(lambda part: Analysis(part.plan, estimand))))

        return Estimates({label: bounded(side) for label, side in SIDES.items()})

    def attenuation(self, factor: Any, *, rare: bool | None = None) -> Estimate:
        """Undo regression dilution: divide the log ratio, or the difference, by the factor.

        This is for random error in a continuous **exposure**, where there are no records. With
        records, `Study.measurement_error` also corrects covariates. It is not for the outcome,
        whose random error does not bias an estimate, nor for a confounder.

        Parameters
        ----------
        factor : parameter
            The slope of the true exposure on the measured one, given the same covariates, as
            from ``validation.qba.attenuation()``.
        rare : bool
            An OR, an HR, or an IRR from people's times to an event needs True: a risk below about
            15%. With a common outcome the formula would correct those too little.

        Returns
        -------
        Estimate

        References
        ----------
        Rosner, Willett and Spiegelman (1989), Statistics in Medicine 8:1051.
        https://doi.org/10.1002/sim.4780080905

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Estimate(1.5, measure="RR").attenuation(0.5).value
        2.25
        """
        if any(isinstance(each, steps.Attenuation) for each in self._history.formulas):
            warn(
                "This estimate has already had attenuation(), and a second call corrects it again."
            )
        chain, needs_rare = self._history.chain, self._history.needs_rare_outcome
        return self._then(steps.Attenuation(self.measure, factor, chain, rare, needs_rare))

    def bias_factor(self, factor: Any, *factors: Any) -> Estimate:
        """Divide a ratio by a bias factor, observed / true. Several multiply.

        Parameters
        ----------
        factor, *factors : parameter
            Such as from ``qba.factors``. A list counts as several.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Estimate(3, measure="RR").bias_factor(1.5).value
        2.0
        """
        first = factor if isinstance(factor, list | tuple) else [factor]
        return self._then(steps.BiasFactor(self.measure, [*first, *factors]))

    def bound(self, factor: Any, *, rare: bool | None = None) -> Estimate:
        """Take the worst case: move a ratio toward the null, and past it, by the factor.

        Parameters
        ----------
        factor : parameter
            1 or more, such as from ``qba.factors.confounding_bound``. A ratio of 1 or more is
            divided by it, and a smaller one multiplied. A further bound goes on in the
            direction of the first.
        rare : bool
            The factor bounds a risk ratio, so an OR, an HR, or an IRR from people's times to an
            event needs True: a risk below about 15%. Otherwise call `as_risk_ratio` first.

        Returns
        -------
        Estimate

        References
        ----------
        Ding and VanderWeele (2016), Epidemiology 27:368.
        https://doi.org/10.1097/EDE.0000000000000457

        Examples
        --------
        >>> import pandas_qba as qba
        >>> round(qba.Estimate(0.70, measure="RR").bound(1.67).value, 2)
        1.17
        """
        earlier = (
            step.downward for step in self._history.formulas if isinstance(step, steps.WorstCase)
        )
        if self._history.problem is not None:
            raise ImpossibleCorrectionError(
                "bound() takes its direction from the estimate at the parameters' medians, and "
                "there is none. Change the distributions so that their medians are possible."
            ) from self._history.problem
        downward = next(earlier, self.value >= 1)
        needs_rare = self._history.needs_rare_outcome
        return self._then(steps.WorstCase(self.measure, factor, downward, rare, needs_rare))

    def simulate(
        self,
        draws: int = 2000,
        *,
        seed: int | None = None,
        level: float = 0.95,
        random_error: bool = True,
        impute: bool = False,
        exact: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Simulation:
        """Draw the estimate under random error and uncertain parameters.

        Each draw samples the parameters, resamples the people, redoes every correction, refits
        and applies the formulas. Without records, random error is normal, from the limits.

        Parameters
        ----------
        draws : int
            How many.
        seed : int, optional
            The same seed gives the same draws, whatever `n_jobs` and, except with ``fit()``, the
            order of the rows.
        level : float
            The share of draws inside the interval.
        random_error : bool
            False leaves only systematic error, as fractional counts or an estimate without limits
            require.
        impute : bool
            Draws true values instead of weighting by their probability; a little conservative.
        exact : bool
            True uses every record in every draw. By default a large study keeps a few thousand,
            which stand for all, if checks against the whole study show that they suffice. The
            printout says which was done.
        n_jobs : int, optional
            Workers, through joblib; -1 is every core. By default long work has a thread on every
            core, and a function of your own is called from one thread only.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.

        Returns
        -------
        Simulation

        References
        ----------
        Fox, MacLehose and Lash (2023), International Journal of Epidemiology 52:1624.
        https://doi.org/10.1093/ije/dyad053

        Rao and Wu (1988), Journal of the American Statistical Association 83:231.
        https://doi.org/10.1080/01621459.1988.10478591

        Examples
        --------
        >>> import pandas_qba as qba
        >>> estimate = qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(qba.Uniform(1, 1.4))
        >>> round(estimate.simulate(20_000, seed=1).value, 1)
        1.5
        """
        settings = Settings.read(
            draws, seed, level, random_error=random_error, impute=impute, exact=exact
        )
        run = run_simulation({"": self._history}, settings, n_jobs, progress)
        return Simulation._alone(self, run)

    def each_bias(self) -> Estimates[Estimate]:
        """Make each correction alone, in the order applied, and then all of them together.

        A correction that is alone takes the other columns as correctly recorded. Sampling
        fractions and conversions stay in every row. A row is empty if its step needs another.

        Returns
        -------
        Estimates
            The labels are those of `summary`, and last "all together".

        References
        ----------
        Fox, MacLehose and Lash (2021), Applying Quantitative Bias Analysis to Epidemiologic Data.
        https://doi.org/10.1007/978-3-030-82673-4

        Examples
        --------
        >>> import pandas_qba as qba
        >>> estimate = qba.Estimate(3, measure="OR").selection(odds_ratio=1.5).bias_factor(1.25)
        >>> estimate.each_bias().summary()["value"].round(2).to_dict()
        {'selection': 2.0, 'bias factor': 2.4, 'all together': 1.6}
        """
        rows = each_bias(self._history)
        # That a row leaves out the people whom another step fills in is no news.
        routine = [note for row in rows.values() for note in row.notes if not note.limitation]
        warn_of(rows, [*self._history.notes, *routine])
        table: Estimates[Estimate] = Estimates({n: self._with(row) for n, row in rows.items()})
        table._is_each_bias = True
        return table

    def report(self) -> str:
        """Write a paragraph for a manuscript, with its tables and references, in Markdown.

        Uncertain parameters are held at their central values. For an interval that carries them,
        and the random error of corrected records, call `simulate` first.

        Returns
        -------
        str
            A notebook shows it formatted.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> text = qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(1.5).report()
        >>> "bias-adjusted risk ratio was 1.20 (95% confidence interval 0.80 to 1.80)" in text
        True
        """
        return report.of_estimate(self._history)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot, from the observed estimate through each step; or a pool's studies.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(1.5).plot().get_xscale()
        'log'
        """
        from pandas_qba.display import axes, forest

        if self._history.is_pool:
            return forest.of_pool(self._history, ax)
        # Each row holds the corrections above it too, unlike those of each_bias().
        steps = enumerate(describe.step_by_step(self._history).items())
        rows = {f"and {name}" if place > 1 else name: row for place, (name, row) in steps}
        ax = forest.forest(rows, self.measure, ax, level=self.level)
        axes.name_axis(ax.xaxis, describe.axis_name(self._history))
        return ax

    def _blocks(self) -> list[Block]:
        blocks = [
            *describe.heading({"": self._history}),
            numbers.results(describe.step_by_step(self._history), self.measure, self.level),
        ]
        analysis = self._history.analysis
        if why := self._history.failure or self._history.problem:
            blocks.append(str(why))
        elif self._history.without_limits:
            blocks.append(self._history.without_limits)
        elif analysis is not None and not analysis.pipeline.patterns.sampled:
            blocks.append("Fractional counts are not a sample, so there are no limits.")
        elif self._history.awaits_simulation:
            is_corrected = analysis is not None and bool(analysis.steps)
            reason = (
                ": the usual standard errors are too small after a correction"
                if is_corrected
                else ""
            )
            blocks.append(f"There are no limits until you call .simulate(){reason}.")
        elif math.isnan(self.lower) != math.isnan(self.upper):
            side = "upper" if math.isnan(self.lower) else "lower"
            blocks.append(f"Only the {side} limit is known: {figure(getattr(self, side))}.")
        return [*blocks, *combined.findings(self._history), *describe.warnings(self._history.notes)]
