"""Estimators, each a point fit and its twin for many draws at once."""
