"""Prevalences and risks given the other variables of a study, by strata or by model."""
