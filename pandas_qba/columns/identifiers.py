"""The identifiers of people, clusters, matched sets and sampling strata."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Integers
from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import key_of, shown, sort_key
from pandas_qba.columns.missing import absent_keys, suspect_words
from pandas_qba.columns.reading import distinct_values, is_declared, recode
from pandas_qba.errors import DataError

# Valid levels of a covariate. As an identifier, each would put unrelated people in one cluster.
_NOBODY = {"none", "unknown", "missing"}
_UNITS = {
    "cluster": ("cluster", "clusters"),
    "matched": ("set", "sets"),
    "sampling_strata": ("stratum", "strata"),
    "id": ("person", "people"),
}


def read_identifiers(series: pd.Series[Any], role: str) -> Integers:
    """Code identifiers (-1: missing), in an order that no row order affects."""
    codes, distinct = distinct_values(series)
    if distinct.dtype.kind not in "iuf":
        names = _read_names(series.name, role, distinct.tolist(), is_declared(series))
        return recode(codes, names)
    values = distinct.to_numpy()
    ranks = np.argsort(np.argsort(values))
    if values.dtype.kind == "f":
        ranks[np.isnan(values)] = -1  # Arrow keeps NaN apart from null.
        if len(rounded := values[np.abs(values) > 2.0 ** (np.finfo(values.dtype).nmant + 1)]):
            raise DataError(
                f"{role}={series.name!r} holds {rounded[0]:.0f} as a {values.dtype}, which has "
                "too few digits to keep such identifiers apart. Read the column as text or Int64."
            )
    return recode(codes, ranks)


def _read_names(column: Hashable, role: str, labels: list[Any], declared: bool) -> Integers:
    unit, units = _UNITS[role]
    keys = [key_of(label) for label in labels]
    absent = absent_keys(keys)
    spellings: dict[Hashable, str] = {}
    for at, label in enumerate(labels):
        if keys[at] in absent:
            continue
        text = str(shown(label))
        if isinstance(label, str) and isinstance(keys[at], float) and "e" in text.casefold():
            keys[at] = text.casefold()  # A hexadecimal 12e345 is no number.
        # Labels would be merged, but identifiers often do differ in case or zeros alone.
        if (other := spellings.setdefault(keys[at], text)) != text:
            raise DataError(
                f"{role}={column!r} holds both {listing(sorted([other, text]))}. Spell them alike "
                f"if they are one {unit}. If not, number the {units} with "
                f".groupby({column!r}).ngroup()."
            )
    words = [key for key in spellings if isinstance(key, str)]
    if not declared and (codes := {*suspect_words(words), *_NOBODY.intersection(words)}):
        raise DataError(
            f"{role}={column!r} holds {listing(sorted(spellings[code] for code in codes))}. If "
            "that means missing, replace it by NaN, or give each such person an identifier. "
            f"If it is a {unit}, say so with .astype('category')."
        )
    position = {key: code for code, key in enumerate(sorted(spellings, key=sort_key))}
    return np.array([position.get(key, -1) for key in keys], dtype=np.intp)
