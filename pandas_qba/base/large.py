"""The sizes from which a study is held and fitted in ways that spare time and memory.

They decide how a result is computed, and never what it is.
"""

ROWS = 2**15
"""From so many rows on, a table refers to the codes of another, and does not copy them."""
ENTRIES = 2**19
"""From so many rows times coefficients on, a design is stored in blocks."""
