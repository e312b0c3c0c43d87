"""The prevalences, risks and hazards that corrections need, given a study's other variables."""
