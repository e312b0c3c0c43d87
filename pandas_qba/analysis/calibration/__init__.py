"""Regression calibration: the coefficients that a regression would have on the true values."""
