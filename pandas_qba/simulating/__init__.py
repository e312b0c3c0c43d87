"""Many draws of an analysis: resampling, chunks, workers and progress."""
