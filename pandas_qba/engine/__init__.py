"""Resampling, batched solvers, chunks and workers."""
