"""From corrected records to an estimate, and on to formulas, contrasts and pools."""
