"""Misclassification of the exposure, the outcome or a covariate."""
