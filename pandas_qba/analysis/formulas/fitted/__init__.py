"""One coefficient of a statsmodels fit, and whether it is the effect that it seems to be."""
