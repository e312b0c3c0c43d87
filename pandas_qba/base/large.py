"""The sizes from which a study is held and fitted in ways that spare time and memory.

They decide how a result is computed, and change it only by rounding. ``pytest --as-large`` treats
every study as large.
"""

ROWS = 2**15
"""From so many rows on, nothing is held or computed twice.

A table refers to the codes of the one it came from, and sorts its covariates once. The copy of the
frame omits numeric columns that codes give back. A term is evaluated once for each distinct value.
"""
ENTRIES = 2**19
"""From so many rows times coefficients on, a design is stored in blocks.

From so many rows times columns on, a frame is read in threads.
"""
