"""How the weighting went: balance, the summary and the report."""
