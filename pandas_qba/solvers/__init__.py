"""Regressions fitted to many draws at once. They know nothing of columns or biases."""
