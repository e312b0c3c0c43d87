"""Plots of tables of results."""
