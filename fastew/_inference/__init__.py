"""The one way from estimates to their variances, intervals, tests, warnings and frames."""
