"""Corrections of records, one bias a file: arrays in, arrays out."""
