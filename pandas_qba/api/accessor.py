"""``DataFrame.qba``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from pandas_qba.api.accuracy import Accuracy
from pandas_qba.api.study import Study
from pandas_qba.parameters.distributions import Normal
from pandas_qba.parameters.validation import calibration_slope


@pd.api.extensions.register_dataframe_accessor("qba")
class Accessor:
    """Quantitative bias analysis of this frame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        # pandas 2 caches the accessor, so it must keep nothing but the frame itself.
        self._frame = frame

    def study(
        self, exposure: Hashable | None, outcome: Hashable, covariates: Any = (), **options: Any
    ) -> Study:
        """Say what each column is for.

        Parameters
        ----------
        exposure, outcome : label
            The columns to compare. A study of one group has None as its exposure.
        covariates : label or list of labels
            What to adjust for.
        **options
            ``terms``, ``exposed``, ``reference``, ``per``, ``case``, ``competing``, ``count``,
            ``weight``, ``cluster``, ``matched``, ``sampling_strata``, ``time``, ``entry``, ``id``,
            ``imputation``, ``totals``, ``design``, ``missing`` and ``labels``, as for `Study`.

        Returns
        -------
        Study

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event", ["smoker"])
        >>> round(study.logistic().value, 1)
        1.9
        """
        return Study(self._frame, exposure, outcome, covariates, **options)

    def table(
        self, exposure: Hashable, outcome: Hashable, strata: Any = (), **options: Any
    ) -> pd.DataFrame:
        """Return the observed two-by-two table of each stratum: ``study(...).table()``.

        Parameters
        ----------
        exposure, outcome : label
            The columns to compare.
        strata : label or list of labels
            The columns whose combinations each get a table.
        **options
            As for `study`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import pandas_qba as qba
        >>> table = qba.datasets.cohort(1000, seed=1).qba.table("treated", "event", "smoker")
        >>> float(table.to_numpy().sum())
        1000.0
        """
        return self.study(exposure, outcome, strata, **options).table()

    def accuracy(
        self,
        measured: Hashable,
        truth: Hashable,
        by: Any = None,
        *,
        sampled_on: str | None = None,
        positive: Any = None,
        count: Hashable | None = None,
        source: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Accuracy:
        """Estimate a binary measurement's accuracy from validation data.

        Each proportion x / n becomes the parameter Beta(x + 1/2, n - x + 1/2).

        This is for people from outside the study. If they are some of the study's own, use
        ``misclassification(column, validated=truth)``: these parameters would count them twice,
        and throw their true values away.

        Parameters
        ----------
        measured, truth : label
            The measurement and its gold standard.
        by : label or list of labels, optional
            Gives each parameter as a ``By`` over these columns. One that the study corrects means
            its true value, so name a recorded one ``<column>_measured``.
        sampled_on : {None, "measured", "truth"}
            What the validation sample was drawn on. A sample drawn on "measured" gives only
            predictive values, and one drawn on "truth" only sensitivity and specificity.
        positive : optional
            The positive label, which must be the study's exposed or case label.
        count : label, optional
            The number of people that each row stands for. Weights would misstate the precision.
        source : str, optional
            Where the data come from, for the table of assumptions.
        labels : dict, optional
            The words for each column in its printout and report.

        Returns
        -------
        Accuracy
            With ``sensitivity``, ``specificity``, ``ppv``, ``npv`` and ``report()``.

        References
        ----------
        Fox, Lash and Bodnar (2020), International Journal of Epidemiology 49:1392.
        https://doi.org/10.1093/ije/dyaa090

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> data = pd.DataFrame({"code": [1, 0, 1, 0], "chart": [1, 1, 0, 0], "n": [45, 5, 2, 98]})
        >>> data.qba.accuracy("code", "chart", count="n").sensitivity
        Beta(45.5, 5.5)
        """
        return Accuracy(
            self._frame, measured, truth, by, sampled_on, positive, count, source, labels
        )

    def attenuation(
        self, measured: Hashable, truth: Hashable, *, covariates: Any, source: str | None = None
    ) -> Normal:
        """Estimate the calibration slope b in truth = a + b measured + covariates.

        This is for a continuous **exposure**. Random error in an outcome needs no correction. If
        the people validated are some of the study's own, use ``measurement_error(validated=)``.

        Parameters
        ----------
        measured, truth : label
            The measured exposure and its gold standard, or an independent repeat.
        covariates : label or list of labels
            Those of the estimate to be corrected; ``[]`` if it has none.
        source : str, optional
            Where the data come from, for the table of assumptions.

        Returns
        -------
        Normal
            The slope and its standard error, for ``Estimate.attenuation``.

        References
        ----------
        Rosner, Willett and Spiegelman (1989), Statistics in Medicine 8:1051.
        https://doi.org/10.1002/sim.4780080905

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> diet = pd.DataFrame({"recall": [1, 2, 3, 4], "diary": [2.0, 2.4, 3.1, 3.5]})
        >>> diet.qba.attenuation("recall", "diary", covariates=[])
        Normal(0.52, 0.04243)
        """
        return calibration_slope(self._frame, measured, truth, covariates, source)
