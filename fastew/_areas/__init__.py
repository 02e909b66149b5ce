"""The whole sample, weighted to each of many areas in turn."""
