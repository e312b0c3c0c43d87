"""Rosenbaum's bounds on the p-value of a matched study."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pandas_qba.analysis.rosenbaum import bounded_test, require_plain_sets
from pandas_qba.base import citations
from pandas_qba.base.ranges import ONE_OR_MORE, number
from pandas_qba.corrections.chain import Chain
from pandas_qba.display import numbers, variables
from pandas_qba.display.document import Block, Heading, References, Report, Shown, figure
from pandas_qba.errors import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIGNIFICANT = 0.05


class RosenbaumBounds(Shown):
    """How much hidden bias a matched study can bear. See ``Study.rosenbaum_bounds``."""

    def __init__(self, chain: Chain) -> None:
        require_plain_sets(chain)
        for note in chain.cautions():
            warn(note.warning)
        self._chain, self._test = chain, bounded_test(chain.observed)
        self._gamma = self._test.gamma_at(_SIGNIFICANT)

    @property
    def gamma(self) -> float:
        """The factor at which the one-sided p-value may reach 0.05; 1 if it is above that."""
        return self._gamma

    def p_value(self, gamma: float) -> float:
        """Return the largest one-sided p-value that a hidden bias of this size allows.

        Parameters
        ----------
        gamma : float
            By up to how many times the odds of exposure may differ within a set. 1 is no bias.

        Returns
        -------
        float

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> pairs = pd.DataFrame({"pair": [1, 1, 2, 2], "x": [1, 0, 1, 0], "y": [1, 0, 1, 0]})
        >>> round(pairs.qba.study("x", "y", matched="pair").rosenbaum_bounds().p_value(4), 2)
        0.64
        """
        return self._test.p_value(number("gamma", gamma, ONE_OR_MORE))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the largest p-value against gamma, and mark where it reaches 0.05.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> pairs = pd.DataFrame({"pair": [1, 1, 2, 2], "x": [1, 0, 1, 0], "y": [1, 0, 1, 0]})
        >>> pairs.qba.study("x", "y", matched="pair").rosenbaum_bounds().plot().get_ylabel()
        'Largest one-sided p-value'
        """
        from pandas_qba.display.strength_plots import rosenbaum_curve

        end = max(self._test.gamma_at(0.3), 1.5)
        return rosenbaum_curve(self._test.p_value, self._gamma, end, _SIGNIFICANT, ax)

    def report(self) -> str:
        """Write the bounds and their meaning as a paragraph for a manuscript, in Markdown.

        Returns
        -------
        str
            A notebook shows it formatted.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> pairs = pd.DataFrame({"pair": [1, 1, 2, 2], "x": [1, 0, 1, 0], "y": [1, 0, 1, 0]})
        >>> "p = 0.25" in pairs.qba.study("x", "y", matched="pair").rosenbaum_bounds().report()
        True
        """
        cite = References()
        method = f"We bounded the effect of hidden bias on the p-value{cite(citations.ROSENBAUM)}."
        paragraph = " ".join([method, *self._sentences()])
        return Report.of([Heading("Rosenbaum bounds"), paragraph, *cite.blocks()])

    def _blocks(self) -> list[Block]:
        return [Heading(f"Rosenbaum bounds: gamma {figure(self.gamma)}"), *self._sentences()]

    def _sentences(self) -> list[str]:
        chain, test = self._chain, self._test
        exposure, outcome = map(chain.roles.labels, chain.roles.leading)
        more = ("more", "fewer") if chain.outcome_kind.has_cases else ("higher", "lower")
        what = "cases" if chain.outcome_kind.has_cases else "values"
        found = (
            f"In the {test.sets:,} informative matched sets, {exposure} "
            f"({variables.contrast(chain)}) went with {more[not test.is_harmful]} {what} of "
            f"{outcome}. Without hidden bias, {test.name} gave a one-sided "
            f"{numbers.p_value(test.p_value(1))}."
        )
        if self.gamma == 1:
            return [found, f"That is above {_SIGNIFICANT} already."]
        return [
            found,
            f"For that to reach {_SIGNIFICANT}, a hidden confounder would have to make the odds "
            f"of exposure differ by a factor of {figure(self.gamma)} between people of one set.",
        ]
