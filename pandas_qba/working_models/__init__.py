"""The prevalences and risks that corrections need, given a study's other variables."""
