"""Random error in continuous variables, corrected in the fit of a regression."""
