"""Corrections of records, a module or a folder for each bias, and the pipeline that runs them."""
