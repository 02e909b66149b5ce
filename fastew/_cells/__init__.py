"""The core idea: records summed by cell, and the interface that produces those sums."""
