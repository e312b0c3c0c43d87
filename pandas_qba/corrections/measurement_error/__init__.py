"""Random error in continuous variables, corrected by regression calibration."""
