"""What every layer uses: arrays, groups, measures, ranges and batches of draws."""
