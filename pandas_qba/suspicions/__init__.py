"""Signs in the data of a common and serious mistake in describing a study's design.

The package otherwise takes the user's word. Each message says how to state the design instead.
"""
