"""Signs in the data of a common and serious mistake in describing a study's design.

The package otherwise takes the user's word. Each sign must be beyond chance, as `base/chance.py`
defines it, and each message says how to state the design instead.
"""
