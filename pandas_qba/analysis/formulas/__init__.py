"""Corrections of a single estimate, and E-values."""
