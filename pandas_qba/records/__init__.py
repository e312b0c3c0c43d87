"""The pandas boundary: labels, missing values, patterns, design matrices, and back."""
