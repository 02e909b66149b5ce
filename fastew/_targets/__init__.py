"""What to weight to, and matching the sample to it."""
