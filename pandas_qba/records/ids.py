"""Which rows of follow-up are one person's, and whether they can be."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import shown
from pandas_qba.columns.variable import Coded
from pandas_qba.errors import DataError, ParameterError
from pandas_qba.records.frame import PrivateFrame
from pandas_qba.records.outcomes import COMPETING, EVENT, NO_EVENT, is_earlier
from pandas_qba.records.roles import Roles
from pandas_qba.records.units import same_within

_FEWEST_SIGNS = 5
"""So many alike show how a file was made."""
_STRAY = 0.05
"""The share of people in whom an exception to a rule may be a slip."""
_FEW_GO_ON = 0.2
"""Below this share of the cases, follow-up after an event is more likely a slip than the design."""


class Ids:
    """Each record's person. A *cut* is where one of a person's records is followed by the next."""

    def __init__(
        self,
        person: Integers,
        roles: Roles,
        columns: Mapping[Hashable, Coded],
        frame: PrivateFrame,
        repeats: Floats | None,
    ) -> None:
        self.person, self._roles, self._frame = person, roles, frame
        if (person < 0).any():
            raise DataError(
                f"id={roles.id!r} is missing in {self._rows(np.flatnonzero(person < 0))}. Say "
                "whose each row is, or leave those rows out."
            )
        self._exit = exit = columns[roles.time].numbers
        self._entry = entry = 0 * exit if roles.entry is None else columns[roles.entry].numbers
        order = np.lexsort((exit, entry, person))
        goes_on = person[order[1:]] == person[order[:-1]]
        self._before, self._after = order[:-1][goes_on], order[1:][goes_on]
        """The records on either side of each cut."""
        ends = order[np.append(~goes_on, True)]
        self.last: Integers = ends[np.searchsorted(person[ends], person)]
        """For each record, the last of its person."""
        self._refuse_overlaps(repeats)
        self.has_gaps = bool(is_earlier(exit[self._before], entry[self._after]).any())
        named = [name for name in (roles.count, roles.weight) if name is not None]
        self._of_person = [(name, columns[name].codes) for name in named]

    def _rows(self, records: Integers) -> str:
        """Name some records by their index."""
        labels = self._frame.column(self._roles.id).index[records[:7]]
        return f"{len(records):,} of the rows, with the index {listing(map(shown, labels))}"

    def _whose(self, records: Integers) -> str:
        """Name the people of some records."""
        first = records[np.unique(self.person[records], return_index=True)[1]]
        labels = map(shown, self._frame.column(self._roles.id).iloc[first[:7]])
        return f"{len(first):,} of the people in id={self._roles.id!r} ({listing(labels)})"

    def _before_changes(self, codes: Integers) -> Integers:
        """Return the records after which a column changes within their person."""
        return np.asarray(self._before[codes[self._before] != codes[self._after]])

    def _refuse_overlaps(self, repeats: Floats | None) -> None:
        roles, before, after = self._roles, self._before, self._after
        overlap = is_earlier(self._entry[after], self._exit[before]) | (roles.entry is None)
        before, after = before[overlap], after[overlap]
        if repeats is not None and not len(before):
            before = after = np.flatnonzero(repeats > 1)
        if not len(before):
            return
        first, second = (f"({self._entry[r]:g}, {self._exit[r]:g}]" for r in (before[0], after[0]))
        cure = "Drop any duplicates, and let each row start where the one before it ends"
        if roles.entry is None:
            cure = "Name the start of each row as entry="
        raise DataError(
            f"Rows overlap for {self._whose(before)}: the first has {first} and {second}. {cure}. "
            f"If the clock starts again in each row, give cluster={roles.id!r} in place of id=."
        )

    def check(self, outcome: Coded, units: Sequence[tuple[Hashable, Integers]]) -> None:
        """Refuse what cannot change within a person, and outcomes that do not end their rows."""
        roles = self._roles
        if outcome.variable.positive is None:
            raise ParameterError(
                f"id= joins rows of follow-up for an event, but {roles.outcome!r} is continuous. "
                f"For repeated measurements of one person, give cluster={roles.id!r}."
            )
        if roles.entry in roles.covariates and len(self._before):
            raise ParameterError(
                f"With id=, {roles.entry!r} is the start of each row, and cannot be a covariate. "
                "Adjust for a column that holds each person's first entry."
            )
        for name, codes in (*self._of_person, *units):
            if len(records := self._before_changes(codes)):
                raise DataError(
                    f"{name!r} changes within {self._whose(records)}, but it describes whole "
                    "people. Give each person one value. For weights that change over time, give "
                    f"cluster={roles.id!r} in place of id=."
                )
        self._check_outcomes(outcome.codes)

    def _check_outcomes(self, codes: Integers) -> None:
        name, before = self._roles.outcome, self._before
        if len(records := before[codes[before] >= COMPETING]):
            raise DataError(
                f"Follow-up goes on after a competing event for {self._whose(records)}. It must "
                f"end there: give {name!r} the label of no event in every earlier row, and drop "
                "any later one."
            )
        may_lack = codes[self.last[before]] < 0
        if len(records := before[(codes[before] < 0) & ~may_lack]):
            raise DataError(
                f"{name!r} is missing before the last row of {self._whose(records)}. Only people "
                "lost to follow-up may lack it. Fill it in, or drop those rows to leave a gap."
            )
        has_event = codes == EVENT
        if not has_event[before].any():
            return
        followed = before[has_event[before]]
        first = followed[np.unique(self.person[followed], return_index=True)[1]]
        returned = self.person[followed[~has_event[self._after[has_event[before]]]]]
        staying = first[~np.isin(self.person[first], returned)]
        if len(staying) >= max(_FEWEST_SIGNS, (1 - _STRAY) * len(first)):
            raise DataError(
                f"{name!r} stays at the event in all the later rows of {self._whose(staying)}, "
                "and each would count as another event. Keep the event only in the row that ends "
                "at it. If they are recurrences, add the time without one after the last."
            )
        if len(lost := np.flatnonzero(codes < 0)):
            raise DataError(
                f"Events recur, and {name!r} is missing for {self._whose(lost)}. Later events of "
                "the people lost cannot be filled in: give their rows no event."
            )

    def recurs(self, outcome: Coded) -> bool:
        """Tell whether anybody is followed after an event."""
        return bool((outcome.codes[self._before] == EVENT).any())

    def require_usual_recurrence(self, outcome: Coded, what: str) -> None:
        """Refuse to take events as recurrent, if nearly every case's follow-up ends at one."""
        has_event = outcome.codes == EVENT
        going_on = self._before[has_event[self._before]]
        cases, followed = (len(np.unique(self.person[each])) for each in (has_event, going_on))
        if followed < _FEW_GO_ON * cases:
            raise DataError(
                f"{what} depends on whether events recur. Follow-up goes on after one for "
                f"{self._whose(going_on)}, and ends there for all other cases. Drop those people's "
                "rows after their first event, or add everyone's."
            )

    def lost_at_the_end(self, outcome: Coded) -> Coded:
        """Leave the outcome of the people lost missing only in their last records."""
        codes = outcome.codes
        codes[self._before] = np.maximum(codes[self._before], NO_EVENT)
        return Coded(outcome.variable, codes)

    def changes(self, codes: Integers) -> bool:
        """Tell whether a column differs between the records of anybody."""
        return len(self._before_changes(codes)) > 0

    def require_true_changes(self, name: Hashable, codes: Integers, by_outcome: bool) -> None:
        """Refuse to correct a column row by row, if it seems to have one value for each person."""
        known, changes = np.flatnonzero(codes >= 0), self._before_changes(codes)
        if same_within(self.person[known], codes[known]):
            raise DataError(
                f"{name!r} never changes within a person, but is missing in some rows of "
                f"{self._whose(changes)}. Give those rows the person's value, with "
                f".groupby({self._roles.id!r})[{name!r}].transform('first')."
            )
        changed, everyone = (len(np.unique(self.person[e])) for e in (changes, self._before))
        if by_outcome and changed < _STRAY * everyone:
            raise DataError(
                f"{name!r} changes for only {self._whose(changes)}. That makes its errors go by "
                f"the {self._roles.outcome!r} of each row, and not of each person. Give those "
                "people one value. If the changes are real, vary the errors by a column of your "
                "own, which holds the outcome that you mean."
            )

    def require_in_last(self, marked: Mask, what: str, cure: str) -> None:
        """Refuse a mark that is in one of a person's earlier records, and not in their last."""
        if len(records := np.flatnonzero(marked & ~marked[self.last])):
            raise DataError(f"{what} only before the last row of {self._whose(records)}. {cure}.")

    def once_each(self, records: Mask) -> Mask:
        """Keep one of each person's records."""
        marked, once = np.flatnonzero(records), np.zeros_like(records)
        once[marked[np.unique(self.person[marked], return_index=True)[1]]] = True
        return once

    def are_cut_at_changes(self, codes: Integers, others: Sequence[Integers], ends: Mask) -> bool:
        """Tell whether records were cut because a column changed.

        That shows at the cuts which have no other reason: neither a change in the `others`, nor an
        event that `ends` the record, nor a time at which most of the people followed are cut.
        """
        before, after = self._before, self._after
        times, which, cuts = np.unique(self._exit[before], return_inverse=True, return_counts=True)
        entered, left = (np.searchsorted(np.sort(e), times) for e in (self._entry, self._exit))
        is_explained = ends[before] | (2 * cuts > entered - left)[which]
        for other in others:
            is_explained |= other[before] != other[after]
        changed = codes[before] != codes[after]
        if changed.all():
            return True
        return bool((~is_explained).sum() >= _FEWEST_SIGNS and changed[~is_explained].all())
