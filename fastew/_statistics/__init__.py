"""One file for each statistic. They know nothing of which steps made the weights."""
