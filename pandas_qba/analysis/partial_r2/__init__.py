"""Confounding of a least-squares estimate, by the variance that a confounder explains."""
