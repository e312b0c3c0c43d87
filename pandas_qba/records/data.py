"""A study's private copy of its records, coded on demand and collapsed once."""

from __future__ import annotations

import copy
import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base import large
from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.memory import keep_freed_memory, require_memory
from pandas_qba.base.ranges import NOT_NEGATIVE, number
from pandas_qba.base.threads import in_threads, on_one_core
from pandas_qba.columns import checks
from pandas_qba.columns.identifiers import read_identifiers
from pandas_qba.columns.labels import EXACT_INTEGERS
from pandas_qba.columns.missing import code_in_quantity
from pandas_qba.columns.reading import column_of, is_date, is_duration, locate, read_column
from pandas_qba.columns.value_labels import labelled_quantities
from pandas_qba.columns.variable import Coded, Variable
from pandas_qba.errors import Caution, DataError, ParameterError, warn
from pandas_qba.records.complete import CompleteRecords
from pandas_qba.records.frame import FEWER_COLUMNS, PrivateFrame
from pandas_qba.records.ids import Ids
from pandas_qba.records.outcomes import OutcomeKind, with_competing_events
from pandas_qba.records.patterns import Patterns, with_both_outcomes
from pandas_qba.records.roles import (
    Roles,
    arrange_exposure,
    arrange_outcome,
    measured_name,
    require_case_counts,
)
from pandas_qba.records.rows import Rows
from pandas_qba.records.spells import HISTORY, FollowUp, Joining
from pandas_qba.records.units import Units, check_sets, same_within
from pandas_qba.solvers.risk_sets import SAME_TIME

_BYTES_PER_RECORD, _BYTES_PER_VALUE = 80, 2
"""About what coding a frame needs, beside the frame itself."""
_AS_USUAL = Joining()


def _check_before_coding(
    series: Mapping[Hashable, pd.Series[Any]], roles: Roles, records: float
) -> None:
    """Refuse times of the wrong dtype, which coding would hide, and identifiers, which are slow."""
    if roles.time is not None and is_date(series[roles.time]):
        raise DataError(
            f"time={roles.time!r} holds dates, but must be each person's length of follow-up. "
            "Subtract the date of entry."
        )
    if roles.entry is not None:
        checks.require_scale_of(series[roles.time], series[roles.entry], "entry")
    for name in roles.covariates:
        checks.refuse_identifier(series[name], records if roles.count is None else np.inf)


def _code_columns(
    series: Mapping[Hashable, pd.Series[Any]], roles: Roles, rows: int
) -> dict[Hashable, Coded]:
    """Code the study's variables, and any count and weight."""
    names = [*roles.variables, *(name for name in (roles.count, roles.weight) if name is not None)]
    needed = rows * (_BYTES_PER_RECORD + _BYTES_PER_VALUE * len(names))
    require_memory(needed, f"A study of {rows:,} records", FEWER_COLUMNS)
    keep_freed_memory()
    with on_one_core(rows * len(names) < large.ENTRIES):
        coded = in_threads(lambda name: Coded(*read_column(series[name])), names)
        return dict(zip(names, coded, strict=True))


class StudyData:
    """The records of a study. All studies derived from one share it.

    `repeats` says how many identical records each row stands for, where Dask has merged them.
    """

    def __init__(self, frame: pd.DataFrame, roles: Roles, repeats: Floats | None = None) -> None:
        self.roles = roles
        self.origin = object()
        """What all the data that derive from one study have in common."""
        self.given = len(frame)
        """How many records there were, before any was left out."""
        self.cautions: list[Caution] = []
        """Warnings that wait until there is an estimate."""
        series = {name: column_of(frame, name) for name in roles.columns}
        if frame.empty:
            raise DataError("The frame has no rows. Check the filter or the file it came from.")
        _check_before_coding(series, roles, len(frame) if repeats is None else repeats.sum())
        self._columns = _code_columns(series, roles, len(frame))
        self._units = Units.read(roles, series)
        self._patterns: dict[tuple[Hashable, ...], Patterns] = {}

        self._repeats = repeats
        self.frame = PrivateFrame(frame, self._columns)
        self._complete = complete = CompleteRecords(roles, self._columns, self._units, repeats)
        self._with_gaps: tuple[Hashable, ...] = ()
        ids = None if roles.id is None else read_identifiers(series[roles.id], "id")
        is_first = True if ids is None else ~pd.Index(ids).duplicated()
        self._units = self._units.counted(complete.people * is_first)
        self._suspicions = list(complete.warnings)
        self.left_out = complete.left_out(())
        """Which records are incomplete."""
        if not complete.kept.all():
            self._keep(complete.kept)
        self.counts = self._read_quantities()
        """People per record, or None for one each."""
        declared = roles.terms.declared_factors() if roles.terms else []
        self._suspicions += labelled_quantities(
            series[c] for c in roles.covariates if c not in declared
        )
        if roles.case_counts:
            self._part_cases_from_time()
        self.ids: Ids | None = None
        """Which records are one person's, if the study names its people."""
        if ids is not None:
            self.ids = Ids(ids[complete.kept], roles, self._columns, self.frame, self._repeats)
        self._check_roles()
        time = None if roles.time is None else self._columns[roles.time]
        outcome = self._columns[roles.outcome]
        recurs = self.ids is not None and self.ids.recurs(outcome)
        if self.ids is not None:
            self._columns[roles.outcome] = outcome = self.ids.lost_at_the_end(outcome)
        self.outcome_kind = OutcomeKind(roles, outcome, time, recurs)
        self._suspicions += self.codes_for_missing(roles.variables)
        for name in roles.variables:
            if name not in (roles.time, roles.entry):
                self._columns[name] = self._columns[name].near_zero()
        self._warn()

    def codes_for_missing(self, names: Sequence[Hashable]) -> list[str]:
        """Describe the columns of measurements that seem to hold a code for missing."""
        columns = map(self.column, names)
        found = (code_in_quantity(each.variable, each.stored, self.counts) for each in columns)
        return [suspicion for suspicion in found if suspicion]

    def _warn(self) -> None:
        for suspicion in self._suspicions:
            warn(suspicion)

    @property
    def labels(self) -> pd.Index[Any]:
        """The columns that a step may name."""
        return self.frame.columns

    @property
    def recorded_names(self) -> dict[Hashable, Hashable]:
        """Each column that a step could correct, under the name of what was recorded of it."""
        columns = [*self.roles.leading, *self.roles.covariates]
        return {measured_name(c): c for c in columns if measured_name(c) not in self.labels}

    def including(self, columns: Sequence[Hashable]) -> StudyData:
        """Return data that hold these columns too. Only those from Dask can lack any `labels`."""
        return self

    def variable(self, name: Hashable) -> Variable:
        """Look up a column's levels."""
        locate(self.labels, name)
        return self.column(name).variable

    def lacks(self, column: Hashable) -> bool:
        """Tell whether any record that a step could complete lacks a column."""
        return bool((self.column(column).stored < 0).any())

    def read_time(self, name: str, value: Any) -> float:
        """Read a point of follow-up. A duration counts in days, as a column of them does."""
        if isinstance(value, datetime.timedelta | np.timedelta64):
            time = self.roles.time
            if time is not None and not is_duration(self.frame.column(time)):
                raise ParameterError(
                    f"{name}= is a duration, but {time!r} holds plain numbers, whose unit is not "
                    "known. Give a number in that unit."
                )
            value = pd.Timedelta(value) / pd.Timedelta(days=1)
        return number(name, value, NOT_NEGATIVE)

    def tolerant(self) -> StudyData:
        """Return the same records, allowing people without an outcome with no step for them."""
        data = copy.copy(self)
        data.roles = replace(self.roles, missing="drop")
        return data

    @property
    def compares_every_level(self) -> bool:
        """Whether the study names a reference, and has several other levels to compare with it."""
        roles = self.roles
        has_levels = roles.exposure is not None and roles.per is None
        return has_levels and roles.exposed is None and self.variable(roles.exposure).size > 2

    @property
    def exposed_levels(self) -> list[int]:
        """The codes of the levels that are compared with the reference, in the column's order."""
        if not self.compares_every_level:
            return [1]
        return [code for code in self.variable(self.roles.exposure).in_order if code]

    def require_one_exposed_level(self, what: str, otherwise: str = "") -> None:
        """Refuse a study that compares every level."""
        if self.compares_every_level:
            raise ParameterError(
                f"{what} is about one exposed level, but this study compares every level of "
                f"{self.roles.exposure!r} with its reference. Name one as exposed={otherwise}."
            )

    def in_subgroups(self, name: Hashable) -> StudyData:
        """Return the same records, in which a column makes subgroups.

        People who lack it are in none. They stay, as a last level, for the corrections.
        """
        roles, data = self.roles, copy.copy(self)
        covariates = tuple(dict.fromkeys([*roles.covariates, name]))
        data.roles, data._patterns = replace(roles, covariates=covariates, subgroups=name), {}
        if name not in roles.covariates:
            coded = self.column(name).with_missing() if self.lacks(name) else self.column(name)
            variable = replace(coded.variable, factor=True, complete=None)
            data._columns = self._columns | {name: Coded(variable, coded.stored)}
        return data

    def with_gaps_in(self, columns: Sequence[Hashable]) -> StudyData:
        """Return the same records, in which missing is a level of just these columns."""
        if tuple(columns) == self._with_gaps:
            return self
        data = copy.copy(self)
        data._with_gaps, data.left_out = tuple(columns), self._complete.left_out(columns)
        data._count_people()
        return data

    def has_dropped(self, column: Hashable) -> bool:
        """Tell whether the records that lack a column are gone."""
        return column in self._complete.absent and column not in self._complete.waiting

    @property
    def _usable(self) -> Mask:
        """The records that lack nothing but the outcome, and what steps will fill in."""
        usable = np.ones(len(self.frame), dtype=bool)
        for name in self._complete.waiting:
            if name not in self._with_gaps:
                usable &= self._columns[name].stored >= 0
        return usable

    def _keep(self, kept: Mask) -> None:
        self._take(np.flatnonzero(kept))
        for name, coded in self._columns.items():
            taken = coded.take(kept)
            labelled = coded.variable.factor or not taken.variable.continuous
            if labelled and taken.variable.size < coded.variable.size:
                # Without a 9, or the text of a footer, the column may be of another kind.
                again = Coded(*read_column(self.frame.column(name)))
                if np.array_equal(again.codes < 0, taken.codes < 0):
                    taken = again
            self._columns[name] = taken

    def _take(self, records: Integers) -> None:
        self.frame = self.frame.take(records)
        self._units = self._units.take(records)
        self._repeats = None if self._repeats is None else self._repeats[records]

    def _part_cases_from_time(self) -> None:
        """Hold each row twice, as totals are: first its cases, and then its person-time."""
        roles = self.roles
        outcome = self._columns[roles.outcome]
        require_case_counts(outcome.variable)
        self._suspicions += self.codes_for_missing([roles.outcome, roles.time])
        if (unknown := outcome.codes < 0).any():
            self._leave_out_uncounted(unknown)
        repeats = np.ones(len(self.frame)) if self.counts is None else self.counts
        cases, time = (self._columns[name].numbers for name in (roles.outcome, roles.time))
        self.counts = (np.column_stack([cases, time]) * repeats[:, None]).ravel()
        twice = np.repeat(np.arange(len(repeats)), 2)
        self._take(twice)
        self._columns = {n: Coded(c.variable, c.codes[twice]) for n, c in self._columns.items()}
        is_time = np.arange(len(twice)) % 2
        self._columns[roles.outcome] = Coded(Variable.latent(roles.outcome, 2), 1 - is_time)
        self._columns[roles.time] = Coded(Variable.latent(roles.time, 2), is_time)

    def _leave_out_uncounted(self, unknown: Mask) -> None:
        roles = self.roles
        rows = checks.tally(unknown, self._repeats)
        found = f"{rows} rows lack their number of {roles.outcome!r}"
        cure = "If a blank means none, use .fillna(0). If it hides a small count, merge strata."
        if roles.missing == "raise":
            raise DataError(f"{found}. {cure}")
        if roles.missing != "drop":
            warning = f"{found}, and are left out with their person-time. {cure}"
            limitation = (
                f"We left out {rows} rows without a number of cases, and their person-time."
            )
            self.cautions.append(Caution(warning, limitation))
        self._keep(~unknown)
        self.counts = self._read_quantities()

    def _read_quantities(self) -> Floats | None:
        """Check any count, weight and times, take them as numbers, and return the people."""
        roles = self.roles
        time_is_only_a_flag = roles.totals and not roles.case_counts
        for role in ("count", "weight", "time", "entry"):
            if (name := getattr(roles, role)) is None:
                continue
            coded = self._columns[name]
            checks.check_quantity(coded.variable, coded.codes, role, self._repeats)
            if role == "time" and not time_is_only_a_flag and not coded.numbers.any():
                raise DataError(f"time={name!r} is zero throughout: nobody was followed.")
            if name not in roles.covariates:
                variable = replace(coded.variable, factor=False, doubt=None, note=None)
                self._columns[name] = Coded(variable, coded.stored)
        if roles.entry is not None:
            self._check_entry()
        if roles.count is None:
            return self._repeats
        counts = self._columns[roles.count].numbers
        return counts if self._repeats is None else counts * self._repeats

    def _check_entry(self) -> None:
        roles = self.roles
        entry, time = (self._columns[name].numbers for name in (roles.entry, roles.time))
        if (late := entry > time * (1 + SAME_TIME)).any():
            raise DataError(
                f"In {checks.tally(late, self._repeats)} records, entry={roles.entry!r} is later "
                f"than time={roles.time!r}. With entry=, time is the end of follow-up on the same "
                "scale, and not its length: add the entry to a length, or correct those records."
            )
        if (entry >= time).all():
            raise DataError(
                f"entry={roles.entry!r} equals time={roles.time!r} throughout: nobody was followed."
            )

    def _count_people(self) -> None:
        usable = self._usable
        self.people = self._people(usable)
        self.lost = self._people(usable & (self._columns[self.roles.outcome].stored < 0))
        """The people who lack only the outcome."""

    def _check_roles(self) -> None:
        roles = self.roles
        outcome = self._columns[roles.outcome]
        self._count_people()
        if self.people > EXACT_INTEGERS and not roles.totals:
            raise DataError(
                f"count={roles.count!r} adds up to {self.people:.3g} people, too many to count "
                "exactly. Check the column, and pass weights as weight=."
            )
        if self.lost == self.people:
            raise DataError(f"The outcome {roles.outcome!r} is missing in every record.")
        if roles.exposure is not None:
            self._arrange_exposure()
        if roles.competing:
            outcome = with_competing_events(outcome, roles)
        else:
            outcome = outcome.arranged(*arrange_outcome(outcome.variable, roles))
        self._columns[roles.outcome] = outcome
        if self.ids is not None:
            self.ids.check(outcome, self._units.by_column(roles))
        self._check_units()
        for name in roles.covariates:
            checks.check_factor(
                self._columns[name].variable, np.inf if roles.totals else self.people
            )

    def _arrange_exposure(self) -> None:
        name = self.roles.exposure
        exposure = self._columns[name]
        seen = np.flatnonzero(np.bincount(exposure.codes + 1, self.counts)[1:])
        if len(seen) < 2:
            raise DataError(
                f"The exposure {name!r} is {exposure.variable.label(seen[0])!r} for "
                "everyone. A comparison needs people at two levels: check the filter."
            )
        variable, self._sorted_codes = arrange_exposure(exposure.variable, self.roles)
        self._columns[name] = exposure.arranged(variable, self._sorted_codes)

    def _check_units(self) -> None:
        roles, units = self.roles, self._units
        if roles.totals and roles.matched is not None:
            raise DataError(
                "matched= needs a row for each person, but these rows are totals of cases and "
                "person-time. Name the sets as a covariate and as cluster= instead."
            )
        if roles.totals and roles.sampling_strata is not None and roles.cluster is None:
            raise DataError(
                "Totals of cases and person-time hold no people to draw within sampling_strata=. "
                "Name the units that were drawn as cluster=."
            )
        units.check(roles, self.frame)
        if units.sets is not None:
            check_sets(roles, units.sets, self._columns)

    def _people(self, among: Mask) -> float:
        if self.ids is not None:
            among = self.ids.once_each(among)
        return float(np.count_nonzero(among) if self.counts is None else self.counts[among].sum())

    def column(self, name: Hashable) -> Coded:
        """Code any column, such as one that a parameter names."""
        if name not in self._columns:
            self._columns[name] = Coded(*read_column(self.frame.column(name)))
        return self._columns[name]

    def is_shared_in_sets(self, name: Hashable) -> bool:
        """Tell whether the people of each matched set have one value of a column."""
        sets = self._units.sets
        return sets is not None and same_within(sets, self.column(name).codes)

    def changing(self, columns: Iterable[Hashable]) -> list[Hashable]:
        """List those of some columns that change within a person, other than how each row ends."""
        roles, ids = self.roles, self.ids
        others = [c for c in dict.fromkeys(columns) if c not in (roles.outcome, *roles.times)]
        held = [column for column in others if column in self.frame.columns]
        return [column for column in held if ids and ids.changes(self.column(column).codes)]

    def has_spells(self, extra: Iterable[Hashable]) -> bool:
        """Tell whether a gap, an event or a change in a column parts anybody's follow-up."""
        if self.ids is None:
            return False
        is_parted = self.outcome_kind.recurs or self.ids.has_gaps
        return is_parted or bool(self.changing([*self.roles.variables, *extra]))

    @property
    def notes(self) -> list[str]:
        """How labels were read, where that is worth saying."""
        found = (self._columns[name].variable.note for name in self.roles.variables)
        return [note for note in found if note] + self._suspicions

    @property
    def has_doubtful_codes(self) -> bool:
        """Whether the user was warned that some values may not mean what they are taken to."""
        return len(self._suspicions) > len(self._complete.warnings)

    def patterns(
        self,
        extra: Sequence[Hashable],
        lost: bool,
        individual: bool,
        both_outcomes_by: tuple[Hashable, ...] | None = None,
        joining: Joining = _AS_USUAL,
    ) -> Patterns:
        """Collapse people who share their values in the study's columns and in `extra`.

        `lost` keeps people without an outcome as such, who are otherwise censored or left out.
        `individual` keeps records apart. If a group of `both_outcomes_by` has only one outcome, it
        gets empty patterns of the other, for a resample to fill. With id=, `joining` says how the
        records of a person make spells.
        """
        roles = self.roles
        weight = [] if roles.weight is None else [roles.weight]
        columns = tuple(dict.fromkeys([*roles.variables, *weight, *extra]))
        lost = lost and self.lost > 0
        key = (columns, lost, individual, both_outcomes_by, self._with_gaps, joining)
        if key in self._patterns:
            return self._patterns[key]
        rows, follow_up = self._rows(columns, lost), None
        if self.ids is not None:
            follow_up = FollowUp(rows, self.ids.person[rows.pattern], roles, joining)
            rows = follow_up.people
        records = rows.pattern
        counts = None if self.counts is None else self.counts[records]
        if both_outcomes_by is not None:
            rows, counts = with_both_outcomes(rows, counts, self.outcome_kind, both_outcomes_by)
        rows = rows.ranked_by(roles.covariates)
        grouping = Grouping(np.arange(len(rows)), len(rows))
        if not individual:
            grouping = self._whichever_is_exposed(rows).group(columns)
            if HISTORY in rows.variables:
                grouping = grouping.crossed(rows.group([HISTORY]))
        units = self._units.take(rows.pattern)
        patterns = Patterns(rows, grouping, counts, units, roles, self.outcome_kind, follow_up)
        if self._repeats is not None and roles.count is not None:
            # Fractional counts that were merged may add up to whole ones, but are no sample.
            patterns.sampled &= not (self.column(roles.count).numbers[records] % 1).any()
        self._patterns[key] = patterns
        return patterns

    def _whichever_is_exposed(self, rows: Rows) -> Rows:
        """Sort the levels of exposure so that a seed resamples alike for each, and for them all."""
        name = self.roles.exposure
        if self.roles.exposed is None or rows.variables[name].size <= 2:
            return rows
        variable = rows.variables[name]
        places = np.arange(variable.size)
        # The reference stays first, and any level for missing values last.
        in_sorted_order = 1 + np.argsort(self._sorted_codes[1:])
        places[in_sorted_order] = np.arange(1, len(self._sorted_codes))
        return rows.assign(name, variable, places[rows.codes[name]])

    def patterns_within(self, all_patterns: Sequence[Patterns]) -> Patterns:
        """Collapse the people whom several analyses all take as alike, to resample them once."""
        roles, keys = self.roles, []
        for patterns in all_patterns:
            keys.append((patterns.by_record(len(self.frame)) + 1, len(patterns.counts) + 1))
        records = np.flatnonzero(np.any([key for key, _ in keys], axis=0))
        coded = {name: self.column(name).with_missing() for name in roles.leading}
        if roles.weight is not None:
            coded[roles.weight] = self.column(roles.weight)
        rows = Rows.of(coded, np.arange(len(self.frame))).take(records)
        grouping = Grouping.of([(key[records], size) for key, size in keys], len(records))
        counts = None if self.counts is None else self.counts[records]
        return Patterns(rows, grouping, counts, self._units.take(records), roles, self.outcome_kind)

    def copies_of_records(self, patterns: Patterns, copies: Floats) -> Floats:
        """Give each record the copies of its cluster, or else of its person's pattern."""
        if (clusters := self._units.clusters) is not None:
            by_code = np.bincount(patterns.cluster_codes, copies, clusters.max() + 1)
            return by_code.astype(float)[clusters]
        by_record = np.append(copies, 0)[patterns.by_record(len(self.frame))]
        return by_record if self.ids is None else by_record[self.ids.last]

    def thinned(self, copies: Floats) -> StudyData:
        """Return the same records, each standing for so many. Those with 0 take no part."""
        data = copy.copy(self)
        data._units, data._patterns = replace(self._units, copies=copies), {}
        return data

    def _rows(self, columns: Sequence[Hashable], lost: bool) -> Rows:
        """Return the records that take part, each with its position in place of a pattern."""
        coded = {name: self.column(name) for name in columns}
        if self.outcome_kind.censors_lost and not lost:
            outcome = coded[self.roles.outcome]
            coded[self.roles.outcome] = Coded(outcome.variable, np.maximum(outcome.stored, 0))
        known = coded[self.roles.outcome].stored >= 0
        used = self._usable & (lost | (known if self.ids is None else known[self.ids.last]))
        if (people := self._units.people(self.counts)) is not None:
            used &= people > 0
        for name in {self.roles.outcome, *self._with_gaps} & coded.keys():
            if (coded[name].stored[used] < 0).any() or (lost and name == self.roles.outcome):
                coded[name] = coded[name].with_missing()
        records = np.flatnonzero(used)
        rows = Rows.of(coded, np.arange(len(used)))
        if len(records) < len(used):
            rows = rows.take(records)
        for name, column in coded.items():
            if column.stored.min() < 0 and (codes := rows.codes[name]).min() < 0:
                repeats = None if self._repeats is None else self._repeats[records]
                raise DataError(
                    f"{name!r}, which a step or by= names, is missing in "
                    f"{checks.tally(codes < 0, repeats)} records. "
                    "Fill it in, with a level of its own where it does not apply, or leave those "
                    "records out before making the study."
                )
        return rows
