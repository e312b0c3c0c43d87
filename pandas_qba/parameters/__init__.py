"""Bias parameters: fixed, uncertain, or varying between records."""
