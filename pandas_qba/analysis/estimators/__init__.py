"""The estimators, and the fits that they make for many draws at once."""
