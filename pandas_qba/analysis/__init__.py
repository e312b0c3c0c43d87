"""From corrected records to an estimate, and the formulas that correct an estimate."""
