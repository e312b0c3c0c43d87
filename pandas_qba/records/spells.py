"""A person's follow-up as *spells*: stretches with no gap, no event and no change in a column.

A study with id= holds one row for each person, with the values of their last spell and the entry
of their first. Corrections weigh or split that row. Hazards and estimators see it laid out in
spells, so the way in which the caller cut the follow-up into records changes nothing.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.variable import Coded, Variable
from pandas_qba.records.outcomes import EVENT, is_earlier
from pandas_qba.records.roles import Roles
from pandas_qba.records.rows import Rows

HISTORY = ("history",)
"""The column that tells apart people whose spells differ."""
SPELL = ("spell",)
"""The column of each spell's place among its person's, from 0. Only rows of spells have it."""
EVER_A_CASE = ("ever a case",)
"""The column that gives each spell the outcome of its whole person."""
INSTANT = ("instant",)
"""The column that is 1 where a row holds a missed event, and no time at risk."""


class Owners(Grouping):
    """The spells of each person, which lie side by side, in the order of time."""

    def __init__(self, lengths: Integers) -> None:
        super().__init__(np.repeat(np.arange(len(lengths)), lengths), len(lengths))
        self.lengths, self.last = lengths, np.cumsum(lengths) - 1
        self.first = self.last - lengths + 1

    @property
    def places(self) -> Integers:
        """Each spell's place among its person's."""
        return np.asarray(np.arange(len(self.index)) - self.first[self.index])

    def spread_rows(self, values: Floats) -> Floats:
        """Give each spell its person's value, even if there is just one person."""
        return values if len(self.index) == self.size else np.take(values, self.index, axis=-1)

    def at_last(self, values: Floats) -> Floats:
        """Give each person the (draws x spells) value of their last spell."""
        return values if values.shape[-1] in (1, self.size) else values[..., self.last]

    def earlier(self, values: Floats) -> Floats:
        """Add up (draws x spells) values over the same person's earlier spells."""
        if len(self.index) == self.size:
            return np.zeros((1, 1))
        before = np.cumsum(values, axis=-1) - values
        return np.asarray(before - before[..., self.first[self.index]])


class Histories(NamedTuple):
    """The spells of each pattern, and the columns that differ between them."""

    spells: Rows
    owners: Owners
    changing: list[Hashable]
    recurs: bool

    def laid_out(self, people: Rows, roles: Roles) -> tuple[Rows, Owners]:
        """Give rows of people their spells, up to the time and the outcome that they now have."""
        recorded, first = self.spells, self.owners.first[people.pattern]
        owners = Owners(self.owners.lengths[people.pattern])
        # A missed event may end follow-up before some spells begin.
        entry = recorded.numbers(roles.entry)[first[owners.index] + owners.places]
        exit = people.numbers(roles.time)
        was_shortened = exit < recorded.numbers(roles.time)[self.owners.last[people.pattern]]
        begun = (entry < exit[owners.index]) | ~was_shortened[owners.index] | (owners.places == 0)
        owners = Owners(np.bincount(owners.index[begun], minlength=owners.size))

        rows, places = people.take(owners.index), owners.places
        spell = first[owners.index] + places
        for column in (*self.changing, roles.entry, roles.time, roles.outcome):
            codes = recorded.codes[column][spell]
            if column == roles.time or (column == roles.outcome and not self.recurs):
                codes[owners.last] = people.codes[column]
            rows = rows.assign(column, people.variables[column], codes)
        is_case = 1 * (people.codes[roles.outcome] == EVENT)[owners.index]
        rows = rows.assign(EVER_A_CASE, Variable.latent(EVER_A_CASE, 2), is_case)
        return rows.assign(SPELL, Variable.latent(SPELL, int(places.max()) + 1), places), owners


class Joining(NamedTuple):
    """How the records of a person make spells."""

    keeps_cuts: bool = False
    """Whether each record is a spell, as it must be if each has its own error."""
    at_end: tuple[Hashable, ...] = ()
    """The columns that are about how follow-up ended, and are read from the last record alone."""


class FollowUp:
    """Some records, joined into spells and people. Their `pattern` is their place in the study."""

    def __init__(self, records: Rows, person: Integers, roles: Roles, joining: Joining) -> None:
        exit = records.numbers(roles.time)
        entry = 0 * exit if roles.entry is None else records.numbers(roles.entry)
        order = np.lexsort((exit, entry, person))
        records, entry, exit = records.take(order), entry[order], exit[order]
        same_person = np.diff(person[order]) == 0
        has_event = records.codes[roles.outcome] == EVENT
        self._recurs = bool((same_person & has_event[:-1]).any())
        goes_on = same_person & ~has_event[:-1] & ~is_earlier(exit[:-1], entry[1:])
        self._changing = []
        for column in records.variables:
            if column not in (roles.outcome, *roles.times, *joining.at_end):
                differs = same_person & (np.diff(records.codes[column]) != 0)
                self._changing += [column] * bool(differs.any())
                goes_on &= ~differs
        begins = np.append(True, ~goes_on | joining.keeps_cuts)

        self.records = records.pattern
        """The place in the study of each record, in the order of people and time."""
        self.person = np.cumsum(np.append(0, ~same_person))
        self.ends_spell = np.append(begins[1:], True)
        self._owners = owners = Owners(np.bincount(self.person[begins]))
        self.spell = owners.places[np.cumsum(begins) - 1]
        """The place of each record's spell among its person's."""
        self._spells = _spells(records, np.flatnonzero(begins), roles)
        self.people = self._people(roles)
        """A row for each person, whose `pattern` is the place of their last record."""

    def _people(self, roles: Roles) -> Rows:
        spells, owners = self._spells, self._owners
        people = spells.take(owners.last)
        if owners.size == len(spells):
            return people
        entries = spells.codes[roles.entry][owners.first]
        people = people.assign(roles.entry, spells.variables[roles.entry], entries)
        # Somebody whose events recur is a case, however their last spell ended.
        codes = spells.codes[roles.outcome]
        is_case = owners.sum(1.0 * (codes == EVENT)) > 0
        outcomes = np.where(is_case, EVENT, codes[owners.last])
        people = people.assign(roles.outcome, spells.variables[roles.outcome], outcomes)
        alike = _alike(spells.group([*self._changing, *roles.times, roles.outcome]), owners)
        return people.assign(HISTORY, Variable.latent(HISTORY, alike.size), alike.index)

    def histories_of(self, people: Integers) -> Histories | None:
        """Return the spells of some people, if anybody has several."""
        if self._owners.size == len(self._spells):
            return None
        owners = Owners(self._owners.lengths[people])
        spells = self._spells.take(self._owners.first[people][owners.index] + owners.places)
        spells = replace(spells, pattern=owners.index)
        return Histories(spells, owners, self._changing, self._recurs)


def _spells(records: Rows, first: Integers, roles: Roles) -> Rows:
    """Join each run of records. Times keep only the values that are left, which models count."""
    spells = records.take(np.append(first[1:], len(records)) - 1)
    for column in roles.times:
        codes = records.codes[column][first] if column == roles.entry else spells.codes[column]
        left = Coded(records.variables[column], codes).take(np.ones(len(codes), dtype=bool))
        spells = spells.assign(column, left.variable, left.codes)
    return spells


def _alike(kinds: Grouping, owners: Owners) -> Grouping:
    """Group the people who have the same kinds of spell, in the same order."""
    history, known = np.zeros(owners.size, dtype=np.intp), 1
    for spells in Grouping(owners.places, int(owners.lengths.max())).parts():
        people = owners.index[spells]
        keys = [(history[people], known), (kinds.index[spells], kinds.size)]
        longer = Grouping.of(keys, len(spells))
        history[people], known = known + longer.index, known + longer.size
    return Grouping.of([(history, known)], owners.size)
