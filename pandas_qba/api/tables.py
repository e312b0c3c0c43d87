"""Several results as one table: estimates, and their one simulation."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import pandas as pd

from pandas_qba.analysis import plan
from pandas_qba.analysis.combining import Contrast, Pool
from pandas_qba.analysis.history import Combination, History, about_rows
from pandas_qba.api.result import Result, labelled_results
from pandas_qba.api.simulation import Simulation, run_simulation
from pandas_qba.base.measures import Interval
from pandas_qba.base.wording import choose, listing
from pandas_qba.display import describe, draws, methods, report
from pandas_qba.display import rows as shown
from pandas_qba.display.document import Block, Shown
from pandas_qba.errors import Caution, ParameterError, warn
from pandas_qba.simulating.simulate import Run, Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = TypeVar("Row", bound=Result)
_USUAL_LEVEL = 0.95
_OF_ONE_ROW = (
    "value lower upper measure observed evalue draws importance model benchmarks robustness "
    "each_bias propensity_bounds"
)
_FORMULAS = "selection confounding negative_control attenuation bias_factor bound as_risk_ratio"


class _Table(Shown, Mapping[Hashable, Row]):
    """An immutable mapping from labels to results."""

    _elsewhere: ClassVar = dict.fromkeys(
        _OF_ONE_ROW.split(), "Pick one row, as in table[label], or see .summary()."
    ) | dict.fromkeys(
        _FORMULAS.split(),
        "Apply it to each row of table.items(), and pass a dict of the results to qba.Estimates.",
    )

    _results: dict[Hashable, Row]
    _is_each_bias = False

    if TYPE_CHECKING:
        # An estimator's type is a union with this, and its `.value` must still check.
        def __getattr__(self, name: str) -> Any: ...

    def __getitem__(self, label: Hashable) -> Row:
        if label not in self._results:
            raise KeyError(f"There is no row {label!r}. The rows are {listing(self, 12)}.")
        return self._results[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def level(self) -> float:
        """The level of its limits: that of the rows, or 0.95 if they differ."""
        levels = {row.level for row in self.values()}
        return levels.pop() if len(levels) == 1 else _USUAL_LEVEL

    @property
    def _named(self) -> dict[str, History]:
        return shown.named({label: row._history for label, row in self.items()})

    @property
    def _described(self) -> dict[str, History]:
        """The rows whose steps are those of the whole table."""
        return dict(list(self._named.items())[-1:]) if self._is_each_bias else self._named

    def _shown(self) -> dict[Hashable, shown.Row]:
        level = self.level
        return {label: shown.Row.of(row._outcome, level) for label, row in self.items()}

    @abstractmethod
    def _combined(self, combination: Combination) -> Row: ...

    def summary(self) -> pd.DataFrame:
        """Tabulate the observed and the bias-adjusted results.

        Returns
        -------
        pandas.DataFrame
            A row each, with ``observed``, ``observed_lower``, ``observed_upper``, ``value``,
            ``lower``, ``upper`` and ``measure``. If any row is empty, ``note`` says why.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event")
        >>> study.logistic(by="smoker").summary().shape
        (2, 7)
        """
        rows = self._shown().values()
        columns = ["observed", "observed_lower", "observed_upper", *Interval._fields]
        table = pd.DataFrame(
            [[*row.observed, *row.interval] for row in rows], self._index(), columns
        )
        table["measure"] = [row.history.measure for row in rows]
        if any(row.why_empty for row in rows):
            table["note"] = pd.array([row.why_empty for row in rows], dtype="string")
        return table

    def _index(self) -> pd.Index[Any]:
        labels: list[Any] = list(self)
        names = {_axis_names(label, row._history) for label, row in self.items()}
        depths = {len(label) if isinstance(label, tuple) else 0 for label in labels}
        of_axes = names.pop() if len(names) == 1 else None
        if len(depths) == 1 and depths.pop() > 1:
            return pd.MultiIndex.from_tuples(labels, names=of_axes)
        index: pd.Index[Any] = pd.Index(labels, name=of_axes and of_axes[0], tupleize_cols=False)
        return index

    def contrast(self, a: Hashable, b: Hashable) -> Row:
        """Compare row `a` with row `b`: a / b for ratios, and otherwise a - b.

        On the log scale for ratios, its variance is var(a) + var(b) - 2 cov(a, b). Between
        subgroups this is the test of interaction, whose p-value is printed. A simulation takes the
        contrast in each draw, so that whatever the rows share cancels.

        Parameters
        ----------
        a, b : label
            Two rows of one measure. If they are of the same people, they must be of one study.

        Returns
        -------
        Estimate or Simulation
            Its `measure` is that of the rows, or "RD" for prevalences. Its E-value takes each row
            to be biased in the opposite direction.

        References
        ----------
        Altman and Bland (2003), BMJ 326:219.
        https://doi.org/10.1136/bmj.326.7382.219

        Examples
        --------
        >>> import pandas_qba as qba
        >>> table = qba.Estimates(
        ...     {"young": qba.Estimate(3, se=0.3, measure="RR"),
        ...      "old": qba.Estimate(1.5, se=0.4, measure="RR")}
        ... )
        >>> table.contrast("young", "old").summary().round(2)
                  value  lower  upper
        observed    2.0   0.75   5.33
        """
        names = dict(zip(self, self._named.items(), strict=True))
        for label in (a, b):
            if not pd.api.types.is_hashable(label) or label not in names:
                raise ParameterError(f"There is no row {label!r}. Name two of {listing(self, 12)}.")
        if a == b:
            raise ParameterError(f"contrast() was given {a!r} twice. Name two different rows.")
        return self._combined(Contrast.of(dict([names[a], names[b]]), self.level))

    def pool(self, method: str = "random") -> Row:
        """Pool separate studies, each with the weight 1 / (variance + tau^2).

        A simulation pools each draw's bias-adjusted estimates, and then adds the pool's own random
        error. So a bias whose parameters the studies share does not average away.

        Parameters
        ----------
        method : {"random", "common"}
            Random effects take tau^2 from REML, and have Knapp-Hartung limits on one degree of
            freedom fewer than the studies. A common effect has tau^2 = 0, and normal limits unless
            the rows have t limits.

        Returns
        -------
        Estimate or Simulation
            It prints its heterogeneity and any prediction interval, and its ``plot()`` shows the
            studies. Corrected records have a variance only once they are simulated.

        References
        ----------
        Viechtbauer (2005), Journal of Educational and Behavioral Statistics 30:261.
        https://doi.org/10.3102/10769986030003261

        Knapp and Hartung (2003), Statistics in Medicine 22:2693.
        https://doi.org/10.1002/sim.1482

        Examples
        --------
        >>> import pandas_qba as qba
        >>> ratios = {"north": 1.0, "south": 4.0}
        >>> table = qba.Estimates(
        ...     {name: qba.Estimate(ratio, se=0.2, measure="RR") for name, ratio in ratios.items()}
        ... )
        >>> round(table.pool("common").value, 2)
        2.0
        """
        random = choose("method", method, ["random", "common"]) == "random"
        return self._combined(Pool.of(self._named, self.level, random))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot of the observed beside the bias-adjusted results.

        Labels that are tuples give headings, a reference level has a row, and a pool is a diamond.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. Make yours with ``layout="constrained"``.

        Returns
        -------
        matplotlib.axes.Axes
            Measures on different scales get a panel each, of which this is the first.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event")
        >>> study.logistic(by="smoker").plot().get_xlabel()
        'Odds ratio'
        """
        from pandas_qba.display import forest

        return forest.of_table(self._shown(), self.level, ax)

    def report(self) -> str:
        """Write one paragraph of methods, a table of assumptions and one of results, in Markdown.

        Returns
        -------
        str
            A notebook shows it formatted.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event")
        >>> "within each subgroup of smoker" in study.logistic(by="smoker").report()
        True
        """
        outcomes = zip(self._named, (row._outcome for row in self.values()), strict=True)
        simulated = {name: each for name, each in outcomes if not isinstance(each, History)}
        return report.of_table(self._shown(), self.level, self._described, simulated)

    def _blocks(self) -> list[Block]:
        rows, named = self._shown(), self._named
        reasons = zip(named, (row.why_empty for row in rows.values()), strict=True)
        return [
            *describe.heading(self._described),
            shown.results(rows, self.level),
            *about_empty_rows({name: why for name, why in reasons if why}),
            *shown.between_bounds(rows, self.level),
            *self._remarks(),
            *describe.warnings(about_rows({name: row.notes for name, row in named.items()})),
        ]

    @abstractmethod
    def _remarks(self) -> list[str]:
        """Say where the limits come from, or why there are none."""


def about_empty_rows(reasons: Mapping[str, object]) -> list[str]:
    """Say why some rows have no estimate, with each reason once."""
    rows: dict[str, list[str]] = {}
    for name, why in reasons.items():
        rows.setdefault(str(why), []).append(name)
    return [f"There is no estimate for {listing(names, 12)}. {why}" for why, names in rows.items()]


def warn_of(rows: Mapping[str, History], known: Collection[Caution] = ()) -> None:
    """Warn of empty rows, and of the cautions that are not yet `known`."""
    notes = {name: [n for n in row.notes if n not in known] for name, row in rows.items()}
    for note in about_rows(notes):
        warn(note.warning)
    for text in about_empty_rows({name: row.failure for name, row in rows.items() if row.failure}):
        warn(text)


def _axis_names(label: Hashable, history: History) -> tuple[Hashable, ...] | None:
    """Name the parts of a label, if an estimator gave it."""
    analysis = history.analysis
    if analysis is None or label != analysis.estimand.label:
        return None
    roles = analysis.chain.roles
    names = {plan.SUBGROUP: roles.subgroups, plan.LEVEL: roles.exposure, plan.HORIZON: "at"}
    return tuple(names.get(axis, "estimand") for axis, _ in analysis.estimand.keys)


class Estimates(_Table[Row], Generic[Row]):
    """Several estimates, each under a label, which are simulated and reported together.

    An estimator gives one for subgroups, for every level of an exposure, or for lists of measures
    and horizons. Its labels are then tuples in that order, if there are several of those axes.
    A row without an estimate is empty, and its ``note`` says why. Each level's row is the analysis
    with that level as the exposed, so a target of "exposed" is another population in each.

    Parameters
    ----------
    estimates : dict
        An Estimate under each label. A table under a label adds its rows, as ``(label, row)``.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> published = qba.Estimate(1.8, 1.2, 2.7, measure="RR")
    >>> table = qba.Estimates({bias: published.bias_factor(bias) for bias in (1.2, 1.5)})
    >>> table.summary()[["observed", "value"]]
         observed  value
    1.2       1.8    1.5
    1.5       1.8    1.2
    """

    def __init__(self, estimates: Mapping[Any, Any]) -> None:
        self._results = labelled_results(estimates, "qba.Estimates()")
        for label, row in self._results.items():
            if isinstance(row, Simulation):
                raise ParameterError(
                    f"{label!r} has been simulated on its own. Give the estimate, and call "
                    ".simulate() on the table, which draws whatever the rows share only once. To "
                    "only list simulations, use qba.compare()."
                )

    def _combined(self, combination: Combination) -> Row:
        if isinstance(combination, Pool):
            if problem := next(filter(None, (r.problem for r in combination.rows.values())), None):
                raise problem.with_traceback(None)
            cure = "Simulate the table first: table.simulate().pool()."
            combination.require_errors(combination.errors, cure)
        return next(iter(self.values()))._with(History.combining(combination))

    def _remarks(self) -> list[str]:
        histories = [row._history for row in self.values() if not row._history.failure]
        remarks = [history.without_limits for history in histories]
        if any(history.awaits_simulation for history in histories):
            remarks.append("Results that lack limits get them from .simulate().")
        return list(dict.fromkeys(filter(None, remarks)))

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
    ) -> Simulations:
        """Draw all the rows together.

        A parameter is drawn once for all the rows that use that object. Rows from one call of
        ``study()`` share each resample, and those of one estimator each correction. Different
        studies get independent random error. A draw may fail for one row alone.

        Parameters
        ----------
        draws, seed, level, random_error, impute, exact, n_jobs, progress
            As for `Estimate.simulate`.

        Returns
        -------
        Simulations

        Examples
        --------
        >>> import pandas_qba as qba
        >>> bias = qba.Uniform(1, 3)
        >>> table = qba.Estimates(
        ...     {n: qba.Estimate(n, measure="RR").bias_factor(bias) for n in (2, 4)}
        ... )
        >>> round(table.simulate(seed=1, random_error=False).contrast(4, 2).upper, 6)
        2.0
        """
        settings = Settings.read(
            draws, seed, level, random_error=random_error, impute=impute, exact=exact
        )
        return Simulations(self, run_simulation(self._named, settings, n_jobs, progress))


class Simulations(_Table[Simulation]):
    """The draws from ``Estimates.simulate``: a Simulation under each label.

    Draws with the same number belong together, whatever their row.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event")
    >>> table = study.logistic(by="smoker").simulate(200, seed=1)
    >>> len(table[1].draws)
    200
    """

    def __init__(self, estimates: Estimates[Any], run: Run) -> None:
        self._run, self._is_each_bias = run, estimates._is_each_bias
        self._results = {label: Simulation(row, run) for label, row in estimates.items()}
        rows = dict(zip(self._named, (row._simulated for row in self.values()), strict=True))
        if not any(len(row.total) for row in rows.values()):
            first = next(iter(rows.values())).history
            raise first.failure or run.nothing_left(first)
        # A row that was empty before has been warned of.
        drawn = {name: row for name, row in rows.items() if not row.history.failure}
        said = {
            n: [row.why_empty] if row.why_empty else draws.warnings(row) for n, row in drawn.items()
        }
        if warnings := methods.merged(said):
            warn(" ".join(warnings))

    @property
    def seed(self) -> int:
        """The seed that repeats these draws, also when none was given."""
        return self._run.settings.seed

    def _combined(self, combination: Combination) -> Simulation:
        for name, row in zip(self._named, self.values(), strict=True):
            if name in combination.rows and (why := row._simulated.why_empty):
                raise ParameterError(f"The row {name!r} is empty, so leave it out. {why}")
        if isinstance(combination, Pool):
            combination = self._run.weighed(combination)
        estimate = next(iter(self.values()))._estimate._with(History.combining(combination))
        return Simulation._alone(estimate, self._run)

    def _remarks(self) -> list[str]:
        rows = dict(zip(self._named, (row._simulated for row in self.values()), strict=True))
        drawn = {name: row for name, row in rows.items() if len(row.total)}
        said = methods.merged(
            {name: draws.outcome(row) + draws.remarks(row) for name, row in drawn.items()}
        )
        return [" ".join([draws.made(list(drawn.values())), *said])]
