"""Estimates from comparisons within matched sets."""
