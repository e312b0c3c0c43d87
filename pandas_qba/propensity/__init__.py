"""Propensity weights, and the balance that they give."""
