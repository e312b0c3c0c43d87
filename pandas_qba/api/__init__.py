"""What users hold: the accessor, Study, Estimate, Simulation and sweeps."""
